"""The options of rank tests of groups."""

from dataclasses import dataclass

from bids_fc.cohorts.options import AnalysisOptions, GroupOptions
from bids_fc.errors import UsageError
from bids_fc.options import GROUP, text


@dataclass(frozen=True)
class ComparisonOptions(AnalysisOptions):
    group_by: str | None = GROUP.value(text, "compare the groups in this column by rank tests", metavar="COLUMN")

    def check(self, options: GroupOptions) -> None:
        if self.group_by and options.cohort.cluster:
            raise UsageError(
                "The rank tests of --group-by take subjects as independent. With --cluster, use --model alone."
            )


OPTIONS = ComparisonOptions
