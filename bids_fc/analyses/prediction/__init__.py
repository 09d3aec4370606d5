"""Cross-validated prediction."""
