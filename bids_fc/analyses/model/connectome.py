"""One test of the whole connectome for each term, on the edges and in tangent space, and where it comes from."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from bids_fc.analyses.model.checks import ModelPlan
from bids_fc.citations import VAROQUAUX, Citation, cite
from bids_fc.cohorts.spaces import correction_in_words
from bids_fc.cohorts.values import Cohort
from bids_fc.core.arrays import Array
from bids_fc.core.edges import upper_pairs
from bids_fc.core.scales import CORRELATION
from bids_fc.group.summaries import average_rows, network_pair_edges
from bids_fc.group.tangent import space_for_tests, usable_regions
from bids_fc.group.whole import WholeTest, assess_whole, p_over_spaces, untested
from bids_fc.outputs.formats import Columns, columns_bytes, read_columns, table_bytes
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.writing import Files
from bids_fc.reports.saved import SavedCohort

CHEN = cite("chen2010")


@dataclass(frozen=True, eq=False)
class ConnectomeTests:
    """The ``tests`` by the name of the term and the space. Their sets of edges are the pairs of ``networks``."""

    networks: tuple[str, ...]
    tests: dict[tuple[str, str], WholeTest]


def _spaces(cohort: Cohort, model: ModelPlan) -> Iterator[tuple[str, Array]]:
    """Each space with the model's observations × edges in it.

    They are never harmonised. The test adds up thousands of edges, and so too the little by which ComBat overstates
    each one's effect. The site is in the model all the same.
    """
    compared = average_rows(cohort.compared_before_transform().values, model.observations)
    yield "edges", compared
    if not cohort.plan.entry.scale.has_unit_diagonal:
        return
    correlations = average_rows(cohort.stored("estimate").values, model.observations)
    if usable_regions(correlations).sum() > 1:
        is_fisher = cohort.plan.entry.scale == CORRELATION
        z = compared if is_fisher else CORRELATION.to_working(correlations)
        space = space_for_tests(correlations)
        del correlations  # It may be a copy of the whole cohort.
        yield "tangent", space.project_linearly(z)


def assess_connectome(cohort: Cohort, model: ModelPlan) -> ConnectomeTests:
    plan = cohort.plan
    pairs = network_pair_edges(np.array(list(cohort.networks.values())))
    is_chosen = np.isin(cohort.nodes.names, model.chosen_regions)
    chosen = upper_pairs(np.logical_or.outer(is_chosen, is_chosen)) if model.chosen_regions else slice(None)
    tests = {}
    for space, values in _spaces(cohort, model):
        for term in model.terms.values():
            # Tangent coordinates have a mean of zero, so there is no level to test.
            if space == "tangent" and term.is_level:
                tests[term.name, space] = untested(len(pairs))
            else:
                tests[term.name, space] = assess_whole(
                    values[:, chosen], model.design, term, plan.inference, pairs[:, chosen]
                )
    return ConnectomeTests(networks=tuple(cohort.networks), tests=tests)


def connectome_files(outputs: OutputSet, model: ModelPlan, found: ConnectomeTests) -> Files:
    first, second = zip(*combinations_with_replacement(found.networks, 2))
    subjects = {term.name: term.subject_count(model.design) for term in model.terms.values()}
    in_order = sorted(found.tests.items(), key=lambda item: list(subjects).index(item[0][0]))
    whole = []
    for term, count in subjects.items():
        by_space = {space: test for (name, space), test in in_order if name == term}
        for (space, test), p_fwe in zip(by_space.items(), p_over_spaces(list(by_space.values()))):
            whole.append(
                {"term": term, "space": space, "n": count, "statistic": test.statistic, "p": test.p, "pfwe": p_fwe}
            )
    by_pair: list[Columns] = [
        {
            "term": [term] * len(first),
            "space": [space] * len(first),
            "network_a": first,
            "network_b": second,
            "statistic": test.set_statistics,
            "p": test.set_p,
            "pfwe": test.set_p_fwe,
        }
        for (term, space), test in in_order
    ]
    return {
        outputs.path("connectome.tsv"): table_bytes(whole),
        outputs.path("connectomenetworks.tsv"): columns_bytes(*by_pair),
    }


def _tables(cohort: SavedCohort) -> list[dict[str, Array]]:
    paths = [saved.outputs.adding(model=saved.label).path("connectome.tsv") for saved in cohort.estimators]
    return [read_columns(path) for path in paths if path.exists()]


def _spaces_tested(cohort: SavedCohort) -> set[str]:
    return {space for table in _tables(cohort) for space in table["space"][np.isfinite(table["p"])]}


def connectome_methods(cohort: SavedCohort) -> Iterator[str]:
    if spaces := _spaces_tested(cohort):
        yield (
            "Each term was also tested on all edges together, by the sum of its squared standardised effects less each "
            f"observation's own part ({CHEN.short}), with observations weighted by their precision and a null "
            "distribution from flipping signs. That test has no direction."
        )
    if "tangent" in spaces:
        yield f"It was repeated in tangent space, to first order about the mean matrix ({VAROQUAUX.short})."
        yield correction_in_words(_tables(cohort)[0])


def connectome_citations(cohort: SavedCohort) -> list[Citation]:
    spaces = _spaces_tested(cohort)
    return [citation for space, citation in (("edges", CHEN), ("tangent", VAROQUAUX)) if space in spaces]
