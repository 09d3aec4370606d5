"""From option values to frozen settings, in the small groups that the packages take."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from importlib import import_module
from pathlib import Path
from typing import Any

from bids_fc.cohorts.options import AnalysisOptions, CohortChoice, GroupOptions
from bids_fc.errors import UsageError
from bids_fc.estimators.entry import WINDOW
from bids_fc.estimators.registry import ESTIMATORS, names_of
from bids_fc.estimators.settings import Methods
from bids_fc.group.settings import Inference
from bids_fc.inputs.settings import Cleaning, CleaningChoice, MapChoice, RegionChoice, Selection
from bids_fc.networks.settings import EdgeRule
from bids_fc.options import RUNNING, Option, OptionValues, Whole, options_of, text
from bids_fc.outputs.settings import Destination
from bids_fc.quality.settings import Limits
from bids_fc.types import Json

# The lists of all analyses lose their repeats too.
WITHOUT_REPEATS = ("estimators", "atlas", "participant_label", "confounds", "conditions", "seed_maps")


def _megabytes(value: object) -> int:
    found = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([KMGT]?)(?:I?B)?", str(value).strip().upper())
    size = float(found[1]) * 1024.0 ** ("KMGT".index(found[2] or "M") - 1) if found else 0
    if size < 1:
        raise ValueError("an amount of memory, such as 8000 (MB) or 8G")
    return int(size)


@dataclass(frozen=True)
class Resources:
    """What the app may use. ``mem`` is in megabytes, and None stands for all that the job has."""

    nprocs: int | None = RUNNING.value(
        Whole(1, 4096),
        "cores to use (default: all that the job has)",
        aliases=("--n-cpus", "--nthreads"),
        brief="the cores to use (default: all)",
    )
    omp_nthreads: int | None = RUNNING.value(Whole(1, 4096), "cores for one run (default: shared evenly)")
    mem: int | None = RUNNING.value(
        _megabytes, "the memory to stay within, in MB or as 8G (default: the job's)", aliases=("--mem-mb",)
    )
    work_dir: Path | None = RUNNING.file(
        "keep intermediate results here, for reruns (default: a temporary folder)", aliases=("-w",)
    )
    device: str = RUNNING.one_of(("auto", "cpu", "gpu"), "where JAX computes")
    use_plugin: Path | None = RUNNING.file("YAML, JSON or TOML with a Nipype plugin and its plugin_args")


@dataclass(frozen=True)
class Mode:
    """What the command does, apart from computing."""

    reports: str | None = RUNNING.value(
        text, "which HTML reports to write (default: those of this level)", choices=("all", "group", "none")
    )
    reports_only: bool = RUNNING.switch("write the reports from the existing outputs, and compute nothing")
    dry_run: bool = RUNNING.switch(
        "list the runs, their files and any problem, and stop", brief="check the runs and their files, and stop"
    )
    list_files: bool = RUNNING.switch("print only the input files needed, one a line, and stop")
    verbose: bool = RUNNING.switch("name each step as it ends", aliases=("-v",))
    quiet: bool = RUNNING.switch("print only failures, removals and the summary", aliases=("-q",))

    @property
    def verbosity(self) -> int:
        return -1 if self.quiet else int(self.verbose)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All groups of settings, and the values that the user has ``given``."""

    level: str
    selection: Selection
    regions: RegionChoice
    cleaning: CleaningChoice
    maps: MapChoice
    methods: Methods
    rule: EdgeRule
    cohort: CohortChoice
    inference: Inference
    limits: Limits
    destination: Destination
    resources: Resources
    mode: Mode
    of_analyses: tuple[AnalysisOptions, ...]
    given: OptionValues = field(repr=False)

    @property
    def group(self) -> GroupOptions:
        return GroupOptions(
            cohort=self.cohort,
            limits=self.limits,
            rule=self.rule,
            inference=self.inference,
            network_table=self.regions.network_table,
            of_analyses=self.of_analyses,
        )

    @property
    def group_command(self) -> Json:
        """The options from which ``make_settings`` gives the same results of the group level again."""
        heeded = [key for key in sorted(self.given) if OPTIONS[key].level != "participant"]
        return {key: self.given[key] for key in heeded if OPTIONS[key].section != RUNNING.title or key == "desc"}


SETTINGS_CLASSES = {
    group.name: group.type for group in fields(Settings) if isinstance(group.type, type) and group.type is not str
}
ANALYSIS_CLASSES: tuple[type[AnalysisOptions], ...] = tuple(
    import_module(f"bids_fc.analyses.{path.parent.name}.options").OPTIONS
    for path in sorted(Path(__file__).parent.glob("analyses/*/options.py"))
)
ANALYSIS_OPTIONS = {option.key: option for kind in ANALYSIS_CLASSES for option in options_of(kind)}
METHOD_OPTIONS = {option.key: option for entry in ESTIMATORS.values() for option in entry.options if option.flag}
OPTIONS: dict[str, Option] = (
    {option.key: option for settings_class in SETTINGS_CLASSES.values() for option in options_of(settings_class)}
    | ANALYSIS_OPTIONS
    | METHOD_OPTIONS
)


