"""The analyses of one cohort. Each adds its files and its part of the report to a shared record."""

from dataclasses import asdict, dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from bids_fc.arrays import Array
from bids_fc.dataset.formats import column_rows, read_columns, read_matrix, table_bytes
from bids_fc.dataset.results import OutputSet
from bids_fc.estimators.multiplicity import adjust
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.result import from_pairs
from bids_fc.group import reliability
from bids_fc.group.summaries import by_edge_chunks, from_working_scale, mean_present, one_sample, random_effects
from bids_fc.networks.measures import graph_measures
from bids_fc.networks.thresholds import select_edges
from bids_fc.pipeline.cohort import GRAPH_MEASURES, Cohort, read_edges
from bids_fc.pipeline.matrix_files import Files, edge_rule, matrix_files, network_files
from bids_fc.reports import figures
from bids_fc.reports.page import Block
from bids_fc.reports.subject_page import Gallery, in_mni
from bids_fc.settings import Settings


@dataclass(frozen=True, eq=False)
class Record:
    """What the analyses of a cohort produce."""

    cohort: Cohort
    settings: Settings
    gallery: Gallery
    files: Files = field(default_factory=dict)
    blocks: list[Block] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)

    @property
    def metadata(self) -> dict[str, Any]:
        return {"Settings": self.cohort.sidecar["Settings"], "Subjects": list(self.cohort.members)}

    def square(self, edges: Array, diagonal: float = np.nan) -> Array:
        return from_pairs(edges.astype(float), len(self.cohort.nodes["name"]), diagonal)

    def add_matrix(
        self, stat: str, edges: Array, description: str, outputs: OutputSet | None = None, **metadata: Any
    ) -> None:
        names, target = self.cohort.nodes["name"].tolist(), outputs or self.cohort.outputs
        self.files.update(matrix_files(target, stat, names, self.square(edges), description, self.metadata | metadata))

    def add_block(self, title: str, *content: Any, **parts: Any) -> None:
        self.blocks.append(Block(f"{self.cohort.outputs.measure}: {title}", *content, **parts))


def summarise(record: Record) -> Array:
    """Means, intervals, tests and the group's network. Returns the mean of each edge."""
    cohort, outputs = record.cohort, record.cohort.outputs
    found, tested = by_edge_chunks(one_sample, cohort.values), cohort.scale in ("correlation", "signed")
    on_z = ", on Fisher's z scale" if cohort.scale == "correlation" else ""
    back = {stat: from_working_scale(found[stat], cohort.scale) for stat in ("mean", "cilower", "ciupper")}
    record.add_matrix(
        "mean", back["mean"], f"The mean over subjects{on_z and ', taken on Fisher z and transformed back'}"
    )
    record.add_matrix("sd", found["sd"], f"The SD over subjects{on_z}")
    record.add_matrix("n", found["n"], "The number of subjects with this edge")
    for stat, side in (("cilower", "lower"), ("ciupper", "upper")):
        record.add_matrix(stat, back[stat], f"The {side} limit of the mean's 95% interval")
    if tested:
        record.add_matrix("p", found["p"], "p of Student's test that the mean is zero")
    if cohort.variances is not None:
        pooled = by_edge_chunks(random_effects, cohort.values, cohort.variances)
        for stat, key in (("pooled", "mean"), ("pooledcilower", "cilower"), ("pooledciupper", "ciupper")):
            record.add_matrix(stat, from_working_scale(pooled[key], cohort.scale), f"Random-effects pooling: {key}")
        record.add_matrix("pooledp", pooled["p"], "Random-effects pooling: p")
        record.add_matrix("tau2", pooled["tau2"], f"Random-effects pooling: the variance between subjects{on_z}")

    mean, rule = record.square(back["mean"]), edge_rule(record.settings)
    p = record.square(found["p"]) if tested and len(cohort.members) > 1 else None
    network = select_edges(mean, p, rule, cohort.scale == "count")
    edges = {
        "weight": mean,
        "ci_lower": record.square(back["cilower"]),
        "ci_upper": record.square(back["ciupper"]),
        "p": p,
    }
    metadata = record.metadata | {"NetworkSettings": asdict(rule)}
    record.files.update(network_files(outputs, network, cohort.nodes, edges, {}, metadata))
    measures, summary = graph_measures(network.adjacency, mean, cohort.nodes["name"].tolist())
    image = figures.connectivity_figure(mean, network.adjacency, cohort.nodes, measures, cohort.scale, in_mni(outputs))
    facts = {"Subjects": len(cohort.members), "Runs": sum(map(len, cohort.members.values()))}
    facts |= {"Edges that some subjects lack": int(np.sum(found["n"] < len(cohort.members)))}
    shown = {key.replace("_", " ").capitalize(): summary[key] for key in ("edges", "global_efficiency", "modularity")}
    title, figure = (
        ESTIMATORS[str(outputs.measure)].title,
        record.gallery.add(outputs, "matrix", image, "The group mean"),
    )
    record.add_block(f"the mean {title}", f"The network holds {network.description}.", facts | shown, figure)
    record.methods.append(
        f"For {outputs.measure}, each subject's runs were averaged{on_z}, and then the {len(cohort.members)} subjects; "
        f"the group's network holds {network.description}."
    )
    return back["mean"]


