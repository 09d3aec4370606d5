"""--harmonize and --hold-out, from a table of runs to the files that users get."""

import contextlib
import io
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import Study, app, by_run, contents, edges, matrix, one, sidecar, table
from neuroCombat import neuroCombat
from scipy import stats
from sklearn.metrics import roc_auc_score

from bids_fc import load_study

SITES = np.repeat(["North", "East", "South"], 10)
IS_PATIENT = np.concatenate([np.arange(10) < patients for patients in (8, 5, 2)])
MODEL = ("--model", "dx + age", "--permutations", 99)
PREDICT = ("--harmonize", "site", "--permutations", 99, "--predict")


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    """Each site has noise and a shared signal of its own. Patients' first two regions are coupled."""
    folder, rng = tmp_path_factory.mktemp("sites"), np.random.default_rng(0)
    people = pd.DataFrame({"participant_id": [f"{number:02}" for number in range(30)], "site": SITES})
    people = people.assign(dx=np.where(IS_PATIENT, "patient", "control"), age=rng.uniform(20, 60, 30).round())
    for label, site, is_patient in zip(people.participant_id, SITES, IS_PATIENT):
        strength = {"North": 0.9, "East": 0.5, "South": 0.1}[site]
        series = rng.standard_normal((120, 7)) + strength * rng.uniform(0.5, 1.5, 7) * rng.standard_normal((120, 1))
        series[:, :2] += 1.5 * is_patient * rng.standard_normal((120, 1))
        np.savetxt(folder / f"{label}.csv", series, delimiter=",", header=",".join("ABCDEFG"), comments="")
    people.assign(path=people.participant_id + ".csv", repetition_time=2).to_csv(folder / "runs.csv", index=False)
    options = ("--reports", "none", "--nprocs", 1, "--density", 0.3)
    assert app(folder / "runs.csv", folder / "out", "participant", *options)[0] == 0
    return folder


@pytest.fixture
def sites(scanned, tmp_path):
    """The outputs and the table, without the runs' files."""
    shutil.copytree(scanned / "out", tmp_path / "out")
    shutil.copy(scanned / "runs.csv", tmp_path)
    return Study(tmp_path / "runs.csv", tmp_path / "out")


def people_of(study):
    return pd.read_csv(study.data, dtype={"participant_id": str})


def edit(study, **columns):
    people_of(study).assign(**columns).to_csv(study.data, index=False)


def combat(study, factors=(), numbers=()):
    z, people = np.arctanh(by_run(study.out)), people_of(study)[["site", *factors, *numbers]]
    with contextlib.redirect_stdout(io.StringIO()):
        return neuroCombat(z.T, people, "site", list(factors), list(numbers))


def group_edges(study, stat, before="*"):
    return edges(matrix(study.out / "group", stat=stat, before=before))


def fits(study, z, formula):
    return [smf.ols(f"y ~ {formula}", people_of(study).assign(y=column)).fit() for column in z.T]


