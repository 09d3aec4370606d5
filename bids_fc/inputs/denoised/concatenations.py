"""Files that only hold other runs again. XCP-D writes them beside those runs, named without ``run`` and ``dir``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import BidsFcError
from bids_fc.inputs.bids.names import Entities, entities_of, parse_name, without
from bids_fc.inputs.denoised.sources import listed_sources, sidecar_of, unsmoothed_sidecar
from bids_fc.inputs.formats.series_tables import SERIES_EXTENSIONS, read_series
from bids_fc.words import Note

JOINED_OVER = ("run", "dir")
# A copy may have been standardised and rounded, so it is known by its correlation.
COPIED_RUN_CORRELATION = 0.999
COMPARED_COLUMNS = 3  # One match is enough. A few are tried, in case a column has gaps.


@dataclass(frozen=True)
class Concatenation:
    """A file at ``path`` that repeats the ``parts``. ``evidence`` says in words how that is known."""

    path: Path
    parts: tuple[Path, ...]
    evidence: str


def could_hold(whole: Path, part: Path) -> bool:
    """Whether the names allow that ``whole`` is a concatenation with ``part`` in it."""
    if whole.name.rpartition("_")[2] != part.name.rpartition("_")[2] or len(whole.name) >= len(part.name):
        return False
    of_whole, of_part = entities_of(whole), entities_of(part)
    return without(of_part, *(key for key in JOINED_OVER if key not in of_whole)) == of_whole != of_part


def _sources(path: Path) -> list[Entities]:
    """The runs that a file was made from. Those of a smoothed run are the unsmoothed one's."""
    listed = listed_sources(unsmoothed_sidecar(path) or sidecar_of(path))
    return [entities_of(Path(name)) for name in listed]


def _is_among(part: Path, sources: list[Entities]) -> bool:
    entities = entities_of(part)
    return any(all(source.get(key) == entities.get(key) for key in ("task", *JOINED_OVER)) for source in sources)


def _is_copied_in(whole: Array, part: Array) -> bool:
    """Whether some stretch of the column ``whole`` is the column ``part``, apart from its mean and scale."""
    present = np.isfinite(part)
    centred = part[present] - part[present].mean()
    stretches = np.lib.stride_tricks.sliding_window_view(whole, len(part))[:, present]
    stretches = stretches - stretches.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(stretches, axis=1) * np.linalg.norm(centred)
    return bool(np.any(stretches @ centred > COPIED_RUN_CORRELATION * lengths))


def _holds_rows(whole: Array, part: Array) -> bool:
    if whole.shape[1] != part.shape[1] or not 0 < len(part) <= len(whole):
        return False
    varying = np.flatnonzero(np.fmax.reduce(part) > np.fmin.reduce(part))
    return any(_is_copied_in(whole[:, column], part[:, column]) for column in varying[:COMPARED_COLUMNS])


def _parts_by_rows(path: Path, candidates: Sequence[Path]) -> tuple[Path, ...] | None:
    """The candidates whose rows the table holds, or None if that cannot be told."""
    try:
        whole = read_series(path).values
        return tuple(part for part in candidates if _holds_rows(whole, read_series(part).values))
    except BidsFcError:
        return None


def find_concatenation(path: Path, neighbours: Sequence[Path]) -> Concatenation | None:
    """What the table or image at ``path`` repeats, if anything. Files are opened only where the names allow it."""
    candidates = tuple(other for other in neighbours if could_hold(path, other))
    if not candidates:
        return None
    sources = _sources(path)
    if listed := tuple(part for part in candidates if _is_among(part, sources)):
        return Concatenation(path, listed, "its sidecar lists this run among its Sources")
    copied = _parts_by_rows(path, candidates) if parse_name(path.name).extension in SERIES_EXTENSIONS else None
    if copied is None and not sources:
        return Concatenation(path, candidates, "it is named like a concatenation, and its rows could not be compared")
    return Concatenation(path, copied, "it holds this run's rows again") if copied else None


def skipped_notes(
    run: Path, neighbours: Sequence[Path], find: Callable[..., Concatenation | None] = find_concatenation
) -> tuple[Note, ...]:
    """A note on each file that was skipped because it repeats this ``run``. ``find`` may be a cached form."""
    found = (find(path, neighbours) for path in neighbours if could_hold(path, run))
    return tuple(
        Note("repeats_runs", f"{whole.path.name} was skipped, so that no run counts twice: {whole.evidence}.")
        for whole in found
        if whole and run in whole.parts
    )
