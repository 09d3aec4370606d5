"""Small arrays from which a run can be drawn later, without the run."""

from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array

CARPET_ROWS = 240  # More rows show more detail, and make every run's saved preview larger.
# A carpet holds z scores times this, so that they fit into a byte.
CARPET_UNIT = 32
# The axis of each slice, and the share of the atlas that lies below it.
SLICES = ((0, 0.3), (1, 0.45), (2, 0.15), (2, 0.4), (2, 0.65), (2, 0.88))
SURFACE_PIXELS = 170  # Across a hemisphere. The time to draw grows with its square.
EDGE_BINS = np.linspace(-1, 1, 41)  # Bins of 0.05 show the shape, and still fill with few edges.


@dataclass(frozen=True, eq=False)
class View:
    """The regions over a slice or a surface.

    Attributes
    ----------
    shade : array of uint8, of shape (rows, columns)
        The first row is the lowest.
    places : array of the same shape
        Each pixel's region, counted from 1.
    aspect : float
        A pixel's height over its width.
    """

    shade: Array
    places: Array
    aspect: float
    caption: str


@dataclass(frozen=True, eq=False)
class Preview:
    """A run's pictures. ``before`` and ``after`` cleaning are carpets (rows × volumes), ordered by region.

    ``edge_counts`` (2 × bins) are the histograms of the edges before and after, which earlier releases did not keep.
    """

    before: Array
    after: Array
    views: tuple[View, ...]
    edge_counts: Array | None = None


def edge_histogram(means: Array) -> Array:
    """The correlations of the rows of ``means`` (regions × volumes) that have values, counted in ``EDGE_BINS``."""
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.atleast_2d(np.corrcoef(means))[np.triu_indices(len(means), 1)]
    return np.histogram(correlations[np.isfinite(correlations)], EDGE_BINS)[0]


def carpet(series: Array, keep: Array) -> Array:
    """``series`` (rows × volumes) as z scores over the volumes that ``keep`` marks, in units of ``CARPET_UNIT``."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        scores = (series - series[:, keep].mean(axis=1, keepdims=True)) / series[:, keep].std(axis=1, keepdims=True)
    return np.clip(np.nan_to_num(scores) * CARPET_UNIT, -127, 127).astype(np.int8)


def slice_views(mean: Array, places: Array, affine: Array) -> tuple[View, ...]:
    """Slices through the regions and the ``mean`` image, which share a grid in RAS order."""
    filled = np.argwhere(places > 0)
    if not len(filled):
        return ()
    voxel_size = np.linalg.norm(affine[:3, :3], axis=0)
    low = min(np.percentile(mean, 1), 0)
    high = max(np.percentile(mean[places > 0], 99.5), low + 1e-12)
    views = []
    for axis, share in SLICES if min(mean.shape) > 3 else [(int(np.argmin(mean.shape)), 0.5)]:
        index = int(np.quantile(filled[:, axis], share, method="nearest"))
        shade = np.clip((np.take(mean, index, axis).T - low) / (high - low), 0, 1)
        across, up = np.delete(voxel_size, axis)
        views.append(
            View(
                shade=(255 * shade).astype(np.uint8),
                places=np.take(places, index, axis).T.astype(np.int16),
                aspect=float(up / across),
                caption="P" if axis == 0 else "L",
            )
        )
    return tuple(views)


def surface_view(coords: Array, triangles: Array, places: Array, from_left: bool, caption: str) -> View:
    """One hemisphere seen from the side. ``places`` holds each vertex's region, counted from 1."""
    side = -1 if from_left else 1
    pixel = np.ptp(coords[:, 1:], axis=0).max() / (SURFACE_PIXELS - 1)
    corners = coords.astype(np.float32)[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = np.abs(normals[:, 0]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-12)

    # Each triangle is sprinkled with points closer than a pixel, and the nearest point wins each pixel.
    longest = np.quantile(np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1), 0.99)
    steps = int(np.clip(np.ceil(1.3 * longest / pixel), 1, np.sqrt(3e6 / len(triangles))))
    weights = np.array([(a, b, steps - a - b) for a in range(steps + 1) for b in range(steps + 1 - a)]) / steps
    points = weights.astype(np.float32) @ corners.transpose(2, 1, 0)
    x, y, z = points.reshape(3, -1)
    rows, columns = (np.round((axis - axis.min()) / pixel).astype(np.intp) for axis in (z, side * y))
    shape = rows.max() + 1, columns.max() + 1
    pixels, nearest = rows * shape[1] + columns, np.full(shape[0] * shape[1], -np.inf, np.float32)
    np.maximum.at(nearest, pixels, side * x)
    visible = np.flatnonzero(side * x == nearest[pixels])
    weight, triangle = np.divmod(visible, len(triangles))

    shade, seen = np.zeros(shape, np.uint8), np.zeros(shape, places.dtype)
    shade.flat[pixels[visible]] = 70 + 185 * light[triangle]
    seen.flat[pixels[visible]] = places[triangles[triangle, weights.argmax(axis=1)[weight]]]
    return View(shade=shade, places=seen, aspect=1.0, caption=caption)
