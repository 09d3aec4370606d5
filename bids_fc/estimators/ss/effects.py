"""A region's contrasts with their variances (Kang et al., equations 15 and 16), and the comparators of section 4."""

import ast
import re
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from bids_fc.core.arrays import Array
from bids_fc.errors import UsageError
from bids_fc.estimators.region import Region, centred
from bids_fc.estimators.ss.activation import NO_VARIANCE, Effect, Variance, satterthwaite
from bids_fc.estimators.ss.model import RegionSums, SpectralDesign
from bids_fc.estimators.ss.spatial import spatial_means
from bids_fc.signals.sampling import Sampling

QUOTE = "['\"`]"


def contrast_weights(expression: str, conditions: Sequence[str]) -> Array:
    """Each condition's weight in a linear ``expression``. Names may hold any character; the longest that fits wins."""
    known = f"The conditions are: {', '.join(conditions)}."
    names = "|".join(re.escape(name) for name in sorted(conditions, key=len, reverse=True))
    # A name that is also a number stays a number where it multiplies or divides.
    token = re.compile(
        rf"\s*(?:((?<=/)[\d.]+|[\d.]+(?=\s*\*))|{QUOTE}?({names})(?![\w.]){QUOTE}?|([\d.]+(?![\w.])|[-+*/()])|([^-+*/()\s]+))"
    )
    code = []
    for factor, name, symbol, unknown in token.findall(re.sub(r"/\s+(?=\d)", "/", expression)):
        if unknown:
            raise UsageError(f"The contrast '{expression}' names an unknown condition, '{unknown}'. {known}")
        code.append(f"c{conditions.index(name)}" if name else factor or symbol)

    def value(node: ast.expr) -> Array:
        """A number is an array of no dimensions; a sum of conditions is a vector."""
        match node:
            case ast.Constant(value=int() | float() as constant):
                return np.array(float(constant))
            case ast.Name(id=name):
                return np.eye(len(conditions))[int(name[1:])]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return -value(operand) if isinstance(sign, ast.USub) else value(operand)
            case ast.BinOp(left=left, op=operator, right=right):
                a, b = value(left), value(right)
                if isinstance(operator, ast.Add | ast.Sub) and a.ndim == b.ndim:
                    return np.asarray(a + b if isinstance(operator, ast.Add) else a - b)
                if isinstance(operator, ast.Mult) and a.ndim + b.ndim < 2:
                    return np.asarray(a * b)
                if isinstance(operator, ast.Div) and b.ndim == 0 and b != 0:
                    return np.asarray(a / b)
        raise SyntaxError

    try:
        weights = value(ast.parse(" ".join(code), mode="eval").body)
    except (SyntaxError, RecursionError):
        weights = np.zeros(0)
    if weights.ndim != 1 or not weights.any():
        raise UsageError(
            f"The contrast '{expression}' is not a weighted sum of conditions, such as (a + b)/2 - c. {known}"
        )
    return weights


def _temporal_variance(sums: RegionSums, contrast: Array, design: SpectralDesign, voxel_noise: Array) -> Variance:
    """What the region's shared signal adds to a contrast, and ``voxel_noise`` (one variance for each band)."""
    parts = []
    for band, noise in enumerate(voxel_noise):
        chosen = design.bands.band_of == band
        dof = design.dof[chosen].sum()
        shared = max(sums.shared[chosen].sum() / dof, 0)
        gain = np.sum((design.inverse[chosen] @ contrast) ** 2)
        parts.append(Variance(gain * (shared + noise / len(sums.effects)), dof))
    return satterthwaite(parts)


def spectral_effects(
    region: Region, sums: RegionSums, contrasts: Array, design: SpectralDesign, noise: Array, variant: str
) -> list[Effect]:
    """The effect of each contrast in one region.

    Parameters
    ----------
    contrasts : array of shape (contrasts, conditions)
    noise : array of shape (bands,)
        The variance of a voxel's own noise.
    variant : {"ss", "lss", "gss"}
        "lss" ignores the signal that the region's voxels share, and "gss" their own effects.
    """
    maps = contrasts @ sums.effects.T
    if variant == "gss":
        return [
            Effect(float(values.mean()), _temporal_variance(sums, contrast, design, noise))
            for contrast, values in zip(contrasts, maps)
        ]
    # The model is fitted to each contrast's own map, in which a pattern that the conditions share has cancelled.
    # That map holds the voxels' noise as well, so the noise is not counted again.
    return [
        Effect(
            estimate=fit.mean,
            temporal=_temporal_variance(sums, contrast, design, 0 * noise) if variant == "ss" else NO_VARIANCE,
            spatial=Variance(fit.variance, fit.dof),
        )
        for contrast, fit in zip(contrasts, spatial_means(region.coords, maps))
    ]


def average_glm(region: Region, regressors: Array, contrasts: Array, sampling: Sampling) -> list[Effect]:
    """AV-GLM: the region's mean under AR(1) errors, for ``regressors`` (conditions × samples)."""
    basis = sampling.free_basis
    data = centred(region.series.mean(axis=0, dtype=float)) @ basis
    design = basis.T @ regressors.T

    residual = basis @ (data - design @ np.linalg.lstsq(design, data)[0])
    adjacent = np.diff(sampling.positions) < 1.5
    lag_one = np.mean((residual[1:] * residual[:-1])[adjacent]) / np.mean(residual**2)
    lags = np.abs(sampling.positions[:, None] - sampling.positions).round()
    root = np.linalg.cholesky(basis.T @ np.clip(lag_one, -0.95, 0.95) ** lags @ basis)
    data = linalg.solve_triangular(root, data, lower=True)
    design = linalg.solve_triangular(root, design, lower=True)

    covariance = np.linalg.inv(design.T @ design)
    beta = covariance @ design.T @ data
    dof = len(data) - len(beta)
    noise = np.sum((data - design @ beta) ** 2) / dof
    return [Effect(float(row @ beta), Variance(float(noise * row @ covariance @ row), dof)) for row in contrasts]
