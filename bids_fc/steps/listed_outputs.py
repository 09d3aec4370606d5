"""Which participant outputs a table of runs stands for. Those of rows that it once had may lie beside them."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from bids_fc.errors import SelectionError
from bids_fc.inputs.bids.names import Entities, loose_label, without, without_dots
from bids_fc.inputs.bids.participants import OF_RUN
from bids_fc.inputs.bids.run_tables import RunRow, read_run_table, require_no_faults
from bids_fc.outputs.records import EstimateRecord
from bids_fc.outputs.sets import OutputSet
from bids_fc.steps.request import COMBINED_OVER
from bids_fc.words import counted, first_few

# A run's labels, and whether it was combined with others.
RunKey = tuple[tuple[str, ...], bool]
# A project may have been moved, so only the ends of two paths are compared.
COMPARED_PARTS = 3


def _key(entities: Entities, is_combined: bool) -> RunKey:
    labels = without(entities, *COMBINED_OVER) if is_combined else entities
    return tuple(labels.get(key, "") for key in ("sub", "ses", *OF_RUN)), is_combined


def _loosely(key: RunKey) -> RunKey:
    labels, is_combined = key
    return tuple(label and f"-{loose_label(label)}" for label in labels), is_combined


def _rows_by_run(rows: Sequence[RunRow], on_disk: set[RunKey]) -> dict[RunKey, list[RunRow]]:
    """A row takes the outputs with its labels. Without any, it takes those that a spreadsheet may have made it of."""
    alike = {_loosely(key): key for key in sorted(on_disk)}
    found: dict[RunKey, list[RunRow]] = {}
    for row in rows:
        for is_combined in (False, True):
            own = _key(without_dots(row.entities), is_combined)
            if key := own if own in on_disk else alike.get(_loosely(own)):
                found.setdefault(key, []).append(row)
    return found


def _may_be_one_file(listed: Path, recorded: str) -> bool:
    ends = [[part for part in path.parts if part != ".."][::-1][:COMPARED_PARTS] for path in (listed, Path(recorded))]
    return all(ours == theirs for ours, theirs in zip(*ends))


def _changed_columns(row: RunRow, record: EstimateRecord) -> Iterator[str]:
    """The columns in which the row no longer says what the estimate was made from."""
    recorded = record.input_digests or {}
    for column, path in {"path": row.path, "mask": row.stated.mask, "confounds": row.stated.confounds}.items():
        if recorded and path and not any(_may_be_one_file(path, name) for name in recorded):
            yield column
    stated, used = row.stated.repetition_time, record.details.get("RepetitionTime")
    if stated and used and stated != used and "repetition_time" not in record.settings:
        yield "repetition_time"


def _changed_cells(rows: Sequence[RunRow], record: EstimateRecord) -> Iterator[str]:
    # Of one run's rows in several atlases or spaces, only one is this estimate's.
    if len({_key(row.entities, is_combined=False) for row in rows}) == len(rows):
        yield from (f"{column} in line {row.line}" for row in rows for column in _changed_columns(row, record))


def listed_outputs(
    table: Path, results: Sequence[OutputSet], estimate_of: Callable[[OutputSet], EstimateRecord]
) -> tuple[list[OutputSet], list[str]]:
    """Those of the ``results`` that the ``table`` has a row for, and warnings of the others and of changed rows."""
    runs = read_run_table(table)
    require_no_faults(table, runs.faults)
    keys = [_key(result.entities, "combine_runs" in estimate_of(result).settings) for result in results]
    rows_of = _rows_by_run(runs.rows, set(keys))
    listed: list[OutputSet] = []
    unlisted: dict[str, None] = {}
    changed: dict[str, None] = {}
    for result, key in zip(results, keys):
        if key not in rows_of:
            unlisted[result.of_run().name] = None
            continue
        listed.append(result)
        changed |= dict.fromkeys(_changed_cells(rows_of[key], estimate_of(result)))
    if not listed:
        raise SelectionError(
            f"{table}: none of its rows has outputs, which are of runs such as {next(iter(unlisted))}. Run the "
            "participant level with this table first."
        )
    warnings = []
    if unlisted:
        warnings.append(
            f"{table.name} has no row for the outputs of {counted(len(unlisted), 'run')}, which were left out: "
            f"{first_few(list(unlisted))}. If those are from an earlier form of the table, delete them."
        )
    if changed:
        warnings.append(
            f"{table.name} has changed since its outputs were made: {first_few(list(changed))}. The outputs were "
            "analysed as they are. To renew them, run the participant level again."
        )
    return listed, warnings
