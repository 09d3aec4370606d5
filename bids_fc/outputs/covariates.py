"""Where the tables about subjects are found, and their copies, which make an output folder usable on its own.

A hidden file beside each copy names its original. So the copy can follow that, also when it is deleted.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from bids_fc.inputs.bids.participants import PARTICIPANTS, tables_in
from bids_fc.limits import MAX_TEXT_BYTES
from bids_fc.outputs.writing import Files, write_files

COVARIATES_FOLDER = "sourcedata"


def _origin_file(copy: Path) -> Path:
    return copy.with_name(f".{copy.name}.origin")


def location(path: Path, folder: Path) -> tuple[str, str]:
    """What ``located`` needs to find a file again: its absolute path, and the way to it from an output's ``folder``."""
    return str(path), os.path.relpath(path, folder)


def located(place: Sequence[str], folder: Path) -> Path:
    """Where a file is today. If a whole project was moved or copied, it has gone along with the ``folder``."""
    absolute, relative = place
    alongside = Path(os.path.normpath(folder / relative))
    # The folders above the output are there wherever it is put, so they are no sign of the project.
    has_its_folder = alongside.parent.is_dir() and alongside.parent not in folder.parents
    return alongside if has_its_folder or os.path.lexists(alongside) else Path(absolute)


def _followed(copy: Path) -> Path | None:
    """The original if it is there, None if it has been deleted, and the copy where neither can be told."""
    if not _origin_file(copy).exists():
        return copy
    absolute, _, relative = os.fsdecode(_origin_file(copy).read_bytes()).partition("\0")
    original = located((absolute, relative or absolute), copy.parent)
    if os.access(original, os.R_OK):
        return original
    # An empty folder may be a mount point, and a link may lead to content that has not been fetched.
    folder = original.parents[1] if original.parent.name == "phenotype" else original.parent
    is_deleted = os.access(folder, os.R_OK | os.X_OK) and any(folder.glob("*")) and not os.path.lexists(original)
    return None if is_deleted else copy


def find_tables(output: Path, folders: Sequence[Path], subjects: Sequence[str], given: Path | None) -> dict[str, Path]:
    """Each table by its BIDS path, from the first of the ``folders`` that has it, or else by way of its copy.

    ``given`` takes the place of participants.tsv. The tables of ``phenotype`` all come from one folder.
    """
    followed = {name: _followed(copy) for name, copy in tables_in(output / COVARIATES_FOLDER, subjects).items()}
    places = [*(tables_in(folder, subjects) for folder in folders), {n: path for n, path in followed.items() if path}]
    found = {PARTICIPANTS: given} if given else {}
    for tables in places:
        has_phenotypes = any(name.startswith("phenotype/") for name in found)
        found = {n: path for n, path in tables.items() if not (has_phenotypes and n.startswith("phenotype/"))} | found
    return found


def copies_among(output: Path, tables: Mapping[str, Path]) -> list[str]:
    return [f"{COVARIATES_FOLDER}/{name}" for name, path in tables.items() if path == output / COVARIATES_FOLDER / name]


def copy_tables(
    output: Path, datasets: Sequence[Path], subjects: Sequence[str], given: Path | None = None
) -> list[str]:
    """Bring the copies up to date, and return a warning for each that went with its original."""
    tables, files = find_tables(output, datasets, subjects, given), Files()
    for name, original in tables.items():
        copy = output / COVARIATES_FOLDER / name
        if original != copy and os.access(original, os.R_OK) and original.stat().st_size <= MAX_TEXT_BYTES:
            origin = os.fsencode("\0".join(location(original, copy.parent)))
            files |= {_origin_file(copy): origin, copy: original.read_bytes}
    copies = tables_in(output / COVARIATES_FOLDER, subjects)
    deleted = {name: copy for name, copy in copies.items() if name not in tables and _followed(copy) is None}
    write_files(files, replaced=[path for copy in deleted.values() for path in (copy, _origin_file(copy))])
    return [f"{COVARIATES_FOLDER}/{name} was removed, because its original has been deleted." for name in deleted]
