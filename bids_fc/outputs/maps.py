"""The files of a seed map, the anatomy that goes with them, and reading both back."""

from pathlib import Path

import numpy as np
from nibabel.cifti2 import BrainModelAxis

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.anatomy import Anatomy, SurfaceAnatomy, VolumeAnatomy
from bids_fc.inputs.formats.cifti import read_single_map
from bids_fc.inputs.formats.gifti import data_arrays
from bids_fc.inputs.formats.images import Grid, read_volume
from bids_fc.inputs.surfaces.meshes import Surface
from bids_fc.outputs.axes import HemispheresAxis, MapAxis, VertexAxis, VoxelAxis
from bids_fc.outputs.formats import npz_bytes, read_npz
from bids_fc.outputs.records import MapRecord
from bids_fc.outputs.sets import ANATOMY_ENDING, OutputSet
from bids_fc.outputs.writing import Files


def axis_of(anatomy: Anatomy) -> MapAxis:
    if isinstance(anatomy, VolumeAnatomy):
        return VoxelAxis(anatomy.mask, anatomy.grid.affine, anatomy.orientation, anatomy.space_code)
    assert isinstance(anatomy, SurfaceAnatomy)
    return (VertexAxis if anatomy.is_cifti else HemispheresAxis)(anatomy.models, anatomy.adjacency())


def map_files(record: MapRecord, axis: MapAxis, estimate: Array, se: Array, p: Array) -> Files:
    """The estimate's sidecar comes last, so that a set which has it is whole."""
    tests = {
        "se": (se, "The standard error of r"),
        "p": (p, "p for no connection, not adjusted; NaN within the seed"),
    }
    files = axis.files(record.outputs, tests, record.details | {"Settings": record.settings})
    description = "The correlation (r) with the mean of the seed's voxels"
    return files | axis.files(record.outputs, {"estimate": (estimate, description)}, record.sidecar)


def _surface_arrays(anatomy: SurfaceAnatomy) -> dict[str, Array]:
    models = anatomy.models
    structures, of_targets = np.unique(models.name, return_inverse=True)
    arrays = {
        "is_cifti": np.array(anatomy.is_cifti),
        "in_template": np.array(anatomy.in_template),
        "structures": structures,
        "mesh_sizes": np.array([models.nvertices.get(name, 0) for name in structures]),
        "structure": of_targets.astype(np.int8),
        "vertex": models.vertex.astype(np.int32),
        "voxel": models.voxel.astype(np.int16),
    }
    if len(anatomy.voxel_targets):
        arrays |= {"shape": np.array(models.volume_shape), "affine": models.affine}
    for side, mesh in zip("LR", anatomy.surfaces):
        arrays[f"coords_{side}"] = mesh.coords.astype(np.float32)
        arrays[f"triangles_{side}"] = mesh.triangles.astype(np.int32)
    return arrays


def anatomy_files(outputs: OutputSet, anatomy: Anatomy) -> Files:
    """What pages and the group level need of a run, since they see neither it nor its atlas."""
    arrays = {"places": anatomy.places.astype(np.int16), "names": np.array(anatomy.names)}
    if anatomy.shade is not None:
        arrays["shade"] = anatomy.shade
    if isinstance(anatomy, VolumeAnatomy):
        arrays |= {"mask": anatomy.mask, "affine": anatomy.grid.affine, "orientation": anatomy.orientation}
        arrays["space_code"] = np.array(anatomy.space_code)
    elif isinstance(anatomy, SurfaceAnatomy):
        arrays |= _surface_arrays(anatomy)
    return {outputs.path(ANATOMY_ENDING): npz_bytes(arrays, compressed=True)}


def _models(arrays: dict[str, Array]) -> BrainModelAxis:
    sizes = zip(arrays["structures"].tolist(), arrays["mesh_sizes"].tolist())
    return BrainModelAxis(
        name=arrays["structures"][arrays["structure"]],
        voxel=arrays["voxel"].astype(int),
        vertex=arrays["vertex"].astype(int),
        affine=arrays.get("affine"),
        volume_shape=tuple(arrays["shape"].tolist()) if "shape" in arrays else None,
        nvertices={structure: size for structure, size in sizes if size},
    )


def read_anatomy(outputs: OutputSet) -> Anatomy:
    arrays = read_npz(outputs.path(ANATOMY_ENDING))
    places, names, shade = arrays["places"], tuple(arrays["names"].tolist()), arrays.get("shade")
    if "mask" in arrays:
        return VolumeAnatomy(
            columns=np.flatnonzero(arrays["mask"]),
            places=places,
            names=names,
            shade=shade,
            grid=Grid(arrays["mask"].shape, arrays["affine"]),
            orientation=arrays["orientation"],
            space_code=int(arrays["space_code"]),
        )
    sides = [side for side in "LR" if f"coords_{side}" in arrays]
    return SurfaceAnatomy(
        columns=np.arange(len(places)),
        places=places,
        names=names,
        shade=shade,
        models=_models(arrays),
        surfaces=tuple(Surface(arrays[f"coords_{side}"].astype(float), arrays[f"triangles_{side}"]) for side in sides),
        is_cifti=bool(arrays["is_cifti"]),
        in_template=bool(arrays["in_template"]),
    )


def _read_image(path: Path, anatomy: Anatomy) -> Array:
    if isinstance(anatomy, VolumeAnatomy):
        values, grid = read_volume(path, "map")
        # Runs count as being on one grid if their affines agree to a hundredth of a millimetre.
        is_on_grid = grid.shape == anatomy.grid.shape and np.allclose(grid.affine, anatomy.grid.affine, atol=0.02)
        return values.ravel() if is_on_grid else np.empty(0)
    return next(data_arrays(path)).values.ravel() if path.suffix == ".gii" else read_single_map(path)


def read_map(outputs: OutputSet, stat: str, anatomy: Anatomy) -> Array:
    """A map with a value for every column of a volume, and not only for the ``anatomy``'s targets."""
    paths = outputs.map_paths(stat)
    if missing := [path for path in paths if not path.exists()]:
        raise DataError(f"{missing[0]}: this map is missing. Run the participant level again with its --seed-maps.")
    values = np.concatenate([_read_image(path, anatomy) for path in paths], dtype=np.float32)
    if len(values) != len(anatomy.places):
        raise DataError(f"{paths[0]}: it is not on the grid that bids_fc wrote it on. Run its level again.")
    return values
