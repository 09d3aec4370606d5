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

from bids_fc.core.arrays import Array
from bids_fc.estimators.cells import voxel_spacing
from bids_fc.estimators.reml.kernels import spatial_kernel

# The covariance of a larger region is fitted to a sample of its voxels. Averaging would make the map look smoother.
MAX_VOXELS = 192
# In diameters of the region. The likelihood cannot tell longer ranges from this one.
LONGEST_RANGE = 1.5
# So many ranges are tried for the exponential kernel, and for each smoother one. Each costs an eigendecomposition.
RANGES = 10
SMOOTH_RANGES = 6
# The share of the variance between voxels that is spatially correlated. The first stands for independent voxels.
FIELD_SHARES = np.r_[0, special.expit(np.arange(-2.0, 7.0))]
# The gain in log-likelihood at which a field is taken to be there. It balances the test's level over short and long
# ranges; see benchmarks/activation.py.
FIELD_EVIDENCE = 1.0
# Smoothed maps fit an exponential only at its longest range, which doubles the SE. So smoother kernels are tried too,
# and taken where they gain this much in log-likelihood.
SMOOTHNESS_EVIDENCE = 3.0
# In voxels: the range by which a region's independent patches are counted. A fitted range is too uncertain for that.
TYPICAL_RANGE = 3.5


@dataclass(frozen=True)
class SpatialMean:
    """The mean of a map, in the map's unit, with its variance and that variance's degrees of freedom."""

    mean: float
    variance: float
    dof: float


@dataclass(frozen=True, eq=False)
class Candidates:
    """The fit under each covariance of the grid. Both have the shape (candidates, maps)."""

    variances: Array
    log_likelihoods: Array


def fit_candidates(kernels: Array, maps: Array, voxels: int) -> Candidates:
    """The restricted likelihood of each kernel with each nugget, and the variance that they give a region's mean.

    Parameters
    ----------
    kernels : array of shape (kernels, sampled voxels, sampled voxels)
        Correlation matrices.
    maps : array of shape (sampled voxels, maps)
    voxels : int
        The number of voxels in the whole region.
    """
    sampled = len(maps)
    contrasts = sampled - 1
    field, vectors = np.linalg.eigh(kernels)
    ones = vectors.sum(axis=1)[..., None]
    # Taking off the plain mean first keeps the sums of squares below from cancelling.
    data = vectors.transpose(0, 2, 1) @ (maps - maps.mean(axis=0))

    # Kernels × shares × voxels, and then kernels × shares × maps.
    spectrum = FIELD_SHARES[:, None] * field[:, None] + 1 - FIELD_SHARES[:, None]
    precision = 1 / spectrum
    information = precision @ ones**2
    shift = precision @ (ones * data) / information
    scale = np.maximum((precision @ data**2 - information * shift**2) / contrasts, 1e-300)
    log_determinant = np.log(information) - np.log(precision).sum(axis=-1, keepdims=True)
    between_voxels = (spectrum @ ones**2 - sampled) / (sampled * contrasts)
    flat = (-1, maps.shape[1])
    return Candidates(
        variances=(scale * (1 + (voxels - 1) * between_voxels) / voxels).reshape(flat),
        log_likelihoods=-0.5 * (log_determinant + contrasts * np.log(scale)).reshape(flat),
    )


def _sample(coords: Array) -> Array:
    """At most ``MAX_VOXELS`` of the voxels, the same ones in whatever order they come."""
    return np.random.default_rng(0).permutation(np.lexsort(coords.T))[:MAX_VOXELS]


def _kernels(distances: Array, voxel_size: float) -> Array:
    """``RANGES`` exponential kernels, and then Matérn-5/2 and Gaussian ones."""
    diameter = distances.max()
    exponential = [np.exp(-distances / mm) for mm in np.geomspace(voxel_size / 2, LONGEST_RANGE * diameter, RANGES)]
    matern = [spatial_kernel(distances, 1 / mm) for mm in np.geomspace(voxel_size, diameter, SMOOTH_RANGES)]
    gaussian = [np.exp(-0.5 * (distances / mm) ** 2) for mm in np.geomspace(voxel_size, diameter / 2, SMOOTH_RANGES)]
    return np.array([*exponential, *matern, *gaussian])


def spatial_means(coords: Array, maps: Array) -> list[SpatialMean]:
    """The mean of each row of ``maps`` (maps × voxels), for two or more voxels at ``coords`` (voxels × 3, in mm)."""
    sample = _sample(coords)
    distances = cdist(coords[sample], coords[sample])
    voxel_size = voxel_spacing(coords)
    kernels = _kernels(distances, voxel_size)
    fits = fit_candidates(kernels, maps.T[sample], len(coords))

    independent = np.tile(FIELD_SHARES == 0, len(kernels))
    smooth = np.repeat(np.arange(len(kernels)) >= RANGES, len(FIELD_SHARES))
    evidence = fits.log_likelihoods + (FIELD_EVIDENCE * independent - SMOOTHNESS_EVIDENCE * smooth)[:, None]
    best = evidence.argmax(axis=0), np.arange(len(maps))
    chance_of_field = special.softmax(evidence, axis=0)[~independent].sum(axis=0)

    patches = 1 / np.exp(-distances / (TYPICAL_RANGE * voxel_size)).mean()
    contrasts = len(sample) - 1
    dof = 1 / (chance_of_field / min(patches, contrasts) + (1 - chance_of_field) / contrasts)
    return [
        SpatialMean(mean=float(mean), variance=float(variance), dof=float(degrees))
        for mean, variance, degrees in zip(maps.mean(axis=1), fits.variances[best], dof)
    ]
