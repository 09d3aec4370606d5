"""Which mesh a name stands for, and unfolding against classical scaling."""

from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from bids_fc.inputs.atlases.files import hemisphere_pair
from bids_fc.inputs.surfaces import meshes


@pytest.mark.parametrize("count", [30, 70])
def test_unfolding_is_classical_scaling_on_48_far_landmarks_turned_to_fit(count):
    rng = np.random.default_rng(0)
    angle, height = rng.uniform(0, 4, count), rng.uniform(0, 10, count)
    coords = np.c_[5 * np.cos(angle), 5 * np.sin(angle), height] + [30, -20, 10]
    distances = cdist(coords, coords)
    linked = (distances < 6) & (distances > 0)
    landmarks = [cdist([coords.mean(axis=0)], coords).argmax()]
    for _ in range(min(count, 48) - 1):
        landmarks.append(distances[landmarks].min(axis=0).argmax())
    squares = csgraph.shortest_path(distances * linked)[landmarks] ** 2
    centring = np.eye(len(landmarks)) - 1 / len(landmarks)
    spread, axes = linalg.eigh(-centring @ squares[:, landmarks] @ centring / 2)
    flat = -(np.linalg.pinv(axes[:, -3:] * np.sqrt(spread[-3:])) @ squares).T / 2
    flat -= flat.mean(axis=0)
    expected = flat @ linalg.orthogonal_procrustes(flat, coords)[0] + coords.mean(axis=0)
    np.testing.assert_allclose(meshes.unfolded(coords, sparse.csr_array(1.0 * linked)), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "vertices", "named", "built_in", "own"),
    [
        ("sub-01_space-fsLR_den-91k", (32_492, 32_492), 32_492, "fsLR 32k", True),
        ("tpl-fsaverage5", (10_242,), 10_242, "fsaverage5", False),
        ("sub-01_space-onavg_den-10k", (10_242,), 10_242, None, True),
        ("sub-01_space-MNI152NLin6Asym", (32_492,), None, "fsLR 32k", False),
        ("tpl-fsaverage_den-32k", (32_492,), 32_492, None, False),
        ("tpl-fsLR", (32_492, 10_242), None, None, False),
    ],
)
def test_a_name_and_a_size_together_choose_a_built_in_mesh(name, vertices, named, built_in, own):
    path = Path(f"{name}_midthickness.surf.gii")
    assert (meshes.named_vertices(path), meshes.built_in_name(path, vertices)) == (named, built_in)
    assert meshes.is_in_scanner_space(path) == own


def test_only_the_first_mark_in_a_name_is_its_hemisphere():
    assert hemisphere_pair(Path("rh.from_lh.annot")) == (Path("lh.from_lh.annot"), Path("rh.from_lh.annot"))
