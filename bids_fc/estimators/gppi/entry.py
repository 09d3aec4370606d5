"""The registry entry of ``gppi``."""

from collections.abc import Iterator

from bids_fc.citations import cite
from bids_fc.core.scales import CHANGE
from bids_fc.estimators.entry import Estimator, Lazy
from bids_fc.options import OptionValues


def _describe(options: OptionValues) -> Iterator[str]:
    yield (
        "For that, each region's mean over the whole run was freed of the evoked responses, by a finite impulse "
        "response model unless the cleaning had removed them. It was standardised, deconvolved from the canonical HRF "
        "by ridge regression, multiplied by each trial type's centred boxcar, and convolved again. Every other region "
        "was regressed on those terms and the region itself, and each pair's two directions were averaged."
    )


ENTRIES = (
    Estimator(
        name="gppi",
        title="generalised psychophysiological interaction",
        brief="how much a task condition changes the coupling (gPPI)",
        function=Lazy("gppi.estimator", "gppi"),
        citation=cite("mclaren2012"),
        describe=_describe,
        scale=CHANGE,
        has_se=True,
        has_p=True,
        needs=("time",),
        inputs=("interactions",),
        takes_wavelets=False,
        check_run=Lazy("gppi.estimator", "check"),
    ),
)
