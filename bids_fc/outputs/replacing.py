"""Writing over a run's earlier outputs, without ever mixing those of different settings or inputs."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from bids_fc.outputs.digests import file_digest
from bids_fc.outputs.participant import Provenance
from bids_fc.outputs.records import differences, has_run, read_estimate, read_run
from bids_fc.outputs.sets import ANATOMY_ENDING, OutputSet, set_of
from bids_fc.outputs.writing import Files, write_files


def conflict(provenance: Provenance) -> str:
    """How the settings of the outputs that are there already differ from these, or an empty text."""
    outputs = provenance.outputs
    if not outputs.is_estimate:
        if not has_run(outputs):
            return ""
        # Two trial types can have the same label.
        run = read_run(outputs)
        return differences(
            run.settings | {"condition": run.condition}, provenance.settings | {"condition": provenance.condition}
        )
    if not outputs.sidecar("estimate").exists():
        return ""
    return differences(read_estimate(outputs).settings, provenance.settings)


def changed_inputs(recorded: Mapping[str, str] | None, roots: Sequence[Path]) -> list[str]:
    """The ``recorded`` inputs whose content has changed. One that is gone does not count, since users free space."""
    changed = []
    for name, digest in (recorded or {}).items():
        path = next((root / name for root in roots if (root / name).is_file()), None)
        if path and file_digest(path) != digest:
            changed.append(Path(name).name)
    return changed


def _in_order_of_removal(paths: Iterable[Path]) -> list[Path]:
    """The estimate goes first and the settings last, so that a half-removed set is never taken for a whole one."""

    def holds_settings(path: Path) -> bool:
        # A map's sidecar is what marks it as whole.
        return path.suffix == ".json" and not path.name.endswith("_boldmap.json")

    return sorted(paths, key=lambda path: (holds_settings(path), "stat-estimate" not in path.name))


def remove_set(outputs: OutputSet) -> None:
    """Remove an estimate's files, or a run's with those of all its estimates."""
    write_files({}, replaced=_in_order_of_removal(outputs.existing() + outputs.figures.existing()))


def _is_own(path: Path, outputs: OutputSet) -> bool:
    """Whether a file is the set's own, and not one of the estimators or seeds of its run."""
    owner = set_of(path)
    is_of_set = (owner.measure, owner.seed) == (outputs.measure, outputs.seed)
    return is_of_set and not path.name.endswith(ANATOMY_ENDING)


def replace_set(provenance: Provenance, files: Files) -> None:
    """Write a run's or an estimate's files. What other settings made, and what is no longer part of the set, goes."""
    outputs = provenance.outputs
    if conflict(provenance):
        replaced = outputs.existing() + outputs.figures.existing()
    else:
        replaced = [path for path in outputs.existing() if _is_own(path, outputs) and path not in files]
    write_files(files, _in_order_of_removal(replaced))
