import contextlib
import io
import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from bids_fc import cli
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.simulate import cli as simulator

ROOT = Path(__file__).parents[1]
AT_REST = {name: entry for name, entry in ESTIMATORS.items() if not entry.models_conditions}
SCHAEFER_100 = "data/atlases/tpl-MNI152NLin6Asym_atlas-Schaefer2018_scale-100_res-02_dseg.nii.gz"


def manual_pages():
    return [ROOT / "README.md", ROOT / "singularity/README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def app(*arguments):
    """The exit code, and all that was printed."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            code = cli.main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
    assert "Traceback" not in printed.getvalue() and "unexpected" not in printed.getvalue(), printed.getvalue()
    return code, printed.getvalue()


def command(*arguments):
    return [sys.executable, "-m", "bids_fc", *map(str, arguments)]


def capped(resource, limit, *arguments):
    """The app under a resource limit, which the child sets itself: Python must not run in a fork of JAX's threads."""
    start = f"import resource, runpy; resource.setrlimit(resource.{resource}, ({limit}, {limit})); "
    start += "runpy.run_module('bids_fc', run_name='__main__')"
    return subprocess.run([sys.executable, "-c", start, *map(str, arguments)], capture_output=True, text=True)


def checked(*arguments, **keywords):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def one(folder, pattern):
    (path,) = Path(folder).rglob(pattern)
    return path


def table(path, **keywords):
    return pd.read_csv(path, sep="\t", keep_default_na=False, na_values="n/a", **keywords)


def matrix(folder, measure="ca", stat="estimate", before="*"):
    return table(one(folder, f"{before}_meas-{measure}_stat-{stat}_relmat.tsv"), index_col="Node")


def by_run(folder, measure="ca", stat="estimate"):
    """Runs × edges, in the order of the files' names."""
    paths = sorted(folder.glob(f"sub-*/**/*_meas-{measure}_stat-{stat}_relmat.tsv"))
    return np.array([edges(table(path, index_col="Node")) for path in paths])


def subject_z(folder):
    """Subjects × edges: the mean of Fisher's z over each one's runs."""
    subjects = sorted(folder.glob("sub-*/"))
    runs = [[edges(table(p, index_col=0)) for p in s.rglob("*meas-ca_stat-estimate_relmat.tsv")] for s in subjects]
    return np.array([np.arctanh(own).mean(axis=0) for own in runs])


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def sidecar(folder, ending):
    return json.loads(one(folder, f"*{ending}.json").read_text())


def edges(values):
    return np.asarray(values)[np.triu_indices(len(values), 1)]


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def rewrite(path, change):
    """Replace an image by ``change(values, affine)``, which returns both."""
    image = nib.load(path)
    values, affine = change(np.asarray(image.dataobj).copy(), image.affine.copy())
    changed = nib.Nifti1Image(values, affine)
    changed.header["pixdim"][4] = image.header["pixdim"][4]
    nib.save(changed, path)


@dataclass
class Study:
    data: Path
    out: Path

    @classmethod
    def simulate(cls, folder, *options):
        with contextlib.redirect_stdout(io.StringIO()):
            assert simulator.main([str(folder / "data"), *map(str, options)]) == 0
        return cls(folder / "data", folder / "out")

    def file(self, pattern):
        return one(self.data, pattern)

    @property
    def bold(self):
        return self.file("*_desc-preproc_bold.nii*")

    @property
    def atlas(self):
        return one(self.data / "atlas", "*.nii.gz")

    @property
    def confounds(self):
        return self.file("*_desc-confounds_*.tsv")

    def arguments(self, *options):
        defaults = {"--atlas": self.data / "atlas", "--estimators": "ca", "--nprocs": 1, "--reports": "none"}
        added = [word for flag, value in defaults.items() if flag not in options for word in (flag, value)]
        return [self.data, self.out, "participant", *added, *options]

    def run(self, *options):
        code, printed = app(*self.arguments(*options))
        assert code == 0, printed
        return printed

    def estimate(self, *options):
        """The matrix of ca, from a fresh output folder."""
        shutil.rmtree(self.out, ignore_errors=True)
        self.run(*options)
        return matrix(self.out)

    def copy_run(self, old, new, pattern="sub-01_task-rest_*"):
        for path in sorted((self.data / "sub-01/func").glob(pattern)):
            shutil.copy(path, path.with_name(path.name.replace(old, new)))

    def group(self, *options, code=0):
        found, printed = app(self.data, self.out, "group", "--nprocs", 1, "--reports", "none", *options)
        assert found == code, printed
        return printed

    def refused(self, code, *words, options=()):
        found, printed = app(*self.arguments(*options))
        assert found == code and all(str(word) in printed for word in words), printed
        assert not list(self.out.rglob("*relmat*"))
        return printed


def assert_same_numbers(found, expected, pattern="*relmat.tsv"):
    names = sorted(path.relative_to(expected) for path in expected.rglob(pattern))
    assert names and names == sorted(path.relative_to(found) for path in found.rglob(pattern))
    for name in names:
        np.testing.assert_allclose(
            *(table(root / name, index_col=0) for root in (found, expected)), atol=1e-6, err_msg=str(name)
        )
