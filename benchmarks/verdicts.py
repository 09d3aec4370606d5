"""What the group's report finds in the real cohort, and how often it finds something where labels are made up."""

import argparse
import contextlib
import io
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table, real_data

from bids_fc import cli
from bids_fc.analyses.model.page import findings_blocks
from bids_fc.analyses.prediction.page import prediction_findings
from bids_fc.outputs.group_tables import read_analysis
from bids_fc.outputs.records import read_nodes
from bids_fc.reports.page import Block
from bids_fc.reports.saved import SavedAnalysis, SavedCohort

COHORT = "task-rest_atlas-AAL_meas-ca"
CHILDREN, DRAWS = 60, 199
# Each command asks several independent questions of the same children, which saves reading them again.
LABELS_IN_MODEL, TARGETS_IN_COMMAND = 5, 10


def run(*arguments: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
        code = cli.main([*map(str, arguments), "--reports", "none", "--nprocs", "1"])
    if code:
        raise RuntimeError(errors.getvalue())


def sentences(data: Path, out: Path, people: pd.DataFrame, options: list[object], blocks_of: Callable) -> list[str]:
    """The first finding under each heading of the page, after a command on these ``people``."""
    people.to_csv(out.with_name("people.tsv"), sep="\t", index=False)
    chosen = "--participants-file", out.with_name("people.tsv"), "--participant-label", *people.participant_id
    run(data, out, "group", *chosen, "--permutations", DRAWS, *options)
    record = read_analysis(out, COHORT)
    saved = SavedAnalysis(record, read_nodes(record.outputs.path("nodeindices.tsv")))
    blocks: Iterable[Block] = blocks_of(SavedCohort(record.outputs.without_estimator(), [saved]))
    return [block.items[0] for block in blocks if block.items]


def children(data: Path, rng: np.random.Generator) -> pd.DataFrame:
    names = sorted(folder.name for folder in data.glob("sub-*"))
    return pd.DataFrame({"participant_id": rng.choice(names, CHILDREN, replace=False)})


def model_verdicts(data: Path, out: Path, studies: int) -> Iterator[list[bool]]:
    """For each label, the page's verdict, and whether the smaller of the two spaces' own p values passes."""
    for seed in range(studies // LABELS_IN_MODEL):
        rng = np.random.default_rng([33, seed])
        labels = {f"label{n}": rng.permutation(["a", "b"] * (CHILDREN // 2)) for n in range(LABELS_IN_MODEL)}
        options = ["--model", " + ".join(labels), "--random-seed", seed]
        said = sentences(data, out, children(data, rng).assign(**labels), options, findings_blocks)
        smaller = pd.read_csv(out / f"group/{COHORT}_connectome.tsv", sep="\t").groupby("term").p.min()
        yield from (["shows an effect" in text, smaller[name] <= 0.05] for name, text in zip(labels, said, strict=True))


def prediction_verdicts(data: Path, out: Path, targets: int) -> Iterator[list[bool]]:
    """The same for skewed numbers and for two classes of unequal size."""
    for seed in range(targets // TARGETS_IN_COMMAND):
        rng, half = np.random.default_rng([34, seed]), range(TARGETS_IN_COMMAND // 2)
        columns = {f"number{n}": rng.lognormal(sigma=0.5, size=CHILDREN) for n in half}
        columns |= {f"class{n}": rng.permutation(["a", "a", "b"] * (CHILDREN // 3)) for n in half}
        options = ["--predict", *columns, "--random-seed", seed]
        said = sentences(data, out, children(data, rng).assign(**columns), options, prediction_findings)
        smaller = pd.read_csv(out / f"group/{COHORT}_prediction.tsv", sep="\t").groupby("target").p.min()
        yield from ([" predicts " in text, smaller[name] <= 0.05] for name, text in zip(columns, said, strict=True))


def real_findings(data: Path, out: Path) -> Iterator[list[object]]:
    """For each term, the whole connectome's p, the edges that pass, and the heaviest component."""
    run(data, out, "group", "--model", "dx + age + sex")
    whole = pd.read_csv(out / f"group/{COHORT}_connectome.tsv", sep="\t")
    for term, edges in pd.read_csv(out / f"group/{COHORT}_edges.tsv", sep="\t").groupby("term", sort=False):
        (path,) = out.glob(f"group/*_contrast-{term}_*_components.tsv")
        heaviest = next(pd.read_csv(path, sep="\t").itertuples())
        passing = [int((edges[stat] <= 0.05).sum()) for stat in ("pfwe", "qmodel")]
        yield [term, whole.pfwe[whole.term == term].min(), *passing, heaviest.edges, heaviest.pnbs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--targets", type=int, default=200)
    arguments = parser.parse_args()
    if data := real_data():
        with tempfile.TemporaryDirectory() as folder:
            cohort, out = data / "cohort", Path(folder, "out")
            run(cohort, out, "participant")
            header = ["Term", "Whole connectome: p", "Edges by pfwe", "By qmodel", "Largest component: edges", "Its p"]
            print_table("The real labels", header, real_findings(cohort, out))
            found = {
                "A label has an effect": list(model_verdicts(cohort, out, arguments.studies)),
                "A target is predicted": list(prediction_verdicts(cohort, out, arguments.targets)),
            }
        rows = [[name, len(verdicts), *np.mean(verdicts, axis=0)] for name, verdicts in found.items()]
        print_table("False findings", ["Claim", "Questions", "The report", "The smaller of two p values"], rows)


if __name__ == "__main__":
    main()