def average_extras(record: Record) -> None:
    """The mean and SD over subjects of each further matrix, such as a band's."""
    cohort = record.cohort
    for stat, description in cohort.sidecar["Extras"].items():
        first = next(iter(cohort.members.values()))[0]
        names = read_matrix(first.path("relmat.tsv", stat=stat))[0]
        names = tuple(cohort.nodes["name"].tolist()) if set(names) <= set(cohort.nodes["name"]) else names
        rows = np.array(
            [mean_present(np.array([read_edges(r, stat, names) for r in runs])) for runs in cohort.members.values()]
        )
        found = by_edge_chunks(one_sample, rows)
        for key in ("mean", "sd", "n"):
            values, text = from_pairs(found[key].astype(float), len(names)), f"{description}: {key} over subjects"
            record.files.update(matrix_files(cohort.outputs, stat + key, names, values, text, record.metadata))


def group_activation(record: Record) -> None:
    """Student's test across subjects of each subject's mean contrast."""
    cohort, estimates = record.cohort, dict[tuple[str, str], dict[str, list[float]]]()
    for subject, runs in cohort.members.items():
        for table in (read_columns(run.path("activation.tsv")) for run in runs if run.path("activation.tsv").exists()):
            for contrast, name, value in zip(table["contrast"].tolist(), table["name"].tolist(), table["estimate"]):
                estimates.setdefault((contrast, name), {}).setdefault(subject, []).append(value)
    if not estimates:
        return
    values = np.array(
        [[mean_present(np.array(own.get(s, [np.nan]))) for own in estimates.values()] for s in cohort.members]
    )
    found, (contrasts, names) = one_sample(values), map(np.array, zip(*estimates))
    t, side = found["mean"] / found["se"], {"greater": 1, "less": -1}.get(cohort.sidecar["Settings"]["alternative"])
    p, q = found["p"] if side is None else np.where(side * t > 0, found["p"] / 2, 1 - found["p"] / 2), np.empty(len(t))
    for contrast in set(contrasts):
        q[contrasts == contrast] = adjust(p[contrasts == contrast], "bh")
    table = {"name": names, "contrast": contrasts, "estimate": found["mean"], "se": found["se"], "t": t, "p": p, "q": q}
    table |= {"ci_lower": found["cilower"], "ci_upper": found["ciupper"], "n": found["n"]}
    record.files[cohort.outputs.path("activation.tsv")] = table_bytes(column_rows(table))
    image = figures.activation_figure(table, record.settings.alpha)
    record.add_block("activation", figures=record.gallery.add(cohort.outputs, "activation", image, "Group activation"))


def assess_reliability(record: Record) -> dict[str, float]:
    cohort, outputs = record.cohort, record.cohort.outputs
    if len(cohort.repeated) < reliability.MIN_PAIRS:
        if cohort.repeated:
            cohort.warnings.append(f"Reliability needs {reliability.MIN_PAIRS} subjects with two sessions or runs.")
        return {}
    first, second = cohort.occasions
    edges = by_edge_chunks(
        lambda x, y: {"icc": reliability.icc(x, y), "ccc": reliability.concordance(x, y)}, first, second
    )
    record.add_matrix("icc", edges["icc"], "ICC(2,1) of the first two sessions or runs", Subjects=cohort.repeated)
    record.add_matrix(
        "ccc", edges["ccc"], "Lin's concordance of the first two sessions or runs", Subjects=cohort.repeated
    )
    subjects = reliability.fingerprints(first, second)
    subjects["edge_concordance"] = np.array([reliability.concordance(*pair) for pair in zip(first, second)])
    labels = {"participant_id": [f"sub-{subject}" for subject in cohort.repeated]}
    record.files[outputs.path("fingerprints.tsv")] = table_bytes(column_rows(labels | subjects))
    summary = {
        "mean_edge_icc": mean_present(edges["icc"]),
        "edge_concordance": mean_present(subjects["edge_concordance"]),
        "identification_rate": mean_present(subjects["identified"]),
        "within_subject_distance": mean_present(subjects["within"]),
        "between_subject_distance": mean_present(subjects["between"]),
    }
    graphs = {}
    if cohort.graph_occasions is not None:
        graphs = {
            f"{key}_concordance": v for key, v in zip(GRAPH_MEASURES, reliability.concordance(*cohort.graph_occasions))
        }
    record.files[outputs.path("reliability.tsv")] = table_bytes([{"n": len(first)} | summary | graphs])
    distances = {
        "To oneself": subjects["within"],
        "To the nearest": subjects["nearest"],
        "To others": subjects["between"],
    }
    charts = [
        ("Edges between occasions", "", {"ICC": edges["icc"], "Concordance": edges["ccc"]}),
        ("Fingerprints", "1 − r", distances),
    ]
    figure = record.gallery.add(outputs, "reliability", figures.strips_figure(charts), "Reliability")
    facts = {
        key.replace("_", " ").capitalize().replace("icc", "ICC"): value for key, value in (summary | graphs).items()
    }
    record.add_block("reliability", f"The first two sessions or runs of {len(first)} subjects.", facts, figure)
    return {key: float(summary[key]) for key in ("mean_edge_icc", "identification_rate")}


def estimator_row(record: Record, mean: Array, groups: dict[str, Array]) -> dict[str, Any]:
    """How this estimator fares by the criteria of Achard et al. (2023, section 4). ``groups`` holds row masks."""
    cohort = record.cohort
    row = {
        "estimator": cohort.outputs.measure,
        "subjects": len(cohort.members),
        "size_spearman": reliability.size_dependence(record.square(mean), cohort.nodes["voxels"]),
        "split_half_concordance": mean_present(cohort.split_half),
    }
    means = {name: from_working_scale(mean_present(cohort.values[rows]), cohort.scale) for name, rows in groups.items()}
    return row | {
        f"wasserstein_{a}_{b}": reliability.wasserstein(means[a], means[b]) for a, b in combinations(means, 2)
    }
