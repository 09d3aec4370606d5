"""The distances between runs."""
