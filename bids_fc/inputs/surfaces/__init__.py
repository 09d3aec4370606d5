"""Cortical meshes, and the runs that lie on them."""
