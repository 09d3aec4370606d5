"""From what is on disk to ``RunData``: discovery, one reader for each kind of run, atlases and tables."""
