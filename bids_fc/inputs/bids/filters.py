"""The filters by which runs and outputs are selected. pybids is slow to import, so that waits until it is needed."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bids_fc.errors import UsageError
from bids_fc.inputs.bids.names import Entities, same_label
from bids_fc.inputs.formats.text import read_mapping
from bids_fc.inputs.settings import Selection

if TYPE_CHECKING:
    from bids import BIDSLayout

LONG_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
    "density": "den",
    "segmentation": "seg",
    "condition": "cond",
}
FILTER_KEYS = {
    *LONG_NAMES.values(),
    *("task", "run", "echo", "part", "space", "cohort", "desc", "chunk", "flip", "inv", "atlas", "feature"),
}
OTHER_QUERIES = {"sbref", "fmap", "t1w", "t2w", "flair", "roi", "pet", "asl", "dwi"}
# The accepted values of each entity. None stands for an absent one.
Query = dict[str, Sequence[object]]


def entity_keys() -> dict[str, str]:
    """The key in file names of every entity, by its name in queries."""
    from bids.config import get_option

    configs = get_option("config_paths")
    entities = [entity for name in ("bids", "derivatives") for entity in read_mapping(Path(configs[name]))["entities"]]
    return {entity["name"]: key[1] for entity in entities if (key := re.search(r"([a-z]+)-\(", entity["pattern"]))}


def datasets_of(layout: "BIDSLayout") -> tuple[Path, Path | None]:
    """The preprocessed dataset, and the raw one if the layout has both."""
    derivatives = [Path(derivative.root) for derivative in layout.derivatives.values()]
    if len(derivatives) > 1:
        raise UsageError(
            f"{layout.root}: this layout has several derivatives. Pass one, as layout.derivatives[name], "
            f"where the names are {', '.join(layout.derivatives)}."
        )
    return (derivatives[0], Path(layout.root)) if derivatives else (Path(layout.root), None)


def entity_key(name: str) -> str | None:
    """The key in file names of an entity that is given by its key or its name. pybids is asked for the rare ones."""
    key = LONG_NAMES.get(name, name)
    if key in FILTER_KEYS:
        return key
    known = entity_keys()
    return name if name in known.values() else known.get(name)


def read_filter(path: Path) -> Query:
    """The ``bold`` query of an fMRIPrep filter file: null means absent, "*" present, and a list any of these."""
    content = {key.strip().lower(): value for key, value in read_mapping(path).items()}
    if unknown := content.keys() - {"bold", *OTHER_QUERIES}:
        raise UsageError(f"""{path}: '{min(unknown)}' is not a query. Write, say, {{"bold": {{"session": "1"}}}}.""")
    if not isinstance(content.get("bold", {}), dict):
        raise UsageError(f"{path}: 'bold' must map entities to values.")
    query: Query = {}
    for written, value in content.get("bold", {}).items():
        name = written.strip().lower()
        key = name if name in ("datatype", "suffix", "extension") else entity_key(name)
        if key is None:
            raise UsageError(f"{path}: '{written}' is not a BIDS entity. Correct or remove it.")
        listed = value if isinstance(value, list) else [value]
        query[key] = [int(item) if isinstance(item, float) and item.is_integer() else item for item in listed]
    return query


def _with_cohort_apart(entities: Entities) -> Entities:
    """The entities with BIDS's ``space-X+1`` written as older tools do, as ``space-X_cohort-1``."""
    space, plus, cohort = entities.get("space", "").partition("+")
    return entities | {"space": space, "cohort": cohort} if plus else entities


def matches(entities: Entities, query: Query) -> bool:
    apart = _with_cohort_apart(entities)

    def accepts(key: str, wanted: object) -> bool:
        label = apart.get(key)
        if wanted is None or "Query.NONE" in str(wanted):
            return label is None
        if "Query.OPTIONAL" in str(wanted):
            return True
        if label is None or wanted == "*" or re.search(r"Query\.(ANY|REQUIRED)", str(wanted)):
            return label is not None
        text = str(wanted).strip().lstrip(".").removeprefix(f"{key}-")
        return same_label(key, label, text) or (key == "space" and text == f"{label}+{apart.get('cohort')}")

    return all(any(accepts(key, wanted) for wanted in values) for key, values in query.items())


def space_query(space: str | None) -> Query:
    """The query for fMRIPrep's notation, such as MNI152NLin6Asym:res-2. "native" is a run with no space."""
    if not space:
        return {}
    name, *modifiers = space.removeprefix("space-").split(":")
    query: Query = {"space": [None if name == "native" else name]}
    for modifier in modifiers:
        key, _, value = modifier.partition("-")
        query[key] = [value]
    return query


def selection_queries(selection: Selection) -> list[Query]:
    """The queries that a run must all match."""
    labels = {"ses": selection.session_label, "task": selection.task_id}
    queries: list[Query] = [{key: values for key, values in labels.items() if values}, space_query(selection.space)]
    if selection.bids_filter_file:
        queries.append(read_filter(selection.bids_filter_file))
    return queries
