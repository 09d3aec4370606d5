"""Seed maps of single runs, against NumPy, nilearn and Connectome Workbench."""

import re
import shutil

import nibabel as nib
import numpy as np
import pytest
from helpers import SCHAEFER_100, Study, app, checked, contents, edges, matrix, one, rewrite, sidecar, table
from nilearn import image as nilearn_image
from nilearn.maskers import NiftiMasker
from scipy import ndimage

from bids_fc import connectivity, seed_map
from bids_fc.inputs.surfaces.meshes import MESHES_FOLDER, built_in_surface
from bids_fc.signals.smoothing import mesh_kernel, volume_kernel
from bids_fc.simulate.spaces import SITE_CENTRES

PLAIN = ("--confounds", "none", "--high-pass", 0)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
needs_workbench = pytest.mark.skipif(not shutil.which("wb_command"), reason="Connectome Workbench is not on PATH")


def volume(folder, stat="estimate", seed="*"):
    return nib.load(one(folder, f"*_seed-{seed}_stat-{stat}_boldmap.nii.gz")).get_fdata()


def pearson(seed, series):
    """Of one series with each of many, whose time is the last axis."""
    seed, series = seed - seed.mean(), series - series.mean(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        return series @ seed / np.linalg.norm(series, axis=-1) / np.linalg.norm(seed)


def close(found, expected, atol=1e-5):
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(found, expected, atol=atol)


def arrays_of(study):
    paths = study.bold, study.atlas, study.file("*_mask.nii.gz")
    bold, labels, mask = (nib.load(path).get_fdata() for path in paths)
    return bold, labels, (mask > 0) & (np.ptp(bold, axis=3) > 0)


def test_the_real_scan_equals_numpy_and_nilearn_with_and_without_smoothing(shared, tmp_path):
    path, mask_path = (one(shared / "data/rest", pattern) for pattern in ("*_bold.nii.gz", "*_mask.nii.gz"))
    run, mask = nib.load(path), nib.load(mask_path).get_fdata() > 0
    options = "--atlas", shared / SCHAEFER_100, "--estimators", "ca", "--reports", "none", "--seed-maps", 38, *PLAIN
    assert app(shared / "data/rest", tmp_path, "participant", *options, "--smooth", 0)[0] == 0
    labels = nilearn_image.resample_to_img(shared / SCHAEFER_100, mask_path, "nearest").get_fdata()
    values, in_seed = run.get_fdata(), (labels == 38) & mask
    seed = values[in_seed].mean(axis=0)
    close(volume(tmp_path), np.where(mask, pearson(seed, values), np.nan))
    assert np.array_equal(np.isnan(volume(tmp_path, "p")), ~mask | in_seed)
    written = nib.load(one(tmp_path, "*stat-estimate_boldmap.nii.gz"))
    close(written.affine, run.affine)
    assert written.header["sform_code"] == run.header["sform_code"]

    smoothed = seed_map(path, "38", shared / SCHAEFER_100, confounds="none", high_pass=0).estimate
    within_mask = nib.Nifti1Image(values * mask[..., None], run.affine)
    series = NiftiMasker(mask_path, smoothing_fwhm=6, standardize=None).fit_transform(within_mask)
    close(smoothed.get_fdata()[mask], pearson(seed, series.T))


@pytest.mark.parametrize("smooth", [0, 6])
def test_seeds_that_are_shifted_in_time_are_found_in_a_twentieth_of_the_real_scan(shared, smooth):
    run = nib.load(one(shared / "data/blocks", "*_bold.nii.gz"))
    values, labels = (
        run.get_fdata(dtype="float32"),
        nib.load(shared / "data/atlases/atlas-Cubes_dseg.nii.gz").get_fdata(),
    )
    rates = []
    for label, lag in zip(range(10, 140, 33), (31, 53, 79, 101)):
        in_seed, shifted = labels == label, values.copy()
        shifted[in_seed] = np.roll(values[in_seed], lag, axis=1)
        images = (nib.Nifti1Image(array, run.affine) for array in (shifted, in_seed.astype(np.uint8)))
        p = seed_map(*images, repetition_time=2, smooth=smooth).p.get_fdata()
        far = ~ndimage.binary_dilation(in_seed, iterations=4) & np.isfinite(p)
        rates.append(np.mean(p[far] <= 0.05))
    assert 0.02 < np.mean(rates) < 0.09


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ((), ("--fd-threshold", 0.5, "--low-pass", 0.1)),
        (("--runs", 2), ("--combine-runs",)),
        (("--runs", 2, "--task"), ("--combine-runs", "--conditions", "left", "--task-regression", "hrf")),
    ],
)
def test_a_voxel_has_the_estimate_se_and_p_of_its_edge_with_the_seed(tmp_path, design, options):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--volumes", 150, *design)
    for path in study.data.rglob("*run-2*_bold.nii.gz"):
        rewrite(path, lambda values, affine: (3 * values.astype(np.float32) + 500, affine))
    voxel = tuple(np.argwhere(nib.load(study.atlas).get_fdata() == 2)[0])

    def one_voxel_of_region_2(labels, affine):
        labels[labels == 2] = 0
        labels[voxel] = 2
        return labels, affine

    rewrite(study.atlas, one_voxel_of_region_2)
    study.run(*options, "--seed-maps", 1, "--smooth", 0)
    for stat in ("estimate", "se", "p"):
        assert volume(study.out, stat)[voxel] == pytest.approx(matrix(study.out, stat=stat).iloc[0, 1], rel=1e-3)


