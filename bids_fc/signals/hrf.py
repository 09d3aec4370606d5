"""SPM's canonical response to each of many events (Friston et al. 1998, Event-related fMRI).

The values are those of nilearn's ``compute_regressor``, on the same fine grid. That takes seconds to import, and would
convolve the whole grid for each trial of a beta series.
"""

import numpy as np
from scipy import special

from bids_fc.core.arrays import Array

KERNEL_SECONDS = 32.0  # The response ends here.
OVERSAMPLING = 50
EARLIEST_ONSET = -24.0  # In seconds from the first volume. The grid starts here, unless an event comes earlier.
# The delays of the peak and of the undershoot in seconds, and the undershoot's size.
PEAK, UNDERSHOOT, UNDERSHOOT_RATIO = 6.0, 16.0, 0.167
# The steps of the finite differences in time and in dispersion.
SHIFT, WIDENING = 0.1, 0.01


def _gamma_density(times: Array, shape: float, scale: float) -> Array:
    scaled = np.maximum(times, 0) / scale
    return np.asarray(np.exp(special.xlogy(shape - 1, scaled) - scaled - special.gammaln(shape)) / scale)


def canonical_hrf(step: float, shift: float = 0.0, dispersion: float = 1.0) -> Array:
    """The response to an impulse, about every ``step`` seconds. It adds up to one."""
    times = np.linspace(0, KERNEL_SECONDS, round(KERNEL_SECONDS / step)) - shift - step
    hrf = _gamma_density(times, PEAK / dispersion, dispersion) - UNDERSHOOT_RATIO * _gamma_density(times, UNDERSHOOT, 1)
    return np.asarray(hrf / hrf.sum())


def hrf_basis(tr: float) -> Array:
    """The canonical HRF and its derivatives in time and in dispersion, as rows on the fine grid of this ``tr``."""
    step = tr / OVERSAMPLING
    hrf, later, wider = (
        canonical_hrf(step),
        canonical_hrf(step, shift=SHIFT),
        canonical_hrf(step, dispersion=1 + WIDENING),
    )
    return np.array([hrf, (hrf - later) / SHIFT, (hrf - wider) / WIDENING])


def _fine_grid(times: Array, first_onset: float) -> Array:
    tr = (times[-1] - times[0]) / (len(times) - 1)
    start, stop = (
        times[0] + min(EARLIEST_ONSET, first_onset - times[0] - 1),
        times[-1] * (1 + 1 / (len(times) - 1)),
    )
    return np.linspace(start, stop, round((stop - start) / tr * OVERSAMPLING + 1))


def event_responses(onsets: Array, durations: Array, times: Array, kernel: Array) -> Array:
    """Volumes × events: the response of the ``kernel`` to each event, at the evenly spaced ``times``.

    All times are in seconds, and the kernel is a row of ``hrf_basis``. An event lasts at least one step of its grid.
    """
    grid = _fine_grid(times, onsets.min(initial=times[0]))
    starts = np.minimum(np.searchsorted(grid, onsets), len(grid) - 1)
    stops = np.maximum(np.searchsorted(grid, onsets + durations), starts + 1)
    positions = np.interp(times, grid, np.arange(len(grid)))[:, None]
    lags, step_response = np.arange(-1, len(kernel)), np.r_[0, np.cumsum(kernel)]
    return np.asarray(
        np.interp(positions - starts, lags, step_response) - np.interp(positions - stops, lags, step_response)
    )
