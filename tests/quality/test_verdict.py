import numpy as np
import pytest

from bids_fc.quality.measures import Advice, Quality, exclusion_reason, judge_run
from bids_fc.quality.settings import Limits


def advice(mean_fd=0.1, seconds=400, lost=0, reliability=0.8, failed=(0, 0), limit=None):
    quality = Quality(mean_fd=mean_fd, censored=0, seconds=seconds, dof=100, coverage=1)
    shares = dict(zip(("first", "second"), failed))
    return judge_run(quality, Limits(max_mean_fd=limit), np.arange(100) >= lost, reliability, shares).advice


@pytest.mark.parametrize(
    "change, expected",
    [
        ({}, Advice.KEEP),
        ({"mean_fd": 0.3}, Advice.CHECK),
        ({"mean_fd": 0.6}, Advice.DROP),
        ({"mean_fd": np.nan}, Advice.CHECK),
        ({"seconds": 200}, Advice.CHECK),
        ({"seconds": 100}, Advice.DROP),
        ({"lost": 10}, Advice.CHECK),
        ({"lost": 60}, Advice.DROP),
        ({"reliability": 0.3}, Advice.CHECK),
        ({"failed": (0.6, 0)}, Advice.DROP),
        ({"failed": (0, 0.6)}, Advice.CHECK),
        ({"limit": 0.05}, Advice.DROP),
    ],
)
def test_the_worst_reason_decides(change, expected):
    assert advice(**change) == expected


def test_a_run_exactly_at_a_limit_is_kept():
    assert exclusion_reason(Quality(mean_fd=0.5, seconds=300), Limits(max_mean_fd=0.5, min_seconds=300)) == ""
