"""The registry entries of the nine correlation estimators, and of ``partial``."""

from bids_fc.citations import Citation
from bids_fc.estimators.entry import SEED, WINDOW, Deferred, Estimator, window_memory
from bids_fc.estimators.options import Option, whole

ACHARD = Citation(
    key="achard2023",
    authors=(
        "Achard, Sophie",
        "Coeurjolly, Jean-François",
        "Lafaye de Micheaux, Pierre",
        "Lbath, Hanâ",
        "Richiardi, Jonas",
    ),
    title="Inter-regional correlation estimators for functional magnetic resonance imaging",
    venue="NeuroImage",
    year=2023,
)
LEDOIT = Citation(
    key="ledoit2004",
    authors=("Ledoit, Olivier", "Wolf, Michael"),
    title="A well-conditioned estimator for large-dimensional covariance matrices",
    venue="Journal of Multivariate Analysis",
    year=2004,
)

RADIUS = Option(
    name="radius", flag="--radius", convert=whole(0, 10), default=1, help="of a neighbourhood, in voxels or mesh edges"
)
DISTANCE = Option(
    name="distance", flag="--distance", convert=whole(1, 50), default=1, help="between replicates, in the same unit"
)
DRAWS = Option(name="draws", flag="--draws", convert=whole(1, 100_000), default=500, help="Monte-Carlo draws")


def _ratio(name: str, title: str, options: tuple[Option, ...]) -> Estimator:
    """The forms with replicates or references. They can pass ±1, where Fisher's z does not exist."""
    return Estimator(
        name=name,
        title=title,
        function=Deferred("correlations.local", name),
        citation=ACHARD,
        options=options,
        scale="signed",
        needs=("voxels", "positions"),
        inputs=("reference",) if DRAWS in options else (),
        baseline="ca",
        moves_with_length=True,
    )


ENTRIES = (
    Estimator(
        name="ca",
        title="correlation of averages",
        function=Deferred("correlations.averages", "ca"),
        citation=ACHARD,
        options=(WINDOW,),
        has_se=True,
        has_p=True,
        check_run=Deferred("windows", "check_window"),
        memory=window_memory,
        modelled_extras=("windowsd",),
    ),
    Estimator(
        name="ac",
        title="average of correlations",
        function=Deferred("correlations.local", "ac"),
        citation=ACHARD,
        has_p=True,
        needs=("voxels",),
        baseline="ca",
    ),
    Estimator(
        name="lca",
        title="local correlation of averages",
        function=Deferred("correlations.local", "lca"),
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
        function=Deferred("correlations.averages", "partial"),
        citation=LEDOIT,
        moves_with_length=True,
    ),
)
