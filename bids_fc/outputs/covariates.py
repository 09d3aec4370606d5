"""A copy of the tables about subjects, so that the output folder is all that a later analysis needs."""

import os
from collections.abc import Sequence
from pathlib import Path

from bids_fc.limits import MAX_TEXT_BYTES
from bids_fc.outputs.writing import Files

COVARIATES_FOLDER = "sourcedata"


def covariate_files(output: Path, folders: Sequence[Path], subjects: Sequence[str], given: Path | None = None) -> Files:
    """Each table from the first of the ``folders`` that has it. ``given`` takes the place of participants.tsv."""
    names = ["participants.tsv", "sessions.tsv", *(f"sub-{label}/sub-{label}_sessions.tsv" for label in subjects)]
    names += [f"phenotype/{path.name}" for folder in folders for path in folder.glob("phenotype/[!.]*.tsv")]
    files: Files = {}
    for name in names:
        candidates = [given] if given and name == names[0] else [folder / name for folder in folders]
        source = next((path for path in candidates if path.is_file()), None)
        if source and os.access(source, os.R_OK) and source.stat().st_size <= MAX_TEXT_BYTES:
            files[output / COVARIATES_FOLDER / name] = source.read_bytes
    return files
