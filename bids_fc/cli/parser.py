"""Arguments and config files."""

import argparse
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from bids_fc._version import __version__
from bids_fc.cli.console import Console
from bids_fc.cli.help import USAGE, all_estimators, option_help, short_help, value_name
from bids_fc.errors import UsageError
from bids_fc.inputs.formats.text import read_mapping
from bids_fc.options import HEADINGS, RUNNING, Option, OptionValues, path, switch
from bids_fc.settings import OPTIONS, Settings, checked_values, make_settings
from bids_fc.words import listed

DESCRIPTION = "Functional connectivity from voxel-level models, for fMRIPrep-style derivatives and region series."
# These may be names or paths. In a config file they are paths if such a file lies beside it.
NAMES_OR_PATHS = ("atlas", "reference_regions")


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(UsageError.exit_code, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


class ShortHelp(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        print(short_help(), end="")
        parser.exit()


def _add_option(group: argparse._ArgumentGroup, option: Option) -> None:
    flags = [str(option.flag), *option.aliases]
    with_underscores = [flag[:2] + flag[2:].replace("-", "_") for flag in flags if "-" in flag[2:]]
    metavar = value_name(option)
    for spellings, description in ((flags, option_help(option)), (with_underscores, argparse.SUPPRESS)):
        if not spellings:
            continue
        if option.convert is switch:
            group.add_argument(*spellings, dest=option.key, default=None, help=description, action="store_true")
        elif option.many:
            group.add_argument(
                *spellings, dest=option.key, help=description, metavar=metavar, nargs="+", action="extend"
            )
        else:
            group.add_argument(*spellings, dest=option.key, help=description, metavar=metavar)


def build_parser() -> Parser:
    parser = Parser(
        prog="bids_fc",
        usage=USAGE,
        description=textwrap.fill(DESCRIPTION, 78) + "\n\n" + all_estimators(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
        add_help=False,
    )
    parser.add_argument("-h", "--help", action=ShortHelp, nargs=0, help="show the options of an ordinary study")
    parser.add_argument("--help-all", action="help", help="show every estimator and every option")
    parser.add_argument(
        "derivatives", type=Path, help="the preprocessed dataset, or a table of runs with participant_id and path"
    )
    parser.add_argument("output", type=Path, help="the folder for the results")
    parser.add_argument("level", choices=("participant", "group"), help="the analysis level")
    groups = {heading.title: parser.add_argument_group(heading.title) for heading in HEADINGS}
    for option in OPTIONS.values():
        _add_option(groups[option.section], option)
    group = groups[RUNNING.title]
    group.add_argument("--config", type=Path, metavar="FILE.toml", help="options from a file; the command line wins")
    group.add_argument("--version", action="version", version=f"bids_fc {__version__}")
    # Job scripts written for fMRIPrep pass these. Input is never validated here, and nothing is tracked.
    for flag in ("--skip-bids-validation", "--skip_bids_validation", "--notrack"):
        parser.add_argument(flag, action="store_true", help=argparse.SUPPRESS)
    return parser


def _beside(config: Path, value: object) -> object:
    if isinstance(value, list):
        return [_beside(config, item) for item in value]
    return str(config.parent / Path(value).expanduser()) if isinstance(value, str) else value


def read_config(config: Path) -> OptionValues:
    """Options by name, at the top or under any section. Relative paths start at the file's own folder."""
    values: dict[str, object] = {}
    for name, content in read_mapping(config).items():
        for key, value in (content if isinstance(content, dict) else {name: content}).items():
            if key in values:
                raise UsageError(f"{config}: '{key}' is set twice. Keep one.")
            option = OPTIONS.get(key.strip().lower().replace("-", "_"))
            values[key] = _beside(config, value) if option and option.convert is path else value
    checked = dict(checked_values(values, str(config)))
    for key in checked.keys() & NAMES_OR_PATHS:
        checked[key] = [str(config.parent / item) if (config.parent / item).exists() else item for item in checked[key]]
    return checked


def parse_settings(arguments: Sequence[str] | None) -> Settings:
    parsed = vars(build_parser().parse_args(arguments))
    from_file = read_config(parsed["config"]) if parsed["config"] else {}
    from_command = {key: parsed[key] for key in OPTIONS if parsed[key] is not None}
    settings = make_settings(parsed["derivatives"], parsed["output"], parsed["level"], {**from_file, **from_command})
    # A config file serves both levels, so only the command line is looked at.
    unheeded = [str(OPTIONS[key].flag) for key in from_command if OPTIONS[key].level not in (settings.level, "both")]
    if unheeded:
        Console().warn({f"The {settings.level} level does not use {listed(unheeded)}.": []})
    return settings
