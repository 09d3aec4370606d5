"""Short digests of what results are made from. Outputs record them, so each recipe must stay as it is."""

import hashlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from bids_fc.core.edges import upper_pairs
from bids_fc.outputs.formats import json_bytes
from bids_fc.outputs.records import EstimateRecord

# A larger file is an image, which would take seconds to read whole. It is known by its size and by blocks from all
# over it. The last of those holds gzip's checksum of everything, and a run that is preprocessed anew differs in all.
MAX_BYTES_READ_WHOLE = 16 * 2**20
SAMPLED_BLOCKS, BLOCK_BYTES = 256, 4096


def _of_parts(parts: Iterable[bytes]) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part)
    return hashed.hexdigest()[:16]


def digest(*values: object) -> str:
    """The digest of anything that JSON can hold."""
    return _of_parts([json_bytes({"": values})])


def file_digest(path: Path) -> str:
    size = path.stat().st_size
    if size <= MAX_BYTES_READ_WHOLE:
        return _of_parts([path.read_bytes()])
    blocks = [str(size).encode()]
    with path.open("rb") as stream:
        for block in range(SAMPLED_BLOCKS):
            stream.seek((size - BLOCK_BYTES) * block // (SAMPLED_BLOCKS - 1))
            blocks.append(stream.read(BLOCK_BYTES))
    return _of_parts(blocks)


def input_digests(paths: Iterable[Path], roots: Sequence[Path]) -> dict[str, str]:
    """The digest of each file that lies in one of the datasets ``roots``, by its path there."""
    digests = {}
    for path in paths:
        root = next((root for root in roots if path.is_relative_to(root)), None)
        if root and path.is_file():
            digests[path.relative_to(root).as_posix()] = file_digest(path)
    return digests


def listed_digests(outside: Iterable[Path], repetition_times: Sequence[float | None]) -> dict[str, str]:
    """What a table of runs adds: the digests of the files ``outside`` its folder, and that of the TRs in its rows."""
    digests = {path.as_posix(): file_digest(path) for path in outside if path.is_file()}
    return digests | ({"repetition_time": digest(*repetition_times)} if any(repetition_times) else {})


def estimate_digest(record: EstimateRecord) -> str:
    """The digest of all that the group level reads of one estimate. It is the same for its compact form."""
    outputs = record.outputs
    if outputs.seed:
        # The map of p says which voxels are the seed's own.
        images = [path for stat in ("estimate", "p") for path in outputs.map_paths(stat)]
        return _of_parts(path.read_bytes() for path in images if path.exists())
    paths = [outputs.path("relmat.tsv", stat) for stat in ("estimate", "firsthalf", "secondhalf", *record.extras)]
    paths += [outputs.path(f"{table}.tsv") for table in ("graphmetrics", "nodemetrics", "activation")]
    paths.append(outputs.of_run().path("nodeindices.tsv"))
    se = upper_pairs(record.matrix("se")[1]).astype("<f8").tobytes() if record.has("se") else b""
    return _of_parts([se, record.network.encode(), *(path.read_bytes() for path in paths if path.exists())])
