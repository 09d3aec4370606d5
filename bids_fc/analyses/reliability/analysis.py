"""How well each subject's estimates repeat between two sessions or runs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bids_fc.analyses.entry import Analysed, Analysis, Row
from bids_fc.analyses.reliability.options import ReliabilityOptions
from bids_fc.citations import VAROQUAUX, Citation
from bids_fc.cohorts.plan import CohortPlan
from bids_fc.cohorts.values import Cohort
from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.edges import upper_pairs
from bids_fc.core.scales import CORRELATION
from bids_fc.errors import SelectionError
from bids_fc.group.reliability import MIN_PAIRS, Retest, assess_in_tangent_space, assess_reliability
from bids_fc.group.summaries import average_rows
from bids_fc.group.tangent import usable_regions
from bids_fc.inputs.bids.participants import Participants
from bids_fc.outputs.cohort import GRAPH_MEASURES
from bids_fc.outputs.formats import Columns, columns_bytes, read_columns, table_bytes
from bids_fc.outputs.sidecars import read_record, to_json
from bids_fc.outputs.writing import Files, sidecar_bytes
from bids_fc.reports.page import Block, Statistic
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.words import first_few, listed

FACTS = {
    "n": "Subjects",
    "mean_edge_icc": "Mean edge ICC",
    "edge_concordance": "Edge concordance",
    "identification_rate": "Identification rate",
    "harmonic_mean_p": "Self against others: harmonic mean p",
    "tangent_mean_icc": "Mean ICC in tangent space",
    "tangent_identification_rate": "Identification rate in tangent space",
}


@dataclass(frozen=True)
class PairingRecord:
    """What was paired. ``unit`` is "session" or "run", and ``pairs`` holds each subject's two, by name."""

    unit: str
    pairs: dict[str, list[str]]


def _retest(plan: CohortPlan) -> tuple[str, ...]:
    return plan.options.of(ReliabilityOptions).retest


def _check(plan: CohortPlan, table: Participants) -> None:
    known = sorted({run.outputs.entities.get("ses", "none") for run in plan.runs})
    if absent := [session for session in _retest(plan) if session not in known]:
        raise SelectionError(f"--retest: {plan.outputs.name} has no session {absent[0]}. It has: {', '.join(known)}.")


def _two_occasions(plan: CohortPlan) -> tuple[PairingRecord, list[list[list[int]]]]:
    """For each subject who has them, the runs of the chosen or the first two sessions. If nobody has two, two runs."""
    sessions = [run.outputs.entities.get("ses", "") for run in plan.runs]
    if len({run.outputs.entities.get("cond") for run in plan.runs}) > 1:
        # Two conditions are not two occasions of one thing. Each has its reliability when it is analysed alone.
        return PairingRecord("run", {}), []
    by_session = any(len({sessions[row] for row in rows}) > 1 for rows in plan.subjects.values())
    names, paired_rows = {}, []
    for subject, rows in plan.subjects.items():
        occasions: dict[str, list[int]] = {}
        for row in rows:
            occasions.setdefault(sessions[row] if by_session else plan.runs[row].outputs.name, []).append(row)
        if _retest(plan):
            occasions = {name: occasions[name] for name in _retest(plan) if name in occasions}
        if len(occasions) > 1:
            names[subject] = list(occasions)[:2]
            paired_rows.append(list(occasions.values())[:2])
    return PairingRecord("session" if by_session else "run", names), paired_rows


def _paired_in_words(pairing: PairingRecord) -> str:
    distinct = {tuple(pair) for pair in pairing.pairs.values()}
    are_the_same = pairing.unit == "session" and len(distinct) == 1
    return f"sessions {listed(distinct.pop())}" if are_the_same else f"each subject's first two {pairing.unit}s"


def _compute(cohort: Cohort) -> Retest | None:
    plan = cohort.plan
    _, paired_rows = _two_occasions(plan)
    if len(paired_rows) < MIN_PAIRS:
        return None

    def on_both(values: Array, dtype: type = float) -> Array:
        return np.array([average_rows(values, rows) for rows in zip(*paired_rows)], dtype=dtype)

    comparable = "NetworkSettings" not in plan.varying
    graphs = dict(zip(GRAPH_MEASURES, cohort.values("graph").T)) if comparable else {}
    betweenness = cohort.values("betweenness")
    edges = on_both(cohort.estimates, np.float32)
    retest = assess_reliability(
        edges=edges,
        betweenness=on_both(betweenness if comparable else np.nan * betweenness),
        graphs={name: on_both(values) for name, values in graphs.items()},
        seed=plan.inference.seed,
    )
    has_space = plan.entry.scale.has_unit_diagonal and usable_regions(edges.reshape(-1, edges.shape[2])).sum() > 1
    return replace(retest, tangent=assess_in_tangent_space(edges, plan.inference.seed)) if has_space else retest


def _warnings(cohort: Cohort, retest: Retest | None) -> Iterator[str]:
    plan, pairing = cohort.plan, _two_occasions(cohort.plan)[0]
    if retest and pairing.unit == "session" and not _retest(plan):
        sessions = sorted({run.outputs.entities.get("ses", "") for run in plan.runs})
        if len(sessions) > 2:
            yield (
                f"Of the sessions {first_few(sessions)}, reliability compares {_paired_in_words(pairing)}, by the "
                "order of their labels. Name two with --retest."
            )
    if retest is None and (pairing.pairs or _retest(plan)):
        yield f"Reliability needs {MIN_PAIRS} subjects with two sessions or runs."


