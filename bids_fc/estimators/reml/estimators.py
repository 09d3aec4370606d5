"""``reml`` and ``fe``: the two stages joined, with their inference."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bids_fc.core.arrays import Array, box
from bids_fc.core.edges import from_pairs, upper_pairs
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.correlations.averages import correlation_with_inference
from bids_fc.estimators.inference import BOUNDARY, WEAK_SE, fisher_interval, independence_p
from bids_fc.estimators.region import Region, require_distinct_places
from bids_fc.estimators.reml import stage1_spectral, stage2_spectral
from bids_fc.estimators.reml.entry import check_options
from bids_fc.estimators.reml.pairs import STARTS, PairFits, Stage2, describe_signals
from bids_fc.estimators.reml.regions import EXACT_BLOCK, RegionFit, Stage1, fit_regions, spline_effects
from bids_fc.estimators.reml.remedies import drop_stopband_and_pool_voxels
from bids_fc.estimators.reml.spectrum import build_spectrum
from bids_fc.estimators.reml.stage2_spectral import FIRST, LOG_TAU, NUGGET_SHARE, RHO, SECOND, PairModel
from bids_fc.estimators.result import STATUS_DTYPE, Connectivity, Extra
from bids_fc.options import OptionValues
from bids_fc.signals.sampling import Sampling
from bids_fc.types import Json

EXACT_PAIRS_PER_TASK = 8  # Each takes a search of its own, so small tasks share the threads best.
# On runs that suit the model, about one edge in a hundred has a status other than ok.
MAX_DOUBTFUL_SHARE = 0.1


def plan_stage1(
    sampling: Sampling,
    model: str,
    solver: str,
    splines: int | None,
    block_size: int | None,
    bins: int,
    standardize: bool,
) -> tuple[Stage1, Json]:
    published = model == "published"
    dense = published or solver == "exact"
    size = (EXACT_BLOCK if dense else stage1_spectral.DEFAULT_BLOCK) if block_size is None else block_size
    details: Json = {"BlockSize": size}
    effects = None
    if published:
        # The paper's ratio: 45 splines for 60 samples.
        details["Splines"] = splines or max(round(0.75 * len(sampling.times)), 4)
        effects = spline_effects(sampling, details["Splines"])
    return Stage1(
        sampling=sampling,
        spectrum=build_spectrum(sampling, bins),
        dense=dense,
        splines=effects,
        block_size=size,
        standardize=standardize,
    ), details


def _spline_warnings(details: Json, sampling: Sampling) -> tuple[str, ...]:
    count, directions = details.get("Splines"), sampling.model_basis.shape[1]
    if count is None or count >= directions / 2:
        return ()
    return (
        f"The estimates are biased, because {count} B-splines cannot follow {directions} degrees of freedom. The "
        "signal that they miss is taken for local noise. Compare with --reml-model regional.",
    )


def _node_table(fits: list[RegionFit]) -> dict[str, Array]:
    rows = [fit.published_units() for fit in fits]
    table = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    return table | {"stage1_status": np.array([fit.status for fit in fits])}


def _unconverged(fits: list[RegionFit]) -> Array:
    failed = np.array([fit.status == "not_converged" for fit in fits])
    return failed[:, None] | failed


def _correlate_signals(regions: list[Region], sampling: Sampling, runtime: Runtime, **options: Any) -> Connectivity:
    plan, details = plan_stage1(sampling, **options)
    fits = fit_regions(regions, plan, runtime)
    signals = []
    for fit in fits:
        values = fit.signal.values
        if plan.splines is not None and fit.signal.error_covariance is not None:
            weighted = np.linalg.solve(fit.signal.error_covariance, plan.splines)
            values = plan.splines @ np.linalg.solve(weighted.T @ plan.splines, weighted.T @ values)
        signals.append(values * (np.nan if fit.status == "not_converged" else 1))
    result = correlation_with_inference(np.stack(signals), np.stack(signals), sampling.free_share)
    return replace(
        result,
        status=np.where(_unconverged(fits), "not_converged", result.status),
        nodes=_node_table(fits),
        details=details,
        warnings=_spline_warnings(details, sampling),
    )


def rho_standard_error(information: Array, interval: str) -> Array:
    """The SE of each ρ, from the inverse information or from its ρρ entry alone (equation 2.30)."""
    if interval == "published":
        return information[:, RHO, RHO] ** -0.5
    scale = np.sqrt(np.einsum("nii->ni", information)) + 1e-100
    unit = information / scale[:, :, None] / scale[:, None, :] + 1e-9 * np.eye(information.shape[1])
    return np.sqrt(np.linalg.inv(unit)[:, RHO, RHO]) / scale[:, RHO]


def edge_inference(fits: PairFits, interval: str, free_share: float = 1.0) -> tuple[Array, Array, Array, Array]:
    """SE, both interval limits and status of each pair."""
    rho = fits.parameters[:, RHO]
    se = rho_standard_error(fits.information, interval) / np.sqrt(free_share)
    lower, upper = fisher_interval(rho, se)
    status = np.full(len(rho), "ok", dtype=STATUS_DTYPE)
    rivalled = np.abs(fits.rival - rho) > 0.5 * se
    status[rivalled] = "multiple_optima"
    rival_lower, rival_upper = fisher_interval(fits.rival, se)
    lower = np.where(rivalled, np.minimum(lower, rival_lower), lower)
    upper = np.where(rivalled, np.maximum(upper, rival_upper), upper)
    status[np.abs(rho) >= BOUNDARY] = "boundary"
    status[se > WEAK_SE] = "weak_signal"
    unidentified = np.isin(status, ["boundary", "weak_signal"])
    status[~fits.converged] = "not_converged"
    return se, np.where(unidentified, -1.0, lower), np.where(unidentified, 1.0, upper), status


def _signal_variances(edges: PairFits, pairs: Array, model: PairModel) -> Array:
    """Each region's signal variance, as the median over the pairs that it is part of."""
    sd_columns = [FIRST, FIRST] if model.published else [FIRST, SECOND]
    first, second = (edges.parameters[:, sd_columns] * edges.units).T ** 2
    variance = np.full((pairs.max() + 1,) * 2, np.nan)
    variance[pairs[:, 0], pairs[:, 1]] = first
    variance[pairs[:, 1], pairs[:, 0]] = second
    return np.nanmedian(variance, axis=1)


