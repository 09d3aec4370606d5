"""The registry entries of the nine correlation estimators, and of ``partial``."""

from collections.abc import Iterator

from bids_fc.citations import cite
from bids_fc.core.scales import SIGNED
from bids_fc.estimators.entry import SEED, WINDOW, Estimator, Lazy, check_window, describe_window, window_memory
from bids_fc.options import Option, OptionValues, Whole

ACHARD = cite("achard2023")
LEDOIT = cite("ledoit2004")

RADIUS = Option(
    name="radius",
    flag="--radius",
    convert=Whole(0, 10),
    default=1,
    help="the radius of a neighbourhood, in voxels or mesh edges",
)
DISTANCE = Option(
    name="distance",
    flag="--distance",
    convert=Whole(1, 50),
    default=1,
    help="the distance between replicates, in voxels or mesh edges",
)
DRAWS = Option(name="draws", flag="--draws", convert=Whole(1, 100_000), default=500, help="Monte-Carlo draws")


def _describe(options: OptionValues) -> Iterator[str]:
    if RADIUS.name in options:
        yield f"Neighbourhoods had a radius of {options['radius']}, counted in voxels or mesh edges."
    if DISTANCE.name in options:
        yield f"Replicates lay at a distance of {options['distance']}, counted in voxels or mesh edges."
    if DRAWS.name in options:
        yield f"Each estimate is the mean of {options['draws']:,} random draws of voxels."


def _ratio(name: str, title: str, options: tuple[Option, ...]) -> Estimator:
    """The entry of a form with replicates or references. These can pass ±1, where Fisher's z does not exist."""
    return Estimator(
        name=name,
        title=title,
        function=Lazy("correlations.local", "lrd" if DRAWS in options else "lr"),
        describe=_describe,
        citation=ACHARD,
        options=options,
        scale=SIGNED,
        needs=("voxels", "positions"),
        inputs=("reference",) if DRAWS in options else (),
        baseline="ca",
        moves_with_length=True,
    )


ENTRIES = (
    Estimator(
        name="ca",
        title="correlation of averages",
        brief="the usual Pearson correlation of the regions' mean time series",
        function=Lazy("correlations.averages", "ca"),
        describe=describe_window,
        citation=cite("afyouni2019"),
        definition="Pearson's correlation of the regions' mean series, with tests that allowed for autocorrelation",
        options=(WINDOW,),
        has_se=True,
        has_p=True,
        check_run=check_window,
        memory=window_memory,
        modelled_extras=("windowsd",),
    ),
    Estimator(
        name="ac",
        title="average of correlations",
        function=Lazy("correlations.local", "ac"),
        citation=ACHARD,
        has_p=True,
        needs=("voxels",),
        baseline="ca",
    ),
    Estimator(
        name="lca",
        title="local correlation of averages",
        function=Lazy("correlations.local", "lca"),
        describe=_describe,
        citation=ACHARD,
        options=(RADIUS,),
        has_p=True,
        needs=("voxels", "positions"),
        baseline="ca",
    ),
    _ratio("r", "correlation from replicates", (DISTANCE,)),
    _ratio("lr", "local correlation from replicates", (RADIUS, DISTANCE)),
    _ratio("d", "correlation against disconnected regions", (DRAWS, SEED)),
    _ratio("ld", "local correlation against disconnected regions", (RADIUS, DRAWS, SEED)),
    _ratio("rd", "correlation from replicates against disconnected regions", (DISTANCE, DRAWS, SEED)),
    _ratio("lrd", "local correlation from replicates against disconnected regions", (RADIUS, DISTANCE, DRAWS, SEED)),
    Estimator(
        name="partial",
        title="partial correlation of averages, with Ledoit-Wolf shrinkage",
        function=Lazy("correlations.averages", "partial"),
        citation=LEDOIT,
        moves_with_length=True,
    ),
)
