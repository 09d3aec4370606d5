"""The whole-connectome test, prediction, shrinkage and the planner, in the files and on the page that users get."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import Study, app, by_run, edges, matrix, one, table

from bids_fc import Tangent, fit_model, shrink
from bids_fc.group.reliability import icc

SUBJECTS, REGIONS = 40, 8
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "participant_id": [f"sub-{number:02d}" for number in range(SUBJECTS)],
        "age": RNG.normal(40, 10, SUBJECTS).round(1),
        "dx": np.tile(["patient", "control"], SUBJECTS // 2),
        "site": np.repeat(["east", "north", "west", "south"], SUBJECTS // 4),
        "noise": RNG.standard_normal(SUBJECTS).round(3),
    }
)
PEOPLE["of_site"] = PEOPLE.site.map({"east": 1.5, "north": 7, "west": 3, "south": 12})
QUICK = ("--permutations", 199)


@pytest.fixture(scope="module")
def estimated(tmp_path_factory):
    """Age couples the first two regions, and the site changes how the last three go with all others."""
    folder, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(1)
    for person in PEOPLE.itertuples():
        series = rng.standard_normal((120, REGIONS)) @ (
            np.eye(REGIONS) + 0.08 * rng.standard_normal((REGIONS, REGIONS))
        )
        series[:, 1] += (person.age - 40) / 20 * series[:, 0]
        series[:, 5:] += (person.of_site - 6) / 10 * series[:, 2:5]
        path = folder / f"data/{person.participant_id}/func/{person.participant_id}_task-rest_atlas-Own_timeseries.tsv"
        path.parent.mkdir(parents=True)
        pd.DataFrame(series, columns=list("ABCDEFGH")).to_csv(path, sep="\t", index=False)
        path.with_suffix(".json").write_text(json.dumps({"RepetitionTime": 2}))
    study = Study(folder / "data", folder / "out")
    assert app(study.data, study.out, "participant", "--nprocs", 1, "--reports", "none")[0] == 0
    return study


def with_table(study, people):
    people.to_csv(study.data / "participants.tsv", sep="\t", index=False, na_rep="n/a")
    return study


@pytest.fixture
def people(estimated, tmp_path):
    shutil.copytree(estimated.out, tmp_path / "out")
    (tmp_path / "data").mkdir()
    return with_table(Study(tmp_path / "data", tmp_path / "out"), PEOPLE)


def result(study, ending, *index):
    found = table(one(study.out / "group", f"*_meas-ca_{ending}.tsv"))
    return found.set_index(list(index)) if index else found


def stack(study, stat="estimate"):
    return np.array([matrix(folder, stat=stat) for folder in sorted(study.out.glob("sub-*/"))])


def copy_subject(study, source, target):
    """``target`` gets the outputs of ``source``."""
    for path in sorted((study.out / source / "func").iterdir()):
        copy = study.out / target / "func" / path.name.replace(source, target)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)


def test_regions_that_a_table_of_networks_leaves_out_are_named(people):
    networks = people.data / "networks.tsv"
    networks.write_text("name\tnetwork\n" + "".join(f"{r}\t{n}\n" for r, n in zip("ABCDEFH", "XXYYYZZ")))
    printed = " ".join(people.group("--network-table", networks).split())
    assert "1 region is in no network of --network-table, and so in no mean or test of networks: G." in printed


def test_each_term_has_one_p_in_each_space_and_the_networks_that_carry_it(people):
    networks = people.data / "networks.tsv"
    networks.write_text("name\tnetwork\n" + "".join(f"{r}\t{n}\n" for r, n in zip("ABCDEFGH", "XXYYYZZZ")))
    people.group("--model", "age + noise + site", "--network-table", networks, "--reports", "group", *QUICK)
    whole = result(people, "connectome", "term", "space")
    assert list(whole.columns) == ["n", "statistic", "p", "pfwe"] and (whole.n == SUBJECTS).all()
    assert (whole.p[["age", "site"]] <= 0.01).all() and (whole.p["noise"] > 0.05).all()
    z = np.arctanh(np.nan_to_num(stack(people)) * (1 - np.eye(REGIONS)))
    assert whole.p["noise", "edges"] == fit_model(z, PEOPLE, "age + noise + site", draws=199)["noise"].p_whole

    found = result(people, "connectomenetworks").query("pfwe <= 0.05")
    assert set(zip(found.term, found.network_a, found.network_b)) == {("age", "X", "X"), ("site", "Y", "Z")}
    page = (people.out / "group.html").read_text()
    assert "shows an effect of age (p = 0.005)." in page and "shows no effect of noise" in page
    assert (whole.pfwe >= whole.p).all() and (whole.pfwe[["age", "site"]] <= 0.01).all()


def test_a_finding_names_the_site_and_the_motion_that_go_with_it(people):
    with_table(people, PEOPLE.assign(mean_fd=PEOPLE.age / 100 + PEOPLE.noise / 50))
    people.group("--model", "of_site + age", "--predict", "of_site", "age", "--reports", "group", *QUICK)
    items = (people.out / "group.html").read_text().split("<li>")
    for name, worry in (
        ("of_site", "The column site is associated with of_site"),
        ("age", "Head motion rises with age"),
    ):
        own = [item for item in items if f"an effect of {name} (" in item or f"predicts {name} in" in item]
        assert len(own) == 2 and all(f"{worry} (p &lt; 0.0001), and the analysis does not" in item for item in own)
    assert result(people, "prediction", "target", "space").baseline["age", "edges"] > 0.9


def test_the_scores_follow_from_held_out_predictions_and_the_map_shows_the_edge(people):
    people.group("--predict", "age", "dx", *QUICK)
    scores, predictions = result(people, "prediction", "target", "space"), result(people, "predictions")
    assert predictions.adjusted.isna().all()
    assert scores.metric.tolist() == ["r", "r", "auc", "auc"] and scores.baseline.isna().all()
    assert (scores.score["age"] > 0.5).all() and (scores.p["age"] <= 0.01).all() and (scores.p["dx"] > 0.05).all()
    assert ((scores.ci_lower < scores.score) & (scores.score < scores.ci_upper)).all()
    age = predictions.query("target == 'age' and space == 'tangent'")
    assert age.observed.tolist() == PEOPLE.age.tolist() and age.fold.nunique() == 10
    assert age.observed.corr(age.predicted) == pytest.approx(scores.score["age", "tangent"], abs=0.1)
    assert predictions.query("target == 'dx'").observed[:SUBJECTS].tolist() == (PEOPLE.dx == "patient").tolist()
    assert np.argmax(edges(matrix(people.out, stat="patterntangent", before="*target-age"))) == 0

    people.group("--predict", "dx", *QUICK)
    assert not list(people.out.rglob("*target-age*"))


def test_changing_a_held_out_subject_changes_no_other_prediction_in_that_fold(people):
    options = ("--predict", "age", "--adjust", "noise", "site", *QUICK)
    people.group(*options)
    before = result(people, "predictions")
    copy_subject(people, "sub-39", "sub-00")
    changed = PEOPLE.copy()
    changed.loc[0, ["age", "noise"]] = 95, 9
    with_table(people, changed).group(*options)
    moved = (result(people, "predictions").predicted - before.predicted).abs()
    beside = (before.fold == before.fold[0]) & (before.participant_id != "sub-00")
    assert beside.sum() == 6 and moved[beside].max() == 0 and moved[~beside].min() > 0


def test_duplicated_subjects_score_at_chance_in_one_cluster(people):
    copies = PEOPLE.assign(participant_id=PEOPLE.participant_id + "b")
    for source, target in zip(PEOPLE.participant_id, copies.participant_id):
        copy_subject(people, source, target)
    with_table(people, pd.concat([PEOPLE, copies]).assign(family=[*range(SUBJECTS)] * 2))
    people.group("--predict", "noise", *QUICK)
    assert (result(people, "prediction").score > 0.5).all()
    people.group("--predict", "noise", "--cluster", "family", *QUICK)
    assert result(people, "prediction").eval("score < 0.25 and p > 0.05").all()


def test_a_target_that_is_only_site_scores_at_chance_once_site_is_adjusted_for(people):
    with_table(people, PEOPLE.assign(nearly=PEOPLE.of_site + PEOPLE.noise))
    people.group("--predict", "of_site", "nearly", *QUICK)
    assert (result(people, "prediction").score > 0.8).all()
    people.group("--predict", "of_site", "nearly", "--adjust", "site", *QUICK)
    assert result(people, "prediction").eval("score < 0.25 and p > 0.05 and baseline > 0.9").all()


def test_each_site_is_held_out_in_turn(people):
    people.group("--predict", "age", "--hold-out", "site", *QUICK)
    assert result(people, "predictions").fold[:SUBJECTS].tolist() == PEOPLE.site.tolist()
    assert (result(people, "prediction").p <= 0.05).all()


@pytest.mark.parametrize(
    "column, options, words",
    [
        (7, (), "everyone has the value 7"),
        (["a"] * 38 + ["b"] * 2, (), "the class b has 2 subjects"),
        ([1.0, 2, 3] * 4 + [None] * 28, (), "needs 20 subjects or more, and 12"),
        (PEOPLE.site, (), "numbers or two classes, and this has 4"),
        (PEOPLE.of_site, ("--hold-out", "site"), "does not vary within any fold"),
        (PEOPLE.age, ("--cluster", "site"), "use --hold-out site"),
    ],
)
def test_what_cannot_be_predicted_is_refused(people, column, options, words):
    assert words in with_table(people, PEOPLE.assign(y=column)).group("--predict", "y", *options, code=65)


def test_shrunk_matrices_are_written_feed_no_test_and_go_when_outdated(people):
    people.group("--model", "age", *QUICK)
    tests = result(people, "edges")
    people.group("--model", "age", "--shrink", *QUICK)
    pd.testing.assert_frame_equal(result(people, "edges"), tests)
    paths = sorted(people.out.glob("group/shrunk/sub-*_task-rest_atlas-Own_meas-ca_stat-shrunk_relmat.tsv"))
    expected = shrink(stack(people), stack(people, "se"))
    np.testing.assert_allclose([edges(table(p, index_col=0)) for p in paths], list(map(edges, expected)), atol=1e-6)

    people.group("--shrink", "--where", "dx == patient")
    assert len(list(people.out.glob("group/shrunk/*"))) == SUBJECTS
    people.group()
    assert not list(people.out.glob("group/shrunk/*"))


def test_the_planner_uses_the_share_of_variance_that_the_ses_explain(people):
    people.group()
    plan = result(people, "planning", "lengthening", "effect_size")
    r, se = by_run(people.out), by_run(people.out, stat="se")
    error = np.mean(np.mean((se / (1 - r**2)) ** 2, axis=0) / np.arctanh(r).var(axis=0, ddof=3))
    assert plan.reliability[2, 0.5] == pytest.approx((1 - error) / (1 - error / 2), abs=1e-5)
    assert plan.minutes[2, 0.5] == 8


def test_reliability_is_given_in_tangent_space_too(cohort):
    cohort.group()
    paths = sorted(cohort.out.glob("sub-*/ses-*/func/*meas-ca_stat-estimate_relmat.tsv"))
    coordinates = Tangent().fit_transform(np.array([table(path, index_col=0) for path in paths]))
    expected = icc(coordinates[::2], coordinates[1::2])
    np.testing.assert_allclose(edges(matrix(cohort.out / "group", stat="icctangent")), expected, atol=1e-4)
    assert (
        result(cohort, "reliability").tangent_identification_rate[0]
        == result(cohort, "fingerprints").tangent_identified.mean()
    )
