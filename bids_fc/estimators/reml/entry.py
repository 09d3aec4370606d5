"""The registry entries of ``reml`` and ``fe``."""

from collections.abc import Iterator
from dataclasses import replace

from bids_fc.citations import cite
from bids_fc.errors import UsageError
from bids_fc.estimators.entry import Chart, Estimator, Lazy, RunSize
from bids_fc.options import Convert, Number, Option, OptionValues, Whole, choice, toggle

ZHANG = cite("zhang_mixed")


def _zero_or_from_16(largest: int) -> Convert:
    def convert(value: object) -> int:
        count: int = Whole(0, largest)(value)
        if 0 < count < 16:
            raise ValueError("0, or at least 16")
        return count

    return convert


def _cell_size(value: object) -> float | str:
    if str(value).strip().lower() == "auto":
        return "auto"
    try:
        return float(Number(0, 100)(value))
    except ValueError:
        raise ValueError("auto, or a size in mm up to 100") from None


STAGE1_OPTIONS = (
    choice("model", "--reml-model", ("regional", "published"), "variances for each region, or the paper's shared ones"),
    choice("solver", "--reml-solver", ("spectral", "exact"), "diagonal temporal kernels, or dense ones"),
    Option(
        name="splines",
        flag="--reml-splines",
        convert=Whole(4, 10_000),
        help="the number of B-splines, K, in the published model (default: 3/4 of the samples)",
    ),
    Option(
        name="block_size",
        flag="--reml-block-size",
        convert=_zero_or_from_16(20_000),
        help="voxels in a block of stage 1; 0 fits whole regions (default: 64, or 512 for exact and published)",
    ),
    Option(
        name="bins",
        flag="--reml-bins",
        convert=_zero_or_from_16(10_000),
        default=48,
        help="frequency bins of the spectral solver; 0 keeps every frequency",
    ),
    toggle(
        "keep_emptied",
        "--reml-keep-emptied",
        "also fit the frequencies that an earlier filter has removed",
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
    toggle("standardize", None, "scale each voxel to unit variance"),
)
STAGE2_OPTIONS = (
    toggle("refit", "--reml-refit", "refit the stage 1 parameters in stage 2 (published, exact)"),
    choice(
        "interval", "--reml-interval", ("inverse", "published"), "SE from the inverse information, or equation 2.30"
    ),
    toggle("penalty", "--reml-penalty", "add the penalty -log(1 - rho^2)/2, which keeps fits off +-1"),
)


def check_options(options: OptionValues) -> None:
    published = options["model"] == "published"
    if options["splines"] and not published:
        raise UsageError("--reml-splines belongs to the published model. Add --reml-model published.")
    if options.get("refit") and not (published and options["solver"] == "exact"):
        raise UsageError("--reml-refit needs --reml-model published and --reml-solver exact.")


def _memory(size: RunSize, options: OptionValues) -> float:
    spatial = 16 * size.largest_region**2
    dense = options["solver"] == "exact" or options["model"] == "published"
    temporal = (8 * size.regions + 1200) * size.volumes**2 if dense else 0
    return spatial + temporal


def _describe(options: OptionValues) -> Iterator[str]:
    model = "The paper's model" if options["model"] == "published" else "A model with each region's own variances"
    splines = f", with {options['splines']} splines," if options["splines"] else ""
    solver = "with dense temporal kernels" if options["solver"] == "exact" else "in the frequency domain"
    yield f"{model}{splines} was fitted by restricted likelihood {solver}."
    if options["cell_size"] == "auto":
        yield "Where a run had been resampled to a finer grid, its voxels were first averaged in cubes."
    elif options["cell_size"]:
        yield f"Voxels were first averaged in cubes of {options['cell_size']:g} mm."
    if options.get("refit"):
        yield "The parameters of each region were fitted again for each pair."
    if options.get("penalty"):
        yield "A penalty kept the correlations away from ±1."
    if options.get("interval") == "published":
        yield "Standard errors follow the paper's formula."


LOCAL_FIELDS = Chart("Local fields", x="phi_gamma", y="tau_gamma", x_label="φ, per mm", y_label="τ, per sample")

FE = Estimator(
    name="fe",
    title="correlation of the mixed model's stage 1 signals",
    function=Lazy("reml.estimators", "fe"),
    describe=_describe,
    citation=ZHANG,
    options=STAGE1_OPTIONS,
    in_app={"standardize": True},
    has_se=True,
    has_p=True,
    needs=("voxels", "positions"),
    min_voxels=5,
    pairs_of_voxels=True,
    uses_jax=True,
    check_options=check_options,
    warm_up=Lazy("reml.estimators", "compile_kernels"),
    memory=_memory,
    baseline="ca",
    charts=(LOCAL_FIELDS,),
)
REML = replace(
    FE,
    name="reml",
    title="mixed-model correlation",
    brief="the same correction for one pair of regions at a time, as published",
    function=Lazy("reml.estimators", "reml"),
    options=STAGE1_OPTIONS + STAGE2_OPTIONS,
    charts=(Chart("Precision", x="estimate", y="se", x_label="Estimate", y_label="SE", of_edges=True), LOCAL_FIELDS),
    moves_with_length=True,
)
ENTRIES = (REML, FE)
