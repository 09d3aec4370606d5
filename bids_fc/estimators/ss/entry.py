"""The registry entry of ``ss``."""

from collections.abc import Iterator

from bids_fc.citations import cite
from bids_fc.core.scales import SIGNED
from bids_fc.estimators.entry import CONTRAST, Estimator, Lazy
from bids_fc.options import Option, OptionValues, band, choice
from bids_fc.words import listed

KANG = cite("kang2012")

SS_OPTIONS = (
    CONTRAST,
    Option(
        name="bands",
        flag="--bands",
        convert=band,
        default=(),
        help="the frequency bands, in Hz (default: octaves)",
        many=True,
        metavar="LOW-HIGH",
    ),
    choice("alternative", "--alternative", ("two-sided", "greater", "less"), "make the tests of activation one-sided"),
    choice("variant", "--ss-variant", ("ss", "lss", "gss", "av-glm"), "the full model, or a comparator of the paper"),
)


def _describe(options: OptionValues) -> Iterator[str]:
    spans = [f"{low:g} to {high:g}" for low, high in options["bands"] or ()]
    bands = f"the bands of {listed(spans)} Hz" if spans else "octave bands"
    model = "The model" if options["variant"] == "ss" else f"The paper's comparator {options['variant'].upper()}"
    yield f"{model} was fitted in {bands}."
    if options["contrast"]:
        sides = {"two-sided": "on both sides", "greater": "for a positive effect", "less": "for a negative effect"}
        yield f"Each region was tested {sides[options['alternative']]} for {listed(options['contrast'])}."


ENTRIES = (
    Estimator(
        name="ss",
        title="spatio-spectral correlation",
        function=Lazy("ss.estimator", "ss"),
        describe=_describe,
        citation=KANG,
        options=SS_OPTIONS,
        scale=SIGNED,
        needs=("voxels", "positions", "time"),
        inputs=("design",),
        min_voxels=2,
        takes_wavelets=False,
        percent_change=True,
        check_run=Lazy("ss.estimator", "check"),
        pool_runs=Lazy("ss.activation", "pooled_activation"),
    ),
)
