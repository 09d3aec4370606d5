"""What the user sees while the app runs. Only a terminal gets colours and a bar; a log gets plain lines."""

import hashlib
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import TextIO

from bids_fc._version import __version__, source_commit
from bids_fc.cli.pace import Pace
from bids_fc.errors import BidsFcError, Fault
from bids_fc.words import first_few

# A log gets a line of progress at most this often.
SECONDS_BETWEEN_LINES = 10
Advance = Callable[[str], None]


def _write(message: str, stream: TextIO, style: str | None = None) -> None:
    # A name in a table could otherwise move the cursor or clear the screen.
    printable = "".join(c if c.isprintable() or c in "\n\t" else " " for c in message)
    if stream.isatty():
        import rich.console

        rich.console.Console(file=stream).print(
            printable, style=style, markup=False, highlight=False, emoji=False, soft_wrap=True
        )
    else:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        print(printable.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def whose(names: Sequence[str], shown: int = 3) -> str:
    """The runs or subjects that a message holds for."""
    return names[0] if len(names) == 1 else f"{len(names)} times ({first_few(names, shown)})"


class Console:
    """``verbosity`` is −1 for quiet, 0, or 1 to name each step."""

    def __init__(self, verbosity: int = 0) -> None:
        self.verbosity = verbosity

    def result(self, message: str) -> None:
        """What is printed even when quiet."""
        _write(message, sys.stdout)

    def say(self, message: str) -> None:
        if self.verbosity >= 0:
            _write(message, sys.stdout)

    def plan(self, facts: Mapping[str, object]) -> None:
        for name, value in facts.items():
            self.say(f"{name}: {value}")

    def fail(self, message: str) -> None:
        _write(message, sys.stderr, "red")

    def warn(self, warnings: Mapping[str, Sequence[str]], of_removals: bool = False) -> None:
        """Each warning once, with the names that it holds for.

        When quiet, they are only counted. Those ``of_removals`` are always printed, since no file is left to say so.
        """
        if self.verbosity < 0 and not of_removals:
            if warnings:
                _write(f"Warnings: {len(warnings)}. The reports and sidecars hold them.", sys.stderr, "yellow")
            return
        for message, names in warnings.items():
            where = f"{whose(names, shown=1)}: " if any(names) else ""
            _write(f"Warning: {where}{message}", sys.stderr, "yellow")

    @contextmanager
    def progress(self, title: str, steps: int, batch: int | None = None) -> Iterator[Advance]:
        """Gives a function to call with the name of each step that has ended.

        The time left is shown only if the work repeats itself, after every ``batch`` of steps.
        """
        pace = Pace(steps, batch or steps)
        if self.verbosity == 0 and sys.stdout.isatty():
            with _bar(title, pace) as advance:
                yield advance
        else:
            yield self._lines(title, pace)

    def _lines(self, title: str, pace: Pace) -> Advance:
        last = time.monotonic()

        def advance(step: str) -> None:
            nonlocal last
            now = time.monotonic()
            pace.advance(now)
            if self.verbosity > 0 or (now - last >= SECONDS_BETWEEN_LINES and pace.done < pace.steps):
                last = now
                counts = ", ".join(filter(None, [f"{pace.done} of {pace.steps} steps", _time_left(pace, now)]))
                named = f" ({step})" if self.verbosity > 0 else ""
                self.say(f"{title}: {counts}{named}")

        return advance


def _time_left(pace: Pace, now: float) -> str:
    seconds = pace.seconds_left(now)
    return "" if seconds is None else f"about {timedelta(seconds=round(seconds))} left"


@contextmanager
def _bar(title: str, pace: Pace) -> Iterator[Advance]:
    from rich import progress

    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn(title),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[left]}"),
    )
    with progress.Progress(*columns, refresh_per_second=4, transient=True) as bar:
        task = bar.add_task(title, total=pace.steps, left="")

        def advance(step: str) -> None:
            now = time.monotonic()
            pace.advance(now)
            bar.update(task, advance=1, left=_time_left(pace, now))

        yield advance


def with_saved_traceback(error: BidsFcError, output: Path) -> BidsFcError:
    """The error as the user should see it. The same fault in many runs has one file."""
    if not isinstance(error, Fault):
        return error
    report = f"bids_fc {__version__}, commit {source_commit() or 'unknown'}\n\n{error.trace}"
    log = output / "logs" / f"fault-{hashlib.sha256(report.encode(errors='replace')).hexdigest()[:8]}.log"
    try:
        log.parent.mkdir(parents=True, exist_ok=True)
        log.write_text(report, encoding="utf-8", errors="replace")
    except OSError:
        return BidsFcError(f"{error} Its traceback could not be saved:\n{report}")
    return BidsFcError(f"{error} Its traceback is in {log}")
