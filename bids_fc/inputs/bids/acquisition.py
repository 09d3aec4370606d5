"""One run, and the files that lie beside it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_fc.errors import DataError
from bids_fc.inputs.bids.names import SPATIAL, VOLUMES, Entities, entities_of, parse_name, without
from bids_fc.words import Note


@dataclass(frozen=True)
class Acquisition:
    """One run of the dataset at ``root``, in all the spaces and resolutions (``versions``) that it was written in."""

    root: Path
    entities: Entities
    versions: tuple[Path, ...]
    neighbours: tuple[Path, ...]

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
        return self._closest(entities_of(bold) | {"desc": "brain"}, ["mask"], VOLUMES, "brain mask")

    def table(self, desc: str | None, *suffixes: str) -> Path | None:
        """The run's table with this ``desc`` and one of these ``suffixes``."""
        entities = without(self.entities, "feature") | ({"desc": desc} if desc else {})
        return self._closest(entities, suffixes, [".tsv"], f"{desc or suffixes[0]} table")

    def confounds(self) -> Path | None:
        return self.table("confounds", "timeseries", "regressors")
