"""A cohort's values, as the analyses get them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from bids_fc.cohorts.plan import CohortPlan
from bids_fc.cohorts.sites import Harmonization
from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes
from bids_fc.group.summaries import average_rows
from bids_fc.group.tangent import MAX_LACKING_SHARE, usable_regions
from bids_fc.inputs.atlases.network_tables import with_network_table
from bids_fc.outputs.axes import EdgeAxis, Measure
from bids_fc.outputs.cohort import SavedRuns, read_cohort_nodes
from bids_fc.words import first_few

Result = TypeVar("Result", covariant=True)
# The one network of an atlas that names none.
WHOLE_BRAIN = "all"


class Computation(Protocol[Result]):
    @property
    def name(self) -> str: ...

    @property
    def compute(self) -> Callable[["Cohort"], Result | None]: ...


def edge_axis(nodes: Nodes) -> EdgeAxis:
    return EdgeAxis(nodes.names, nodes.networks)


@dataclass(frozen=True, eq=False, kw_only=True)
class Cohort(SavedRuns):
    """One estimator's values in the runs that are analysed together. ``values(stat)`` gives any of them.

    Attributes
    ----------
    plan : CohortPlan
        The runs, their records, and what the user asked.
    sizes : array of shape (runs, regions)
        The voxels of each region.
    """

    plan: CohortPlan
    sizes: Array

    @cached_property
    def _estimated(self) -> Measure:
        return self.measure("estimate")

    @property
    def estimates(self) -> Array:
        """Runs × edges, on the estimator's own scale."""
        return self._estimated.values

    @cached_property
    def working(self) -> Array:
        """The estimates on the scale on which they are averaged."""
        return self.plan.entry.scale.to_working(self.estimates)

    @cached_property
    def quantity(self) -> str:
        """The ``stat`` on which subjects are compared.

        It is "estimate", unless that moves with the runs' length, they differ in it, and a further matrix does not.
        """
        plan = self.plan
        differ_in_length = len({run.volumes for run in plan.runs}) > 1 or "Steps" in plan.varying
        return plan.entry.length_free_extra if plan.entry.length_free_extra and differ_in_length else "estimate"

    @cached_property
    def compared(self) -> Measure:
        """That ``quantity``, on the working scale."""
        measure = self._estimated if self.quantity == "estimate" else self.measure(self.quantity)
        values = self.working if self.quantity == "estimate" else measure.values
        axis, scale = edge_axis(self.nodes), self.plan.entry.scale
        return Measure(self.quantity, axis, scale, values, is_working=True, site_scales=measure.site_scales)

    def compared_before_transform(self) -> Measure:
        if self.transform is None:
            return self.compared
        stored = self.stored(self.quantity)
        values = stored.working if self.quantity == "estimate" else stored.values
        return replace(self.compared, values=values, site_scales=None)

    @cached_property
    def variances(self) -> Array | None:
        """The squared SEs on the working scale, as runs × edges, if the estimator has any."""
        if not self.plan.entry.has_se:
            return None
        stored, harmonization = self.stored("estimate").values, self.plan.question(Harmonization)
        variances = np.empty(stored.shape, dtype=np.float32)
        for row, se in enumerate(self.rows("se")):
            variances[row] = self.plan.entry.scale.working_variance(stored[row], se)
            if harmonization and self._estimated.site_scales is not None:
                variances[row] /= self._estimated.site_scales[harmonization.sites[row]] ** 2
        return variances

    @cached_property
    def networks(self) -> dict[str, Array]:
        """A mask of each network's regions. They are the user's networks, or else the atlas's."""
        nodes = self.nodes
        of_user = {name: np.isin(nodes.names, members) for name, members in self.plan.networks.items()}
        of_atlas = {name: nodes.networks == name for name in nodes.networks.tolist() if name != "n/a"}
        return of_user or of_atlas or {WHOLE_BRAIN: np.ones(len(nodes), dtype=bool)}

    @cached_property
    def _results(self) -> dict[str, Any]:
        return {}

    def result_of(self, analysis: Computation[Result]) -> Result | None:
        """An analysis's result. It is computed once, so one analysis can build on another."""
        if analysis.name not in self._results:
            self._results[analysis.name] = analysis.compute(self)
        result: Result | None = self._results[analysis.name]
        return result

    def by_subject(self, values: Array) -> Array:
        """The mean of each subject's runs, so that nobody counts twice."""
        return average_rows(values, list(self.plan.subjects.values()))

    def lacking_warnings(self, user: str) -> Iterator[str]:
        """A warning that names the regions which too many runs lack for their ``user``, such as tangent space."""
        if unused := [name for name, used in zip(self.nodes.names, usable_regions(self.estimates)) if not used]:
            share = f"{MAX_LACKING_SHARE:.0%}"
            yield f"Regions that over {share} of the runs lack are left out of {user}: {first_few(unused)}."


def read_cohort(plan: CohortPlan) -> Cohort:
    nodes, sizes = read_cohort_nodes(plan.records)
    nodes = with_network_table(plan.options.network_table, nodes)
    return Cohort(plan=plan, records=plan.records, nodes=nodes, sizes=sizes, transform=plan.question(Harmonization))
