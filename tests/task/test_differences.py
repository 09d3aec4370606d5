"""--contrast between conditions: its numbers, its names, and what stays in a folder."""

import warnings

import numpy as np
import pytest
from helpers import Study, app, by_run, edges, matrix, one, sidecar, table
from scipy import stats
from simulations.task_designs import Brain, blocks, rapid

from bids_fc import Connectivity, connectivity, load_study
from bids_fc.core.scales import CORRELATION
from bids_fc.estimators.differences import difference, error_overlap

BOTH = "--conditions", "a", "b"
DIFFERENCE = *BOTH, "--contrast", "a - b"


def fit(r, se, status="ok"):
    return Connectivity(np.array([[1, r], [r, 1.0]]), np.array([["ok", status], [status, "ok"]]), np.full((2, 2), se))


def test_two_correlations_get_fishers_test():
    found = difference(
        [fit(r, (1 - r**2) / np.sqrt(n - 3)) for r, n in ((0.657, 62), (0.430, 143))],
        np.array([1, -1]),
        np.eye(2),
        CORRELATION,
    )
    z = (np.arctanh(0.657) - np.arctanh(0.430)) / np.sqrt(1 / 59 + 1 / 140)
    assert found.estimate[0, 1] == pytest.approx(0.227) and found.p[0, 1] == pytest.approx(2 * stats.norm.sf(z))
    assert found.ci_lower[0, 1] == pytest.approx(0.227 * (1 - 1.959964 / z))
    assert found.ci_upper[0, 1] == pytest.approx(0.227 * (1 + 1.959964 / z))


def test_equal_estimates_and_shared_errors():
    overlap = np.array([[1, 0.5], [0.5, 1]])
    found = difference([fit(0.6, 0.1)] * 2, np.array([1, -1]), overlap, CORRELATION)
    assert found.se[0, 1] == pytest.approx(0.1, rel=1e-3) and found.p[0, 1] == 1
    samples = np.eye(4)
    np.testing.assert_allclose(error_overlap([[samples[:, :2], None], [samples[:, 1:], samples[:, :1]]])[0, 1], 8**-0.5)


@pytest.mark.parametrize(
    "first, second, status, has_p",
    [
        (fit(0.5, 0.1), fit(0.2, 0.1, "unidentified"), "unidentified", True),
        (fit(0.5, 0.1, "unidentified"), fit(0.995, 0.1, "boundary"), "boundary", False),
        (fit(0.5, 0.1, "weak_signal"), fit(np.nan, np.nan, "no_data"), "no_data", False),
    ],
)
def test_a_difference_has_the_worst_status_of_its_conditions(first, second, status, has_p):
    found = difference([first, second], np.array([1, -1]), np.eye(2), CORRELATION)
    assert found.status[0, 1] == status and np.isfinite(found.p[0, 1]) == has_p


@pytest.mark.parametrize("method", ["volumes", "trials"])
def test_about_a_twentieth_of_true_nulls_is_rejected(task, method):
    """The trials lie so close that the two conditions' errors are strongly correlated."""
    design = blocks() if method == "volumes" else rapid(task.rng, trials=200, gaps=(2, 4))
    task.add(brain=Brain(), design=design, regions=70)
    task.run(*DIFFERENCE, "--high-pass", 0.008, "--task-regression", "fir", *["--beta-series"] * (method == "trials"))
    assert np.all(np.abs(np.mean(by_run(task.out, stat="p") < 0.05, axis=1) - 0.0525) < 0.0225)


def test_the_files_hold_the_weighted_sum_of_the_conditions(task):
    task.add(events=task.events.assign(trial_type=np.resize(["a", "b", "no-go"], 40)))
    contrasts = "(a + b)/2 - no-go", "b - a", "-a + b", "2*a - 2*b"
    task.run("--beta-series", *BOTH, "no-go", "--contrast", *contrasts, "--estimators", "ca", "partial")
    labels = {name.split("_")[1] for name in task.names() if "diff" in name}
    assert len(labels) == 3 and {"diff-aAndBMinusNogo", "diff-bMinusA"} < labels
    for estimator in ("ca", "partial"):
        a, b, c = (edges(matrix(task.out, estimator, before=f"*cond-{name}")) for name in ("a", "b", "nogo"))
        for label, expected in (
            ("aAndBMinusNogo", (a + b) / 2 - c),
            ("bMinusA", b - a),
            ("aMinusB??????", 2 * (a - b)),
        ):
            np.testing.assert_allclose(edges(matrix(task.out, estimator, before=f"*diff-{label}")), expected, atol=1e-7)
    assert sidecar(task.out, "bMinusA_meas-ca_stat-estimate_relmat")["ContrastWeights"] == {"a": -1, "b": 1}
    assert not list(task.out.rglob("*partial_stat-p_*"))


