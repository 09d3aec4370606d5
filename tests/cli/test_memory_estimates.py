"""The memory that a dry run forecasts, from the sizes of the arrays that a run will hold."""

import math
import re

import nibabel as nib
import numpy as np
import pytest
from helpers import Study

VOLUMES, SHAPE, REGIONS, LARGEST = 900, (60, 60, 60), 100, 3000


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """A dry run reads no voxel, so the image is a header and a hole."""
    folder = tmp_path_factory.mktemp("large")
    path = folder / "data/sub-01/func/sub-01_task-rest_space-MNI152NLin6Asym_desc-preproc_bold.nii"
    path.parent.mkdir(parents=True)
    header = nib.Nifti1Image(np.zeros((*SHAPE, 1), np.int16), np.diag([2, 2, 2, 1])).header
    header.set_data_shape((*SHAPE, VOLUMES))
    header.set_data_offset(352)
    with path.open("wb") as file:
        header.write_to(file)
        file.truncate(352 + 2 * math.prod(SHAPE) * VOLUMES)
    labels = np.zeros(math.prod(SHAPE), np.int16)
    labels[: LARGEST + 100 * (REGIONS - 1)] = np.repeat(np.arange(REGIONS) + 1, [LARGEST] + [100] * (REGIONS - 1))
    nib.save(nib.Nifti1Image(labels.reshape(SHAPE), np.diag([2, 2, 2, 1])), folder / "atlas.nii")
    return Study(folder / "data", folder / "out")


def options_for(study):
    return "--atlas", study.data.parent / "atlas.nii", "--confounds", "none", "--repetition-time", 2, "--high-pass", 0


def forecast(study, *options):
    return int(re.search(r"about (\d+) MB of memory", study.run(*options_for(study), "--dry-run", *options))[1])


@pytest.fixture(scope="module")
def plain(large):
    return forecast(large)


def test_the_forecast_counts_the_series_a_sample_of_the_brain_the_bases_and_the_matrices(plain):
    series = 8 * (LARGEST + 100 * (REGIONS - 1) + 50_000 / 0.3) * VOLUMES + 64 * LARGEST * VOLUMES
    others = 30 * math.prod(SHAPE) + 48 * VOLUMES**2 + 400 * REGIONS**2
    assert plain == math.ceil(450 + (series + others) / 2**20)


@pytest.mark.parametrize(
    ("options", "jax", "added"),
    [
        (("--window", 30), 0, 6 * REGIONS**2 * VOLUMES),
        (("--estimators", "ca", "reml", "--window", 30), 550, 16 * LARGEST**2),
        (("--estimators", "reml", "--reml-solver", "exact"), 550, 16 * LARGEST**2 + (8 * REGIONS + 1200) * VOLUMES**2),
    ],
)
def test_the_hungriest_estimator_adds_its_own(large, plain, options, jax, added):
    assert forecast(large, *options) == pytest.approx(plain + jax + added / 2**20, abs=1)


def test_a_run_is_refused_only_if_it_needs_more_than_mem(large, plain):
    assert forecast(large, "--mem", plain) == plain
    large.refused(64, f"needs about {plain} MB", options=(*options_for(large), "--mem", plain - 1))
