"""The ``bids_fc-simulate`` command."""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from bids_fc.cli.parser import Parser
from bids_fc.errors import BidsFcError, UsageError, as_user_error
from bids_fc.estimators.options import Option, whole

COUNTS = (
    Option("subjects", "--subjects", whole(1, 10_000), 6, "subjects, alternately controls and patients"),
    Option("sessions", "--sessions", whole(1, 100), 2, "sessions of each subject"),
    Option("runs", "--runs", whole(1, 100), 1, "runs in each session"),
    Option("volumes", "--volumes", whole(60, 3600), 200, "volumes in each run"),
    Option("seed", "--seed", whole(0, 2**32 - 1), 0, "seed of all random draws"),
)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = Parser(prog="bids_fc-simulate", description="Write an fMRIPrep-style dataset with known connectivity.")
    parser.add_argument("output", type=Path, help="a new or empty folder")
    for option in COUNTS:
        parser.add_argument(str(option.flag), metavar="N", help=f"{option.help} (default: {option.default})")
    parser.add_argument("--task", action="store_true", help="add blocks of the conditions left and right, for ss")
    parsed = parser.parse_args(arguments)
    try:
        counts = {option.name: option.check(getattr(parsed, option.name), str(option.flag)) for option in COUNTS}
        if parsed.output.is_dir() and any(parsed.output.iterdir()):
            raise UsageError(f"{parsed.output} is not empty. Name a new folder.")
        from bids_fc.simulate.dataset import Study, atlas_path, write_study

        write_study(parsed.output, Study(task=parsed.task, **counts))
    except (BidsFcError, OSError) as error:
        print(f"bids_fc-simulate: error: {as_user_error(error)}", file=sys.stderr)
        return as_user_error(error).exit_code
    command = ["bids_fc", str(parsed.output), "OUTPUT", "participant", "--atlas", str(atlas_path(parsed.output))]
    print(f"The true connectivity is in {parsed.output / 'truth'}. To estimate it:\n  {shlex.join(command)}")
    return 0
