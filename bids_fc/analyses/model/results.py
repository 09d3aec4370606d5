"""One term's results, as the page reads them from the files."""

from collections.abc import Iterator
from dataclasses import dataclass

from bids_fc.analyses.model.record import ModelRecord, read_model
from bids_fc.core.arrays import Array
from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.sets import OutputSet
from bids_fc.reports.saved import SavedAnalysis

TERM_STATS = ("beta", "betacilower", "betaciupper", "f", "pmodel", "qmodel", "pfwe", "pnbs")
LABEL_COLUMNS = (
    "term",
    "space",
    "quantity",
    "network_a",
    "network_b",
    "measure",
    "region",
    "finding",
    "cell",
    "unit",
    "along",
)


def rows_of_term(model: ModelRecord, name: str, term: str) -> dict[str, Array]:
    """From the model's table of this ``name``, by column."""
    table = read_columns(model.outputs.path(f"{name}.tsv"), LABEL_COLUMNS)
    return {column: cells[table["term"] == term] for column, cells in table.items()}


@dataclass(frozen=True, eq=False)
class TermResult:
    """One term under one estimator: its matrices by ``stat``, and its table of components by column."""

    model: ModelRecord
    outputs: OutputSet
    term: str
    saved: SavedAnalysis
    matrices: dict[str, Array]
    components: dict[str, Array]

    @property
    def effect(self) -> Array:
        return self.matrices.get("beta", self.matrices["f"])

    @property
    def entities(self) -> dict[str, str | None]:
        """Those that its files have beyond the cohort's."""
        return {"model": self.model.label, "contrast": self.outputs.entities["contrast"]}

    @property
    def unit(self) -> str:
        """That of the coefficient."""
        scale = self.saved.scale
        return scale.working_name or scale.unit

    @property
    def effect_label(self) -> str:
        if "beta" not in self.matrices:
            return f"F of {self.term} (unitless)"
        return f"{(self.model.effects or {}).get(self.term, f'Effect of {self.term}')} ({self.unit})"

    def table(self, name: str) -> dict[str, Array]:
        return rows_of_term(self.model, name, self.term)

    def significant(self, stat: str) -> Array:
        """A mask of the matrix."""
        return self.matrices[stat] <= self.model.alpha


def load_terms(saved: SavedAnalysis) -> Iterator[TermResult]:
    model = read_model(saved)
    if model is None:
        return
    for label, term in model.terms.items():
        outputs = model.outputs.adding(contrast=label)
        stats = [stat for stat in TERM_STATS if outputs.has(stat)]
        matrices = {stat: saved.matrix(stat, model=model.label, contrast=label) for stat in stats}
        yield TermResult(model, outputs, term, saved, matrices, read_columns(outputs.path("components.tsv")))
