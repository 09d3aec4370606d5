"""Stage 2 for every pair: starts, solvers and the choice among optima."""

from dataclasses import dataclass, fields

import numpy as np
from scipy import linalg

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.region import Region
from bids_fc.estimators.reml import exact
from bids_fc.estimators.reml import stage1_spectral as stage1
from bids_fc.estimators.reml.polish import polish
from bids_fc.estimators.reml.regions import RegionFit, Stage1, whole_block
from bids_fc.estimators.reml.scoring import Fits
from bids_fc.estimators.reml.spectrum import Spectrum, kernel_at
from bids_fc.estimators.reml.stage2_spectral import (
    FIRST,
    LOG_TAU,
    LOWER,
    NUGGET_SHARE,
    RHO,
    SECOND,
    UPPER,
    PairData,
    PairModel,
    PairSearch,
)
from bids_fc.estimators.reml.voxels import prepare_voxels

# log τ and nugget share. τ has local minima, one of them at white noise.
REGION_STARTS = [(np.log(tau), share) for tau in (0.06, 0.2, 0.5, 1.2) for share in (0.1, 0.6)]
STARTS = 2  # A pair starts from the kernel of each of its regions.
# An optimum this close in log-likelihood is inside the 95% likelihood region.
RIVAL_MARGIN = 1.92


@dataclass(frozen=True, eq=False)
class Signals:
    """All regions' signals, each divided by ``unit`` to a mean square of one."""

    values: Array  # regions × directions
    errors: Array  # regions × bins
    unit: Array
    alone: Array  # regions × parameters: each region's own fit, without a partner

    def weighted(self, spectrum: Spectrum) -> Array:
        """Rows whose inner products are the scores for ρ at ρ = 0."""
        shape = _shape(self.alone[:, LOG_TAU], self.alone[:, NUGGET_SHARE], spectrum)
        weights = np.sqrt(shape) / (self.alone[:, FIRST, None] ** 2 * shape + self.errors)
        return self.values * weights[:, spectrum.bin_of]


@dataclass(frozen=True, eq=False)
class PairFits:
    parameters: Array
    information: Array
    converged: Array
    rival: Array  # the farthest ρ among optima that are nearly as likely
    units: Array  # pairs × 2: the series' units of each side's signal SD

    @classmethod
    def joined(cls, parts: list["PairFits"]) -> "PairFits":
        columns = {field.name: np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)}
        return cls(**columns)


def _bin_means(values: Array, spectrum: Spectrum, empty: float = 0.0) -> Array:
    return values @ spectrum.membership / np.maximum(spectrum.counts, 1) + empty * (spectrum.counts == 0)


def _moment_sd(power: Array, errors: Array, shape: Array, counts: Array) -> Array:
    weights = counts * shape / (errors + shape) ** 2
    variance = np.sum(weights * (power - errors), axis=-1) / np.sum(weights * shape, axis=-1)
    return np.sqrt(np.maximum(variance, 0.02))


def _shape(log_tau: Array, share: Array, spectrum: Spectrum) -> Array:
    return (1 - share[..., None]) * kernel_at(log_tau, spectrum.values, spectrum.slopes)[0] + share[..., None]


def describe_signals(fits: list[RegionFit], spectrum: Spectrum, runtime: Runtime) -> Signals:
    """Fit each region's temporal kernel alone, as a pair with itself at ρ = 0."""
    values = np.stack([fit.signal.values for fit in fits])
    unit = np.sqrt(np.mean(values**2, axis=1))
    values = values / unit[:, None]
    errors = _bin_means(np.stack([fit.signal.error_variance for fit in fits]) / unit[:, None] ** 2, spectrum, 1.0)
    power = _bin_means(values**2, spectrum)
    starts = np.zeros((len(REGION_STARTS), len(fits), 5))
    starts[..., [LOG_TAU, NUGGET_SHARE]] = np.array(REGION_STARTS)[:, None]
    shape = _shape(starts[..., LOG_TAU], starts[..., NUGGET_SHARE], spectrum)
    starts[..., FIRST] = starts[..., SECOND] = _moment_sd(power, errors, shape, spectrum.counts)
    data = PairData(power, power, 0 * power, errors, errors, np.zeros(len(fits)))
    free = np.arange(5) != RHO
    result = PairSearch(PairModel(), spectrum, runtime, lower=LOWER * free, upper=UPPER * free).fit(data, starts)
    return Signals(values, errors, unit, result.parameters[result.objective.argmin(axis=0), np.arange(len(fits))])


