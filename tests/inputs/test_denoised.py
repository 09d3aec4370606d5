"""What other tools say of their denoising, motion and coverage."""

import numpy as np
import pandas as pd
import pytest
from helpers import one, sidecar, table
from inputs.series_data import CENSORED, SERIES, dataset, xcpd
from nilearn import signal
from scipy.interpolate import make_interp_spline

from bids_fc.inputs.atlases.files import AtlasSource
from bids_fc.inputs.bids.names import Acquisition, functional_files
from bids_fc.inputs.discovery import new_reader
from bids_fc.inputs.settings import Cleaning

TR = 0.8
HASH = "_hash-1a2b+e083"
DENOISED = "space-fsLR_den-91k_desc-denoised_bold.json"
KEPT = ~CENSORED & (np.arange(90) < 88)
WALKS = np.random.default_rng(2).standard_normal((90, 6)).cumsum(axis=0)
DESIGN = pd.DataFrame(WALKS * [1, 1e-2, 100, 1, 1, 1], columns=["trans_x", "rot_x", "csf", "a", "b", "cosine00"])
BAND = {"Bandpass filter": {"High-pass cutoff (Hz)": 0.01, "Low-pass cutoff (Hz)": 0.2, "Filter order": 2}}


def timeline(folder, files):
    root, reader = dataset(folder, files).data, new_reader("timeseries", "preproc")
    neighbours = tuple(functional_files(root / "sub-01"))
    (series,) = filter(reader.is_run, neighbours)
    found = reader.match(Acquisition(root, reader.run_entities(series), (series,), neighbours), AtlasSource(""), None)
    return reader.timeline(found, reader.inspect(found), Cleaning(("none",), 0.0, None, None, None), TR)


def residuals(values, design, rows=slice(None)):
    return values - design @ np.linalg.lstsq(design[rows], values[rows], rcond=None)[0]


def as_xcpd_prepares(frame, **band):
    known = np.flatnonzero(KEPT)
    filled = make_interp_spline(known, frame.to_numpy()[KEPT])(np.arange(90))
    filled[: known[0]], filled[known[-1] :] = filled[known[0]], filled[known[-1]]
    detrended = residuals(filled, np.vander(np.arange(90.0), 2))
    return signal.butterworth(detrended, 1 / TR, padtype="constant", padlen=89, copy=True, **band)


def xcpd_with(series, design, name="design.tsv", **metadata):
    outliers = pd.DataFrame({f"framewise_displacement{HASH}": ~KEPT * 1, f"exact_20{HASH}": 1})
    own = {name: design, "outliers.tsv": outliers, DENOISED: {"RepetitionTime": TR} | metadata}
    return xcpd("atlas-X_stat-mean", pd.DataFrame(series[KEPT], columns=list("ABCD"))) | own


def largest_cosine(series, design):
    series, design = (values[KEPT] / np.linalg.norm(values[KEPT], axis=0) for values in (series, design))
    return abs(series.T @ design).max()


@pytest.mark.filterwarnings("ignore:The frequency specified")
@pytest.mark.parametrize(
    "filters, band",
    [
        (BAND, {"high_pass": 0.01, "low_pass": 0.2, "order": 2}),
        ({"High-pass filter": {"cutoff (Hz)": 0.02, "Filter order": 4}}, {"high_pass": 0.02, "order": 4}),
        ({"Low-pass filter": {"cutoff (Hz)": 0.1, "Filter order": 1}}, {"low_pass": 0.1, "order": 1}),
        ({"Low-pass filter": {"cutoff (Hz)": 0.7, "Filter order": 2}}, {"low_pass": 0.7, "order": 2}),
        (None, {}),
    ],
)
@pytest.mark.parametrize("name", ["design.tsv", "desc-preproc_design.tsv"])
def test_xcpds_series_are_orthogonal_to_the_prepared_design(tmp_path, filters, band, name):
    cleaned = residuals(as_xcpd_prepares(SERIES, **band), as_xcpd_prepares(DESIGN, **band), KEPT)
    written = DESIGN.assign(voxelwise=np.nan).add_suffix(HASH)
    found = timeline(tmp_path, xcpd_with(cleaned, written, name, SoftwareFilters=filters)).denoising
    assert found.design.shape == (90, 6) and largest_cosine(cleaned, found.design) < 1e-6
    assert found.regressors == 6 and np.array_equal(found.kept, KEPT)


def test_early_xcpd_fitted_before_its_filter_and_spared_the_signal_columns(tmp_path):
    written = DESIGN.rename(columns={"b": "signal__b"}).assign(linear_trend=np.arange(90), intercept=1)
    noise = residuals(DESIGN.drop(columns="b").to_numpy(), DESIGN[["b"]].to_numpy())
    cleaned = residuals(SERIES.to_numpy(), np.c_[noise, np.arange(90), np.ones(90)], KEPT)
    unfiltered = timeline(tmp_path, xcpd_with(cleaned, written)).denoising
    assert unfiltered.regressors == 4 and largest_cosine(cleaned, unfiltered.design) < 1e-8
    for stated in ({"Freq Band": [0.01, 0.08]}, {"SoftwareFilters": BAND}):
        filtered = timeline(tmp_path, xcpd_with(cleaned, written, **stated)).denoising
        assert filtered.regressors == 4 and filtered.design is None


