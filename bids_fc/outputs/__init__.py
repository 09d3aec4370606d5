"""Between typed results and files: names, sidecars, atomic writes, reading back and migrations."""
