"""What to tell a user whose atlas was not found, or does not fit their runs."""

import re
from collections.abc import Mapping, Sequence

from bids_fc.inputs.atlases.files import BUILT_IN_ATLASES, AtlasSource, locate_atlas, template_of
from bids_fc.inputs.bids.acquisition import Acquisition
from bids_fc.inputs.bids.names import VOLUMES, parse_name
from bids_fc.inputs.reader import Reader, fitting_versions
from bids_fc.words import listed

# TemplateFlow has Schaefer's atlases of 100 to 1,000 parcels in these.
SCHAEFER_TEMPLATES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
Available = Mapping[Reader, Sequence[Acquisition]]


def _fits(name: str, available: Available) -> bool:
    atlas = locate_atlas(name)
    return any(reader.takes(atlas) and fitting_versions(reader, atlas, runs[0]) for reader, runs in available.items())


def _download_advice(written: str, available: Available) -> str:
    size = re.search(r"schaefer[-_ ]?(?:2018_desc-)?(10|[1-9])00(?!\d)", written, re.IGNORECASE)
    versions = [path for runs in available.values() for path in runs[0].versions]
    spaces = {template_of(path) for path in versions if parse_name(path.name).extension in VOLUMES}
    template = next((name for name in SCHAEFER_TEMPLATES if name in spaces), None)
    if not size or not template:
        return ""
    desc = f"{size[1]}00Parcels7Networks"
    calls = f"api.get('{template}', atlas='Schaefer2018', desc='{desc}', suffix='dseg')"
    return (
        f' To fetch it for volumes, run: pip install templateflow && python -c "from templateflow import api; {calls}" '
        f"and then give --atlas Schaefer2018_desc-{desc}."
    )


def atlas_advice(atlas: AtlasSource, available: Available) -> str:
    """Sentences to add to a message. ``available`` holds the runs of each reader."""
    fitting = [name for name in BUILT_IN_ATLASES if _fits(name, available)]
    advice = f"Of the built-in atlases, {listed(fitting) if fitting else 'none'} would fit these runs."
    return f" {advice}" + "".join(
        _download_advice(part.written, available) for part in atlas.parts if part.name not in fitting
    )
