"""The layout of runs that are combined. It is the same in whichever order they come."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.anatomy import Anatomy
from bids_fc.inputs.reader import BACKGROUND_PIECES, Layout, Members


def _kept(members: Members, kept: Array) -> Members:
    return replace(
        members,
        columns=members.columns[kept],
        coords=members.coords[kept],
        ijk=None if members.ijk is None else members.ijk[kept],
        mesh=None if members.mesh is None else members.mesh.subset(kept),
    )


def _in_every_run(by_run: Sequence[Members]) -> Members:
    everywhere = reduce(np.intersect1d, [members.columns for members in by_run])
    shared = _kept(by_run[0], np.isin(by_run[0].columns, everywhere))
    return replace(shared, full_size=float(np.fmax.reduce([members.full_size for members in by_run])))


def _whole(pieces: Sequence[Members]) -> Members:
    return Members(
        np.concatenate([piece.columns for piece in pieces]), np.vstack([piece.coords for piece in pieces]), 0.0
    )


def _shared_background(layouts: Sequence[Layout]) -> tuple[Members, ...]:
    if not all(layout.background for layout in layouts):
        return ()
    shared = _in_every_run([_whole(layout.background) for layout in layouts])
    return tuple(_kept(shared, piece) for piece in np.array_split(np.arange(len(shared.columns)), BACKGROUND_PIECES))


def _shared_anatomy(layouts: Sequence[Layout]) -> Anatomy | None:
    by_run = [layout.anatomy for layout in layouts if layout.anatomy]
    if not by_run:
        return None
    return replace(by_run[0], columns=reduce(np.intersect1d, [anatomy.columns for anatomy in by_run]))


def shared_layout(layouts: Sequence[Layout], names: Sequence[str]) -> Layout:
    """Each region with the voxels that it has in every run, as their masks and segmentations may differ."""
    first = layouts[0]
    if len(layouts) == 1:
        return first
    for layout, name in zip(layouts, names):
        if layout.labels.names != first.labels.names:
            raise DataError(
                f"{names[0]} and {name} cannot be combined, because their own segmentations have different regions. "
                "Leave out --combine-runs, or name one image with {subject} in its path."
            )
    return replace(
        first,
        centres=np.mean([layout.centres for layout in layouts], axis=0),
        members=tuple(map(_in_every_run, zip(*(layout.members for layout in layouts)))),
        references=tuple(map(_in_every_run, zip(*(layout.references for layout in layouts)))),
        background=_shared_background(layouts),
        anatomy=_shared_anatomy(layouts),
        notes=tuple(dict.fromkeys(note for layout in layouts for note in layout.notes)),
    )
