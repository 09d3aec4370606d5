"""Runs and region series that another tool has denoised."""
