"""Which seed maps a command of the group level analyses, and what it must say of the others."""

from collections.abc import Callable, Iterator, Sequence

from bids_fc.errors import BidsFcError, SelectionError
from bids_fc.inputs.atlases.network_tables import labels_of
from bids_fc.inputs.bids.names import natural_order
from bids_fc.inputs.formats.tables import spelling_key
from bids_fc.options import STUDY
from bids_fc.outputs.records import EstimateRecord, nodes_of
from bids_fc.outputs.sets import OutputSet
from bids_fc.settings import OPTIONS, Settings
from bids_fc.words import agreeing, first_few, listed


def _is_map_of(written: str, record: EstimateRecord) -> bool:
    """Whether the user wrote the seed's name, its label in the files' names, or its region's index."""
    labels, name = labels_of(nodes_of(record)), record.settings["seed"]
    region = labels.find(written)
    is_region = region is not None and labels.names[region] == name
    return is_region or spelling_key(written) in map(spelling_key, (name, str(record.outputs.seed)))


def _kind_of_map(result: OutputSet) -> tuple[str, str | None]:
    return result.entities["atlas"], result.seed


def with_chosen_maps(
    results: list[OutputSet], settings: Settings, read: Callable[[OutputSet], EstimateRecord]
) -> tuple[list[OutputSet], dict[str, BidsFcError]]:
    """The ``results`` with only the maps that --seed-maps names, and a problem for each name that has none."""
    choice = settings.maps
    if not choice.seed_maps:
        return results, {}
    examples = {_kind_of_map(result): result for result in results if result.seed}
    records = {kind: read(example) for kind, example in examples.items()}
    names = sorted({record.settings["seed"] for record in records.values()})
    chosen: set[tuple[str, str | None]] = set()
    problems: dict[str, BidsFcError] = {}
    for written in () if choice.wants_none else choice.seed_maps:
        found = {kind for kind, record in records.items() if _is_map_of(written, record)}
        chosen |= found
        if not found:
            others = f"There are maps of {first_few(names, 8)}." if names else "There are none."
            cause = f"{settings.destination.output}: no run has a map of {written}. {others}"
            problems[f"seed-{written}"] = SelectionError(f"{cause} The participant level's --seed-maps makes them.")
    kept = [result for result in results if not result.seed or _kind_of_map(result) in chosen]
    if not kept:
        nothing = SelectionError("These runs have only seed maps, so --seed-maps none leaves nothing. Leave it out.")
        raise next(iter(problems.values()), nothing)
    return kept, problems


def lacking_map_warnings(results: Sequence[OutputSet], runs: Sequence[OutputSet]) -> Iterator[str]:
    """A warning for each seed whose map only some of one cohort's ``runs`` have."""
    names = {run.name for run in runs}
    with_map: dict[str, set[str]] = {}
    for result in results:
        if result.seed and (run := result.of_run().name) in names:
            with_map.setdefault(result.seed, set()).add(run)
    for seed, mapped in with_map.items():
        if lacking := sorted(names - mapped, key=natural_order):
            who = agreeing(len(lacking), "run[s] [has|have] no map")
            yield f"{who} of seed-{seed}, and so no part in its analysis: {first_few(lacking, 3)}."


def unheeded_warnings(results: Sequence[OutputSet], settings: Settings) -> Iterator[str]:
    """A warning of the options that need matrices, if there are none."""
    flags = [str(OPTIONS[key].flag) for key in settings.given if OPTIONS[key].section == STUDY.title]
    if flags and not any(result.measure for result in results):
        yield f"These runs have only seed maps, so nothing came of {listed(flags)}. Add an --atlas to get matrices."
