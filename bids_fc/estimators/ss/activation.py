"""Tests of contrasts (Kang et al., section 3.4), for one run and pooled over runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bids_fc.core.arrays import Array
from bids_fc.core.multiplicity import adjust
from bids_fc.estimators.result import ActivationRow
from bids_fc.estimators.ss.spatial import spatial_means


class Variance(NamedTuple):
    """An estimate of a variance, and its degrees of freedom."""

    value: float
    dof: float


NO_VARIANCE = Variance(0.0, np.inf)


@dataclass(frozen=True)
class Effect:
    """One contrast in one region.

    Attributes
    ----------
    estimate : float
        In the unit of the series.
    temporal : Variance
        What the region's own fluctuations add to the estimate. It shrinks when runs are pooled.
    spatial : Variance
        What the differences between its voxels add. Their own effects repeat in every run.
    """

    estimate: float
    temporal: Variance
    spatial: Variance = NO_VARIANCE


@dataclass(frozen=True, eq=False)
class EffectMap:
    """An effect in one run, with the contrast's ``values`` in the voxels at ``coords`` (voxels × 3, in mm)."""

    effect: Effect
    coords: Array
    values: Array


def satterthwaite(parts: Sequence[Variance]) -> Variance:
    """The sum of independent variance estimates."""
    total = sum(part.value for part in parts)
    spread = sum(part.value**2 / part.dof for part in parts)
    return Variance(total, total**2 / spread if spread > 0 else np.inf)


def total_variance(effect: Effect) -> Variance:
    """The sum of an effect's temporal and spatial variance, with its degrees of freedom.

    Satterthwaite's rule would add degrees of freedom just where the spatial part was underestimated. So each part's
    doubt is weighted by its share of the SD, not by its squared share of the variance.
    """
    parts = [part for part in (effect.temporal, effect.spatial) if part.value > 0]
    total = sum(part.value for part in parts)
    doubt = sum(np.sqrt(part.value / total) / part.dof for part in parts)
    fewest = min((part.dof for part in parts), default=np.inf)
    return Variance(total, max(1 / doubt, fewest) if doubt else np.inf)


def student_p(t: Array, dof: Array, alternative: str) -> Array:
    """p for ``t`` against the ``alternative`` "two-sided", "greater" or "less"."""
    if alternative == "two-sided":
        return 2 * special.stdtr(dof, -np.abs(t))
    return special.stdtr(dof, -t if alternative == "greater" else t)


def activation_rows(names: list[str], contrast: str, effects: list[Effect], alternative: str) -> list[ActivationRow]:
    """One row for each region, with the Benjamini-Hochberg q over regions."""
    estimate = np.array([effect.estimate for effect in effects])
    variance, dof = np.array([total_variance(effect) for effect in effects]).T
    se = np.sqrt(np.where(variance > 0, variance, np.nan))
    t = estimate / se
    p = student_p(t, dof, alternative)
    q = adjust(p, "bh")
    half_width = special.stdtrit(dof, 0.975) * se
    return [
        ActivationRow(
            name=name,
            contrast=contrast,
            estimate=float(estimate[row]),
            se=float(se[row]),
            t=float(t[row]),
            p=float(p[row]),
            q=float(q[row]),
            df=float(dof[row]),
            ci_lower=float(estimate[row] - half_width[row]),
            ci_upper=float(estimate[row] + half_width[row]),
        )
        for row, name in enumerate(names)
    ]


def _shared_voxels(runs: list[EffectMap]) -> tuple[Array, Array]:
    """The places that all runs have, and the mean over runs of the contrast there."""
    rows_by_place = [{tuple(place): row for row, place in enumerate(run.coords.round(2))} for run in runs]
    shared = sorted(set(rows_by_place[0]).intersection(*rows_by_place))
    maps = [run.values[[rows[place] for place in shared]] for run, rows in zip(runs, rows_by_place)]
    return np.array(shared), np.mean(maps, axis=0)


def pool_effects(runs: list[EffectMap]) -> Effect:
    """The effect over several runs.

    The voxels' own effects are the same in every run, so their variance is not divided by the number of runs. The
    spatial model is fitted again, to the mean map.
    """
    effects = [run.effect for run in runs]
    temporal = satterthwaite([Variance(e.temporal.value / len(runs) ** 2, e.temporal.dof) for e in effects])
    widest = max(effect.spatial for effect in effects)
    places, mean_map = _shared_voxels(runs)
    if len(runs) == 1 or widest.value == 0 or len(places) <= max(len(runs[0].coords) / 2, 1):
        return Effect(float(np.mean([effect.estimate for effect in effects])), temporal, widest)
    (fit,) = spatial_means(places, mean_map[None])
    return Effect(fit.mean, temporal, Variance(fit.variance, fit.dof))


def effect_arrays(effects: list[list[Effect]]) -> Array:
    """The effects as an array of contrasts × regions × (estimate, temporal variance and df, spatial ones)."""
    return np.array([[[effect.estimate, *effect.temporal, *effect.spatial] for effect in row] for row in effects])


def _effect_map(arrays: Mapping[str, Array], contrast: int, region: int) -> EffectMap:
    estimate, *variances = arrays["effects"][contrast, region]
    voxels = slice(*arrays["voxel_offsets"][region : region + 2])
    return EffectMap(
        effect=Effect(estimate, temporal=Variance(*variances[:2]), spatial=Variance(*variances[2:])),
        coords=arrays["coords"][voxels],
        values=arrays["contrast_maps"][contrast, voxels],
    )


def pooled_activation(runs: Sequence[Mapping[str, Array]], settings: Mapping[str, object]) -> list[ActivationRow]:
    """The activation over several runs. A region or contrast uses the runs that have it.

    Parameters
    ----------
    runs : sequence of mappings
        The ``arrays`` of each run's result.
    settings : mapping
        Their options, of which ``alternative`` is used.
    """
    found: dict[str, dict[str, list[EffectMap]]] = {}
    for arrays in runs:
        for row, contrast in enumerate(arrays["contrasts"].tolist()):
            for column, name in enumerate(arrays["regions"].tolist()):
                found.setdefault(contrast, {}).setdefault(name, []).append(_effect_map(arrays, row, column))
    rows = []
    for contrast, regions in found.items():
        pooled = [pool_effects(maps) for maps in regions.values()]
        for pooled_row in activation_rows(list(regions), contrast, pooled, str(settings["alternative"])):
            pooled_row["runs"] = len(regions[pooled_row["name"]])
            rows.append(pooled_row)
    return rows