def test_a_run_that_was_filtered_before_has_the_tests_of_ca(study):
    rng = np.random.default_rng(0)
    rewrite(
        study.bold, lambda v, a: (ndimage.gaussian_filter1d(v + rng.normal(0, 5, v.shape), 3, axis=3).astype("f"), a)
    )
    _, labels, _ = arrays_of(study)
    voxel, atlas = tuple(np.argwhere(labels == 2)[0]), (labels == 1).astype(np.uint8)
    atlas[voxel] = 2
    arguments = {"atlas": nib.Nifti1Image(atlas, nib.load(study.bold).affine), "confounds": "none"}
    of_ca, found = (
        connectivity(study.bold, estimator="ca", **arguments),
        seed_map(study.bold, "1", smooth=0, **arguments),
    )
    for stat in ("estimate", "se", "p"):
        assert getattr(found, stat).get_fdata()[voxel] == pytest.approx(getattr(of_ca, stat)[0, 1], rel=2e-3)


def test_a_network_is_the_mean_of_its_voxels_and_no_matrix_changes(study):
    plain = study.estimate(*PLAIN), contents(study.out)
    regions = table(one(study.data / "atlas", "*.tsv"))
    network, members = regions.network[0], regions["index"][regions.network == regions.network[0]]
    assert "1 estimate and 1 seed map" in study.run(*PLAIN, "--seed-maps", network.upper(), network, "--smooth", 9)
    assert plain[1].items() <= contents(study.out).items()
    bold, labels, mask = arrays_of(study)
    in_seed = np.isin(labels, members)
    sigma = 9 / 2.3548200 / nib.affines.voxel_sizes(nib.load(study.bold).affine)
    smoothed = ndimage.gaussian_filter(bold * mask[..., None], (*sigma, 0))
    close(volume(study.out, seed=network), np.where(mask, pearson(bold[in_seed].mean(axis=0), smoothed), np.nan))
    assert np.array_equal(np.isnan(volume(study.out, "p")), in_seed | ~mask)
    record = sidecar(study.out, "stat-estimate_boldmap")
    assert (record["SeedVoxels"], record["Targets"]) == (in_seed.sum(), mask.sum())
    assert (record["Settings"]["smooth"], record["Settings"]["seed"]) == (9, network)


def test_unusable_voxels_are_missing_and_lend_nothing_to_their_neighbours(study):
    bold, labels, mask = arrays_of(study)
    with_gap, flat, drifting, censored = map(tuple, np.argwhere(labels == 3)[:4])
    bold[with_gap][5], bold[flat], bold[censored][0] = np.nan, 7, np.inf
    bold[drifting] = 1000 + 50 * np.cos(np.pi * (np.arange(-1, 119) + 0.5) / 119)
    rewrite(study.bold, lambda _, affine: (bold.astype(np.float32), affine))
    unsmoothed = seed_map(study.bold, "1", study.atlas, confounds="none", smooth=0, dummy_scans=1).estimate.get_fdata()
    assert np.isnan([unsmoothed[voxel] for voxel in (with_gap, flat, drifting)]).all()
    assert np.isfinite(unsmoothed).sum() == mask.sum() - 3

    found = seed_map(study.bold, "1", study.atlas, confounds="none", dummy_scans=1).estimate.get_fdata()
    mask[with_gap] = mask[flat] = False
    without = nib.Nifti1Image(mask.astype(np.uint8), nib.load(study.bold).affine)
    close(found, seed_map(study.bold, "1", study.atlas, "none", mask=without, dummy_scans=1).estimate.get_fdata())


