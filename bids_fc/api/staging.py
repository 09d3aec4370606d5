"""Images and tables in memory, as the files that the app's readers take."""

import os
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from bids_fc.errors import WrongKind
from bids_fc.inputs.text import require_files

IMAGES = nib.Nifti1Image | nib.Cifti2Image
# Other calls, by the name of the kind of argument that they take.
OTHER_CALLS = {
    "list": "For regions' voxels, use estimate(regions, method); for several runs, call connectivity on each.",
    "Region": "For regions' voxels, use estimate(regions, method).",
    "ndarray": "An array has no affine, so wrap it in nibabel.Nifti1Image, or use estimate(regions, method).",
    "DataFrame": "For region series, use estimate(regions, 'ca') with a Region for each column.",
}


def _as_on_disk(image: Any) -> Path | None:
    """The file of an image that was loaded and cannot have been changed since."""
    name = image.get_filename()
    if not name or image.in_memory or not os.path.exists(name):
        return None
    is_moved = isinstance(image, nib.Nifti1Image) and not np.array_equal(nib.load(name).affine, image.affine)  # type: ignore[attr-defined]
    return None if is_moved else Path(name).absolute()


def image_path(image: Any, role: str, folder: Path) -> Path:
    """The path of a file or an image, which is saved into ``folder`` if need be. ``role`` is its argument's name."""
    if isinstance(image, str | os.PathLike):
        path = Path(image).expanduser().absolute()
        if path.is_dir():
            raise WrongKind(f"{path} is a folder, and {role} is one image. To read the app's outputs, use load_study.")
        require_files(path)
        return path
    if not isinstance(image, IMAGES):
        advice = OTHER_CALLS.get(type(image).__name__, "") if role == "image" else ""
        raise WrongKind(f"{role} must be a path or a nibabel image, not a {type(image).__name__}. {advice}".strip())
    if path_on_disk := _as_on_disk(image):
        return path_on_disk
    # The header's data type would round what has been computed since it was read.
    values = image.get_fdata() if image.in_memory and nib.is_proxy(image.dataobj) else np.asanyarray(image.dataobj)
    values = values.astype(np.uint8) if values.dtype == bool else values
    if isinstance(image, nib.Cifti2Image):
        path = folder / f"{role}{'.dtseries.nii' if role == 'image' else '.dlabel.nii'}"
        nib.Cifti2Image(values, image.header).to_filename(path, dtype=values.dtype)
    else:
        path = folder / f"{role}.nii"
        type(image)(values, image.affine, image.header, dtype=values.dtype).to_filename(path)
    return path


def is_confounds_table(confounds: Any) -> bool:
    """Whether it is a table or the path of one, and not presets or column names."""
    if isinstance(confounds, str):
        return confounds.endswith((".tsv", ".csv", ".txt"))
    return not isinstance(confounds, list | tuple) or not all(isinstance(word, str) for word in confounds)


def confounds_path(confounds: Any, folder: Path) -> Path:
    """The path of a table of volumes × columns, which is saved into ``folder`` if need be."""
    if isinstance(confounds, str | os.PathLike):
        return Path(confounds).expanduser().absolute()
    if isinstance(confounds, tuple) and len(confounds) == 2 and isinstance(confounds[0], pd.DataFrame):
        raise WrongKind(
            "confounds got both results of nilearn's load_confounds. Give the frame, and censor by fd_threshold."
        )
    frame = pd.DataFrame(confounds).rename(columns=lambda name: name if isinstance(name, str) else f"confound{name}")
    frame.astype(float).to_csv(folder / "confounds.tsv", sep="\t", index=False, na_rep="n/a")
    return folder / "confounds.tsv"
