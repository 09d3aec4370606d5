"""Every bids_fc command and Python example of the README and the manual, run on a simulated study."""

import re
import shlex
import sys

import nibabel as nib
import numpy as np
import pytest
from helpers import ROOT, Study, checked, manual_pages, rewrite

pytestmark = pytest.mark.timeout(1200)
# Rats' runs are long, and a subject's job of the plugin route is run with Slurm itself.
LONG_RUNS, NEEDS_SLURM = "rodent.toml", "--use-plugin"


def blocks(language):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    return [block for page in manual_pages() for block in pattern.findall(page.read_text())]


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


def test_commands_and_examples(tmp_path):
    usual = study_folder(tmp_path / "usual", "--subjects", 4, "--volumes", 120)
    long = study_folder(tmp_path / "long", "--subjects", 1, "--volumes", 700)
    lines = dict.fromkeys(re.findall(r"^bids_fc .*", "".join(blocks("sh")).replace("\\\n", " "), re.MULTILINE))
    commands = [shlex.split(line, comments=True) for line in lines if NEEDS_SLURM not in line]
    assert len(commands) > 12
    for words in sorted(commands, key=lambda words: words[3] == "group"):
        # The simulated brain is too coarse for the built-in atlas.
        if words[3] == "participant" and "--atlas" not in words:
            words += ["--atlas", "fmriprep/atlas"]
        # Only the output named fc goes on to the group level.
        if words[2] != "fc" and "--participant-label" not in words:
            words += ["--participant-label", "01"]
        checked(*words, cwd=long if LONG_RUNS in shlex.join(words) else usual)
    for example in blocks("python"):
        checked(sys.executable, "-c", example, cwd=usual)
