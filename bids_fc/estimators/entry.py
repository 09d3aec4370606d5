"""What the app must know of an estimator. Each method's folder has an ``entry.py`` that fills this in.

Entries are read for ``--help``, so their functions import NumPy and JAX only when they are called.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any, Literal

from bids_fc.citations import Citation
from bids_fc.core.scales import CHANGE, CORRELATION, Scale
from bids_fc.errors import UsageError
from bids_fc.options import TASK, Option, OptionValues, Whole, text

Need = Literal["voxels", "positions", "time"]
Input = Literal["reference", "networks", "design", "interactions", "background"]

WINDOW = Option(
    name="window",
    flag="--window",
    convert=Whole(3, 10_000),
    help="the length of sliding windows, in volumes",
)
CONTRAST = Option(
    name="contrast",
    flag="--contrast",
    convert=text,
    default=(),
    help='differences of --conditions, such as "a - b"; for ss, any weighted sums of trial types',
    brief='a difference of conditions, such as "a - b"',
    many=True,
    metavar="EXPRESSION",
    needs_events=True,
    section=TASK.title,
)
SEED = Option(
    name="seed",
    flag="--random-seed",
    convert=Whole(0, 2**32 - 1),
    default=0,
    help="seed of all random draws",
    level="both",
)


@dataclass(frozen=True)
class Lazy:
    """The function ``name`` of a ``module`` below ``estimators``, which is imported only when it is called."""

    module: str
    name: str

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return getattr(import_module(f"bids_fc.estimators.{self.module}"), self.name)(*arguments, **options)


check_window = Lazy("windows", "require_windows")


@dataclass(frozen=True)
class RunSize:
    """How large a run is: its regions, the voxels of the largest, and its volumes."""

    regions: int
    largest_region: float
    volumes: int


@dataclass(frozen=True)
class Chart:
    """A scatter plot for the report.

    ``x`` and ``y`` are columns of the node tables, or with ``of_edges`` the ``stat`` of two matrices.
    """

    title: str
    x: str
    y: str
    x_label: str
    y_label: str
    of_edges: bool = False


def window_memory(size: RunSize, options: OptionValues) -> float:
    """The bytes that sliding windows take."""
    return 6.0 * size.regions**2 * size.volumes if options.get(WINDOW.name) else 0.0


def describe_window(options: OptionValues) -> Iterator[str]:
    if length := options.get(WINDOW.name):
        yield f"The same was done in sliding windows of {length} volumes, none of which spanned a censored volume."


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """All that is special about one estimator.

    Attributes
    ----------
    name, title : str
        Its label in options and file names, and what it measures in words.
    brief : str
        Its line in ``--help``, if it is one of the few that most people want.
    function : callable
        ``function(regions, sampling, runtime, **options)`` returns a ``Connectivity``.
    citation : Citation
    definition : str
        What a methods paragraph calls it, where the title would not do.
    describe : callable, optional
        ``describe(options)`` yields the sentences that a methods paragraph adds to the title and the citation.
    options : tuple of Option
    in_app : mapping
        Defaults of options that differ when the app calls it on a real run.
    scale : Scale
        How its estimates are averaged, tested and coloured.
    has_se, has_p : bool
    needs : tuple of str
        "voxels" for more than the region's mean, "positions" for where they lie, and "time" for true frame times.
    inputs : tuple of str
        What it takes beyond the regions: "reference" regions, "networks", the "design" of a task or its
        "interactions", or the "background" of voxels that lie in no region.
    without_inputs : Option, optional
        A switch with which it does without those, so that they need not be read.
    min_voxels : int
        Smaller regions get no estimate.
    pairs_of_voxels : bool
        Whether its memory grows with the square of a region's size.
    takes_wavelets, uses_jax, percent_change : bool
        The last asks for series in percent of each voxel's mean, where there is a design.
    check_options : callable, optional
        ``check_options(options)`` refuses options that clash.
    check_run : callable, optional
        ``check_run(sampling, options)`` raises what the estimator would raise, before any voxel is read.
    warm_up : callable, optional
        ``warm_up(runtime, dimensions, options)`` compiles kernels while a run, with that many degrees of freedom, is
        still being read.
    memory : callable, optional
        ``memory(size, options)`` gives the bytes that it needs beyond the series.
    pool_runs : callable, optional
        ``pool_runs(arrays, settings)`` gives the activation over a subject's runs.
    baseline : str, optional
        The estimator against which the report plots this one.
    charts : tuple of Chart
    modelled_extras : tuple of str
        Further matrices that the group's model is fitted to as well.
    moves_with_length : bool
        Whether its expected value depends on the length of the run.
    length_free_extra : str, optional
        A further matrix that holds the estimate on a scale which length does not move.
    """

    name: str
    title: str
    function: Callable[..., Any]
    citation: Citation
    brief: str = ""
    definition: str = ""
    describe: Callable[[OptionValues], Iterable[str]] | None = None
    options: tuple[Option, ...] = ()
    in_app: OptionValues = field(default_factory=dict)
    scale: Scale = CORRELATION
    has_se: bool = False
    has_p: bool = False
    needs: tuple[Need, ...] = ()
    inputs: tuple[Input, ...] = ()
    without_inputs: Option | None = None
    min_voxels: int = 1
    pairs_of_voxels: bool = False
    takes_wavelets: bool = True
    uses_jax: bool = False
    percent_change: bool = False
    check_options: Callable[[OptionValues], None] | None = None
    check_run: Callable[..., None] | None = None
    warm_up: Callable[..., None] | None = None
    memory: Callable[[RunSize, OptionValues], float] | None = None
    pool_runs: Callable[..., Any] | None = None
    baseline: str | None = None
    charts: tuple[Chart, ...] = ()
    modelled_extras: tuple[str, ...] = ()
    moves_with_length: bool = False
    length_free_extra: str | None = None

    @property
    def models_conditions(self) -> bool:
        """Whether it gives each condition's matrix, and their differences, from the whole run."""
        return "interactions" in self.inputs

    @property
    def of_differences(self) -> "Estimator":
        """The entry as it holds for a difference between conditions."""
        return replace(
            self,
            title=f"difference in the {self.title}",
            definition=self.definition or f"the {self.title}",
            scale=CHANGE,
            has_p=self.has_se,
            charts=(),
            modelled_extras=(),
            length_free_extra=None,
        )

    def inputs_under(self, options: OptionValues) -> tuple[Input, ...]:
        return () if self.without_inputs and options.get(self.without_inputs.name) else self.inputs

    def arguments(self, given: Mapping[str, object]) -> OptionValues:
        """The function's keyword arguments: those ``given``, checked, over the defaults."""
        known = [option.name for option in self.options] + list(self.inputs)
        if unknown := sorted(set(given) - set(known)):
            raise UsageError(f"{self.name} has no option '{unknown[0]}'. It takes: {', '.join(known) or 'none'}.")
        checked = {option.name: option.check(given.get(option.name), option.name) for option in self.options}
        return checked | {name: given.get(name) for name in self.inputs}
