import numpy as np
import pytest
from scipy import stats

from bids_fc.group import reliability
from bids_fc.group.agreement import Findings
from bids_fc.group.comparisons import kruskal_wallis, rank_sum
from bids_fc.group.summaries import group_activation, one_sample, random_effects


def with_gaps(seed, subjects=30, count=12):
    rng = np.random.default_rng(seed)
    return np.where(rng.random((subjects, count)) < 0.1, np.nan, rng.standard_normal((subjects, count)))


def test_one_sample_equals_scipys():
    values = with_gaps(0)
    found, expected = one_sample(values), stats.ttest_1samp(values, 0, nan_policy="omit")
    np.testing.assert_allclose([found.p, found.lower, found.upper], [expected.pvalue, *expected.confidence_interval()])


def test_random_effects_on_the_bcg_trials():
    """Colditz et al. (1994), whose DerSimonian-Laird log risk ratio is −0.7141 with τ² = 0.3088."""
    cases = [
        [4, 6, 3, 62, 33, 180, 8, 505, 29, 17, 186, 5, 27],
        [11, 29, 11, 248, 47, 372, 10, 499, 45, 65, 141, 3, 29],
    ]
    healthy = [
        [119, 300, 228, 13536, 5036, 1361, 2537, 87886, 7470, 1699, 50448, 2493, 16886],
        [128, 274, 209, 12619, 5761, 1079, 619, 87892, 7232, 1600, 27197, 2338, 17825],
    ]
    treated, control = np.stack([cases, healthy], axis=-1)
    ratio = np.log(treated[:, 0] / treated.sum(1) * control.sum(1) / control[:, 0])
    variance = sum(1 / arm[:, 0] - 1 / arm.sum(1) for arm in (treated, control))
    found = random_effects(np.r_[ratio, np.nan][:, None], np.r_[variance, 1][:, None])
    assert (found.mean[0], found.spread[0]) == pytest.approx((-0.7141, 0.3088), abs=1e-4)


def test_rank_tests_equal_scipys_with_gaps_and_ties():
    values = with_gaps(1)
    values[:, :4] = values[:, :4].round()
    groups = np.split(values, [7, 18])
    for edge, columns in enumerate(zip(*(group.T for group in groups))):
        samples = [column[np.isfinite(column)] for column in columns]
        assert kruskal_wallis(groups).p[edge] == pytest.approx(stats.kruskal(*samples).pvalue)
        expected = stats.mannwhitneyu(*samples[:2], method="asymptotic" if edge < 4 else "exact")
        assert rank_sum(*groups[:2])[edge] == pytest.approx(expected.pvalue)


def test_icc_on_the_example_of_shrout_and_fleiss():
    ratings = np.array(
        [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7], [1, np.nan, 2, 3]]
    )
    assert reliability.icc(*ratings.T[:, :, None])[0] == pytest.approx(0.29, abs=0.005)


def test_concordance_and_fingerprints():
    first = with_gaps(4, 6, 80)
    second = first + 0.5 + 0.5 * with_gaps(5, 6, 80)
    second[5] = -second[5]
    x, y = (row[np.isfinite(first[0] + second[0])] for row in (first[0], second[0]))
    expected = 2 * stats.pearsonr(x, y)[0] * x.std() * y.std() / (x.var() + y.var() + (x.mean() - y.mean()) ** 2)
    assert reliability.concordance(first[0], second[0]) == pytest.approx(expected)
    found = reliability.fingerprints(first, second)
    assert found.identified.tolist() == [1] * 5 + [0] and found.within[0] == pytest.approx(1 - stats.pearsonr(x, y)[0])


def test_the_split_test_joins_rank_sum_tests_by_the_harmonic_mean():
    rng = np.random.default_rng(6)
    within, between = rng.uniform(0, 0.7, 12), rng.uniform(0.3, 1, (12, 12))
    draws, tests = np.random.default_rng(3), []
    for order in (draws.permutation(12) for _ in range(10)):
        tests.append(stats.mannwhitneyu(within[order[:6]], between[order[6:9], order[9:]], alternative="less"))
    expected = np.mean([test.statistic for test in tests]), stats.hmean([test.pvalue for test in tests])
    assert reliability.split_test(within, between, seed=3) == pytest.approx(expected)


@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
def test_the_groups_activation_is_tested_on_the_side_asked_for(alternative):
    values = np.random.default_rng(5).standard_normal((9, 6))
    found = group_activation(values, np.repeat(["a", "b"], 3), np.tile(list("xyz"), 2), alternative)
    p = stats.ttest_1samp(values, 0, alternative=alternative).pvalue
    np.testing.assert_allclose([found.p, found.q], [p, stats.false_discovery_control(p.reshape(2, 3), axis=1).ravel()])


def test_an_edge_is_found_by_one_estimator_or_by_all():
    found = np.array([[1, 1, 1, 0], [0, 1, 1, 0], [0, 0, 1, 1]], dtype=bool)
    findings = Findings(("a", "b", "c"), found, np.eye(3))
    assert np.argwhere(findings.by_one).tolist() == [[0, 0], [2, 3]] and findings.by_all.tolist() == [0, 0, 1, 0]
