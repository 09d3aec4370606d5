"""The error rates and the power of the group's model, on the edges of real children with made-up labels."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common import cohort_series, print_table, real_data

from bids_fc import fit_model
from bids_fc.estimators.result import upper_pairs

DRAWS = 299
PLANTED_REGIONS = 14


@dataclass(frozen=True)
class Children:
    """Fisher's z of each child: ``whole`` is children × regions × regions, and ``halves`` has an axis of two more."""

    whole: np.ndarray
    halves: np.ndarray


@dataclass(frozen=True)
class Study:
    matrices: np.ndarray
    table: pd.DataFrame
    formula: str


def fisher_z(series: np.ndarray) -> np.ndarray:
    return np.arctanh(np.corrcoef(series).clip(-0.99, 0.99))


def two_groups(rng: np.random.Generator, children: Children, sizes: tuple[int, int], spread: float = 1) -> Study:
    """The second group's deviations from the mean of all children are multiplied by ``spread``."""
    mean = children.whole.mean(axis=0)
    deviations = children.whole[rng.choice(len(children.whole), sum(sizes), replace=False)] - mean
    deviations[sizes[0] :] *= spread
    table = pd.DataFrame({"group": np.repeat(["a", "b"], sizes), "age": rng.uniform(8, 13, sum(sizes))})
    return Study(mean + deviations, table, "group + age")


def two_sessions(rng: np.random.Generator, children: Children) -> Study:
    """The halves of a child's run, in random order, stand for two sessions."""
    chosen = np.repeat(rng.choice(len(children.halves), 40, replace=False), 2)
    half = np.concatenate([rng.permutation(2) for _ in range(40)])
    table = pd.DataFrame({"participant_id": chosen, "group": np.repeat(["a", "b"], 40), "session": ["1", "2"] * 40})
    present = rng.permutation(80) >= 0.15 * 80
    return Study(children.halves[chosen, half][present], table[present], "group + session")


DESIGNS: dict[tuple[str, str], Callable[[np.random.Generator, Children], Study]] = {
    ("30 against 30", "group"): lambda rng, children: two_groups(rng, children, (30, 30)),
    ("45 against 15, with twice the spread", "group"): lambda rng, children: two_groups(rng, children, (45, 15), 2),
    ("40 subjects, two sessions, 15% missing", "session"): two_sessions,
    ("The same", "group"): two_sessions,
}


def error_rates(children: Children, studies: int) -> Iterator[list[object]]:
    for index, ((name, term), draw) in enumerate(DESIGNS.items()):
        errors = []
        for seed in range(studies):
            study = draw(np.random.default_rng([22, index, seed]), children)
            fit = fit_model(study.matrices, study.table, study.formula, test=[term], draws=DRAWS, seed=seed)[term]
            of_family = [np.nanmin(p) <= 0.05 for p in (fit.q, fit.p_fwe, fit.p_nbs)]
            errors.append([np.mean(upper_pairs(fit.p) < 0.05), *of_family])
        yield [name, term, *np.mean(errors, axis=0)]


def power(children: Children, studies: int) -> Iterator[list[object]]:
    sd = children.whole.std(axis=0)
    for size in (0.5, 0.8, 1.1):
        found = []
        for seed in range(studies):
            rng = np.random.default_rng([23, seed])
            study = two_groups(rng, children, (30, 30))
            is_member = rng.permutation(len(sd)) < PLANTED_REGIONS
            planted = np.triu(np.outer(is_member, is_member), 1)
            study.matrices[30:] += size * sd * planted
            fit = fit_model(study.matrices, study.table, study.formula, test=["group"], draws=DRAWS, seed=seed)["group"]
            hits = [p[planted] <= 0.05 for p in (fit.p_nbs, fit.p_fwe)]
            found.append([summary(own) for own in hits for summary in (np.any, np.mean)])
        yield [f"{size} SD", *np.mean(found, axis=0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=400)
    studies = parser.parse_args().studies
    if data := real_data():
        series = cohort_series(data)
        halves = [[fisher_z(half) for half in np.array_split(own, 2, axis=1)] for own in series]
        children = Children(whole=np.array([fisher_z(own) for own in series]), halves=np.array(halves))
        header = ["Design", "Term", "Edges with pmodel < 0.05", "Studies with an error: qmodel", "pfwe", "pnbs"]
        print_table(f"No effect, {studies} studies", header, error_rates(children, studies))
        header = ["Effect", "pnbs: studies", "edges", "pfwe: studies", "edges"]
        print_table(f"91 planted edges, {studies // 4} studies", header, power(children, studies // 4))


if __name__ == "__main__":
    main()
