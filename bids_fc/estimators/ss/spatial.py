"""A region's mean effect, given its voxels' own spatially correlated effects (Kang et al., section 3.1).

The paper reads the spatial covariance off a variogram, and then takes it as known. But a region is seldom much wider
than the range of its voxels' effects, and a variogram then misses the part that they all share. So the covariance is
chosen by restricted likelihood, and the degrees of freedom say how few independent patches the region holds.

The estimate is the plain mean. The paper's generalised least squares leans on the voxels at a region's border, which in
real runs belong to it least.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from bids_fc.arrays import Array
from bids_fc.estimators.cells import at_most, voxel_spacing

# A mean and its variance need no finer view of a region than this.
MAX_CELLS = 256
# In diameters of the region. The likelihood cannot tell longer ranges from this one.
LONGEST_RANGE = 1.5
RANGES = 10
# The share of the variance between voxels that is spatially correlated. The first stands for independent voxels.
FIELD_SHARES = np.r_[0, special.expit(np.arange(-2.0, 7.0))]
# The gain in log-likelihood at which a field is taken to be there. It balances the test's level over short and long
# ranges; see benchmarks/activation.py.
FIELD_EVIDENCE = 1.0
# In voxels: the range by which a region's independent patches are counted. A fitted range is too uncertain for that.
TYPICAL_RANGE = 3.5


@dataclass(frozen=True)
class SpatialMean:
    """The mean of a map, in the map's unit, with its variance and that variance's degrees of freedom."""

    mean: float
    variance: float
    freedom: float


@dataclass(frozen=True, eq=False)
class Candidates:
    """The fit under each covariance of the grid. Both have the shape (candidates, maps)."""

    variances: Array
    log_likelihoods: Array


def fit_candidates(distances: Array, sizes: Array, maps: Array, ranges: Array) -> Candidates:
    """The restricted likelihood of exponential covariances with a nugget, and the variance that each gives the mean.

    Parameters
    ----------
    distances : array of shape (cells, cells)
        In mm.
    sizes : array of shape (cells,)
        The number of voxels in each cell.
    maps : array of shape (cells, maps)
    ranges : array of shape (ranges,)
        In mm.
    """
    root_sizes = np.sqrt(sizes)
    contrasts = len(sizes) - 1
    field, vectors = np.linalg.eigh(np.exp(-distances / ranges[:, None, None]) * np.outer(root_sizes, root_sizes))
    ones = (root_sizes @ vectors)[..., None]
    # Taking off the plain mean first keeps the sums of squares below from cancelling.
    plain_mean = sizes @ maps / sizes.sum()
    data = vectors.transpose(0, 2, 1) @ ((maps - plain_mean) * root_sizes[:, None])

    # Ranges × shares × cells, and then ranges × shares × maps.
    spectrum = FIELD_SHARES[:, None] * field[:, None] + 1 - FIELD_SHARES[:, None]
    precision = 1 / spectrum
    information = precision @ ones**2
    shift = precision @ (ones * data) / information
    scale = np.maximum((precision @ data**2 - information * shift**2) / contrasts, 1e-300)
    log_determinant = np.log(information) - np.log(precision).sum(axis=-1, keepdims=True)
    flat = (-1, maps.shape[1])
    return Candidates(
        variances=(scale * (spectrum @ ones**2) / sizes.sum() ** 2).reshape(flat),
        log_likelihoods=-0.5 * (log_determinant + contrasts * np.log(scale)).reshape(flat),
    )


def spatial_means(coords: Array, maps: Array) -> list[SpatialMean]:
    """The mean of each row of ``maps`` (maps × voxels), for two or more voxels at ``coords`` (voxels × 3, in mm)."""
    cells = at_most(coords, MAX_CELLS)
    distances = cdist(cells.centres, cells.centres)
    voxel_size = voxel_spacing(coords)
    ranges = np.geomspace(voxel_size / 2, LONGEST_RANGE * distances.max(), RANGES)
    fits = fit_candidates(distances, cells.sizes, cells.averaging @ maps.T, ranges)

    independent = np.tile(FIELD_SHARES == 0, RANGES)
    evidence = fits.log_likelihoods + FIELD_EVIDENCE * independent[:, None]
    best = evidence.argmax(axis=0), np.arange(len(maps))
    chance_of_field = special.softmax(evidence, axis=0)[~independent].sum(axis=0)

    shares = cells.sizes / len(coords)
    patches = 1 / (shares @ np.exp(-distances / (TYPICAL_RANGE * voxel_size)) @ shares)
    contrasts = len(distances) - 1
    freedom = 1 / (chance_of_field / min(patches, contrasts) + (1 - chance_of_field) / contrasts)
    return [
        SpatialMean(mean=float(mean), variance=float(variance), freedom=float(degrees))
        for mean, variance, degrees in zip(maps.mean(axis=1), fits.variances[best], freedom)
    ]
