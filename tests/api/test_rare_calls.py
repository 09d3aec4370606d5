"""The Python calls, on inputs that are seldom given."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import edges
from matplotlib.figure import Figure

from bids_fc import Region, connectivity, estimate, load_study, plotting, shrink
from bids_fc.estimators.gradient.estimator import gs_function

pytestmark = pytest.mark.filterwarnings("ignore:The image names no space", "ignore:No confounds")
close = np.testing.assert_allclose


def regions(count):
    rng = np.random.default_rng(0)
    return [
        Region(rng.standard_normal((6, 60)) + rng.standard_normal(60), rng.uniform(0, 9, (6, 3))) for _ in range(count)
    ]


def of(study, image=None, **options):
    return connectivity(image or study.bold, options.pop("atlas", study.atlas), "ca", "none", **options).estimate


def test_an_image_counts_as_it_is_in_memory_and_not_as_its_file_is(study):
    expected, atlas = of(study), nib.load(study.atlas)
    atlas.affine[0, 3] += atlas.affine[0, 0]
    moved = nib.Nifti1Image(np.asarray(atlas.dataobj), atlas.affine)
    with_moved_atlas = of(study, atlas=atlas)
    close(with_moved_atlas, of(study, atlas=moved))
    assert not np.allclose(with_moved_atlas, expected, atol=1e-3)

    image = nib.load(study.bold)
    edited = image.get_fdata()
    edited[..., :60] = edited[..., 59::-1] * np.linspace(0.99, 1.01, len(edited))[:, None, None, None]
    of_edited = of(study, image, repetition_time=2)
    close(of_edited, of(study, nib.Nifti1Image(edited, image.affine), repetition_time=2))
    assert not np.allclose(of_edited, expected, atol=1e-3)


def test_a_file_outside_a_dataset_has_its_own_sidecar(study, tmp_path):
    path = shutil.copy(study.bold, tmp_path / f"scan{''.join(study.bold.suffixes)}")
    (tmp_path / "scan.json").write_text(json.dumps({"RepetitionTime": 0.7}))
    found = of(study, path)
    close(found, of(study, path, repetition_time=0.7))
    assert not np.allclose(found, of(study, path, repetition_time=2), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"space": "MNI305"}, "and not in MNI305"),
        ({"seeds": [(0, 0, 0)]}, "seeds is the path of a table"),
        ({"atlas": None}, "needs an atlas, or seeds"),
        ({"conditions": ["left", "right"]}, "once for each of the conditions"),
        ({"permutations": 99}, "about a whole dataset"),
    ],
)
def test_what_one_run_cannot_take(study, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        of(study, **options)


def test_confounds_that_come_with_a_mask_of_samples_are_refused(study):
    with pytest.raises(TypeError, match="give only the first result"):
        connectivity(study.bold, study.atlas, "ca", (pd.DataFrame({"x": np.arange(120.0)}), None))


def test_a_triangle_with_a_zero_is_mirrored():
    axes, triangle = Figure().subplots(), np.array([[1, 0.5, 0], [0, 1, -0.2], [0, 0, 1]])
    plotting.matrix(triangle, ax=axes)
    close(edges(axes.images[0].get_array().T), [0.5, 0, -0.2])


def test_shrinkage_takes_an_se_that_is_missing_for_one_person():
    rng = np.random.default_rng(0)
    matrices, se = np.array([np.corrcoef(rng.standard_normal((3, 30))) for _ in range(8)]), np.full((8, 3, 3), 0.2)
    se[0] = np.nan
    assert shrink(matrices, se)[1:, 0, 1].std() < matrices[1:, 0, 1].std()


def test_a_study_without_a_sign_or_an_se_has_no_diagonal_of_ones(analysed):
    study = load_study(analysed.out, "msfa")
    assert study.se is None and np.isnan(study.matrices[:, 0, 0]).all()
    close(study.to_frame().estimate, np.concatenate(list(map(edges, study.matrices))))
    with pytest.raises(TypeError, match="output folder"):
        load_study(study)


@pytest.mark.parametrize("method", ["reml", "joint"])
def test_a_region_alone_has_no_edges_and_a_diagonal_of_one(method):
    lone, flat = regions(1)[0], Region(np.ones((6, 60)), np.arange(18.0).reshape(6, 3))
    result = estimate([lone, flat], method)
    close(result.estimate, [[1, np.nan], [np.nan, np.nan]])
    assert result.status[0].tolist() == ["ok", "no_data"]


def test_the_published_test_between_networks_of_one_region_is_that_between_the_regions():
    named = [Region(region.series, region.coords, name=name) for region, name in zip(regions(2), "AB")]
    result = estimate(named, "msfa", test="published", networks={"X": ["A"], "Y": ["B"]})
    close(edges(result.extras["networksp"].values), edges(result.p))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gs_function(np.ones((2, 5)), np.ones((2, 5))), "two series of one length"),
        (lambda: gs_function(np.ones(5), np.ones(2)), "two series of one length"),
        (lambda: estimate(regions(2), "d", reference=regions(1)), "two reference regions"),
        (lambda: estimate(regions(2), "joint", background=regions(1)), "must be one Region"),
        (lambda: estimate(regions(2), "reml", model="published", refit=True), "needs --reml-model published and"),
    ],
)
def test_what_an_estimator_cannot_take(call, words):
    with pytest.raises(ValueError, match=words):
        call()
