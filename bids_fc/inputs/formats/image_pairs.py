"""Volumes that have their header and their values in two files: AFNI's HEAD and BRIK, and NIfTI's hdr and img."""

import os
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_fc.core.arrays import Array

PAIRED_ENDINGS = ((".HEAD", ".BRIK"), (".HEAD", ".BRIK.gz"), (".hdr", ".img"))
# NIfTI's codes for a scanner's coordinates, and for those that have been aligned with something else.
SCANNER_SPACE, ALIGNED_SPACE = 1, 2
# The values of AFNI's TAXIS_NUMS[2] for a time step in milliseconds.
AFNI_MILLISECONDS = 77001


class PairedValues:
    """The true values of such a pair. AFNI scales each volume by itself, so there is no one slope."""

    dtype = np.dtype(np.float32)

    def __init__(self, proxy: Any) -> None:
        self._proxy, self.shape, self.ndim = proxy, proxy.shape, len(proxy.shape)

    def volume(self, index: int) -> Array:
        """One volume, flat, in the order of the file."""
        values = self._proxy[:, :, :, index] if self.ndim > 3 else self._proxy[:]
        return np.asarray(values, dtype=self.dtype).ravel(order="F")


def files_of_image(path: Path) -> tuple[Path, ...]:
    """The image's file, and after it the other of its pair if it has one."""
    others = [
        path.with_name(path.name.removesuffix(own) + other)
        for pair in PAIRED_ENDINGS
        for own, other in (pair, pair[::-1])
        if path.name.endswith(own)
    ]
    return (path, *(list(filter(os.path.lexists, others)) or others)[:1])


def load_pair(path: Path) -> Any:
    """The pair as a NIfTI image. An Analyze image, which does not tell left from right, is returned as it is."""
    # A compressed file that was opened anew for each volume would be inflated from its start each time.
    pair: Any = nib.load(path, keep_file_open=True)
    values: Any = PairedValues(pair.dataobj)
    if isinstance(pair, nib.Nifti1Pair):
        return nib.Nifti1Image(values, pair.affine, pair.header, dtype=values.dtype)
    if not isinstance(pair, nib.brikhead.AFNIImage):
        return pair
    image, described = nib.Nifti1Image(values, pair.affine), pair.header.info
    # AFNI counts its views as orig, acpc and tlrc.
    image.header.set_sform(pair.affine, code=ALIGNED_SPACE if described["SCENE_DATA"][0] else SCANNER_SPACE)
    is_in_milliseconds = described.get("TAXIS_NUMS", [0, 0, 0])[2] == AFNI_MILLISECONDS
    image.header["pixdim"][4] = pair.header.get_zooms()[3] / (1000 if is_in_milliseconds else 1)
    return image
