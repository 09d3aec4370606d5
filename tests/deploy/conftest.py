import os
import sys
from pathlib import Path

import pytest
from helpers import Study, checked, command

# Jobs and scripts must find this environment's bids_fc, datalad and linters.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


@pytest.fixture(scope="session")
def local(tmp_path_factory):
    """A study, and what both levels give for it on this machine."""
    study = Study.simulate(tmp_path_factory.mktemp("local"), "--subjects", 2, "--sessions", 1, "--volumes", 120)
    checked(*command(*study.arguments("--estimators", "joint", "reml", "ca", "--reports", "all")))
    checked(*command(study.data, study.out, "group"))
    return study
