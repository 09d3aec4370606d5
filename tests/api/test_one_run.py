"""``connectivity`` against the app, and results that print, export and plot themselves."""

import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import SCHAEFER_100, Study, app, checked, edges, matrix, one, table
from matplotlib.figure import Figure
from nilearn.image import get_data

import bids_fc
from bids_fc import connectivity, estimate, fit_model, load_study, plotting

pytestmark = pytest.mark.filterwarnings("ignore:The image names no space", "ignore:No confounds")


def in_memory(path):
    image = nib.load(path)
    if isinstance(image, nib.Cifti2Image):
        return nib.Cifti2Image(image.get_fdata(), image.header)
    return nib.Nifti1Image(image.get_fdata(), image.affine)


def assert_as_in_app(result, out):
    np.testing.assert_allclose(result.estimate, matrix(out, result.estimator), atol=1e-6)
    np.testing.assert_allclose(result.se, matrix(out, result.estimator, "se"), atol=1e-6)
    assert list(result.names) == list(matrix(out, result.estimator))


def test_a_real_run_gives_the_apps_numbers_from_a_path_and_from_an_image(shared, tmp_path):
    atlas, data = shared / SCHAEFER_100, shared / "data/rest"
    options = "--atlas", atlas, "--confounds", "none", "--estimators", "joint", "--reports", "none"
    assert app(data, tmp_path, "participant", *options)[0] == 0
    bold, mask = one(data, "*bold.nii.gz"), one(data, "*mask.nii.gz")
    assert_as_in_app(connectivity(bold, atlas), tmp_path)
    assert_as_in_app(
        connectivity(in_memory(bold), nib.load(atlas), repetition_time=1.5, mask=in_memory(mask)), tmp_path
    )


