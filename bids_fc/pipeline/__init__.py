"""The only package that joins the steps: Nipype interfaces, graph builders and the two analysis levels."""

import os

# Nipype reports its use over the network unless told not to before it is imported.
os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("NO_ET", "1")
