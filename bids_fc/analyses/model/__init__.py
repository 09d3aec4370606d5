"""The linear model over subjects."""
