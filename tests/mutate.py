"""Plant random one-line bugs in the package's functions, and see whether the tests notice.

It works on the last commit, and not on the working tree. One run of the suite under coverage shows which tests execute
each line, and is kept in build/mutate for that commit. Each mutant then meets the tests of its line, quickest first,
until one fails or the cap on their time is used up.

To try a survivor again once new tests are committed: --named bids_fc/words.py:12:5 --reuse THE_EARLIER_COMMIT.
"""

import argparse
import ast
import copy
import json
import multiprocessing
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import coverage
import pytest

ROOT = Path(__file__).parents[1]
SWAPS = {
    ast.Add: [ast.Sub],
    ast.Sub: [ast.Add],
    ast.Mult: [ast.Div],
    ast.Div: [ast.Mult],
    ast.Lt: [ast.GtE, ast.LtE],
    ast.LtE: [ast.Gt, ast.Lt],
    ast.Gt: [ast.LtE, ast.GtE],
    ast.GtE: [ast.Lt, ast.Gt],
    ast.Eq: [ast.NotEq],
    ast.NotEq: [ast.Eq],
    ast.BitAnd: [ast.BitOr],
    ast.And: [ast.Or],
    ast.Or: [ast.And],
}
SIBLINGS = [("lower", "upper"), ("first", "second"), ("p", "q"), ("mean", "sum"), ("tanh", "arctanh"), ("min", "max")]
QUANTIFIERS = {"any": "all", "all": "any"}
NAMES = dict(SIBLINGS) | {second: first for first, second in SIBLINGS} | QUANTIFIERS
# Tests that take this many times their cap are stuck in a loop, which counts as a failure.
STUCK_FACTOR = 5
# These are imported once, and not for each mutant. JAX is not among them, since the tests set it up first.
PRELOADED = ["pytest", "pandas", "scipy.stats", "scipy.signal", "nibabel", "bids", "matplotlib.figure", "networkx"]
# The step in which the test files, and through them the package, are imported.
IMPORT = "import"
PROCESSES = multiprocessing.get_context("forkserver")


@dataclass(frozen=True)
class Mutant:
    snapshot: Path
    path: Path
    statement: ast.stmt
    original: ast.expr
    changed: ast.expr

    @property
    def name(self) -> str:
        return f"{self.path}:{self.original.lineno}:{self.original.col_offset + 1}"

    def __str__(self) -> str:
        return f"{self.name}: {ast.unparse(self.original)[:100]}  ->  {ast.unparse(self.changed)[:100]}"

    def source(self) -> bytes:
        lines = (self.snapshot / self.path).read_bytes().splitlines(keepends=True)
        node = self.original
        before = b"".join(lines[: node.lineno - 1]) + lines[node.lineno - 1][: node.col_offset]
        after = lines[node.end_lineno - 1][node.end_col_offset :] + b"".join(lines[node.end_lineno :])
        return before + f"({ast.unparse(self.changed)})".encode() + after


def changed_forms(node: ast.AST) -> list[ast.expr]:
    def changed(**fields) -> ast.expr:
        other = copy.copy(node)
        vars(other).update(fields)
        return other

    match node:
        case ast.BinOp(op=operator) | ast.BoolOp(op=operator):
            return [changed(op=other()) for other in SWAPS.get(type(operator), ())]
        case ast.Compare(ops=operators):
            return [
                changed(ops=[*operators[:place], other(), *operators[place + 1 :]])
                for place, operator in enumerate(operators)
                for other in SWAPS.get(type(operator), ())
            ]
        case ast.UnaryOp(op=ast.USub() | ast.Invert() | ast.Not(), operand=operand):
            return [operand]
        case ast.Constant(value=value) if type(value) is int:
            return [changed(value=value + 1)]
        case ast.Constant(value=float(value)):
            return [changed(value=value / 2 if value else 0.5)]
        case ast.IfExp(test=test):
            return [changed(test=ast.UnaryOp(ast.Not(), test))]
        case ast.Name(id=name) if name in QUANTIFIERS:
            return [changed(id=QUANTIFIERS[name])]
        case ast.Attribute(attr=name) if name in NAMES:
            return [changed(attr=NAMES[name])]
    return []


def in_functions(node: ast.AST, statement: ast.stmt | None = None) -> Iterator[tuple[ast.stmt, ast.AST]]:
    """The nodes of function bodies, apart from those of messages, each with its statement."""
    for child in node.body if isinstance(node, ast.FunctionDef) else ast.iter_child_nodes(node):
        if not isinstance(child, ast.JoinedStr | ast.Raise):
            inside = statement is not None or isinstance(node, ast.FunctionDef)
            own = child if inside and isinstance(child, ast.stmt) else statement
            yield from [(own, child)] * inside
            yield from in_functions(child, own)


