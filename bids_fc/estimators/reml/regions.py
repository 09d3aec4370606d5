"""Stage 1 for every region: from voxels to one signal and its error."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import Runtime
from bids_fc.errors import UsageError
from bids_fc.estimators.region import Region
from bids_fc.estimators.reml import exact
from bids_fc.estimators.reml import stage1_spectral as stage1
from bids_fc.estimators.reml.kernels import spatial_kernel, temporal_kernel
from bids_fc.estimators.reml.scoring import polish
from bids_fc.estimators.reml.spectrum import Spectrum, kernel_at
from bids_fc.estimators.reml.voxels import Voxels, compact_blocks, padded_block, padded_size, prepare_voxels
from bids_fc.signals.sampling import Sampling

EXACT_BLOCK = 512  # In voxels. Larger blocks come closer to the whole likelihood, at the cube of their size.
VOXELS_PER_TASK = 8000  # Larger tasks fill their batches better, and smaller ones share the threads better.

# In a trial with 2,940 voxels, the relative error was under 1e-6 after 150 steps.
LANCZOS_STEPS = 400
LANCZOS_TOLERANCE = 1e-5  # A looser one stops sooner, and leaves the signal a little less precise.


@dataclass(frozen=True, eq=False)
class Stage1:
    """How stage 1 is fitted. ``splines`` (directions × K) marks the published model."""

    sampling: Sampling
    spectrum: Spectrum
    dense: bool
    splines: Array | None
    block_size: int
    standardize: bool

    @property
    def time_basis(self) -> exact.TimeBasis:
        return exact.TimeBasis(self.sampling.positions, self.spectrum.basis)


@dataclass(frozen=True, eq=False)
class Signal:
    """A region's generalised least-squares signal and its error, in the spectral basis and the series' own units.

    This is all that stage 2 needs of its voxels.
    """

    values: Array
    error_variance: Array  # of each value
    error_covariance: Array | None = None  # in full, where stage 1 was exact


@dataclass(frozen=True, eq=False)
class RegionFit:
    signal: Signal
    parameters: Array  # as stage1_spectral defines them
    information: Array
    status: str
    scale: float
    spacing: float
    contrasts: float = 0.0
    contrast_squares: float = 0.0  # in units of the fitted covariance

    @property
    def noise_variance(self) -> float:
        return float(self.parameters[stage1.NOISE] * self.scale**2)

    def published_units(self) -> dict[str, float]:
        """The parameters as Zhang et al. define them: φ per mm, τ per sample, and variances relative to σ²."""
        phi = np.exp(self.parameters[stage1.LOG_PHI])
        unit = self.parameters[stage1.NOISE] * (1 - spatial_kernel(1.0, phi))
        return {
            "phi_gamma": phi / self.spacing,
            "tau_gamma": np.exp(self.parameters[stage1.LOG_TAU]),
            "k_gamma": self.parameters[stage1.SMOOTH] / unit,
            "nugget_gamma": self.parameters[stage1.NUGGET] / unit,
            "sigma2": self.noise_variance,
        }


def spline_effects(sampling: Sampling, count: int) -> Array:
    """Cubic B-splines on equally spaced knots (equation 2.13), as an orthonormal basis of the model's directions."""
    from scipy.interpolate import BSpline

    positions = sampling.positions
    if count > len(positions):
        raise UsageError(f"{count} B-splines are more than the {len(positions)} samples. Lower --reml-splines.")
    knots = np.r_[[0.0] * 3, np.linspace(0, positions[-1], count - 2), [positions[-1]] * 3]
    return linalg.orth(sampling.model_basis.T @ BSpline.design_matrix(positions, knots, 3).toarray(), rcond=1e-8)


