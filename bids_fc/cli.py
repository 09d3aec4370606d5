"""The ``bids_fc`` command. Heavy imports come after parsing."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from bids_fc._version import __version__
from bids_fc.errors import BidsFcError, UsageError, as_user_error
from bids_fc.estimators.options import Option, switch
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.settings import OPTION_GROUPS, OPTIONS, Settings, checked_values, make_settings


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(UsageError.exit_code, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def _spellings(*flags: str | None) -> list[str]:
    written = [flag for flag in flags if flag]
    return list(dict.fromkeys(written + [flag[:2] + flag[2:].replace("-", "_") for flag in written]))


def option_help(option: Option) -> str:
    default = option.default
    for entry in ESTIMATORS.values():
        if option in entry.options and option.name in entry.in_app:
            in_app = entry.in_app[option.name]
            default = "-".join(map(str, in_app)) if isinstance(in_app, tuple) else in_app
    shown = " ".join(default) if isinstance(default, tuple) else default
    choices = f"{', '.join(option.choices)} " if option.many and option.choices else ""
    return choices + option.help + ("" if shown is None or shown is False or shown == "" else f" (default: {shown})")


def build_parser() -> Parser:
    parser = Parser(
        prog="bids_fc",
        usage="bids_fc DERIVATIVES OUTPUT {participant,group} [options]",
        description="Functional connectivity from voxel-level models, for fMRIPrep-style derivatives.",
        allow_abbrev=False,
    )
    parser.add_argument("derivatives", type=Path, help="the preprocessed dataset")
    parser.add_argument("output", type=Path, help="the folder for the results")
    parser.add_argument("level", choices=("participant", "group"), help="the analysis level")
    for title, options in OPTION_GROUPS.items():
        group = parser.add_argument_group(title)
        for option in options:
            flags = _spellings(option.flag, *option.aliases)
            traits: dict[str, Any] = {"action": "store_true"}
            if option.convert is not switch:
                shown = option.metavar or ("{" + ",".join(option.choices) + "}" if option.choices else "VALUE")
                traits = {"metavar": shown} | ({"nargs": "+", "action": "extend"} if option.many else {})
            visible = [flag for flag in flags if "_" not in flag]
            group.add_argument(*visible, dest=option.key, default=None, help=option_help(option), **traits)
            if hidden := [flag for flag in flags if "_" in flag]:
                group.add_argument(*hidden, dest=option.key, default=None, help=argparse.SUPPRESS, **traits)
    group.add_argument("--config", type=Path, metavar="FILE.toml", help="options from a file; the command line wins")
    group.add_argument("--version", action="version", version=f"bids_fc {__version__}")
    # Job scripts written for fMRIPrep pass these. Input is never validated here, and nothing is tracked.
    for flag in ("--skip-bids-validation", "--notrack"):
        parser.add_argument(*_spellings(flag), action="store_true", help=argparse.SUPPRESS)
    return parser


def read_config(path: Path) -> dict[str, Any]:
    """Options by name, at the top or under any section. Relative paths start at the file's own folder."""
    from bids_fc.dataset.text import read_mapping

    values: dict[str, Any] = {}
    for name, content in read_mapping(path).items():
        for key, value in (content if isinstance(content, dict) else {name: content}).items():
            if key in values:
                raise UsageError(f"{path}: '{key}' is set twice. Keep one.")
            values[key] = value
    for key, value in values.items():
        option = OPTIONS.get(key.strip().lower().replace("-", "_"))
        if option and option.metavar == "PATH" and isinstance(value, str):
            values[key] = str(path.parent / Path(value).expanduser())
    checked = checked_values(values, str(path))
    for key in checked.keys() & {"atlas", "reference_regions"}:
        checked[key] = [str(path.parent / item) if (path.parent / item).exists() else item for item in checked[key]]
    return checked


def parse_settings(arguments: Sequence[str] | None) -> Settings:
    parsed = vars(build_parser().parse_args(arguments))
    values = read_config(parsed["config"]) if parsed["config"] else {}
    values |= {key: parsed[key] for key in OPTIONS if parsed[key] is not None}
    return make_settings(parsed["derivatives"], parsed["output"], parsed["level"], values)


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        settings = parse_settings(arguments)
        from bids_fc.pipeline.run import run

        return run(settings)
    except (BidsFcError, OSError, MemoryError) as error:
        problem = as_user_error(error)
        print(f"bids_fc: error: {problem}", file=sys.stderr)
        return problem.exit_code
    except KeyboardInterrupt:
        print("bids_fc: interrupted. Run the same command again to finish.", file=sys.stderr)
        return 130
