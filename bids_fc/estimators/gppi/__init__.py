"""Generalised psychophysiological interactions (McLaren, Ries, Xu and Johnson 2012)."""
