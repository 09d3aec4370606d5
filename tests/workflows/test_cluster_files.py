"""The files for clusters, checked without Slurm or Apptainer."""

import os
import re

import pytest
from helpers import ROOT, checked

# It records its arguments, one call on each line, and answers with a job id and a cluster's name.
SBATCH = """#!/bin/bash
cat >/dev/null
(IFS='|'; echo "$*") >>"$CALLS"
echo "$(wc -l <"$CALLS");cluster"
"""


@pytest.mark.parametrize(
    ("scontrol", "variables", "sizes"),
    [
        ("echo 'MaxArraySize            = 1001'", {}, [1000, 1000, 1]),
        ("echo 'MaxArraySize            = 2002'", {}, [2001]),
        ("exit 1", {}, [1000, 1000, 1]),
        ("echo 'MaxArraySize            = 4001'", {"ARRAY_SIZE": "1500"}, [1500, 501]),
    ],
)
def test_a_large_study_is_split_into_arrays_that_slurm_accepts(tmp_path, scontrol, variables, sizes):
    for name, script in {"sbatch": SBATCH, "scontrol": f"#!/bin/sh\n{scontrol}\n"}.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    subjects = [f"{number:04}" for number in range(2001)]
    own = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "CALLS": str(tmp_path / "calls"), "SUBJECTS": " ".join(subjects)}
    checked(ROOT / "workflows/slurm-array.sh", tmp_path, tmp_path / "out", env=own | variables)

    *arrays, group = (line.split("|") for line in (tmp_path / "calls").read_text().splitlines())
    batches = [call[call.index("/dev/stdin") + 1].split() for call in arrays]
    assert [len(batch) for batch in batches] == sizes
    assert sum(batches, []) == subjects
    assert all(f"--array=1-{size}" in call for size, call in zip(sizes, arrays))
    assert "--dependency=afterok:" + ":".join("123"[: len(sizes)]) in group


@pytest.mark.parametrize("program", ["APPTAINER", "SINGULARITY"])
def test_the_definition_file_copies_the_wheels_if_there_are_any(tmp_path, program):
    sections = re.split(r"^%(\w+)\n", (ROOT / "singularity/bids_fc.def").read_text(), flags=re.MULTILINE)
    setup = sections[sections.index("setup") + 1]
    image = tmp_path / "image"
    variables = {"PATH": os.environ["PATH"], f"{program}_ROOTFS": str(image)}
    checked("sh", "-ec", setup, cwd=tmp_path, env=variables)
    assert not image.exists()

    (tmp_path / "wheels").mkdir()
    (tmp_path / "wheels/one.whl").write_text("wheel")
    checked("sh", "-ec", setup, cwd=tmp_path, env=variables)
    assert (image / "src/wheels/one.whl").read_text() == "wheel"
