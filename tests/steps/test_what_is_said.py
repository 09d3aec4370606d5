"""What the console, the tables and the pages say of motion, confounds, counts and networks that mean nothing."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import Study, app, by_run, edges, matrix, one, sidecar, table
from scipy import stats
from scipy.spatial.distance import squareform

from bids_fc import load_study
from bids_fc.drawing.canvas import Drawing
from bids_fc.networks.settings import EdgeRule
from bids_fc.networks.thresholds import build_network, density_warnings
from bids_fc.reports.group_note import Decisions, group_note

QUICK = "--permutations", 99
DX = ["control", "patient"] * 12
MOTION = (0.1 + 0.1 * (np.arange(24) % 2) + np.random.default_rng(0).uniform(0, 0.05, 24)).round(3)


class People(Study):
    def write(self, number, volumes=100, coupling=0.0, columns="ABCDEF", tr=2):
        rng = np.random.default_rng(number)
        series = rng.standard_normal((volumes, len(columns)))
        series[:, :2] += coupling * rng.standard_normal((volumes, 1))
        path = self.data / f"sub-{number:02}/func/sub-{number:02}_task-rest_atlas-Toy_timeseries.tsv"
        path.parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(series, columns=list(columns)).to_csv(path, sep="\t", index=False)
        path.with_suffix(".json").write_text(json.dumps({"RepetitionTime": tr}))
        return path

    def describe(self, **columns):
        people = pd.DataFrame(columns).rename(index="sub-{:02}".format).rename_axis("participant_id")
        people.to_csv(self.data / "participants.tsv", sep="\t", na_rep="n/a")

    def participant(self, *options):
        code, printed = app(self.data, self.out, "participant", "--nprocs", 1, "--reports", "none", *options)
        assert code == 0, printed
        return printed

    def text(self, page="group.html"):
        without_scripts = re.sub("(?s)<(script|style).*?</(script|style)>", "", (self.out / page).read_text())
        return html.unescape(re.sub("<[^>]*>", "", without_scripts))

    def finding(self, heading, *options):
        """The first sentences under a heading of the page, and all that the command printed."""
        printed = self.group("--reports", "group", *QUICK, *options)
        return self.text().partition(f"{heading}\n")[2].partition("\n")[0], printed


@pytest.fixture
def people(tmp_path, monkeypatch):
    monkeypatch.setattr(Drawing, "svg", lambda *_: b"")
    monkeypatch.setattr(Drawing, "png", lambda *_: b"")
    return People(tmp_path / "data", tmp_path / "out")


@pytest.fixture
def patients(people):
    """Twenty-four subjects after the participant level. A and B are coupled in controls."""
    for number in range(24):
        people.write(number, coupling=1.0 - number % 2)
    people.describe(dx=DX)
    people.participant()
    return people


def test_motion_in_a_table_serves_the_page_the_console_qcfc_the_limits_and_python(patients):
    patients.describe(dx=DX, head_motion=3, func_mean_fd=MOTION)
    said, printed = patients.finding("The effect of dx", "--model", "dx")
    worry = "Patients have more head motion than controls (p < 0.0001), and the analysis does not adjust for that."
    assert said.endswith(worry) and f"Warning: {worry} Adjust for mean_fd." in printed
    assert "The column func_mean_fd was taken as the mean framewise displacement in mm, for 24 runs" in printed
    assert "the mean was taken from the column func_mean_fd." in patients.text()
    expected = stats.pearsonr(np.arctanh(by_run(patients.out)), MOTION[:, None]).statistic
    np.testing.assert_allclose(edges(matrix(patients.out, stat="qcfc")), expected, atol=1e-6)
    assert load_study(patients.out).table.mean_fd.tolist() == MOTION.tolist()

    patients.describe(dx=DX, func_mean_fd=[-9999, 999, *MOTION[2:]])
    assert "2 runs have no framewise displacement" in patients.group("--max-mean-fd", 0.22)
    assert table(one(patients.out, "*_runs.tsv")).included.tolist() == [True, True, *(MOTION[2:] <= 0.22)]
    patients.group("--max-mean-fd", 0.22, "--where", "dx == patient", "--reports", "group")
    assert f"were excluded ({np.sum(MOTION[3::2] > 0.22)} of 12)" in patients.text()


@pytest.mark.parametrize(
    ("motion", "options", "ending"),
    [
        (np.repeat(MOTION[:12], 2), ["dx"], "Head motion was checked, and shows no association with dx (p = 1)."),
        (
            MOTION,
            ["dx + fd", "--test", "dx"],
            "The analysis adjusts for that, but may not remove it all.",
        ),
        (MOTION, ["mean_fd + dx", "--test", "dx = dx[patient] - dx[control]"], "but may not remove it all."),
        ([np.nan, *MOTION[1:]], ["dx"], "does not adjust for that. It is unknown for 1 of 24 observations."),
        (0.2, ["dx"], "Head motion could not be checked, because all of its values are the same."),
        (
            np.where(np.arange(24) % 2, np.nan, MOTION),
            ["dx"],
            "who are compared, or follows from the other terms. It is unknown for 12 of 24 observations.",
        ),
        ("low", ["dx"], "Head motion is unknown, so it was not checked."),
    ],
)
def test_motion_always_gets_a_sentence(patients, motion, options, ending):
    patients.describe(dx=DX, fd=motion)
    assert patients.finding("The effect of dx", "--model", *options)[0].endswith(ending)


def test_sessions_hide_no_motion_of_a_group_and_a_subjects_mean_says_nothing_of_them(people):
    for number in range(24):
        subject, session = f"sub-{number // 2:02}", f"ses-{number % 2}"
        folder = people.data / subject / session / "func"
        folder.mkdir(parents=True)
        for source in list(people.write(99 - number).parent.iterdir()):
            source.rename(folder / f"{subject}_{session}_{source.name.partition('_')[2]}")
    people.describe(dx=DX[:12], fd=MOTION[:12])
    people.participant()
    said, _ = people.finding("The effect of dx", "--model", "dx * session")
    assert said.endswith("more head motion than controls (p < 0.0001), and the analysis does not adjust for that.")
    assert people.text().count("Head motion could not be checked, because it has only one value for each subject.") == 2
    people.group("--model", "session + participant_id", "--reports", "group", *QUICK)
    assert "with the model session + participant_id, in 24 observations" in people.text()


def test_a_motion_column_with_a_word_in_it_is_named(patients):
    patients.describe(dx=DX, func_mean_fd=["lost", *MOTION[1:]])
    for printed in (patients.group(), patients.group("--max-mean-fd", 0.2, code=65)):
        assert re.search("The column func_mean_fd could not be taken as head motion. .*participants.tsv.*lost", printed)
    (patients.data / "participants.tsv").write_text("")
    assert re.search("not searched for head motion. .*participants.tsv", patients.group("--max-mean-fd", 0.2, code=65))
    (patients.data / "participants.tsv").unlink()
    assert "head motion" not in patients.group()


def test_a_one_sided_finding_says_what_it_asked_and_that_its_verdict_has_two_sides(patients):
    assert patients.finding("The effect of dx", "--model", "dx", "--tail", "greater")[0] == (
        "With ca, the whole connectome shows an effect of dx (two-sided p = 0.01). No NBS "
        "component or single edge passes family-wise correction, so the tests do not say where the effect lies. "
        "The tests of networks, components and edges were one-sided, and asked only whether patients have higher "
        "connectivity than controls. Head motion is unknown, so it was not checked."
    )


@pytest.mark.parametrize("rows", [100, 104])
def test_a_confounds_table_beside_series_gives_their_motion_and_censors_nothing(people, rows):
    path, displacement = people.write(0), np.r_[np.nan, np.linspace(0.1, 0.9, rows - 1)]
    confounds = pd.DataFrame({"framewise_displacement": displacement, "csf": 1})
    confounds.to_csv(
        path.with_name("sub-00_task-rest_desc-confounds_timeseries.tsv"), sep="\t", index=False, na_rep="n/a"
    )
    people.participant()
    found = sidecar(people.out, "stat-mean_timeseries")
    assert found["MeanFramewiseDisplacement"] == pytest.approx(0.5) and found["CensoredVolumes"] == []
    assert (found["FramewiseDisplacement"] is not None) == (rows == 100)


def test_length_is_a_worry_unless_another_term_explains_it(people):
    dx, site = ["patient"] * 10 + ["control"] * 12 + ["patient"] * 2, ["a"] * 12 + ["b"] * 12
    for number in range(24):
        people.write(number, volumes=100 if number < 12 else 200, tr=2 if number else 2.02)
    people.describe(dx=dx, site=site)
    people.participant("--estimators", "ca", "partial")
    said, printed = people.finding("The effect of dx", "--model", "dx")
    assert said.endswith(
        "The column site is associated with dx (p = 0.00037), and the analysis does not adjust for that. Patients have "
        "shorter runs than controls (p = 0.00038), and the analysis does not adjust for that."
    )
    assert "The edges of partial move with the length" in printed and not re.search("joint|msfa|of ca move", printed)
    assert "The TR ranged from 2 to 2.02 s." in people.text()
    for options in (["--model", "dx + site", "--test", "dx"], ["--predict", "dx", "--adjust", "site"]):
        assert not re.search("shorter|the length|associated", people.group(*options, *QUICK))


def test_a_held_out_site_of_one_class_is_not_counted_and_sensitivity_is_the_patients(people):
    dx = ["ADHD", "Control"] * 12 + ["ADHD"] * 6
    for number in range(30):
        people.write(number, coupling=1.0 * (dx[number] == "ADHD" and number % 6 > 0))
    people.describe(dx=dx, site=["a"] * 12 + ["b"] * 12 + ["c"] * 6, age=range(30))
    (people.data / "participants.json").write_text('{"age": {"Units": "months"}}')
    people.participant()
    said, printed = people.finding("The prediction of dx", "--predict", "dx", "age", "--hold-out", "site")
    caveat = "In predicting dx, the score leaves out the 6 observations with site c, where dx has only one class."
    assert "dx in 24 subjects" in said and caveat in said and caveat in printed
    assert re.search(r"The mean error is [\d.]+ months, against 7.5 for guessing the mean", people.text())
    scores = table(one(people.out, "*_prediction.tsv"))
    assert scores.n.tolist() == [24, 24, 30, 30] and scores.positive_class[0] == "ADHD"
    found = table(one(people.out, "*_predictions.tsv")).query("target == 'dx' and space == 'edges'")
    as_adhd = found.predicted < [found.observed[found.fold != fold].mean() for fold in found.fold]
    rates = as_adhd[found.observed == 0].mean(), 1 - as_adhd[found.observed == 1].mean()
    np.testing.assert_allclose(scores.loc[0, ["sensitivity", "specificity"]].astype(float), rates)


def test_without_networks_a_finding_names_its_strongest_edge_and_empty_graphs_are_no_findings(patients):
    said, printed = patients.finding("The effect of dx", "--model", "dx")
    assert re.match(
        r"Patients have lower connectivity between A and B than controls \(−0\.\d\d in Fisher's z, 95%", said
    )
    assert table(one(patients.out, "*_measures.tsv")).set_index("measure").pfwe["density"] <= 0.05
    assert "networks of ca are nearly empty or nearly complete" in printed and "--density 0.2" in patients.text()
    assert not re.search(r"(density|efficiency) \(lower", patients.text())
    assert "Density" not in set(table(one(patients.out, "*findingvalues.tsv")).finding)
    assert "nearly empty" not in patients.group("--model", "dx", "--densities", 0.2, *QUICK)


@pytest.mark.parametrize(
    ("shared", "options", "state"),
    [(0, (), "has 0.0% of all edges"), (2, (), "has 100.0% of all edges"), (0, ("--density", 0.01), None)],
)
def test_an_empty_or_complete_network_is_told_with_the_remedy(people, shared, options, state):
    for number in range(6):
        path = people.write(number)
        series = table(path)
        series.add(shared * np.random.default_rng(99).standard_normal(100), axis=0).to_csv(path, sep="\t", index=False)
    printed = people.participant("--reports", "all", *options), people.group("--reports", "group", *options)
    for text in (*printed, people.text("sub-00.html"), people.text()):
        told = f"{state}, so its graph measures are not informative. For a fixed share of edges, add --density 0.2."
        assert (told in text if state else "not informative" not in text) and "Global efficiency" not in text


@pytest.mark.parametrize(("found", "state"), [(1, "0.8%"), (2, None), (108, None), (109, "90.8%")])
def test_the_densities_at_which_a_network_is_nearly_empty_or_complete(found, state):
    p = squareform(np.where(np.arange(120) < found, 1e-9, 0.9))
    network = build_network(np.ones((16, 16)), p, list("ABCDEFGHIJKLMNOP"), EdgeRule(), lower_is_stronger=False)
    told = [warning.partition(",")[0] for warning in density_warnings(network)]
    assert told == ([f"The network has {state} of all edges"] if state else [])


def test_a_flat_region_is_named_in_the_methods_and_gives_no_coverage_of_zero(people):
    for number in range(4):
        path = people.write(number)
        table(path).assign(F=0.0, **({"E": 0.0} if number == 1 else {})).to_csv(path, sep="\t", index=False)
    people.participant("--reports", "all")
    people.group("--reports", "group")
    assert "The TR was 2 s. Of the 6 regions, 2 were left out (E, F)." in people.text("sub-01.html")
    assert "Of the 6 regions, 1 was left out (F) and 1 was left out in some subjects (E)." in people.text()
    assert table(one(people.out, "*_runs.tsv")).coverage.isna().all()
    coverage = table(one(people.out / "group", "*nodeindices.tsv")).coverage
    assert np.isnan(coverage[4]) and coverage[5] == 0


def test_columns_that_are_named_as_confounds_are_pointed_out(people):
    people.write(0, columns=["GlobSig", "Globus_Pallidus", "white_matter_derivative1", "FEF", "a_comp_cor_00", "Motor"])
    assert (
        "3 columns are named like a confound, and were still taken as a region: GlobSig, white_matter_derivative1, "
        "a_comp_cor_00. Remove from the table what is no region."
    ) in people.participant()


def test_a_subjects_page_follows_what_the_group_level_did_with_them(patients):
    def note(subject):
        return re.search('<div id="group-note">(.*?)</div>', (patients.out / f"sub-{subject}.html").read_text())[1]

    patients.participant("--reports", "all", "--participant-label", "00", "01")
    assert note("00") == "No group analysis in this folder has this subject."
    patients.describe(dx=["a&b", *DX[1:]])
    patients.group("--where", "dx != a&b", "--reports", "group")
    link = '<a href="group.html">The group analysis</a>'
    assert note("00").startswith(f"{link} <strong>excluded this subject</strong>: it fails --where dx != a&amp;b")
    assert note("01") == f"{link} included this subject, with 1 run."
    assert '<a href="sub-00.html">sub-00: it fails --where' in (patients.out / "group.html").read_text()

    patients.describe(dx=DX, age=[np.nan, *range(23)])
    patients.group("--model", "age", "--model-label", "aged", *QUICK)
    assert note("00") == (
        "The group analysis included this subject, with 1 run. The model &#x27;age&#x27; (aged) left this subject out."
    )
    patients.group("--where", "dx == control", "--shrink")
    assert note("00").count("left this subject out") == 1
    assert note("01").endswith("The model &#x27;age&#x27; (aged) includes this subject.")
    patients.write(5, volumes=90)
    patients.participant("--participant-label", "05")
    assert note("01") == "No group analysis in this folder has this subject."


def test_an_earlier_releases_two_p_values_give_one_verdict_by_bonferroni(released_group, monkeypatch):
    monkeypatch.setattr(Drawing, "svg", lambda *_: b"")
    study = People(released_group.data, released_group.out)
    study.group("--reports-only", "--reports", "group")
    whole = table(one(study.out, "*Toy_meas-ca_connectome.tsv")).query("term == 'dx'")
    predicted = table(one(study.out, "*_prediction.tsv"))
    assert f"effect of dx (p = {min(2 * whole.p.min(), 1):.2g})" in study.text()
    assert f", p = {min(2 * predicted.p.min(), 1):.2g}). That score" in study.text()
    assert "The smaller of the two p values was doubled." in study.text()


def test_a_covariate_that_is_marked_as_a_factor_is_one(patients):
    site = [1, 1, 2, 2, 3, 3] * 4
    patients.describe(dx=DX, site=site)
    patients.group("--group-by", "dx", "--covariates", "C(site)", "--test", "dx", *QUICK)
    design = np.c_[np.arange(24) % 2, pd.get_dummies(site)].astype(float)
    expected = np.linalg.lstsq(design, np.arctanh(by_run(patients.out)))[0][0]
    np.testing.assert_allclose(edges(matrix(patients.out, stat="beta")), expected, atol=1e-6)
    assert "site is a factor with the levels 1 (8), 2 (8), 3 (8)" in patients.group(
        "--covariates", "C(site)", "--dry-run"
    )


def test_an_adjusted_prediction_is_described_against_the_target_that_was_scored(patients):
    age = np.linspace(20, 60, 24)
    score = 0.2 * age - 3 * (np.arange(24) % 2)
    patients.describe(age=age, score=score, family=np.arange(24) // 2)
    options = "--predict", "score", "--adjust", "age", "--model", "age", "--cluster", "family"
    patients.group("--reports", "group", *QUICK, *options)
    scores, predicted = table(one(patients.out, "*_prediction.tsv")), table(one(patients.out, "*_predictions.tsv"))
    reported = predicted[predicted.space == scores.space[scores.score.idxmax()]]
    pooled = np.corrcoef(reported.adjusted, reported.predicted)[0, 1]
    assert f"over all folds together the predictions have r = {pooled:.2f}." in patients.text()
    assert "the connectome predicts score beyond the linear effects of age in 24 subjects" in patients.text()
    assert "clustered by family" in patients.text() and "which kept each family whole" in patients.text()


def test_an_estimator_without_a_sign_is_not_called_connectivity_or_given_a_tangent_space(people):
    for number in range(24):
        people.write(number, coupling=3.0 * (1 - number % 2))
    people.describe(dx=DX)
    people.participant("--estimators", "gsf")
    said, _ = people.finding("The effect of dx", "--model", "dx", "--predict", "dx")
    assert said.startswith("Patients have higher gradient synchronization fluctuation between A and B than controls")
    assert "Ridge regression predicted dx from the edges. " in people.text() and "Varoquaux" not in people.text()
    assert "Each training fold alone gave the scaling and the penalty." in people.text()


def test_regions_whose_graph_measures_differ_are_named(people):
    for number in range(24):
        people.write(number, coupling=3.0 * (1 - number % 2), volumes=200, columns="ABCDEFGHIJ")
    people.describe(dx=DX)
    people.participant()
    people.group("--reports", "group", *QUICK, "--model", "dx", "--densities", 0.2, 0.3)
    found = table(one(people.out / "group", "*_nodes.tsv"))
    assert found.query("pfwe <= 0.05 and measure == 'weighted_strength'").region.tolist() == ["A", "B"]
    assert re.search("each corrected over regions: [^.]*; weighted strength in A, B;", people.text())


def test_a_subject_who_loses_one_of_their_runs_is_not_said_to_be_excluded():
    decisions = Decisions(cohort="task-rest", page="", reasons={"01": ["", "it moved", ""]}, results={})
    assert "<strong>excluded 1 of this subject's 3 runs</strong>: it moved." in group_note([decisions], "01")


def test_a_described_analysis_has_a_page_and_captions_of_its_own(patients):
    patients.group("--reports", "group", "--model", "dx", *QUICK)
    patients.participant("--desc", "again")
    plain = (patients.out / "group.html").read_text()
    patients.group("--reports", "group", "--desc", "again")
    assert (patients.out / "group.html").read_text() == plain
    assert "No model was fitted." in patients.text("group_desc-again.html")
    *of_desc, of_both = table(patients.out / "group/figures/desc-again_captions.tsv").iloc[:, 0]
    assert of_desc and all("desc-again" in name for name in of_desc) and of_both == "cleaning.svg"


def test_five_subjects_are_enough_for_shrinkage_which_needs_ses(people):
    for number in range(5):
        people.write(number)
    people.participant("--estimators", "ca", "gsf")
    people.group("--shrink")
    shrunk = {path.name.split("meas-")[1].split("_")[0] for path in people.out.glob("group/shrunk/*.tsv")}
    assert shrunk == {"ca"}


def test_a_warning_that_several_analyses_share_is_one_line_of_the_console(patients):
    patients.participant("--desc", "filtered", "--low-pass", 0.1)
    lines = patients.group("--model", "dx", *QUICK).splitlines()
    (line,) = (line for line in lines if "networks of ca are nearly empty" in line)
    assert line.startswith("Warning: 2 times (task-rest_atlas-Toy_")


def test_a_desc_that_was_meant_to_label_a_model_brings_that_option(patients):
    assert "use --model-label" in patients.group("--model", "dx", "--desc", "second", code=18)
    assert "--model-label" not in patients.group("--model", "dx", "--task-id", "other", code=18)


def test_an_atlas_that_the_series_do_not_have_brings_the_way_out(people):
    path = people.write(0)
    arguments = people.data, people.out, "participant", "--atlas", "AAL"
    assert "is not one of them. Leave --atlas out" in app(*arguments)[1]
    path.with_name(path.name.replace("Toy", "Other")).write_text(path.read_text())
    assert "Other, Toy, and --atlas AAL is not one of them. Name one." in app(*arguments)[1]