@pytest.mark.parametrize(
    "metadata, regressors",
    [
        ({}, None),
        ({"NuisanceParameters": "36P"}, 36),
        ({"Sources": ["bids:preprocessed:sub-01_bold.dtseries.nii"]}, 0),
        ({"Sources": ["bids::sub-01_design.tsv"]}, None),
    ],
)
def test_xcpd_without_its_design(tmp_path, metadata, regressors):
    assert timeline(tmp_path, xcpd("atlas-X", SERIES) | {DENOISED: metadata}).denoising.regressors == regressors


GIGA = {"ConfoundRegressors": ["cosine00", "csf", "white_matter"], "ICAAROMANoiseComponents": ["aroma_motion_01"]}
PATTERNS = ["(trans|rot)_[xyz]", "(trans|rot)_[xyz]_power2", "c_comp_cor_0[0-4]", "global_signal"]


@pytest.mark.parametrize(
    "entity, metadata, expected",
    [
        ("desc-denoiseSimple", GIGA, (2, None)),
        ("desc-denoiseIcaaroma", GIGA, (3, None)),
        ("feature-a", {"Setting": {"ConfoundsRemoval": PATTERNS}}, (18, None)),
        ("feature-a", {"Setting": {"ICAAROMA": False}}, (0, None)),
        ("feature-a", {"Setting": {"ICAAROMA": True}}, (None, None)),
        ("stat-mean", {"ConfoundColumns": ["csf", "cosine00"], "DegreesOfFreedom": 80}, (1, 80)),
        ("stat-mean", {"DegreesOfFreedom": 80, "InformativeDimensions": 30}, (None, 30)),
        ("stat-mean", {}, (None, None)),
    ],
)
def test_the_counts_in_sidecars(tmp_path, entity, metadata, expected):
    stem = f"atlas-X_{entity}_timeseries"
    found = timeline(tmp_path, {f"{stem}.tsv": SERIES, f"{stem}.json": metadata}).denoising
    assert (found.regressors, found.dof) == expected and found.kept.all()


@pytest.mark.parametrize("series", [SERIES, SERIES[~CENSORED]], ids=["interpolated", "dropped"])
def test_the_threshold_applies_to_the_filtered_displacement_at_true_times(tmp_path, series):
    filtered = np.where(np.isin(np.arange(90), [40, 80]), 0.4, 0.1)
    motion = pd.DataFrame({"framewise_displacement": 0.6, "framewise_displacement_filtered": filtered})
    study = dataset(tmp_path, xcpd("atlas-X", series.add_suffix(HASH)) | {"motion.tsv": motion.add_suffix(HASH)})
    found = study.estimate("--atlas", "X", "--fd-threshold", 0.3)
    pd.testing.assert_frame_equal(found, SERIES[~CENSORED & (filtered < 0.3)].corr(), check_names=False, atol=1e-8)
    described = sidecar(study.out, "timeseries")
    assert described["CensoredVolumes"] == [0, 30, 31, 40, 77, 80] and "filtered one" in " ".join(described["Warnings"])
    assert described["MeanFramewiseDisplacement"] == pytest.approx(filtered.mean())


def test_dropped_rows_without_their_outliers_have_no_times(tmp_path):
    files = {name: content for name, content in xcpd("atlas-X", SERIES[~CENSORED]).items() if name != "outliers.tsv"}
    study = dataset(tmp_path, files)
    study.refused(65, "4 volumes", "no table of outliers", options=["--atlas", "X", "--high-pass", 0.02])
    study.refused(65, "--fd-threshold needs", options=["--atlas", "X", "--fd-threshold", 0.3])


SHARES = pd.DataFrame({"Node": list("DCBA"), "coverage": [0.55, 1, 0.9, 0.85]})


@pytest.mark.parametrize(
    "name, content",
    [
        ("stat-coverage_bold.tsv", SHARES.add_suffix(HASH)),
        ("stat-coverage_bold.tsv", SHARES.set_index("Node").T.add_suffix(HASH)),
        ("coverage.tsv", SHARES),
        ("timeseries.json", {"Coverage": [0.85, 0.9, 1, 0.55]}),
    ],
    ids=["rows", "columns", "early", "sidecar"],
)
def test_coverage_is_the_other_tools(tmp_path, name, content):
    study = dataset(tmp_path, xcpd("atlas-X_stat-mean", SERIES) | {f"space-fsLR_atlas-X_{name}": content})
    assert study.estimate("--atlas", "X", "--min-coverage", 0.8).isna().all().tolist() == [False, False, False, True]
    np.testing.assert_allclose(table(one(study.out, "*_nodeindices.tsv")).coverage, [0.85, 0.9, 1, 0.55])
