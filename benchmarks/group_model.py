"""The error rates and the power of the group's model, on the edges of real children with made-up labels."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import formulaic
import numpy as np
import pandas as pd
from common import cohort_series, print_table, real_data

from bids_fc import fit_model
from bids_fc.api.model import TermFit
from bids_fc.core.edges import upper_pairs

DRAWS = 299
REGIONS = 24
PLANTED_REGIONS = 6
INFERENCES = ("sandwich", "weighted")


@dataclass(frozen=True)
class Children:
    """Fisher's z of each child: ``whole`` is children × regions × regions, and ``halves`` has an axis of two more."""

    whole: np.ndarray
    halves: np.ndarray

    def in_some_regions(self, rng: np.random.Generator) -> "Children":
        chosen = rng.choice(self.whole.shape[1], REGIONS, replace=False)
        return Children(self.whole[:, *np.ix_(chosen, chosen)], self.halves[:, :, *np.ix_(chosen, chosen)])


@dataclass(frozen=True)
class Study:
    """The first term of ``formula`` is tested. ``effect`` holds what a true effect adds to each observation, in SDs."""

    matrices: np.ndarray
    table: pd.DataFrame
    formula: str
    effect: np.ndarray | None = None
    cluster: str | None = None


def fisher_z(series: np.ndarray) -> np.ndarray:
    return np.arctanh(np.corrcoef(series).clip(-0.99, 0.99))


def groups(
    rng: np.random.Generator,
    children: Children,
    sizes: tuple[int, ...],
    effect: float = 0,
    spread: float = 1,
    share: float = 1,
) -> Study:
    """The last group gets the ``effect``, or ``spread`` times the deviations on a ``share`` of the edges."""
    mean = children.whole.mean(axis=0)
    deviations = children.whole[rng.choice(len(children.whole), sum(sizes), replace=False)] - mean
    labels = np.repeat(list("abc"[: len(sizes)]), sizes)
    is_last = labels == labels[-1]
    deviations[is_last] *= np.where(rng.random(mean.shape) < share, spread, 1)
    table = pd.DataFrame({"group": labels, "age": rng.uniform(8, 13, sum(sizes))})
    return Study(mean + deviations, table, "group + age", effect * is_last if effect else None)


def lognormal_slope(rng: np.random.Generator, children: Children) -> Study:
    study, dose = groups(rng, children, (60,)), rng.lognormal(size=60)
    return Study(study.matrices, study.table.assign(dose=dose), "dose + age", 0.45 * dose / dose.std())


def with_gaps(rng: np.random.Generator, children: Children) -> Study:
    """A fifth of the children lack one of four regions."""
    study = groups(rng, children, (35, 8))
    for child in np.flatnonzero(rng.random(43) < 0.2):
        region = rng.integers(4)
        study.matrices[child, region] = study.matrices[child, :, region] = np.nan
    return study


def two_sessions(rng: np.random.Generator, children: Children, formula: str, dropout: float = 0.3) -> Study:
    """The halves of a run, in random order, stand for two sessions. Those with the weakest edges do not come back."""
    chosen = rng.choice(len(children.halves), 40, replace=False)
    half = np.concatenate([rng.permutation(2) for _ in chosen])
    sessions, labels = np.tile(["1", "2"], 40), np.repeat(["a", "b"], [56, 24])
    table = pd.DataFrame({"participant_id": chosen.repeat(2), "group": labels, "session": sessions})
    strength = children.whole[chosen].mean(axis=(1, 2))
    present = (sessions == "1") | (strength >= np.quantile(strength, dropout)).repeat(2)
    return Study(children.halves[chosen.repeat(2), half][present], table[present], formula)


def families(rng: np.random.Generator, children: Children) -> Study:
    """The halves of a run stand for twins, and half of the families have one twin only. Groups cut across families."""
    chosen = rng.choice(len(children.halves), 40, replace=False).repeat(2)
    table = pd.DataFrame({"family": chosen, "group": rng.permutation(np.repeat(["a", "b"], [56, 24]))})
    present = (np.arange(80) < 40) | (np.arange(80) % 2 == 0)
    return Study(children.halves[chosen, np.arange(80) % 2][present], table[present], "group", cluster="family")


DESIGNS: dict[str, Callable[[np.random.Generator, Children], Study]] = {
    "30 against 30": partial(groups, sizes=(30, 30), effect=0.8),
    "35 against 5": partial(groups, sizes=(35, 5), effect=1.5),
    "40, 4 and 40": partial(groups, sizes=(40, 4, 40), effect=0.8),
    "A lognormal slope in 60": lognormal_slope,
    "45 against 15 with twice the SD": partial(groups, sizes=(45, 15), spread=2),
    "The same on a fifth of the edges": partial(groups, sizes=(45, 15), spread=2, share=0.2),
    "12 against 6 with twice the SD": partial(groups, sizes=(12, 6), spread=2),
    "35 against 8, with missing regions": with_gaps,
    "Two sessions with dropout: session": partial(two_sessions, formula="session + group"),
    "Two sessions with dropout: group": partial(two_sessions, formula="group + session"),
    "Twins and singletons": families,
    "One against 39 controls": partial(groups, sizes=(39, 1)),
}


