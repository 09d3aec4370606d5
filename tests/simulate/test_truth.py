"""The simulator's data follow its model, and a seed keeps giving the dataset that the manual's numbers came from."""

import nibabel as nib
import numpy as np
import pytest
from helpers import Study, edges, table
from scipy import stats

from bids_fc.simulate import cli
from bids_fc.simulate.mixed_model import MixedModel, ar1, draw_regions
from bids_fc.simulate.population import SevenNetworks
from bids_fc.simulate.spaces import Brain

close = np.testing.assert_allclose
ONE_RUN = ("--subjects", 1, "--sessions", 1, "--volumes", 60)
NETWORKS = np.repeat(["Vis", "SomMot", "DorsAttn", "SalVentAttn", "Limbic", "Cont", "Default"], 6)


def digest(values):
    """Two numbers that move with every value and with its place, and not with the machine's rounding."""
    values = np.nan_to_num(np.ravel(values, order="C")).astype(float)
    weights = np.cos(np.arange(len(values)) * 0.7)
    return [values.mean(), weights @ values / np.sqrt(len(values))]


def assert_digest(values, expected):
    assert digest(values) == pytest.approx(expected, rel=1e-4, abs=1e-6)


@pytest.fixture(scope="module")
def blocks(tmp_path_factory):
    options = "--subjects", 2, "--sessions", 1, "--runs", 2, "--volumes", 120, "--task", "--input-type", "timeseries"
    return Study.simulate(tmp_path_factory.mktemp("blocks"), *options)


