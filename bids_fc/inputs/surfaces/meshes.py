"""Cortical meshes: which one a run lies on, and the geometry of a region on it."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.atlases.files import anatomical_folders, hemisphere_pair
from bids_fc.inputs.bids.names import Acquisition, entities_of, visible
from bids_fc.inputs.formats.gifti import data_arrays, require_hemisphere

MESHES_FOLDER = Path(__file__).parents[2] / "data" / "meshes"
# The vertices of one hemisphere, by the ``space`` or the ``den`` of a name.
VERTICES_BY_SPACE = {
    "fsaverage3": 642,
    "fsaverage4": 2562,
    "fsaverage5": 10_242,
    "fsaverage6": 40_962,
    "fsaverage7": 163_842,
}
# How each family of meshes is spelt, as an entity or anywhere in the name of a published atlas.
FAMILIES = {
    "fsLR": r"fs_?LR",
    "fsaverageSym": r"fsaverage_?sym",
    "fsaverage": r"fsaverage\d?",
    "onavg": r"onavg",
    "dhcpAsym": r"dhcpAsym",
    "dhcpSym": r"dhcpSym",
    "fsnative": r"fsnative",
}
# These name a volume's coordinates, and say nothing of the mesh.
VOLUME_SPACES = re.compile(r"MNI.*|T[12]w|anat|", re.IGNORECASE)
VERTICES_BY_DENSITY = {
    "10k": 10_242,
    "32k": 32_492,
    "91k": 32_492,
    "41k": 40_962,
    "59k": 59_292,
    "170k": 59_292,
    "164k": 163_842,
}
LANDMARKS = 48  # More landmarks unfold a region more exactly, and each costs a search of its paths.
# Smaller pieces of a region are as good as flat.
MIN_UNFOLDED = 12


@dataclass(frozen=True, eq=False)
class Surface:
    """A triangle mesh. ``coords`` is vertices × 3 in mm, and ``triangles`` is triangles × 3."""

    coords: Array
    triangles: Array

    def adjacency(self) -> sparse.csr_array:
        """The matrix that is one where two vertices share an edge."""
        # SciPy 1.14 finds paths only in graphs with indices of 32 bits.
        corners = self.triangles.astype(np.int32)
        starts, ends = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
        edges = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(len(self.coords),) * 2)
        return (edges + edges.T).sign()

    def vertex_areas(self) -> Array:
        """In mm². Each vertex has a third of every triangle that it is a corner of."""
        first, second, third = self.coords[self.triangles.T]
        areas = np.linalg.norm(np.cross(second - first, third - first), axis=1) / 2
        return np.bincount(self.triangles.ravel(), np.repeat(areas / 3, 3), minlength=len(self.coords))


def named_vertices(path: Path) -> int | None:
    """The vertices of one hemisphere, as far as the file's name tells."""
    entities = entities_of(path)
    space = entities.get("space") or entities.get("tpl", "")
    return VERTICES_BY_DENSITY.get(entities.get("den", "")) or VERTICES_BY_SPACE.get(space.casefold())


def mesh_family(path: Path) -> str | None:
    """The family of meshes that a file's name gives. Two with as many vertices can still put them in other places."""
    entities = entities_of(path)
    space = entities.get("space") or entities.get("tpl", "")
    for text in (space, path.name):
        for family, spelling in FAMILIES.items():
            if re.search(spelling, text, re.IGNORECASE):
                return family
    return None if VOLUME_SPACES.fullmatch(space) else space.casefold()


def is_in_scanner_space(surface: Path) -> bool:
    """Whether it is a subject's mesh, which has the scanner's coordinates even with a template's vertices."""
    return "sub" in entities_of(surface) and "MNI" not in surface.name


def read_surface(path: Path, side: int) -> Surface:
    """The mesh in a GIFTI file. ``side`` is 0 for the left hemisphere and 1 for the right."""
    arrays = {array.intent: array for array in data_arrays(path)}
    points, faces = arrays.get("NIFTI_INTENT_POINTSET"), arrays.get("NIFTI_INTENT_TRIANGLE")
    if points is None or faces is None or points.values.shape[1:] != (3,) or faces.values.shape[1:] != (3,):
        raise DataError(f"{path}: it holds no mesh of points and triangles. Give a midthickness .surf.gii file.")
    if faces.values.min() < 0 or faces.values.max() >= len(points.values) or not np.isfinite(points.values).all():
        raise DataError(f"{path}: its triangles or points are not valid. Make the surface again.")
    require_hemisphere(path, points, side)
    return Surface(coords=points.values.astype(float), triangles=faces.values.astype(np.int64))


