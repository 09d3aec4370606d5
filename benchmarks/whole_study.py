"""The whole-connectome test, prediction, shrinkage and the planner, on real children."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import cohort_series, print_table, real_data
from group_model import Children, Study, fisher_z, groups, two_sessions
from nilearn.connectome import ConnectivityMeasure
from scipy import fft
from sklearn.linear_model import RidgeCV
from sklearn.metrics import roc_auc_score

from bids_fc import Region, estimate, shrink
from bids_fc.api.stacks import edges_of_stack
from bids_fc.core.edges import upper_pairs
from bids_fc.core.runtime import map_on_blas_threads
from bids_fc.core.scales import CORRELATION
from bids_fc.estimators.inference import correlation_se
from bids_fc.group.design import build_design
from bids_fc.group.formula import parse_formula
from bids_fc.group.hypotheses import find_hypothesis
from bids_fc.group.prediction import CrossValidation, Target, draw_folds, edge_features, predict, tangent_features
from bids_fc.group.reliability import icc
from bids_fc.group.settings import Inference
from bids_fc.group.spread import edge_spread, variance_shares
from bids_fc.group.tangent import space_for_tests
from bids_fc.group.whole import assess_whole
from bids_fc.simulate.mixed_model import ar1

DRAWS = 199
DESIGNS = {
    "30 against 30": partial(groups, sizes=(30, 30)),
    "45 against 15 with twice the SD": partial(groups, sizes=(45, 15), spread=2),
    "Two sessions with dropout: session": partial(two_sessions, formula="session + group"),
    "Two sessions with dropout: group": partial(two_sessions, formula="group + session"),
    "35 against 5": partial(groups, sizes=(35, 5)),
    "Two sessions: session": partial(two_sessions, formula="session + group", dropout=0),
    "Two sessions: group": partial(two_sessions, formula="group + session", dropout=0),
}


def whole_p(study: Study, seed: int) -> list[float]:
    """Using edge values, and in tangent space."""
    design = build_design(parse_formula(study.formula), study.table, study.cluster)
    term, z = find_hypothesis(study.formula.split()[0], design), edges_of_stack(study.matrices)
    spaces = (z, space_for_tests(np.tanh(z)).project_linearly(z))
    return [assess_whole(values, design, term, Inference(draws=DRAWS, seed=seed)).p for values in spaces]


def error_rates(children: Children, studies: int) -> Iterator[list[object]]:
    for number, (name, draw) in enumerate(DESIGNS.items()):
        p = [whole_p(draw(np.random.default_rng([25, number, seed]), children), seed) for seed in range(studies)]
        yield [name, *np.mean(np.array(p) <= 0.05, axis=0)]


def validation_of(targets: dict[str, Target], subjects: int) -> CrossValidation:
    clusters = np.arange(subjects)
    return CrossValidation(
        targets=targets,
        nuisance=np.empty((subjects, 0)),
        motion=np.full(subjects, np.nan),
        clusters=clusters,
        strata=np.zeros(subjects, dtype=int),
        folds=draw_folds(clusters, subjects, seed=0),
    )


def made_up_targets(children: Children, count: int) -> Iterator[list[object]]:
    rng, z = np.random.default_rng(26), edges_of_stack(children.whole)
    targets = {f"number {n}": Target(rng.lognormal(sigma=0.5, size=len(z))) for n in range(count)}
    targets |= {f"class {n}": Target((rng.random(len(z)) < 0.3) * 1.0, ("a", "b")) for n in range(count)}
    for space, features in {
        "edges": edge_features(lambda train: z),
        "tangent": tangent_features(lambda train: np.tanh(z)),
    }.items():
        found = list(predict(validation_of(targets, len(z)), features, DRAWS, seed=0).values())
        for metric, chance, own in (("r", 0, found[:count]), ("AUC", 0.5, found[count:])):
            covered = np.mean([one.lower <= chance <= one.upper for one in own])
            yield [space, metric, np.mean([one.score for one in own]), np.mean([one.p < 0.05 for one in own]), covered]


def against_nilearn(series: list[np.ndarray], data: Path) -> Iterator[list[object]]:
    """The first repeat's predictions, scored over all folds together."""
    table = pd.read_csv(data / "cohort/participants.tsv", sep="\t").sort_values("participant_id")
    targets = {"age": Target(table.age.to_numpy())}
    targets |= {name: Target(pd.factorize(table[name], sort=True)[0] * 1.0, ("a", "b")) for name in ("sex", "dx")}
    validation = validation_of(targets, len(series))
    correlations = np.array([upper_pairs(np.corrcoef(own)) for own in series])
    ours = predict(validation, tangent_features(lambda train: correlations), DRAWS, seed=0)

    def by_nilearn(train: np.ndarray) -> list[np.ndarray]:
        measure = ConnectivityMeasure(kind="tangent", vectorize=True, discard_diagonal=True)
        features = measure.fit([series[row].T for row in np.flatnonzero(train)]).transform([own.T for own in series])
        ridges = (RidgeCV(np.logspace(-2, 4, 13)).fit(features[train], own.values[train]) for own in targets.values())
        return [np.where(train, 0, ridge.predict(features)) for ridge in ridges]

    theirs = np.sum(map_on_blas_threads(by_nilearn, [validation.folds[0] != fold for fold in range(10)]), axis=0)
    for (name, target), other in zip(targets.items(), theirs):
        score = roc_auc_score if target.classes else lambda x, y: np.corrcoef(x, y)[0, 1]
        yield [name, ours[name].score, score(target.values, ours[name].predicted), score(target.values, other)]


