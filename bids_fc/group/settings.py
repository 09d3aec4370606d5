"""What the user asked of the group level."""

import re
from dataclasses import dataclass
from pathlib import Path

from bids_fc.estimators.entry import SEED
from bids_fc.networks.settings import CORRECTION
from bids_fc.options import GROUP, START, STUDY, Number, Whole, label, text


def marked_column(written: str) -> tuple[str, bool]:
    """A column's name, and whether it was written as ``C(name)``."""
    as_factor = re.fullmatch(r"C\(`?(.+?)`?\)", written)
    return (as_factor[1], True) if as_factor else (written, False)


@dataclass(frozen=True)
class ModelSpec:
    """The groups, covariates or model to test, what to predict, and who is analysed together."""

    model: str | None = START.value(
        text, 'what the group level tests, such as "group + age + C(site)"', metavar="FORMULA", level="group"
    )
    test: tuple[str, ...] = GROUP.values(
        "TERM", "the model's terms to test, or contrasts such as 'dx[patient] - dx[control]' (default: all terms)"
    )
    pairs: tuple[str, ...] = GROUP.values("FACTOR", "also test all pairs of a factor's levels, corrected together")
    where: tuple[str, ...] = GROUP.values(
        "CONDITION", "analyse only the runs that meet all of these, such as 'age < 12'"
    )
    edges_of: tuple[str, ...] = GROUP.values(
        "NAME", "test and correct only the edges that touch these regions or networks"
    )
    model_label: str | None = GROUP.value(label("model"), "keeps this model's files apart from others", metavar="LABEL")
    cluster: str | None = GROUP.value(
        text, "the column that marks related subjects, such as a family", metavar="COLUMN"
    )
    group_by: str | None = GROUP.value(text, "compare the groups in this column by rank tests", metavar="COLUMN")
    covariates: tuple[str, ...] = GROUP.values(
        "COLUMN", "a model of these columns and the groups, with one value for each subject"
    )
    pool_over: tuple[str, ...] = GROUP.values(
        "ENTITY", "analyse runs together although they differ in these, such as acq"
    )
    participants_file: Path | None = GROUP.file("(default: participants.tsv of the derivatives, output or raw dataset)")
    reference_subject: str | None = GROUP.value(
        label("sub"), "measure each run's distance to this one (default: the mean)", metavar="LABEL"
    )
    predict: tuple[str, ...] = STUDY.values("COLUMN", "predict these numbers, or two classes, by cross-validation")
    adjust: tuple[str, ...] = STUDY.values(
        "COLUMN", "remove these from the edges and the predicted columns, within each fold; C(site) for codes"
    )
    hold_out: str | None = STUDY.value(
        text, "predict each level of this column, such as a site, from the others", metavar="COLUMN"
    )
    shrink: bool = STUDY.switch("write each run's matrix shrunk towards the cohort's, for looking at one person")
    retest: tuple[str, ...] = STUDY.values(
        "SESSION", "the two sessions between which reliability is measured (default: the first two)", label("ses")
    )
    densities: tuple[float, ...] = STUDY.values(
        "SHARE", "measure and test graphs at these densities, such as 0.05 0.1 0.2", Number(0, 1, above=True)
    )

    @property
    def adjusted_columns(self) -> dict[str, bool]:
        """Whether each column of ``adjust`` was marked as a factor."""
        return dict(map(marked_column, self.adjust))


@dataclass(frozen=True)
class Inference:
    """How models are tested."""

    engine: str = GROUP.one_of(
        ("sandwich", "weighted"), "how the model is tested; weighted has more power in small groups", flag="--inference"
    )
    tail: str = GROUP.one_of(("two-sided", "greater", "less"), "the side of the model's tests")
    draws: int = GROUP.value(
        Whole(99, 1_000_000), "draws of the model's bootstrap", default=1999, flag="--permutations"
    )
    seed: int = SEED.as_field()
    nbs_threshold: float = GROUP.value(
        Number(0, 0.5, above=True), "an edge under it joins a component", default=0.01, metavar="P"
    )
    correction: str = CORRECTION.as_field()
