"""What is structure and what is data in a table of region series, and which files are runs."""

import numpy as np
import pandas as pd
import pytest
from helpers import by_run, one, sidecar, table
from inputs.series_data import CENSORED, SERIES, dataset

from bids_fc.inputs.formats.series_tables import read_series

OPTIONS = "--atlas", "X", "--repetition-time", 2
ROWS = np.arange(len(SERIES))
OTHER = pd.DataFrame(np.random.default_rng(1).standard_normal((90, 4)), columns=list("ABCD")).round(5)


def text(frame, **keywords):
    return frame.to_csv(**{"sep": "\t", "index": False, "na_rep": "n/a"} | keywords)


def read(folder, content):
    (folder / "series.tsv").write_text(content)
    return read_series(folder / "series.tsv")


def warnings(study):
    return " ".join(sidecar(study.out, "timeseries")["Warnings"])


@pytest.mark.parametrize("labels", [[17, 53, 18, 54], [3, 1, 2, 0], [0, 1, 2, 3], [1001.0, 2001.0, 1002.0, 2002.0]])
@pytest.mark.parametrize("values", [SERIES, 40 * SERIES, 100 + SERIES], ids=["standard", "wide", "raw"])
@pytest.mark.parametrize("separator", ["\t", ","])
def test_whole_numbers_above_fractions_are_a_header(tmp_path, labels, values, separator):
    found = read(tmp_path, text(values.set_axis(labels, axis=1), sep=separator))
    assert found.names == tuple(map(str, labels))
    np.testing.assert_allclose(found.values, values)


@pytest.mark.parametrize(
    "first, below",
    [
        ("99\t100\t101\t102", 100 + SERIES),
        ("0.0\t1.0\t3.0\t2.0", SERIES.round(1)),
        ("-1\t0\t1\t2", SERIES),
        ("2\t5\t7\t11", (10 * SERIES).round().astype(int)),
    ],
)
def test_whole_numbers_like_those_below_are_a_volume(tmp_path, first, below):
    found = read(tmp_path, f"{first}\n{text(below, header=False)}")
    assert found.names == ()
    np.testing.assert_allclose(found.values, np.vstack([np.array(first.split(), dtype=float), below]))


@pytest.mark.parametrize(
    "counter",
    [ROWS, (0.72 * ROWS).round(1), ROWS % 45, 1 + ROWS // 45, -ROWS],
    ids=["index", "rounded time", "restarting", "run", "countdown"],
)
@pytest.mark.parametrize("position, name, header", [(0, "", True), (2, "Zeit", True), (4, "t", False), (0, "t", False)])
def test_a_column_that_counts_is_no_region(tmp_path, counter, position, name, header):
    frame = SERIES.copy()
    frame.insert(position, name, counter)
    found = read(tmp_path, text(frame, header=header))
    np.testing.assert_allclose(found.values, SERIES)
    assert found.volumes is None and f"Column {position + 1}" in " ".join(found.notes)


def test_an_index_that_skips_volumes_gives_their_times(tmp_path):
    kept = ~np.isin(ROWS, [30, 31, 77])
    study = dataset(tmp_path, {"atlas-X_timeseries.tsv": text(SERIES.set_axis(range(4), axis=1)[kept], index=True)})
    np.testing.assert_allclose(study.estimate(*OPTIONS), SERIES[kept].corr(), atol=1e-8)
    assert sidecar(study.out, "timeseries")["CensoredVolumes"] == [30, 31, 77]


@pytest.mark.parametrize("mark, header", [(0, True), (0, False), (-999, True)])
def test_marked_rows_are_censored(tmp_path, mark, header):
    marked = 100 + SERIES
    marked[CENSORED] = mark
    study = dataset(tmp_path, {"atlas-X_timeseries.tsv": text(marked.assign(E=np.nan, time=ROWS), header=header)})
    np.testing.assert_allclose(study.estimate(*OPTIONS).iloc[:4, :4], SERIES[~CENSORED].corr(), atol=1e-8)
    assert sidecar(study.out, "timeseries")["CensoredVolumes"] == [0, 30, 31, 77] and "4 rows" in warnings(study)


@pytest.mark.parametrize("separator", ["\t", ",", ";"])
def test_rows_of_empty_cells_keep_their_place(tmp_path, separator):
    emptied = SERIES.drop([30, 31, 77]).reindex(ROWS)
    np.testing.assert_allclose(read(tmp_path, text(emptied, sep=separator, na_rep="")).values, emptied)


def test_labels_with_dots_and_plus_signs_stay_apart_up_to_the_group(tmp_path):
    files = {"seg-X_desc-denoiseScrubbing.2+gsr_timeseries.tsv": SERIES, "seg-X_desc-denoise.5_timeseries.tsv": OTHER}
    study = dataset(tmp_path, files | {"desc-denoise.5_timeseries.json": {"MeanFramewiseDisplacement": 0.3}})
    study.run(*OPTIONS)
    for label, values in [("denoiseScrubbingp2+gsr", SERIES), ("denoisep5", OTHER)]:
        found = table(one(study.out, f"*_feature-{label}_*stat-estimate_relmat.tsv"), index_col=0)
        np.testing.assert_allclose(found, values.corr(), atol=1e-8)
    assert "0.3" in one(study.out, "*denoisep5*_timeseries.json").read_text()
    study.group()


def standardised(frame):
    return (frame - frame.mean()) / frame.std()


@pytest.mark.parametrize(
    "joined, described",
    [
        (pd.concat([SERIES, OTHER]), {}),
        (pd.concat([standardised(OTHER), standardised(SERIES)]), {}),
        (SERIES, {}),
        (OTHER, {"Sources": ["bids::sub-01/func/sub-01_task-rest_dir-AP_run-1_atlas-X_timeseries.tsv"]}),
    ],
    ids=["a part is gone", "standardised", "one run", "sources"],
)
def test_a_concatenation_is_skipped_and_named(tmp_path, joined, described):
    own = {"atlas-X_timeseries.tsv": joined, "atlas-X_timeseries.json": described}
    study = dataset(tmp_path, own | {"dir-AP_run-1_atlas-X_timeseries.tsv": SERIES})
    np.testing.assert_allclose(study.estimate(*OPTIONS), SERIES.corr(), atol=1e-8)
    assert "sub-01_task-rest_atlas-X_timeseries.tsv was skipped" in warnings(study)


@pytest.mark.parametrize("entities, values", [("dir-PA", OTHER), ("run-2", OTHER[:60]), ("acq-b_run-1", SERIES)])
def test_a_run_that_is_only_named_like_a_concatenation_is_kept(tmp_path, entities, values):
    study = dataset(tmp_path, {"atlas-X_timeseries.tsv": SERIES, f"{entities}_atlas-X_timeseries.tsv": values})
    study.run(*OPTIONS)
    assert len(by_run(study.out)) == 2