def _fit_pairs(
    regions: list[Region],
    sampling: Sampling,
    runtime: Runtime,
    refit: bool,
    interval: str,
    penalty: bool,
    **options: Any,
) -> Connectivity:
    model = PairModel(published=options["model"] == "published", penalty=penalty)
    exact = options["solver"] == "exact"
    plan, details = plan_stage1(sampling, **options)
    fits = fit_regions(regions, plan, runtime)
    count, nodes = len(regions), _node_table(fits)
    signals = describe_signals(fits, plan.spectrum, runtime)
    nodes["signal_share"] = np.maximum(1 - signals.errors @ plan.spectrum.counts / plan.spectrum.counts.sum(), 0)
    if count == 1:
        return Connectivity(np.ones((1, 1)), np.full((1, 1), "ok"), nodes=nodes, details=details)

    pairs = np.column_stack(np.triu_indices(count, 1))
    searches = stage2_spectral.searches_per_call(STARTS * len(pairs), len(plan.spectrum.counts), runtime.widths)
    size = EXACT_PAIRS_PER_TASK if exact else max(searches // STARTS, 1)
    stage2 = Stage2(
        regions=regions,
        fits=fits,
        signals=signals,
        plan=plan,
        model=model,
        exact_solver=exact,
        refit=refit,
        runtime=runtime,
    )
    parts = runtime.map(stage2.fit, np.split(pairs, range(size, len(pairs), size)))
    edges = PairFits.joined(parts)
    se, lower, upper, status = edge_inference(edges, interval, sampling.free_share)

    statuses = from_pairs(status, count, "ok")
    statuses[_unconverged(fits)] = "not_converged"
    blank = np.where(statuses == "not_converged", np.nan, 1.0)
    parameters = edges.parameters
    tau = from_pairs(np.exp(parameters[:, LOG_TAU]), count) * blank
    nugget = from_pairs(parameters[:, NUGGET_SHARE], count) * blank
    extras = {
        "tau": Extra(tau, "τ of the shared signal, per sample", diagnostic=True),
        "nugget": Extra(nugget, "The nugget's share of the shared signal", diagnostic=True),
    }
    nodes["signal_variance"] = _signal_variances(edges, pairs, model)
    return Connectivity(
        from_pairs(parameters[:, RHO], count, 1.0) * blank,
        statuses,
        se=from_pairs(se, count) * blank,
        ci_lower=from_pairs(lower, count) * blank,
        ci_upper=from_pairs(upper, count) * blank,
        p=independence_p(signals.weighted(plan.spectrum), sampling.free_share) * blank,
        nodes=nodes,
        extras=extras,
        details=details,
        warnings=_spline_warnings(details, sampling),
    )


def compile_kernels(runtime: Runtime, dimensions: int, options: OptionValues) -> None:
    """Compile the kernels of the spectral solver, by fitting a little noise with so many degrees of freedom.

    On a CPU, the kernels' shapes do not depend on the regions.
    """
    noise, samples = np.random.default_rng(0), dimensions + 1
    regions = [Region(noise.standard_normal((8, samples)), box((2, 2, 2))) for _ in range(2)]
    plan = Stage1(
        sampling=(sampling := Sampling(np.arange(float(samples)))),
        spectrum=build_spectrum(sampling, options["bins"]),
        dense=False,
        splines=None,
        block_size=stage1_spectral.DEFAULT_BLOCK,
        standardize=False,
    )
    describe_signals(fit_regions(regions, plan, runtime), plan.spectrum, runtime)


def _unreliable_fit_warnings(status: Array) -> tuple[str, ...]:
    doubtful = upper_pairs(status) != "ok"
    if doubtful.sum() <= MAX_DOUBTFUL_SHARE * len(doubtful):
        return ()
    return (
        f"Do not trust these edges: {doubtful.mean():.0%} of them are not 'ok', which shows that the run is too short "
        "or too noisy for fitting each pair by itself. Use joint.",
    )


def _fit_prepared(
    fit: Callable[..., Connectivity],
    regions: list[Region],
    sampling: Sampling,
    runtime: Runtime,
    keep_emptied: bool,
    cell_size: float | str,
    **options: Any,
) -> Connectivity:
    """The result of ``fit``, after the remedies for a run that was filtered or resampled."""
    check_options(options)
    require_distinct_places(regions)
    prepared = drop_stopband_and_pool_voxels(regions, sampling, runtime, keep_emptied, cell_size)
    result = fit(prepared.regions, prepared.sampling, runtime, **options)
    return result.with_notes(prepared.details, prepared.warnings)


def fe(regions: list[Region], sampling: Sampling, runtime: Runtime, **options: Any) -> Connectivity:
    """The correlation of the stage 1 signals (Zhang et al., equations 2.19 and 2.20)."""
    return _fit_prepared(_correlate_signals, regions, sampling, runtime, **options)


def reml(regions: list[Region], sampling: Sampling, runtime: Runtime, **options: Any) -> Connectivity:
    """The two-stage restricted maximum likelihood estimate of ρ (Zhang et al., section 2.3)."""
    result = _fit_prepared(_fit_pairs, regions, sampling, runtime, **options)
    return result.with_notes({}, _unreliable_fit_warnings(result.status))
