"""Type names that cost no import."""

from typing import Any

# The content of a JSON object, as it is read from or written to a file.
Json = dict[str, Any]
