"""The recipes of the manual, followed in a copy of the package."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from helpers import ROOT, checked, command, edges, matrix, one, table


@pytest.fixture
def package(tmp_path):
    return shutil.copytree(ROOT / "bids_fc", tmp_path / "copy/bids_fc")


def in_copy(package, *arguments):
    return checked(*arguments, env=os.environ | {"PYTHONPATH": str(package.parent)}, cwd=package.parent)


def test_one_folder_gives_an_option_a_check_a_table_a_figure_and_their_removal(package, cohort):
    options, analysis = re.findall(r"```py\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text(), re.DOTALL)
    (package / "analyses/strong").mkdir()
    for name, content in (("__init__", ""), ("options", options), ("analysis", analysis)):
        (package / f"analyses/strong/{name}.py").write_text(content)

    def group(*options):
        arguments = command(cohort.data, cohort.out, "group", "--nprocs", 1, *options)
        environment = os.environ | {"PYTHONPATH": str(package.parent)}
        done = subprocess.run(arguments, env=environment, cwd=package.parent, capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr

    assert "--strong-by" in in_copy(package, *command("--help-all"))
    code, printed = group("--strong-by", "group")
    assert code == 65 and "--strong-by needs numbers" in printed and not (cohort.out / "group").exists()

    (cohort.data / "options.toml").write_text('strong-by = "age"\n')
    assert group("--config", cohort.data / "options.toml", "--reports", "none")[0] == group()[0] == 0
    found, people = table(one(cohort.out / "group", "*_strong.tsv")), table(cohort.data / "participants.tsv")
    runs = sorted(cohort.out.glob("sub-*/ses-*"))
    assert list(found.edges) == [np.sum(edges(matrix(run)) > 0.3) for run in runs] and found.edges.std() > 0
    assert list(found.x[::2]) == list(people.age)
    assert f"With ca, a run has {found.edges.mean():.1f} strong edges." in (cohort.out / "group.html").read_text()
    assert "Strong edges" in one(cohort.out / "group/figures", "*_strong.svg").read_text()

    people.assign(age=people.age + 1).to_csv(cohort.data / "participants.tsv", sep="\t", index=False)
    assert "a table has changed: the count of strong edges by age" in group("--reports", "none")[1]
    assert not list(cohort.out.rglob("*strong*")) and not (cohort.out / "group.html").exists()


RELEASED_OPTION = 'strong_above: float = GROUP.value(Number(0, 1), "an edge over this is strong", default=0.5)'
RELEASED_ANALYSIS = """
from bids_fc.analyses.entry import Analysis
from bids_fc.outputs.formats import columns_bytes, read_columns
from bids_fc.outputs.group_tables import run_columns
from bids_fc.reports.page import Block


def count(cohort):
    return (cohort.estimates > cohort.plan.inference.strong_above).sum(axis=1)


def files(analysed, counts):
    plan = analysed.plan
    return {plan.outputs.path("strong.tsv"): columns_bytes({**run_columns(plan.runs), "edges": counts})}


def findings(cohort):
    for saved in cohort.estimators:
        mean = read_columns(saved.outputs.path("strong.tsv"))["edges"].mean()
        yield Block("Strong edges", [f"With {saved.entry.name}, a run has {mean:.1f} strong edges."])


ANALYSIS = Analysis(name="strong edges", compute=count, files=files, findings=findings)
"""


def test_the_recipe_of_the_last_release_still_works(package, cohort):
    settings = package / "group/settings.py"
    settings.write_text(f"{settings.read_text()}    {RELEASED_OPTION}\n")
    (package / "analyses/strong_edges.py").write_text(RELEASED_ANALYSIS)
    in_copy(package, *command(cohort.data, cohort.out, "group", "--nprocs", 1, "--strong-above", 0.3))
    counts = [np.sum(edges(matrix(run)) > 0.3) for run in sorted(cohort.out.glob("sub-*/ses-*"))]
    assert f"With ca, a run has {np.mean(counts):.1f} strong edges." in (cohort.out / "group.html").read_text()


NPY_READER = '''
import numpy as np

from bids_fc.inputs.atlas_files import AtlasFiles
from bids_fc.inputs.labels import Labels
from bids_fc.inputs.reader import Frames, Header, Layout, Members, Reader, RunFiles

LABELS = Labels((1, 2, 3), ("A", "B", "C"), (None,) * 3)


class ArrayReader(Reader):
    """Arrays of volumes × voxels, in which each ten voxels form a region."""

    title = "NumPy arrays"
    rank = 9
    placement = "laid over each ten columns"

    def is_run(self, path):
        return path.name.endswith("_bold.npy")

    def match(self, run, atlas, regions):
        atlas = AtlasFiles(entities={"atlas": "Tens"})
        entities = run.entities | atlas.entities
        return RunFiles(root=run.root, data=run.versions, entities=entities, sidecars=(), atlas=atlas)

    def inspect(self, files):
        volumes, sizes = len(np.load(files.main)), np.full(3, 10)
        return Header(volumes=volumes, tr=2, labels=LABELS, sizes=sizes, frame_size=30, grid="", atlas_identity="Tens")

    def layout(self, files, references):
        places = np.outer(np.arange(30.0), [3, 0, 0])
        members = tuple(Members(columns, places[columns], 10) for columns in np.arange(30).reshape(3, 10))
        return Layout(labels=LABELS, centres=places[5::10], members=members)

    def read(self, files, columns):
        return Frames(np.load(files.main)[:, columns])


READER = ArrayReader
'''


def test_one_file_gives_an_input_kind_with_its_matrices_and_pages(package, tmp_path):
    (package / "inputs/readers/npy.py").write_text(NPY_READER)
    rng = np.random.default_rng(0)
    values = 100 + rng.standard_normal((80, 30)) + rng.standard_normal((80, 1))
    (tmp_path / "data/sub-01/func").mkdir(parents=True)
    np.save(tmp_path / "data/sub-01/func/sub-01_task-rest_bold.npy", values)
    options = "--input-type", "npy", "--estimators", "ca", "--confounds", "none", "--high-pass", 0, "--nprocs", 1
    in_copy(package, *command(tmp_path / "data", tmp_path / "out", "participant", *options, "--repetition-time", 2))
    in_copy(package, *command(tmp_path / "data", tmp_path / "out", "group", "--nprocs", 1))

    expected = np.corrcoef(values.reshape(80, 3, 10).mean(axis=2).T)
    np.testing.assert_allclose(matrix(tmp_path / "out/sub-01"), expected, atol=1e-4)
    for page in ("sub-01.html", "group.html"):
        assert "The atlas Tens was laid over each ten columns." in (tmp_path / "out" / page).read_text()
