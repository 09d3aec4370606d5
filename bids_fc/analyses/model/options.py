"""The options of the linear model over subjects."""

from dataclasses import dataclass

from bids_fc.analyses.comparison.options import ComparisonOptions
from bids_fc.cohorts.options import AnalysisOptions, GroupOptions
from bids_fc.errors import UsageError
from bids_fc.group.settings import Inference
from bids_fc.options import GROUP, START, label, text


@dataclass(frozen=True)
class ModelOptions(AnalysisOptions):
    model: str | None = START.value(
        text,
        'what the group level tests, such as "group + age + C(site)"',
        metavar="FORMULA",
        level="group",
        brief='what to test, such as "group + age + C(site)"',
    )
    test: tuple[str, ...] = GROUP.values(
        "TERM",
        "the model's terms to test, or contrasts such as 'dx[patient] - dx[control]' (default: all terms)",
        brief="the terms or contrasts to test (default: all)",
    )
    pairs: tuple[str, ...] = GROUP.values("FACTOR", "also test all pairs of a factor's levels, corrected together")
    edges_of: tuple[str, ...] = GROUP.values(
        "NAME", "test and correct only the edges that touch these regions or networks"
    )
    model_label: str | None = GROUP.value(
        label("model"),
        "a label that keeps this model's files apart from others",
        metavar="LABEL",
        brief="keep this model beside earlier ones",
    )
    covariates: tuple[str, ...] = GROUP.values(
        "COLUMN", "fit a model of these columns and any --group-by, with one value for each subject"
    )

    @property
    def takes_cluster(self) -> bool:
        return bool(self.model or self.covariates)

    def check(self, options: GroupOptions) -> None:
        if self.model and self.covariates:
            raise UsageError("--model and --covariates both describe the model. Put the covariates into the formula.")
        has_model = self.model or self.covariates or options.of(ComparisonOptions).group_by
        for flag, value in (
            ("--test", self.test),
            ("--pairs", self.pairs),
            ("--edges-of", self.edges_of),
            ("--tail", options.inference.tail != Inference.tail),
            ("--inference", options.inference.engine != Inference.engine),
            ("--model-label", self.model_label),
        ):
            if value and not has_model:
                raise UsageError(f"{flag} belongs to a model. Add --model FORMULA.")


OPTIONS = ModelOptions