def test_the_means_the_model_and_load_study_have_neurocombats_values(sites):
    before, reference = contents(sites.out / "sub-03"), combat(sites, ["dx"], ["age"])
    z, raw = reference["data"].T, np.arctanh(by_run(sites.out))
    sites.group("--model", "dx + age + site", "--permutations", 99)
    plain_f = group_edges(sites, "f", "*contrast-dx")
    plain_whole = table(one(sites.out, "*_connectome.tsv")).query("term == 'dx'")
    printed = sites.group("--harmonize", "site", *MODEL, "--reports", "group")
    assert "dx + age + C(site)" in printed and contents(sites.out / "sub-03") == before
    np.testing.assert_allclose(group_edges(sites, "mean"), np.tanh(z.mean(axis=0)), atol=1e-4)
    np.testing.assert_allclose(group_edges(sites, "sd"), z.std(axis=0, ddof=1), atol=1e-4)
    beta = [fit.params["dx[T.patient]"] for fit in fits(sites, z, "dx + age + site")]
    np.testing.assert_allclose(group_edges(sites, "beta", "*contrast-dx"), beta, atol=1e-4)
    assert np.flatnonzero(group_edges(sites, "pfwe", "*contrast-dx") <= 0.02)[0] == 0
    assert not list(sites.out.glob("group/*contrast-site*"))
    pd.testing.assert_frame_equal(table(one(sites.out, "*_connectome.tsv")).query("term == 'dx'"), plain_whole)

    raw_beta = np.array([fit.params["dx[T.patient]"] for fit in fits(sites, raw, "dx + age + site")])
    errors = np.abs(beta) / group_edges(sites, "f", "*contrast-dx") ** 0.5, np.abs(raw_beta) / plain_f**0.5
    np.testing.assert_allclose(*errors, rtol=0.03)

    for stat, values in (("sitebefore", raw), ("siteafter", z)):
        full, reduced = ([fit.ssr for fit in fits(sites, values, terms)] for terms in ("dx + age + site", "dx + age"))
        np.testing.assert_allclose(group_edges(sites, stat), 1 - np.divide(full, reduced), atol=1e-4)
    record, page = sidecar(sites.out / "group", "_harmonization"), (sites.out / "group.html").read_text()
    assert record["ExplainedBefore"] > 0.4 > 0.05 > record["ExplainedAfter"]
    assert record["ExplainedByChance"] == pytest.approx(2 / 27)
    assert f"site explained {record['ExplainedBefore']:.1%}" in page and "Johnson" in page
    by_site = table(one(sites.out, "*_harmonization.tsv"), index_col="site")
    assert by_site.mean_before["North"] == pytest.approx(np.tanh(raw[:10].mean()))
    assert by_site.mean_after["South"] == pytest.approx(np.tanh(z[20:].mean()), abs=1e-4)

    study, plain = load_study(sites.out, harmonize="site", model="dx + age"), load_study(sites.out)
    np.testing.assert_allclose([edges(np.arctanh(one.clip(max=0.999))) for one in study.matrices], z, atol=1e-4)
    se_of_z = [
        np.array([edges(se) / (1 - edges(r) ** 2) for se, r in zip(one.se, one.matrices)]) for one in (plain, study)
    ]
    site_variances = reference["estimates"]["delta.star"][np.unique(SITES, return_inverse=True)[1]]
    np.testing.assert_allclose(se_of_z[0] / se_of_z[1], site_variances**0.5, rtol=1e-3)
    weights = 1 / (se_of_z[1] ** 2 + group_edges(sites, "tau2"))
    np.testing.assert_allclose(np.arctanh(group_edges(sites, "pooled")), np.average(z, 0, weights), atol=1e-4)


def test_without_a_model_nothing_is_kept_and_graphs_use_the_result(sites):
    sites.group("--densities", 0.3)
    plain = one(sites.out / "group", "*_densities.tsv").read_text()
    sites.group("--harmonize", "site", "--densities", 0.3)
    np.testing.assert_allclose(group_edges(sites, "sd"), combat(sites)["data"].std(axis=1, ddof=1), atol=1e-4)
    assert one(sites.out / "group", "*_densities.tsv").read_text() != plain
    found = load_study(sites.out, harmonize="site").matrices
    np.testing.assert_allclose(list(map(edges, found)), np.tanh(combat(sites)["data"].T), atol=1e-4)


def test_a_model_may_ask_whether_an_effect_differs_between_sites(sites):
    edit(sites, **{"age at scan": people_of(sites).age})
    printed = sites.group("--harmonize", "site", "--model", "`age at scan` * site + dx", "--permutations", 99)
    assert "Failed: 0" in printed and list(sites.out.glob("group/*contrast-ageatscanXsite*"))


def test_rank_tests_get_values_that_keep_nothing(sites):
    sites.group("--harmonize", "site", "--group-by", "dx", "--permutations", 99)
    z = combat(sites)["data"].T
    np.testing.assert_allclose(
        group_edges(sites, "h"), stats.kruskal(z[IS_PATIENT], z[~IS_PATIENT]).statistic, rtol=1e-3
    )


