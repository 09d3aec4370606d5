"""Nipype and nothing else: the interfaces, the graphs of both levels, and the plugins that run them."""

import os

# Nipype reports its use over the network unless told not to before it is imported.
os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("NO_ET", "1")
