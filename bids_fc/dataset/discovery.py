"""Finding preprocessed runs, and the files that belong to each."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_fc.dataset.names import SPATIAL, Entities, entities_of, natural_order, parse_name, same_label, without
from bids_fc.dataset.text import read_mapping
from bids_fc.errors import DataError, DatasetError, MissingInput, SelectionError, UsageError

VOLUMES = (".nii", ".nii.gz")
LONG_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
}
FILTER_KEYS = {*LONG_NAMES.values(), "task", "run", "echo", "part", "space", "cohort", "desc", "chunk", "flip", "inv"}
Query = dict[str, list[Any]]


@dataclass(frozen=True)
class Acquisition:
    """One run, in all the spaces and resolutions that it was written in."""

    entities: Entities
    versions: tuple[Path, ...]
    neighbours: tuple[Path, ...]  # the other files of its folder

    def _matching(self, wanted: Callable[[Entities, str, str], bool], what: str) -> Path | None:
        found = [path for path in self.neighbours if wanted(*parse_name(path.name))]
        if len(found) > 1:
            raise DataError(f"{found[0]} and {found[1].name} could both be the run's {what}. Remove one.")
        return found[0] if found else None

    def _closest(self, own: Entities, suffixes: Sequence[str], extensions: Sequence[str], what: str) -> Path | None:
        # fMRIPrep writes one mask and one table for all echoes and parts.
        for entities in (own, without(own, "echo"), without(own, "echo", "part")):

            def wanted(other: Entities, suffix: str, extension: str, entities: Entities = entities) -> bool:
                other = without(other, *SPATIAL) if extension == ".tsv" else other
                return suffix in suffixes and extension in extensions and other == entities

            if found := self._matching(wanted, what):
                return found
        return None

    def mask(self, bold: Path) -> Path | None:
        return self._closest(entities_of(bold) | {"desc": "brain"}, ["mask"], VOLUMES, "brain mask")

    def confounds(self) -> Path | None:
        own = self.entities | {"desc": "confounds"}
        return self._closest(own, ["timeseries", "regressors"], [".tsv"], "confounds table")


def subject_labels(root: Path) -> list[str]:
    if not root.is_dir():
        raise MissingInput(f"{root}: no such folder. Check the path, and in a container that it is mounted.")
    return sorted((path.name[4:] for path in root.glob("sub-*") if path.is_dir()), key=natural_order)


def _not_derivatives(root: Path, files: list[Path]) -> DatasetError:
    if any(re.search(r"_bold\.(dtseries\.nii|func\.gii)$", path.name) for path in files):
        return DatasetError(
            f"{root}: only CIFTI or GIFTI runs were found, and volumes are needed. "
            "Run fMRIPrep with a volumetric --output-spaces, such as MNI152NLin2009cAsym."
        )
    below = [
        path for pattern in ("*", "*/*") for path in sorted(root.glob(pattern)) if not path.name.startswith("sub-")
    ]
    patterns = ("sub-*/func/*_desc-preproc_bold.nii*", "sub-*/ses-*/func/*_desc-preproc_bold.nii*")
    found = [
        path for path in [*below, root.parent] if path.is_dir() and any(next(path.glob(p), None) for p in patterns)
    ]
    raw = any(parse_name(path.name)[1] == "bold" and "desc" not in entities_of(path) for path in files)
    cause = "this is a raw dataset, not preprocessed" if raw else "no sub-*/func/*_desc-preproc_bold.nii[.gz] is here"
    remedy = f"Did you mean {found[0]}?" if found else "Give the output folder of fMRIPrep, or of a pipeline like it."
    return DatasetError(f"{root}: {cause}. {remedy}")


def _index(root: Path, subjects: Sequence[str]) -> list[Path]:
    """The functional files of these subjects. All else is ignored, which keeps one subject's job fast."""
    from bids import BIDSLayout, BIDSLayoutIndexer

    chosen = "|".join(map(re.escape, subjects))
    ignore = [re.compile(rf"^/(?!sub-({chosen})(/|$))."), re.compile(r"^/sub-[^/]+/(ses-[^/]+/)?(?!func(/|$)|ses-).")]
    indexer = BIDSLayoutIndexer(validate=False, ignore=[*ignore, re.compile(r"/\.")], index_metadata=False)
    with warnings.catch_warnings(action="ignore"):
        layout = BIDSLayout(root, validate=False, config=["bids"], indexer=indexer)
    # pybids resolves the root; names are given back under the path that the user wrote.
    files = [root / Path(name).relative_to(layout.root) for name in layout.get(return_type="filename")]
    return [path for path in files if path.parent.name == "func"]


