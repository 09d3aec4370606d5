"""Combining runs."""

import numpy as np
import pytest
from helpers import Study, edit_json, matrix, rewrite, sidecar, table


@pytest.fixture
def two_runs(tmp_path):
    return Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--runs", 2, "--volumes", 100)


def test_each_run_is_cleaned_by_itself_whatever_its_length_gain_and_offset(two_runs):
    rewrite(two_runs.file("*run-2*bold.nii.gz"), lambda values, affine: (3 * values[..., :80] + 500, affine))
    two_runs.run("--confounds", "none")
    alone = [table(path).to_numpy() for path in sorted(two_runs.out.rglob("*timeseries.tsv"))]
    found = two_runs.estimate("--confounds", "none", "--combine-runs")
    joined = table(next(two_runs.out.rglob("*timeseries.tsv"))).to_numpy()
    gain = joined[100:].std() / alone[1].std()
    np.testing.assert_allclose(joined, np.vstack([alone[0] / gain, gain * alone[1]]), atol=1e-4)
    np.testing.assert_allclose(found, np.corrcoef(joined.T), atol=1e-7)
    assert gain**2 == pytest.approx(1 / 3, rel=0.25) and sidecar(two_runs.out, "timeseries")["RunLengths"] == [100, 80]


def test_no_step_is_taken_across_the_join(two_runs):
    options = "--estimators", "gs", "ca", "--gs-band", "none"
    two_runs.run(*options)
    alone = [table(path, index_col=0) for path in two_runs.out.rglob("*meas-gs_stat-estimate_relmat.tsv")]
    two_runs.estimate(*options, "--combine-runs")
    np.testing.assert_allclose(matrix(two_runs.out, "gs"), (alone[0] + alone[1]) / 2, atol=1e-7)


def test_runs_that_differ_in_tr_are_not_combined(two_runs):
    edit_json(two_runs.file("*run-2*bold.json"), RepetitionTime=1.5)
    two_runs.refused(65, "differ in their TR: 2 s against 1.5 s", options=["--combine-runs"])


def test_runs_that_differ_in_grid_are_not_combined(two_runs):
    rewrite(two_runs.file("*run-2*bold.nii.gz"), lambda values, affine: (values[:-1], affine))
    two_runs.refused(65, "differ in their grid", options=["--combine-runs"])
