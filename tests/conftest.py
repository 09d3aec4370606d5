import os
import shutil
import tarfile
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


@pytest.fixture(scope="session")
def analysed(tmp_path_factory):
    """Ten subjects with two sessions, after the participant level. Tests must not change it."""
    study = Study.simulate(tmp_path_factory.mktemp("cohort"), "--subjects", 10, "--volumes", 150)
    study.run(
        "--estimators", "ca", "gsf", "msfa", "--split-half", "--window", 40, "--density", 0.4, "--fd-threshold", 0.7
    )
    return study


@pytest.fixture
def cohort(analysed, tmp_path):
    """A copy of those outputs, with the participants table alone."""
    shutil.copytree(analysed.out, tmp_path / "out", ignore=shutil.ignore_patterns("*meas-gsf*", "*meas-msfa*"))
    (tmp_path / "data").mkdir()
    shutil.copy(analysed.data / "participants.tsv", tmp_path / "data")
    return Study(tmp_path / "data", tmp_path / "out")


@pytest.fixture
def released_group(tmp_path):
    """Twenty subjects' region series, with what 0.2.0 made of them at both levels. The archive is never made again."""
    with tarfile.open(Path(__file__).parent / "outputs/format-1-group.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return Study(tmp_path / "data", tmp_path / "out")
