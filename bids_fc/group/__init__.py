"""Summaries, comparisons and reliability over subjects."""