def test_a_subject_without_a_covariate_is_harmonised_but_not_learnt_from(sites):
    age = people_of(sites).age.to_numpy(copy=True)
    age[0] = np.nan
    edit(sites, age=age)
    sites.group("--harmonize", "site", *MODEL)
    with pytest.warns(UserWarning, match="did not learn.*sub-00"):
        found = np.arctanh(list(map(edges, load_study(sites.out, harmonize="site", model="dx + age").matrices)))
    np.testing.assert_allclose(group_edges(sites, "mean"), np.tanh(found.mean(axis=0)), atol=1e-6)
    shutil.rmtree(sites.out / "sub-00")
    people_of(sites)[1:].to_csv(sites.data, index=False)
    np.testing.assert_allclose(found[1:], combat(sites, ["dx"], ["age"])["data"].T, atol=1e-4)


@pytest.mark.parametrize(
    ("columns", "options", "code", "words"),
    [
        ({"site": [*SITES[:28], "West", "West"]}, (), 65, "West has 2 subjects"),
        ({"site": [*SITES[:29], "n/a"]}, (), 65, "no value of it for sub-29"),
        ({"site": "North"}, (), 65, "everyone has the value North"),
        ({"age": [np.nan] * 8 + list(range(22))}, MODEL, 65, "model's values at each site, and North has 2"),
        ({"dx": np.where(SITES == "East", "a", "b")}, MODEL, 65, "dx is confounded with site"),
        ({"dx": np.where(SITES == "East", "a", np.resize(["b", "c"], 30))}, MODEL, 65, "dx is confounded with site"),
        ({}, ("--model", "C(site)"), 64, "removes the differences"),
        ({}, ("--model", "dx + site", "--test", "site"), 64, "removes the differences"),
    ],
)
def test_sites_that_cannot_be_harmonised(sites, columns, options, code, words):
    edit(sites, **columns)
    assert words in sites.group("--harmonize", "site", *options, code=code)
    assert not list(sites.out.glob("group/*relmat*"))


def test_codes_and_another_spelling_of_the_site_are_one_factor(sites):
    sites.group("--harmonize", "site", *MODEL)
    expected = group_edges(sites, "f", "*contrast-dx")
    edit(sites, site=np.repeat([3, 1, 7], 10))
    assert "Site is a factor" in sites.group("--harmonize", "site", "--model", "dx + Site + age", "--permutations", 99)
    np.testing.assert_allclose(group_edges(sites, "f", "*contrast-dx"), expected, rtol=1e-5)


def test_results_follow_the_harmonisation_and_the_sites(sites):
    def has(pattern):
        return bool(list(sites.out.glob(f"group/*{pattern}*")))

    sites.group(*MODEL)
    sites.group(*MODEL, "--model-label", "plain")
    assert "Removed as outdated" in sites.group("--harmonize", "site")
    assert has("model-plain_contrast-dx") and not has("Table_contrast-dx")
    sites.group("--harmonize", "site", *MODEL)
    assert "Removed" not in sites.group(*PREDICT, "age", "--reports", "group") and has("Table_contrast-dx")
    assert "estimates that were not harmonised" in (sites.out / "group.html").read_text()
    edit(sites, site=np.roll(SITES, 1))
    sites.group("--reports-only")
    assert not has("harmonization") and not has("stat-mean") and not has("Table_contrast-dx")
    sites.group("--harmonize", "site")
    sites.group()
    assert not has("harmonization") and not has("sitebefore")


def predictions(study):
    return table(one(study.out, "*_predictions.tsv"))


def test_a_target_that_is_only_the_site_scores_at_chance(sites):
    edit(sites, north=np.where(SITES == "North", "yes", "no"), latitude=np.repeat([60.0, 45.0, 30.0], 10))
    sites.group("--predict", "north", "latitude", "--permutations", 99)
    assert table(one(sites.out, "*_prediction.tsv")).groupby("target").score.max().min() > 0.7
    sites.group(*PREDICT, "north", "latitude")
    scores = table(one(sites.out, "*_prediction.tsv"))
    assert scores.score.tolist() == [0.5, 0.5, 0, 0] and scores.pfwe.min() > 0.5


