"""Stage 2 from signals whose truth is known: what its likelihood is given, where it starts, and where it ends."""

from types import SimpleNamespace

import numpy as np
import pytest

from bids_fc.core.runtime import Runtime
from bids_fc.estimators.reml.estimators import plan_stage1
from bids_fc.estimators.reml.pairs import Stage2, describe_signals
from bids_fc.estimators.reml.regions import RegionFit, Signal
from bids_fc.estimators.reml.spectrum import kernel_at
from bids_fc.estimators.reml.stage2_spectral import FIRST, LOG_TAU, NUGGET_SHARE, RHO, SECOND, PairModel
from bids_fc.signals.sampling import Sampling

close = np.testing.assert_allclose
PLAN = plan_stage1(Sampling(np.arange(200.0)), "regional", "spectral", None, None, bins=48, standardize=False)[0]
SPECTRUM = PLAN.spectrum
# Each region's τ, nugget share, signal SD, error variance and σ².
TRUTH = np.array([[0.5, 0.3, 2, 1.5, 4], [0.4, 0.2, 3, 2, 1], [0.1, 0.4, 1, 0.3, 2], [0.12, 0.4, 1, 0.2, 2]])
CONTRASTS, SQUARES = np.array([1000, 3000, 500, 500]), np.array([1100, 2900, 500, 500])


def shape_of(log_tau, share):
    return (1 - share) * kernel_at(np.asarray(log_tau), SPECTRUM.values, SPECTRUM.slopes)[0] + share


def in_bins(values):
    return np.bincount(SPECTRUM.bin_of, values) / SPECTRUM.counts


def region_fit(row):
    """Its power in every direction is exactly what the model expects, and only the signs are drawn."""
    tau, share, sd, error, noise = TRUTH[row]
    signs = np.random.default_rng(row).choice([1, -1], 199, p=[0.85, 0.15])
    values = signs * np.sqrt(sd**2 * shape_of(np.log(tau), share)[SPECTRUM.bin_of] + error)
    signal = Signal(values, np.full(199, error))
    return RegionFit(signal, np.full(5, noise / 4), np.eye(5), "ok", 2.0, 1.0, CONTRASTS[row], SQUARES[row])


FITS = [region_fit(row) for row in range(4)]


def listening(calls):
    def call(kernel, model, width, problems, data, tables):
        calls.append((problems.start, data))
        return Runtime().call(kernel, model, width, problems, data, tables)

    return SimpleNamespace(call=call, widths=Runtime().widths)


def moment_sd(power, errors, shape):
    """Weighted least squares of the excess power on the kernel's."""
    roots = np.sqrt(SPECTRUM.counts) / (errors + shape)
    return np.sqrt(np.linalg.lstsq((roots * shape)[:, None], roots * (power - errors))[0][0])


@pytest.fixture(scope="module")
def signals():
    return describe_signals(FITS, SPECTRUM, Runtime())


def test_each_region_alone_gives_back_its_kernel_and_its_sd(signals):
    close(signals.unit, [np.sqrt(np.mean(fit.signal.values**2)) for fit in FITS])
    found = [np.exp(signals.alone[:, LOG_TAU]), signals.alone[:, NUGGET_SHARE], signals.alone[:, FIRST] * signals.unit]
    close(np.transpose(found), TRUTH[:, :3], rtol=0.01)
    assert not signals.alone[:, RHO].any()


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.parametrize(("pair", "moved"), [([0, 1], -1), ([2, 3], 1), ([1, 2], None)])
def test_a_pair_is_binned_in_its_models_units_and_starts_from_the_moments(signals, published, pair, moved):
    calls = []
    found = Stage2([], FITS, signals, PLAN, PairModel(published), False, False, listening(calls)).fit(np.array([pair]))
    starts, data = calls[0]
    units, errors = signals.unit[pair], TRUTH[pair, 3]
    if published:
        pooled = TRUTH[pair, 4] @ SQUARES[pair] / CONTRASTS[pair].sum()
        units, errors = np.full(2, np.sqrt(np.mean(units**2))), errors * pooled / TRUTH[pair, 4]
    x, y = (FITS[row].signal.values / unit for row, unit in zip(pair, units))
    first, second, cross, *errors = *map(in_bins, (x * x, y * y, x * y)), *np.outer(errors / units**2, np.ones(48))
    close([own[0] for own in data[:5]], [first, second, cross, *errors], atol=1e-14)
    close([data.contrasts[0], *found.units[0]], [published * CONTRASTS[pair].sum(), *units])

    kernels = signals.alone[pair][:, [LOG_TAU, NUGGET_SHARE]]
    close(starts[:2, [LOG_TAU, NUGGET_SHARE]], kernels.mean(axis=0) + [[0, 0], [moved, 0]] if moved else kernels)
    for start in starts[:2]:
        shape = shape_of(start[LOG_TAU], start[NUGGET_SHARE])
        a, b = moment_sd(first, errors[0], shape), moment_sd(second, errors[1], shape)
        weights = SPECTRUM.counts * shape / ((a**2 * shape + errors[0]) * (b**2 * shape + errors[1]))
        rho = np.clip(weights @ cross / (weights @ shape * a * b), -0.9, 0.9)
        close(start[[RHO, FIRST, SECOND]], [rho, np.sqrt(a * b), 1] if published else [rho, a, b])
    assert found.converged.all() and abs(found.parameters[0, RHO] - starts[0, RHO]) < 0.15
    close(found.rival, found.parameters[:, RHO], atol=0.01)
