"""The two spaces in which a connectome is tested, and the one p that covers both."""

from collections.abc import Mapping

import numpy as np

from bids_fc.core.arrays import Array

SPACE_WORDS = {"edges": "using edge values", "tangent": "in tangent space"}


def corrected_p(rows: Mapping[str, Array]) -> Array:
    """Each space's p, corrected over the spaces, from the ``rows`` of one term or target.

    The tables of earlier releases lack that column, and get Bonferroni's correction.
    """
    return rows["pfwe"] if "pfwe" in rows else np.minimum(rows["p"] * np.isfinite(rows["p"]).sum(), 1)


def correction_in_words(table: Mapping[str, Array]) -> str:
    """The sentence of the methods paragraph that says how ``corrected_p`` came about."""
    if "pfwe" in table:
        return "The p value was corrected for trying both, by the larger of their standardised statistics in each draw."
    return "The smaller of the two p values was doubled."
