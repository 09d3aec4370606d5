"""What the Python calls take at their limits, what they refuse just beyond, and what their plots hold."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import edges
from matplotlib.figure import Figure
from scipy import linalg, stats

from bids_fc import Region, Tangent, connectivity, estimate, fit_model, plotting, shrink

RNG = np.random.default_rng(0)
MATRICES = np.array([np.corrcoef(RNG.standard_normal((5, 30))) for _ in range(10)])
SE = np.full((10, 5, 5), 0.1)
PEOPLE = pd.DataFrame({"age": np.arange(10.0), "site": list("abcabcabca")})
BASIS = linalg.null_space(np.ones((1, 8)))


def regions(*lengths):
    rng = np.random.default_rng(1)
    return [Region(rng.standard_normal((2, length)), np.eye(2, 3)) for length in lengths]


def changed(values, place, value):
    values = np.array(values, dtype=float)
    values[place] = value
    return values


def drawn(function, *arguments, **keywords):
    axes = Figure().subplots()
    function(*arguments, ax=axes, **keywords)
    return axes


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: estimate([], "ca"), "list of Region"),
        (lambda: estimate([*regions(8), "x"], "ca"), "list of Region"),
        (lambda: estimate(regions(5, 5), "ca"), "at least 6"),
        (lambda: estimate(regions(8, 9), "ca"), "same number"),
        (lambda: estimate(regions(8, 8), "ca", device="tpu"), "device must"),
        (lambda: estimate(regions(8, 8), "ca", times=range(7)), "times must"),
        (lambda: estimate(regions(8, 8), "ca", times=changed(range(8), 1, 0)), "times must"),
        (lambda: estimate(regions(8, 8), "ca", times=changed(range(8), 7, np.inf)), "times must"),
        (lambda: estimate(regions(8, 8), "ca", basis=BASIS[:, :4]), "at least 5 columns"),
        (lambda: estimate(regions(8, 8), "ca", basis=BASIS[1:]), "8 rows"),
        (lambda: estimate(regions(8, 8), "ca", basis=BASIS[:, 0]), "8 rows"),
        (lambda: estimate(regions(8, 8), "ca", basis=2 * BASIS), "orthonormal"),
        (lambda: estimate(regions(8, 8), "ca", basis=np.c_[BASIS, np.full(8, 8**-0.5)]), "the constant"),
        (lambda: shrink(MATRICES[:4], SE[:4]), "5 matrices or more"),
        (lambda: shrink(MATRICES, SE[:9]), "shape of the matrices"),
        (lambda: shrink(MATRICES, changed(SE, (0, 0, 1), -0.01)), "from zero upwards"),
        (lambda: shrink(MATRICES, np.nan * SE), "from zero upwards"),
        (lambda: Tangent().fit(MATRICES[:, :1, :1]), "regions × regions"),
        (lambda: Tangent().fit(MATRICES[:, :3]), "regions × regions"),
        (lambda: Tangent().fit(changed(MATRICES, (0, 1, 1), 0.998)), "diagonal of one"),
        (lambda: Tangent().fit(changed(MATRICES, (0, 0, 1), np.inf)), "between -1 and 1"),
        (lambda: Tangent().fit(changed(MATRICES, (slice(3), 0, 1), 1.01)), "between -1 and 1"),
        (lambda: Tangent().fit(np.tril(MATRICES)), "above the diagonal"),
        (lambda: Tangent().fit(MATRICES).transform(MATRICES[:1, :4, :4]), "fitted to 5 regions"),
        (lambda: Tangent().fit(MATRICES).transform(changed(MATRICES, 2, np.nan)), r"matrices \[2\] hold nothing"),
        (lambda: fit_model(MATRICES[:9], PEOPLE, "age"), "9 matrices"),
        (lambda: plotting.matrix(MATRICES), "takes one matrix"),
        (lambda: plotting.matrix(MATRICES[0, :3]), "regions × regions"),
        (lambda: plotting.matrix({"age": None}), "Choose one"),
        (lambda: plotting.matrix(MATRICES[0], names="ab", networks="xxyyy"), "each of the 5 regions"),
        (lambda: plotting.matrix(MATRICES[0], networks="ab"), "each of the 5 regions"),
        (lambda: plotting.connectome(MATRICES[0], coords=np.ones((5, 2))), "each of the 5 regions"),
        (lambda: plotting.connectome(MATRICES[0], edges=0), "from 1 upwards"),
        (lambda: plotting.connectome(MATRICES[0], edges="3"), "from 1 upwards"),
        (lambda: plotting.networks(MATRICES[0]), "no networks"),
    ],
)
def test_what_lies_beyond_a_limit_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_what_lies_at_a_limit_is_taken():
    shortest = regions(6, 6)
    expected = np.corrcoef([region.series.mean(axis=0) for region in shortest])
    np.testing.assert_allclose(estimate(shortest, "ca", times=np.arange(6) / 4).estimate, expected)
    assert np.isfinite(estimate(regions(8, 8), "ca", basis=BASIS[:, :5]).estimate).all()
    assert np.isfinite(shrink(MATRICES[:5, :2, :2], changed(SE[:5, :2, :2], 0, 0))).all()
    for matrices in (changed(MATRICES, (slice(2), 0, 1), 1.01), np.triu(MATRICES, 1), np.ones((3, 5, 5)), [np.eye(5)]):
        assert Tangent().fit(matrices).regions_.all()


def test_a_fit_names_its_missing_rows_and_prints_exports_and_plots_its_effect():
    with pytest.warns(UserWarning) as caught:
        fits = fit_model(MATRICES, PEOPLE.assign(age=changed(PEOPLE.age, 3, np.nan)), "age", draws=19)
    assert str(caught[-1].message).endswith("left out: 3.") and caught[-1].filename == __file__
    fit, kept = fits["age"], np.arange(10) != 3
    assert fit.beta[1, 4] == pytest.approx(stats.linregress(PEOPLE.age[kept], MATRICES[kept, 1, 4]).slope)
    assert repr(fit) == f"<TermFit: 5 regions, p_whole = {fit.p_whole:.2g}, no edges with p_fwe ≤ 0.05>"
    assert fit.to_frame().region_b[:4].tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(edges(drawn(fit.plot).images[0].get_array()), edges(fit.beta))
    with pytest.raises(ValueError, match="5 regions, and 2 names"):
        fit.to_frame("ab")


def test_a_connectome_lies_on_a_brain_if_two_regions_have_positions_and_leaves_out_zeros():
    values, coords = changed(MATRICES[0], ([0, 1], [1, 0]), 0), changed(10 * np.eye(5, 3), slice(2, 5), np.nan)
    on_brain = drawn(plotting.connectome, values, coords=coords, edges=1)
    assert (len(on_brain.lines), on_brain.texts[-1].get_text()) == (3, "The strongest 1 of 9 edges")
    for keywords in ({"coords": coords, "ring": True}, {"coords": changed(coords, (1, 0), np.nan)}):
        on_ring = drawn(plotting.connectome, values, **keywords)
        assert [text.get_text() for text in on_ring.texts] == [*"12345", "The strongest 9 of 9 edges"]


def tiny_run(tr):
    values = 100 + np.random.default_rng(0).standard_normal((4, 2, 2, 40))
    image = nib.Nifti1Image(values, np.eye(4))
    image.header.set_zooms((1, 1, 1, tr))
    return image, nib.Nifti1Image(np.repeat([1, 2], 8).reshape(4, 2, 2).astype(np.int16), np.eye(4))


@pytest.mark.parametrize(
    ("tr", "options", "words"),
    [
        (1, {}, "Give repetition_time"),
        (30.5, {}, "Give repetition_time"),
        (2, {"estimator": ["ca"]}, "one estimator"),
        (2, {"conditions": ["a", "b"]}, "once for each of the conditions"),
        (2, {"model": "age"}, "about a whole dataset"),
        (2, {"confounds": np.ones((40, 1)), "motion_filter": "12-18"}, "give confounds by name"),
        (2, {"confounds": (pd.DataFrame(), None)}, "takes one frame"),
        (2, {"mask": np.ones((4, 2, 2))}, "not a ndarray.$"),
    ],
)
def test_connectivity_refuses_what_is_not_about_one_run(tr, options, words):
    with pytest.raises(ValueError, match=words):
        connectivity(*tiny_run(tr), **{"estimator": "ca"} | options)


def test_connectivity_says_what_it_guessed_and_heeds_a_mask():
    image, atlas = tiny_run(30)
    mask = np.arange(16).reshape(4, 2, 2) % 4 > 0
    with pytest.warns(UserWarning) as caught:
        found = connectivity(image, atlas, "ca", mask=nib.Nifti1Image(mask * 1.0, np.eye(4)), high_pass=0)
    assert [(str(own.message)[:41], own.filename) for own in caught] == [
        ("No confounds were regressed. Give them as", __file__),
        ("The TR of 30 s was taken from the image's", __file__),
    ]
    assert not any("no brain mask" in note for note in found.warnings)
    np.testing.assert_allclose(
        found.estimate, np.corrcoef(image.get_fdata()[mask].reshape(2, 6, 40).mean(axis=1)), atol=1e-5
    )