@pytest.mark.parametrize("folds", [(), ("--hold-out", "site")])
def test_a_held_out_label_changes_no_prediction(sites, folds):
    options = (*PREDICT, "dx", *folds, "--model", "dx", "--adjust", "age")
    sites.group(*options)
    before = predictions(sites)
    edit(sites, dx=np.where(IS_PATIENT & (np.arange(30) > 0), "patient", "control"))
    sites.group(*options)
    held_out = before.fold == before.fold[0]
    np.testing.assert_allclose(predictions(sites).predicted[held_out], before.predicted[held_out], atol=1e-7)
    assert np.abs(predictions(sites).predicted - before.predicted)[~held_out].max() > 0.01


def test_a_held_out_run_of_a_known_site_changes_no_other_prediction(sites):
    sites.group(*PREDICT, "dx")
    before = predictions(sites)
    pattern = "*_stat-estimate_relmat.tsv"
    shutil.copy(one(sites.out / "sub-29", pattern), one(sites.out / "sub-00", pattern))
    sites.group(*PREDICT, "dx")
    is_first = before.participant_id == "sub-00"
    moved = np.abs(predictions(sites).predicted - before.predicted)
    assert moved[(before.fold == before.fold[0]) & ~is_first].max() < 1e-6 < moved[is_first].min()


def test_each_held_out_level_has_its_own_score(sites):
    edit(sites, dx=np.where(IS_PATIENT & (SITES != "South"), "patient", "control"))
    sites.group(*PREDICT, "dx", "age", "--hold-out", "site", "--reports", "group")
    levels, rows = table(one(sites.out, "*_predictionlevels.tsv")), predictions(sites)
    assert list(levels) == ["target", "space", "level", "n", "metric", "score"] and set(levels.n) == {10}
    assert len(levels) == 12
    for level in levels.itertuples():
        held_out = rows.query("target == @level.target and space == @level.space and fold == @level.level")
        if level.metric == "r":
            assert level.score == pytest.approx(held_out.observed.corr(held_out.predicted), abs=1e-6)
        elif level.level == "South":
            assert np.isnan(level.score)
        else:
            assert (
                level.score == pytest.approx(roc_auc_score(held_out.observed, held_out.predicted)) and level.score > 0.8
            )
    assert "harmonised from its own subjects" in (sites.out / "group.html").read_text()
    assert "South (n = 10), no score" in one(sites.out, "*target-dx*predictionlevels.svg").read_text()
    sites.group(*PREDICT, "dx", "--reports", "group")
    assert not list(sites.out.rglob("*predictionlevels*"))
    assert "harmonised from its own subjects" not in (sites.out / "group.html").read_text()


def test_reliability_and_seed_maps_are_harmonised_too(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 6, "--volumes", 60)
    study.run("--seed-maps", "1", "--confounds", "motion")
    study.group("--harmonize", "session")
    z = np.arctanh(list(map(edges, load_study(study.out, harmonize="session").matrices)))
    first, second = np.tanh(z[::2]), np.tanh(z[1::2])
    covariance = np.mean((first - first.mean(0)) * (second - second.mean(0)), axis=0)
    concordance = 2 * covariance / (first.var(0) + second.var(0) + (first - second).mean(0) ** 2)
    np.testing.assert_allclose(group_edges(study, "ccc"), concordance, atol=1e-4)

    people = table(study.data / "participants.tsv").assign(site=list("AAABBB"))
    people.to_csv(study.data / "participants.tsv", sep="\t", index=False)
    study.group("--harmonize", "site", "--model", "age", "--permutations", 99)
    maps = np.array(
        [nib.load(path).get_fdata() for path in sorted(study.out.glob("sub-*/**/*estimate_boldmap.nii.gz"))]
    )
    inside, by_map = np.isfinite(maps).all(axis=0), people.loc[people.index.repeat(2), ["site", "age"]]
    with contextlib.redirect_stdout(io.StringIO()):
        z = neuroCombat(np.arctanh(maps[:, inside].clip(-0.99, 0.99)).T, by_map, "site", [], ["age"])["data"].T
    expected = np.linalg.lstsq(np.column_stack([by_map.age, by_map.site == "A", by_map.site == "B"]), z)[0][0]
    found = nib.load(one(study.out / "group", "*stat-beta_boldmap.nii.gz")).get_fdata()[inside]
    np.testing.assert_allclose(found[np.isfinite(found)], expected[np.isfinite(found)], atol=1e-5)
    assert np.isfinite(found).mean() > 0.5
