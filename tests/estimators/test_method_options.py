"""The limits of the estimators' own options, the sentences that describe them, and ss's contrasts."""

import pytest

from bids_fc.estimators.contrasts import contrast_weights
from bids_fc.estimators.registry import ESTIMATORS


@pytest.mark.parametrize(
    ("estimator", "option", "taken", "refused"),
    [
        ("reml", "bins", {0: 0, 16: 16}, [1, 15]),
        ("reml", "cell_size", {" Auto": "auto", 0: 0, 100: 100}, [-1, 100.5]),
        ("msfa", "factors", {"BIC": "bic", "1": 1, 200: 200, 0.999: 0.999}, [0, 201, 0.0, 1.0]),
        ("gs", "band", {"None": "none", "0-1": (0, 1)}, ["1"]),
    ],
)
def test_an_option_is_taken_up_to_its_limits(estimator, option, taken, refused):
    assert {given: ESTIMATORS[estimator].arguments({option: given})[option] for given in taken} == taken
    for given in refused:
        with pytest.raises(ValueError, match="is not valid"):
            ESTIMATORS[estimator].arguments({option: given})


@pytest.mark.parametrize(
    ("estimator", "options", "words"),
    [
        ("msfa", {"factors": 1, "test": "published"}, "Each region kept up to 1 factor."),
        ("msfa", {"factors": "bic", "test": "published"}, "the Bayesian information criterion chose."),
        ("joint", {"regions_alone": True, "max_frequency": 0}, "to all regions at once."),
        ("gs", {"band": "none", "window": 9}, "windows of 9 volumes, none of which spanned a censored volume."),
        ("ss", {"variant": "lss", "bands": ["0.1-0.2"]}, "comparator LSS was fitted in the bands of 0.1 to 0.2 Hz."),
        ("ss", {"contrast": ["a"], "alternative": "less"}, "was tested for a negative effect for a."),
        (
            "lrd",
            {"distance": 2},
            "2, counted in voxels or mesh edges. Each estimate is the mean of 500 random draws of voxels.",
        ),
    ],
)
def test_a_description_follows_the_options(estimator, options, words):
    entry = ESTIMATORS[estimator]
    assert " ".join(entry.describe(entry.arguments(options))).endswith(words)


def test_a_contrast_may_have_signs_and_factors_on_either_side():
    assert contrast_weights("+a / 1 - -(b * 2) + 2 * 3 * c", list("abc")).tolist() == [1, 2, 6]
    for expression in ("a + 1", "a * b", "a / b", "a / 0", "2 * 3", "a - a", "a +"):
        with pytest.raises(ValueError, match="not a weighted sum"):
            contrast_weights(expression, list("abc"))
