"""Single steps against the plain way to compute them, once compiled."""

import time
from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
from common import print_table
from scipy import linalg
from scipy.spatial.distance import cdist
from simulations.mixed_model import lattice_sample, paper_design
from threadpoolctl import threadpool_limits

from bids_fc import Region, estimate
from bids_fc.core.arrays import box
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.reml import exact
from bids_fc.estimators.reml.estimators import plan_stage1
from bids_fc.estimators.reml.kernels import spatial_kernel, temporal_kernel
from bids_fc.estimators.reml.pairs import Stage2, describe_signals
from bids_fc.estimators.reml.regions import fit_regions
from bids_fc.estimators.reml.stage2_spectral import PairModel
from bids_fc.networks.measures import graph_measures
from bids_fc.networks.settings import EdgeRule
from bids_fc.networks.thresholds import select_edges
from bids_fc.signals.sampling import Sampling
from bids_fc.simulate.mixed_model import MixedModel, ar1, draw_regions, one_factor_correlation


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The median, after a first call that compiles."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def network(count: int, coords: Callable[[np.random.Generator], np.ndarray], samples: int) -> list[Region]:
    rng = np.random.default_rng(12)
    loadings = rng.uniform(0.2, 0.8, count)
    correlation = one_factor_correlation(loadings)
    return draw_regions(rng, MixedModel(), correlation, [coords(rng) for _ in range(count)], samples)


def dense_likelihood(regions: list[Region]) -> float:
    """One Cholesky factorisation of a pair's whole covariance (Zhang et al., equation 2.24), at the true parameters."""
    model, samples = MixedModel(), regions[0].series.shape[1]
    lags = np.subtract.outer(np.arange(samples), np.arange(samples))
    member = np.repeat([0, 1], [len(region.series) for region in regions])
    local = linalg.block_diag(*(spatial_kernel(cdist(r.coords, r.coords), model.phi) for r in regions))
    shared = model.k_eta * temporal_kernel(lags, model.tau_eta) + model.nugget_eta * np.eye(samples)
    covariance = np.kron(np.where(member[:, None] == member, 1, 0.35), shared)
    covariance += np.kron(local, model.k_gamma * temporal_kernel(lags, model.tau_gamma)) + np.eye(len(covariance))
    root = linalg.cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
    whitened = linalg.solve_triangular(root, np.concatenate([r.series.ravel() for r in regions]), lower=True)
    return float(np.log(np.diag(root)).sum() + whitened @ whitened / 2)


def stage2_seconds(draws: list[list[Region]], model: str) -> float:
    """Everything that is done for a pair once its regions are fitted."""
    runtime, stages = Runtime(), []
    plan, _ = plan_stage1(Sampling(np.arange(60.0)), model, "exact", None, None, 0, False)
    with threadpool_limits(1):
        for regions in draws:
            fits = fit_regions(regions, plan, runtime)
            signals = describe_signals(fits, plan.spectrum, runtime)
            stages.append(Stage2(regions, fits, signals, plan, PairModel(model == "published"), True, False, runtime))
        pairs = np.array(list(combinations(range(3), 2)))
        return seconds(lambda: [stage.fit(pair[None]) for stage in stages for pair in pairs]) / (3 * len(stages))


def exact_solver() -> Iterator[list[object]]:
    draws = [paper_design(np.random.default_rng([13, seed]), 1.0, 1.0) for seed in range(20)]
    many = network(30, lattice_sample, 60)
    for model in ("regional", "published"):
        options = {"model": model, "solver": "exact"}
        for name, sets, pairs in (
            ("a pair alone", [regions[1:] for regions in draws], 20),
            ("3 regions", draws, 60),
            ("30 regions", [many], 435),
        ):
            taken = seconds(lambda sets=sets, options=options: [estimate(s, "reml", **options) for s in sets])
            yield [f"Both stages, {model}, {name}", f"{1000 * taken / pairs:.1f}"]
        yield [f"Stage 2 of one pair on one thread, {model}", f"{1000 * stage2_seconds(draws, model):.1f}"]

    sampling, call = Sampling(np.arange(60.0)), Runtime().call
    clock, error = exact.TimeBasis(sampling.positions, sampling.model_basis), 0.1 * np.eye(59)
    pair = exact.ExactPair(np.concatenate([r.series.mean(axis=0) @ clock.basis for r in draws[0][1:]]), error, error, 0)
    parameters = np.array([0.35, np.log(0.25), 0.1, 1, 1])
    reduced = seconds(lambda: call(exact.stage2_objective, PairModel(), parameters, pair, clock), 200)
    dense = seconds(lambda: dense_likelihood(draws[0][1:]))
    yield ["One stage 2 likelihood with its gradient", f"{1000 * reduced:.2f}"]
    yield ["One dense Cholesky likelihood", f"{1000 * dense:.0f} ({dense / reduced:.0f} times as long)"]


def gradient_loops() -> Iterator[list[object]]:
    series = ar1(np.random.default_rng(14), (400, 1200), 0.8)
    regions = [Region(row[None], np.zeros((1, 3))) for row in series]

    def gs(x: np.ndarray, y: np.ndarray) -> float:
        return np.mean(np.sign(np.diff(x) * np.diff(y)))

    def gsf(x: np.ndarray, y: np.ndarray) -> float:
        signs = np.sign(np.diff(x) * np.diff(y))
        return np.sum(signs[1:] * signs[:-1] < 0) + np.sum(signs == 0)

    for name, of_pair in (("gs", gs), ("gsf", gsf)):
        loop = seconds(lambda of_pair=of_pair: [of_pair(x, y) for x, y in combinations(series, 2)], 1)
        ours = seconds(lambda name=name: estimate(regions, name), 9)
        yield [name, f"{1000 * ours:.0f}", f"{1000 * loop:.0f}", f"{loop / ours:.1f}"]


def graphs() -> Iterator[list[object]]:
    regions = network(400, lambda _: box((5, 4, 4)), 200)
    fitting, result = seconds(lambda: estimate(regions, "reml"), 1), estimate(regions, "reml")
    for rule in (EdgeRule(), EdgeRule(density=0.2)):
        adjacency = select_edges(result.estimate, result.p, rule).adjacency
        measuring = seconds(lambda adjacency=adjacency: graph_measures(adjacency, result.estimate, result.names))
        yield [f"{np.mean(adjacency):.2f}", f"{measuring:.2f}", f"{fitting:.1f}"]


if __name__ == "__main__":
    print_table("exact on 50 + 50 voxels and 60 samples", ["", "Milliseconds a pair"], exact_solver())
    print_table("400 regions, 1,200 volumes", ["", "estimate(), ms", "NumPy loop, ms", "Ratio"], gradient_loops())
    print_table("400 nodes", ["Density", "Graph measures, s", "reml, s"], graphs())
