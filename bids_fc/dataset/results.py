"""Participant outputs, as the reports and the group level find and read them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_fc.arrays import Array
from bids_fc.dataset.formats import read_columns, read_matrix
from bids_fc.dataset.names import Entities, entities_of, natural_order, output_name, without
from bids_fc.dataset.text import read_mapping
from bids_fc.dataset.writing import check_format
from bids_fc.estimators.registry import ESTIMATORS


@dataclass(frozen=True)
class OutputSet:
    """The files of one run and atlas, or with ``measure`` those of one estimator on it."""

    folder: Path
    entities: Entities
    desc: str | None = None
    measure: str | None = None

    def path(self, ending: str, **added: str) -> Path:
        measure = {"meas": self.measure} if self.measure else {}
        return self.folder / output_name(self.entities, self.desc, ending, **measure, **added)

    @property
    def name(self) -> str:
        return self.path("").name.rstrip("_")

    def of(self, measure: str | None) -> "OutputSet":
        return OutputSet(self.folder, self.entities, self.desc, measure)

    def existing(self) -> list[Path]:
        """The set's files in its folder; without a measure, those of all measures too."""
        own = self.entities | ({"desc": self.desc} if self.desc else {})
        return [
            path
            for path in self.folder.glob(f"sub-{self.entities['sub']}_*")
            if without(entities_of(path), "meas", "stat") == own
            and self.measure in (None, entities_of(path).get("meas"))
        ]

    def matrix(self, stat: str) -> Array:
        return read_matrix(self.path("relmat.tsv", stat=stat))[1]

    def has(self, stat: str) -> bool:
        return self.path("relmat.tsv", stat=stat).exists()

    def sidecar(self) -> dict[str, Any]:
        path = self.path("relmat.json", stat="estimate") if self.measure else self.path("timeseries.json", stat="mean")
        content = read_mapping(path)
        check_format(path, content)
        if self.measure in ESTIMATORS:
            options = ESTIMATORS[self.measure].options
            former = {option.key: option.formerly for option in options if option.formerly is not None}
            content["Settings"] = former | content["Settings"]
        return content

    def nodes(self) -> dict[str, Array]:
        return read_columns(self.of(None).path("nodeindices.tsv"))


def find_results(output: Path, subject: str = "*") -> list[OutputSet]:
    """Every finished estimate. It is the last file of its set to be written."""
    found = []
    for folder in (f"sub-{subject}/func", f"sub-{subject}/ses-*/func"):
        for path in output.glob(f"{folder}/sub-*_stat-estimate*_relmat.tsv"):
            entities = entities_of(path)
            if entities["stat"] == "estimate" and "meas" in entities:
                stem = without(entities, "meas", "stat", "desc")
                found.append(OutputSet(path.parent, stem, entities.get("desc"), entities["meas"]))
    return sorted(found, key=lambda result: natural_order(result.path("").name))
