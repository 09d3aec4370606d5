"""The calls that take files in Python: one run, and a study. They run the steps of the app."""
