import os
import pty
import re
import subprocess
from contextlib import suppress
from types import SimpleNamespace

from helpers import app, command

from bids_fc.cli import console
from bids_fc.cli.console import Console
from bids_fc.words import gather_alike


def test_quiet_prints_five_lines_at_most(study):
    assert len(study.run("-q", "--reports", "all").splitlines()) <= 5


def test_a_log_gets_the_plan_then_each_step_and_no_terminal_codes(study):
    lines = study.run("-v").splitlines()
    assert lines[0] == "Subjects: 1" and lines[-1].startswith("Written: 1 estimate ")
    assert [line.split(" (")[0] for line in lines if " steps" in line] == [f"Runs: {n} of 3 steps" for n in (1, 2, 3)]
    assert all(line.isprintable() for line in lines)


def test_a_terminal_gets_a_bar(study):
    ours, theirs = pty.openpty()
    job = subprocess.Popen(command(*study.arguments()), stdout=theirs, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    shown = b""
    # Linux ends a terminal's output with an error.
    with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while chunk := terminal.read(4096):
            shown += chunk
    assert job.wait() == 0 and b"3/3" in shown


def test_the_bar_counts_each_step_once(capsys, monkeypatch):
    from rich.progress import Progress

    counts = []
    monkeypatch.setattr(Progress, "stop", lambda bar: counts.append(bar.tasks[0].completed) or bar.live.stop())
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    with Console().progress("Runs", steps=5) as advance:
        advance("first")
        advance("second")
    assert counts == [2]


def test_warnings_that_differ_only_in_numbers_are_said_once():
    gathered = gather_alike([("a", "3 regions are n/a."), ("b", "12 regions are n/a."), ("c", "No mask.")])
    assert list(gathered.values()) == [["a", "b"], ["c"]]


def test_a_name_cannot_move_the_cursor(capsys):
    Console().say("before\x1b[2Jafter")
    assert capsys.readouterr().out == "before [2Jafter\n"


def test_pages_are_made_later_from_the_outputs_alone(study, tmp_path):
    study.run()
    assert not [path for path in study.out.rglob("*") if path.suffix in (".html", ".png", ".svg")]
    assert app(tmp_path / "gone", study.out, "participant", "--reports-only")[0] == 0
    later = (study.out / "sub-01.html").read_bytes()
    study.run("--reports", "all")
    assert (study.out / "sub-01.html").read_bytes() == later


def test_the_time_left_comes_from_whole_batches_without_the_start(capsys, monkeypatch):
    times = iter([0, 100, 101, 120, 121, 122, 140, 141, 165, 170])
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=times.__next__))
    with Console(1).progress("Runs", 9, batch=3) as advance:
        for step in "abcdefghi":
            advance(step)
    left = ["".join(re.findall(r"about 0:(\S+) left", line)) for line in capsys.readouterr().out.splitlines()]
    assert left == ["", "", "01:00", "00:59", "00:58", "00:24", "00:23", "", ""]


def test_a_log_gets_a_line_now_and_then_and_no_time_for_steps_that_are_unlike(capsys, monkeypatch):
    pause = console.SECONDS_BETWEEN_LINES
    times = iter([0, 1, pause, pause + 1, 3 * pause])
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=lambda: next(times)))
    with Console().progress("Runs", 4) as advance:
        for step in "abcd":
            advance(step)
    assert capsys.readouterr().out == "Runs: 2 of 4 steps\n"
