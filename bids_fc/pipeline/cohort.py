"""One estimator's participant outputs, read once and pooled to one row a subject."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bids_fc.arrays import Array
from bids_fc.dataset.formats import read_columns, read_matrix
from bids_fc.dataset.names import join_entities, without
from bids_fc.dataset.results import OutputSet
from bids_fc.errors import DataError
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.result import upper_pairs
from bids_fc.group.reliability import concordance
from bids_fc.group.summaries import mean_present, to_working_scale, working_variance
from bids_fc.pipeline.console import throttled
from bids_fc.pipeline.run_outputs import differences

POOLED_ENTITIES = ("sub", "ses", "run", "dir")
GRAPH_MEASURES = ("density", "transitivity", "global_efficiency", "local_efficiency", "betweenness", "modularity")


@dataclass(frozen=True, eq=False)
class Cohort:
    outputs: OutputSet  # where its group files go
    members: dict[str, list[OutputSet]]
    sidecar: dict[str, Any]  # of its first run
    nodes: dict[str, Array]
    values: Array  # subjects × edges, on the working scale
    variances: Array | None
    repeated: list[str]  # the subjects with two occasions
    occasions: Array  # 2 × repeated × edges, on the estimate's own scale
    graph_occasions: Array | None  # 2 × repeated × graph measures
    split_half: Array  # each subject's concordance
    warnings: list[str] = field(default_factory=list)

    @property
    def scale(self) -> str:
        return ESTIMATORS[str(self.outputs.measure)].scale


def sort_into_cohorts(results: list[OutputSet], folder: Path) -> list[tuple[OutputSet, dict[str, list[OutputSet]]]]:
    """Results that differ only in subject, session, run or phase-encoding direction belong together."""
    found: dict[tuple[Any, ...], list[OutputSet]] = {}
    for result in sorted(results, key=lambda result: list(ESTIMATORS).index(str(result.measure))):
        found.setdefault(
            (join_entities(without(result.entities, *POOLED_ENTITIES)), result.desc, result.measure), []
        ).append(result)
    cohorts = []
    for runs in found.values():
        first = runs[0]
        common = {k: v for k, v in first.entities.items() if k != "sub" and all(r.entities.get(k) == v for r in runs)}
        members: dict[str, list[OutputSet]] = {}
        for run in runs:
            members.setdefault(run.entities["sub"], []).append(run)
        cohorts.append((OutputSet(folder, common, first.desc, first.measure), members))
    return cohorts


def check_alike(members: dict[str, list[OutputSet]]) -> tuple[dict[str, Any], set[str]]:
    """The first run's sidecar, and which of its other fields vary. Different settings are refused."""
    first, *others = (run for runs in members.values() for run in runs)
    sidecar, varying = first.sidecar(), set()
    for run in others:
        own = run.sidecar()
        if change := differences(sidecar["Settings"], own["Settings"]):
            raise DataError(
                f"{first.path('relmat.tsv', stat='estimate')} and {run.name} "
                f"were made with different atlases or settings ({change}). "
                "Run the participant level again with one set and --overwrite, or keep them apart with --desc."
            )
        varying |= {key for key in sidecar if own.get(key) != sidecar[key]}
    return sidecar, varying


def _mean_nodes(members: dict[str, list[OutputSet]]) -> dict[str, Array]:
    """All regions that any subject has, with their mean size and place. Subjects' own segmentations may differ."""
    labels: dict[str, tuple[float, str]] = {}
    sums: dict[str, Array] = {}
    for runs in members.values():
        table = runs[0].nodes()
        numbers = np.column_stack([table[key] for key in ("voxels", "x", "y", "z")])
        counted = np.hstack([np.nan_to_num(numbers), np.isfinite(numbers)])
        for name, index, network, row in zip(table["name"].tolist(), table["index"], table["network"], counted):
            labels.setdefault(name, (index, network))
            sums[name] = sums.get(name, 0) + row
    names = sorted(labels, key=lambda name: labels[name][0])
    totals = np.array([sums[name] for name in names])
    means = totals[:, :4] / np.where(totals[:, 4:] > 0, totals[:, 4:], np.nan)
    indices, networks = zip(*(labels[name] for name in names))
    described = {"index": np.array(indices), "name": np.array(names), "network": np.array(networks)}
    return described | dict(zip(("voxels", "x", "y", "z"), means.T))


