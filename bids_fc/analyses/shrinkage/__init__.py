"""Shrinkage towards the cohort's mean."""
