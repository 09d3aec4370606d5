"""Reading what earlier releases wrote as if it had been written today."""

from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.inputs.atlases.files import BUILT_IN
from bids_fc.inputs.atlases.label_tables import read_labels
from bids_fc.inputs.bids.names import Entities
from bids_fc.types import Json

# The built-in Schaefer-200 with the names from before CBIG's correction, and the same images with today's names.
RENAMED_ATLASES = {
    "atlas-Schaefer200 1f1878f236db": "atlas-Schaefer200 96a4c2eec30e",
    "atlas-Schaefer200 ca0fb719483f": "atlas-Schaefer200 2034eaa67628",
}
RENAMING_NOTE = (
    "Some outputs have the names that the built-in Schaefer-200 had before CBIG's correction of 2019. "
    "They were joined by index, and 36 of their regions were renamed."
)
FORMER_PLACEMENTS = {"volume": "resampled to each run's grid by nearest neighbour", "timeseries": None}


def former_regions(entities: Entities, input_type: str) -> Json:
    """The ``Regions`` of a run's sidecar that has none."""
    label = entities.get("atlas", "")
    return {
        "Atlas": label.removesuffix("Seeds") or None,
        "Seeds": label.endswith("Seeds"),
        "Placement": FORMER_PLACEMENTS.get(input_type, "matched to each run's vertices"),
    }


def current_settings(settings: Json, measure: str | None) -> Json:
    """A sidecar's ``Settings``, with the options that did not exist yet and with the atlas's present identity."""
    options = ESTIMATORS[measure].options if measure else ()
    former = {option.key: option.formerly for option in options if option.formerly is not None}
    return former | settings | {"atlas": RENAMED_ATLASES.get(settings["atlas"], settings["atlas"])}


def corrected_names(settings: Json) -> tuple[str, ...] | None:
    """Today's names in the order of the indices, if outputs with these ``Settings`` have outdated ones."""
    if settings["atlas"] not in RENAMED_ATLASES:
        return None
    labels = read_labels(BUILT_IN / "atlas-Schaefer2018_desc-200Parcels7Networks_dseg.tsv")
    return tuple(labels[index].name for index in sorted(labels))
