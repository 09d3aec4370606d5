"""What the checks before a run list, and where they draw the line."""

from types import SimpleNamespace

import pytest
from helpers import Study

from bids_fc.errors import TooFewSamples
from bids_fc.steps.run_checks import check_condition_length


def test_events_are_listed_for_each_option_that_needs_them(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--volumes", 60, "--task")
    assert "events.tsv" not in study.run("--list-files")
    for options in (["--task-regression", "hrf"], ["--conditions", "left"], ["--estimators", "ss"]):
        assert "events.tsv" in study.run("--list-files", *options)


def test_a_condition_may_have_just_the_degrees_of_freedom_that_it_needs():
    runs = [
        SimpleNamespace(sampling=SimpleNamespace(dimensions=15, times=range(20)), timeline=SimpleNamespace(trials=None))
    ]
    check_condition_length(runs, "left", fewest=15)
    with pytest.raises(TooFewSamples, match="15 degrees of freedom, and 16 are needed"):
        check_condition_length(runs, "left", fewest=16)
