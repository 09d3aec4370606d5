"""Every estimator. The command line, the nodes, the outputs, the group level and the reports follow from here."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from bids_fc.errors import UsageError
from bids_fc.estimators.options import Option, band, number, switch, text, whole

ZHANG = (
    "Zhang, Tran, Achard, Meiring and Petersen. A mixed model approach for estimating regional functional "
    "connectivity from voxel-level BOLD signals. arXiv:2211.02192."
)
ACHARD = (
    "Achard, Coeurjolly, Lafaye de Micheaux, Lbath and Richiardi (2023). Inter-regional correlation estimators for "
    "functional magnetic resonance imaging. NeuroImage 282, 120388."
)
CHEN = (
    "Chen, Lin, Zhou, Carmichael, Müller and Wang. Gradient synchronization for multivariate functional data, with "
    "application to brain connectivity."
)
TING = "Ting, Ombao and Salleh. Multi-scale factor analysis of high-dimensional brain signals."
KANG = (
    "Kang, Ombao, Linkletter, Long and Badre (2012). Spatio-spectral mixed-effects model for functional magnetic "
    "resonance imaging data. Journal of the American Statistical Association 107."
)
LEDOIT = "Ledoit and Wolf (2004). A well-conditioned estimator for large-dimensional covariance matrices."


@dataclass(frozen=True)
class Estimator:
    """``function`` is "module:name" under ``bids_fc.estimators``, imported on first use.

    ``scale`` is "correlation" (averaged on Fisher's z), "signed" (about zero, averaged as it is), "share" (0 to 1)
    or "count" (lower is more alike). ``inputs`` names what it takes beyond the regions: "reference", "networks" or
    "design". ``in_app`` overrides defaults when the app calls it on a real run.
    """

    name: str
    title: str
    function: str
    citation: str
    options: tuple[Option, ...] = ()
    scale: str = "correlation"
    has_se: bool = False
    has_p: bool = False
    min_voxels: int = 1
    inputs: tuple[str, ...] = ()
    takes_wavelets: bool = True
    uses_jax: bool = False
    percent_change: bool = False
    pairs_of_voxels: bool = False  # whether its memory grows with the square of a region's size
    in_app: dict[str, Any] = field(default_factory=dict)

    @property
    def module(self) -> str:
        return f"bids_fc.estimators.{self.function.partition(':')[0]}"

    def arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        """The function's keyword arguments: ``given``, checked, over the defaults."""
        known = [option.name for option in self.options] + list(self.inputs)
        if unknown := sorted(set(given) - set(known)):
            raise UsageError(f"{self.name} has no option '{unknown[0]}'. It takes: {', '.join(known) or 'none'}.")
        checked = {option.name: option.check(given.get(option.name), option.name) for option in self.options}
        return checked | {name: given.get(name) for name in self.inputs}


def _block_size(value: Any) -> int:
    if 0 < (size := whole(0, 20_000)(value)) < 16:
        raise ValueError("0, or at least 16")
    return size


def _bins(value: Any) -> int:
    if 0 < (count := whole(0, 10_000)(value)) < 16:
        raise ValueError("0, or at least 16")
    return count


def _cell_size(value: Any) -> float | str:
    if str(value).strip().lower() == "auto":
        return "auto"
    try:
        return number(0, 100)(value)
    except ValueError:
        raise ValueError("auto, or a size in mm up to 100") from None


def _factors(value: Any) -> int | float | str:
    if str(value).lower() == "bic":
        return "bic"
    try:
        counted = isinstance(value, Integral) or str(value).isdecimal()
        return whole(1, 200)(value) if counted else number(0, 0.999999, above=True)(value)
    except ValueError:
        raise ValueError("a number of factors up to 200, a share of variance below 1, or bic") from None


def _band_or_none(value: Any) -> tuple[float, float] | str:
    return "none" if str(value).lower() == "none" else band(value)


def _choice(name: str, flag: str, choices: tuple[str, ...], description: str) -> Option:
    return Option(name, flag, text, choices[0], description, choices=choices)


STAGE1 = (
    _choice(
        "model", "--reml-model", ("regional", "published"), "variances for each region, or the paper's shared ones"
    ),
    _choice("solver", "--reml-solver", ("spectral", "exact"), "diagonal temporal kernels, or dense ones"),
    Option(
        "splines", "--reml-splines", whole(4, 10_000), None, "K of the published model (default: 3/4 of the samples)"
    ),
    Option(
        "block_size",
        "--reml-block-size",
        _block_size,
        None,
        "voxels in a block of stage 1; 0 fits whole regions (default: 64, or 512 for exact and published)",
    ),
    Option("bins", "--reml-bins", _bins, 48, "frequency bins of the spectral solver; 0 keeps every frequency"),
    Option(
        name="keep_emptied",
        flag="--reml-keep-emptied",
        convert=switch,
        default=False,
        help="also fit the frequencies that an earlier filter has emptied",
        formerly=True,
    ),
    Option(
        name="cell_size",
        flag="--reml-cell-size",
        convert=_cell_size,
        default="auto",
        help="average the voxels of a resampled run in cubes of this side; 0 is off",
        metavar="MM",
        formerly=0.0,
    ),
    Option("standardize", None, switch, False, "scale each voxel to unit variance first"),
)
STAGE2 = (
    Option("refit", "--reml-refit", switch, False, "refit the stage 1 parameters in stage 2 (published, exact)"),
    _choice(
        "interval", "--reml-interval", ("inverse", "published"), "SE from the inverse information, or equation 2.30"
    ),
    Option("penalty", "--reml-penalty", switch, False, "add the penalty -log(1 - rho^2)/2, which keeps fits off +-1"),
)
MAX_FREQUENCY = Option(
    name="max_frequency",
    flag="--joint-max-frequency",
    convert=number(0, 1000),
    default=None,
    help="joint leaves out faster frequencies; 0 is off",
    metavar="HZ",
)
WINDOW = Option("window", "--window", whole(3, 10_000), None, "sliding-window length in volumes, for ca, gs and gsf")
RADIUS = Option("radius", "--radius", whole(0, 10), 1, "radius of a neighbourhood, in voxels")
DISTANCE = Option("distance", "--distance", whole(1, 50), 1, "distance between replicates, in voxels")
DRAWS = Option("draws", "--draws", whole(1, 100_000), 500, "Monte-Carlo draws of d, rd, ld and lrd")
SEED = Option("seed", "--random-seed", whole(0, 2**32 - 1), 0, "seed of all random draws")
GS_BAND = Option(
    "band", "--gs-band", _band_or_none, "none", "pass band of gs and gsf in Hz, or none", metavar="LOW-HIGH"
)
MSFA = (
    Option("factors", "--msfa-factors", _factors, 3, "factors a region: a number, a share of variance, or bic"),
    _choice("test", "--msfa-test", ("calibrated", "published"), "allow for autocorrelation, or use the paper's test"),
)
SS = (
    Option("contrast", "--contrast", text, (), "expressions over condition names", many=True, metavar="EXPRESSION"),
    Option("bands", "--bands", band, (), "bands of ss in Hz (default: octaves)", many=True, metavar="LOW-HIGH"),
    _choice("alternative", "--alternative", ("two-sided", "greater", "less"), "the side of the contrasts' tests"),
    _choice(
        "variant", "--ss-variant", ("ss", "lss", "gss", "av-glm"), "the full model, or one of the paper's comparators"
    ),
)


def _mixed(name: str, title: str, options: tuple[Option, ...]) -> Estimator:
    traits: dict[str, Any] = {"has_se": True, "has_p": True, "uses_jax": True, "in_app": {"standardize": True}}
    return Estimator(
        name, title, f"reml.estimators:{name}", ZHANG, options, min_voxels=5, pairs_of_voxels=True, **traits
    )


def _replicated(name: str, title: str, *options: Option) -> Estimator:
    inputs = ("reference",) if name.endswith("d") else ()
    # These can pass ±1, where Fisher's z does not exist.
    return Estimator(name, title, f"local:{name}", ACHARD, options, scale="signed", inputs=inputs)


def _gradient(name: str, title: str, **traits: Any) -> Estimator:
    traits |= {"takes_wavelets": False, "uses_jax": True, "in_app": {"band": (0.01, 0.1)}}
    return Estimator(name, title, f"gradient:{name}", CHEN, (WINDOW, GS_BAND), **traits)


_ENTRIES = (
    Estimator(
        name="joint",
        title="jointly fitted mixed-model correlation",
        function="joint.estimator:joint",
        citation=ZHANG,
        options=(MAX_FREQUENCY,),
        has_se=True,
        has_p=True,
        min_voxels=5,
        uses_jax=True,
        in_app={"max_frequency": 0.15},
    ),
    _mixed("reml", "mixed-model correlation", STAGE1 + STAGE2),
    _mixed("fe", "correlation of the mixed model's stage 1 signals", STAGE1),
    Estimator("ca", "correlation of averages", "averages:ca", ACHARD, (WINDOW,), has_se=True, has_p=True),
    Estimator("ac", "average of correlations", "local:ac", ACHARD, has_p=True),
    Estimator("lca", "local correlation of averages", "local:lca", ACHARD, (RADIUS,), has_p=True),
    _replicated("r", "correlation from replicates", DISTANCE),
    _replicated("lr", "local correlation from replicates", RADIUS, DISTANCE),
    _replicated("d", "correlation against disconnected regions", DRAWS, SEED),
    _replicated("ld", "local correlation against disconnected regions", RADIUS, DRAWS, SEED),
    _replicated("rd", "correlation from replicates against disconnected regions", DISTANCE, DRAWS, SEED),
    _replicated("lrd", "local correlation from replicates against disconnected regions", RADIUS, DISTANCE, DRAWS, SEED),
    Estimator("partial", "partial correlation of averages, with Ledoit-Wolf shrinkage", "averages:partial", LEDOIT),
    _gradient("gs", "gradient synchronization", scale="signed", has_p=True),
    _gradient("gsf", "gradient synchronization fluctuation", scale="count"),
    Estimator(
        *("msfa", "RV coefficient of multi-scale factors", "msfa.estimator:msfa", TING, MSFA),
        scale="share",
        has_p=True,
        inputs=("networks",),
    ),
    Estimator(
        *("ss", "spatio-spectral correlation", "ss.estimator:ss", KANG, SS),
        scale="signed",
        min_voxels=2,
        inputs=("design",),
        takes_wavelets=False,
        percent_change=True,
        pairs_of_voxels=True,
    ),
)
ESTIMATORS = {entry.name: entry for entry in _ENTRIES}


def find_estimator(name: str) -> Estimator:
    if name not in ESTIMATORS:
        raise UsageError(f"There is no estimator '{name}'. Choose from: {', '.join(ESTIMATORS)}.")
    return ESTIMATORS[name]
