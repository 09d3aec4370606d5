"""An atlas's regions: their indices, names and networks."""

import hashlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.atlases.files import AtlasFiles
from bids_fc.inputs.atlases.label_tables import Label
from bids_fc.inputs.bids.names import join_entities
from bids_fc.limits import MAX_REGIONS
from bids_fc.words import agreeing

# The names that tables give to voxels that belong to no region.
BACKGROUND = re.compile(
    r"|\W+|.*(unknown|background|unlabell?ed|unclassified|undefined|unassigned|medial.?wall|clear.?label|outside).*"
    r"|bg|bkg|none|null|nothing|empty|air|n/?a|no.?(label|region)|non.?brain|region0|label.?0|0",
    re.IGNORECASE,
)
MEDIAL_WALL = re.compile(r"\?+|([LR]H?[._-])?(unknown|.*medial.?wall)", re.IGNORECASE)
# Every table of Schaefer's atlas had these parcels before 2019, and has called them pCunPCC since.
FORMER_SCHAEFER_NAME = re.compile(r"1?7Networks_[LR]H_DefaultA?_PCC_\d+")


@dataclass(frozen=True)
class Labels:
    """The regions, in the order of every matrix."""

    indices: tuple[int, ...]
    names: tuple[str, ...]
    networks: tuple[str | None, ...]
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.names)

    @property
    def rows(self) -> dict[int, Label]:
        return dict(zip(self.indices, map(Label, self.names, self.networks)))

    def find(self, written: str) -> int | None:
        """A region's position, from its name or its index."""
        if written in self.names:
            return self.names.index(written)
        folded = [name.casefold() for name in self.names]
        if folded.count(written.casefold()) == 1:
            return folded.index(written.casefold())
        return self.indices.index(int(written)) if written.isdecimal() and int(written) in self.indices else None

    def places(self, values: Array) -> Array:
        """The region of each label in ``values``, counted from 1. Anything else gets 0."""
        indices = np.array(self.indices or [-1])
        nearest = np.searchsorted(indices, values).clip(max=len(indices) - 1)
        return np.where(indices[nearest] == values, nearest + 1, 0).astype(np.int16)


def make_labels(rows: Mapping[int, Label], warnings: Sequence[str] = ()) -> Labels:
    """Labels in the order of their indices. Unnamed ones are numbered, and repeated names get their index."""
    if len(rows) > MAX_REGIONS:
        raise DataError(
            f"Its atlases and seeds have {len(rows):,} regions in all, and {MAX_REGIONS:,} are allowed. "
            "Take fewer or coarser ones."
        )
    indices = sorted(rows)
    names = [rows[index].name or f"region{index}" for index in indices]
    # "Node" heads the first column of a matrix.
    while max((counts := Counter([*names, "Node"])).values()) > 1:
        names = [f"{name}_{index}" if counts[name] > 1 else name for name, index in zip(names, indices)]
    return Labels(tuple(indices), tuple(names), tuple(rows[index].network for index in indices), tuple(warnings))


def whole_labels(path: Path, values: Array) -> Array:
    """``values``, which are the labels of the voxels that have one, as integers."""
    rounded = np.round(values)
    if not len(values) or np.any(np.abs(values - rounded) > 1e-3) or not 0 <= rounded.min() <= rounded.max() < 2**31:
        raise DataError(
            f"{path}: an atlas needs whole-number labels above 0, and this one has none, "
            "or fractional or negative ones. "
            "If it was interpolated, resample it again with nearest neighbours; if it is probabilistic, threshold it."
        )
    return rounded.astype(np.int32)


def _check_fit(table: Path, rows: Mapping[int, Label], present: set[int]) -> None:
    """Refuse a table that is numbered otherwise than its image."""
    first_is_a_structure = 0 in rows and not BACKGROUND.fullmatch(rows[0].name)
    # A table that counts from 0 reaches no further than one short of the image's last label.
    shifted = max(rows) == max(present) - 1 and 0 in rows
    if first_is_a_structure:
        raise DataError(
            f"{table}: its indices do not fit the image's labels. Index 0 is the image's background, but the table "
            f"calls it '{rows[0].name}', so it seems to count from 0. Add 1 to every index, or remove that row."
        )
    if (shifted and len(rows) == len(present)) or len(present - rows.keys()) > len(present) / 2:
        raise DataError(
            f"{table}: its indices ({min(rows)} to {max(rows)}) do not fit the image's labels ({min(present)} to "
            f"{max(present)}). Make the index column hold the values that the image has."
        )


def join_labels(image: Path, present: set[int], table: Path | None, rows: Mapping[int, Label]) -> Labels:
    """The regions of an ``image`` that holds the labels ``present``, named by the ``rows`` of a ``table``."""
    warnings = []
    if table is None:
        warnings.append(f"No label table was found for {image.name}, so its regions are numbered.")
    else:
        _check_fit(table, rows, present)
        if unnamed := sorted(present - rows.keys()):
            listed = ", ".join(map(str, unnamed[:10]))
            warnings.append(f"{table.name} has no row for labels {listed}; they are numbered.")
        if any(FORMER_SCHAEFER_NAME.fullmatch(row.name) for row in rows.values()):
            warnings.append(
                f"{table.name} has Schaefer's names from before CBIG's correction of 2019, as TemplateFlow's volumes "
                "do. Some of them now mean another parcel, so say which names you report, and do not join them by "
                "name with those of a newer atlas."
            )

    absent = {index for index in rows.keys() - present if not BACKGROUND.fullmatch(rows[index].name) and index != 0}
    # A look-up table for many atlases, such as FreeSurfer's, lists far more than this image has.
    lost = absent if len(absent) < len(present) and min(absent, default=1) > 0 else set()
    indices = present | lost
    if len(indices) > MAX_REGIONS:
        raise DataError(f"{image}: it has {len(indices)} labels; up to {MAX_REGIONS} are allowed. Is it an atlas?")
    return make_labels({index: rows.get(index, Label("", None)) for index in indices}, warnings)


def atlas_identity(files: AtlasFiles, labels: Labels, *content: Array) -> str:
    """A text that tells apart atlases of one name. Subjects' segmentations differ, and go by their name alone."""
    if any(part.own for part in files.parts):
        return join_entities(files.entities)
    digest = hashlib.sha256(repr((labels.indices, labels.names)).encode())
    for values in content:
        digest.update(np.ascontiguousarray(values).tobytes())
    return f"{join_entities(files.entities)} {digest.hexdigest()[:12]}"


def joined_labels(parts: Sequence[Labels]) -> Labels:
    """The regions of several atlases in turn. Each one's indices go on from the last of the one before."""
    if len(parts) == 1:
        return parts[0]
    rows: dict[int, Label] = {}
    for part in parts:
        # Some surface atlases count from zero.
        offset = max(rows) + (0 in part.indices) if rows else 0
        rows |= {offset + index: label for index, label in part.rows.items()}
    return make_labels(rows, [warning for part in parts for warning in part.warnings])


def joined_places(parts: Sequence[Array], counts: Sequence[int]) -> tuple[Array, tuple[str, ...]]:
    """Each voxel's region among all, from its region in each of the atlases that have so many; and a note."""
    places, shared = parts[0], 0
    for part, before in zip(parts[1:], np.cumsum(counts).tolist()):
        shared += int(np.sum((part > 0) & (places > 0)))
        places = np.where((part > 0) & (places == 0), part + before, places)
    who = agreeing(shared, "voxel[s] or [vertex|vertices] [lies|lie]")
    note = f"{who} in several of the joined atlases, and went to the one that is named first."
    return places, (note,) if shared else ()
