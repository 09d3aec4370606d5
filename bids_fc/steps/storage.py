"""Keeping a value between two nodes, in one file, since Nipype deletes the files that no output names."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np

ALIGNMENT = 64
# Smaller arrays are not worth mapping.
MIN_MAPPED_BYTES = 4096


def store(value: object, path: Path) -> None:
    """The arrays' memory comes first, then all else pickled, and last where that begins."""
    spans: list[tuple[int, int]] = []
    with path.open("wb") as stream:

        def write_apart(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes < MIN_MAPPED_BYTES:
                return True
            stream.write(bytes(-stream.tell() % ALIGNMENT))
            start = stream.tell()
            spans.append((start, start + stream.write(buffer.raw())))
            return False

        rest = pickle.dumps(value, protocol=5, buffer_callback=write_apart)
        index_start = stream.tell()
        stream.write(pickle.dumps((rest, spans)) + index_start.to_bytes(8))


def load(path: Path) -> Any:
    """Large arrays are mapped and not read, since an estimator touches one region at a time."""
    content = np.memmap(path, mode="c")
    rest, spans = pickle.loads(content[int.from_bytes(content[-8:].tobytes()) : -8].tobytes())
    return pickle.loads(rest, buffers=[content[start:stop].data for start, stop in spans])
