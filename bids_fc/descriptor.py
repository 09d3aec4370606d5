"""The Boutiques descriptor, made from the parser: python -m bids_fc.descriptor"""

import argparse
import json

from bids_fc._version import __version__
from bids_fc.cli.parser import build_parser
from bids_fc.types import Json


def _input(action: argparse.Action) -> Json:
    is_file = action.dest == "derivatives" or (
        action.metavar in ("PATH", "FILE", "FILE.toml") and action.dest != "work_dir"
    )
    entry = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": action.help,
        "type": "Flag" if action.nargs == 0 else "File" if is_file else "String",
        "value-key": f"[{action.dest.upper()}]",
        "optional": bool(action.option_strings),
    }
    choices = action.choices or (str(action.metavar)[1:-1].split(",") if str(action.metavar).startswith("{") else None)
    entry |= {"command-line-flag": action.option_strings[0]} if action.option_strings else {}
    entry |= {"list": True} if action.nargs == "+" else {}
    return entry | ({"value-choices": list(choices)} if choices else {})


def descriptor() -> Json:
    parser = build_parser()
    shown = [action for action in parser._actions if action.help != argparse.SUPPRESS]
    inputs = [_input(action) for action in shown if action.dest not in ("help", "version")]
    return {
        "name": "bids_fc",
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join(["bids_fc", *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [{"id": "results", "name": "BIDS derivatives and reports", "path-template": "[OUTPUT]"}],
        "tags": {"application-type": "bids"},
    }


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
