"""Atlases, seeds and the tables that name their regions."""
