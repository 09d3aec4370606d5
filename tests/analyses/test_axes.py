"""The means, the model, its corrections and the writer on axes other than edges, and the door to a cohort's values."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import statsmodels.formula.api as smf
from helpers import by_run, edges, matrix, one, subject_z, table
from scipy import ndimage, sparse, stats

from bids_fc.analyses import means
from bids_fc.analyses.model.checks import ModelPlan
from bids_fc.analyses.model.outcomes import assess_measure
from bids_fc.analyses.model.record import model_record
from bids_fc.analyses.model.tables import term_files
from bids_fc.cohorts.values import read_cohort
from bids_fc.core.scales import CORRELATION, SIGNED
from bids_fc.estimators.result import Extra
from bids_fc.group.components import Adjacent
from bids_fc.outputs.axes import Measure, VertexAxis, VoxelAxis
from bids_fc.outputs.writing import write_files
from bids_fc.pipeline import interfaces
from bids_fc.settings import make_settings
from bids_fc.steps import participant
from bids_fc.steps.group_preflight import check_group
from bids_fc.steps.staleness import Inputs

MASK = np.pad(np.ones((7, 6, 5), dtype=bool), 1)
AFFINE = np.diag([2.0, 3, 4, 1])


def plan_of(study, **options):
    settings = make_settings(study.data, study.out, "group", {"estimators": "ca", **options})
    (plan,) = check_group(settings.group_command, Inputs(settings)).cohorts
    return plan


def modelled(study, measure):
    """The model's files for a measure with a row for each of the 20 runs."""
    plan = plan_of(study, covariates="group", permutations=499, correction="bh")
    model = plan.question(ModelPlan)
    outcome = assess_measure(plan, measure, list(model.terms.values()))
    write_files(term_files(model_record(plan, model, measure.name, has_usable_graphs=True), outcome))
    return table(one(study.out, "*components.tsv"))


def test_a_model_of_voxels_finds_the_planted_cluster(cohort):
    people, rng = table(cohort.data / "participants.tsv"), np.random.default_rng(0)
    planted = np.zeros(MASK.shape)
    planted[2:5, 2:4, 2:4] = 4
    by_subject = rng.standard_normal((10, MASK.sum())) + np.outer(people.group == "patient", planted[MASK])
    clusters = modelled(cohort, Measure("map", VoxelAxis(MASK, AFFINE), SIGNED, np.repeat(by_subject, 2, axis=0)))

    def volume(stat):
        image = nib.load(one(cohort.out, f"*contrast-group_meas-ca_stat-{stat}_boldmap.nii.gz"))
        assert np.array_equal(image.affine, AFFINE) and np.isnan(image.get_fdata()[~MASK]).all()
        return image.get_fdata()

    fits = [smf.ols("y ~ group", people.assign(y=y)).fit(cov_type="HC2") for y in by_subject.T[::10]]
    np.testing.assert_allclose(volume("beta")[MASK][::10], [fit.params.iloc[1] for fit in fits], rtol=1e-5)
    np.testing.assert_allclose(volume("betase")[MASK][::10], [fit.bse.iloc[1] for fit in fits], rtol=1e-5)
    np.testing.assert_allclose(volume("qmodel")[MASK], stats.false_discovery_control(volume("pmodel")[MASK]), rtol=1e-5)

    labels, count = ndimage.label(volume("pmodel") < 0.01)
    excess = np.sqrt(volume("f")) - stats.t.isf(0.005, 8)
    masses = ndimage.sum(excess, labels, range(1, count + 1))
    np.testing.assert_allclose(clusters.mass, np.sort(masses)[::-1], rtol=1e-4)
    assert list(clusters.voxels) == list(np.bincount(labels.ravel())[1:][np.argsort(-masses)]) and count > 1
    assert np.array_equal(volume("pnbs") <= 0.05, labels == masses.argmax() + 1)
    assert np.mean(volume("pnbs")[planted > 0] <= 0.05) > 0.9 and not (volume("pfwe")[planted == 0] <= 0.05).any()


