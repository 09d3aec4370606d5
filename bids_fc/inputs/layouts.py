"""What pybids knows: BIDS entities, and the datasets of a layout. It is slow to import, so that waits."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from bids_fc.errors import UsageError
from bids_fc.inputs.text import read_mapping

if TYPE_CHECKING:
    from bids import BIDSLayout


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
