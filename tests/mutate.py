"""Plant random one-line bugs in the code that computes and writes users' tables, and see whether the tests notice."""

import argparse
import ast
import copy
import os
import random
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
OF_THE_GROUP = "outputs/test_group_files.py steps/test_group.py outputs/test_activation_files.py"
OF_A_RUN = "outputs/test_participant_files.py outputs/test_activation_files.py"
OF_SS = "estimators/test_ss_parts.py estimators/test_ss.py"
# The tests that should notice a change in each module, quickest first.
TARGETS = {
    "group/[a-eg-z]*.py": f"group {OF_THE_GROUP}",
    "networks/*.py": f"networks {OF_A_RUN} {OF_THE_GROUP}",
    "quality/m*.py": f"quality {OF_THE_GROUP}",
    "steps/group.py": OF_THE_GROUP,
    "steps/group_[ao]*.py": OF_THE_GROUP,
    "outputs/group_[ams]*.py": OF_THE_GROUP,
    "outputs/cohort.py": OF_THE_GROUP,
    "outputs/participant.py": f"{OF_A_RUN} inputs/test_series.py inputs/test_surfaces.py",
    "estimators/ss/[abem]*.py": f"{OF_SS} outputs/test_activation_files.py inputs/test_events.py",
}
SWAPS = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.Div,
    ast.Div: ast.Mult,
    ast.Lt: ast.GtE,
    ast.LtE: ast.Gt,
    ast.Gt: ast.LtE,
    ast.GtE: ast.Lt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
    ast.BitAnd: ast.BitOr,
}
SIBLINGS = [("lower", "upper"), ("first", "second"), ("p", "q"), ("mean", "sum"), ("tanh", "arctanh"), ("min", "max")]
NAMES = dict(SIBLINGS) | {second: first for first, second in SIBLINGS}


@dataclass(frozen=True)
class Mutant:
    path: Path
    original: ast.expr
    changed: ast.expr
    tests: str

    def __str__(self) -> str:
        change = f"{ast.unparse(self.original)}  ->  {ast.unparse(self.changed)}"
        return f"{self.path}:{self.original.lineno}: {change[:200]}"

    def source(self) -> bytes:
        lines = (ROOT / self.path).read_bytes().splitlines(keepends=True)
        node = self.original
        before = b"".join(lines[: node.lineno - 1]) + lines[node.lineno - 1][: node.col_offset]
        after = lines[node.end_lineno - 1][node.end_col_offset :] + b"".join(lines[node.end_lineno :])
        return before + f"({ast.unparse(self.changed)})".encode() + after


def changed_form(node: ast.AST) -> ast.expr | None:
    changed = copy.copy(node)
    match node:
        case ast.BinOp(op=operator) if type(operator) in SWAPS:
            changed.op = SWAPS[type(operator)]()
        case ast.Compare(ops=[operator]) if type(operator) in SWAPS:
            changed.ops = [SWAPS[type(operator)]()]
        case ast.UnaryOp(op=ast.USub() | ast.Invert(), operand=operand):
            return operand
        case ast.Constant(value=value) if type(value) is int:
            changed.value = value + 1
        case ast.Attribute(attr=name) if name in NAMES:
            changed.attr = NAMES[name]
        case _:
            return None
    return changed


def in_functions(node: ast.AST, inside: bool = False) -> Iterator[ast.AST]:
    """The nodes of function bodies, apart from those of messages."""
    for child in node.body if isinstance(node, ast.FunctionDef) else ast.iter_child_nodes(node):
        if not isinstance(child, ast.JoinedStr | ast.Raise):
            within = inside or isinstance(node, ast.FunctionDef)
            yield from [child] * within
            yield from in_functions(child, within)


def all_mutants() -> Iterator[Mutant]:
    for pattern, tests in TARGETS.items():
        for path in sorted((ROOT / "bids_fc").glob(pattern)):
            for node in in_functions(ast.parse(path.read_text())):
                if changed := changed_form(node):
                    yield Mutant(path.relative_to(ROOT), node, changed, tests)


def is_caught(mutant: Mutant) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        for name in ("bids_fc", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        Path(folder, mutant.path).write_bytes(mutant.source())
        tests = [f"tests/{name}" for name in mutant.tests.split()]
        command = [sys.executable, "-m", "pytest", "-x", "--timeout=120", f"--basetemp={folder}/temporary", *tests]
        done = subprocess.run(command, cwd=folder, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}, capture_output=True)
    assert done.returncode in (0, 1), done.stdout.decode()
    print("caught  " if done.returncode else "SURVIVED", mutant, flush=True)
    return bool(done.returncode)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=70)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    mutants = list(all_mutants())
    with ThreadPoolExecutor(2) as pool:
        caught = sum(pool.map(is_caught, random.Random(arguments.seed).sample(mutants, arguments.count)))
    print(f"{caught} of {arguments.count} were caught, in a sample of {len(mutants)}.")


if __name__ == "__main__":
    main()
