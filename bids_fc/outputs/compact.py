"""Under --outputs compact, one packed table takes the place of an estimate's SE, interval, p and status."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from isal import igzip

from bids_fc.core.arrays import Array
from bids_fc.core.edges import upper_pairs
from bids_fc.core.number_text import number_lines, parsed_numbers
from bids_fc.errors import DataError
from bids_fc.estimators.inference import fisher_interval
from bids_fc.inputs.formats.images import UNREADABLE

PACKED_ENDING = "edges.tsv.gz"
CHECKSUM_KEY = "EdgesChecksum"
INTERVAL = ("cilower", "ciupper")
# What is read from that table, or derived from it.
PACKED_STATS = ("se", *INTERVAL, "p", "q", "status")


def packed_bytes(estimate: Array, matrices: dict[str, Array]) -> bytes:
    """A column for each ``stat``, and a row for each edge. Fisher's interval follows from the SE, and is left out."""
    columns = {stat: upper_pairs(values) for stat, values in matrices.items()}
    if {"se", *INTERVAL} <= columns.keys():
        usual = fisher_interval(upper_pairs(estimate), columns["se"])
        if np.allclose(usual, [columns[stat] for stat in INTERVAL], rtol=0, atol=1e-10, equal_nan=True):
            columns = {stat: values for stat, values in columns.items() if stat not in INTERVAL}
    lines = ["\t".join(columns), *number_lines(np.column_stack(list(columns.values())))]
    return bytes(igzip.compress(("\n".join(lines) + "\n").encode(), compresslevel=3, mtime=0))


def checksum_of(packed: bytes) -> int:
    """The CRC-32 of the table's text, which gzip states at the end of the file and checks when it unpacks."""
    return int.from_bytes(packed[-8:-4], "little")


def read_packed(path: Path, checksum: int, edges: int) -> dict[str, Array]:
    """Its rows have no names, so only the ``checksum`` shows that they are this estimate's, and in their order."""
    remedy = "Run the participant level again."
    if not path.exists():
        raise DataError(f"{path}: it is missing, and holds the SEs and tests of a compact estimate. {remedy}")
    packed = path.read_bytes()
    with suppress(*UNREADABLE):
        if checksum_of(packed) == checksum:
            header, _, body = igzip.decompress(packed).decode().partition("\n")
            values = parsed_numbers([body.rstrip("\n").replace("\n", "\t")])
            return dict(zip(header.split("\t"), values.reshape(edges, -1).T))
    raise DataError(f"{path}: this is not the file that bids_fc wrote for this estimate. {remedy}")
