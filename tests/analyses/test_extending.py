"""The recipes of the manual, followed in a copy of the package."""

import json
import os
import re
import shutil
import sys

import numpy as np
import pytest
from helpers import ROOT, checked, command, edges, matrix, one, table


@pytest.fixture
def package(tmp_path):
    return shutil.copytree(ROOT / "bids_fc", tmp_path / "copy/bids_fc")


def in_copy(package, *arguments):
    return checked(*arguments, env=os.environ | {"PYTHONPATH": str(package.parent)}, cwd=package.parent)


def examples():
    return re.findall(r"```py\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text(), re.DOTALL)


def test_one_declaration_and_one_file_give_an_option_a_table_and_a_block_of_the_page(package, cohort):
    declaration, analysis = examples()
    settings = package / "group/settings.py"
    settings.write_text(f"{settings.read_text()}    {declaration}")
    (package / "analyses/strong_edges.py").write_text(analysis)
    (cohort.data / "options.toml").write_text("strong-above = 0.3\n")
    options = "--nprocs", 1, "--config", cohort.data / "options.toml"
    in_copy(package, *command(cohort.data, cohort.out, "group", *options))

    found = table(one(cohort.out / "group", "*_strong.tsv"))
    runs = sorted(cohort.out.glob("sub-*/ses-*"))
    assert list(found.edges) == [np.sum(edges(matrix(run)) > 0.3) for run in runs] and found.edges.std() > 0
    assert f"With ca, a run has {found.edges.mean():.1f} strong edges." in (cohort.out / "group.html").read_text()
    assert "--strong-above" in in_copy(package, *command("--help"))
    inputs = json.loads(in_copy(package, sys.executable, "-m", "bids_fc.descriptor"))["inputs"]
    (described,) = [entry for entry in inputs if entry["id"] == "strong_above"]
    assert (described["type"], described["minimum"], described["maximum"]) == ("Number", 0, 1)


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