def read_filter(path: Path) -> Query:
    """The ``bold`` query of an fMRIPrep filter file: null means absent, "*" present, and a list any of these."""
    content = {key.strip().lower(): value for key, value in read_mapping(path).items()}
    if unknown := content.keys() - {"bold", "sbref", "fmap", "t1w", "t2w", "flair", "roi", "pet", "asl", "dwi"}:
        raise UsageError(f"""{path}: '{min(unknown)}' is not a query. Write, say, {{"bold": {{"session": "1"}}}}.""")
    if not isinstance(content.get("bold", {}), dict):
        raise UsageError(f"{path}: 'bold' must map entities to values.")
    query = {}
    for written, value in content.get("bold", {}).items():
        key = LONG_NAMES.get(written.strip().lower(), written.strip().lower())
        if key not in FILTER_KEYS | {"datatype", "suffix", "extension"}:
            raise UsageError(f"{path}: '{written}' is not a BIDS entity of a BOLD run. Correct or remove it.")
        query[key] = value if isinstance(value, list) else [value]
    return query


def matches(entities: Entities, query: Query) -> bool:
    def accepts(key: str, wanted: Any) -> bool:
        label = entities.get(key)
        if wanted is None or "Query.NONE" in str(wanted):
            return label is None
        if "Query.OPTIONAL" in str(wanted):
            return True
        if label is None or wanted == "*" or re.search(r"Query\.(ANY|REQUIRED)", str(wanted)):
            return label is not None
        return same_label(key, label, str(wanted).strip().lstrip(".").removeprefix(f"{key}-"))

    return all(any(accepts(key, wanted) for wanted in values) for key, values in query.items())


def space_query(space: str | None) -> Query:
    """From fMRIPrep's notation, such as MNI152NLin6Asym:res-2. "native" is a run with no space."""
    if not space:
        return {}
    name, *modifiers = space.removeprefix("space-").split(":")
    extra: Query = {key: [value] for key, _, value in (part.partition("-") for part in modifiers)}
    return {"space": [None if name == "native" else name]} | extra


def find_acquisitions(root: Path, subjects: Sequence[str], queries: list[Query]) -> list[Acquisition]:
    known = subject_labels(root)
    if known and (absent := [label for label in subjects if label not in known]):
        raise SelectionError(f"{root}: there is no sub-{', sub-'.join(absent)}. It has: {', '.join(known[:20])}.")
    files = _index(root, subjects or known) if known else []
    folders: dict[Path, list[Path]] = {}
    for path in files:
        folders.setdefault(path.parent, []).append(path)
    versions: dict[tuple[tuple[str, str], ...], list[Path]] = {}
    preprocessed = []
    for path in sorted(files, key=lambda path: natural_order(path.name)):
        entities, suffix, extension = parse_name(path.name)
        if suffix == "bold" and extension in VOLUMES and entities.get("desc") == "preproc" and "sub" in entities:
            preprocessed.append(path)
            described = entities | {"suffix": suffix, "datatype": "func", "extension": extension[1:]}
            if all(matches(described, query) for query in queries):
                versions.setdefault(tuple(without(entities, "desc", *SPATIAL).items()), []).append(path)
    if not preprocessed:
        raise _not_derivatives(root, files)
    if not versions:
        seen = {
            key: sorted({entities_of(path).get(key, "(none)") for path in preprocessed})
            for query in queries
            for key in query
        }
        listed = "; ".join(f"{key}: {', '.join(labels[:12])}" for key, labels in seen.items() if key in FILTER_KEYS)
        raise SelectionError(f"{root}: no run matches the filters. The runs have {listed}.")
    return [
        Acquisition(dict(key), tuple(paths), tuple(folders[paths[0].parent]))
        for key, paths in versions.items()
        # Single echoes are left alone where their combination is there too.
        if "echo" not in dict(key) or tuple(without(dict(key), "echo").items()) not in versions
    ]
