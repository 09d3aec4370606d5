"""The sites of a cohort's runs, and the harmonisation that its values pass through."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from bids_fc.cohorts.covariates import Rows, Runs, run_values
from bids_fc.cohorts.plan import Question
from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.group.combat import MIN_SUBJECTS_AT_SITE, harmonize, with_former_spread
from bids_fc.inputs.bids.participants import Participants
from bids_fc.outputs.axes import Measure
from bids_fc.words import counted, first_few


def sites_of(column: str, runs: Runs, table: Participants) -> tuple[str, ...]:
    """Each run's level of the ``column``."""
    sites = tuple(run_values(column, runs, table, categorical=True).tolist())
    subjects = [run.outputs.subject for run in runs]
    if lacking := list(dict.fromkeys(f"sub-{subject}" for subject, site in zip(subjects, sites) if not site)):
        raise DataError(
            f"--harmonize {column}: there is no value of it for {first_few(lacking)}. Fill it in, or leave them out."
        )
    require_enough_subjects(column, sites, subjects)
    return sites


def require_enough_subjects(column: str, sites: tuple[str, ...], subjects: list[str], who: str = "") -> None:
    """``who`` says which subjects were counted, if not all."""
    counts = Counter(site for site, _ in dict.fromkeys(zip(sites, subjects)))
    if len(counts) == 1:
        raise DataError(f"--harmonize {column}: everyone{who} has the value {sites[0]}. Leave the option out.")
    if small := [site for site, count in counts.items() if count < MIN_SUBJECTS_AT_SITE]:
        sizes = first_few([f"{site} has {counted(counts[site], 'subject')}" for site in small])
        raise DataError(
            f"--harmonize {column}: ComBat needs {MIN_SUBJECTS_AT_SITE} subjects{who} at each site, and {sizes}. "
            f"Correct a site that is misspelt, merge it with another, or leave it out, as with --where "
            f"'{column} != {small[0]}'."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Harmonization(Question):
    """ComBat over the levels of one ``column``.

    Attributes
    ----------
    levels : tuple of str
    sites : array of shape (runs,)
        Each run's position among the ``levels``.
    kept : tuple of str
        The model's terms, whose effects are kept.
    covariates : array of shape (runs, columns)
        Their columns of the design, with NaN for a run that the model leaves out.
    """

    column: str
    levels: tuple[str, ...]
    sites: Array
    kept: tuple[str, ...]
    covariates: Array

    def __call__(self, measure: Measure) -> Measure:
        """The ``measure``, harmonised on its working scale."""
        found = harmonize(measure.working, self.sites, self.covariates)
        values = found.values if measure.is_working else measure.scale.from_working(found.values)
        return replace(measure, values=values, site_scales=found.effects.scale)

    def blind(self) -> "Harmonization":
        """The one that keeps nothing, for tests that cannot adjust for the site."""
        return replace(self, kept=(), covariates=self.covariates[:, :0])

    def for_tests(self, observed: Array, observations: Rows, design: Array, site_scales: Array) -> Array:
        """The ``observed`` values of a model, with their residuals as they were before they were harmonised."""
        return with_former_spread(observed, design, self.sites[[rows[0] for rows in observations]], site_scales)


def site_codes(sites: tuple[str, ...]) -> tuple[tuple[str, ...], Array]:
    """The distinct ``sites`` in order, and each one's position among those."""
    levels, codes = np.unique(sites, return_inverse=True)
    return tuple(levels.tolist()), codes
