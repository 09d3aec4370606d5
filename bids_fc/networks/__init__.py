"""Thresholds, graphs and graph measures."""
