"""From option values to frozen settings, in the small groups that the packages take."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TypeVar

from bids_fc.cli.options import METHOD_OPTIONS, OPTIONS
from bids_fc.errors import UsageError
from bids_fc.estimators.entry import SEED
from bids_fc.estimators.options import OptionValues
from bids_fc.estimators.registry import ESTIMATORS, names_of
from bids_fc.estimators.settings import Methods, Wavelet
from bids_fc.group.settings import Inference, Question
from bids_fc.inputs.settings import CleaningChoice, RegionChoice, Selection
from bids_fc.networks.settings import EdgeRule
from bids_fc.outputs.settings import Destination
from bids_fc.quality.settings import Limits

Group = TypeVar("Group")
WITHOUT_REPEATS = ("estimators", "atlas", "participant_label", "confounds", "covariates", "test")


@dataclass(frozen=True)
class Resources:
    """What the app may use. ``mem`` is in megabytes, and None stands for all that the job has."""

    nprocs: int | None
    omp_nthreads: int | None
    mem: int | None
    work_dir: Path | None
    device: str
    use_plugin: Path | None


@dataclass(frozen=True)
class Mode:
    """What the command does, apart from computing."""

    reports: str | None
    reports_only: bool
    dry_run: bool
    list_files: bool


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All groups. Only the command itself sees them together. ``verbosity`` is −1, 0 or 1."""

    level: str
    selection: Selection
    regions: RegionChoice
    cleaning: CleaningChoice
    methods: Methods
    rule: EdgeRule
    question: Question
    inference: Inference
    limits: Limits
    destination: Destination
    resources: Resources
    mode: Mode
    verbosity: int


def checked_values(values: Mapping[str, object], source: str | None = None) -> OptionValues:
    """Convert values from the command line, or from the config file ``source``."""
    aliases = {alias.lstrip("-").replace("-", "_"): key for key, option in OPTIONS.items() for alias in option.aliases}
    checked = {}
    for written, value in values.items():
        key = written.strip().lstrip("-").lower().replace("-", "_")
        key = aliases.get(key, key)
        if key not in OPTIONS:
            guess = "".join(f" Did you mean '{word}'?" for word in difflib.get_close_matches(key, OPTIONS, 1))
            raise UsageError(f"{source or 'Options'}: there is no option '{written}'.{guess} See bids_fc --help.")
        if key in checked:
            raise UsageError(f"{source}: '{written}' is set twice. Keep one.")
        checked[key] = OPTIONS[key].check(value, f"{source}, {written}" if source else str(OPTIONS[key].flag))
    return checked


def _group(kind: type[Group], values: OptionValues) -> Group:
    """A group whose fields are named after options."""
    return kind(**{field.name: values[field.name] for field in fields(kind)})  # type: ignore[arg-type]


def make_settings(derivatives: Path, output: Path, level: str, written: Mapping[str, object]) -> Settings:
    given = checked_values({key: value for key, value in written.items() if value is not None})
    if () in (given.get("atlas"), given.get("confounds")):
        raise UsageError("atlas and confounds cannot be empty lists. For no confounds, write 'none'.")
    values = {key: given.get(key, option.default) for key, option in OPTIONS.items()}
    values |= {key: tuple(dict.fromkeys(values[key])) for key in WITHOUT_REPEATS}
    values |= {"derivatives": derivatives.absolute(), "output": output.absolute()}
    wavelet = Wavelet(values["wavelet_level"], values["wavelet_transform"], values["wavelet"])
    settings = Settings(
        level=level,
        selection=_group(Selection, values),
        regions=_group(RegionChoice, values),
        cleaning=_group(CleaningChoice, values),
        methods=Methods(
            estimators=values["estimators"],
            given={key: given[key] for key in METHOD_OPTIONS if key in given},
            wavelet=wavelet if wavelet.level else None,
            split_half=values["split_half"],
        ),
        rule=_group(EdgeRule, values),
        question=_group(Question, values),
        inference=Inference(
            draws=values["permutations"],
            seed=values[SEED.key],
            nbs_threshold=values["nbs_threshold"],
            correction=values["correction"],
        ),
        limits=_group(Limits, values),
        destination=_group(Destination, values),
        resources=_group(Resources, values),
        mode=_group(Mode, values),
        verbosity=-1 if values["quiet"] else int(values["verbose"]),
    )
    if level == "participant":
        _check_participant_level(settings)
    else:
        _check_question(settings.question)
    return settings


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
    if len(settings.regions.surfaces) not in (0, 2):
        raise UsageError("--surfaces takes two files: the left midthickness, and then the right.")
    for name, entry in ESTIMATORS.items():
        if entry.check_options:
            entry.check_options(methods.options(name), name in methods.names())
    if settings.destination.output.resolve() == settings.selection.derivatives.resolve():
        raise UsageError(f"{settings.destination.output} is the input dataset. Name another folder for the output.")


def _check_question(question: Question) -> None:
    if question.model and question.covariates:
        raise UsageError("--model and --covariates both describe the model. Put the covariates into the formula.")
    has_model = question.model or question.covariates or question.group_by
    for flag, value in (
        ("--test", question.test),
        ("--cluster", question.cluster),
        ("--model-label", question.model_label),
    ):
        if value and not has_model:
            raise UsageError(f"{flag} belongs to a model. Add --model FORMULA.")
    if question.cluster and question.group_by:
        raise UsageError(
            "The rank tests of --group-by take subjects as independent. With --cluster, use --model alone."
        )
