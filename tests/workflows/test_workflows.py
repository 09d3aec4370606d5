"""The ready-made analyses that need no cluster or container."""

import json
import re
import sys

import numpy as np
from helpers import ROOT, Study, checked, edges, manual_pages, matrix, one, rewrite, sidecar, table


def test_the_rodent_analysis_with_small_voxels(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--volumes", 700)
    for path in study.data.rglob("*.nii.gz"):
        rewrite(path, lambda v, a: (v, np.diag([0.47, 0.47, 1, 1])))
    rewrite(study.atlas, lambda v, a: (v * (v < 4), a))
    atlas = study.atlas.rename(study.data / "rat.nii.gz")
    study.file("*bold.json").write_text('{"RepetitionTime": 0.5}')
    study.run("--config", ROOT / "workflows/rodent.toml", "--atlas", atlas, "--estimators", "reml", "fe")
    described = sidecar(study.out, "reml_stat-estimate_relmat")
    assert (described["WaveletBand"], described["Splines"], described["NetworkSettings"]["alpha"]) == (
        [0.0625, 0.125],
        30,
        0.01,
    )
    truth = edges(table(study.file("sub-01_relmat.tsv"), index_col=0).iloc[:3, :3])
    assert np.all(np.abs(edges(matrix(study.out, "reml")) - truth) < 3 * edges(matrix(study.out, "reml", "se")))
    assert np.all(np.abs(edges(matrix(study.out, "fe")) - truth) < 0.3)


def test_a_run_too_short_for_the_wavelet(study):
    study.refused(65, "too short for wavelet level 4", options=["--config", ROOT / "workflows/rodent.toml"])


def test_the_task_analysis(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--task")
    study.run("--config", ROOT / "workflows/task.toml", "--estimators", "ss", "--contrast", "right - left")
    assert np.sign(table(one(study.out, "*activation.tsv")).t[:2]).tolist() == [1, -1]


def test_overlapping_networks_from_a_users_table(study):
    (path := study.data / "networks.csv").write_text("Name;Network\nFrontal_L;A\n6;A\nfrontal_l;B\n1;B\nTemporal_L;C\n")
    study.run("--estimators", "msfa", "--network-table", path)
    assert matrix(study.out, "msfa", "networksp").notna().loc["A"].to_dict() == {"A": False, "B": False, "C": True}


def test_a_users_own_graph_gives_the_apps_numbers(study, tmp_path):
    printed = checked(sys.executable, ROOT / "workflows/own_graph.py", study.data, study.atlas, "work", cwd=tmp_path)
    study.run("--estimators", "reml")
    assert printed.strip().endswith(f"{edges(matrix(study.out, 'reml')).max():.3f}")


def test_the_descriptor_is_in_step_with_the_parser():
    assert json.loads((ROOT / "boutiques.json").read_text()) == json.loads(
        checked(sys.executable, ROOT / "workflows/descriptor.py")
    ), "run: make descriptor"


def test_the_page_of_options_is_in_step_with_the_parser():
    made = checked(sys.executable, ROOT / "workflows/options_page.py")
    assert (ROOT / "docs/options.md").read_text() == made, "run: make descriptor"


def test_links_in_the_manual_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}

    links = [(page, link) for page in manual_pages() for link in re.findall(r"\]\((?!http)(.*?)\)", page.read_text())]
    assert len(links) > 40
    for page, link in links:
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {link}"
