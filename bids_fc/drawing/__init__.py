"""Figures of arrays. They know nothing of results, files or pages."""
