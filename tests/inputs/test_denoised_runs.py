"""Voxels that another tool has denoised."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import Study, matrix, one, rewrite, sidecar, table
from simulations.disturbances import butterworth, regressed, wandering_regressors

from bids_fc.inputs.timeline.motion_filter import filtered_columns

KEPT = ~np.isin(np.arange(120), [0, 40, 41, 90])


def denoise(study, change):
    rewrite(study.bold, lambda values, affine: (change(values.astype(float)).astype(np.float32), affine))
    for path in study.data.glob("sub-01/func/*desc-preproc_bold*"):
        path.rename(path.with_name(path.name.replace("preproc", "denoised")))


def test_xcpds_image_without_its_censored_volumes(study):
    study.estimate("--confounds", "none", "--high-pass", 0, "--dummy-scans", 0)
    means = table(one(study.out, "*timeseries.tsv")).to_numpy().T
    design = wandering_regressors(np.random.default_rng(0), 120)[KEPT, :10]
    denoise(study, lambda values: regressed(values[..., KEPT], design))
    outliers = study.data / "sub-01/func/sub-01_task-rest_outliers.tsv"
    pd.DataFrame({"framewise_displacement": 1 - KEPT}).to_csv(outliers, sep="\t", index=False)

    found = study.estimate("--input-desc", "denoised")
    np.testing.assert_allclose(found, np.corrcoef(regressed(means[:, KEPT], design)), atol=1e-4)
    described = sidecar(study.out, "timeseries")
    assert (described["CensoredVolumes"], described["InformativeDimensions"]) == ([0, 40, 41, 90], 116 - 1 - 10)
    assert described["EarlierCleaning"] == {
        "Filtered": False,
        "StopBandRefilled": False,
        "OtherEmptyDirections": 10,
        "Known": True,
        "FilledBand": None,
    }
    assert matrix(study.out, before="*feature-denoised*").equals(found)


def test_runs_of_another_desc_are_pointed_out(study):
    study.refused(18, "desc-aroma", "--input-desc preproc", options=["--input-desc", "aroma"])
    denoise(study, lambda values: values)
    study.refused(18, "--input-desc denoised")


def test_a_desc_is_refused_for_region_series_that_have_none(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--volumes", 60, "--input-type", "timeseries")
    study.refused(18, "Leave --input-desc out", options=["--input-desc", "aroma"])


@pytest.mark.parametrize("confounds, warns", [("motion", True), ("none", False)])
def test_our_own_confounds_after_an_earlier_filter_bring_a_warning(study, confounds, warns):
    rewrite(study.bold, lambda values, affine: (butterworth(values.astype(float), 2.0).astype(np.float32), affine))
    assert ("Confounds were regressed after an earlier filter" in study.run("--confounds", confounds)) == warns


@pytest.mark.parametrize("mark", [0.0, np.nan])
def test_blank_volumes_are_censored(study, mark):
    study.estimate("--confounds", "none", "--high-pass", 0, "--dummy-scans", 0)
    means = table(one(study.out, "*timeseries.tsv"))
    denoise(study, lambda values: np.where(KEPT, values - values.mean(axis=3, keepdims=True), mark))
    np.testing.assert_allclose(study.estimate("--input-desc", "denoised"), means[KEPT].corr(), atol=1e-4)
    assert sidecar(study.out, "timeseries")["CensoredVolumes"] == [0, 40, 41, 90]


def test_that_warning_names_both_bands_and_ends_once_its_advice_is_taken(study):
    rewrite(study.bold, lambda values, affine: (butterworth(values.astype(float), 2.0).astype(np.float32), affine))
    printed = study.run("--confounds", "motion", "--low-pass", 0.2)
    told = r"frequencies from about (\S+) to (\S+) Hz, and this command kept those from 0.01 to 0.2 Hz\."
    low, high = map(float, re.search(told, printed).groups())
    assert low < 0.015 and 0.07 < high < 0.13
    assert "earlier filter" not in study.run(
        "--confounds", "motion", "--high-pass", low, "--low-pass", high, "--overwrite"
    )


@pytest.mark.parametrize("lists_sources", [True, False])
def test_xcpds_smoothed_runs_have_the_tr_and_the_parts_of_the_unsmoothed(study, lists_sources):
    stem, folder = study.bold.name.partition("_desc")[0], study.bold.parent
    parts = [stem.replace("_space", f"_run-{run}_space") for run in (1, 2)]
    for name in (*parts, stem):
        unsmoothed = {"Sources": [f"bids::sub-01/func/{part}_desc-denoised_bold.nii.gz" for part in parts]}
        sources = {"Sources": [f"bids::sub-01/func/{name}_desc-denoised_bold.nii.gz"]} if lists_sources else {}
        for desc, metadata in (
            ("denoised", unsmoothed if name == stem else {"RepetitionTime": 1.7}),
            ("denoisedSmoothed", {"FWHM": 6} | sources),
        ):
            (folder / f"{name}_desc-{desc}_bold.json").write_text(json.dumps(metadata))
        shutil.copy(study.bold, folder / f"{name}_desc-denoisedSmoothed_bold.nii.gz")
    assert "no run counts twice" in study.run("--input-desc", "denoisedSmoothed")
    assert [json.loads(path.read_text())["RepetitionTime"] for path in study.out.rglob("*timeseries.json")] == [1.7] * 2


@pytest.mark.parametrize(("band", "tr"), [((15, 30), 2), ((18, 30), 2), ((20, 40), 2), ((31, 44), 2), ((6, 30), 1)])
def test_a_notch_that_stops_most_frequencies_is_refused(band, tr):
    with pytest.raises(ValueError, match="real head motion would go too"):
        filtered_columns(np.zeros((20, 6)), band, tr)
