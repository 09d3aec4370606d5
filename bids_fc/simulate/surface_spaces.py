"""Simulated regions as patches of a built-in mesh, written as GIFTI or CIFTI."""

from collections.abc import Sequence

import nibabel as nib
import numpy as np
from nibabel import cifti2, gifti
from scipy.sparse import csgraph

from bids_fc.core.arrays import Array, box
from bids_fc.estimators.cells import voxel_spacing
from bids_fc.inputs.atlases.surface_atlases import CORTEX
from bids_fc.inputs.surfaces.meshes import Surface, built_in_surface
from bids_fc.outputs.formats import json_bytes
from bids_fc.simulate.spaces import BASELINE, SITE_CENTRES, SITE_RADII, TR, Space

SIDECAR = json_bytes({"RepetitionTime": TR})
STRUCTURES = ("CortexLeft", "CortexRight")


def _patch(surface: Surface, centre: Array, size: int) -> Array:
    """The ``size`` vertices that are the fewest edges from the one nearest to ``centre``."""
    middle = np.argmin(np.linalg.norm(surface.coords - centre, axis=1))
    steps = csgraph.dijkstra(surface.adjacency(), indices=middle, limit=size)
    return np.sort(np.argsort(steps, kind="stable")[:size])


class Patches(Space):
    """Eight patches, alternately on the left and the right hemisphere."""

    mesh: str

    def __init__(self) -> None:
        self.surfaces = [built_in_surface(self.mesh, side) for side in (0, 1)]
        self.vertices = []
        self.positions = []
        for region, (centre, radius) in enumerate(zip(SITE_CENTRES, SITE_RADII)):
            surface = self.surfaces[region % 2]
            self.vertices.append(_patch(surface, centre, size=round(20 * radius**2)))
            coords = surface.coords[self.vertices[-1]]
            self.positions.append(coords / voxel_spacing(coords))


class GiftiPatches(Patches):
    mesh = "fsaverage5"

    def _on_hemisphere(self, side: int, values: Sequence[Array], dtype: type) -> Array:
        """Vertices × maps, with zero outside the patches."""
        whole: Array = np.zeros((len(self.surfaces[side].coords), values[0].shape[1]), dtype)
        for vertices, patch in zip(self.vertices[side::2], values[side::2]):
            whole[vertices] = patch
        return whole

    def _file(self, side: int, maps: Array, intent: str, labels: gifti.GiftiLabelTable | None = None) -> bytes:
        return gifti.GiftiImage(
            darrays=[gifti.GiftiDataArray(column, intent) for column in maps.T],
            meta=gifti.GiftiMetaData(AnatomicalStructurePrimary=STRUCTURES[side]),
            labeltable=labels,
        ).to_bytes()

    def run_files(self, signals: Sequence[Array]) -> dict[str, bytes]:
        files = {}
        for side, hemisphere in enumerate("LR"):
            series = self._on_hemisphere(side, [BASELINE + signal for signal in signals], np.float32)
            files[f"hemi-{hemisphere}_space-fsaverage5_bold.func.gii"] = self._file(side, series, "time series")
            files[f"hemi-{hemisphere}_space-fsaverage5_bold.json"] = SIDECAR
        return files

    def atlas_files(self) -> dict[str, bytes]:
        table = gifti.GiftiLabelTable()
        for index, name in enumerate(self.names, start=1):
            table.labels.append(gifti.GiftiLabel(index))
            table.labels[-1].label = name
        indices = [np.full((len(vertices), 1), index) for index, vertices in enumerate(self.vertices, start=1)]
        files = {}
        for side, hemisphere in enumerate("LR"):
            labels = self._on_hemisphere(side, indices, np.int32)
            name = f"tpl-fsaverage5_hemi-{hemisphere}_atlas-Simulated_dseg.label.gii"
            files[name] = self._file(side, labels, "label", table)
        return files | {"atlas-Simulated_dseg.tsv": self.label_table()}


class CiftiPatches(Patches):
    """Patches in CIFTI, with the temporal regions as subcortical voxels. No column lies outside the regions."""

    mesh = "fsLR 32k"
    SUBCORTEX = (("HippocampusLeft", (56, 52, 26)), ("HippocampusRight", (30, 52, 26)))
    AFFINE = nib.affines.from_matvec(np.diag([-2.0, 2, 2]), (90, -126, -72))
    # The regions in the order of the columns: left cortex, right cortex, and subcortex.
    ORDER = (0, 2, 4, 1, 3, 5, 6, 7)

    def __init__(self) -> None:
        super().__init__()
        block = box((4, 4, 3))
        self.positions[6:] = [block, block]
        models = [
            cifti2.BrainModelAxis.from_surface(np.concatenate(self.vertices[side:6:2]), len(surface.coords), structure)
            for side, (surface, structure) in enumerate(zip(self.surfaces, CORTEX))
        ]
        for structure, corner in self.SUBCORTEX:
            voxels = (block + corner).astype(int)
            models.append(cifti2.BrainModelAxis(structure, voxels, affine=self.AFFINE, volume_shape=(91, 109, 91)))
        self.models = sum(models[1:], models[0])

    def _file(self, rows: cifti2.Axis, values: Sequence[Array], intent: str) -> bytes:
        columns = np.vstack([values[region] for region in self.ORDER])
        image = cifti2.Cifti2Image(columns.T.astype(np.float32), (rows, self.models))
        image.nifti_header.set_intent(intent, name=intent)
        return image.to_bytes()

    def run_files(self, signals: Sequence[Array]) -> dict[str, bytes]:
        rows = cifti2.SeriesAxis(start=0, step=TR, size=signals[0].shape[1])
        series = self._file(rows, [BASELINE + signal for signal in signals], "ConnDenseSeries")
        return {"space-fsLR_den-91k_bold.dtseries.nii": series, "space-fsLR_den-91k_bold.json": SIDECAR}

    def atlas_files(self) -> dict[str, bytes]:
        names = {index: (name, (0.5, 0.5, 0.5, 1.0)) for index, name in enumerate(self.names, start=1)}
        indices = [np.full((len(places), 1), index) for index, places in enumerate(self.positions, start=1)]
        stem = "tpl-fsLR_den-91k_atlas-Simulated_dseg"
        return {
            f"{stem}.dlabel.nii": self._file(cifti2.LabelAxis(["Simulated"], [names]), indices, "ConnDenseLabel"),
            f"{stem}.tsv": self.label_table(),
        }
