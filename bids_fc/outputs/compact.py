"""Under --outputs compact, one packed table takes the place of an estimate's SE, interval, p and status."""

from pathlib import Path

import numpy as np
from isal import igzip

from bids_fc.arrays import Array
from bids_fc.errors import DataError
from bids_fc.estimators.inference import fisher_interval
from bids_fc.estimators.result import upper_pairs
from bids_fc.inputs.images import UNREADABLE
from bids_fc.outputs.numbers import number_lines, parsed_numbers

PACKED_ENDING = "edges.tsv.gz"
INTERVAL = ("cilower", "ciupper")
# What is read from that table, or derived from it.
PACKED_STATS = ("se", *INTERVAL, "p", "q")


def packed_bytes(estimate: Array, matrices: dict[str, Array]) -> bytes:
    """A column for each ``stat``, and a row for each edge. Fisher's interval follows from the SE, and is left out."""
    columns = {stat: upper_pairs(values) for stat, values in matrices.items()}
    if {"se", *INTERVAL} <= columns.keys():
        usual = fisher_interval(upper_pairs(estimate), columns["se"])
        if np.allclose(usual, [columns[stat] for stat in INTERVAL], rtol=0, atol=1e-10, equal_nan=True):
            columns = {stat: values for stat, values in columns.items() if stat not in INTERVAL}
    lines = ["\t".join(columns), *number_lines(np.column_stack(list(columns.values())))]
    return bytes(igzip.compress(("\n".join(lines) + "\n").encode(), compresslevel=3, mtime=0))


def read_packed(path: Path, edges: int) -> dict[str, Array]:
    try:
        header, _, body = igzip.decompress(path.read_bytes()).decode().partition("\n")
        values = parsed_numbers([body.rstrip("\n").replace("\n", "\t")]).reshape(edges, header.count("\t") + 1)
    except UNREADABLE:
        raise DataError(f"{path}: this is not a file as bids_fc wrote it. Run the participant level again.") from None
    return dict(zip(header.split("\t"), values.T))
