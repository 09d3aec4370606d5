"""What nilearn's users bring to ``connectivity``."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix

from bids_fc import connectivity

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RNG = np.random.default_rng(0)
LABELS = np.repeat([1, 2, 3], 8).reshape(6, 2, 2)
MOTION = np.vstack([np.zeros((2, 6)), RNG.normal(0, 0.05, (78, 6)).cumsum(axis=0)]).round(7)
EVENTS = pd.DataFrame({"onset": np.arange(8.0, 150, 25), "duration": 9.0, "trial_type": ["a", "b"] * 3})
DESIGN = make_first_level_design_matrix(2.0 * np.arange(80), EVENTS, "spm + derivative + dispersion", drift_model=None)
VALUES = 100 + RNG.standard_normal((6, 2, 2, 80)) + MOTION[:, 0] + 2 * DESIGN.a.to_numpy()
MEANS = np.array([VALUES[label == LABELS].mean(axis=0) for label in (1, 2, 3)]).T


def estimate(estimator="ca", confounds="none", **options):
    image, atlas = nib.Nifti1Image(VALUES, np.eye(4)), nib.Nifti1Image(LABELS.astype(np.int16), np.eye(4))
    return connectivity(image, atlas, estimator, confounds, repetition_time=2, high_pass=0, nprocs=1, **options)


def assert_regressed(result, regressors, rows=slice(None)):
    design = np.c_[np.ones(80), regressors][rows]
    residuals = MEANS[rows] - design @ np.linalg.lstsq(design, MEANS[rows])[0]
    np.testing.assert_allclose(result.estimate, np.corrcoef(residuals.T), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("rp_rest.txt", lambda path: np.savetxt(path, MOTION, fmt="%16.7e")),
        ("rest_mcf.par", lambda path: np.savetxt(path, MOTION, fmt="%.7f", delimiter="  ", newline="  \n")),
        ("dfile.1D", lambda path: np.savetxt(path, MOTION, header="3dvolreg matrices")),
        ("bare.csv", lambda path: np.savetxt(path, MOTION, delimiter=",")),
        ("named.txt", lambda path: np.savetxt(path, MOTION, header="x y z a b c", comments="")),
        ("indexed.csv", lambda path: pd.DataFrame(MOTION).to_csv(path)),
        ("numbered.csv", lambda path: pd.DataFrame(MOTION).to_csv(path, index=False)),
    ],
)
def test_motion_files_of_other_programs(tmp_path, name, write):
    write(tmp_path / name)
    assert_regressed(estimate(confounds=str(tmp_path / name)), MOTION)


def test_a_list_of_tables_is_regressed_side_by_side(tmp_path):
    np.savetxt(path := tmp_path / "rp.txt", MOTION[:, :2])
    assert_regressed(estimate(confounds=[str(path)]), MOTION[:, :2])
    assert_regressed(estimate(confounds=[path, pd.DataFrame(MOTION[:, 2:4]), MOTION[:, 4:]]), MOTION)


def test_events_come_as_a_frame_or_a_file(tmp_path):
    EVENTS.to_csv(path := tmp_path / "design.csv", index=False)
    for events in (EVENTS, [EVENTS.astype({"trial_type": "category"})], path):
        assert_regressed(estimate(events=events, task_regression="hrf"), DESIGN)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"events": EVENTS}, "events were not used"),
        ({"events": EVENTS.assign(onset=EVENTS.onset / 2), "task_regression": "hrf"}, "in volumes"),
    ],
)
def test_doubts_about_events_are_warnings(options, words):
    with pytest.warns(UserWarning, match=words):
        estimate(**options)


def test_a_sample_mask_censors_at_the_true_times():
    kept = ~np.isin(np.arange(80), [0, 1, 30, 31, 79])
    for mask in (kept, np.flatnonzero(kept), np.flatnonzero(kept).tolist()):
        result = estimate(confounds=MOTION, events=EVENTS, task_regression="hrf", sample_mask=mask)
        assert_regressed(result, np.c_[MOTION, DESIGN], kept)
    assert_regressed(estimate(sample_mask=kept), np.empty((80, 0)), kept)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mask_img": "mask.nii"}, "Give it as mask"),
        ({"t_r": 2}, "as repetition_time"),
        ({"standardize": False}, "Leave it out"),
        ({"confounds": (pd.DataFrame(MOTION), np.arange(70))}, "as sample_mask"),
        ({"confounds": ["simple", "rp.txt"]}, "not a list of both"),
        ({"confounds": [MOTION, MOTION[1:]]}, "79 to 80 rows"),
        ({"events": EVENTS.drop(columns="onset")}, "the columns onset"),
        ({"events": [EVENTS, EVENTS]}, "one frame or path"),
        ({"sample_mask": np.arange(1, 81)}, "from 0 to 79"),
        ({"sample_mask": np.ones(80, dtype=int)}, "as booleans"),
        ({"sample_mask": np.ones(70, dtype=bool)}, "70 booleans"),
        ({"sample_mask": np.arange(70.0)}, "as integers"),
    ],
)
def test_what_cannot_be_taken_points_to_our_argument(options, words):
    with pytest.raises(ValueError, match=words):
        estimate(**options)


def test_given_events_reach_the_model_of_activation():
    assert estimate("ss", events=EVENTS).details["Conditions"] == ["a", "b"]