def test_draws_have_the_covariance_of_the_mixed_model():
    model = MixedModel(k_eta=1.5, tau_eta=0.4, nugget_eta=0.5, k_gamma=2.0, tau_gamma=1.2, phi=0.7)
    correlation, coords = np.array([[1, 0.6], [0.6, 1]]), [np.array([[0.0, 0, 0], [1, 0, 0]]), np.zeros((1, 3))]
    rng = np.random.default_rng(0)
    draws = [np.vstack([own.series for own in draw_regions(rng, model, correlation, coords, 2)]) for _ in range(2000)]
    lags, scaled = 1 - np.eye(2), np.sqrt(5) * 0.7
    in_space = np.eye(3)
    in_space[0, 1] = in_space[1, 0] = (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
    shared = np.kron(
        correlation[np.ix_([0, 0, 1], [0, 0, 1])], 1.5 * np.exp(-((0.4 * lags) ** 2) / 2) + 0.5 * np.eye(2)
    )
    local = np.kron(in_space, 2 * np.exp(-((1.2 * lags) ** 2) / 2))
    close(np.cov(np.reshape(draws, (-1, 6)).T), shared + local + np.eye(6), atol=0.35)


def test_ar1_is_stationary_from_its_first_sample():
    close(
        np.cov(ar1(np.random.default_rng(0), (20_000, 3), 0.6).T)[[0, 2]], [[1, 0.6, 0.36], [0.36, 0.6, 1]], atol=0.03
    )


def test_the_truth_of_eight_regions_is_what_the_manual_says(blocks):
    control, patient, second = (
        table(blocks.data / f"truth/{name}_relmat.tsv", index_col=0).to_numpy()
        for name in ("group-control", "group-patient", "sub-02")
    )
    close(control, 0.1 + 0.5 * np.kron(np.eye(2), np.ones((4, 4))) + 0.4 * np.eye(8))
    close(patient, 0.1 + 0.5 * np.equal.outer(*[[0, 0, 0, 0, 1, 1, 2, 2]] * 2) + 0.4 * np.eye(8))
    assert 0.09 < np.abs(second - patient).max() <= 0.1 and (second == second.T).all() and (np.diag(second) == 1).all()
    assert table(blocks.data / "participants.tsv").group.tolist() == ["control", "patient"]


def test_a_task_has_alternating_blocks_in_each_run_and_its_true_activation(blocks):
    names = [path.name for path in sorted(blocks.data.glob("sub-02/func/*events.tsv"))]
    assert names == [f"sub-02_task-blocks_run-{run}_events.tsv" for run in (1, 2)]
    events = table(blocks.data / "sub-02/func" / names[0])
    assert events.values.tolist() == [[12 + 32 * block, 16, ("left", "right")[block % 2]] for block in range(7)]
    truth = table(blocks.data / "truth/activation.tsv", index_col="name")
    assert truth.loc[["Occipital_L", "Occipital_R", "Frontal_L"]].values.tolist() == [[0.5, 2], [2, 0.5], [0.5, 0.5]]
    assert_digest(table(blocks.file("sub-02*run-2*timeseries.tsv")), [2.62296, -7.62625])
    assert_digest(table(blocks.data / "participants.tsv").age, [57, 69.303])


def test_the_confounds_are_derived_as_fmripreps(one_run):
    found = table(one_run.confounds)
    motion = found.filter(regex="^(trans|rot)_.$")
    close(found.framewise_displacement, motion.diff().abs() @ [1, 1, 1, 50, 50, 50], atol=1e-6)
    close(found.std_dvars, 1 + found.framewise_displacement / 2)
    expected = np.c_[found.rot_y.diff(), found.rot_y**2, found.rot_y.diff() ** 2]
    close(found[["rot_y_derivative1", "rot_y_power2", "rot_y_derivative1_power2"]], expected, atol=1e-10)
    assert_digest(motion, [0.00519621, -0.0297801])
    assert_digest(found[["white_matter", "csf", "global_signal"]] - 1000, [0.0124558, -0.444847])


def test_a_volume_is_the_same_in_every_release(one_run):
    image, labels = nib.load(one_run.bold), nib.load(one_run.atlas).get_fdata()
    assert (image.shape, image.header.get_zooms()) == ((26, 30, 22, 120), (6, 6, 6, 2))
    values, mask = image.get_fdata(dtype=np.float32), nib.load(one_run.file("*mask.nii.gz")).get_fdata()
    assert (values[..., 0][labels == 0] == 1000 * mask[labels == 0]).all()
    assert_digest(labels + 10 * mask, [4.51096, 0.143862])
    assert_digest(values[labels > 0] - 1000, [1.06041, -5.60569])


def test_a_cifti_run_is_the_same_in_every_release(tmp_path):
    study = Study.simulate(tmp_path, *ONE_RUN, "--input-type", "cifti")
    image, labels = nib.load(study.file("*dtseries.nii")), nib.load(study.file("*dlabel.nii")).get_fdata()[0]
    times, models = image.header.get_axis(0), image.header.get_axis(1)
    assert (times.start, times.step, times.size) == (0, 2, 60)
    assert np.bincount(labels.astype(int)).tolist() == [0, 106, 106, 65, 65, 88, 88, 48, 48]
    assert_digest(np.c_[models.vertex, models.voxel, labels], [4034.15, 324.335])
    assert_digest(image.get_fdata() - 1000, [0.109514, 0.775805])


def test_a_gifti_run_is_the_same_in_every_release(tmp_path):
    study = Study.simulate(tmp_path, *ONE_RUN, "--input-type", "gifti")
    labels, series = (
        np.concatenate([nib.load(study.file(f"*hemi-{side}*{ending}")).agg_data() for side in "LR"])
        for ending in ("label.gii", "func.gii")
    )
    assert not series[labels == 0].any()
    assert_digest(labels, [0.117946, -0.747753])
    assert_digest(series[labels > 0] - 1000, [1.27627, -9.08515])


def test_a_brain_is_dark_outside_and_brighter_in_its_cortex_than_in_its_white_matter():
    brain = Brain()
    cortex, others = brain.background[brain.labels > 0], brain.background[(brain.labels == 0) & (brain.background > 0)]
    assert brain.background[0, 0, 0] == 0 and cortex.min() >= 750 and np.median(cortex) > np.quantile(others, 0.25)
    assert_digest(brain.background, [407.728, 121.9])


def test_seven_networks_are_free_of_size_and_lose_their_sensory_coupling_with_age():
    sizes = np.random.default_rng(0).integers(20, 200, len(NETWORKS))
    population = SevenNetworks(NETWORKS, sizes)
    control, patient = population.of_group("control"), population.of_group("patient")
    assert abs(stats.spearmanr((control + patient).mean(axis=0), sizes).statistic) < 0.02
    young, old = (population.of_subject(np.random.default_rng(1), "control", age) for age in (20, 69))
    assert edges(young[:6, :6]).mean() > edges(old[:6, :6]).mean() + 0.2 and (young == old)[12:, 12:].all()
    assert np.linalg.eigvalsh(young)[0] > 0
    close([population.motion_level(number) for number in range(1, 8)], [1, 1.3, 0.9, 1.2, 6, 1.1, 0.7])
    assert_digest([patient, young, old], [0.164921, 0.0283803])


@pytest.mark.parametrize("options", [["--task"], ["--input-type", "cifti"], ["--volumes", "59"]])
def test_a_brain_is_a_volume_at_rest_of_a_minimum_length(tmp_path, options, capsys):
    assert cli.main([str(tmp_path), "--brain", *options]) == 64 and not list(tmp_path.iterdir())
    assert options[0] in capsys.readouterr().err
