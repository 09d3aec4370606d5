"""BIDS file names. Labels are kept as written."""

import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from bids_fc.errors import DataError

Entities = dict[str, str]
SPATIAL = ("space", "cohort", "res", "den")


def parse_name(name: str) -> tuple[Entities, str, str]:
    """Entities, suffix and extension."""
    stem, dot, extension = name.partition(".")
    parts = stem.split("_")
    return dict(part.split("-", 1) for part in parts if "-" in part), parts[-1], dot + extension


def entities_of(path: Path) -> Entities:
    return parse_name(path.name)[0]


def join_entities(entities: Entities) -> str:
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def without(entities: Entities, *keys: str) -> Entities:
    return {key: value for key, value in entities.items() if key not in keys}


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


def same_label(key: str, first: str, second: str) -> bool:
    """Indices and resolutions are the same with or without leading zeros."""
    numeric = key in ("run", "echo", "res") and first.isdecimal() and second.isdecimal()
    return int(first) == int(second) if numeric else first == second


def natural_order(text: str) -> list[tuple[int, str]]:
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", text)]


def output_entities(source: Entities, atlas: Entities) -> Entities:
    """The source's entities without ``desc``, and the atlas's before ``res``."""
    late = {key: source[key] for key in ("res", "den") if key in source}
    return without(source, "desc", *late, *atlas) | atlas | late


def output_name(entities: Entities, desc: str | None, ending: str, **added: str) -> str:
    return f"{join_entities(entities | added | ({'desc': desc} if desc else {}))}_{ending}"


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
        names = [name for name in os.listdir(folder) if f"_{name}".endswith(f"_{ending}")] if folder.is_dir() else []
        level = [
            (set(own), folder / name)
            for name in names
            for own in [parse_name(name)[0]]
            if not name.startswith(".") and all(same_label(key, own[key], entities.get(key, "")) for key in own)
        ]
        level.sort(key=lambda entry: len(entry[0]))
        for (fewer, first), (more, second) in zip(level, level[1:]):
            if not fewer < more and ending.endswith(".tsv") and second == level[-1][1]:
                raise DataError(f"{first} and {second.name} both apply to one run. Remove or rename one.")
        found += [path for _, path in level]
    return found
