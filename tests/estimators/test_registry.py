import os
import re
import shutil

import numpy as np
from helpers import ROOT, Study, checked, command, edges, matrix, one, table

from bids_fc.estimators.registry import ESTIMATORS


def test_the_manuals_one_file_gives_matrices_a_network_and_pages_at_both_levels(tmp_path):
    package = shutil.copytree(ROOT / "bids_fc", tmp_path / "bids_fc")
    example = re.search(r"```py\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL)[1]
    (package / "estimators/ranks").mkdir()
    (package / "estimators/ranks/entry.py").write_text(example)
    study = Study.simulate(tmp_path, "--subjects", 2, "--sessions", 1, "--input-type", "timeseries")
    for level in ("participant", "group"):
        arguments = study.data, study.out, level, "--estimators", "spearman", "--nprocs", 1
        checked(*command(*arguments), env=os.environ | {"PYTHONPATH": str(tmp_path)}, cwd=tmp_path)

    expected = [table(path).corr("spearman") for path in sorted(study.data.rglob("*timeseries.tsv"))]
    np.testing.assert_allclose(matrix(study.out / "sub-01", "spearman"), expected[0], atol=1e-6)
    mean = np.tanh(np.mean([np.arctanh(edges(own)) for own in expected], axis=0))
    np.testing.assert_allclose(edges(matrix(study.out / "group", "spearman", "mean")), mean, atol=1e-6)
    assert table(one(study.out / "sub-01", "*graphmetrics.tsv")).edges[0] == 6
    assert all("rank correlation" in (study.out / page).read_text() for page in ("sub-01.html", "group.html"))


def test_no_estimator_is_named_outside_its_package():
    """But for the defaults of the Python calls."""
    named = re.compile("[\"'](" + "|".join(name for name in ESTIMATORS if len(name) > 1) + ")[\"']")
    others = [path for path in (ROOT / "bids_fc").rglob("*.py") if not {"estimators", "api"} & set(path.parts)]
    assert len(others) > 100 and not [path.name for path in others if named.search(path.read_text())]