def fit_regions(regions: list[Region], plan: Stage1, runtime: Runtime) -> list[RegionFit]:
    def fit(group: list[Region]) -> list[RegionFit]:
        prepared = [prepare_voxels(region, plan.spectrum.basis, plan.standardize) for region in group]
        # A dense fit starts from the spectral one, for which small blocks are enough.
        fits = stage1.fit_stage1(
            prepared, plan.spectrum, stage1.DEFAULT_BLOCK if plan.dense else plan.block_size, runtime
        )
        if plan.dense:
            starts = zip(prepared, fits.parameters, fits.information)
            return [_dense_fit(voxels, start, information, plan, runtime) for voxels, start, information in starts]
        return [_spectral_fit(*fit, plan) for fit in zip(prepared, fits.parameters, fits.information, fits.converged)]

    groups: list[list[Region]] = [[]]
    for region in regions:
        if groups[-1] and (plan.dense or sum(len(member.series) for member in groups[-1]) > VOXELS_PER_TASK):
            groups.append([])
        groups[-1].append(region)
    return [result for results in runtime.map(fit, groups) for result in results]


def _correlation(coords: Array, phi: float) -> Array:
    matrix = np.empty((len(coords), len(coords)))
    for start in range(0, len(coords), 64):
        stop = start + 64
        matrix[start:stop, :stop] = spatial_kernel(cdist(coords[start:stop], coords[:stop]), phi)
    return matrix  # only the lower triangle is filled


def _lanczos(lower_triangle: Array, shift: float) -> tuple[Array, Array, Array]:
    """Ritz values, Ritz coordinates and Lanczos vectors from the start 1, until 1ᵀ(C + shift)⁻¹1 settles."""
    size = len(lower_triangle)
    vectors = np.empty((min(LANCZOS_STEPS, size) + 1, size))
    vectors[0] = size**-0.5
    diagonal: list[float] = []
    below: list[float] = []
    pivot, weight, total, earlier = 1.0, 1.0, 0.0, 0.0
    for step in range(len(vectors) - 1):
        image = linalg.blas.dsymv(1.0, lower_triangle.T, vectors[step])
        diagonal.append(float(image @ vectors[step]))
        for _ in range(2):
            image -= (vectors[: step + 1] @ image) @ vectors[: step + 1]
        # The LDLᵀ recurrence of the shifted tridiagonal matrix gives the quadratic form step by step.
        if below:
            weight *= (below[-1] / pivot) ** 2
        pivot = diagonal[-1] + shift - (below[-1] ** 2 / pivot if below else 0)
        total += weight / pivot
        norm = float(np.linalg.norm(image))
        if norm < 1e-10 * diagonal[0]:
            break
        if step % 8 == 7:
            if total - earlier < LANCZOS_TOLERANCE * total:
                break
            earlier = total
        below.append(norm)
        vectors[step + 1] = image / norm
    values, rotation = linalg.eigh_tridiagonal(np.array(diagonal), np.array(below[: len(diagonal) - 1]))
    return values, rotation, vectors[: len(diagonal)]


def gls_signal(
    coefficients: Array, voxels: Voxels, phi: float, field_variance: Array, noise: float, lanczos: bool
) -> tuple[Array, Array]:
    """Signal and error variance of each column m, whose covariance over voxels is field_variance[m]·C + noise·I.

    One decomposition of C serves all columns. Lanczos' weights still sum to one and the variance returned is
    theirs exactly, so stopping early costs a little precision and no validity.
    """
    correlation = _correlation(voxels.coords, phi)
    if lanczos:
        values, rotation, vectors = _lanczos(correlation, noise / max(float(field_variance.max()), 1e-12))
        ones, rotated = rotation[0] * np.sqrt(len(correlation)), rotation.T @ (vectors @ coefficients)
    else:
        values, vectors = linalg.eigh(correlation, lower=True, driver="evd", check_finite=False)
        ones, rotated = vectors.sum(axis=0), vectors.T @ coefficients
    weights = ones[:, None] / (np.outer(np.maximum(values, 0), field_variance) + noise)
    precision = ones @ weights
    return np.sum(weights * rotated, axis=0) / precision, 1 / precision


