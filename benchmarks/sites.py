"""Harmonisation, with three pipelines on the same scans standing in for sites."""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table, real_data
from scipy import fft

from bids_fc import ComBat
from bids_fc.core.edges import upper_pairs
from bids_fc.core.runtime import map_on_blas_threads
from bids_fc.core.scales import CORRELATION
from bids_fc.group.combat import harmonize, with_former_spread
from bids_fc.group.components import SharedRegion
from bids_fc.group.design import Design, build_design
from bids_fc.group.formula import parse_formula
from bids_fc.group.hypotheses import find_hypothesis
from bids_fc.group.prediction import CrossValidation, Target, draw_folds, edge_features, predict, tangent_features
from bids_fc.group.settings import Inference
from bids_fc.group.tangent import space_for_tests
from bids_fc.group.terms import assess_terms
from bids_fc.group.whole import assess_whole, p_over_spaces

PIPELINES = ("fmriprep", "dparsf", "abcd")
SLOW_COSINES = 12  # Those below 0.01 Hz, in 295 volumes of 2 s.
DRAWS = 199
REGIONS = 200
# Each site's share of patients. With more sites than pipelines, the pipelines take turns.
DESIGNS = {"Three sites": (0.8, 0.5, 0.2), "Seven small sites": (0.75, 0.5, 0.25, 0.5, 0.5, 0.75, 0.25)}
ANALYSES = ("The site in the model", "ComBat, and no site", "ComBat, and the site", "`--harmonize`")


@dataclass(frozen=True, eq=False)
class Study:
    z: np.ndarray
    sites: np.ndarray
    is_patient: np.ndarray

    def design(self, formula: str) -> Design:
        return build_design(parse_formula(formula), pd.DataFrame({"dx": self.is_patient, "site": self.sites}))


def pipeline_edges(data: Path) -> np.ndarray:
    """Fisher's z, as pipelines × people × edges."""
    edges = []
    for name in PIPELINES:
        cosines = fft.dct(np.load(data / "pipelines.npz")[name].astype(float), axis=1)
        cosines[:, :SLOW_COSINES] = 0
        edges.append([upper_pairs(np.corrcoef(run.T)) for run in fft.idct(cosines, axis=1)])
    return CORRELATION.to_working(np.array(edges))


def drawn(z: np.ndarray, shares: tuple[float, ...], seed: int) -> Study:
    """Each person is at one site, and the labels are made up."""
    rng, people = np.random.default_rng([38, len(shares), seed]), np.arange(z.shape[1])
    sites, is_patient = rng.permutation(people % len(shares)), np.zeros(len(people))
    for site, share in enumerate(shares):
        members = people[sites == site]
        is_patient[rng.choice(members, round(share * len(members)), replace=False)] = 1
    return Study(z[sites % len(z), people], sites, is_patient)


def finds_edges(z: np.ndarray, design: Design, seed: int) -> list[bool]:
    """Whether any edge passes family-wise correction, and whether any component does."""
    terms, neighbours = [find_hypothesis("dx", design)], SharedRegion(REGIONS)
    (test,) = assess_terms(z, design, terms, Inference(draws=DRAWS, seed=seed), neighbours)
    return [test.p_fwe.min() <= 0.05, any(component.p <= 0.05 for component in test.components)]


def finds_whole(z: np.ndarray, design: Design, seed: int) -> bool:
    term, inference = find_hypothesis("dx", design), Inference(draws=DRAWS, seed=seed)
    spaces = z, space_for_tests(np.tanh(z)).project_linearly(z)
    return min(p_over_spaces([assess_whole(values, design, term, inference) for values in spaces])) <= 0.05


def analyse(study: Study, seed: int) -> list[list[bool]]:
    alone, with_site = study.design("dx"), study.design("dx + C(site)")
    found = harmonize(study.z, study.sites, study.is_patient[:, None])
    restored = with_former_spread(found.values, with_site.matrix, study.sites, found.effects.scale)
    plain = [(study.z, with_site), (found.values, alone), (found.values, with_site)]
    rows = [[*finds_edges(z, design, seed), finds_whole(z, design, seed)] for z, design in plain]
    # The app tests the whole connectome without ComBat, as the first row does.
    return [*rows, [*finds_edges(restored, with_site, seed), rows[0][-1]]]


def error_rates(z: np.ndarray, studies: int) -> Iterator[list[object]]:
    by_design = []
    for shares in DESIGNS.values():
        found = map_on_blas_threads(lambda seed, shares=shares: analyse(drawn(z, shares, seed), seed), range(studies))
        by_design.append(np.mean(found, axis=0))
    for name, rates in zip(ANALYSES, np.hstack(by_design)):
        yield [name, *rates]


def distances(z: np.ndarray) -> Iterator[list[object]]:
    sites = np.repeat(range(len(z)), z.shape[1])
    harmonized = ComBat().fit_transform(np.vstack(z), site=sites).reshape(z.shape)
    for first, second in combinations(range(len(z)), 2):
        apart = [np.sqrt(np.mean((edges[first] - edges[second]) ** 2)) for edges in (z, harmonized)]
        yield [f"{PIPELINES[first]} and {PIPELINES[second]}", *apart]


def agreement_of_effects(study: Study) -> float:
    harmonized = harmonize(study.z, study.sites, study.is_patient[:, None]).values
    design = np.column_stack([study.is_patient, np.eye(study.sites.max() + 1)[study.sites]])
    return np.corrcoef([np.linalg.lstsq(design, values)[0][0] for values in (study.z, harmonized)])[0, 1]


def site_scores(study: Study, seed: int) -> list[float]:
    """The AUC for one site against the others in both spaces: plain, after ComBat, and adjusted for the site too."""
    people, nothing = np.arange(len(study.z)), np.empty((len(study.z), 0))

    def harmonized(train: np.ndarray) -> np.ndarray:
        return harmonize(study.z, study.sites, nothing, train).values

    scores = []
    for learn, nuisance in (
        (lambda train: study.z, nothing),
        (harmonized, nothing),
        (harmonized, np.eye(3)[study.sites]),
    ):
        validation = CrossValidation(
            targets={"site": Target((study.sites == 0) * 1.0, classes=("other", "first"))},
            nuisance=nuisance,
            motion=np.full(len(people), np.nan),
            clusters=people,
            strata=0 * people,
            folds=draw_folds(people, len(people), seed)[:1],
        )
        for features in (edge_features(learn), tangent_features(lambda train, learn=learn: np.tanh(learn(train)))):
            scores.append(predict(validation, features, draws=9, seed=seed)["site"].score)
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=400)
    studies, data = parser.parse_args().studies, real_data()
    if data is None:
        return
    z = pipeline_edges(data)
    print_table("The rms difference in z within a person", ["Pipelines", "Before", "After ComBat"], distances(z))
    few = [drawn(z, DESIGNS["Three sites"], seed) for seed in range(10)]
    print(f"\nEffects with and without ComBat correlate at {np.mean(list(map(agreement_of_effects, few))):.3f}.")
    scores = np.mean([site_scores(study, seed) for seed, study in enumerate(few)], axis=0).reshape(3, 2)
    rows = [[name, *row] for name, row in zip(("Nothing", "ComBat in each fold", "`--harmonize`"), scores)]
    print_table("The AUC of a target that is only the site", ["", "Edges", "Tangent space"], rows)
    header = ["", *(f"{design}: {test}" for design in DESIGNS for test in ("edge", "component", "whole"))]
    print_table(f"False findings in {studies} studies", header, error_rates(z, studies))


if __name__ == "__main__":
    main()
