"""One odd row, label or value among sound ones is noticed, and sound ones alone draw no note."""

from pathlib import Path

import numpy as np
import pytest

from bids_fc import Region, estimate
from bids_fc.core.arrays import box
from bids_fc.inputs.atlases.label_tables import Label
from bids_fc.inputs.atlases.labels import join_labels, whole_labels
from bids_fc.inputs.timeline.event_tables import read_events


@pytest.mark.parametrize(
    ("row", "note"),
    [
        ("90\t10\tb", None),
        ("90\t10.1\tb", "lasts past the end of the run"),
        ("n/a\t1\tb", "1 event of events.tsv had no onset"),
        ("50\t1\tn/a", "1 event of events.tsv had no trial_type"),
        ("50\tn/a\tb", "1 event of events.tsv (b) had no duration"),
        ("50\t1\tA", "differ only in letter case"),
    ],
)
def test_one_odd_event_has_its_note(tmp_path, row, note):
    (path := tmp_path / "events.tsv").write_text(f"onset\tduration\ttrial_type\n0\t5\ta\n20\t0\ta\n{row}\n")
    assert [note in own for own in read_events(path, 100, ["a"]).warnings] == [True] * bool(note)


def test_one_fractional_label_is_refused_and_rounding_is_not():
    assert whole_labels(Path("atlas"), np.array([1, 2.0009])).tolist() == [1, 2]
    with pytest.raises(ValueError, match="whole-number"):
        whole_labels(Path("atlas"), np.array([1, 2.0011]))


@pytest.mark.parametrize(
    ("listed", "indices"),
    [
        ([1, 2], [1, 2, 3, 4]),
        (range(1, 8), range(1, 8)),
        (range(1, 9), [1, 2, 3, 4]),
        (range(-1, 5), [1, 2, 3, 4]),
        ([1], None),
    ],
)
def test_a_table_must_name_half_of_the_labels_and_may_add_fewer_than_there_are(listed, indices):
    arguments = (
        Path("atlas"),
        {1, 2, 3, 4},
        Path("table"),
        {key: Label(f"r{key}" if key else "none", None) for key in listed},
    )
    if indices:
        assert join_labels(*arguments).indices == tuple(indices)
    else:
        with pytest.raises(ValueError, match="do not fit"):
            join_labels(*arguments)


def test_one_bad_column_of_a_design_and_one_bad_reference_are_refused():
    series = np.random.default_rng(0).standard_normal((2, 8, 40))
    regions, blocks = [Region(own, box((2, 2, 2))) for own in series], np.arange(40) // 10 % 2 * 1.0
    for bad in (blocks[1:], np.r_[np.nan, blocks[1:]]):
        with pytest.raises(ValueError, match="design"):
            estimate(regions, "ss", design={"a": blocks, "b": bad})
    for bad in (series[0, :, 1:], np.ones((8, 40))):
        with pytest.raises(ValueError, match="Each reference region needs"):
            estimate(regions, "d", reference=[regions[0], Region(bad, box((2, 2, 2)))])
