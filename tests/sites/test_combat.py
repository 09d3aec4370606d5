"""ComBat against neuroCombat, on the same people through three pipelines, and in scikit-learn."""

import contextlib
import io

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.formula.api as smf
from neuroCombat import neuroCombat
from scipy import fft
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from bids_fc import ComBat
from bids_fc.group import summaries
from bids_fc.group.combat import explained_by_site, harmonize, with_former_spread


def drawn(sizes=(12, 9, 5), features=40):
    rng = np.random.default_rng(1)
    sites = np.repeat(np.arange(len(sizes)), sizes)
    people = pd.DataFrame({"age": rng.normal(30 + 5 * sites, 5), "dx": rng.choice(list("abc"), len(sites))})
    shifts, scales = rng.normal(0.3, 0.5, (len(sizes), features)), rng.uniform(0.5, 2, (len(sizes), features))
    effects = np.outer(people.age, rng.normal(0, 0.05, features)) + (people.dx == "b").to_numpy()[:, None]
    return effects + shifts[sites] + scales[sites] * rng.standard_normal((len(sites), features)), sites, people


def reference(values, sites, covariates):
    numbers = list(covariates.select_dtypes("number"))
    factors = [name for name in covariates if name not in numbers]
    with contextlib.redirect_stdout(io.StringIO()):
        found = neuroCombat(values.T, covariates.assign(site=sites), "site", factors, numbers)
    return found["data"].T


@pytest.mark.parametrize("kept", [[], ["age"], ["age", "dx"]])
def test_it_equals_neurocombat(kept, monkeypatch):
    monkeypatch.setattr(summaries, "VALUES_AT_ONCE", 100)
    values, sites, people = drawn()
    names = np.array(["Zurich", "Oslo", "Lyon"])[sites]
    found = ComBat().fit_transform(values, site=names, covariates=people[kept] if kept else None)
    np.testing.assert_allclose(found, reference(values, sites, people[kept]), atol=1e-4)
    assert np.abs(found - values).mean() > 0.1


def test_it_brings_one_persons_matrices_together(shared):
    edges = []
    for name in ("fmriprep", "dparsf", "abcd"):
        cosines = fft.dct(np.load(shared / "data/pipelines.npz")[name].astype(float), axis=1)
        cosines[:, :12] = 0
        edges += [
            np.arctanh(np.corrcoef(run.T)[np.triu_indices(200, 1)].clip(-0.99, 0.99))
            for run in fft.idct(cosines, axis=1)
        ]
    before, sites = np.array(edges), np.repeat([0, 1, 2], 29)
    after = ComBat().fit_transform(before, site=sites)
    apart = [np.sqrt(np.mean((z[:29] - z[sites == other]) ** 2)) for other in (1, 2) for z in (before, after)]
    np.testing.assert_allclose(apart, [0.181, 0.147, 0.144, 0.129], atol=1e-3)


def test_a_new_site_is_harmonised_from_its_own_rows_and_a_known_one_is_not():
    values, sites, people = drawn(sizes=(60, 60, 60))
    old, age = sites < 2, people[["age"]]
    fitted = ComBat().fit(values[old], site=sites[old], covariates=age[old])
    with pytest.warns(UserWarning, match="new.*: 2"):
        found = fitted.transform(values, site=sites, covariates=age)
    np.testing.assert_allclose(found[:1], fitted.transform(values[:1], site=sites[:1], covariates=age[:1]))
    np.testing.assert_allclose(found, harmonize(values, sites, age.to_numpy(), train=old).values)
    before, after = (explained_by_site(z, sites, age.to_numpy()).mean() for z in (values, found))
    assert after < before / 10
    ratios = [np.log(z[~old].std(axis=0) / z[old].std(axis=0)).std() for z in (values, found)]
    assert ratios[1] < ratios[0] / 2


def test_missing_and_constant_features():
    values, sites, people = drawn()
    age, whole = people[["age"]].to_numpy(), harmonize(values, sites, people[["age"]].to_numpy()).values
    values[0, :2] = values[sites == 2, 2] = values[:, 3] = values[-4:, 4] = np.nan
    values[:, 5] = 0.7
    found = harmonize(values, sites, age).values
    np.testing.assert_array_equal(np.isnan(found), np.isnan(values))
    np.testing.assert_allclose(found[:, 5], 0.7)
    np.testing.assert_allclose(found[:, 6:], whole[:, 6:], atol=0.3)
    without_first = harmonize(values[1:], sites[1:], age[1:]).values
    np.testing.assert_allclose(found[1:, :2], without_first[:, :2], atol=0.1)


