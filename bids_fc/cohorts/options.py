"""The options of the group level. Those of one analysis stand in its folder, and derive from ``AnalysisOptions``."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from bids_fc.errors import UsageError
from bids_fc.group.settings import Inference
from bids_fc.networks.settings import EdgeRule
from bids_fc.options import GROUP, STUDY, text
from bids_fc.quality.settings import Limits


def marked_column(written: str) -> tuple[str, bool]:
    """A column's name, and whether it was written as ``C(name)``."""
    as_factor = re.fullmatch(r"C\(`?(.+?)`?\)", written)
    return (as_factor[1], True) if as_factor else (written, False)


@dataclass(frozen=True)
class CohortChoice:
    """Who is analysed together, who of them is related, and where they were scanned."""

    where: tuple[str, ...] = GROUP.values(
        "FILTER",
        "analyse only the runs that meet all of these filters, such as 'age < 12'",
        brief='take a subgroup, such as "age < 12"',
    )
    cluster: str | None = GROUP.value(
        text, "the column that marks related subjects, such as a family", metavar="COLUMN"
    )
    pool_over: tuple[str, ...] = GROUP.values(
        "ENTITY", "analyse runs together although they differ in these entities, such as acq"
    )
    harmonize: str | None = STUDY.value(
        text,
        "remove the differences between sites by ComBat; this column names the site",
        metavar="COLUMN",
        brief="remove the differences between sites by ComBat",
    )
    participants_file: Path | None = GROUP.file(
        "the table of covariates (default: participants.tsv of the derivatives, output or raw dataset)",
        brief="the covariates (default: participants.tsv)",
    )


class AnalysisOptions:
    """The base of a frozen dataclass whose fields declare one analysis's options."""

    @property
    def takes_cluster(self) -> bool:
        """Whether, with these options, the analysis heeds --cluster."""
        return False

    def check(self, options: "GroupOptions") -> None:
        """Refuse options that clash, before anything is read."""


Options = TypeVar("Options", bound=AnalysisOptions)


@dataclass(frozen=True, kw_only=True)
class GroupOptions:
    """All that the user asked of the group level."""

    cohort: CohortChoice
    limits: Limits
    rule: EdgeRule
    inference: Inference
    network_table: Path | None
    of_analyses: tuple[AnalysisOptions, ...]

    def of(self, kind: type[Options]) -> Options:
        return next(options for options in self.of_analyses if isinstance(options, kind))

    def check(self) -> None:
        for options in self.of_analyses:
            options.check(self)
        if self.cohort.cluster and not any(options.takes_cluster for options in self.of_analyses):
            raise UsageError("--cluster belongs to a model. Add --model FORMULA.")
