"""The Boutiques descriptor, made from the options' declarations. `make descriptor` writes it to boutiques.json."""

import json

from bids_fc._version import __version__
from bids_fc.cli.help import option_help
from bids_fc.cli.parser import DESCRIPTION
from bids_fc.options import Number, Option, Whole, path, switch
from bids_fc.settings import OPTIONS
from bids_fc.types import Json

# The ids that the draft BIDS execution specification reserves.
RESERVED_IDS = {"participant_label": "SubjectLabel", "session_label": "SessionLabel", "random_seed": "RandomSeed"}
DEPARTURES = [
    "The dataset, the output folder and the level are positional, and there is one input dataset.",
    "The flags of SubjectLabel and SessionLabel are those of fMRIPrep, and take labels only.",
    "The levels are participant and group.",
    "The exit codes are those that the manual lists, and differ in part from the draft's.",
]


def _input(identifier: str, description: str, kind: str, **traits: object) -> Json:
    named = {"id": identifier, "name": identifier.replace("_", " "), "description": description}
    return named | {"type": kind, "value-key": f"[{identifier.upper()}]", "optional": False} | traits


def _typed(option: Option) -> Json:
    convert = option.convert
    if isinstance(convert, Whole | Number):
        traits: Json = {"type": "Number", "minimum": convert.low, "maximum": convert.high}
        if isinstance(convert, Whole):
            return traits | {"integer": True}
        return traits | ({"exclusive-minimum": True} if convert.above else {})
    if convert is switch:
        return {"type": "Flag"}
    # A portal would require a file to exist, and the work folder need not.
    is_file = convert is path and option.name != "work_dir"
    return {"type": "File" if is_file else "String"} | (
        {"value-choices": list(option.choices)} if option.choices else {}
    )


def _optional(option: Option) -> Json:
    entry = _input(RESERVED_IDS.get(option.key, option.key), option_help(option), "String", optional=True)
    return entry | _typed(option) | {"command-line-flag": option.flag} | ({"list": True} if option.many else {})


def descriptor() -> Json:
    inputs = [
        _input("InputDataset", "the preprocessed dataset", "File"),
        _input("OutputLocation", "the folder for the results", "String"),
        _input("AnalysisLevel", "the analysis level", "String") | {"value-choices": ["participant", "group"]},
        *map(_optional, OPTIONS.values()),
        _input("config", "options from a TOML file", "File", optional=True) | {"command-line-flag": "--config"},
    ]
    return {
        "name": "bids_fc",
        "description": DESCRIPTION,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join(["bids_fc", *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [{"id": "results", "name": "Derivatives and reports", "path-template": "[OUTPUTLOCATION]"}],
        "tags": {"application-type": "bids"},
        "custom": {"BIDSAppSpecVersion": "draft", "DeparturesFromTheDraft": DEPARTURES},
    }


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
