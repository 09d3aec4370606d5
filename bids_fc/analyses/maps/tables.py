"""The files of a cohort's seed map: the mean, each term's maps, and the table of clusters."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bids_fc.analyses.maps.options import MapOptions
from bids_fc.analyses.maps.results import MIN_SHARE_PRESENT, MapTests, MeanMap
from bids_fc.analyses.model.checks import ModelPlan
from bids_fc.analyses.model.record import ModelRecord, model_record
from bids_fc.analyses.model.tables import finding_values_bytes, term_stats
from bids_fc.cohorts.plan import CohortPlan
from bids_fc.core.arrays import Array
from bids_fc.core.scales import CORRELATION
from bids_fc.group.terms import TermTest
from bids_fc.inputs.anatomy import Anatomy, SurfaceAnatomy
from bids_fc.outputs.axes import MapAxis, Stats
from bids_fc.outputs.formats import columns_bytes
from bids_fc.outputs.sidecars import to_json, unwritten
from bids_fc.outputs.writing import Files, sidecar_bytes

TERM_MAPS = ("beta", "f", "pmodel", "qmodel", "pfwe")
CLUSTER_COLUMNS = (
    *("term", "cluster", "sign", "size", "mass", "p"),
    *("peak_x", "peak_y", "peak_z", "peak_structure", "peak_vertex", "peak_beta", "peak_f", "peak_pfwe", "regions"),
)
NO_REGION = "no region"


@dataclass(frozen=True, kw_only=True)
class MapModelRecord(ModelRecord):
    """The model of one seed's maps. A place was tested if at least ``min_share_present`` of the observations had it."""

    nbs_threshold: float = unwritten(0.0)
    map_threshold: float
    min_share_present: float


def mean_files(plan: CohortPlan, mean: MeanMap, axis: MapAxis) -> Files:
    where = f"where at least {MIN_SHARE_PRESENT:.0%} of them have a value"
    stats = {
        "mean": (mean.r, f"The mean over subjects, taken on Fisher's z and transformed back, {where}"),
        "n": (mean.count, "The number of subjects with a value"),
    }
    return axis.files(plan.outputs, stats, plan.metadata)


def _regions_in_words(places: Array, names: tuple[str, ...]) -> str:
    """The regions at these ``places``, each with its share of them and the largest first."""
    counts = np.bincount(places)
    in_order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    shares = [f"{share:.0%}" if share >= 0.01 else "<1%" for share in counts[in_order] / len(places)]
    return "; ".join(f"{(NO_REGION, *names)[place]} ({share})" for place, share in zip(in_order, shares))


def _on_mesh(anatomy: Anatomy, target: int) -> tuple[str, float]:
    """A target's structure and vertex, as far as it has them."""
    if not isinstance(anatomy, SurfaceAnatomy):
        return "", np.nan
    structure, vertex = anatomy.models.name[target], anatomy.models.vertex[target]
    return str(structure).removeprefix("CIFTI_STRUCTURE_"), vertex if vertex >= 0 else np.nan


def _cluster_rows(test: TermTest, anatomy: Anatomy) -> Iterator[tuple[object, ...]]:
    """Heaviest first. A cluster's peak is its place with the smallest p."""
    places = anatomy.places[anatomy.columns]
    for number, cluster in enumerate(test.components, start=1):
        peak = cluster.members[np.lexsort((-test.f[cluster.members], test.p[cluster.members]))[0]]
        beta = np.nan if test.beta is None else test.beta[peak]
        sign = "" if test.beta is None else "positive" if beta > 0 else "negative"
        yield (
            *(test.term.name, number, sign, len(cluster.members), cluster.mass, cluster.p),
            *(*anatomy.positions[peak], *_on_mesh(anatomy, peak), beta, test.f[peak], test.p_fwe[peak]),
            _regions_in_words(places[cluster.members], anatomy.names),
        )


def _term_maps(test: TermTest, axis: MapAxis) -> Stats:
    stats = term_stats(test, CORRELATION, axis)
    by_cluster = f"The family-wise p of the {axis.place}'s cluster, by its mass; 1 for any that is in none"
    return {stat: stats[stat] for stat in TERM_MAPS if stat in stats} | {"pcluster": (test.p_nbs, by_cluster)}


def map_model_files(plan: CohortPlan, model: ModelPlan, result: MapTests, anatomy: Anatomy, axis: MapAxis) -> Files:
    of_edges = model_record(plan, model, quantity="estimate", has_usable_graphs=False)
    shared = replace(of_edges, edges_of=(), densities=(), noise_matched=False)
    record = MapModelRecord(
        **vars(shared),
        map_threshold=plan.options.of(MapOptions).map_threshold,
        min_share_present=MIN_SHARE_PRESENT,
    )
    files: Files = {}
    for label, test in zip(record.terms, result.tests):
        metadata = to_json(record) | {"Column": test.term.name}
        files |= axis.files(record.outputs.adding(contrast=label), _term_maps(test, axis), metadata)
    rows = [row for test in result.tests for row in _cluster_rows(test, anatomy)]
    clusters = {name: [row[at] for row in rows] for at, name in enumerate(CLUSTER_COLUMNS)}
    findings = [(found, CORRELATION) for found in result.findings]
    return files | {
        record.outputs.path("clusters.tsv"): columns_bytes(clusters),
        record.outputs.path("findingvalues.tsv"): finding_values_bytes(plan, model, findings),
        record.outputs.path("model.json"): sidecar_bytes(to_json(record)),
    }
