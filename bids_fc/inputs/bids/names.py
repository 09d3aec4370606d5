"""BIDS file names, and the files that they tie to a run. Labels are kept as written."""

import hashlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from bids_fc.errors import DataError
from bids_fc.words import Note

Entities = dict[str, str]
SPATIAL = ("space", "cohort", "res", "den")
VOLUMES = (".nii", ".nii.gz")
# The order of a run's entities in its name. Any others stand where the dots are.
ENTITY_ORDER = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "...", *SPATIAL, "atlas", "seg", "stat", "desc")
# The signs that tell trial types apart. A hyphen between two letters or digits is no minus.
SIGNS = {r"\+": "plus", r"\u2212|(?<![^\W_])-|-(?![^\W_])": "minus", "<": "lt", ">": "gt", r"(?<=\d)\.(?=\d)": "p"}


class Name(NamedTuple):
    entities: Entities
    suffix: str
    extension: str


def parse_name(name: str) -> Name:
    # Some tools write dots in labels, so the extension starts after the last underscore.
    *parts, last = name.split("_")
    suffix, dot, extension = last.partition(".")
    return Name(dict(part.split("-", 1) for part in [*parts, suffix] if "-" in part), suffix, dot + extension)


def stem_of(path: Path) -> str:
    return path.name.removesuffix(parse_name(path.name).extension)


def visible(paths: Iterable[Path]) -> Iterator[Path]:
    """The ``paths`` without hidden files, such as the ``._`` companions that macOS leaves."""
    return (path for path in paths if not path.name.startswith("."))


def functional_files(subject: Path) -> list[Path]:
    """The files in a subject's func folders. HALFpipe has a folder for each task below them."""
    folders = ("func", "ses-*/func", "func/task-*", "ses-*/func/task-*")
    found = [path for folder in folders for path in subject.glob(f"{folder}/sub-*") if not path.is_dir()]
    return sorted(found, key=lambda path: natural_order(path.name))


def entities_of(path: Path) -> Entities:
    return parse_name(path.name)[0]


def is_bids_name(path: Path) -> bool:
    return path.name.startswith("sub-")


def inherits(run: Path, is_listed: bool) -> bool:
    """Whether BIDS inheritance applies. A listed run of another name would inherit other runs' files."""
    return not is_listed or is_bids_name(run)


def own_entities(path: Path) -> Entities:
    """The entities of a BIDS name. Another name has none, whatever hyphens it holds."""
    return entities_of(path) if is_bids_name(path) else {}


def in_bids_order(entities: Entities) -> Entities:
    in_order = sorted(entities, key=lambda key: ENTITY_ORDER.index(key if key in ENTITY_ORDER else "..."))
    return {key: entities[key] for key in in_order}


def loose_label(label: str) -> str:
    """A spreadsheet may have changed a label's case, dropped its leading zeros or added a decimal point."""
    return label.removesuffix(".0").lstrip("0").lower()


def join_entities(entities: Entities) -> str:
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def without(entities: Entities, *keys: str) -> Entities:
    return {key: value for key, value in entities.items() if key not in keys}


def is_own_space(space: str) -> bool:
    """Whether the label of a space is one that BIDS or fMRIPrep gives to a subject's own scans or surfaces."""
    own = ("t1w", "t2w", "anat", "acpc", "fsnative", "individual", "native", "orig", "scanner")
    return space.casefold() in (*own, "func", "bold", "boldref", "sbref", "run", "session", "subject")


def as_label(text: str) -> str:
    """Only the letters and digits, which is all that a BIDS label may hold."""
    return re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", text))[:60] or "x"


def unique_labels(texts: Iterable[str]) -> list[str]:
    labels: list[str] = []
    for text in texts:
        label = as_label(text)
        while label.lower() in map(str.lower, labels):
            label += str(len(labels) + 1)
        labels.append(label)
    return labels


def _spelled_label(text: str) -> str:
    for sign, word in SIGNS.items():
        text = re.sub(sign, word, text)
    return as_label(text)


def _digest_label(text: str) -> str:
    return _spelled_label(text)[:50] + hashlib.sha256(text.encode(errors="replace")).hexdigest()[:6]


def distinct_labels(texts: Iterable[str]) -> dict[str, str]:
    """A label for each text, which differs from all others in more than letter case, and ignores their order.

    Where letters and digits do not tell the texts apart, their signs are spelled out. Failing that, a digest is added.
    """
    labels = {text: as_label(text) for text in texts}
    # A text that is a label itself has the first claim to it.
    claims = Counter(text.lower() for text, label in labels.items() if text == label)
    movable = [text for text, label in labels.items() if text != label or claims[text.lower()] > 1]
    for longer_label in (_spelled_label, _digest_label):
        uses = Counter(label.lower() for label in labels.values())
        labels |= {text: longer_label(text) for text in movable if uses[labels[text].lower()] > 1}
    return labels


