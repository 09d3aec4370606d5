"""The README's demo and the commands of the page on installing, in a fresh copy of the repository."""

import re
import subprocess

import pytest
from helpers import ROOT
from manual import commands_with, fresh_copy, shell

from bids_fc import __version__

pytestmark = pytest.mark.timeout(1200)


def test_the_demo_prints_the_figures_of_the_manual(tmp_path):
    (command,) = commands_with("make demo")
    printed = shell(command, cwd=fresh_copy(tmp_path / "clone"))
    figures = r"(\w+) gives (\S+) .* truth is (\S+), .* cover (\S+) of them.\n.* are (\S+) rms, .* vary by (\S+)\."
    rows = re.findall(figures, printed)
    validation, readme = (" ".join((ROOT / name).read_text().split()) for name in ("docs/validation.md", "README.md"))
    assert [row[0] for row in rows] == ["joint", "ca"]
    for estimator, mean, truth, *others in rows:
        assert f"| {' | '.join([estimator, mean, *others])} |" in validation
        assert f"gives {mean}" in readme and f"true correlation is {truth}" in readme


def test_installing_with_pip(tmp_path):
    printed = shell("\n".join(commands_with("venv env", "env/bin/")), cwd=fresh_copy(tmp_path / "clone"))
    assert __version__ in printed.splitlines()[-1]


def test_the_devices_agree_or_there_is_no_gpu():
    (command,) = commands_with("bids_fc-devices")
    done = subprocess.run(command, shell=True, capture_output=True, text=True)
    assert done.returncode in (0, 4) and "reml" in done.stdout, done.stdout + done.stderr
