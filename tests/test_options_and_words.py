"""The limits of options' values, the pieces of sentences, citations and numbers as text."""

from itertools import repeat

import numpy as np
import pytest

from bids_fc import words
from bids_fc.citations import Citation, cite
from bids_fc.core.edges import implied_network
from bids_fc.core.number_text import number_lines, parsed_numbers
from bids_fc.networks.settings import EdgeRule
from bids_fc.networks.thresholds import select_edges
from bids_fc.options import Number, Whole, band, breathing_band, label, switch, text
from bids_fc.settings import OPTIONS, checked_values


@pytest.mark.parametrize(
    ("convert", "taken", "refused"),
    [
        (Whole(2, 5), {2: 2, " 5": 5}, [1, 6, 2.5, "2.0", None]),
        (Whole(0, 5), {0: 0}, [True]),
        (Number(0, 1), {0: 0, "1": 1}, [-0.01, 1.01, True, "nan", "x", None]),
        (Number(0, 1, above=True), {1e-9: 1e-9, 1: 1}, [0]),
        (band, {"0-0.1": (0, 0.1), (0.6, 2): (0.6, 2)}, ["0.1-0.1", "0.2-0.1", "0-inf", (-1, 1), "1", 3]),
        (breathing_band, {"2-300": (2, 300)}, ["1.9-10", "10-300.5", "9-9", "x"]),
        (switch, {True: True, False: False}, ["yes", 2]),
        (text, {" a ": "a", 3: "3"}, [" ", True, ["a"], "a" * 10_001]),
        (label("desc"), {"desc-" + "a" * 100: "a" * 100}, ["a" * 101]),
    ],
)
def test_a_value_is_taken_up_to_its_limits(convert, taken, refused):
    assert {given: convert(given) for given in taken} == taken
    for given in refused:
        with pytest.raises(ValueError):
            convert(given)


def test_memory_is_counted_in_binary_megabytes():
    amounts = {"1": 1, "8000": 8000, "2048k": 2, "1.5 GiB": 1536, "300MB": 300, "1T": 2**20}
    assert {given: checked_values({"mem-mb": given})["mem"] for given in amounts} == amounts
    for given in ("0.9", "1023K", "much"):
        with pytest.raises(ValueError, match="^--mem: .* an amount of memory"):
            checked_values({"mem": given})


def test_an_unknown_option_names_its_file_and_one_guess():
    with pytest.raises(ValueError, match=r"^a.toml: there is no option 'hig_pass'. Did you mean 'high_pass'\? See"):
        checked_values({"hig_pass": 1}, "a.toml")


def test_lists_and_counts_read_as_english():
    assert [words.first_few("ABCDE"[:count]) for count in (4, 5)] == ["A, B, C, D", "A, B, C, D and 1 more"]
    lists = [["A"], ["A and B", "C"], ["A", "B", "C"], ["A and B", "C", "D"]]
    assert list(map(words.listed, lists)) == ["A", "A and B and C", "A, B and C", "A and B, C, and D"]
    assert [words.counted(count, "analysis") for count in (0, 1, 1200)] == [
        "no analyses",
        "1 analysis",
        "1,200 analyses",
    ]
    assert [words.agreeing(count, "run[s] [is|are]") for count in (1, 2)] == ["1 run is", "2 runs are"]


def test_messages_that_differ_only_in_numbers_are_told_once():
    messages = [("a", "Lost 3."), ("b", "Lost 14."), ("a", "Flat."), ("c", "Flat.")]
    assert words.gather_alike(messages) == {
        "Lost 3. The others differ only in their names and numbers.": ["a", "b"],
        "Flat.": ["a", "c"],
    }


def test_a_list_of_one_name_and_a_plural_make_no_other_kind_of_message():
    alike = [
        "1 region is flat: A_1. Check it.",
        "2 regions are flat: B, C. Check it.",
        "1 region is flat: D. Check it.",
    ]
    messages = zip("abcd", [*alike, "1 region is small: A_1. Check it."])
    assert list(words.gather_alike(messages).values()) == [["a", "b", "c"], ["d"]]


def test_a_citation_has_its_three_forms():
    full, bare = (
        Citation("k", ("A, X", "B, Y", "C, Z"), "Title", "Venue", 2001, "10.1/x"),
        Citation("k", ("A, X",), "T"),
    )
    assert (full.short, full.text) == ("A et al., 2001", "A, B and C (2001). Title. Venue. doi:10.1/x")
    assert (bare.short, bare.text, bare.bibtex) == ("A", "A. T.", "@misc{k,\n  author = {A, X},\n  title = {{T}}\n}")
    assert full.bibtex.startswith("@article{k,\n  author = {A, X and B, Y and C, Z},")
    assert cite("chen2010").short == "Chen and Qin, 2010"
    assert cite("zhang_mixed").text.endswith("arXiv:2211.02192v1.")
    assert cite("chen_gradient").text.endswith("doi:10.1093/jrsssb/qkad140")


@pytest.mark.parametrize("key", [key for key, option in OPTIONS.items() if option.many])
def test_every_list_has_a_limit(key):
    long_lists = dict.fromkeys(["session_label", "confounds", "predict", "edges_of"], 2000)
    most = (long_lists | {"participant_label": 200_000, "densities": 100, "seed_maps": 50}).get(key, 200)
    value = {"estimators": "ca", "bands": "0.01-0.1"}.get(key, "1")
    assert len(checked_values({key: [value] * most})[key]) == most
    with pytest.raises(ValueError, match=f"expected at most {most:,} values"):
        checked_values({key: repeat(value)})


def test_numbers_are_written_with_nine_digits_at_every_size():
    values = np.outer([1.23456789123, -9.87654321987], 10.0 ** np.arange(-20, 14))
    expected = [float(f"{value:.9g}") for value in values.ravel()]
    assert parsed_numbers(number_lines(values)).tolist() == expected
    assert number_lines([[1, -0.0, np.nan], [0.5, 20, 3]]) == ["1\t0\tn/a", "0.5\t20\t3"]
    assert number_lines([[np.inf, np.nan, 1]]) == ["inf\tn/a\t1"] and parsed_numbers([".5"]).tolist() == [0.5]


def test_both_of_schaefers_forms_of_a_name_hold_its_network():
    assert list(map(implied_network, ["17Networks_LH_ContA_IPS_1", "RH_Vis_3", "Insula"])) == ["ContA", "Vis", None]


def test_an_edge_at_alpha_itself_is_kept():
    p = np.full((3, 3), 0.25)
    rule = EdgeRule(correction="bonferroni", alpha=0.75)
    assert select_edges(np.full((3, 3), 0.5), p, rule).adjacency.sum() == 6
