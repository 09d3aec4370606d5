"""Images and tables that lie in memory, where the readers expect files."""

from pathlib import Path
from typing import Any

# No such folder exists, so no sidecar, mask or table is ever found beside what lies in memory.
NOWHERE = "/bids_fc/in/memory"


class InMemory(type(Path())):  # type: ignore[misc]
    """A path that holds its ``content`` itself. Its name gives the format, and messages call it by its role."""

    content: Any = None

    def __str__(self) -> str:
        return str(super().__str__()) if self.content is None else f"the given {self.name.partition('.')[0]}"


def in_memory(name: str, content: object) -> Path:
    """A path that holds the ``content``. Its ``name`` is a role with an extension, such as "mask.nii"."""
    path = InMemory(NOWHERE, name)
    path.content = content
    return path


def content_of(path: Path) -> Any:
    """The image or table that a path holds, or None if it is a file's."""
    return path.content if isinstance(path, InMemory) else None