def sources_in(snapshot: Path, place: str) -> list[Path]:
    path = snapshot / "bids_fc" / Path(place.removeprefix("bids_fc/") if place != "bids_fc" else "")
    if not path.exists():
        sys.exit(f"{place} is no folder or file under bids_fc.")
    return list(path.rglob("*.py")) if path.is_dir() else [path]


def all_mutants(snapshot: Path, places: list[str]) -> Iterator[Mutant]:
    for path in sorted({path for place in places for path in sources_in(snapshot, place)}):
        for statement, node in in_functions(ast.parse(path.read_text())):
            for changed in changed_forms(node):
                yield Mutant(snapshot, path.relative_to(snapshot), statement, node, changed)


def git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()


def changed_lines(since: str, commit: str) -> set[tuple[Path, int]]:
    """The lines of ``commit`` that are new. Of a moved file, only those that were also edited count."""
    options = ["--find-renames=30%", "-l0", "--unified=0", "--no-prefix", "--no-color", "--no-ext-diff"]
    lines = set()
    for line in git("diff", *options, since, commit, "--", "bids_fc").splitlines():
        if line.startswith("+++ "):
            path = Path(line.removeprefix("+++ "))
        elif hunk := re.match(r"@@ \S+ \+(\d+)(?:,(\d+))? @@", line):
            start, count = int(hunk[1]), int(hunk[2] or 1)
            lines.update((path, number) for number in range(start, start + count))
    return lines


class Recorder:
    """A pytest plugin that notes the lines and the time of each step: a test, or a fixture that tests share."""

    def __init__(self, target: Path):
        self.target = target
        self.coverage = coverage.Coverage(data_file=None, config_file=False, include=["bids_fc/*"])
        self.seconds = defaultdict(float)
        self.steps_of_test = {}
        self.not_passed = set()
        self.step, self.since = "", time.monotonic()
        self.coverage.start()
        self.switch(IMPORT)

    def switch(self, step: str) -> str:
        previous, now = self.step, time.monotonic()
        self.seconds[previous] += now - self.since
        self.step, self.since = step, now
        self.coverage.switch_context(step)
        return previous

    def pytest_collection_finish(self):
        self.switch("")

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, fixturedef):
        shared = f"{fixturedef.baseid} {fixturedef.argname}"
        previous = self.switch(self.step if fixturedef.scope == "function" else shared)
        try:
            return (yield)
        finally:
            self.switch(previous)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        self.switch(item.nodeid)
        result = yield
        self.switch("")
        fixtures = {f"{owner.nodeid} {name}" for owner in item.listchain() for name in item.fixturenames}
        fixtures |= {f"{owner} {name}" for owner in ("", "tests") for name in item.fixturenames}
        self.steps_of_test[item.nodeid] = [item.nodeid, *sorted(fixtures & self.seconds.keys())]
        return result

    def pytest_runtest_logreport(self, report):
        if not report.passed:
            self.not_passed.add(report.nodeid)

    def pytest_sessionfinish(self, exitstatus):
        self.coverage.stop()
        if exitstatus not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
            return
        data = self.coverage.get_data()
        lines = {os.path.relpath(path): data.contexts_by_lineno(path) for path in data.measured_files()}
        tests = {test: steps for test, steps in self.steps_of_test.items() if test not in self.not_passed}
        self.target.write_text(json.dumps({"lines": lines, "seconds": self.seconds, "tests": tests}))


class Selector:
    """A pytest plugin that runs these ``tests`` in their order, and writes down the one that fails."""

    def __init__(self, tests: list[str], failure: Path):
        self.tests = tests
        self.failure = failure

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        by_name = {item.nodeid: item for item in items}
        items[:] = [by_name[test] for test in self.tests if test in by_name]

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.failure.write_text(report.nodeid)

    pytest_collectreport = pytest_runtest_logreport


def pytest_in(folder: Path, arguments: list[str], make_plugin, log: Path) -> None:
    """This is the whole life of a child process. It leads a process group, so that it can be ended with its own."""
    os.setsid()
    os.chdir(folder)
    sys.path.insert(0, str(folder))
    os.environ["PYTHONPATH"] = str(folder)
    with log.open("w") as output:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(output.fileno(), stream.fileno())
    sys.exit(pytest.main(arguments, plugins=[make_plugin()]))