def read_edges(run: OutputSet, stat: str, names: tuple[str, ...]) -> Array:
    """The upper triangle, in the order of ``names``."""
    path = run.path("relmat.tsv", stat=stat)
    own, matrix = read_matrix(path)
    if own != names:
        if not set(own) <= set(names):
            raise DataError(f"{path}: its regions are not those of the other subjects. Run it again with their atlas.")
        places, full = [names.index(name) for name in own], np.full((len(names), len(names)), np.nan)
        full[np.ix_(places, places)] = matrix
        matrix = full
    return upper_pairs(matrix)


def _two_occasions(runs: list[OutputSet], by_session: bool) -> list[list[int]]:
    """The runs of the first two sessions, or the first two runs; empty if there are not two."""
    groups: dict[Any, list[int]] = {}
    for position, run in enumerate(runs):
        groups.setdefault(run.entities.get("ses") if by_session else position, []).append(position)
    return list(groups.values())[:2] if len(groups) > 1 else []


def _graph_measures(runs: list[OutputSet]) -> Array:
    tables = [read_columns(run.path("graphmetrics.tsv")) for run in runs]
    return mean_present(np.array([[table[key][0] for key in GRAPH_MEASURES] for table in tables]))


def _warnings(sidecar: dict[str, Any], varying: set[str], at_limit: float) -> list[str]:
    warnings = []
    if "Steps" in varying and "rate" in sidecar["Extras"]:
        warnings.append(
            "Runs differ in their number of steps, and a count grows with it. Compare stat-ratemean instead."
        )
    if "WaveletBand" in varying:
        warnings.append("Runs differ in TR, so the wavelet level covers different frequencies in them.")
    if "NetworkSettings" in varying:
        warnings.append(
            "Subjects' networks were thresholded in different ways, so their graph measures are not compared."
        )
    if at_limit > 0.05:
        warnings.append(
            f"{at_limit:.0%} of the estimates are at ±1 and weigh heavily in means. Prefer stat-pooled, "
            "or --reml-penalty."
        )
    return warnings


def load_cohort(outputs: OutputSet, members: dict[str, list[OutputSet]]) -> Cohort:
    entry, (sidecar, varying), nodes = ESTIMATORS[str(outputs.measure)], check_alike(members), _mean_nodes(members)
    names = tuple(nodes["name"].tolist())
    edges = len(names) * (len(names) - 1) // 2
    by_session = any(len({run.entities.get("ses") for run in runs}) > 1 for runs in members.values())
    repeated = [subject for subject, runs in members.items() if _two_occasions(runs, by_session)]
    values, halves = np.empty((len(members), edges)), np.full(len(members), np.nan)
    variances = np.empty_like(values) if entry.has_se else None
    occasions, graphs = (
        np.empty((2, len(repeated), edges), np.float32),
        np.empty((2, len(repeated), len(GRAPH_MEASURES))),
    )
    progress, at_limit, filled = throttled(outputs.name), [], 0
    for row, runs in enumerate(members.values()):
        progress(f"reading subject {row + 1} of {len(members)}")
        raw = np.array([read_edges(run, "estimate", names) for run in runs])
        values[row] = mean_present(to_working_scale(raw, entry.scale))
        at_limit.append(np.mean(np.abs(raw) >= 0.99) if entry.scale == "correlation" else 0)
        if variances is not None:
            se = np.array([read_edges(run, "se", names) for run in runs])
            variances[row] = mean_present(working_variance(raw, se, entry.scale)) / np.maximum(
                np.isfinite(raw).sum(0), 1
            )
        if chosen := _two_occasions(runs, by_session):
            occasions[:, filled] = [mean_present(raw[positions]) for positions in chosen]
            graphs[:, filled] = [_graph_measures([runs[position] for position in positions]) for positions in chosen]
            filled += 1
        if split := [run for run in runs if run.has("firsthalf")]:
            pairs = [[read_edges(run, stat, names) for stat in ("firsthalf", "secondhalf")] for run in split]
            halves[row] = mean_present(np.array([concordance(*pair) for pair in pairs]))
    warnings = _warnings(sidecar, varying, float(np.mean(at_limit)))
    if "Extras" in varying:
        warnings.append("Runs differ in their further matrices (such as frequency bands), so those were not averaged.")
        sidecar["Extras"] = {}
    comparable = None if "NetworkSettings" in varying else graphs
    return Cohort(
        outputs, members, sidecar, nodes, values, variances, repeated, occasions, comparable, halves, warnings
    )
