"""Graph measures at common densities."""