def same_label(key: str, first: str, second: str) -> bool:
    """Whether two labels are the same. Indices and resolutions ignore leading zeros, and spaces letter case."""
    numeric = key in ("run", "echo", "res") and first.isdecimal() and second.isdecimal()
    if numeric:
        return int(first) == int(second)
    return first.casefold() == second.casefold() if key == "space" else first == second


def natural_order(text: str) -> list[tuple[int, str]]:
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", text)]


def output_entities(source: Entities, atlas: Entities) -> Entities:
    """The source's entities without ``desc``, and the atlas's before ``res``."""
    late = {key: source[key] for key in ("res", "den") if key in source}
    return without_dots(without(source, "desc", *late, *atlas) | atlas | late)


def without_dots(entities: Entities) -> Entities:
    """The entities with ``p`` for each dot, where other tools would end the name. Subjects and sessions stay."""
    return {key: label if key in ("sub", "ses") else label.replace(".", "p") for key, label in entities.items()}


def subject_folders(root: Path, entities: Entities, datatype: str = "func") -> list[Path]:
    """The root, subject, session and datatype folders, outermost first."""
    folders = [root]
    for part in [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities] + [datatype]:
        folders.append(folders[-1] / part)
    return folders


def inherited_files(folders: list[Path], entities: Entities, ending: str) -> list[Path]:
    """The files ending in ``ending`` that apply to ``entities`` by BIDS inheritance, least specific first."""
    found: list[Path] = []
    for folder in folders:
        names = os.listdir(folder) if folder.is_dir() else []
        level = []
        for path in visible(folder / name for name in names if f"_{name}".endswith(f"_{ending}")):
            of_file = entities_of(path)
            if all(same_label(key, label, entities.get(key, "")) for key, label in of_file.items()):
                level.append((set(of_file), path))
        level.sort(key=lambda entry: len(entry[0]))
        for (fewer, first), (more, second) in zip(level, level[1:]):
            if not fewer < more and ending.endswith(".tsv") and second == level[-1][1]:
                raise DataError(f"{first} and {second.name} both apply to one run. Remove or rename one.")
        found += [path for _, path in level]
    return found


@dataclass(frozen=True)
class Stated:
    """What a table of runs says of one. It wins over the file's name, and over the files beside it."""

    entities: Entities = field(default_factory=dict, hash=False)
    mask: Path | None = None
    confounds: Path | None = None
    events: Path | None = None
    repetition_time: float | None = None
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True)
class Acquisition:
    """One run of the dataset at ``root``, in all the spaces and resolutions (``versions``) that it was written in.

    Its ``entities`` are those by which its other files are found. Its outputs go by ``labels``.
    """

    root: Path
    entities: Entities
    versions: tuple[Path, ...]
    neighbours: tuple[Path, ...]
    stated: Stated = Stated()

    @property
    def is_listed(self) -> bool:
        return bool(self.stated.entities)

    @property
    def labels(self) -> Entities:
        if not self.is_listed:
            return self.entities
        return in_bids_order(without(self.entities | self.stated.entities, "atlas", *SPATIAL))

    def bids_name(self, version: Path) -> Path:
        """A path whose name has the entities of this version, with those that the table states."""
        if not self.is_listed:
            return version
        return Path(f"{join_entities(in_bids_order(own_entities(version) | self.stated.entities))}_bold")

    def _closest(self, target: Entities, suffixes: Sequence[str], extensions: Sequence[str], what: str) -> Path | None:
        candidates = {}
        endings = tuple(f"_{suffix}{extension}" for suffix in suffixes for extension in extensions)
        for path in self.neighbours:
            if path.name.endswith(endings):
                entities, _, extension = parse_name(path.name)
                candidates[path] = without(entities, *SPATIAL) if extension == ".tsv" else entities
        # fMRIPrep writes one mask and one table for all echoes and parts.
        for wanted in (target, without(target, "echo"), without(target, "echo", "part")):
            found = [path for path, entities in candidates.items() if entities == wanted]
            if len(found) > 1:
                raise DataError(f"{found[0]} and {found[1].name} could both be the run's {what}. Remove one.")
            if found:
                return found[0]
        return None

    def version_note(self, chosen: Path) -> Note:
        text = f"Of the run's {len(self.versions)} versions, {chosen.name} was used; --space chooses another."
        return Note("version_chosen", text)

    def mask(self, bold: Path) -> Path | None:
        return self.stated.mask or self._closest(entities_of(bold) | {"desc": "brain"}, ["mask"], VOLUMES, "brain mask")

    def table(self, desc: str | None, *suffixes: str) -> Path | None:
        """The run's table with this ``desc`` and one of these ``suffixes``."""
        entities = without(self.entities, "feature") | ({"desc": desc} if desc else {})
        return self._closest(entities, suffixes, [".tsv"], f"{desc or suffixes[0]} table")

    def confounds(self) -> Path | None:
        return self.stated.confounds or self.table("confounds", "timeseries", "regressors")
