"""Tests of contrasts (Kang et al., section 3.4), for one run and pooled over runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bids_fc.arrays import Array
from bids_fc.estimators.multiplicity import adjust
from bids_fc.estimators.ss.variogram import spatial_means

VarianceParts = list[tuple[float, float]]  # independent variance estimates, each with its degrees of freedom


@dataclass(frozen=True)
class Effect:
    """One contrast in one region. Only the temporal part of its variance shrinks when runs are pooled."""

    estimate: float
    temporal: tuple[float, float]
    spatial: tuple[float, float] = (0.0, np.inf)


def satterthwaite(parts: VarianceParts) -> tuple[float, float]:
    total = sum(variance for variance, _ in parts)
    spread = sum(variance**2 / freedom for variance, freedom in parts)
    return total, total**2 / spread if spread > 0 else np.inf


def activation_rows(names: list[str], contrast: str, effects: list[Effect], alternative: str) -> list[dict[str, Any]]:
    """One row a region, with the Benjamini-Hochberg q over regions."""
    estimate = np.array([effect.estimate for effect in effects])
    variance, freedom = np.array([satterthwaite([effect.temporal, effect.spatial]) for effect in effects]).T
    se = np.sqrt(np.where(variance > 0, variance, np.nan))
    t, half = estimate / se, special.stdtrit(freedom, 0.975) * se
    signed = {"two-sided": -np.abs(t), "greater": -t, "less": t}[alternative]
    p = special.stdtr(freedom, signed) * (2 if alternative == "two-sided" else 1)
    columns = {"estimate": estimate, "se": se, "t": t, "p": p, "q": adjust(p, "bh"), "df": freedom}
    columns |= {"ci_lower": estimate - half, "ci_upper": estimate + half}
    return [
        {"name": name, "contrast": contrast} | {key: float(values[i]) for key, values in columns.items()}
        for i, name in enumerate(names)
    ]


def pool_effects(effects: list[Effect], coords: list[Array], maps: list[Array]) -> Effect:
    """The mean over runs. The voxels' own effects are the same in every run, so their variance is not divided by the
    number of runs: it is estimated again, from the mean contrast map of the voxels that all runs share."""
    count = len(effects)
    temporal = satterthwaite([(variance / count**2, freedom) for variance, freedom in (e.temporal for e in effects)])
    spatial = max(effect.spatial for effect in effects)
    places = [{tuple(place): row for row, place in enumerate(run.round(2))} for run in coords]
    shared = sorted(set(places[0]).intersection(*places))
    if count > 1 and spatial[0] > 0 and len(shared) > 0.5 * len(places[0]) and len(shared) > 1:
        mean_map = np.mean([values[[rows[place] for place in shared]] for values, rows in zip(maps, places)], axis=0)
        fit = spatial_means(np.array(shared), mean_map[None])[0]
        spatial = fit.variance, fit.freedom
    return Effect(float(np.mean([effect.estimate for effect in effects])), temporal, spatial)


def effect_arrays(effects: list[list[Effect]]) -> Array:
    """Contrasts × regions × (estimate, temporal variance and df, spatial variance and df)."""
    return np.array([[[effect.estimate, *effect.temporal, *effect.spatial] for effect in row] for row in effects])


def pooled_activation(runs: list[dict[str, Array]], alternative: str) -> list[dict[str, Any]]:
    """Pool the ``arrays`` of several runs' results. A region or contrast uses the runs that have it."""
    found: dict[str, dict[str, list[tuple[Effect, Array, Array]]]] = {}
    for run in runs:
        for contrast, effects, values in zip(run["contrasts"], run["effects"], run["contrast_maps"]):
            for index, (name, row) in enumerate(zip(run["regions"], effects)):
                voxels = slice(*run["voxel_offsets"][index : index + 2])
                entry = Effect(row[0], (row[1], row[2]), (row[3], row[4])), run["coords"][voxels], values[voxels]
                found.setdefault(str(contrast), {}).setdefault(str(name), []).append(entry)
    rows = []
    for contrast, regions in found.items():
        pooled = [pool_effects(*map(list, zip(*entries))) for entries in regions.values()]
        table = activation_rows(list(regions), contrast, pooled, alternative)
        rows += [row | {"runs": len(entries)} for row, entries in zip(table, regions.values())]
    return rows
