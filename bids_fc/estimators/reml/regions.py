"""Stage 1 for every region: from voxels to one signal and its error."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bids_fc.core.arrays import Array, padded_rows
from bids_fc.core.runtime import Runtime
from bids_fc.core.widths import padded_size
from bids_fc.errors import UsageError
from bids_fc.estimators.region import Region
from bids_fc.estimators.reml import exact
from bids_fc.estimators.reml import stage1_spectral as stage1
from bids_fc.estimators.reml.blocks import Room, plan_calls
from bids_fc.estimators.reml.gls import gls_signal
from bids_fc.estimators.reml.kernels import spatial_kernel, temporal_kernel
from bids_fc.estimators.reml.polish import polish
from bids_fc.estimators.reml.spectrum import Spectrum, kernel_at
from bids_fc.estimators.reml.stage1_search import fit_stage1, hold_regions
from bids_fc.estimators.reml.voxels import Voxels, compact_blocks, prepare_voxels
from bids_fc.signals.sampling import Sampling

EXACT_BLOCK = 512  # In voxels. Larger blocks come closer to the whole likelihood, at the cube of their size.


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
    # A dense fit starts from the spectral one, for which small blocks are enough.
    block_size = stage1.DEFAULT_BLOCK if plan.dense else plan.block_size
    sizes = [len(region.series) for region in regions]
    calls = plan_calls(sizes, len(plan.spectrum.bin_of), block_size, runtime.widths)
    # A GPU holds all regions at once, which leaves the threads to the work on each region.
    within_call = replace(runtime, threads=max(runtime.threads // len(calls), 1))

    def fit_together(call: tuple[list[int], Room]) -> dict[int, RegionFit]:
        numbers, room = call
        prepared = within_call.map(lambda n: prepare_voxels(regions[n], plan.spectrum.basis, plan.standardize), numbers)
        start = np.stack([stage1.moment_start(voxels) for voxels in prepared])
        fits = fit_stage1(hold_regions(prepared, plan.spectrum, block_size, room, runtime), start)

        def finish(row: int) -> RegionFit:
            found = prepared[row], fits.parameters[row], fits.information[row]
            return _dense_fit(*found, plan, runtime) if plan.dense else _spectral_fit(*found, fits.converged[row], plan)

        return dict(zip(numbers, within_call.map(finish, range(len(numbers)))))

    by_number = {number: fit for fits in runtime.map(fit_together, calls) for number, fit in fits.items()}
    return [by_number[number] for number in range(len(regions))]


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
    parts = voxels.coords[members], voxels.coefficients[members], np.ones(len(members))
    return exact.VoxelBlock(*(padded_rows(part, padded_size(len(members))) for part in parts))


def _dense_fit(voxels: Voxels, start: Array, information: Array, plan: Stage1, runtime: Runtime) -> RegionFit:
    directions = voxels.coefficients.shape[1]
    blocks = runtime.put([whole_block(voxels, members) for members in compact_blocks(voxels.coords, plan.block_size)])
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
