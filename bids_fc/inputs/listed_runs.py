"""The runs that a table lists, with the files that lie beside them."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path

from bids_fc.errors import SelectionError
from bids_fc.inputs.bids.filters import FILTER_KEYS, matches, selection_queries
from bids_fc.inputs.bids.names import Acquisition, Stated, is_bids_name, own_entities, visible
from bids_fc.inputs.bids.run_tables import (
    RunRow,
    kind_of,
    missing_files,
    read_run_table,
    renaming_note,
    require_no_faults,
)
from bids_fc.inputs.reader import Reader
from bids_fc.inputs.settings import PREPROCESSED, Selection
from bids_fc.words import Note, first_few

# The search of a folder for examples must not take long.
FILES_LOOKED_AT = 2000


def _bids_files(folder: Path) -> tuple[Path, ...]:
    return tuple(sorted(folder.glob("sub-*")))


def acquisition_at(
    path: Path, reader: Reader, stated: Stated, files_in: Callable[[Path], tuple[Path, ...]] = _bids_files
) -> Acquisition:
    """The run in one file, with the files beside it, and with the dataset above it if it lies in one."""
    subject_folders = [folder for folder in path.parents[:3] if folder.name.startswith("sub-")]
    root = subject_folders[0].parent if subject_folders else path.parent
    if not is_bids_name(path):
        # Only BIDS names can say which mask and which table are the run's.
        return Acquisition(root, {"sub": "unnamed"} | stated.entities, (path,), (), stated)
    return Acquisition(root, reader.run_entities(path), (path,), files_in(path.parent), stated)


def acquisitions_of(rows: Sequence[RunRow], reader: Reader) -> tuple[Acquisition, ...]:
    # A download may have all of its runs in one folder.
    files_in = cache(_bids_files)
    runs = []
    for row in rows:
        notes = tuple(Note("renamed", text) for text in [renaming_note(row)] if text)
        runs.append(acquisition_at(row.path, reader, replace(row.stated, notes=notes), files_in))
    return tuple(runs)


def desc_of(row: RunRow, selection: Selection) -> str:
    """What says whether the row's voxels are denoised: --input-desc, or else the desc in a BIDS name."""
    if row.kind == "timeseries" or selection.input_desc != PREPROCESSED:
        return selection.input_desc
    return own_entities(row.path).get("desc", PREPROCESSED)


def _is_selected(row: RunRow, selection: Selection, is_wanted: Callable[[RunRow], bool]) -> bool:
    of_subject = not selection.participant_label or row.entities.get("sub") in selection.participant_label
    return of_subject and selection.input_type in ("auto", row.kind) and is_wanted(row)


def selected_rows(selection: Selection) -> list[RunRow]:
    """The rows that meet the filters. Only their files must be there, but the whole table must be sound."""
    path, table = selection.derivatives, read_run_table(selection.derivatives)
    queries = [{key: query[key] for key in query.keys() & FILTER_KEYS} for query in selection_queries(selection)]

    def is_wanted(row: RunRow) -> bool:
        return all(matches(row.entities, query) for query in queries)

    rows = [row for row in table.rows if _is_selected(row, selection, is_wanted)]
    require_no_faults(path, [*table.faults, *missing_files(rows)])
    if not rows:
        keys = ["sub", *(key for query in queries for key in query)]
        labels = {key: list(dict.fromkeys(row.entities.get(key, "(none)") for row in table.rows)) for key in keys}
        labels["kind"] = list(dict.fromkeys(str(row.kind) for row in table.rows))
        present = "; ".join(f"{key}: {first_few(seen, shown=12)}" for key, seen in labels.items())
        raise SelectionError(f"{path}: no row matches the filters. The rows have {present}.")
    return rows


def _files_below(root: Path) -> Iterator[Path]:
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        yield from visible(Path(folder, name) for name in sorted(names))


def example_table(root: Path) -> str:
    """Advice to list a folder's files in a table, with two of its own files of the commonest name as the rows."""
    by_form: dict[str, list[Path]] = {}
    for path in filter(kind_of, islice(_files_below(root), FILES_LOOKED_AT)):
        by_form.setdefault("".join(letter for letter in path.name if not letter.isdigit()), []).append(path)

    def merit(paths: list[Path]) -> tuple[bool, int]:
        return len(paths) > 1, os.lstat(paths[0]).st_size

    found = [path.relative_to(root).as_posix() for path in max(by_form.values(), key=merit, default=[])[:2]]
    paths = found if len(found) > 1 else ["first/rest.nii.gz", "second/rest.nii.gz"]
    return (
        f"For files with other names, list the runs in a table, and give that in place of the folder. A sheet of "
        f"phenotypes will do, once it has the columns participant_id and path. For example, "
        f"{root / 'runs.csv'} could start like this:\n"
        "  participant_id,path,repetition_time,site,age\n"
        f"  01,{paths[0]},2.0,A,34\n"
        f"  02,{paths[1]},2.0,B,41"
    )
