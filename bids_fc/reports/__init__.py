"""Figures and pages, made from the files on disk."""
