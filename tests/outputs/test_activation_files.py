"""Each band and condition of the task model, in the files of both levels."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from helpers import Study, edges, matrix, one, table
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import stats

from bids_fc.outputs.records import read_estimate
from bids_fc.outputs.sets import find_results

CONTRASTS = ["right-left", "left"]
BANDS = [(0, 0.1), (0.1, 0.25)]


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    options = "--task", "--subjects", 3, "--sessions", 1, "--runs", 2, "--volumes", 121
    study = Study.simulate(tmp_path_factory.mktemp("task"), *options)
    plain = "--confounds", "none", "--high-pass", 0, "--alternative", "greater"
    study.run("--estimators", "ss", "--contrast", *CONTRASTS, "--bands", "0-0.1", "0.1-0.25", *plain)
    study.group()
    return study


@pytest.fixture(scope="module")
def voxel_fits(task):
    """Least squares on each region's voxels in the first run: the effects of left and right, and the residuals."""
    bold, labels = nib.load(task.file("sub-01*run-1*bold.nii.gz")).get_fdata(), nib.load(task.atlas).get_fdata()
    events = table(task.file("sub-01*run-1_events.tsv"))
    design = make_first_level_design_matrix(2.0 * np.arange(121), events, "spm", drift_model=None).to_numpy()
    fits = []
    for series in (bold[labels == label].T for label in range(1, 9)):
        percent = 100 * series / series.mean(axis=0)
        effects = np.linalg.lstsq(design, percent)[0]
        fits.append((effects[:2].mean(axis=1), percent - design @ effects))
    return fits


def activation(task, name):
    return table(one(task.out, f"{name}_space*_activation.tsv"))


def test_each_contrast_is_the_mean_of_the_voxels_least_squares(task, voxel_fits):
    found, (left, right) = activation(task, "sub-01*run-1"), np.array([effects for effects, _ in voxel_fits]).T
    assert list(found.contrast) == list(np.repeat(CONTRASTS, 8)) and list(found.name[:2]) == [
        "Occipital_L",
        "Occipital_R",
    ]
    np.testing.assert_allclose(found.estimate, np.r_[right - left, left], atol=1e-4)


@pytest.mark.parametrize("band", [0, 1])
@pytest.mark.parametrize("part, take", [("", lambda z: np.r_[z.real, z.imag]), ("real", np.real), ("imag", np.imag)])
def test_each_band_is_the_correlation_of_its_fourier_coefficients(task, voxel_fits, band, part, take):
    hertz = np.fft.rfftfreq(121, 2)
    inside = (hertz > BANDS[band][0]) & (hertz <= BANDS[band][1])
    voxels = [take(np.fft.rfft(residuals, axis=0)[inside]) for _, residuals in voxel_fits]
    means = np.array([own.mean(axis=1) for own in voxels])
    sd = np.sqrt([edges(own.T @ own).mean() for own in voxels])
    found = matrix(task.out, "ss", f"band{band + 1}{part}", before="sub-01*run-1*")
    np.testing.assert_allclose(edges(found), edges(means @ means.T / np.outer(sd, sd)), atol=1e-4)


@pytest.mark.parametrize("name", ["sub-01*run-1", "sub-01_task-blocks"])
def test_the_columns_follow_from_each_other(task, name):
    found = activation(task, name)
    np.testing.assert_allclose(found.p, stats.t.sf(found.estimate / found.se, found.df), rtol=1e-5)
    np.testing.assert_allclose(
        found.q, stats.false_discovery_control(found.p.to_numpy().reshape(2, 8), axis=1).ravel(), rtol=1e-6
    )
    expected = stats.t.interval(0.95, found.df, found.estimate, found.se)
    np.testing.assert_allclose([found.ci_lower, found.ci_upper], expected, atol=1e-6)


def test_pooling_averages_the_runs_and_narrows_the_interval(task):
    first, second, pooled = (activation(task, f"sub-01_task-blocks{run}") for run in ("_run-1", "_run-2", ""))
    np.testing.assert_allclose(pooled.estimate, (first.estimate + second.estimate) / 2, atol=1e-7)
    assert (pooled.runs == 2).all() and 0.6 < np.median(pooled.se / np.hypot(first.se, second.se) * np.sqrt(2)) < 0.9


def test_the_group_tests_the_subjects_means(task):
    found = activation(task, "task-blocks")
    subjects = [activation(task, f"sub-0{number}_task-blocks").estimate for number in (1, 2, 3)]
    expected, both_sides = (stats.ttest_1samp(subjects, 0, alternative=side) for side in ("greater", "two-sided"))
    q = stats.false_discovery_control(expected.pvalue.reshape(2, 8), axis=1).ravel()
    columns = [
        np.mean(subjects, axis=0),
        stats.sem(subjects),
        expected.statistic,
        expected.pvalue,
        q,
        *both_sides.confidence_interval(),
    ]
    np.testing.assert_allclose(found[["estimate", "se", "t", "p", "q", "ci_lower", "ci_upper"]].T, columns, rtol=1e-4)
    assert (found.n == 3).all()


def test_the_sample_gives_the_mean_length_of_a_subjects_runs(task):
    minutes = table(one(task.out, "*_sample.tsv")).set_index("variable").loc["minutes in a run"]
    assert minutes["n"] == 3 and minutes["mean"] == pytest.approx(2 * 121 / 60)


def test_an_estimate_records_the_digests_of_the_run_and_of_its_events(task):
    record = read_estimate(find_results(task.out)[0])
    endings = {name.rpartition("_")[2] for name in record.input_digests}
    assert {"bold.nii.gz", "events.tsv"} <= endings


def test_the_groups_page_has_a_figure_for_each_contrast(task, tmp_path):
    study = Study(task.data, shutil.copytree(task.out, tmp_path / "out"))
    study.group("--reports", "group")
    figures = sorted(study.out.glob("group/figures/*activation*.svg"))
    assert [path.name.rpartition("_")[2] for path in figures] == ["activation1.svg", "activation2.svg"]
    assert all(f"{contrast}: estimates and 95%" in (study.out / "group.html").read_text() for contrast in CONTRASTS)
