"""Statistics over subjects: summaries, comparisons, models and reliability. Arrays in, typed results out."""