def run_pytest(folder: Path, arguments: list[str], make_plugin, log: Path, seconds: float | None = None) -> int | None:
    """The exit code, or None if the ``seconds`` ran out."""
    with tempfile.TemporaryDirectory() as temporary:
        options = ["-q", "-p", "no:cacheprovider", f"--basetemp={temporary}/tests", *arguments]
        child = PROCESSES.Process(target=pytest_in, args=(folder, options, make_plugin, log))
        child.start()
        try:
            child.join(seconds)
            return child.exitcode
        finally:
            if child.is_alive():
                os.killpg(child.pid, signal.SIGKILL)
                child.join()


def snapshot_of(revision: str) -> Path:
    commit = git("rev-parse", "--short", revision)
    snapshot = ROOT / "build/mutate" / commit / "source"
    if not snapshot.exists():
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        snapshot.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", snapshot], input=archive, check=True)
    return snapshot


def merged(records: list[dict]) -> dict:
    whole = {"lines": defaultdict(lambda: defaultdict(list)), "seconds": {}, "tests": {}}
    for record in records:
        whole["seconds"] |= record["seconds"]
        whole["tests"] |= record["tests"]
        for path, lines in record["lines"].items():
            for line, steps in lines.items():
                whole["lines"][path][line] += steps
    return whole


def part_record(snapshot: Path, part: int, files: list[str]) -> dict:
    target, log = snapshot.with_name(f"part-{part}.json"), snapshot.with_name(f"suite-{part}.log")
    run_pytest(snapshot, files, partial(Recorder, target), log)
    print(log.read_text().splitlines()[-1], flush=True)
    if not target.exists():
        sys.exit(f"The suite did not run to its end. See {log}.")
    record = json.loads(target.read_text())
    target.unlink()
    return record


def reusable_record(revision: str, snapshot: Path) -> tuple[dict, set[str]]:
    """The record of an earlier commit without the test files that have changed since, and the files that it keeps."""
    earlier = snapshot_of(revision)
    changed = git("diff", "--name-only", "--no-renames", revision, snapshot.parent.name).splitlines()
    if any(name.startswith("bids_fc/") for name in changed) or not earlier.with_name("coverage.json").exists():
        sys.exit(f"--reuse needs a commit that has been run here and has the same bids_fc, and {revision} is none.")
    record = json.loads(earlier.with_name("coverage.json").read_text())
    record["tests"] = {test: steps for test, steps in record["tests"].items() if test.partition("::")[0] not in changed}
    return record, set(suite_files(earlier)) - set(changed)


def suite_files(snapshot: Path) -> list[str]:
    paths = [path.relative_to(snapshot) for path in (snapshot / "tests").rglob("test_*.py")]
    return sorted(str(path) for path in paths if not path.is_relative_to("tests/deploy"))


def suite_record(snapshot: Path, jobs: int, reuse: str | None) -> dict:
    """What ``Recorder`` found. It leaves out the tests that fail or skip without any mutant."""
    target = snapshot.with_name("coverage.json")
    if not target.exists():
        earlier, known = reusable_record(reuse, snapshot) if reuse else (merged([]), set())
        files = [name for name in suite_files(snapshot) if name not in known]
        print(f"Running {len(files)} test files once under coverage. Their output is in {target.parent}.", flush=True)
        parts = [files[part::jobs] for part in range(min(jobs, len(files)))]
        with ThreadPoolExecutor(jobs) as pool:
            records = list(pool.map(partial(part_record, snapshot), range(jobs), parts))
        target.write_text(json.dumps(merged([earlier, *records])))
    return json.loads(target.read_text())


def tests_of(mutant: Mutant, record: dict) -> list[str]:
    if b"jax.jit" in mutant.source():
        # A kernel's lines run only in the first test that compiles it, so its file and its callers stand for them.
        # Every command reads a method's entry, whose tests would use up the cap without reaching the kernel.
        imports_it = re.compile(rf"^from .*\b{mutant.path.stem}\b", re.MULTILINE)
        paths = [path for path in map(Path, record["lines"]) if path.parent == mutant.path.parent]
        callers = [path for path in paths if imports_it.search((mutant.snapshot / path).read_text())]
        neighbours = [record["lines"].get(str(path), {}) for path in (mutant.path, *callers) if path.name != "entry.py"]
        steps = {step for lines in neighbours for own in lines.values() for step in own}
    else:
        lines = record["lines"].get(str(mutant.path), {})
        # Python gives a folded constant no line of its own.
        steps = set(lines.get(str(mutant.original.lineno)) or lines.get(str(mutant.statement.lineno), ()))
        if IMPORT in steps:
            # What runs on import belongs to no test, so the file's other lines stand for it.
            steps = {step for own in lines.values() for step in own}
    return [test for test, own in record["tests"].items() if steps.intersection(own)]


