"""A GPU's widths on the CPU: the same numbers from fewer calls, and programs that lower for CUDA."""

import importlib
import pkgutil
from dataclasses import replace

import jax
import numpy as np
import pytest
from devices import GPU_WIDTHS, Recorder, counted_eigh, lowered_for_cuda, solver_batches

import bids_fc.estimators
from bids_fc.core.arrays import box
from bids_fc.core.runtime import Runtime
from bids_fc.core.widths import MEGABYTE, Widths, padded_size
from bids_fc.estimators.batches import map_marked
from bids_fc.estimators.reml.blocks import Room, plan_calls
from bids_fc.estimators.running import run_estimator
from bids_fc.signals.sampling import Sampling
from bids_fc.simulate.mixed_model import MixedModel, draw_regions

# The regions have one block, two, and enough for their last step to be trusted.
SHAPES = [(3, 3, 2), (4, 4, 4), (5, 5, 4), (7, 7, 6), (8, 7, 6), (4, 3, 3)]
REGIONS = draw_regions(np.random.default_rng(0), MixedModel(), 0.4 + 0.6 * np.eye(6), list(map(box, SHAPES)), 100)
SAMPLING = Sampling(np.arange(100.0))
TRIALS = {"reml": {}, "joint": {}, "gs": {"window": 30}, "gsf": {"window": 30}}


@pytest.fixture(scope="module")
def with_gpu_widths():
    recorders = {method: Recorder() for method in TRIALS}
    return {
        method: (run_estimator(REGIONS, method, SAMPLING, recorder, TRIALS[method]), recorder)
        for method, recorder in recorders.items()
    }


@pytest.mark.parametrize("method", TRIALS)
def test_a_gpus_widths_give_the_cpus_numbers(method, with_gpu_widths):
    wide, _ = with_gpu_widths[method]
    narrow = run_estimator(REGIONS, method, SAMPLING, Runtime("cpu", threads=2), TRIALS[method])
    assert np.array_equal(wide.status, narrow.status) and np.isfinite(wide.estimate).all()
    for name in ("estimate", "se", "p"):
        if getattr(narrow, name) is not None:
            np.testing.assert_allclose(getattr(wide, name), getattr(narrow, name), atol=1e-7)
    for name, extra in narrow.extras.items():
        np.testing.assert_allclose(wide.extras[name].values, extra.values, rtol=1e-5, atol=1e-7)


def test_small_regions_get_the_same_fit_whether_or_not_large_ones_share_their_call(with_gpu_widths):
    together, _ = with_gpu_widths["reml"]
    apart = run_estimator(REGIONS[:3], "reml", SAMPLING, Runtime("cpu"), {})
    np.testing.assert_allclose([apart.estimate, apart.se], [together.estimate[:3, :3], together.se[:3, :3]], atol=1e-7)


def all_kernels():
    found = pkgutil.walk_packages(bids_fc.estimators.__path__, "bids_fc.estimators.")
    members = [member for module in found for member in vars(importlib.import_module(module.name)).values()]
    return {member for member in members if isinstance(member, jax.stages.Wrapped)}


def test_every_kernel_lowers_for_cuda(with_gpu_widths):
    exact = Recorder()
    small = [replace(region, series=region.series[:12, :20], coords=region.coords[:12]) for region in REGIONS[:2]]
    options = {"model": "published", "solver": "exact", "refit": True}
    run_estimator(small, "reml", Sampling(np.arange(20.0)), exact, options)
    recorders = [exact, *(recorder for _, recorder in with_gpu_widths.values())]
    assert {kernel for recorder in recorders for kernel, _ in recorder.calls} == all_kernels()
    for program in (program for recorder in recorders for program in recorder.programs()):
        module = lowered_for_cuda(program)
        assert "f64" in module and "lapack" not in module


def test_a_gpu_gets_each_block_once_and_decomposes_all_side_by_side(with_gpu_widths):
    _, recorder = with_gpu_widths["reml"]
    ((_, room),) = plan_calls([len(region.coords) for region in REGIONS], 99, 64, GPU_WIDTHS)
    voxel_bytes = 8 * room.blocks * room.rows * room.columns
    assert sum(size >= voxel_bytes for size in recorder.sent) == 1
    batches = [batch for program in recorder.programs() for batch in solver_batches(lowered_for_cuda(program))]
    assert batches == [room.blocks]


def test_a_gpu_takes_all_windows_in_one_call(with_gpu_widths):
    _, recorder = with_gpu_widths["gs"]
    assert [kernel.__name__ for kernel, _ in recorder.calls] == ["synchronization", "in_windows"]


@pytest.mark.parametrize(("width", "chain"), [(1, 4), (3, 2), (7, 1)])
def test_only_marked_items_are_computed_in_as_few_batches_as_hold_them(width, chain):
    marked = np.array([True, False, True, True, False, False, True])

    def eigenvalues(number):
        return jax.numpy.linalg.eigh(jax.numpy.diag(jax.numpy.array([1.0, 2.0]) + number))[0]

    with counted_eigh() as reached:
        found = Runtime().call(jax.jit(lambda given: map_marked(eigenvalues, given, width)), marked)
    np.testing.assert_allclose(found, (np.arange(7)[:, None] + [1, 2]) * marked[:, None])
    assert len(reached) == chain


def test_sizes_are_padded_by_a_quarter_at_most():
    sizes = {1: 64, 64: 64, 65: 128, 511: 512, 513: 640, 1025: 1280}
    assert {count: padded_size(count) for count in sizes} == sizes


def test_a_gpu_gives_an_eighth_of_its_memory_up_to_a_gigabyte():
    assert Widths.for_gpu(2048 * MEGABYTE) == Widths(256 * MEGABYTE, 256 * MEGABYTE)
    assert Widths.for_gpu(80_000 * MEGABYTE) == GPU_WIDTHS == Widths(1024 * MEGABYTE, 1024 * MEGABYTE)
    assert [GPU_WIDTHS.per_call(count, MEGABYTE) for count in (1, 500, 5000)] == [64, 512, 1024]
    assert [Widths().per_call(count, MEGABYTE) for count in (1, 5000)] == [24, 24]
    assert Widths().per_call(5, 100 * MEGABYTE) == 1
    assert [GPU_WIDTHS.per_batch(count, 4 * MEGABYTE) for count in (10, 1000)] == [10, 256]
    assert [Widths().per_batch(count, 1, at_least=8) for count in (3, 1000)] == [3, 8]


def test_each_region_is_in_one_call_that_has_room_for_its_blocks_and_cells():
    # With its two blocks of cells, a region of 640 voxels takes 12 of the 192 blocks that a CPU's call holds.
    calls = plan_calls([640] * 17, 256, 64, Widths())
    assert calls == [(list(range(16)), Room(192, 64, 256)), ([16], Room(192, 64, 256))]
    assert [len(group) for group, _ in plan_calls([30] * 50, 256, 64, Widths())] == [48, 2]
    assert plan_calls([20_000], 256, 64, Widths()) == [([0], Room(512, 64, 256))]
    whole = plan_calls([60, 500, 100, 510], 256, 0, Widths())
    assert [(group, room.rows) for group, room in whole] == [([0], 64), ([2], 128), ([1, 3], 512)]
