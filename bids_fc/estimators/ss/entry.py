"""The registry entry of ``ss``."""

from bids_fc.citations import Citation
from bids_fc.errors import UsageError
from bids_fc.estimators.entry import Deferred, Estimator
from bids_fc.estimators.options import Option, OptionValues, band, choice, text

KANG = Citation(
    key="kang2012",
    authors=("Kang, Hakmook", "Ombao, Hernando", "Linkletter, Crystal", "Long, Nicole", "Badre, David"),
    title="Spatio-spectral mixed-effects model for functional magnetic resonance imaging data",
    venue="Journal of the American Statistical Association",
    year=2012,
)

OPTIONS = (
    Option(
        name="contrast",
        flag="--contrast",
        convert=text,
        default=(),
        help="expressions over condition names",
        many=True,
        metavar="EXPRESSION",
        needs_events=True,
    ),
    Option(
        name="bands",
        flag="--bands",
        convert=band,
        default=(),
        help="in Hz (default: octaves)",
        many=True,
        metavar="LOW-HIGH",
    ),
    choice("alternative", "--alternative", ("two-sided", "greater", "less"), "the side of the contrasts' tests"),
    choice("variant", "--ss-variant", ("ss", "lss", "gss", "av-glm"), "the full model, or a comparator of the paper"),
)


def _check_options(options: OptionValues, chosen: bool) -> None:
    if options["contrast"] and not chosen:
        raise UsageError("--contrast belongs to the task model. Add --estimators ss.")


ENTRIES = (
    Estimator(
        name="ss",
        title="spatio-spectral correlation",
        function=Deferred("ss.estimator", "ss"),
        citation=KANG,
        options=OPTIONS,
        scale="signed",
        needs=("voxels", "positions", "time"),
        inputs=("design",),
        min_voxels=2,
        takes_wavelets=False,
        percent_change=True,
        check_options=_check_options,
        check_run=Deferred("ss.estimator", "check"),
        pool_runs=Deferred("ss.activation", "pooled_activation"),
    ),
)
