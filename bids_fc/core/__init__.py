"""What several packages use: edges, scales, threads, corrections for many tests, and numbers as text."""
