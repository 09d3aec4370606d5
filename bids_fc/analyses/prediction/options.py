"""The options of cross-validated prediction."""

from dataclasses import dataclass

from bids_fc.cohorts.options import AnalysisOptions, GroupOptions, marked_column
from bids_fc.errors import UsageError
from bids_fc.options import STUDY, text


@dataclass(frozen=True)
class PredictionOptions(AnalysisOptions):
    predict: tuple[str, ...] = STUDY.values(
        "COLUMN",
        "predict these columns, of numbers or of two classes, by cross-validation",
        brief="predict these columns by cross-validation",
    )
    adjust: tuple[str, ...] = STUDY.values(
        "COLUMN",
        "covariates to regress out of the edges and the targets in each fold; C(site) for numeric codes",
    )
    hold_out: str | None = STUDY.value(
        text, "predict each level of this column, such as a site, from the others", metavar="COLUMN"
    )

    @property
    def adjusted_columns(self) -> dict[str, bool]:
        """Whether each column of ``adjust`` was marked as a factor."""
        return dict(map(marked_column, self.adjust))

    @property
    def takes_cluster(self) -> bool:
        return bool(self.predict)

    def check(self, options: GroupOptions) -> None:
        for flag, value in (("--adjust", self.adjust), ("--hold-out", self.hold_out)):
            if value and not self.predict:
                raise UsageError(
                    f"{flag} belongs to a prediction. Add --predict COLUMN, or put the column into --model."
                )


OPTIONS = PredictionOptions
