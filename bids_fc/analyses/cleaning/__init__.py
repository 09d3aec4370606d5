"""The ways of cleaning that one output folder holds, side by side."""