def test_a_map_is_stored_as_its_run_is(study):
    upright = seed_map(study.bold, "1", study.atlas, confounds="none").estimate
    turn = np.array([[1, -1], [2, 1], [0, -1]])
    nib.save(nib.load(study.bold).as_reoriented(turn), study.bold)
    turned = seed_map(study.bold, "1", study.atlas, confounds="none").estimate
    close(turned.affine, nib.load(study.bold).affine)
    close(turned.get_fdata(), upright.as_reoriented(turn).get_fdata())


def test_a_seed_may_be_a_name_a_mask_or_coordinates(study):
    bold, labels, mask = arrays_of(study)
    affine, plain = nib.load(study.bold).affine, {"confounds": "none", "high_pass": 0, "smooth": 0}
    by_mask = seed_map(study.bold, nib.Nifti1Image((labels == 3).astype(np.uint8), affine), **plain)
    close(by_mask.estimate.get_fdata()[mask], pearson(bold[labels == 3].mean(axis=0), bold[mask]))
    assert by_mask.seed == "the mask" and "label table" not in str(by_mask.warnings)
    distances = np.linalg.norm(nib.affines.apply_affine(affine, np.argwhere(mask)) - SITE_CENTRES[0], axis=1)
    for radius, options in ((5, {}), (9, {"radius": 9})):
        sphere = seed_map(study.bold, SITE_CENTRES[0], **plain, **options)
        close(sphere.estimate.get_fdata()[mask], pearson(bold[mask][distances <= radius].mean(axis=0), bold[mask]))
    (axes, *_) = sphere.plot().axes
    assert (axes.images[0].get_array() == (0, 158, 60)).all(axis=2).any()


@pytest.mark.parametrize(
    ("seed", "options", "words"),
    [
        ("Frontl_L", {}, "nearest names are Frontal_L"),
        (3, {}, "give that as text"),
        ((1, 2), {}, "x, y and z"),
        ((1, np.nan, 2), {}, "x, y and z"),
        (["Frontal_L", "Frontal_R"], {}, "once for each"),
        ((500, 0, 0), {}, "too little of the seed .the sphere at 500, 0, 0."),
        ("1", {"radius": 3}, "radius is for"),
        ("1", {"smoothing_fwhm": 3}, "as smooth"),
        ("1", {"window": 30}, "is for connectivity"),
        ("1", {"map_threshold": 0.01}, "whole dataset"),
        ("none", {}, "names no seed"),
        (None, {}, "this has 8"),
        (nib.Nifti1Image(np.zeros((3, 3, 3)), np.eye(4)), {}, "it is empty"),
        (nib.Nifti1Image(np.full((3, 3, 3), 0.7), np.eye(4)), {}, "has fractions"),
    ],
)
def test_a_call_that_will_not_do_says_why(one_run, seed, options, words):
    with pytest.raises(ValueError, match=words):
        seed_map(one_run.bold, one_run.atlas if seed is None else seed, one_run.atlas, "none", **options)


def test_one_seed_alone_has_a_map_and_a_page(study):
    seeds = study.data / "seeds.tsv"
    seeds.write_text("name\tx\ty\tz\n<b>V1 left\t{}\t{}\t{}\n".format(*SITE_CENTRES[0]))
    arguments = study.data, study.out, "participant", "--seeds", seeds, "--nprocs", 1
    code, printed = app(*arguments)
    assert code == 65 and "add --seed-maps '<b>V1 left'" in printed
    code, printed = app(*arguments, "--seed-maps", "<b>v1 left")
    assert code == 0 and "Written: 1 seed map" in printed and not list(study.out.rglob("*relmat*"))
    close(
        volume(study.out, seed="bV1left"),
        seed_map(study.bold, SITE_CENTRES[0], confounds="simple").estimate.get_fdata(),
    )
    page = (study.out / "sub-01.html").read_text()
    assert "The seed map of &lt;b&gt;V1 left" in page and "Gaussian of 6 mm FWHM" in page and "<b>V1" not in page


