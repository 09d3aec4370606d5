"""The methods and the references of models of each kind, which share one page under their labels."""

import html
import json
import re

import pytest
from helpers import Study, one, table
from matplotlib.backends.backend_svg import FigureCanvasSVG


@pytest.fixture(scope="module")
def modelled(tmp_path_factory):
    options = "--subjects", 10, "--volumes", 60, "--input-type", "timeseries"
    study, quick = Study.simulate(tmp_path_factory.mktemp("models"), *options), ("--permutations", 99, "--model-label")
    people = table(study.data / "participants.tsv").assign(who=["case"] + ["other"] * 9)
    people.to_csv(study.data / "participants.tsv", sep="\t", index=False)
    networks = study.data / "networks.tsv"
    networks.write_text("index\tnetwork\n" + "".join(f"{n + 1}\t{'Anterior' if n > 3 else 'Back'}\n" for n in range(8)))
    study.run("--atlas", "Simulated", "--network-table", networks)
    study.group(*quick, "a", "--model", "who", "--where", "session == 1", "--min-seconds", 10)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FigureCanvasSVG, "print_svg", lambda *_, **__: None)
        options = "--inference", "weighted", "--tail", "less", "--edges-of", "anterior", "Occipital_L"
        test = "--test", "later = session[2] - session[1]"
        study.group(*quick, "b", "--model", "session", *test, *options, "--reports", "group")
    return study


@pytest.fixture(scope="module")
def text(modelled):
    return html.unescape(re.sub("<script.*?</script>", "", (modelled.out / "group.html").read_text(), flags=re.DOTALL))


def test_one_person_is_compared_by_crawford_and_howell_in_the_runs_of_that_command(text):
    assert (
        "Each edge was fitted by least squares with the model who, in 10 observations of 10 subjects. This model used "
        "only runs with session == 1, except those with less than 10 s of data. The test of who compared one subject "
        "with controls (Crawford and Howell, 1998), and its family-wise p came from putting each control in that "
        "subject's place. The tests were corrected over edges at 0.05 by the Benjamini-Yekutieli procedure. The same"
    ) in text


def test_a_weighted_one_sided_contrast_within_subjects_says_so(text):
    assert (
        "Each edge was fitted by weighted least squares with the model session, in 20 observations of 10 subjects. "
        "Tests of later were F tests that weighted each subject by their precision over all edges (Ritchie et al., "
        "2006). Variances within and between each subject's observations were estimated apart. The contrast later of "
        "adjusted means was session[2] - session[1]. The effect of later was estimated within subjects, in 10 "
        "subjects. The tests of edges and of their summaries were one-sided, for a negative effect. "
        "Only the edges that touch anterior or Occipital_L "
        "were tested. The tests were corrected over edges at 0.05 by the Benjamini-Yekutieli procedure, and for the "
        "family-wise error by 99 draws"
    ) in text
    assert "With ca, the chosen edges together show " in text and "<h3>The effect of later (b)</h3>" in text


def test_only_the_methods_that_were_used_are_cited(text):
    cited = set(re.findall(r"@\w+\{(\w+),", text))
    assert {"crawford1998", "ritchie2006", "guillaume2015", "zalesky2010", "chen2010", "varoquaux2010"} <= cited
    assert cited.isdisjoint({"bell2002", "haufe2014", "mejia2015", "rubinov2010"})


def test_edges_of_a_network_and_a_region_are_those_that_touch_them(modelled):
    found = table(one(modelled.out, "*model-b*_edges.tsv"))
    touching = (found.network_b == "Anterior") | (found.region_a == "Occipital_L")
    assert found.pmodel.notna().tolist() == touching.tolist() and touching.sum() == 25
    assert json.loads(one(modelled.out, "*model-b*_model.json").read_text())["Clusters"] == 10


def test_the_page_gives_the_reliability_that_the_table_has(modelled, text):
    found = table(one(modelled.out, "*_reliability.tsv")).iloc[0]
    for heading, column in (("Mean edge ICC", "mean_edge_icc"), ("Mean ICC in tangent space", "tangent_mean_icc")):
        assert f"<dt>{heading}</dt><dd>{found[column]:.3g}</dd>" in text
    assert "Name two with --retest" not in text
    assert found.mean_edge_icc < 0.02 and "Subjects differ no more than one subject's sessions do" in text
    assert "That was done using edge values and in" in text


def test_the_weights_have_a_mean_of_one_and_are_those_of_the_table_of_runs(modelled, text):
    weights = table(one(modelled.out, "*model-b*_weights.tsv")).weight_later
    assert weights.mean() == pytest.approx(1) and weights[::2].tolist() == weights[1::2].tolist()
    assert table(one(modelled.out, "*_runs.tsv")).weight.tolist() == weights.tolist() and ">Weight<" in text


def test_a_task_runs_page_names_and_cites_its_fir_its_condition_and_its_cut(tmp_path, monkeypatch):
    options = "--subjects", 1, "--sessions", 1, "--volumes", 300, "--task", "--input-type", "timeseries"
    study = Study.simulate(tmp_path, *options)
    study.run("--atlas", "Simulated", "--task-regression", "fir", "--conditions", "left", "--max-seconds", 100)
    monkeypatch.setattr(FigureCanvasSVG, "print_svg", lambda *_, **__: None)
    assert "There is one subject" in study.group("--reports", "group")
    page = html.unescape((study.out / "group.html").read_text())
    assert (
        "removed the mean and the task's evoked responses, by a finite impulse response model (Cole et al., 2019). "
        "Each condition was estimated from the volumes in which its canonical response predominated. Each condition "
        "was cut once 100 s had been kept. Connectivity"
    ) in page
    assert re.findall(r"@\w+\{(\w+),", page)[1:] == ["cole2019"] and "No model was fitted" in page
