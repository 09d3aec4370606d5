"""Where a simulated study's regions lie, and the files that hold a run there."""

import gzip
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.inputs.atlases.files import BUILT_IN
from bids_fc.inputs.atlases.label_tables import read_labels
from bids_fc.inputs.formats.images import Grid, read_volume, resample
from bids_fc.outputs.formats import columns_bytes, json_bytes, series_bytes

# Round values that are usual in fMRI: in seconds, and in the scanner's units.
TR = 2.0
BASELINE = 1000.0
TEMPLATE = "MNI152NLin2009cAsym"
# Name, network, centre in mm and radius in voxels. Each has a left and a right copy.
SITES = (
    ("Occipital", "Posterior", (-21, -81, 6), 2.3),
    ("Parietal", "Posterior", (-33, -51, 42), 1.8),
    ("Frontal", "Anterior", (-27, 39, 18), 2.1),
    ("Temporal", "Anterior", (-51, -9, -12), 1.5),
)
REGION_NAMES = tuple(f"{name}_{side}" for name, *_ in SITES for side in "LR")
SITE_NETWORKS = np.array([network for _, network, *_ in SITES for _ in "LR"])
SITE_CENTRES = np.array([np.multiply(centre, (side, 1, 1)) for _, _, centre, _ in SITES for side in (1, -1)])
SITE_RADII = np.repeat([radius for *_, radius in SITES], 2)


class Space(ABC):
    """One kind of run, with an atlas.

    Attributes
    ----------
    positions : list of arrays of shape (voxels, 3)
        Each region's voxels, in units of their spacing.
    is_cleaned : bool
        Whether runs come without artefacts, and so without a confounds table.
    """

    names: tuple[str, ...] = REGION_NAMES
    networks: Array = SITE_NETWORKS
    positions: list[Array]
    is_cleaned = False

    @abstractmethod
    def run_files(self, signals: Sequence[Array]) -> dict[str, bytes]:
        """The files of a run by the ending of their names, from each region's voxels × volumes about the baseline."""

    def atlas_files(self) -> dict[str, bytes]:
        """The files of the dataset's folder ``atlas``, by name."""
        return {}

    def atlas_option(self, root: Path) -> str:
        """What follows --atlas for the dataset at ``root``."""
        return str(root / "atlas" / next(iter(self.atlas_files())))

    def label_table(self) -> bytes:
        return columns_bytes({"index": range(1, len(self.names) + 1), "name": self.names, "network": self.networks})


def _grid(shape: tuple[int, ...], size: float, corner: tuple[float, ...]) -> Grid:
    return Grid(shape, nib.affines.from_matvec(size * np.eye(3), corner))


class Spheres(Space):
    """Eight spheres in a volume of 6 mm voxels."""

    grid = _grid((26, 30, 22), size=6, corner=(-75, -105, -48))

    def __init__(self) -> None:
        self.labels, self.background = self._draw()
        self.voxels = [np.argwhere(self.labels == label) for label in range(1, len(self.names) + 1)]
        self.positions = [ijk.astype(float) for ijk in self.voxels]

    def _draw(self) -> tuple[Array, Array]:
        """The atlas, and the mean image."""
        places = self.grid.in_mm(np.moveaxis(np.indices(self.grid.shape), 0, -1))
        labels = np.zeros(self.grid.shape, dtype=np.int16)
        for label, (centre, radius) in enumerate(zip(SITE_CENTRES, SITE_RADII), start=1):
            labels[np.linalg.norm(places - centre, axis=-1) / 6 <= radius] = label
        in_ellipsoid = np.sum(((places - (0, -18, 12)) / (72, 88, 62)) ** 2, axis=-1) < 1
        return labels, BASELINE * (in_ellipsoid | (labels > 0))

    def _image(self, values: Array) -> bytes:
        image = nib.Nifti1Image(values, self.grid.affine)
        image.header.set_xyzt_units("mm", "sec")
        image.header.set_zooms((*np.diag(self.grid.affine)[:3], TR)[: values.ndim])
        return gzip.compress(image.to_bytes(), compresslevel=1, mtime=0)

    def _volumes(self, signals: Sequence[Array]) -> Array:
        bold = np.repeat(self.background.astype(np.float32)[..., None], signals[0].shape[1], axis=-1)
        for ijk, signal in zip(self.voxels, signals):
            bold[tuple(ijk.T)] += signal
        return bold

    def run_files(self, signals: Sequence[Array]) -> dict[str, bytes]:
        return {
            f"space-{TEMPLATE}_desc-preproc_bold.nii.gz": self._image(self._volumes(signals)),
            f"space-{TEMPLATE}_desc-preproc_bold.json": json_bytes({"RepetitionTime": TR, "SkullStripped": True}),
            f"space-{TEMPLATE}_desc-brain_mask.nii.gz": self._image((self.background > 0).astype(np.uint8)),
        }

    def atlas_files(self) -> dict[str, bytes]:
        stem = f"tpl-{TEMPLATE}_atlas-Simulated_dseg"
        return {f"{stem}.nii.gz": self._image(self.labels), f"{stem}.tsv": self.label_table()}


class Brain(Spheres):
    """The built-in Schaefer-200 on the MNI template, in voxels of 5 mm."""

    grid = _grid((31, 38, 31), size=5, corner=(-75, -109, -66))
    ATLAS = "atlas-Schaefer2018_desc-200Parcels7Networks_dseg"

    def __init__(self) -> None:
        labels = read_labels(BUILT_IN / f"{self.ATLAS}.tsv").values()
        self.names = tuple(label.name for label in labels)
        self.networks = np.array([label.network for label in labels])
        super().__init__()

    def _draw(self) -> tuple[Array, Array]:
        # nilearn ships the template, so nothing is downloaded.
        from nilearn.datasets import MNI152_FILE_PATH

        labels = resample(*read_volume(next(BUILT_IN.glob(f"tpl-{TEMPLATE}_*{self.ATLAS}.nii.gz")), "atlas"), self.grid)
        anatomy = resample(*read_volume(Path(MNI152_FILE_PATH), "template"), self.grid)
        # In a functional image, grey matter is brighter than white.
        brightness = 1.5 - 0.75 * anatomy / anatomy.max()
        return labels, BASELINE * brightness * ((anatomy > 0.2 * anatomy.max()) | (labels > 0))

    def _volumes(self, signals: Sequence[Array]) -> Array:
        return super()._volumes(signals).round().astype(np.int16)

    def atlas_files(self) -> dict[str, bytes]:
        return {}

    def atlas_option(self, root: Path) -> str:
        return "Schaefer200"


class Means(Space):
    """The means of the eight spheres, as a tool would write them after cleaning."""

    is_cleaned = True

    def __init__(self) -> None:
        self.positions = Spheres().positions

    def run_files(self, signals: Sequence[Array]) -> dict[str, bytes]:
        means = np.column_stack([signal.mean(axis=0) for signal in signals])
        sidecar = {"RepetitionTime": TR, "ConfoundRegressors": []}
        return {
            "atlas-Simulated_stat-mean_timeseries.tsv": series_bytes(self.names, means),
            "atlas-Simulated_stat-mean_timeseries.json": json_bytes(sidecar),
        }

    def atlas_option(self, root: Path) -> str:
        return "Simulated"