def test_what_cannot_be_mapped_is_refused_before_any_work(study, tmp_path):
    study.refused(64, "nearest names are Frontal_L", "Its networks are", options=("--seed-maps", "1", "frontal_"))
    study.refused(64, "at most 50", options=("--seed-maps", *range(51)))
    assert "changes no matrix" in study.run("--smooth", 4)
    series = Study.simulate(tmp_path / "series", "--subjects", 1, "--input-type", "timeseries")
    code, printed = app(series.data, series.out, "participant", "--seed-maps", "1")
    assert code == 64 and "region series hold only" in printed and not series.out.exists()


def test_a_seed_without_data_is_missing_and_says_so(study):
    _, labels, _ = arrays_of(study)
    rewrite(study.bold, lambda values, affine: (values * (labels != 1)[..., None], affine))
    network = table(one(study.data / "atlas", "*.tsv")).network[0]
    printed = study.run("--seed-maps", 1, network, "--reports", "all")
    assert "is n/a, because too little of that seed" in printed and f"{network} lacks 1 region" in printed
    assert np.isnan(volume(study.out, seed="*L")).all() and np.isfinite(volume(study.out, seed=network)).any()


def test_a_dry_run_counts_the_memory_and_the_disk_of_maps(shared, tmp_path):
    arguments = shared / "data/rest", tmp_path, "participant", "--atlas", shared / SCHAEFER_100, *PLAIN, "--dry-run"
    plain, mapped = app(*arguments)[1], app(*arguments, "--seed-maps", *range(1, 31))[1]
    added, disk = map(int, re.search(r"30 seed maps: (\d+) MB of that memory, and about (\d+) MB", mapped).groups())
    without, total = (int(re.search(r"about (\d+) MB of memory", printed)[1]) for printed in (plain, mapped))
    voxels = np.count_nonzero(nib.load(one(shared / "data/rest", "*_mask.nii.gz")).get_fdata())
    assert total - without == added == pytest.approx(voxels * (2 * 4 * 260 + 36 * 30) / 2**20, abs=1)
    assert disk == pytest.approx(voxels * 30 * 3 * 4 / 2**20, abs=2) and f"about {disk} MB of disk in all" in mapped


def test_maps_stay_until_their_settings_or_inputs_change(study):
    study.run("--seed-maps", 1, 2)
    first = contents(study.out)
    study.run()
    study.run("--seed-maps", 3)
    assert first.items() <= contents(study.out).items()
    code, printed = app(*study.arguments("--seed-maps", 1, "--smooth", 3))
    assert code == 64 and "smooth 6.0 against 3.0" in printed
    study.run("--seed-maps", 1, "--smooth", 3, "--overwrite")
    assert len(list(study.out.rglob("*_boldmap.nii.gz"))) == 9

    rewrite(study.bold, lambda values, affine: (values[..., ::-1], affine))
    assert "has changed" in study.run("--seed-maps", 2)
    assert len(list(study.out.rglob("*_boldmap.*"))) == 6
    assert "--overwrite gave their run other settings" in study.run("--high-pass", 0.02, "--overwrite")
    assert not [*study.out.rglob("*_boldmap.*"), *study.out.rglob("*_anatomy.npz")]


def surface_study(folder, kind):
    return Study.simulate(folder, "--subjects", 1, "--sessions", 1, "--volumes", 80, "--input-type", kind)


def test_a_cifti_map_equals_numpy(tmp_path):
    study = surface_study(tmp_path, "cifti")
    study.run(*PLAIN, "--seed-maps", "Temporal_L", "--smooth", 0, "--reports", "all")
    run, labels = (nib.load(study.file(pattern)) for pattern in ("*.dtseries.nii", "*.dlabel.nii"))
    series, in_seed = run.get_fdata().T, labels.get_fdata()[0] == 7
    found, p = (nib.load(one(study.out, f"*stat-{stat}_boldmap.dscalar.nii")) for stat in ("estimate", "p"))
    close(found.get_fdata()[0], pearson(series[in_seed].mean(axis=0), series))
    assert found.header.get_axis(1) == run.header.get_axis(1) and np.array_equal(np.isnan(p.get_fdata()[0]), in_seed)