@dataclass(frozen=True, eq=False)
class Stage2:
    regions: list[Region]
    fits: list[RegionFit]
    signals: Signals
    plan: Stage1
    model: PairModel
    exact_solver: bool
    refit: bool
    runtime: Runtime

    def fit(self, pairs: Array) -> PairFits:
        """Fit pairs × 2 region indices."""
        units, error_factors, contrasts = self._scaling(pairs)
        data = self._binned(pairs, units, error_factors, contrasts)
        search = PairSearch(self.model, self.plan.spectrum, self.runtime, lower=LOWER, upper=UPPER)
        fits = search.fit(data, self._starts(pairs, data))
        if self.exact_solver:
            for k, pair in enumerate(pairs):
                self._make_exact(fits, k, pair, units[k], error_factors[k], contrasts[k])
        # A converged optimum is preferred to an unconverged one that is no better.
        best = np.argmin(fits.objective + 1e-2 * ~fits.converged, axis=0), np.arange(len(pairs))
        rho = fits.parameters[..., RHO]
        plausible = fits.converged & (fits.objective < fits.objective[best] + RIVAL_MARGIN)
        rival = rho[np.argmax(np.where(plausible, np.abs(rho - rho[best]), -1), axis=0), best[1]]
        return PairFits(fits.parameters[best], fits.information[best], fits.converged[best], rival, units)

    def _scaling(self, pairs: Array) -> tuple[Array, Array, Array]:
        """Each side's unit, the factor on its error covariance, and the contrasts behind a shared σ²."""
        units = self.signals.unit[pairs]
        if not self.model.published:
            return units, np.ones(pairs.shape), np.zeros(len(pairs))
        noise = np.array([fit.noise_variance for fit in self.fits])
        count = np.array([fit.contrasts for fit in self.fits])
        squares = np.array([fit.contrast_squares for fit in self.fits])
        contrasts = count[pairs].sum(axis=1)
        pooled = (noise * squares)[pairs].sum(axis=1) / contrasts
        shared = np.sqrt(np.mean(units**2, axis=1, keepdims=True))
        return np.repeat(shared, 2, axis=1), pooled[:, None] / noise[pairs], contrasts

    def _binned(self, pairs: Array, units: Array, error_factors: Array, contrasts: Array) -> PairData:
        spectrum, signals = self.plan.spectrum, self.signals
        gain = signals.unit[pairs] / units
        power = _bin_means(signals.values**2, spectrum)[pairs] * gain[..., None] ** 2
        errors = signals.errors[pairs] * (gain**2 * error_factors)[..., None]
        cross = _bin_means(signals.values[pairs[:, 0]] * signals.values[pairs[:, 1]], spectrum)
        cross *= gain.prod(axis=1, keepdims=True)
        return PairData(power[:, 0], power[:, 1], cross, errors[:, 0], errors[:, 1], contrasts)

    def _starts(self, pairs: Array, data: PairData) -> Array:
        """Two starts for each pair, from its regions' kernels. Where those agree, the second is moved to another τ."""
        spectrum = self.plan.spectrum
        starts = self.signals.alone[pairs.T].copy()
        alike = np.abs(starts[0, :, LOG_TAU] - starts[1, :, LOG_TAU]) < 0.3
        starts[0, alike] = starts[:, alike].mean(axis=0)
        middle = starts[0, alike, LOG_TAU]
        starts[1, alike, LOG_TAU] = np.where(middle > np.log(0.3), middle - 1, middle + 1)
        starts[1, alike, NUGGET_SHARE] = starts[0, alike, NUGGET_SHARE]
        starts[..., NUGGET_SHARE] = starts[..., NUGGET_SHARE].clip(0.02, 0.9)
        shape = _shape(starts[..., LOG_TAU], starts[..., NUGGET_SHARE], spectrum)
        first = _moment_sd(data.first, data.first_error, shape, spectrum.counts)
        second = _moment_sd(data.second, data.second_error, shape, spectrum.counts)
        weights = spectrum.counts * shape / (first[..., None] ** 2 * shape + data.first_error)
        weights /= second[..., None] ** 2 * shape + data.second_error
        rho = np.sum(weights * data.cross, axis=-1) / (np.sum(weights * shape, axis=-1) * first * second)
        starts[..., RHO] = rho.clip(-0.9, 0.9)
        starts[..., FIRST] = np.sqrt(first * second) if self.model.published else first
        starts[..., SECOND] = 1 if self.model.published else second
        return starts

    def _make_exact(self, fits: Fits, k: int, pair: Array, units: Array, factors: Array, contrasts: float) -> None:
        """Carry pair k's distinct, plausible spectral optima on to the exact likelihood."""
        signals = [self.fits[i].signal for i in pair]
        errors = [signal.error_covariance * f / u**2 for signal, f, u in zip(signals, factors, units)]
        joined = np.concatenate([signal.values / u for signal, u in zip(signals, units)])
        data = exact.ExactPair(signals=joined, first_error=errors[0], second_error=errors[1], contrasts=contrasts)
        time_basis, call = self.plan.time_basis, self.runtime.call
        spectral, starts = fits.objective[:, k].copy(), fits.parameters[:, k].copy()
        best = spectral.argmin()
        for s, start in enumerate(starts):
            repeated = abs(spectral[s] - spectral[best]) < 1e-2 and abs(start[RHO] - starts[best, RHO]) < 1e-2
            if s != best and (repeated or spectral[s] > spectral[best] + 3 * RIVAL_MARGIN):
                fits.objective[s, k] = np.inf
                continue
            found, value, converged = polish(
                lambda x: call(exact.stage2_objective, self.model, x, data, time_basis),
                start=start,
                information=fits.information[s, k],
                lower=LOWER,
                upper=UPPER,
            )
            final = data
            if self.refit:
                found, value, converged, final = self._refit(pair, found, fits.information[s, k], units[0], factors)
            fits.parameters[s, k], fits.objective[s, k], fits.converged[s, k] = found, value, converged
            fits.information[s, k] = call(exact.stage2_information, self.model, found, final, time_basis)

    def _refit(
        self, pair: Array, held: Array, information: Array, unit: float, factors: Array
    ) -> tuple[Array, float, bool, exact.ExactPair]:
        """Free both regions' φ, τ and k as well (Zhang et al., algorithm 2)."""
        noise_sd = np.sqrt(self.fits[pair[0]].noise_variance * factors[0])
        # Stage 2's parameters come first, and each region's three are appended to them.
        start, lower, upper, curvature = [held], [LOWER], [UPPER], [information]
        blocks = []
        contrasts = 0
        for i in pair:
            fit, voxels = self.fits[i], prepare_voxels(self.regions[i], self.plan.spectrum.basis, self.plan.standardize)
            block = whole_block(voxels, np.arange(len(voxels.coords)))
            blocks.append(block._replace(coefficients=block.coefficients * voxels.scale / noise_sd))
            contrasts += (len(voxels.coords) - 1) * voxels.coefficients.shape[1]
            smooth = max(fit.parameters[stage1.SMOOTH], 1e-6)
            low, high = stage1.limits([voxels])
            start.append(np.r_[fit.parameters[:2], np.log(smooth / fit.parameters[stage1.NOISE])])
            lower.append(np.r_[low[0, :2], -30])
            upper.append(np.r_[high[0, :2], 30])
            curvature.append(fit.information[:3, :3] * np.outer([1, 1, smooth], [1, 1, smooth]))
        both, time_basis, call = tuple(blocks), self.plan.time_basis, self.runtime.call
        found, value, converged = polish(
            lambda x: call(exact.refit_objective, self.model, x, both, time_basis, unit / noise_sd),
            start=np.concatenate(start),
            information=linalg.block_diag(*curvature),
            lower=np.concatenate(lower),
            upper=np.concatenate(upper),
        )
        data, gain = call(exact.refitted_pair, found, both, time_basis)[0], noise_sd / unit
        final = exact.ExactPair(data.signals * gain, data.first_error * gain**2, data.second_error * gain**2, contrasts)
        return found[:5], value, converged, final
