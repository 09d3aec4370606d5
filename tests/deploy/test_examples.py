"""The manual's worked examples, run as they stand. Their outputs must bear out what the pages say."""

import html
import os
import re
import sys
from itertools import groupby

import pytest
from helpers import ROOT, checked, manual_pages, one, table
from manual import blocks_of, is_example, shell

pytestmark = pytest.mark.timeout(600)
PLANTED = {(f"Frontal_{a}", f"Temporal_{b}") for a in "LR" for b in "LR"}


def run_example(name, folder):
    """What its last block prints. A finding that the page quotes must stand in the report, word for word."""
    page = ROOT / "docs" / name
    for language, blocks in groupby(blocks_of(page), key=lambda block: block[0]):
        code = "".join(code for _, code in blocks)
        where = {"cwd": folder, "env": os.environ | {"MPLBACKEND": "agg"}}
        printed = shell(code, **where) if language == "sh" else checked(sys.executable, "-c", code, **where)
    for quote in re.findall(r"(?:^> .*\n)+", page.read_text(), re.MULTILINE):
        finding = " ".join(line.removeprefix("> ") for line in quote.splitlines())
        assert finding in html.unescape((folder / "fc/group.html").read_text())
    return printed


def significant_edges(folder, pattern):
    edges = table(one(folder, pattern)).query("pfwe <= 0.05")
    return set(zip(edges.region_a, edges.region_b))


def test_every_example_is_run():
    examples = {page.stem.replace("-", "_") for page in manual_pages() if is_example(page)}
    assert len(examples) == 7 and all(f"test_{name}" in globals() for name in examples)


def test_first_study(tmp_path):
    run_example("first-study.md", tmp_path)
    networks = table(one(tmp_path / "fc/group", "*meas-joint_networks.tsv")).query("pfwe <= 0.05")
    assert networks[["network_a", "network_b"]].to_numpy().tolist() == [["Default", "Default"]]
    assert (tmp_path / "fc/sub-01.html").exists()


def test_notebook(tmp_path):
    printed = run_example("notebook.md", tmp_path)
    means = {name: float(value) for name, value in re.findall(r"^(\w+): (\S+)$", printed, re.MULTILINE)}
    assert means["joint"] == pytest.approx(means["truth"], abs=0.12) and means["pearson"] < means["joint"] - 0.1


def test_groups(tmp_path):
    printed = run_example("questions/groups.md", tmp_path)
    assert significant_edges(tmp_path / "fc/group", "*_edges.tsv") == PLANTED
    assert set(re.findall(r"(\w+) +(\w+) +-0", printed)) == PLANTED


def test_prediction(tmp_path):
    printed = run_example("questions/prediction.md", tmp_path)
    scores = table(one(tmp_path, "*_prediction.tsv")).query("space == 'tangent'").set_index("target").score
    assert scores["group"] > 0.9 and scores["age"] < 0.3 and float(printed.split("AUC: ")[1]) > 0.9


def test_tasks(tmp_path):
    run_example("questions/tasks.md", tmp_path)
    for output in ("fc", "gppi"):
        assert significant_edges(tmp_path / output / "group", "*_edges.tsv") == {("Occipital_L", "Occipital_R")}


def test_sites(tmp_path):
    run_example("questions/sites.md", tmp_path)
    planted = {(f"region{a}", f"region{b}") for a in (5, 6) for b in (7, 8)}
    assert significant_edges(tmp_path, "*Table_meas-ca_edges.tsv") == planted
    assert len(significant_edges(tmp_path, "*model-naive_meas-ca_edges.tsv")) > 6
    scores = table(one(tmp_path, "*_predictionlevels.tsv")).score
    assert len(scores) == 6 and scores.min() > 0.8


def test_seed_maps(tmp_path):
    run_example("questions/seed-maps.md", tmp_path)
    clusters = table(one(tmp_path / "fc", "*_clusters.tsv")).query("p <= 0.05")
    assert set(clusters.sign) == {"negative"} and clusters.regions.str.match(r"\w+_Default_").all()
    assert one(tmp_path / "sphere", "*seed-PCC_stat-estimate_boldmap.nii.gz").stat().st_size > 10_000
    assert (tmp_path / "sphere.png").stat().st_size > 10_000
