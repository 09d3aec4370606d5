"""``bids_fc-devices``, with the CPU at a GPU's widths in the place of the GPU."""

import os
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from devices import Recorder

from bids_fc.core.runtime import Runtime
from bids_fc.estimators.result import Connectivity, Extra
from bids_fc.simulate import devices


class Skewed(Recorder):
    """A device that rounds gradient synchronization badly."""

    def call(self, kernel, *arguments):
        found = super().call(kernel, *arguments)
        return 0.99 * found if kernel.__name__ == "synchronization" else found


@pytest.fixture(autouse=True)
def small_run(monkeypatch):
    for name, value in {"REGIONS": 6, "REGION_SHAPE": (3, 3, 3), "VOLUMES": 100}.items():
        monkeypatch.setattr(devices, name, value)
    monkeypatch.setattr(devices, "METHODS", ("joint", "gs"))


def pretend_gpu(monkeypatch, runtime):
    monkeypatch.setattr(devices, "pick_device", lambda _: SimpleNamespace(platform="gpu", device_kind="Stand-in"))
    monkeypatch.setattr(devices, "Runtime", lambda device, threads: runtime if device == "gpu" else Runtime(device))


def rows(printed):
    return [line.split() for line in printed.splitlines() if line.startswith(("joint", "gs"))]


def test_devices_that_agree_are_timed_and_pass(monkeypatch, capsys):
    stand_in = Recorder()
    pretend_gpu(monkeypatch, stand_in)
    assert devices.main([]) == 0
    printed = capsys.readouterr().out
    assert [row[:2] for row in rows(printed)] == [["joint", "CPU"], ["joint", "GPU"], ["gs", "CPU"], ["gs", "GPU"]]
    assert {kernel.__name__ for kernel, _ in stand_in.calls} == {"fit_bands", "synchronization", "in_windows"}
    assert all(float(row[4]) < 1e-9 for row in rows(printed)[1::2])
    assert "GPU: Stand-in" in printed and "The devices agree" in printed


def test_a_device_that_gives_other_numbers_is_named_and_fails(monkeypatch, capsys):
    pretend_gpu(monkeypatch, Skewed())
    assert devices.main([]) == 3
    printed = capsys.readouterr()
    assert "differ by more than 0.001 in gs. Use --device cpu" in printed.err and "agree" not in printed.out


def test_without_a_gpu_the_cpu_is_timed_and_nothing_is_said_to_agree(monkeypatch, capsys):
    monkeypatch.setattr(devices, "pick_device", lambda _: SimpleNamespace(platform="cpu"))
    assert devices.main([]) == 4
    printed = capsys.readouterr()
    assert [row[:2] for row in rows(printed.out)] == [["joint", "CPU"], ["gs", "CPU"]]
    assert "nothing was compared" in printed.err and "agree" not in printed.out


@pytest.mark.parametrize("accident", [KeyboardInterrupt, BrokenPipeError])
def test_an_interruption_is_one_line_and_no_verdict(monkeypatch, capsys, accident):
    monkeypatch.setattr(devices, "simulated_run", Mock(side_effect=accident))
    assert devices.main([]) == 130 and capsys.readouterr().err == "bids_fc-devices: interrupted.\n"


def test_a_variable_that_leaves_jax_no_device_is_named():
    script = "from bids_fc.simulate.devices import main; raise SystemExit(main())"
    environment = os.environ | {"JAX_PLATFORMS": "none"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 64 and "JAX_PLATFORMS keeps it to 'none'. Unset" in done.stderr
    assert "Traceback" not in done.stderr


def test_every_reported_number_is_compared_and_a_missing_one_is_the_worst_difference():
    values = np.array([[1, 0.5], [0.5, np.nan]])
    extras = {"mean": Extra(values, ""), "tau": Extra(values, "", diagnostic=True)}
    result = Connectivity(values, values.astype(str), se=values, p=values, extras=extras)
    changes = [
        ({}, 0),
        ({"estimate": values - 0.3}, 0.3),
        ({"se": values + 0.2}, 0.2),
        ({"extras": {**extras, "mean": Extra(values + 0.1, "")}}, 0.1),
        ({"extras": {**extras, "tau": Extra(values + 9, "", diagnostic=True)}}, 0),
        ({"p": np.nan_to_num(values)}, np.inf),
    ]
    for change, expected in changes:
        assert devices.largest_difference(result, replace(result, **change)) == pytest.approx(expected)
