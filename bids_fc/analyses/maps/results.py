"""The mean of a cohort's maps, and the test of the model's terms at each voxel or vertex."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bids_fc.analyses.maps.options import MapOptions
from bids_fc.analyses.model.checks import ModelPlan
from bids_fc.analyses.model.outcomes import FindingValues
from bids_fc.cohorts.maps import CohortMaps
from bids_fc.cohorts.plan import CohortPlan
from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.scales import CORRELATION
from bids_fc.group.summaries import average_rows, by_edge_chunks
from bids_fc.group.terms import TermTest, assess_terms, with_subject_variances
from bids_fc.inputs.anatomy import SurfaceAnatomy
from bids_fc.outputs.axes import MapAxis
from bids_fc.words import counted

# A place that more of them lack lies at the edge of the masks, where the rest are no fair sample.
MIN_SHARE_PRESENT = 0.75
MAX_SHOWN_CLUSTERS = 6  # These fill two rows of panels.


@dataclass(frozen=True, eq=False)
class MeanMap:
    """For each target, the mean ``r`` and the ``count`` of subjects who have a value there."""

    r: Array
    count: Array


@dataclass(frozen=True, eq=False)
class MapTests:
    """The test of each term, and each observation's mean in the significant clusters."""

    tests: tuple[TermTest, ...]
    findings: tuple[FindingValues, ...]


def _is_common(values: Array) -> Array:
    """A mask of the columns that enough rows have."""
    return np.asarray(np.isfinite(values).sum(axis=0) >= MIN_SHARE_PRESENT * len(values))


def mean_map(plan: CohortPlan, maps: CohortMaps) -> MeanMap:
    by_subject = average_rows(maps.z, list(plan.subjects.values()))
    mean = CORRELATION.from_working(by_edge_chunks(mean_present, by_subject))
    return MeanMap(r=np.where(_is_common(by_subject), mean, np.nan), count=np.isfinite(by_subject).sum(axis=0))


def _observed(model: ModelPlan, maps: CohortMaps) -> Array:
    """Observations × targets, with NaN in the seed and wherever too few have a value."""
    outside_seed = maps.z.copy()
    for row, in_seed in zip(outside_seed, maps.in_seed):
        row[in_seed] = np.nan
    observed = average_rows(outside_seed, model.observations)
    return np.where(_is_common(observed), observed, np.float32(np.nan))


def _cluster_values(observed: Array, test: TermTest, place: str, alpha: float) -> Iterator[FindingValues]:
    for number, cluster in enumerate(test.components[:MAX_SHOWN_CLUSTERS], start=1):
        if cluster.p <= alpha:
            name = f"Cluster {number}: mean of {counted(len(cluster.members), place)}"
            yield FindingValues(test.term, name, mean_present(observed[:, cluster.members], axis=1))


def assess_maps(plan: CohortPlan, model: ModelPlan, maps: CohortMaps, axis: MapAxis) -> MapTests:
    """The model of the edges, with clusters in place of their components."""
    inference = replace(plan.inference, nbs_threshold=plan.options.of(MapOptions).map_threshold)
    observed = _observed(model, maps)
    tested = model.for_tests(observed, plan, maps.site_scales)
    terms = [with_subject_variances(tested, model.design, term, inference) for term in model.terms.values()]
    tests = assess_terms(tested, model.design, terms, inference, axis.neighbours)
    findings = [found for test in tests for found in _cluster_values(observed, test, axis.place, plan.rule.alpha)]
    return MapTests(tests, tuple(findings))


def map_warnings(plan: CohortPlan, maps: CohortMaps, result: MapTests, place: str) -> Iterator[str]:
    seed = plan.seed
    if isinstance(maps.anatomy, SurfaceAnatomy) and not maps.anatomy.surfaces:
        yield "Without a mesh, each vertex is a cluster by itself. Give the participant level --surfaces."
    for test in result.tests:
        if untested := int(np.sum(np.isnan(test.p) & (test.count > 0))):
            yield (
                f"The map of {seed} has no test of {test.term.name} at {counted(untested, place)}, where the values do "
                "not vary, or too few of the subjects that have them differ in that term."
            )
