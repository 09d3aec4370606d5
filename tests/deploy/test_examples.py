"""The manual's worked examples, run as they stand. What they print must bear out what they say."""

import os
import re
import sys
from itertools import groupby
from pathlib import Path

import pytest
from helpers import ROOT, checked

pytestmark = pytest.mark.timeout(600)


def printed_by(name, folder):
    page = (ROOT / "docs/examples" / name).read_text()
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "MPLBACKEND": "agg"}
    for kind, blocks in groupby(
        re.findall(r"^```(sh|python)\n(.*?)^```", page, re.M | re.S), key=lambda block: block[0]
    ):
        start = ("sh", "-ec") if kind == "sh" else (sys.executable, "-c")
        printed = checked(*start, "".join(code for _, code in blocks), cwd=folder, env=environment)
    return printed


def test_one_run(tmp_path):
    means = {
        name: float(value) for name, value in re.findall(r"^(\w+): (\S+)$", printed_by("one-run.md", tmp_path), re.M)
    }
    assert means["joint"] == pytest.approx(means["truth"], abs=0.12) and means["pearson"] < means["joint"] - 0.1


def test_case_control(tmp_path):
    printed = printed_by("case-control.md", tmp_path)
    assert "4 edges with p_fwe" in printed and len(re.findall(r"Frontal_. +Temporal_. +-0", printed)) == 4


def test_prediction(tmp_path):
    printed = printed_by("prediction.md", tmp_path)
    scores = {target: float(score) for target, score in re.findall(r"(\w+) +tangent +40 +\w+ +(\S+)", printed)}
    assert scores["group"] > 0.9 and scores["age"] < 0.3 and float(printed.split("AUC: ")[1]) > 0.9


def test_attention(tmp_path):
    found = re.findall(r"^\d+ +(\w+) +(\w+) +(\S+)", printed_by("attention.md", tmp_path), re.M)
    assert [(a, b) for a, b, _ in found] == [("Occipital_L", "Occipital_R")] * 3
    assert [float(effect) > 0 for _, _, effect in found] == [True, False, False]


def test_many_sites(tmp_path):
    printed = printed_by("many-sites.md", tmp_path)
    found = dict(re.findall(r"^(\w+): \d+ edges, (.*)", printed, re.M))
    assert re.findall(r"\d+", found["Harmonised"]) == list("57586768") and len(found["Naive"].split()) > 6
    scores = list(map(float, re.findall(r" auc +(\S+)", printed)))
    assert len(scores) == 6 and min(scores) > 0.8


def test_seed_map(tmp_path):
    found = re.findall(r"^\d+ +(\w+) +\d+ +\S+ +(\S+)", printed_by("seed-map.md", tmp_path), re.M)
    assert found and all(sign == "negative" and "Default" in region for sign, region in found)
    assert (tmp_path / "sphere.png").stat().st_size > 10_000
