"""What a dry run of the group level takes, warns of and refuses, at the limit of each rule."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import Study, edit_json, one

COUNT = 20
NUMBERS = np.random.default_rng(0).permutation(COUNT) + 0.5
OTHER = np.cos(np.arange(COUNT))


@pytest.fixture(scope="module")
def clones(tmp_path_factory):
    """A dry run reads no estimate, so all subjects may have one's outputs."""
    options = "--subjects", 1, "--sessions", 1, "--volumes", 60, "--input-type", "timeseries"
    study = Study.simulate(tmp_path_factory.mktemp("clones"), *options)
    study.run("--atlas", "Simulated")
    for subject in (f"sub-{number + 1:02}" for number in range(1, COUNT)):
        (study.out / subject / "func").mkdir(parents=True)
        for path in (study.out / "sub-01/func").iterdir():
            shutil.copy(path, study.out / subject / "func" / path.name.replace("sub-01", subject))
    return study


def dry_run(study, options, code, **columns):
    people = pd.DataFrame(
        {"participant_id": [f"sub-{number + 1:02}" for number in range(COUNT)], "y": NUMBERS} | columns
    )
    people.to_csv(study.data / "participants.tsv", sep="\t", index=False, na_rep="n/a")
    return " ".join(study.group(*options.split(), "--dry-run", code=code).split())


def levels(*sizes):
    return np.repeat(list("abcdefghijklmnopqrst")[: len(sizes)], sizes)


@pytest.mark.parametrize(
    ("options", "columns", "code", "words"),
    [
        ("", {}, 0, "Predict: y, as a number, in 20 observations, with 5 folds and 10 repeats"),
        ("", {"y": np.r_[np.nan, NUMBERS[1:]]}, 65, "needs 20 subjects or more, and 19"),
        ("", {"y": np.where(NUMBERS < 5, "B", "a")}, 0, "as the classes a and B"),
        ("", {"y": 1.0 * (NUMBERS < 4)}, 65, "the class 1 has 4 subjects"),
        ("", {"y": NUMBERS // 7}, 0, "was taken as an amount. If these are codes, keep two of them"),
        ("--adjust x", {"x": np.arange(COUNT) % 3}, 0, "write --adjust 'C(x)'"),
        ("--where x!='<30'", {"x": ["<30"] + [">50"] * 19}, 65, "needs 20 subjects or more, and 19"),
        ("--hold-out x", {"x": ["01", "1"] * 10}, 0, "different levels but the same number: 01, 1"),
        ("--where x==01", {"x": ["01"] * 19 + ["1"]}, 65, "needs 20 subjects or more, and 19"),
        (f"--participants-file {'a' * 300}", {}, 64, "too long for the file system"),
        ("--adjust Y", {}, 64, "cannot be predicted and also adjusted for"),
        ("--adjust x", {"x": 2 * NUMBERS + 0.1}, 0, "leave nothing of y to predict"),
        ("--cluster x", {"x": levels(4, 4, 4, 4, 4)}, 65, "learnt from 4 subjects or clusters, and it takes 5"),
        ("--cluster x", {"x": levels(5, 5, 5, 5)}, 65, "needs 5 clusters or more, and x has 4"),
        ("--cluster x", {"x": levels(*[3] * 6, 2)}, 0, "with 5 folds"),
        ("--hold-out x", {"x": levels(12, 8)}, 0, "with 2 folds and 1 repeat"),
        (
            "--hold-out x --adjust z",
            {"x": levels(12, 8), "z": OTHER},
            65,
            "from 8 subjects or clusters, and it takes 9",
        ),
        ("--hold-out x", {"x": levels(20)}, 65, "everyone has the value a"),
        ("--hold-out x", {"x": levels(*[1] * 20)}, 65, "no two subjects share"),
        ("--hold-out x", {"x": levels(*[2] * 10), "y": np.arange(COUNT) % 2}, 0, "with 10 folds"),
        ("--hold-out x --cluster z", {"x": levels(9, 11), "z": levels(*[2] * 10)}, 65, "sub-09, or their cluster"),
    ],
)
def test_a_prediction_is_planned_up_to_its_limits(clones, options, columns, code, words):
    assert words in dry_run(clones, f"--predict y {options}", code, **columns)


@pytest.mark.parametrize("value", [43, 45])
def test_a_target_is_doubted_if_one_subject_holds_what_3_5_sds_would(clones, value):
    y = np.r_[NUMBERS[:-1], value]
    share = (value - y.mean()) ** 2 / (COUNT * y.var())
    printed = dry_run(clones, "--predict y", 0, y=y)
    assert (
        (f"sub-20 alone holds {share:.0%} of the variance of y" in printed) == (value == 45) == (share > 3.5**2 / COUNT)
    )


@pytest.mark.parametrize(
    ("x", "warned"), [(NUMBERS + 6 * OTHER, True), (NUMBERS + 12 * OTHER, False), (NUMBERS // 10, False)]
)
def test_a_target_is_doubted_if_an_adjusted_number_explains_over_half(clones, x, warned):
    words = f"the adjusted columns explain {np.corrcoef(x, NUMBERS)[0, 1] ** 2:.0%} of y"
    assert (words in dry_run(clones, "--predict y --adjust x", 0, x=x)) == warned


@pytest.mark.parametrize(
    ("options", "x", "code", "words"),
    [
        ("--group-by x", levels(17, 2, 1), 0, "The group 'c' has one subject and was left out."),
        ("--group-by x", [*levels(9, 10), None], 0, "because they have no row or no value of 'x': sub-20."),
        ("--group-by x", levels(19, 1), 65, "Found a: 19, b: 1."),
        (
            "--model y+x",
            np.r_[OTHER[1:], np.nan],
            0,
            "Left out of the model, because they have no row or no value of x: sub-20.",
        ),
        ("--model y --where x>0.5", np.arange(COUNT), 0, "19 subjects, 19 runs, 1 excluded"),
        ("--where x>99", np.r_[np.nan, OTHER[1:]], 65, "it lacks a value for --where x > 99"),
        ("--where x>99", OTHER, 65, "it fails --where x > 99"),
        ("--where x>0", np.r_[999, OTHER[1:]], 0, "'x' is 999 for sub-01, which was taken as a real value"),
    ],
)
def test_who_is_left_out_of_a_comparison_is_named(clones, options, x, code, words):
    assert words in dry_run(clones, options, code, x=x)


def test_runs_past_a_limit_are_named_and_those_outside_the_subgroup_are_not(clones, tmp_path):
    study = Study(clones.data, shutil.copytree(clones.out, tmp_path / "out"))
    edit_json(one(study.out / "sub-02", "*timeseries.json"), FramewiseDisplacement=[0.9] * 60)
    printed = dry_run(study, "--where x>0.5 --max-mean-fd 0.5", 0, x=np.arange(COUNT))
    assert "18 subjects, 18 runs, 2 excluded" in printed and "sub-01" not in printed
    assert "Excluded 1 run: sub-02_task-rest_atlas-Simulated (mean FD of 0.9 mm is over --max-mean-fd 0.5)." in printed
    assert "18 runs have no framewise displacement, and were kept despite --max-mean-fd: sub-03" in printed
