"""Arrays in, arrays out: cleaning, temporal bases and wavelets."""
