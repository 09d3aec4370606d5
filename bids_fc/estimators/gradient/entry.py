"""The registry entries of ``gs`` and ``gsf``."""

from bids_fc.citations import Citation
from bids_fc.estimators.entry import WINDOW, Deferred, Estimator, window_memory
from bids_fc.estimators.options import Option, band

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

ENTRIES = (
    Estimator(
        name="gs",
        title="gradient synchronization",
        function=Deferred("gradient.estimator", "gs"),
        citation=CHEN,
        options=(WINDOW, BAND),
        in_app={"band": (0.01, 0.1)},
        scale="signed",
        has_p=True,
        needs=("time",),
        takes_wavelets=False,
        uses_jax=True,
        check_run=Deferred("windows", "check_window"),
        memory=window_memory,
        modelled_extras=("windowsd",),
    ),
    Estimator(
        name="gsf",
        title="gradient synchronization fluctuation",
        function=Deferred("gradient.estimator", "gsf"),
        citation=CHEN,
        options=(WINDOW, BAND),
        in_app={"band": (0.01, 0.1)},
        scale="count",
        needs=("time",),
        takes_wavelets=False,
        uses_jax=True,
        check_run=Deferred("windows", "check_window"),
        memory=window_memory,
        modelled_extras=("windowsd",),
        moves_with_length=True,
        length_free_extra="rate",
    ),
)
