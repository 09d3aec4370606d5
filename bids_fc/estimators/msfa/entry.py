"""The registry entry of ``msfa``."""

from numbers import Integral

from bids_fc.citations import Citation
from bids_fc.estimators.entry import Deferred, Estimator
from bids_fc.estimators.options import Option, choice, number, whole

TING = Citation(
    key="ting_factor",
    authors=("Ting, Chee-Ming", "Ombao, Hernando", "Salleh, Sh-Hussain"),
    title="Multi-scale factor analysis of high-dimensional brain signals",
)


def _factors(value: object) -> int | float | str:
    if str(value).lower() == "bic":
        return "bic"
    try:
        if isinstance(value, Integral) or str(value).isdecimal():
            return int(whole(1, 200)(value))
        return float(number(0, 0.999999, above=True)(value))
    except ValueError:
        raise ValueError("a number of factors up to 200, a share of variance below 1, or bic") from None


OPTIONS = (
    Option(
        name="factors",
        flag="--msfa-factors",
        convert=_factors,
        default=3,
        help="factors of a region: a number, a share of variance, or bic",
    ),
    choice("test", "--msfa-test", ("calibrated", "published"), "allow for autocorrelation, or use the paper's test"),
)

ENTRIES = (
    Estimator(
        name="msfa",
        title="RV coefficient of multi-scale factors",
        function=Deferred("msfa.estimator", "msfa"),
        citation=TING,
        options=OPTIONS,
        scale="share",
        has_p=True,
        needs=("voxels",),
        inputs=("networks",),
        modelled_extras=("networks",),
        moves_with_length=True,
    ),
)