def estimated(runs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of ``ca`` and their SEs, for runs of regions × volumes."""
    fits = [estimate([Region(row[None], np.zeros((1, 3))) for row in run], "ca") for run in runs]
    return np.array([fit.estimate for fit in fits]), np.array([fit.se for fit in fits])


def part_of(series: list[np.ndarray], part: int, parts: int) -> list[np.ndarray]:
    return [np.array_split(own, parts, axis=1)[part] for own in series]


def shrinkage(series: list[np.ndarray]) -> Iterator[list[object]]:
    """The halves share the error of one regression, which only SEs that overlook the earlier cleaning leave out."""
    halves = part_of(series, 0, 2)
    (first, se), second = estimated(halves), np.array([np.corrcoef(run) for run in part_of(series, 1, 2)])
    overlooking = np.array([correlation_se(fft.dct(run, norm="ortho")[:, 1:]) for run in halves])
    z = CORRELATION.to_working(first)
    for name, shrunk in {
        "shrink, with the SEs of ca": shrink(first, se),
        "shrink, with SEs that overlook the earlier cleaning": shrink(first, overlooking),
        **{f"A fixed weight of {own}": np.tanh(own * z + (1 - own) * z.mean(axis=0)) for own in (0.5, 0.55, 0.6)},
    }.items():
        before, after = (np.mean(edges_of_stack(own - second) ** 2) for own in (first, shrunk))
        yield [name, before, after, 1 - after / before]


def forecast(runs: list[np.ndarray]) -> float:
    """The reliability of runs that are twice as long as these."""
    edges, se = map(edges_of_stack, estimated(runs))
    one_run_each = [[[row]] for row in range(len(edges))]
    spread = edge_spread(CORRELATION.to_working(edges), CORRELATION.working_variance(edges, se), one_run_each)
    return variance_shares(spread).reliability(2)


def measured_reliability(*occasions: list[np.ndarray]) -> float:
    stacks = [np.array([fisher_z(run) for run in runs]) for runs in occasions]
    return float(np.mean(icc(*map(edges_of_stack, stacks))))


def planner() -> Iterator[list[object]]:
    rng = np.random.default_rng(27)
    for subjects, volumes, autocorrelation, spread in ((100, 300, 0.5, 0.1), (20, 300, 0.5, 0.1), (100, 150, 0.8, 0.2)):
        common = np.eye(20) + 0.3 * rng.standard_normal((20, 20))
        mixings = common + spread * rng.standard_normal((subjects, 20, 20))
        first, second = ([own @ ar1(rng, (20, volumes), autocorrelation) for own in mixings] for _ in range(2))
        name = f"{subjects} simulated subjects, {volumes} volumes, AR(1) of {autocorrelation}"
        yield [name, forecast(part_of(first, 0, 2)), measured_reliability(first, second)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=400)
    studies = parser.parse_args().studies
    if data := real_data():
        series = cohort_series(data)
        halves = [[fisher_z(half) for half in np.array_split(own, 2, axis=1)] for own in series]
        children = Children(whole=np.array([fisher_z(own) for own in series]), halves=np.array(halves))
        print_table("Shrinkage", ["Method", "Squared error", "Once shrunk", "Fall"], shrinkage(series))
        print_table("The planner", ["Runs", "Forecast from half", "Measured ICC"], planner())
        print_table(f"No effect, {studies} studies", ["Design", "Edges", "Tangent"], error_rates(children, studies))
        header = ["Space", "Metric", "Mean score", "p < 0.05", "Interval holds chance"]
        print_table("100 made-up targets", header, made_up_targets(children, 100))
        header = ["Target", "Score", "One repeat, pooled", "nilearn and RidgeCV"]
        print_table("Prediction in tangent space", header, against_nilearn(series, data))


if __name__ == "__main__":
    main()
