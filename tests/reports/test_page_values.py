"""The numbers that a subject's page works out for itself."""

from types import SimpleNamespace

import numpy as np

from bids_fc.core.scales import CORRELATION
from bids_fc.reports import subject_page
from bids_fc.reports.estimate_blocks import Estimate, statistics_of
from bids_fc.reports.page import shown


def test_numbers_have_three_digits_unless_they_are_whole_or_large():
    values = [0.12345, 12.0, 999.4, -1000.4, 1234567, np.nan, None]
    assert list(map(shown, values)) == ["0.123", "12", "999", "-1,000", "1,234,567", "n/a", "n/a"]


def test_a_region_has_data_from_the_least_coverage_on_or_if_that_is_unknown():
    nodes = SimpleNamespace(coverage=np.array([0, 0.49, 0.5, 1, np.nan]))
    for limit, expected in ((0.5, [2, 3, 4]), (0, [1, 2, 3, 4])):
        run = subject_page.ShownRun(SimpleNamespace(settings={"min_coverage": limit}), nodes, {})
        assert np.flatnonzero(run.has_data).tolist() == expected


def test_a_verdict_rests_on_the_median_reliability_and_the_failed_share_of_edges_with_data(monkeypatch):
    monkeypatch.setattr(subject_page, "quality_of", lambda *_: None)
    monkeypatch.setattr(subject_page, "judge_run", lambda *arguments: arguments[-2:])
    statuses = {"a": {"ok": 6, "boundary": 2, "no_data": 7}, "b": {"ok": 1}, "c": {"weak_signal": 3}}
    columns = {"reliability": np.array([0.9, np.nan, 0.2, 0.3])}
    estimates = {name: Estimate(SimpleNamespace(statuses=own), {}, columns) for name, own in statuses.items()}
    run = subject_page.ShownRun(SimpleNamespace(settings={"min_coverage": 0}), SimpleNamespace(coverage=1), estimates)
    assert subject_page._verdict(run, None) == (0.3, {"a": 0.25, "b": 0, "c": 1})


def test_the_explorer_gets_the_interval_in_order_and_ses_whose_colours_end_at_one():
    matrices = {"estimate": 0.3, "ciupper": 0.5, "cilower": 0.1, "q": 0.04, "se": np.array([0.2, 7])}
    estimate, se = statistics_of(Estimate(SimpleNamespace(entry=SimpleNamespace(scale=CORRELATION)), matrices, {}))
    assert (estimate.values, estimate.interval, estimate.tests) == (0.3, [0.1, 0.5], {"q": 0.04})
    assert (se.values.tolist(), se.highest_colour) == ([0.2, 7], 1)