def checked_values(values: Mapping[str, object], source: str | None = None) -> OptionValues:
    """Convert values from the command line, or from the config file ``source``."""
    aliases = {alias.lstrip("-").replace("-", "_"): key for key, option in OPTIONS.items() for alias in option.aliases}
    checked = {}
    for written, value in values.items():
        key = written.strip().lstrip("-").lower().replace("-", "_")
        key = aliases.get(key, key)
        if key not in OPTIONS:
            guess = "".join(f" Did you mean '{word}'?" for word in difflib.get_close_matches(key, OPTIONS, 1))
            raise UsageError(f"{source or 'Options'}: there is no option '{written}'.{guess} See bids_fc --help-all.")
        if key in checked:
            raise UsageError(f"{source}: '{written}' is set twice. Keep one.")
        checked[key] = OPTIONS[key].check(value, f"{source}, {written}" if source else str(OPTIONS[key].flag))
    return checked


def make_settings(derivatives: Path, output: Path, level: str, written: Mapping[str, object]) -> Settings:
    given = checked_values({key: value for key, value in written.items() if value is not None})
    if () in (given.get("atlas"), given.get("confounds")):
        raise UsageError("atlas and confounds cannot be empty lists. For no confounds, write 'none'.")
    values = {key: given.get(key, option.default) for key, option in OPTIONS.items()}
    values |= {
        key: tuple(dict.fromkeys(values[key])) for key in (*WITHOUT_REPEATS, *ANALYSIS_OPTIONS) if OPTIONS[key].many
    }
    not_options: dict[type, dict[str, Any]] = {
        Selection: {"derivatives": derivatives.absolute()},
        Destination: {"output": output.absolute()},
        Methods: {"given": {key: given[key] for key in METHOD_OPTIONS if key in given}},
    }

    def filled(kind: type) -> Any:
        return kind(**not_options.get(kind, {}), **{option.name: values[option.key] for option in options_of(kind)})

    groups = {name: filled(kind) for name, kind in SETTINGS_CLASSES.items()}
    settings = Settings(level=level, of_analyses=tuple(map(filled, ANALYSIS_CLASSES)), given=given, **groups)
    if level == "participant":
        _check_participant_level(settings)
    else:
        settings.group.check()
    return settings


def _check_beta_series(settings: Settings) -> None:
    methods = settings.methods
    if not settings.cleaning.conditions:
        raise UsageError("--beta-series needs --conditions, with the trial types that each get a series.")
    in_time = [name for name in methods.names() if "time" in ESTIMATORS[name].needs]
    in_time += [str(WINDOW.flag)] * bool(methods.given.get(WINDOW.key)) + ["--wavelet-level"] * bool(methods.wavelet)
    if in_time:
        raise UsageError(
            f"{in_time[0]} works on a series in time, and --beta-series gives one value for each trial. Run it in a "
            "command of its own, without --beta-series."
        )


def _check_task_options(settings: Settings, cleaning: Cleaning) -> None:
    methods, conditions = settings.methods, settings.cleaning.conditions
    of_designs = names_of(lambda entry: "design" in entry.inputs)
    of_interactions = names_of(lambda entry: entry.models_conditions)
    if cleaning.beta_series:
        _check_beta_series(settings)
    if methods.take("design") and (cleaning.task_regression != "none" or conditions):
        raise UsageError(
            f"{of_designs} models the task itself, so it takes neither --task-regression nor --conditions. Run it in a "
            "command of its own."
        )
    if methods.contrasts and not (conditions or methods.take("design") or methods.take("interactions")):
        raise UsageError(
            "--contrast compares conditions, so name them with --conditions too. For a contrast of activation, add "
            f"--estimators {of_designs}."
        )
    if methods.take("interactions") and settings.maps.are_made:
        raise UsageError(
            f"{of_interactions} makes no seed maps. For a map of each condition, use another estimator with "
            "--conditions, and with --beta-series if the events are brief."
        )


def _check_participant_level(settings: Settings) -> None:
    cleaning, methods = settings.cleaning.settled(cleaned_already=False), settings.methods
    if cleaning.low_pass and cleaning.low_pass <= cleaning.high_pass:
        raise UsageError(
            f"--low-pass ({cleaning.low_pass:g} Hz) must lie above --high-pass ({cleaning.high_pass:g} Hz)."
        )
    if "none" in cleaning.confounds and len(cleaning.confounds) > 1:
        raise UsageError("--confounds none cannot be combined with other confounds.")
    if methods.take("reference") and len(set(settings.regions.reference_regions)) != 2:
        raise UsageError(
            f"{names_of(lambda entry: 'reference' in entry.inputs)} need --reference-regions FIRST SECOND: two atlas "
            "labels or mask images of places that are connected neither to each other nor to the brain, such as air "
            "and muscle."
        )
    _check_task_options(settings, cleaning)
    if len(settings.regions.surfaces) not in (0, 2):
        raise UsageError("--surfaces takes two files: the left midthickness, and then the right.")
    for name, entry in ESTIMATORS.items():
        if entry.check_options:
            entry.check_options(methods.options(name))
    if settings.destination.output.resolve() == settings.selection.derivatives.resolve():
        raise UsageError(f"{settings.destination.output} is the input dataset. Name another folder for the output.")