def quickest(tests: list[str], record: dict, cap: float) -> list[str]:
    """As many ``tests`` as fit into ``cap`` seconds, and at least one. A shared fixture is paid for once."""
    waiting, chosen, paid = list(tests), [], set()
    users = Counter(step for test in tests for step in record["tests"][test])

    def cost(test: str, is_shared: bool = False) -> float:
        steps = [step for step in record["tests"][test] if step not in paid]
        return sum(record["seconds"][step] / (users[step] if is_shared else 1) for step in steps)

    while fitting := [test for test in waiting if cost(test) <= cap] or ([] if chosen else waiting):
        # A slow fixture with many quick tests is a better buy than a few tests of middling length.
        test = min(fitting, key=partial(cost, is_shared=True))
        cap -= cost(test)
        waiting.remove(test)
        chosen.append(test)
        paid.update(record["tests"][test])
    return chosen


def failing_test(mutant: Mutant, tests: list[str], seconds: float) -> str | None:
    with tempfile.TemporaryDirectory() as temporary:
        folder, failure, log = (Path(temporary, name) for name in ("source", "failure", "log"))
        shutil.copytree(mutant.snapshot, folder)
        (folder / mutant.path).write_bytes(mutant.source())
        files = sorted({test.partition("::")[0] for test in tests})
        code = run_pytest(folder, ["-x", "--tb=no", *files], partial(Selector, tests, failure), log, seconds)
        if failure.exists():
            return failure.read_text()
        if code is None or code < 0:
            return "a hang or a crash"
        # A mutant can also break the import of the package, before any test is collected.
        assert code == 0 or "ImportError while loading conftest" in log.read_text(), log.read_text()
        return "the import" if code else None


def is_caught(mutant: Mutant, record: dict, cap: float) -> bool:
    covering = tests_of(mutant, record)
    tests = quickest(covering, record, cap)
    failed = failing_test(mutant, tests, 60 + STUCK_FACTOR * cap) if tests else None
    outcome = f"by {failed[:120]}" if failed else f"ran {len(tests)} of the {len(covering)} tests of its line"
    print(f"{'caught  ' if failed else 'SURVIVED'} {mutant}\n         {outcome}", flush=True)
    return bool(failed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--places", nargs="+", default=["bids_fc"], help="folders or files under bids_fc")
    parser.add_argument("--since", metavar="COMMIT", help="only the lines that have changed since this commit")
    parser.add_argument("--named", nargs="+", metavar="FILE:LINE[:COLUMN]", help="only the mutants at these places")
    parser.add_argument("--count", type=int, default=70, help="mutants in the sample")
    parser.add_argument("--seed", type=int, default=0, help="seed of the sample")
    parser.add_argument("--jobs", type=int, default=1, help="processes, for the suite and for the mutants")
    parser.add_argument("--cap", type=float, default=30, help="seconds of tests that a survivor has passed, at most")
    parser.add_argument("--commit", default="HEAD", help="the code and the tests to use")
    parser.add_argument("--reuse", metavar="COMMIT", help="keep this commit's coverage for the unchanged test files")
    arguments = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    PROCESSES.set_forkserver_preload(PRELOADED)

    snapshot = snapshot_of(arguments.commit)
    mutants = list(all_mutants(snapshot, arguments.places))
    if arguments.since:
        lines = changed_lines(arguments.since, arguments.commit)
        mutants = [mutant for mutant in mutants if (mutant.path, mutant.original.lineno) in lines]
    if arguments.named:
        starts = tuple(f"{name.rstrip(':')}:" for name in arguments.named)
        mutants = [mutant for mutant in mutants if f"{mutant.name}:".startswith(starts)]
    if not mutants:
        sys.exit("There is nothing to mutate there.")
    record = suite_record(snapshot, arguments.jobs, arguments.reuse)
    sample = random.Random(arguments.seed).sample(mutants, min(arguments.count, len(mutants)))
    with ThreadPoolExecutor(arguments.jobs) as pool:
        caught = sum(pool.map(partial(is_caught, record=record, cap=arguments.cap), sample))
    print(f"{caught} of {len(sample)} were caught, in a sample from {len(mutants)}. The cap was {arguments.cap:g} s.")


if __name__ == "__main__":
    main()