def subject_surfaces(run: Acquisition, version: Path) -> tuple[Path, ...]:
    """The subject's left and right midthickness, where their names put them on the mesh of this ``version``."""
    family = mesh_family(version)
    for folder in anatomical_folders(run):
        for path in sorted(visible(folder.glob("*_hemi-L*_midthickness.surf.gii"))):
            # A midthickness that names no space is on the subject's own FreeSurfer mesh.
            same_family = (mesh_family(path) or "fsnative") == family
            if same_family and named_vertices(path) == named_vertices(version) and "MNI" not in path.name:
                return hemisphere_pair(path)
    return ()


def built_in_name(run: Path, vertices: tuple[int, ...]) -> str | None:
    """The built-in mesh that a run with this many ``vertices`` in each hemisphere lies on."""
    if set(vertices) - {0} == {32_492} and mesh_family(run) in ("fsLR", None):
        return "fsLR 32k"
    return "fsaverage5" if set(vertices) - {0} == {10_242} and mesh_family(run) in ("fsaverage", None) else None


def built_in_surface(name: str, side: int) -> Surface:
    if name == "fsLR 32k":
        return read_surface(MESHES_FOLDER / f"tpl-fsLR_hemi-{'LR'[side]}_den-32k_midthickness.surf.gii", side)
    # nilearn ships this mesh, so nothing is downloaded.
    from nilearn.datasets import fetch_surf_fsaverage

    files = fetch_surf_fsaverage("fsaverage5")
    hemisphere = ("left", "right")[side]
    pial, white = (read_surface(Path(files[f"{layer}_{hemisphere}"]), side) for layer in ("pial", "white"))
    return Surface(coords=(pial.coords + white.coords) / 2, triangles=pial.triangles)


def _unfold_piece(coords: Array, lengths: sparse.csr_array) -> Array:
    """Landmark multidimensional scaling of the path lengths (de Silva and Tenenbaum), turned to fit ``coords``."""
    landmarks = [int(np.argmax(np.linalg.norm(coords - coords.mean(axis=0), axis=1)))]
    from_landmarks = np.linalg.norm(coords - coords[landmarks[0]], axis=1)
    while len(landmarks) < min(LANDMARKS, len(coords)):
        landmarks.append(int(from_landmarks.argmax()))
        from_landmarks = np.minimum(from_landmarks, np.linalg.norm(coords - coords[landmarks[-1]], axis=1))

    squares = csgraph.dijkstra(lengths, indices=landmarks) ** 2
    between = squares[:, landmarks]
    centring = np.eye(len(landmarks)) - 1 / len(landmarks)
    spread, axes = np.linalg.eigh(-0.5 * centring @ between @ centring)
    spread, axes = spread[-3:], axes[:, -3:]
    weights = axes / np.sqrt(np.where(spread > 1e-6 * spread[-1], spread, np.inf))
    flat = -0.5 * (squares.T - between.mean(axis=0)) @ weights
    flat -= flat.mean(axis=0)
    rotation = linalg.orthogonal_procrustes(flat, coords - coords.mean(axis=0))[0]
    return flat @ rotation + coords.mean(axis=0)


def unfolded(coords: Array, adjacency: sparse.csr_array) -> Array:
    """Positions between which straight lines are about as long as the paths along a region's mesh.

    A kernel of the path lengths themselves need not be positive definite. One of these positions always is.

    Parameters
    ----------
    coords : array of shape (vertices, 3)
        In mm.
    adjacency : sparse array of shape (vertices, vertices)
    """
    starts, ends = adjacency.nonzero()
    edge_lengths = np.maximum(np.linalg.norm(coords[starts] - coords[ends], axis=1), 1e-6)
    # SciPy 1.14 finds paths only with indices of 32 bits.
    lengths = sparse.csr_array((edge_lengths, (starts.astype(np.int32), ends.astype(np.int32))), shape=adjacency.shape)
    piece_of = csgraph.connected_components(lengths, directed=False)[1]
    result = coords.copy()
    for piece in np.flatnonzero(np.bincount(piece_of) >= MIN_UNFOLDED):
        inside = piece_of == piece
        result[inside] = _unfold_piece(coords[inside], lengths[inside][:, inside])
    return result
