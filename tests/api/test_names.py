"""In Python, whatever has names is joined by them. Each case is compared with plain arrays in the right order."""

import io
from functools import partial

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

from bids_fc import Tangent, fit_model, plotting, shrink

equal = partial(np.testing.assert_allclose, atol=1e-12)
RNG = np.random.default_rng(0)
NAMES, NETWORKS, MIXED = list("abcd"), ["front", "front", "back", "back"], [2, 0, 3, 1]
MATRICES = np.array([np.corrcoef(RNG.standard_normal((4, 30))) for _ in range(10)])
FRAME = pd.DataFrame(MATRICES[0], NAMES, NAMES)
COORDS = RNG.uniform(-40, 40, (4, 3))
NODES = pd.DataFrame({"z": COORDS[:, 2], "name": NAMES, "network": NETWORKS, "x": COORDS[:, 0], "y": COORDS[:, 1]})
BY_NAME = NODES.set_index("name").iloc[MIXED]
PEOPLE = pd.DataFrame({"participant_id": [f"sub-{n}" for n in range(10)], "age": RNG.uniform(20, 70, 10)})
SLOPES = np.polyfit(PEOPLE.age, MATRICES[:, *np.triu_indices(4, 1)], 1)[0]


def frames(stack, names=NAMES):
    """All but the first have their rows and columns in orders of their own."""
    first, *others = (pd.DataFrame(matrix, names, names) for matrix in stack)
    rng = np.random.default_rng(1)
    return [first, *(frame.iloc[rng.permutation(4), rng.permutation(4)] for frame in others)]


def drawn(plot, source, **arguments):
    axes = Figure().add_subplot()
    plot(source, axes, **arguments)
    return axes


@pytest.mark.parametrize(
    ("source", "networks"),
    [
        (FRAME, BY_NAME.network),
        (FRAME, BY_NAME.network.to_dict() | {"another": "back"}),
        (FRAME, NODES.iloc[MIXED]),
        (FRAME, NODES.network),
        (FRAME.iloc[MIXED], NETWORKS),
        (MATRICES[0], NODES.network.set_axis([0, 2, 3, 7])),
    ],
)
def test_networks_go_to_the_regions_of_their_names(source, networks):
    means = drawn(plotting.networks, source, networks=networks).collections[0].get_array().compressed()
    equal(means, [MATRICES[0, 0, 1], MATRICES[0, :2, 2:].mean(), MATRICES[0, 2, 3]])


@pytest.mark.parametrize(
    ("source", "arguments"),
    [(FRAME, {"coords": BY_NAME}), (MATRICES[0], {"coords": dict(zip(NAMES[::-1], COORDS[::-1])), "names": NAMES})],
)
def test_positions_go_to_the_regions_of_their_names(source, arguments):
    found = drawn(plotting.connectome, source, **arguments).collections[1].get_offsets()
    equal(found - found[0], (COORDS - COORDS[0])[:, 1:])


def test_new_names_go_to_the_regions_of_their_keys():
    axes = drawn(plotting.matrix, FRAME, names={name: name.upper() for name in NAMES[::-1]})
    assert [label.get_text() for label in axes.get_yticklabels()] == list("ABCD")


@pytest.mark.parametrize(
    ("networks", "words"),
    [
        (BY_NAME.network.drop("b"), "lacks b"),
        (pd.concat([BY_NAME.network, BY_NAME.network[:1]]), "repeats c"),
        (NODES.network.iloc[MIXED], "lacks a, b, c, d"),
        (BY_NAME[["x", "y"]], "needs these columns: network"),
    ],
)
def test_names_that_cannot_be_joined_are_refused(networks, words):
    with pytest.raises(ValueError, match=words):
        drawn(plotting.networks, FRAME, networks=networks)


def test_names_beside_a_bare_array_are_said_to_go_by_position():
    with pytest.warns(UserWarning, match="taken by position"):
        drawn(plotting.networks, MATRICES[0], networks=BY_NAME.network)


@pytest.mark.parametrize("plot", [plotting.matrix, plotting.connectome, plotting.networks])
def test_a_name_with_dollar_signs_is_drawn_as_it_is(plot):
    odd = [r"$\bad$", "_b", "$c^$", "d"]
    axes = drawn(plot, pd.DataFrame(MATRICES[0], odd, odd), networks=odd, label=r"$\worse$")
    with mpl.rc_context({"svg.fonttype": "none"}):
        axes.figure.savefig(svg := io.StringIO(), format="svg")
    assert all(f">{name}<" in svg.getvalue() for name in [*odd, r"$\worse$"])


@pytest.mark.parametrize(
    ("matrices", "table"),
    [
        (frames(MATRICES), PEOPLE),
        (frames(MATRICES, range(4)), PEOPLE),
        (dict(zip(PEOPLE.participant_id[::-1], MATRICES[::-1])), PEOPLE),
        (dict(zip(PEOPLE.participant_id, MATRICES)), PEOPLE.set_index("participant_id")[::-1]),
        (pd.Series(list(MATRICES)), PEOPLE.sort_values("age")),
        (MATRICES, {"age": PEOPLE.age}),
    ],
)
def test_a_model_joins_matrices_by_their_regions_and_their_subjects(matrices, table):
    equal(fit_model(matrices, table, "age", draws=1)["age"].to_frame().beta, SLOPES)


def test_a_fit_keeps_its_regions_names():
    fit = fit_model(frames(MATRICES), PEOPLE, "age", draws=1)["age"]
    assert "".join(fit.to_frame().region_a) == "aaabbc"
    assert "".join(fit.to_frame({name: name.upper() for name in NAMES[::-1]}).region_a) == "AAABBC"


def test_a_model_doubts_a_sorted_table_and_knows_the_subjects_in_its_index():
    with pytest.warns(UserWarning, match="index is out of order"):
        fit_model(MATRICES, PEOPLE.sort_values("age"), "age", draws=1)
    visits = pd.DataFrame({"visit": ["a", "b"] * 10}, pd.Index(PEOPLE.participant_id.repeat(2)))
    stack = np.random.default_rng(2).standard_normal((20, 3, 3))
    change = stack[1::2, 0, 1] - stack[::2, 0, 1]
    equal(fit_model(stack, visits, "visit", draws=1)["visit"].se[0, 1], change.std(ddof=1) / np.sqrt(10))


def test_standard_errors_are_joined_to_their_matrices():
    errors = np.abs(MATRICES[::-1]) / 4 + 0.01
    by_subject = [dict(zip(PEOPLE.participant_id, frames(stack))) for stack in (MATRICES, errors)]
    equal(shrink(by_subject[0], dict(reversed(by_subject[1].items()))), shrink(MATRICES, errors))


def test_tangent_is_a_transformer_of_stacks_that_names_its_edges():
    expected = Tangent().fit(matrices=MATRICES).transform(MATRICES)
    equal(Tangent().fit(X=MATRICES).transform(X=MATRICES), expected)
    fitted = Tangent().set_output(transform="pandas").fit(frames(MATRICES))
    found = fitted.transform(frames(MATRICES)[1:])
    equal(found, expected[1:])
    assert list(found) == ["a~b", "a~c", "a~d", "b~c", "b~d", "c~d"]
    assert make_pipeline(clone(fitted), StandardScaler()).fit(MATRICES).get_feature_names_out()[-1] == "2~3"
    inputs = get_tags(fitted).input_tags
    assert inputs.three_d_array and inputs.allow_nan and not inputs.two_d_array