def permutation_fwe(study: Study, rng: np.random.Generator) -> np.ndarray:
    """Each edge's family-wise p by the ordinary F, with Freedman and Lane's permutations."""
    design = formulaic.model_matrix(study.formula, study.table)
    full, reduced = np.linalg.qr(design)[0], np.linalg.qr(np.c_[np.ones(len(design)), study.table.age])[0]
    values = study.matrices[:, *np.triu_indices(REGIONS, 1)]
    residuals = values - reduced @ (reduced.T @ values)
    orders = np.array([np.arange(len(values)), *(rng.permutation(len(values)) for _ in range(DRAWS))])
    fitted, nuisance = (
        np.sum((basis[orders].transpose(0, 2, 1) @ residuals) ** 2, axis=1) for basis in (full, reduced)
    )
    f = (fitted - nuisance) / (np.sum(residuals**2, axis=0) - fitted)
    return np.mean(f.max(axis=1)[:, None] >= f[0], axis=0)


def fitted(study: Study, inference: str, seed: int) -> TermFit:
    term = study.formula.split()[0]
    return fit_model(
        study.matrices, study.table, study.formula, [term], study.cluster, DRAWS, seed, inference=inference
    )[term]


def drawn(children: Children, name: str, seed: int) -> tuple[Study, np.random.Generator]:
    rng = np.random.default_rng([24, list(DESIGNS).index(name), seed])
    return DESIGNS[name](rng, children.in_some_regions(rng)), rng


def error_rates(children: Children, studies: int) -> Iterator[list[object]]:
    for name in DESIGNS:
        errors = []
        for seed in range(studies):
            fits = [fitted(drawn(children, name, seed)[0], inference, seed) for inference in INFERENCES]
            errors.append(
                [
                    [np.nanmean(upper_pairs(fit.p) < 0.05), np.nanmin(fit.p_fwe) <= 0.05, np.nanmin(fit.p_nbs) <= 0.05]
                    for fit in fits
                ]
            )
        yield [name, *np.mean(errors, axis=0).ravel()]


def power(children: Children, studies: int) -> Iterator[list[object]]:
    planted = np.triu(np.outer(*[np.arange(REGIONS) < PLANTED_REGIONS] * 2), 1)
    for name in (name for name in DESIGNS if drawn(children, name, 0)[0].effect is not None):
        found = []
        for seed in range(studies):
            study, rng = drawn(children, name, seed)
            added = np.multiply.outer(study.effect, planted * study.matrices.std(axis=0))
            study = replace(study, matrices=study.matrices + added)
            p = [permutation_fwe(study, rng), *(upper_pairs(fitted(study, own, seed).p_fwe) for own in INFERENCES)]
            found.append([own[upper_pairs(planted)].min() <= 0.05 for own in p])
        yield [name, *np.mean(found, axis=0)]


def widespread_effect(children: Children, studies: int) -> Iterator[list[object]]:
    """The mean coefficient over the truth, where the smaller group differs by one SD on every edge."""
    for inference in INFERENCES:
        shares = []
        for seed in range(studies):
            rng = np.random.default_rng([26, seed])
            study = groups(rng, children.in_some_regions(rng), sizes=(12, 8), effect=1)
            truth = np.mean(upper_pairs(study.matrices.std(axis=0)))
            study = replace(study, matrices=study.matrices + truth * study.effect[:, None, None])
            shares.append(np.mean(upper_pairs(fitted(study, inference, seed).beta)) / truth)
        yield [inference, float(np.mean(shares))]


def seconds(children: Children) -> Iterator[list[object]]:
    rng = np.random.default_rng(25)
    matrices = children.whole[rng.integers(len(children.whole), size=1000)]
    table = pd.DataFrame({"group": rng.choice(["a", "b"], 1000), "age": rng.uniform(8, 13, 1000)})
    for inference in INFERENCES:
        began = time.process_time()
        fit_model(matrices, table, "group + age", ["group"], inference=inference)
        yield [inference, time.process_time() - began]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=400)
    studies = parser.parse_args().studies
    # The designs with few degrees of freedom are here on purpose.
    warnings.simplefilter("ignore", UserWarning)
    if data := real_data():
        series = cohort_series(data)
        halves = [[fisher_z(half) for half in np.array_split(own, 2, axis=1)] for own in series]
        children = Children(whole=np.array([fisher_z(own) for own in series]), halves=np.array(halves))
        columns = [f"{inference}: {p}" for inference in INFERENCES for p in ("edges", "pfwe", "pnbs")]
        print_table(f"No effect, {studies} studies", ["Design", *columns], error_rates(children, studies))
        print_table("Power of pfwe", ["Design", "Permutation", *INFERENCES], power(children, studies))
        print_table("An effect on every edge", ["Inference", "Share of it"], widespread_effect(children, studies))
        print_table("1,000 subjects", ["Inference", "Seconds"], seconds(children))


if __name__ == "__main__":
    main()
