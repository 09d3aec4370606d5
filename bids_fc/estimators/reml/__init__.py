"""The voxel-level mixed model of Zhang, Tran, Achard, Meiring and Petersen."""
