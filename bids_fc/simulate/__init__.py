"""The papers' generative models, and synthetic datasets of every kind of input."""