def test_vertices_of_pure_noise_have_no_cluster(cohort):
    models = nib.cifti2.BrainModelAxis.from_surface(np.arange(300), 300, "CortexLeft")
    axis = VertexAxis(models, sparse.csr_array(sparse.eye(300, k=1)))
    values = np.random.default_rng(1).standard_normal((20, 300))
    assert (modelled(cohort, Measure("map", axis, SIGNED, values)).pnbs > 0.05).all()
    image = nib.load(one(cohort.out, "*stat-beta_boldmap.dscalar.nii"))
    by_subject = values.reshape(10, 2, -1).mean(axis=1)
    np.testing.assert_allclose(image.get_fdata()[0], by_subject[1::2].mean(0) - by_subject[::2].mean(0), atol=1e-6)
    assert image.header.get_axis(1) == models


def test_clusters_never_join_across_draws():
    above = np.random.default_rng(0).random((6, *MASK.shape)) < 0.3
    draws, voxels = np.nonzero(above[:, MASK])
    found = VoxelAxis(MASK, AFFINE).neighbours.components(draws[::-1], voxels[::-1])[::-1]
    expected = np.concatenate([ndimage.label(draw & MASK)[0][draw & MASK] + 1000 * n for n, draw in enumerate(above)])
    assert np.array_equal(found[:, None] == found, expected[:, None] == expected)
    assert not len(Adjacent(sparse.csr_array((3, 3))).components(draws[:0], voxels[:0]))


def test_the_mean_of_a_map_is_taken_on_its_scale(cohort):
    r = np.tanh(np.random.default_rng(0).normal(0.5, 0.3, (6, MASK.sum())))
    measure = Measure("map", VoxelAxis(MASK, AFFINE), CORRELATION, r, se=0.1 * (1 - r**2))
    found = means.average_measure(measure, subjects=[[0, 1], [2, 3], [4, 5]])
    write_files(found.axis.files(plan_of(cohort).outputs, means.mean_stats(found), {}))
    # With equal SEs on Fisher's z, pooling gives the plain mean.
    for stat in ("mean", "pooled"):
        volume = nib.load(one(cohort.out, f"*stat-{stat}_boldmap.nii.gz")).get_fdata()
        np.testing.assert_allclose(volume[MASK], np.tanh(np.arctanh(r).mean(axis=0)), atol=1e-6)


def test_a_further_matrix_with_a_scale_and_an_se_is_averaged_like_the_estimate(cohort, analysed, monkeypatch):
    def with_twin(**arguments):
        result = participant.estimate_run(**arguments)
        twin = Extra(result.estimate, "A twin", scale=CORRELATION, se=result.se, p=result.p)
        return replace(result, extras={"twin": twin})

    monkeypatch.setattr(interfaces, "estimate_run", with_twin)
    study = replace(analysed, out=cohort.out.with_name("twins"))
    study.run("--participant-label", "01", "02", "03")
    study.group()
    np.testing.assert_array_equal(by_run(study.out, stat="twinp"), by_run(study.out, stat="p"))
    for stat in ("mean", "cilower", "p", "pooled", "tau2"):
        twin, estimate = (edges(matrix(study.out / "group", stat=prefix + stat)) for prefix in ("twin", ""))
        np.testing.assert_allclose(twin, estimate, rtol=1e-4, atol=1e-7)


def centred(measure):
    return replace(measure, values=measure.values - measure.values.mean(axis=0))


def test_a_transform_behind_the_door_reaches_every_analysis(cohort):
    shifted = replace(read_cohort(plan_of(cohort)), transform=centred)
    r = by_run(cohort.out)
    np.testing.assert_allclose(shifted.values("estimate"), r - r.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(shifted.stored("estimate").values, r, atol=1e-12)
    found = shifted.result_of(means.ANALYSIS).estimate.plain.mean
    np.testing.assert_allclose(found, np.arctanh(r - r.mean(axis=0)).mean(axis=0), atol=1e-12)
    assert np.abs(found - subject_z(cohort.out).mean(axis=0)).max() > 0.1