def _summary(reliability: Retest) -> dict[str, float]:
    prints = reliability.fingerprints
    means = {
        "mean_edge_icc": reliability.icc,
        "edge_concordance": reliability.edge_concordance,
        "identification_rate": prints.identified,
        "within_subject_distance": prints.within,
        "between_subject_distance": prints.between,
    }
    tangent = reliability.tangent
    return {
        "n": len(prints.within),
        **{name: float(mean_present(values)) for name, values in means.items()},
        **{f"{name}_concordance": value for name, value in reliability.graph_concordance.items()},
        "node_betweenness_concordance": float(mean_present(reliability.betweenness_concordance)),
        "rank_sum_w": prints.split_w,
        "harmonic_mean_p": prints.split_p,
        "tangent_mean_icc": float(mean_present(tangent.icc)) if tangent else np.nan,
        "tangent_identification_rate": float(mean_present(tangent.fingerprints.identified)) if tangent else np.nan,
    }


def _files(analysed: Analysed, reliability: Retest) -> Files:
    plan = analysed.plan
    pairing, _ = _two_occasions(plan)
    subjects = list(pairing.pairs)
    stats = {
        "icc": (reliability.icc, f"ICC(2,1) between {_paired_in_words(pairing)}"),
        "ccc": (reliability.ccc, f"Lin's concordance between {_paired_in_words(pairing)}"),
    }
    prints = reliability.fingerprints
    by_subject: Columns = {
        "participant_id": [f"sub-{subject}" for subject in subjects],
        "within": prints.within,
        "between": prints.between,
        "nearest": prints.nearest,
        "identified": prints.identified,
        "edge_concordance": reliability.edge_concordance,
        "betweenness_concordance": reliability.betweenness_concordance,
    }
    if tangent := reliability.tangent:
        stats["icctangent"] = (tangent.icc, f"ICC(2,1) in tangent space between {_paired_in_words(pairing)}")
        for column in ("within", "between", "nearest", "identified"):
            by_subject[f"tangent_{column}"] = getattr(tangent.fingerprints, column)
    return analysed.edge_files(stats, Subjects=subjects) | {
        plan.outputs.path("fingerprints.tsv"): columns_bytes(by_subject),
        plan.outputs.path("reliability.json"): sidecar_bytes(to_json(pairing)),
        plan.outputs.path("reliability.tsv"): table_bytes([_summary(reliability)]),
    }


def _columns(analysed: Analysed, reliability: Retest) -> Row:
    summary = _summary(reliability)
    return {name: summary[name] for name in ("mean_edge_icc", "identification_rate")}


def _figures(cohort: SavedCohort) -> Iterator[Block]:
    from bids_fc.drawing.charts import strips_figure

    for saved in cohort.estimators:
        summary = read_columns(saved.outputs.path("reliability.tsv"))
        prints = read_columns(saved.outputs.path("fingerprints.tsv"))
        edges = {"ICC": upper_pairs(saved.matrix("icc")), "Concordance": upper_pairs(saved.matrix("ccc"))}
        if saved.outputs.has("icctangent"):
            edges["ICC, tangent"] = upper_pairs(saved.matrix("icctangent"))
        distances = {"Oneself": prints["within"], "The nearest": prints["nearest"], "Others": prints["between"]}
        yield Block(
            title=f"{saved.entry.name}: reliability between two sessions or runs",
            facts={heading: summary[column][0] for column, heading in FACTS.items() if column in summary},
            pictures=[
                saved.picture(
                    "reliability",
                    strips_figure(edges, "Agreement"),
                    "Each edge's agreement between two occasions, with the median",
                ),
                saved.picture(
                    "fingerprints",
                    strips_figure(distances, "Distance (1 − r)"),
                    "Each subject's distance to their own repeat and to others",
                ),
            ],
            files=[saved.outputs.path("reliability.tsv"), saved.outputs.path("fingerprints.tsv")],
        )


def _statistics(saved: SavedAnalysis) -> Iterator[Statistic]:
    yield Statistic("ICC between occasions", saved.matrix("icc"), CORRELATION, unit="ICC")


def _methods(cohort: SavedCohort) -> Iterator[str]:
    path = cohort.estimators[0].outputs.path("reliability.json")
    if not path.exists():  # Earlier releases did not record the pairs.
        return
    pairing = read_record(PairingRecord, path)
    yield f"Reliability was measured by ICC(2,1) between {_paired_in_words(pairing)}, in {len(pairing.pairs)} subjects."
    if _citations(cohort):
        yield f"That was done using edge values and in tangent space ({VAROQUAUX.short})."


def _citations(cohort: SavedCohort) -> list[Citation]:
    return [VAROQUAUX] if any(saved.outputs.has("icctangent") for saved in cohort.estimators) else []


ANALYSIS = Analysis(
    name="reliability",
    rank=60,
    check=_check,
    compute=_compute,
    warnings=_warnings,
    files=_files,
    columns=_columns,
    figures=_figures,
    statistics=_statistics,
    methods=_methods,
    citations=_citations,
)
