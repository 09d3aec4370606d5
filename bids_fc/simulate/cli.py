"""The ``bids_fc-simulate`` command."""

import argparse
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from bids_fc.cli.parser import Parser
from bids_fc.errors import BidsFcError, UsageError, as_user_error
from bids_fc.options import Option, Whole

SIMULATED_TYPES = ("volume", "cifti", "gifti", "timeseries")


def _count(name: str, low: int, high: int, default: int, description: str) -> Option:
    return Option(name=name, flag=f"--{name}", convert=Whole(low, high), default=default, help=description)


COUNTS = (
    _count("subjects", low=1, high=10_000, default=6, description="subjects, alternately controls and patients"),
    _count("sessions", low=1, high=100, default=2, description="sessions of each subject"),
    _count("runs", low=1, high=100, default=1, description="runs in each session"),
    _count("volumes", low=60, high=3600, default=200, description="volumes in each run"),
    _count("seed", low=0, high=2**32 - 1, default=0, description="seed of all random draws"),
)


def _parser() -> Parser:
    parser = Parser(prog="bids_fc-simulate", description="Write a preprocessed dataset with known connectivity.")
    parser.add_argument("output", type=Path, help="a new or empty folder")
    for option in COUNTS:
        parser.add_argument(str(option.flag), metavar="N", help=f"{option.help} (default: {option.default})")
    parser.add_argument(
        "--input-type", choices=SIMULATED_TYPES, default=SIMULATED_TYPES[0], help="the kind of run (default: volume)"
    )
    designs = parser.add_mutually_exclusive_group()
    designs.add_argument(
        "--trials",
        action="store_true",
        help="add brief events, of which attend couples the occipital regions, not ignore",
    )
    designs.add_argument("--task", action="store_true", help="add blocks of the conditions left and right")
    parser.add_argument("--brain", action="store_true", help="a whole brain at rest, in place of eight regions")
    return parser


def _simulate(parsed: argparse.Namespace) -> str:
    """Write the dataset, and return what --atlas takes for it."""
    counts = {option.name: option.check(getattr(parsed, option.name), str(option.flag)) for option in COUNTS}
    if parsed.output.is_dir() and any(parsed.output.iterdir()):
        raise UsageError(f"{parsed.output} is not empty. Name a new folder.")
    if parsed.brain and (parsed.task or parsed.trials or parsed.input_type != "volume"):
        raise UsageError("--brain writes volumes at rest. Leave out --task, --trials and --input-type.")

    from bids_fc.simulate.dataset import Study, write_study

    study = Study(task=parsed.task, trials=parsed.trials, input_type=parsed.input_type, brain=parsed.brain, **counts)
    return write_study(parsed.output, study)


def main(arguments: Sequence[str] | None = None) -> int:
    parsed = _parser().parse_args(arguments)
    try:
        atlas = _simulate(parsed)
    except (BidsFcError, OSError) as error:
        print(f"bids_fc-simulate: error: {as_user_error(error)}", file=sys.stderr)
        return as_user_error(error).exit_code
    command = ["bids_fc", str(parsed.output), "OUTPUT", "participant", "--atlas", atlas]
    print(f"The true connectivity is in {parsed.output / 'truth'}. To estimate it:\n  {shlex.join(command)}")
    return 0
