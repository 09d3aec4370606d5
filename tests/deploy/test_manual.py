"""The bids_fc commands and Python blocks of the pages that simulate no data of their own, run on a simulated study."""

import shlex
import sys

import nibabel as nib
import numpy as np
import pytest
from helpers import ROOT, Study, checked, manual_pages, rewrite, table
from manual import blocks_of, commands_of, is_example

from bids_fc.simulate.spaces import SITE_CENTRES

pytestmark = pytest.mark.timeout(1200)
# Rats' runs are long, and a subject's job of the plugin route is run with Slurm itself.
LONG_RUNS, NEEDS_SLURM = "rodent.toml", "--use-plugin"
PAGES = [page for page in manual_pages() if not is_example(page)]
# The first words of the commands that the tests beside this one run. CI itself runs `make test`.
RUN_ELSEWHERE = (
    *("make demo", "make test", "python3 -m venv env", "env/bin/", "bids_fc-devices"),
    *("docker ", "mkdir -p fc", "workflows/slurm-array.sh", "SUBJECTS=", "workflows/datalad-subject.sh"),
)


def study_folder(folder, *options):
    """A folder with the files that the manual names."""
    study = Study.simulate(folder, "--sessions", 1, "--task", *options)
    atlas, rng = nib.load(study.atlas), np.random.default_rng(0)
    nib.save(atlas, folder / "atlas.nii.gz")
    for path in study.data.rglob("*_bold.nii.gz"):
        rewrite(path, lambda v, a: ((v + rng.normal(100, 5, v.shape)).astype(np.float32), a))
    for name, corner in (("air", np.s_[:4, :4, :4]), ("muscle", np.s_[-4:, -4:, -4:])):
        mask = np.zeros(atlas.shape, np.uint8)
        mask[corner] = 1
        nib.save(nib.Nifti1Image(mask, atlas.affine), folder / f"{name}.nii.gz")
    study.data.rename(folder / "fmriprep")
    (folder / "workflows").symlink_to(ROOT / "workflows")
    return folder


def add_columns(dataset):
    path = dataset / "participants.tsv"
    listed = table(path)
    listed.assign(dx=listed.group, sex=np.resize(list("FFMM"), len(listed))).to_csv(path, sep="\t", index=False)


def add_series(folder, name, atlas):
    study = Study.simulate(folder / "new", "--subjects", 20, "--sessions", 1, "--input-type", "timeseries")
    for path in list(study.data.rglob("sub-*_atlas-Simulated_*")):
        path.rename(path.with_name(path.name.replace("Simulated", atlas)))
    add_columns(study.data)
    study.data.rename(folder / name)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """The folder in which to run a command, by a word that the command holds."""
    usual = study_folder(tmp_path_factory.mktemp("usual"), "--subjects", 6, "--volumes", 120)
    add_columns(usual / "fmriprep")
    add_series(usual, "xcpd", "4S156Parcels")
    add_series(usual, "cohort", "AAL")
    seeds = [f"seed{number}\t{x}\t{y}\t{z}\t12" for number, (x, y, z) in enumerate(SITE_CENTRES)]
    (usual / "seeds.tsv").write_text("\n".join(["name\tx\ty\tz\tradius", *seeds]))

    surface = tmp_path_factory.mktemp("surface")
    Study.simulate(surface, "--subjects", 1, "--sessions", 1, "--input-type", "cifti").data.rename(surface / "fmriprep")
    long = study_folder(tmp_path_factory.mktemp("long"), "--subjects", 1, "--volumes", 700)
    return {LONG_RUNS: long, "cifti": surface, "bids_fc": usual}


def test_only_apptainers_commands_are_never_run():
    commands = [command for page in PAGES for command in commands_of(page)]
    untested = [command for command in commands if not command.startswith(("bids_fc ", *RUN_ELSEWHERE))]
    assert {command.split()[0] for command in untested} == {"apptainer"}


def test_commands_and_examples(folders):
    lines = dict.fromkeys(line for page in PAGES for line in commands_of(page) if line.startswith("bids_fc "))
    commands = [shlex.split(line, comments=True) for line in lines if NEEDS_SLURM not in line]
    assert len(commands) > 25
    for words in sorted(commands, key=lambda words: words[3] == "group"):
        if words[1] == "fmriprep" and words[3] == "participant":
            # The simulated brain is too coarse for the built-in atlas.
            if not {"--atlas", "--seeds"} & set(words):
                words += ["--atlas", "fmriprep/atlas"]
            # Only the output named fc needs several subjects at the group level.
            if words[2] != "fc":
                words += ["--participant-label", "01"]
        # The simulated patches cover only a part of any parcel.
        if "cifti" in words:
            words += ["--min-coverage", "0.05"]
        checked(*words, cwd=next(folder for word, folder in folders.items() if word in shlex.join(words)))
    for example in (code for page in PAGES for language, code in blocks_of(page) if language == "python"):
        checked(sys.executable, "-c", example, cwd=folders["bids_fc"])
