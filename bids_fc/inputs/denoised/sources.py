"""What a denoised file was made from, by the ``Sources`` of its sidecar."""

import os
from pathlib import Path

from bids_fc.errors import BidsFcError
from bids_fc.inputs.bids.names import entities_of, stem_of, without
from bids_fc.inputs.formats.text import read_mapping
from bids_fc.inputs.settings import PREPROCESSED


def sidecar_of(path: Path) -> Path:
    return path.with_name(f"{stem_of(path)}.json")


def listed_sources(sidecar: Path) -> list[str]:
    """The names of the files under ``Sources``, or none if the sidecar cannot be read."""
    try:
        listed = read_mapping(sidecar).get("Sources")
    except BidsFcError:
        return []
    sources = listed if isinstance(listed, list) else [listed] if isinstance(listed, str) else []
    return [str(source).replace(":", "/").rpartition("/")[2] for source in sources]


def unsmoothed_sidecar(run: Path) -> Path | None:
    """Where the sidecar of the run would lie that this one is a smoothed copy of, if it is one.

    XCP-D gives a smoothed run neither its timing nor its history. It names the unsmoothed one as the only source.
    """
    entities, sources = entities_of(run), listed_sources(sidecar_of(run))
    if not sources and entities.get("desc") == "denoisedSmoothed":
        # Its early versions list no sources.
        sources = [run.name.replace("_desc-denoisedSmoothed", "_desc-denoised")]
    if len(sources) != 1:
        return None
    source = entities_of(Path(sources[0]))
    is_copy = without(source, "desc") == without(entities, "desc") and source.get("desc") not in (None, PREPROCESSED)
    return sidecar_of(run.with_name(sources[0])) if is_copy else None


def with_unsmoothed(sidecars: tuple[Path, ...], run: Path) -> tuple[Path, ...]:
    """The ``sidecars`` of a run, least specific first, with that of the unsmoothed run just before its own."""
    unsmoothed = unsmoothed_sidecar(run)
    if unsmoothed is None or not os.path.lexists(unsmoothed):
        return sidecars
    own = [path for path in sidecars if path == sidecar_of(run)]
    return (*(path for path in sidecars if path not in own), unsmoothed, *own)
