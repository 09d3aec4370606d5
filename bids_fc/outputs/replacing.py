"""Writing over earlier outputs, without ever mixing those of different settings."""

from collections.abc import Iterable
from pathlib import Path

from bids_fc.inputs.bids.names import entities_of
from bids_fc.outputs.participant import Provenance
from bids_fc.outputs.records import differences, has_run, read_estimate, read_run
from bids_fc.outputs.writing import Files, write_files


def conflict(provenance: Provenance) -> str:
    """How the settings of the outputs that are there already differ from these, or an empty text."""
    outputs = provenance.outputs
    if outputs.measure is None:
        if not has_run(outputs):
            return ""
        # Two trial types can have the same label.
        run = read_run(outputs)
        return differences(
            run.settings | {"condition": run.condition}, provenance.settings | {"condition": provenance.condition}
        )
    if not outputs.path("relmat.json", stat="estimate").exists():
        return ""
    return differences(read_estimate(outputs).settings, provenance.settings)


def _remove(paths: Iterable[Path]) -> None:
    # The estimate goes first and the settings last, so that a half-removed set is never taken for a whole one.
    for path in sorted(paths, key=lambda path: (path.suffix == ".json", "stat-estimate" not in path.name)):
        path.unlink(missing_ok=True)


def replace_set(provenance: Provenance, files: Files) -> None:
    """Write a run's or an estimate's files. What other settings made, and what is no longer part of the set, goes."""
    outputs = provenance.outputs
    if conflict(provenance):
        _remove(outputs.existing() + outputs.figures.existing())
    else:
        own = [path for path in outputs.existing() if entities_of(path).get("meas") == outputs.measure]
        _remove(path for path in own if path not in files)
    write_files(files)
