"""The true connectivity of a simulated study's groups and subjects."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import optimize, stats

from bids_fc.core.arrays import Array
from bids_fc.simulate.mixed_model import MixedModel

GROUPS = ("control", "patient")


class Population(ABC):
    """A model of true connectivity. ``networks`` holds each region's network, and ``model`` the fields and noise."""

    model: MixedModel

    def __init__(self, networks: Array) -> None:
        self.networks = networks

    @abstractmethod
    def of_group(self, group: str) -> Array:
        """The correlation matrix of a typical member."""

    @abstractmethod
    def of_subject(self, rng: np.random.Generator, group: str, age: int) -> Array:
        """The group's matrix, with a part that is the subject's own and the same in all sessions."""

    def motion_level(self, number: int) -> float:
        """How much subject ``number`` moves, where 1 is usual."""
        return 1.0


class EightRegions(Population):
    """Regions that correlate by 0.6 within a network and 0.1 between. Patients' frontal-temporal edges are 0.1."""

    model = MixedModel(phi=0.6)

    def of_group(self, group: str) -> Array:
        correlation = np.where(self.networks[:, None] == self.networks, 0.6, 0.1)
        if group == "patient":
            correlation[4:6, 6:8] = correlation[6:8, 4:6] = 0.1
        np.fill_diagonal(correlation, 1)
        return correlation

    def of_subject(self, rng: np.random.Generator, group: str, age: int) -> Array:
        upper = np.triu(rng.uniform(-0.1, 0.1, (8, 8)), 1)
        deviation = upper + upper.T
        # Kept below the group matrix's smallest eigenvalue, 0.4, so that the sum is a correlation matrix.
        return self.of_group(group) + deviation * min(1, 0.35 / np.linalg.norm(deviation, 2))


class SevenNetworks(Population):
    """Each region follows its network's signal. In patients, those of the default network follow it less.

    Those of the sensory networks follow it less with age. ``sizes`` holds each region's voxels.
    """

    model = MixedModel(phi=0.9, k_gamma=3.0)
    # These plant what the quality checks and the group's model should find.
    HIGH_MOTION_SUBJECT = 5
    PLANTED_NETWORK = "Default"
    PATIENTS_LOADING = 0.7
    # Two networks correlate by the product of these, so the default network opposes the attention networks.
    AXES = (
        ("Vis", 0.45, 0.25),
        ("SomMot", 0.55, 0.3),
        ("DorsAttn", 0.35, 0.6),
        ("SalVentAttn", 0.4, 0.5),
        ("Limbic", 0.4, -0.3),
        ("Cont", 0.45, -0.1),
        ("Default", 0.3, -0.7),
    )

    # How far a subject's own loadings lie from their group's, and how much of the sensory ones goes in a decade.
    MAX_SUBJECT_DEVIATION = 0.16
    AGEING_NETWORKS = ("Vis", "SomMot")
    LOSS_PER_DECADE = 0.07
    # A subject's traits take this share of what its regions do not share with their networks.
    TRAITS = 5
    TRAIT_SHARE = 0.7

    def __init__(self, networks: Array, sizes: Array) -> None:
        super().__init__(networks)
        drawn = np.random.default_rng(0).uniform(0.65, 0.85, len(networks))
        ranks = stats.rankdata(sizes) / len(sizes) - 0.5

        def size_dependence(slope: float) -> float:
            self.usual = drawn + slope * ranks
            truth = np.mean([self.of_group(group) for group in GROUPS], axis=0)
            return float(stats.spearmanr(truth.mean(axis=0), sizes).statistic)

        # The atlas's large regions lie in the weakly connected networks. An estimator that is free of size would show
        # that as a dependence on size, so the larger regions are given just enough more loading to undo it.
        self.usual = drawn + optimize.brentq(size_dependence, -0.3, 0.3, xtol=1e-3) * ranks

    def _loadings(self, group: str) -> Array:
        is_affected = (self.networks == self.PLANTED_NETWORK) & (group == "patient")
        return np.where(is_affected, self.PATIENTS_LOADING * self.usual, self.usual)

    def _correlation(self, loadings: Array) -> Array:
        axes_of = {name: axes for name, *axes in self.AXES}
        axes = np.array([axes_of[network] for network in self.networks])
        of_networks = np.where(self.networks[:, None] == self.networks, 1.0, axes @ axes.T)
        correlation = np.outer(loadings, loadings) * of_networks
        np.fill_diagonal(correlation, 1)
        return correlation

    def of_group(self, group: str) -> Array:
        return self._correlation(self._loadings(group))

    def of_subject(self, rng: np.random.Generator, group: str, age: int) -> Array:
        ageing = 1 - self.LOSS_PER_DECADE * (age - 45) / 10 * np.isin(self.networks, self.AGEING_NETWORKS)
        deviation = rng.uniform(-self.MAX_SUBJECT_DEVIATION, self.MAX_SUBJECT_DEVIATION, len(self.networks))
        loadings = np.minimum(self._loadings(group) * ageing + deviation, 0.95)
        # What a region does not share with its network, it partly shares with others, in a way of the subject's own.
        traits = rng.standard_normal((len(self.networks), self.TRAITS))
        traits *= np.sqrt(self.TRAIT_SHARE * (1 - loadings**2) / np.sum(traits**2, axis=1))[:, None]
        correlation = self._correlation(loadings) + traits @ traits.T
        np.fill_diagonal(correlation, 1)
        return correlation

    def motion_level(self, number: int) -> float:
        return 6.0 if number == self.HIGH_MOTION_SUBJECT else 0.7 + 0.1 * (number * 3 % 7)