def _status(voxels: Voxels, parameters: Array, converged: bool) -> str:
    lower = stage1.limits([voxels])[0][0]
    if not converged:
        return "not_converged"
    if parameters[stage1.LOG_PHI] <= lower[stage1.LOG_PHI] + 1e-9:
        return "range_at_limit"
    return "noiseless" if parameters[stage1.NOISE] <= lower[stage1.NOISE] * 1.001 else "ok"


def _gls(coefficients: Array, voxels: Voxels, parameters: Array, kernel: Array, plan: Stage1) -> tuple[Array, Array]:
    phi = float(np.exp(parameters[stage1.LOG_PHI]))
    field = (parameters[stage1.SMOOTH] * kernel + parameters[stage1.NUGGET]) / (1 - spatial_kernel(1.0, phi))
    lanczos = 0 < plan.block_size < len(coefficients)
    values, variance = gls_signal(coefficients, voxels, phi, field, parameters[stage1.NOISE], lanczos)
    return values * voxels.scale, variance * voxels.scale**2


def _spectral_fit(voxels: Voxels, parameters: Array, information: Array, converged: bool, plan: Stage1) -> RegionFit:
    kernel = kernel_at(parameters[stage1.LOG_TAU], plan.spectrum.values, plan.spectrum.slopes)[0][plan.spectrum.bin_of]
    signal = Signal(*_gls(voxels.coefficients, voxels, parameters, kernel, plan))
    status = _status(voxels, parameters, converged)
    return RegionFit(signal, parameters, information, status, voxels.scale, voxels.spacing)


def whole_block(voxels: Voxels, members: Array) -> exact.VoxelBlock:
    return exact.VoxelBlock(*padded_block(voxels, members, padded_size(len(members)), voxels.coefficients.shape[1]))


def _dense_fit(voxels: Voxels, start: Array, information: Array, plan: Stage1, runtime: Runtime) -> RegionFit:
    directions = voxels.coefficients.shape[1]
    blocks = [whole_block(voxels, members) for members in compact_blocks(voxels.coords, plan.block_size)]
    effects = np.eye(directions) if plan.splines is None else plan.splines
    lower, upper = (limit[0] for limit in stage1.limits([voxels]))
    if plan.splines is not None:
        start = start.copy()
        start[stage1.NOISE] += start[stage1.NUGGET]
        start[stage1.NUGGET] = upper[stage1.NUGGET] = 0
    time_basis = plan.time_basis

    def objective(parameters: Array) -> tuple[Array, Array]:
        terms = [runtime.call(exact.stage1_objective, parameters, block, time_basis, effects) for block in blocks]
        values, gradients = zip(*terms)
        return np.sum(values), np.sum(gradients, axis=0)

    tolerance = stage1.TOLERANCE_PER_BLOCK * max(len(voxels.coords) / stage1.DEFAULT_BLOCK, 1)
    parameters, _value, converged = polish(objective, start, information, lower, upper, tolerance)

    lags = time_basis.positions[:, None] - time_basis.positions
    kernel, rotation = np.linalg.eigh(
        time_basis.basis.T @ temporal_kernel(lags, np.exp(parameters[stage1.LOG_TAU])) @ time_basis.basis
    )
    values, variance = _gls(voxels.coefficients @ rotation, voxels, parameters, np.maximum(kernel, 0), plan)
    covariance = (rotation * variance) @ rotation.T
    signal = Signal(rotation @ values, np.diag(covariance), covariance)
    contrasts, squares = (len(voxels.coords) - len(blocks)) * directions, 0.0
    if plan.splines is not None:
        squares = sum(float(runtime.call(exact.block_signal, parameters, block, time_basis)[3]) for block in blocks)
    status = _status(voxels, parameters, converged)
    return RegionFit(signal, parameters, information, status, voxels.scale, voxels.spacing, contrasts, squares)
