"""The registry entries of ``gs`` and ``gsf``."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from bids_fc.citations import Citation
from bids_fc.estimators.entry import WINDOW, Estimator, check_window, describe_window, window_memory
from bids_fc.estimators.scales import COUNT, SIGNED
from bids_fc.options import Option, OptionValues, band

CHEN = Citation(
    key="chen_gradient",
    authors=(
        "Chen, Yaqing",
        "Lin, Shu-Chin",
        "Zhou, Yang",
        "Carmichael, Owen",
        "Müller, Hans-Georg",
        "Wang, Jane-Ling",
    ),
    title="Gradient synchronization for multivariate functional data, with application to brain connectivity",
    venue="Journal of the Royal Statistical Society Series B",
    year=2024,
)


def _band_or_none(value: object) -> tuple[float, float] | str:
    return "none" if str(value).lower() == "none" else band(value)


BAND = Option(
    name="band",
    flag="--gs-band",
    convert=_band_or_none,
    default="none",
    help="the pass band in Hz, or none",
    metavar="LOW-HIGH",
)


def _gs(*arguments: Any, **options: Any) -> Any:
    from bids_fc.estimators.gradient.estimator import gs

    return gs(*arguments, **options)


def _gsf(*arguments: Any, **options: Any) -> Any:
    from bids_fc.estimators.gradient.estimator import gsf

    return gsf(*arguments, **options)


def _describe(options: OptionValues) -> Iterator[str]:
    if options["band"] != "none":
        low, high = options["band"]
        yield f"For this, the regions' means were band-passed from {low:g} to {high:g} Hz."
    yield from describe_window(options)


GS = Estimator(
    name="gs",
    title="gradient synchronization",
    function=_gs,
    describe=_describe,
    citation=CHEN,
    options=(WINDOW, BAND),
    in_app={"band": (0.01, 0.1)},
    scale=SIGNED,
    has_p=True,
    needs=("time",),
    takes_wavelets=False,
    uses_jax=True,
    check_run=check_window,
    memory=window_memory,
    modelled_extras=("windowsd",),
)
GSF = replace(
    GS,
    name="gsf",
    title="gradient synchronization fluctuation",
    function=_gsf,
    scale=COUNT,
    has_p=False,
    moves_with_length=True,
    length_free_extra="rate",
)
ENTRIES = (GS, GSF)
