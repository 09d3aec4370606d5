"""The registry entries of ``gs`` and ``gsf``."""

from collections.abc import Iterator
from dataclasses import replace

from bids_fc.citations import cite
from bids_fc.core.scales import COUNT, SIGNED
from bids_fc.estimators.entry import WINDOW, Estimator, Lazy, check_window, describe_window, window_memory
from bids_fc.options import Option, OptionValues, band

CHEN_GRADIENT = cite("chen_gradient")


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


def _describe(options: OptionValues) -> Iterator[str]:
    if options["band"] != "none":
        low, high = options["band"]
        yield f"For this, the regions' means were band-passed from {low:g} to {high:g} Hz."
    yield from describe_window(options)


GS = Estimator(
    name="gs",
    title="gradient synchronization",
    function=Lazy("gradient.estimator", "gs"),
    describe=_describe,
    citation=CHEN_GRADIENT,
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
    function=Lazy("gradient.estimator", "gsf"),
    scale=COUNT,
    has_p=False,
    moves_with_length=True,
    length_free_extra="rate",
)
ENTRIES = (GS, GSF)