def test_a_cifti_run_gives_the_apps_numbers(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--volumes", 100, "--input-type", "cifti")
    path, atlas = study.file("*dtseries.nii"), study.file("*dlabel.nii")
    study.run("--atlas", atlas, "--confounds", "motion", "--estimators", "ca", "joint")
    assert_as_in_app(connectivity(path, atlas, confounds="motion"), study.out)
    motion = table(study.confounds).filter(regex="^(trans|rot)_.$")
    with pytest.warns(UserWarning, match="TR of 2 s was taken from the image's header"):
        assert_as_in_app(connectivity(in_memory(path), in_memory(atlas), "ca", motion), study.out)


def test_confounds_come_as_a_preset_a_frame_or_an_array(study):
    study.run("--confounds", "24p", "--low-pass", 0.2)
    frame = table(study.confounds).filter(regex="^(trans|rot)_")
    for confounds in ("24P", frame, frame.bfill().to_numpy()):
        assert_as_in_app(connectivity(study.bold, study.atlas, "pearson", confounds, low_pass=0.2), study.out)


def test_a_result_prints_as_a_line_and_exports_and_plots_itself(study):
    result = connectivity(study.bold, study.atlas, "ca")
    mean = edges(result.estimate).mean()
    assert repr(result) == f"<Connectivity: ca, 8 regions, 28 edges, mean {mean:.2f}, 1 warning>"
    row = result.to_frame().set_index(["region_a", "region_b"]).loc[result.names[1], result.names[5]]
    assert (row.estimate, row.se, row.status) == (result.estimate[1, 5], result.se[1, 5], "ok")

    figure = Figure()
    first, second, third = figure.subplots(3)
    assert (
        result.plot(first) is plotting.networks(result, second) is plotting.connectome(result, third, edges=5) is figure
    )
    assert first.images[0].get_array()[1, 5] == result.estimate[1, 5]
    between = np.tanh(np.arctanh(result.estimate[:4, 4:]).mean())
    assert second.collections[0].get_array()[1, 0] == pytest.approx(between)
    assert len(third.collections[0].get_segments()) == 5
    assert "$x$" in [text.get_text() for text in plotting.connectome(np.eye(3), names=["$x$", "b", "c"]).axes[0].texts]


def test_a_wrong_kind_of_argument_is_told_which_call_to_use(study):
    for call, words in (
        (lambda: estimate(nib.load(study.bold), "joint"), "use connectivity"),
        (lambda: estimate(str(study.bold), "joint"), "use connectivity"),
        (lambda: connectivity(np.zeros((4, 4, 4, 30))), "use estimate"),
        (lambda: connectivity(study.data), "use load_study"),
        (lambda: load_study(study.bold), "use connectivity"),
        (lambda: fit_model(str(study.out), None, "age"), "with load_study"),
        (lambda: plotting.matrix(nib.load(study.bold)), "call connectivity"),
        (lambda: connectivity(in_memory(study.bold), study.atlas), "Give repetition_time"),
        (lambda: connectivity(study.bold, study.atlas, lowpass=0.1), "Did you mean 'low_pass'"),
        (lambda: connectivity(study.bold, study.atlas, high_pass=None), "give 0 for no filter"),
        (lambda: connectivity(study.bold, None, seeds=[(0, 0, 0)]), "path of a table"),
        (lambda: connectivity(in_memory(study.bold), study.atlas, "ca", "simple", 2), "^the given image: .*its path"),
        (lambda: plotting.connectome(np.eye(3), np.zeros((3, 3))), "coords="),
    ):
        with pytest.raises(ValueError, match=words):
            call()


def test_dir_lists_the_public_names():
    assert dir(bids_fc) == sorted(bids_fc.__all__) and all(hasattr(bids_fc, name) for name in dir(bids_fc))


def test_given_confounds_leave_the_censoring_to_the_runs_own_table(study):
    confounds = table(study.confounds)
    confounds["non_steady_state_outlier00"] = (confounds.index == 0).astype(int)
    confounds.to_csv(study.confounds, sep="\t", index=False, na_rep="n/a")
    limit = round(confounds.framewise_displacement.quantile(0.9), 3)
    study.run("--confounds", "motion", "--fd-threshold", limit)
    motion = confounds.filter(regex="^(trans|rot)_.$")
    assert_as_in_app(connectivity(study.bold, study.atlas, "ca", motion, fd_threshold=limit), study.out)


@pytest.mark.parametrize("values_of", [get_data, lambda image: image.get_fdata(dtype=np.float32)])
def test_edits_in_place_count(study, values_of):
    atlas = nib.load(study.atlas)
    labels = values_of(atlas)
    assert connectivity(study.bold, atlas, "ca").names == connectivity(study.bold, study.atlas, "ca").names
    labels[labels == 1] = 0
    assert len(connectivity(study.bold, atlas, "ca").names) == 7


def test_one_triangle_is_drawn_as_the_whole_matrix():
    values = np.corrcoef(np.random.default_rng(0).standard_normal((5, 20)))
    assert plotting.matrix(np.tril(values), Figure().subplots()).axes[0].images[0].get_array()[1, 3] == values[3, 1]
    with pytest.raises(ValueError, match="not symmetric"):
        plotting.matrix(np.arange(9).reshape(3, 3))


WITHOUT_WRITING = """
import os, sys, nibabel as nib, numpy as np
from bids_fc import connectivity

def refuse_writing(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        os._exit(3)

image, atlas, mask = (nib.Nifti1Image(own.get_fdata(), own.affine) for own in map(nib.load, sys.argv[1:]))
sys.addaudithook(refuse_writing)
confounds = np.linspace(0, 1, image.shape[3])[:, None] ** 2
print(connectivity(image, atlas, "ca", confounds, repetition_time=2, mask=mask).estimate[0, 1])
"""


def test_what_is_in_memory_is_never_written_to_a_file(study):
    printed = checked(sys.executable, "-B", "-c", WITHOUT_WRITING, study.bold, study.atlas, study.file("*mask.nii.gz"))
    expected = connectivity(study.bold, study.atlas, "ca", np.linspace(0, 1, 120)[:, None] ** 2)
    assert float(printed) == pytest.approx(expected.estimate[0, 1], abs=1e-6)


def test_an_image_in_memory_may_lie_in_any_orientation(study):
    turned = in_memory(study.bold).as_reoriented(np.array([[2, -1], [0, 1], [1, -1]]))
    found = connectivity(turned, in_memory(study.atlas), "ca", repetition_time=2, mask=study.file("*mask.nii.gz"))
    np.testing.assert_allclose(found.estimate, connectivity(study.bold, study.atlas, "ca").estimate, atol=1e-6)
    assert not [note for note in found.warnings if "no brain mask" in note or "As asked" in note]


@pytest.mark.parametrize(
    "confounds, message",
    [
        (pd.DataFrame({"csf": 1.0, "note": ["a"] * 120}), "the column 'note' does not hold numbers"),
        (pd.DataFrame(np.ones((120, 2)), columns=["csf", "csf"]), "has two columns 'csf'"),
        (pd.DataFrame(), "holds no values"),
        (np.ones((3, 120)), "has 3 rows"),
    ],
)
def test_a_frame_of_confounds_that_will_not_do_is_told_in_its_own_names(one_run, confounds, message):
    with pytest.raises(ValueError, match=message):
        connectivity(nib.load(one_run.bold), nib.load(one_run.atlas), "ca", confounds=confounds)
