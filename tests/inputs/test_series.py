"""Region series, as each tool writes them."""

import shutil

import numpy as np
import pytest
from helpers import Study, app, edges, matrix, one, sidecar, table
from inputs.series_data import CENSORED, SERIES, dataset, xcpd

from bids_fc import Region, estimate


@pytest.mark.parametrize("stem", ["atlas-X", "seg-X_stat-mean", "atlas-X_stat-mean"])
@pytest.mark.parametrize("series", [SERIES, SERIES[~CENSORED]], ids=["interpolated", "dropped"])
def test_xcpd_with_its_censoring(tmp_path, stem, series):
    study = dataset(tmp_path, xcpd(stem, series))
    np.testing.assert_allclose(study.estimate("--atlas", "X"), SERIES[~CENSORED].corr(), atol=1e-8)
    described = sidecar(study.out, "timeseries")
    assert (described["RepetitionTime"], described["CensoredVolumes"]) == (0.8, [0, 30, 31, 77])
    assert described["MeanFramewiseDisplacement"] == pytest.approx(0.1 + 4 / 90)


def test_a_parcel_without_coverage_keeps_its_row(tmp_path):
    found = dataset(tmp_path, xcpd("atlas-X", SERIES.assign(B=np.nan))).estimate("--atlas", "X")
    assert found.isna().all().tolist() == [False, True, False, False]


def test_outliers_that_do_not_fit_are_refused(tmp_path):
    dataset(tmp_path, xcpd("atlas-X", SERIES[:70])).refused(65, "70 rows", "90 volumes", options=["--atlas", "X"])


def test_giga_connectome_without_the_times_of_its_scrubbed_rows(tmp_path):
    stem = "seg-X_desc-denoiseScrubbing2_timeseries"
    metadata = {"SamplingFrequency": 0.5, "NumberOfVolumesDiscardedByMotionScrubbing": 7}
    study = dataset(tmp_path, {f"{stem}.tsv": SERIES.set_axis(range(4), axis=1), f"{stem}.json": metadata})
    study.refused(65, "gs needs each volume's true time", "Use ca", options=["--atlas", "X", "--estimators", "gs"])
    np.testing.assert_allclose(study.estimate("--atlas", "X"), SERIES.corr(), atol=1e-8)
    assert sidecar(study.out, "timeseries")["RepetitionTime"] == 2


def test_halfpipe_without_a_header(tmp_path):
    stem = "task-rest/feature-corr_atlas-X_timeseries"
    content = SERIES.assign(D=np.nan).to_csv(sep="\t", index=False, header=False, na_rep="nan")
    study = dataset(tmp_path, {f"{stem}.tsv": content, f"{stem}.json": {"SamplingFrequency": 2.0}})
    np.testing.assert_allclose(study.estimate("--atlas", "X").iloc[:3, :3], SERIES.corr().iloc[:3, :3], atol=1e-8)
    assert sidecar(study.out, "timeseries")["RepetitionTime"] == 2


def test_a_plain_table_needs_a_tr(tmp_path):
    study = dataset(tmp_path, {"atlas-X_timeseries.tsv": SERIES.to_csv(sep=";", decimal=",", index=False)})
    study.refused(65, "--repetition-time", options=["--atlas", "X"])
    np.testing.assert_allclose(study.estimate("--atlas", "X", "--repetition-time", 2), SERIES.corr(), atol=1e-8)


def test_a_truncated_table_is_refused(tmp_path):
    study = dataset(tmp_path, xcpd("atlas-X", SERIES.to_csv(sep="\t", index=False)[:-20]))
    study.refused(65, "line 91", options=["--atlas", "X"])


def test_an_estimator_that_needs_voxels_names_those_that_can_run(tmp_path):
    study = dataset(tmp_path, xcpd("atlas-X", SERIES))
    study.refused(
        64,
        "joint needs each region's voxels",
        "ca, partial, gppi, gs, gsf",
        options=["--atlas", "X", "--estimators", "joint"],
    )


def test_our_own_series_give_our_own_matrix(study, tmp_path):
    expected = study.estimate("--fd-threshold", 0.6)
    again = Study(shutil.copytree(study.out, tmp_path / "first"), tmp_path / "again")
    np.testing.assert_allclose(again.estimate("--atlas", "Simulated"), expected, atol=1e-7)
    assert (
        sidecar(again.out, "timeseries")["CensoredVolumes"] == sidecar(study.out, "timeseries")["CensoredVolumes"] != []
    )


def test_the_group_mean_of_real_children_is_numpys(shared, tmp_path):
    paths = sorted(shared.glob("data/cohort/sub-*/func/*_timeseries.tsv"))[:5]
    options = "--participant-label", *(path.name[:7] for path in paths), "--nprocs", 1, "--reports", "none"
    assert [app(shared / "data/cohort", tmp_path, level, *options)[0] for level in ("participant", "group")] == [0, 0]
    expected = np.tanh(np.mean([np.arctanh(edges(table(path).corr())) for path in paths], axis=0))
    np.testing.assert_allclose(edges(matrix(tmp_path / "group", "ca", "mean")), expected, atol=1e-6)
    assert table(one(tmp_path / "group", "*_runs.tsv")).mean_fd.isna().all()


def test_p_values_hold_their_level_on_the_filtered_series_of_different_children(shared):
    paths = sorted(shared.glob("data/cohort/sub-*/func/*_timeseries.tsv"))[:116]
    rows = [np.loadtxt(path, skiprows=1, usecols=region)[None, :122] for region, path in enumerate(paths)]
    p = edges(estimate([Region(row, np.zeros((1, 3))) for row in rows], "ca").p)
    assert 0.035 < np.mean(p < 0.05) < 0.065
