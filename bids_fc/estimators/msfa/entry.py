"""The registry entry of ``msfa``."""

from collections.abc import Iterator
from numbers import Integral

from bids_fc.citations import cite
from bids_fc.core.scales import SHARE
from bids_fc.estimators.entry import Estimator, Lazy
from bids_fc.options import Number, Option, OptionValues, Whole, choice
from bids_fc.words import counted

TING = cite("ting_factor")


def _factors(value: object) -> int | float | str:
    if str(value).lower() == "bic":
        return "bic"
    try:
        if isinstance(value, Integral) or str(value).isdecimal():
            return int(Whole(1, 200)(value))
        return float(Number(0, 0.999999, above=True)(value))
    except ValueError:
        raise ValueError("a number of factors up to 200, a share of variance below 1, or bic") from None


MSFA_OPTIONS = (
    Option(
        name="factors",
        flag="--msfa-factors",
        convert=_factors,
        default=3,
        help="factors of a region: a number, a share of variance, or bic",
    ),
    choice("test", "--msfa-test", ("calibrated", "published"), "allow for autocorrelation, or use the paper's test"),
)


def _describe(options: OptionValues) -> Iterator[str]:
    factors = options["factors"]
    if factors == "bic":
        yield "Each region kept the number of factors that the Bayesian information criterion chose."
    elif factors < 1:
        yield f"Each region kept the factors that explain {100 * factors:g}% of its variance."
    else:
        yield f"Each region kept up to {counted(factors, 'factor')}."
    if options["test"] != "published":
        yield "Unlike the paper's, its test allowed for autocorrelation."


ENTRIES = (
    Estimator(
        name="msfa",
        title="RV coefficient of multi-scale factors",
        function=Lazy("msfa.estimator", "msfa"),
        describe=_describe,
        citation=TING,
        options=MSFA_OPTIONS,
        scale=SHARE,
        has_p=True,
        needs=("voxels",),
        inputs=("networks",),
        modelled_extras=("networks",),
        moves_with_length=True,
    ),
)
