"""A run in time: its timing, confounds, censoring and events."""