@needs_workbench
def test_a_smoothed_cifti_map_is_workbenchs_and_opens_there(tmp_path):
    study = surface_study(tmp_path, "cifti")
    study.run(*PLAIN, "--seed-maps", "Frontal_L")
    run, smoothed = study.file("*.dtseries.nii"), tmp_path / "smoothed.dtseries.nii"
    left, right = sorted(MESHES_FOLDER.glob("*.surf.gii"))
    checked(
        "wb_command",
        "-cifti-smoothing",
        run,
        6,
        6,
        "COLUMN",
        smoothed,
        "-fwhm",
        "-left-surface",
        left,
        "-right-surface",
        right,
    )
    checked(
        "wb_command", "-cifti-convert", "-to-text", one(study.out, "*estimate_boldmap.dscalar.nii"), tmp_path / "r.txt"
    )
    seed = nib.load(run).get_fdata()[:, nib.load(study.file("*.dlabel.nii")).get_fdata()[0] == 5].mean(axis=1)
    close(np.loadtxt(tmp_path / "r.txt"), pearson(seed, nib.load(smoothed).get_fdata().T), atol=0.01)


def test_gifti_maps_come_as_two_hemispheres(tmp_path):
    study = surface_study(tmp_path, "gifti")
    study.run(*PLAIN, "--seed-maps", 2, "--smooth", 0)
    runs = [nib.load(study.file(f"*hemi-{side}*.func.gii")).agg_data() for side in "LR"]
    seed = runs[1][nib.load(study.file("*hemi-R*.label.gii")).agg_data() == 2].mean(axis=0, dtype=float)
    called = seed_map(study.file("*hemi-L*.func.gii"), "2", study.data / "atlas", "none", high_pass=0, smooth=0)
    for side, structure, series, in_python in zip("LR", ("CortexLeft", "CortexRight"), runs, called.estimate):
        image = nib.load(one(study.out, f"*_task-rest_hemi-{side}_space-fsaverage5_*stat-estimate_boldmap.func.gii"))
        close(image.agg_data(), pearson(seed, series.astype(float)))
        close(in_python.agg_data(), image.agg_data())
        assert image.meta["AnatomicalStructurePrimary"] == structure


def test_the_kernel_of_a_mask_is_scipys_filter():
    rng = np.random.default_rng(0)
    mask = np.pad(rng.random((37, 5, 20)) < 0.7, ((0, 3), (2, 0), (4, 4)))
    volumes = rng.standard_normal((*mask.shape, 3)) * mask[..., None]
    expected = ndimage.gaussian_filter(volumes, (*(8 / np.sqrt(8 * np.log(2)) / np.array([2, 3, 1.5])), 0))
    close(volume_kernel(mask, np.array([2, 3, 1.5]), fwhm=8) @ volumes[mask], expected[mask])


def test_the_kernel_of_a_mesh_does_not_cross_a_sulcus():
    mesh = built_in_surface("fsaverage5", 0)
    kernel = mesh_kernel(mesh.coords, mesh.adjacency(), mesh.vertex_areas(), fwhm=6)
    adjacency = mesh.adjacency()
    within_seven_edges = adjacency[:500]
    for _ in range(7):
        within_seven_edges = (within_seven_edges + within_seven_edges @ adjacency).sign()
    is_near = np.linalg.norm(mesh.coords[:500, None] - mesh.coords, axis=2) < 5
    across = is_near & (within_seven_edges.toarray() == 0)
    assert across.any() and not kernel[:500].toarray()[across].any()
    close(kernel.diagonal(), mesh.vertex_areas(), atol=1e-4)


def test_a_run_with_an_entity_seed_of_its_own_is_no_map(study):
    for path in list((study.data / "sub-01/func").iterdir()):
        path.rename(path.with_name(path.name.replace("task-rest", "task-rest_seed-7")))
    assert "Written: 1 estimate in" in study.run("--reports", "all")
    assert "Seed maps" not in study.group()
    np.testing.assert_allclose(edges(matrix(study.out / "group", stat="mean")), edges(matrix(study.out)), atol=1e-7)
    code, printed = app(*study.arguments("--seed-maps", 1))
    assert code == 65 and "Rename the run" in printed
