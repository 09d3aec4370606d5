"""What the group level warns of when a run lacks a region, or there are more sessions than reliability uses."""

import numpy as np
import pytest
from helpers import Study, table


@pytest.fixture(scope="module")
def lacking(tmp_path_factory):
    options = "--subjects", 3, "--sessions", 3, "--volumes", 60, "--input-type", "timeseries"
    study = Study.simulate(tmp_path_factory.mktemp("lacking"), *options)
    path = study.file("sub-02_ses-1*timeseries.tsv")
    table(path).assign(Frontal_L=np.nan).to_csv(path, sep="\t", index=False, na_rep="n/a")
    study.run("--atlas", "Simulated")
    return study


def test_a_model_and_graphs_name_the_region_that_they_leave_out(lacking):
    printed = lacking.group("--model", "age", "--permutations", 99, "--densities", 0.02, "--shrink", "--retest", 3, 1)
    expected = [
        "Regions that over 5% of the runs lack are left out of tangent space: Frontal_L.",
        "Regions that over 5% of the runs lack are left out of the graphs: Frontal_L.",
        "At a density of 0.02, some graphs have no edge.",
        "use each graph's own communities",
        "--shrink needs 5 subjects",
    ]
    assert [words for words in expected if words not in printed] == []
    assert not any(words in printed for words in ("--retest", "positive edges", "A few runs lack", "has no SEs"))


def test_without_them_only_the_choice_of_sessions_is_warned_of(lacking):
    warnings = [line for line in lacking.group("--density", 0.3).splitlines() if line.startswith("Warning")]
    assert warnings == [
        "Warning: task-rest_atlas-Simulated_meas-ca: Of the sessions 1, 2, 3, reliability compares sessions 1 and 2, "
        "by the order of their labels. "
        "Name two with --retest."
    ]