@pytest.mark.parametrize(
    "options, words",
    [
        (["--contrast", "a - b"], "name them with --conditions"),
        ([*BOTH, "--contrast", "a + b"], "add up to 2"),
        ([*BOTH, "--contrast", "a - c"], "unknown condition, 'c'"),
        (["--conditions", "a", "b", "c", "aMinusB", "bMinusC", "--contrast", "aMinusB - c", "a - bMinusC"], "share"),
    ],
)
def test_contrasts_that_will_not_do(task, options, words):
    task.add()
    assert words in task.run(*options, code=64)


def test_brief_events_are_sent_to_the_methods_that_suit_them(task):
    task.add()
    assert "add --beta-series, or use --estimators gppi" in task.run(*BOTH)


@pytest.mark.filterwarnings("ignore:.*has no covariates")
def test_commands_in_sequence_keep_what_holds_and_remove_what_does_not(task):
    for subject in range(3):
        task.add(f"sub-{subject}_task-ab")
    task.add("sub-3_task-ab", events=task.events.assign(trial_type="a"))
    task.run()
    printed = task.run(*DIFFERENCE, "--beta-series", "--outputs", "compact")
    assert "the difference needs the condition 'b'" in printed and "Skipped: 2" in printed
    task.run(*DIFFERENCE, "--estimators", "gppi")
    assert len(task.names()) == 3 * 7 + 3

    task.run(level="group")
    differences = load_study(task.out, "ca", series="beta", diff="aMinusB")
    mean = matrix(task.out / "group", stat="mean", before="*diff-aMinusB")
    np.testing.assert_allclose(mean, differences.matrices.mean(axis=0), atol=1e-7)
    assert np.isfinite(edges(differences.se[0])).all()
    assert load_study(task.out, "gppi", condition=["a", "b"]).table.condition.tolist() == [*"abababa"]

    printed = task.run(*BOTH, "--beta-series", "--high-pass", 0.01, "--overwrite")
    assert "estimated again with other settings" in printed and not list(task.out.rglob("*series-beta_diff-*"))
    assert len(task.names()) == 3 * 6 + 3
    task.run("--high-pass", 0.01, "--overwrite")
    assert not list(task.out.rglob("*gppi*")) and len(task.names()) == 3 * 3 + 2


def test_voxels_through_the_graph_the_pages_and_python(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--volumes", 300, "--task")
    asked = "--conditions", "left", "right", "--contrast", "left - right", "--task-regression", "hrf"
    study.run(*asked, "--estimators", "ca", "gppi", "--reports", "all", "-w", tmp_path / "work")
    assert len(list((tmp_path / "work").rglob("parts.bin"))) == 1
    options = {"conditions": ["left", "right"], "contrast": "left - right", "task_regression": "hrf"}
    for estimator in ("ca", "gppi"):
        with warnings.catch_warnings(action="ignore"):
            found = connectivity(study.bold, study.atlas, estimator, "simple", **options)
        for stat in ("estimate", "se", "p"):
            expected = matrix(study.out, estimator, stat, "*diff-leftMinusRight")
            np.testing.assert_allclose(getattr(found, stat), expected, atol=1e-6)
    left, right, both = (sidecar(study.out, f"{name}_stat-mean_timeseries") for name in ("left", "right", "Right"))
    assert set(both["CensoredVolumes"]) == set(left["CensoredVolumes"]) & set(right["CensoredVolumes"])
    assert both["DegreesOfFreedom"] == left["DegreesOfFreedom"] + right["DegreesOfFreedom"]
    known = [np.isfinite(np.array(record["FramewiseDisplacement"], float)) for record in (left, right, both)]
    assert np.array_equal(known[0] | known[1], known[2])
    page = (study.out / "sub-01.html").read_text()
    said = "gppi, left - right", "compared within each run, as left - right", "tested on Fisher", "McLaren"
    assert all(words in page for words in said)
    study.group("--model", "condition", code=65)
    assert table(one(study.out, "*Right_meas-ca_graphmetrics.tsv")).edges[0] < 10


def test_a_run_that_cannot_be_read_fails_for_each_of_its_conditions(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--volumes", 200, "--trials")
    study.bold.write_bytes(study.bold.read_bytes()[:-50_000])
    code, printed = app(
        *study.arguments("--beta-series", "--conditions", "attend", "ignore", "--contrast", "attend - ignore")
    )
    assert code == 1 and "Failed: 2" in printed and not list(study.out.rglob("*relmat*"))


@pytest.mark.parametrize(
    "options, words",
    [
        ({"estimator": "gppi"}, "needs conditions"),
        ({"conditions": ["a", "b"]}, "one result"),
        ({"conditions": ["a", "b"], "contrast": ["a - b", "b - a"]}, "one result"),
    ],
)
def test_python_gives_one_result(one_run, options, words):
    with pytest.raises(ValueError, match=words):
        connectivity(one_run.bold, one_run.atlas, confounds="none", **options)
