"""The mixed model of Zhang, Tran, Achard, Meiring and Petersen, fitted to all regions at once."""
