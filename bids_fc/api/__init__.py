"""Every public call of Python. They check their arguments, and then run the same code as the app."""
