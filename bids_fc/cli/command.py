"""The command's entry. Heavy imports come after parsing, and after the libraries' environment is set."""

import sys
from collections.abc import Sequence
from pathlib import Path

from bids_fc.cli.console import Console, with_saved_traceback
from bids_fc.cli.parser import parse_settings
from bids_fc.cli.workspace import library_environment
from bids_fc.errors import as_user_error
from bids_fc.settings import Settings

# Shells give 128 and the number of the signal, which is 2 for Ctrl-C.
INTERRUPTED = 130


def _run(settings: Settings) -> int:
    console = Console(settings.mode.verbosity)
    with library_environment(settings):
        if settings.level == "participant":
            from bids_fc.cli.participant import run_participants

            return run_participants(settings, console)
        from bids_fc.cli.group import run_group

        return run_group(settings, console)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the app on these ``arguments``, or on the command line's, and return the exit code."""
    output = Path()
    try:
        settings = parse_settings(arguments)
        output = settings.destination.output
        return _run(settings)
    except Exception as error:
        problem = with_saved_traceback(as_user_error(error), output)
        print(f"bids_fc: error: {problem}", file=sys.stderr)
        return problem.exit_code
    except KeyboardInterrupt:
        print("bids_fc: interrupted. Run the same command again to finish.", file=sys.stderr)
        return INTERRUPTED
