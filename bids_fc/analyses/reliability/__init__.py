"""Reliability between sessions or runs."""
