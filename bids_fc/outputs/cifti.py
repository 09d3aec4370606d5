"""Parcellated CIFTI files, for Connectome Workbench."""

import numpy as np
from nibabel.cifti2 import Axis, Cifti2Image, ParcelsAxis, SeriesAxis

from bids_fc.arrays import Array


def _as_bytes(values: Array, axes: tuple[Axis, Axis], intent: str) -> bytes:
    image = Cifti2Image(values.astype(np.float32), axes)
    image.nifti_header.set_intent(intent, name=intent)
    return image.to_bytes()


def pconn_bytes(matrix: Array, parcels: ParcelsAxis) -> bytes:
    return _as_bytes(matrix, (parcels, parcels), "ConnParcels")


def ptseries_bytes(series: Array, tr: float, parcels: ParcelsAxis) -> bytes:
    """``series`` is volumes × regions, and ``tr`` is in seconds."""
    return _as_bytes(series, (SeriesAxis(start=0, step=tr, size=len(series)), parcels), "ConnParcelSries")
