"""The joint fit of a few regions: the rest of the brain as company, and reliabilities that are not identified."""

import nibabel as nib
import numpy as np
import pytest
from helpers import SCHAEFER_100, Study, app, edges, matrix, one, sidecar, table
from simulations.smoothed_brain import smoothed_spheres

from bids_fc import Region, estimate
from bids_fc.estimators.joint.edges import edge_inference
from bids_fc.estimators.joint.reliability import Reliability


def test_four_regions_of_a_real_scan_have_the_edges_of_the_whole_atlas(shared, tmp_path):
    atlas, chosen = nib.load(shared / SCHAEFER_100), np.array([7, 33, 58, 91])
    labels = np.asarray(atlas.dataobj)
    nib.Nifti1Image(labels * np.isin(labels, chosen), atlas.affine).to_filename(tmp_path / "four.nii")

    def joint(name, atlas, *options):
        study = Study(shared / "data/rest", tmp_path / name)
        printed = study.run("--atlas", atlas, "--estimators", "joint", "--confounds", "none", *options)
        assert "has already been" not in printed
        return matrix(study.out, "joint").to_numpy(), sidecar(study.out, "stat-estimate_relmat")

    whole = joint("whole", shared / SCHAEFER_100)[0][np.ix_(chosen - 1, chosen - 1)]
    four, described = joint("four", tmp_path / "four.nii")
    alone, described_alone = joint("alone", tmp_path / "four.nii", "--joint-regions-alone")
    assert np.sqrt(np.mean(edges(four - whole) ** 2)) < 0.04 < np.sqrt(np.mean(edges(alone - whole) ** 2))
    assert described["BackgroundTiles"] > 50 and described_alone["BackgroundTiles"] == 0
    assert described["InformativeDimensions"] == described["DegreesOfFreedom"]


def test_on_a_surface_the_rest_of_the_cortex_predicts_a_seed(tmp_path):
    rng, func = np.random.default_rng(0), tmp_path / "data/sub-01/func"
    func.mkdir(parents=True)
    # Each hemisphere has a signal of its own, so the two seeds tell nothing of each other.
    for side in "LR":
        values = (rng.standard_normal((80, 1)) + rng.standard_normal((80, 10242))).astype(np.float32)
        image = nib.GiftiImage(darrays=list(map(nib.gifti.GiftiDataArray, values)))
        image.to_filename(func / f"sub-01_task-rest_hemi-{side}_space-fsaverage5_bold.func.gii")
    (tmp_path / "seeds.tsv").write_text("name\tx\ty\tz\tradius\nA\t-46\t-64\t32\t10\nB\t46\t-64\t32\t10\n")
    options = "--seeds", tmp_path / "seeds.tsv", "--confounds", "none", "--repetition-time", 2, "--reports", "none"
    assert app(tmp_path / "data", tmp_path / "out", "participant", *options, "--estimators", "joint")[0] == 0
    assert table(one(tmp_path / "out", "*nodemetrics.tsv")).predicted_share.min() > 0.9


@pytest.mark.parametrize("alone", [True, False])
def test_spheres_smaller_than_the_smoothing_are_not_ok_and_their_intervals_cover(alone):
    drawn = smoothed_spheres(np.random.default_rng(0), 6, radius=4.5, fwhm=8)
    result = estimate(drawn.regions, "joint", background=drawn.background, regions_alone=alone)
    assert set(edges(result.status)) == {"unidentified"}
    assert edges((result.ci_lower < drawn.truth) & (drawn.truth < result.ci_upper)).all()
    assert ("rest of the brain" in " ".join(result.warnings)) == alone


def test_only_a_call_without_a_background_is_advised_to_give_one():
    small, large = (smoothed_spheres(np.random.default_rng(1), 8, radius=radius, fwhm=6) for radius in (4.5, 10))
    assert estimate(small.regions, "joint").warnings[-1].endswith("Give its voxels as background.")
    assert not estimate(large.regions, "joint").warnings


def test_spheres_larger_than_the_smoothing_are_ok():
    drawn = smoothed_spheres(np.random.default_rng(1), 8, radius=10, fwhm=6)
    result = estimate(drawn.regions, "joint", background=drawn.background)
    assert set(edges(result.status)) == {"ok"} and not result.warnings
    assert np.sqrt(np.mean(edges(result.estimate - drawn.truth) ** 2)) < 0.11


def test_no_real_sphere_is_quoted_far_above_its_averages(shared):
    archive = np.load(shared / "data/spheres.npz")
    for person in ("01", "02", "03", "04"):
        series, coords, labels = (archive[part + person] for part in ("series", "coords", "labels"))
        result = estimate([Region(series[labels == own], coords[labels == own]) for own in range(1, 5)], "joint")
        assert "ok" not in edges(result.status)


def test_the_interval_and_se_span_what_the_reliabilities_could_be():
    # The first region's own figure is an extrapolation, so its reliability lies anywhere from 0.4 to 0.9.
    reliability = Reliability(
        within_region=np.array([0.5, 0.8]), predicted=np.array([0.4, 0.1]), ceiling=np.array([0.9, 0.85])
    )
    found = edge_inference(np.array([[1, 0.6], [0.6, 1]]), np.full((2, 2), 0.05), reliability)
    factors = np.sqrt(0.5 / np.array([0.9, 0.4]))
    low, high = 0.6 * factors
    reach = 1.959964 * 0.05 * factors / (1 - np.array([low, high]) ** 2)
    assert found.ci_lower[0, 1] == pytest.approx(np.tanh(np.arctanh(low) - reach[0]))
    assert found.ci_upper[0, 1] == pytest.approx(np.tanh(np.arctanh(high) + reach[1]))
    assert found.se[0, 1] ** 2 == pytest.approx(0.05**2 + np.mean((np.linspace(low, high, 9999) - 0.6) ** 2), rel=1e-3)
    assert found.status[0, 1] == "unidentified"


def test_a_background_of_another_length_is_refused():
    drawn = smoothed_spheres(np.random.default_rng(2), 2, radius=6, fwhm=4, samples=30)
    with pytest.raises(ValueError, match="with 30 samples"):
        estimate(drawn.regions, "joint", background=Region(np.ones((20, 29)), np.zeros((20, 3))))


def test_the_regions_own_voxels_are_taken_out_of_a_background():
    drawn = smoothed_spheres(np.random.default_rng(3), 3, radius=6, fwhm=6, samples=60)
    parts = [drawn.background, *drawn.regions]
    whole = Region(np.vstack([part.series for part in parts]), np.vstack([part.coords for part in parts]))
    found, expected = (estimate(drawn.regions, "joint", background=own) for own in (whole, drawn.background))
    np.testing.assert_allclose(found.estimate, expected.estimate)
    assert "belong to the regions" in found.warnings[-1]


def test_an_interval_near_one_stays_informative():
    known = Reliability(within_region=np.full(2, 0.6), predicted=np.zeros(2), ceiling=np.full(2, 0.7))
    found = edge_inference(np.array([[1, 0.988], [0.988, 1]]), np.full((2, 2), 0.1), known)
    assert (found.ci_lower[0, 1], found.ci_upper[0, 1]) == pytest.approx((0.588, 1))
