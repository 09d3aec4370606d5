"""Rank tests of groups."""
