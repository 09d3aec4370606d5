"""The ``bids_fc-devices`` command: one simulated run on the CPU and on the GPU, timed and compared."""

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version

import numpy as np

from bids_fc._version import __version__
from bids_fc.cli.command import INTERRUPTED
from bids_fc.cli.parser import Parser
from bids_fc.cli.resources import MAX_USEFUL_THREADS, allowance
from bids_fc.core.arrays import Array, box
from bids_fc.core.runtime import GPU_ADVICE, Runtime, pick_device
from bids_fc.errors import UsageError
from bids_fc.estimators.region import Region
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.result import Connectivity
from bids_fc.estimators.running import run_estimator
from bids_fc.signals.sampling import Sampling
from bids_fc.signals.span import find_span
from bids_fc.simulate.mixed_model import MixedModel, draw_regions, one_factor_correlation

# This is about a 2 mm run under Schaefer-200.
REGIONS, REGION_SHAPE, VOLUMES, REPETITION_TIME = 200, (8, 8, 8), 300, 2.0
METHODS = tuple(name for name, entry in ESTIMATORS.items() if entry.uses_jax)
WINDOW = 30  # In volumes, for the estimators that have sliding windows.
# Devices round differently, so a search may end one step apart. This is about a hundredth of an edge's SE.
TOLERANCE = 1e-3
# Neither is the exit code of a crash or of a wrong argument.
DEVICES_DIFFER, NO_GPU = 3, 4
ROW = "{:<10}{:<8}{:>14}{:>14}{:>20}"
DESCRIPTION = (
    "Time the estimators that can use a GPU, on this machine's CPU and GPU, and check that both give the same numbers. "
    f"The exit code is 0 if they agree, {DEVICES_DIFFER} if they differ, and {NO_GPU} if there is no GPU."
)


@dataclass(frozen=True, eq=False)
class Trial:
    """An estimator's ``result``, and its seconds in the ``first`` run, which compiles, and in a ``later`` one."""

    result: Connectivity
    first: float
    later: float


def simulated_run() -> tuple[list[Region], Sampling]:
    rng = np.random.default_rng(0)
    loadings = rng.uniform(0.2, 0.8, REGIONS)
    correlation = one_factor_correlation(loadings)
    regions = draw_regions(rng, MixedModel(), correlation, [box(REGION_SHAPE)] * REGIONS, VOLUMES)
    sampling = Sampling(REPETITION_TIME * np.arange(VOLUMES))
    # The app looks for earlier cleaning once for all estimators, so that is not part of their time.
    return regions, replace(sampling, span=find_span([region.series for region in regions], sampling))


def run_trial(regions: list[Region], sampling: Sampling, method: str, runtime: Runtime) -> Trial:
    entry = ESTIMATORS[method]
    windows = {option.name: WINDOW for option in entry.options if option.name == "window"}
    options = {**entry.in_app, **windows}
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = run_estimator(regions, method, sampling, runtime, options)
        seconds.append(time.perf_counter() - began)
    return Trial(result, first=seconds[0], later=seconds[1])


def _reported_numbers(result: Connectivity) -> Array:
    matrices = [result.estimate, result.se, result.ci_lower, result.ci_upper, result.p]
    matrices += [extra.values for extra in result.extras.values() if not extra.diagnostic]
    return np.stack([matrix for matrix in matrices if matrix is not None])


def largest_difference(first: Connectivity, second: Connectivity) -> float:
    """Over all estimates, SEs, limits, p values and summaries of windows. It is infinite if only one has a value."""
    one, other = _reported_numbers(first), _reported_numbers(second)
    if not np.array_equal(np.isnan(one), np.isnan(other)):
        return np.inf
    return float(np.nanmax(np.abs(one - other), initial=0))


def _row(method: str, device: str, trial: Trial, difference: str = "") -> str:
    return ROW.format(method, device, f"{trial.first:.2f}", f"{trial.later:.2f}", difference).rstrip()


def _compare(cpu: Runtime, gpu: Runtime | None) -> list[str]:
    """Print each estimator's rows as they are measured, and return the estimators whose numbers differ."""
    regions, sampling = simulated_run()
    print(ROW.format("Estimator", "Device", "First run, s", "Later run, s", "Largest difference"), flush=True)
    differing = []
    for method in METHODS:
        on_cpu = run_trial(regions, sampling, method, cpu)
        print(_row(method, "CPU", on_cpu), flush=True)
        if gpu:
            on_gpu = run_trial(regions, sampling, method, gpu)
            difference = largest_difference(on_cpu.result, on_gpu.result)
            print(_row(method, "GPU", on_gpu, f"{difference:.1e}"), flush=True)
            if difference > TOLERANCE:
                differing.append(method)
    return differing


def _report() -> int:
    threads = min(allowance().cores, MAX_USEFUL_THREADS)
    device = pick_device("auto")
    has_gpu = device.platform != "cpu"
    gpu_name = device.device_kind if has_gpu else "none"
    print(f"bids_fc {__version__}, JAX {version('jax')}. Threads: {threads}. GPU: {gpu_name}.")
    print(f"The run is simulated, with {REGIONS} regions of {np.prod(REGION_SHAPE)} voxels and {VOLUMES} volumes.")
    print("This takes a few minutes.\n", flush=True)
    differing = _compare(Runtime("cpu", threads), Runtime("gpu", threads) if has_gpu else None)
    if not has_gpu:
        print(f"\nJAX finds no GPU, so nothing was compared. {GPU_ADVICE}.", file=sys.stderr)
        return NO_GPU
    if differing:
        remedy = "Use --device cpu, and please report this table."
        print(f"\nThe devices differ by more than {TOLERANCE} in {', '.join(differing)}. {remedy}", file=sys.stderr)
        return DEVICES_DIFFER
    print(f"\nThe devices agree to within {TOLERANCE}.")
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    Parser(prog="bids_fc-devices", description=DESCRIPTION).parse_args(arguments)
    try:
        return _report()
    except UsageError as error:
        print(f"bids_fc-devices: error: {error}", file=sys.stderr)
        return error.exit_code
    except (KeyboardInterrupt, BrokenPipeError):
        print("bids_fc-devices: interrupted.", file=sys.stderr)
        return INTERRUPTED
