import os
import shutil
import tempfile
from pathlib import Path

import pytest
from helpers import Study

# One compilation cache for all test processes, and for the commands that they start.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(tempfile.gettempdir(), f"bids_fc-tests-{os.getuid()}")))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


@pytest.fixture(scope="session")
def shared():
    if "BIDS_FC_SHARED" not in os.environ:
        pytest.skip("BIDS_FC_SHARED does not name the folder of real scans and reference outputs")
    return Path(os.environ["BIDS_FC_SHARED"])


@pytest.fixture(scope="session")
def one_run(tmp_path_factory):
    return Study.simulate(tmp_path_factory.mktemp("one"), "--subjects", 1, "--sessions", 1, "--volumes", 120)


@pytest.fixture
def study(one_run, tmp_path):
    """A dataset of one run that the test may change."""
    shutil.copytree(one_run.data, tmp_path / "data")
    return Study(tmp_path / "data", tmp_path / "out")


@pytest.fixture
def no_figures(monkeypatch):
    """Figures take most of a small run's time. Tests that are not about them get empty ones."""
    from bids_fc.reports import brains, figures

    for module in (brains, figures):
        for name in [name for name in vars(module) if name.endswith("_figure")]:
            monkeypatch.setattr(module, name, lambda *_: b"")