def test_a_covariate_that_is_only_the_site_changes_nothing():
    values, sites, people = drawn()
    with_scanner = people.assign(tesla=np.where(sites == 1, 1.5, 3.0), months=12 * people.age)
    found, plain = (ComBat().fit_transform(values, site=sites, covariates=frame) for frame in (with_scanner, people))
    np.testing.assert_allclose(found, plain, atol=1e-9)


def test_the_share_of_the_site_is_its_partial_r_squared():
    values, sites, people = drawn(features=3)
    values[2, 0] = np.nan
    frames = [people.assign(y=column, site=sites) for column in values.T]
    expected = [1 - smf.ols("y ~ age + C(site)", one).fit().ssr / smf.ols("y ~ age", one).fit().ssr for one in frames]
    np.testing.assert_allclose(explained_by_site(values, sites, people[["age"]].to_numpy()), expected)


def test_tests_get_the_harmonised_effects_and_the_former_residuals():
    values, sites, people = drawn(sizes=(6, 6, 6, 6, 6), features=300)
    age = people[["age"]].to_numpy()
    design, found = np.column_stack([np.eye(5)[sites], age]), harmonize(values, sites, age)
    restored = with_former_spread(found.values, design, sites, found.effects.scale)
    (_, before), (effects, narrowed), (kept, after) = (
        np.linalg.lstsq(design, z)[:2] for z in (values, found.values, restored)
    )
    np.testing.assert_allclose(kept, effects, atol=1e-10)
    assert np.mean(narrowed / before) < 0.9 and np.mean(after / before) == pytest.approx(1, abs=0.01)


def test_the_site_is_routed_through_a_pipeline_and_its_folds():
    values, sites, people = drawn(sizes=(20, 20, 20))
    folds, target = KFold(3, shuffle=True, random_state=0), people.age.to_numpy()
    expected = []
    for train, test in folds.split(values):
        fitted = ComBat().fit(values[train], site=sites[train])
        learnt, held_out = (fitted.transform(values[rows], site=sites[rows]) for rows in (train, test))
        expected.append(Ridge().fit(learnt, target[train]).score(held_out, target[test]))
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_val_score(
            make_pipeline(clone(ComBat()), Ridge()), values, target, cv=folds, params={"site": sites}
        )
    np.testing.assert_allclose(found, expected)


def test_frames_keep_their_names():
    values, sites, _ = drawn(features=3)
    frame = pd.DataFrame(values, columns=list("abc"))
    fitted = ComBat().set_output(transform="pandas").fit(frame, site=sites)
    assert list(fitted.transform(frame, site=sites)) == list("abc")
    with pytest.raises(ValueError, match="another order"):
        fitted.transform(frame[list("cba")], site=sites)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda X, site, people: (X, None, None), "metadata_routing"),
        (lambda X, site, people: (X.T, site, None), "observations × features"),
        (lambda X, site, people: (X[:, None], site, None), "triu_indices"),
        (lambda X, site, people: (X * np.inf, site, None), "infinite"),
        (lambda X, site, people: (X[:-3], site[:-3], None), "2 has 2"),
        (lambda X, site, people: (X, np.where(site == 2, np.nan, site), None), "missing in the rows 21"),
        (lambda X, site, people: (X, site, people.assign(age=np.nan)), "missing values in age"),
        (lambda X, site, people: (X, site, people[1:]), "25 rows"),
    ],
)
def test_what_cannot_be_fitted(change, words):
    values, sites, people = change(*drawn())
    with pytest.raises(ValueError, match=words):
        ComBat().fit(values, site=sites, covariates=people)


def test_what_cannot_be_transformed():
    values, sites, people = drawn()
    fitted = ComBat().fit(values, site=sites, covariates=people)
    for words, arguments in {
        "fitted with the covariates": (values, sites, None),
        "level 'z'": (values, sites, people.assign(dx="z")),
        "40 features": (values[:, 1:], sites, people),
        "7 has 2": (values[:2], [7, 7], people[:2]),
    }.items():
        with pytest.raises(ValueError, match=words):
            fitted.transform(arguments[0], site=arguments[1], covariates=arguments[2])
