"""Series as AFNI, FSL, CONN, NumPy and UK Biobank write them, and with the regions in rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import app, matrix
from scipy import signal

from bids_fc.errors import DataError
from bids_fc.inputs.formats.series_tables import read_series

REGIONS, VOLUMES = 12, 80
RNG = np.random.default_rng(0)
SLOW = signal.lfilter([1], [1, -0.7], RNG.standard_normal((VOLUMES, REGIONS)), axis=0).round(5)
RAW = (10 * SLOW + RNG.uniform(8000, 12000, REGIONS)).round(4)
NAMES = tuple(f"Area{number}L" for number in range(REGIONS))
MEANS = tuple(f"Mean_{number}" for number in range(1, REGIONS + 1))
CONN = tuple(f"networks.Net ({number},-50,20) Heschl's" for number in range(REGIONS))


def text(values, between="\t", before=""):
    return "".join(before + between.join(map(str, row)) + "\n" for row in values.tolist())


def read(tmp_path, content):
    path = tmp_path / "series.tsv"
    path.write_text(content)
    return read_series(path)


FORMS = {
    "FSL": (text(RAW, "  ").replace("\n", "  \n"), ()),
    "padded": (text(RAW, "   ", before="  "), ()),
    "NumPy": ("# made here\n# " + " ".join(NAMES) + "\n" + text(RAW, " "), NAMES),
    "only a comment": ("# mean series, cleaned\n" + text(RAW), ()),
    "a comment above the header": ("#" + "\t".join(MEANS) + "\n" + "\t".join(NAMES) + "\n" + text(RAW), NAMES),
    "C-PAC": ("#File,Sub-brick\n#" + "  ,".join(MEANS) + "\n" + text(RAW, ","), MEANS),
    "3dROIstats": ("File\tSub-brick\t" + " \t".join(MEANS) + "\n" + text(RAW, before="run.nii\t0[?]\t"), MEANS),
    "MATLAB": ("% 12 regions\n" + text(RAW, ","), ()),
    "Excel": ("sep=;\n" + ";".join(NAMES) + "\n" + text(RAW, ";"), NAMES),
    "CONN": ("\t".join(CONN) + "\n" + text(RAW), CONN),
    "CONN, decimal commas": ("\t".join(CONN) + "\n" + text(RAW).replace(".", ",").replace("\t", "00\t"), CONN),
    "CONN, quoted": (pd.DataFrame(RAW, columns=CONN).to_csv(index=False), CONN),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_tools_text_gives_its_values_and_names(tmp_path, form):
    content, names = FORMS[form]
    table = read(tmp_path, content)
    np.testing.assert_array_equal(table.values, RAW)
    assert (table.names, table.notes) == (names, ())


def in_rows(values, index=None, prefix=None, header=True):
    frame = pd.DataFrame(values.T, index=index)
    return (frame.add_prefix(prefix) if prefix else frame).to_csv(sep="\t", header=header, index=index is not None)


CENTRED = (SLOW - SLOW.mean(axis=0)).round(5)
NUMBERS = tuple(map(str, range(REGIONS)))
TRANSPOSED = {
    "time points": (in_rows(SLOW, prefix="timepoint_"), SLOW, (), "counts volumes"),
    "Biobank": (in_rows(RAW, pd.Index(NAMES, name="label_name"), "timepoint_"), RAW, NAMES, "baseline"),
    "named rows": (in_rows(SLOW, NAMES, header=False), SLOW, NAMES, "rows have names"),
    "R": (in_rows(SLOW, NAMES, "V"), SLOW, NAMES, "rows have names"),
    "baselines": (in_rows(RAW, header=False), RAW, (), "baseline"),
    "smooth": (in_rows(SLOW, header=False), SLOW, (), "smooth"),
    "pandas": (in_rows(CENTRED, range(REGIONS)), CENTRED, NUMBERS, "centred"),
    "MATLAB": (in_rows(RAW, prefix="ts"), RAW, (), "baseline"),
}


@pytest.mark.parametrize("form", TRANSPOSED)
def test_regions_in_rows_are_transposed_with_a_note(tmp_path, form):
    content, values, names, sign = TRANSPOSED[form]
    table = read(tmp_path, content)
    np.testing.assert_array_equal(table.values, values)
    assert table.names == names
    assert sign in table.notes[0] and f"{REGIONS} regions and {VOLUMES} volumes" in table.notes[0]


def test_whitened_series_of_similar_neighbours_are_not_transposed(tmp_path):
    white = SLOW.T
    for content in (
        text(white - white.mean(axis=0)),
        text(white + 100 * RNG.standard_normal(VOLUMES)),
        "\t".join(f"ROI_{number}" for number in range(VOLUMES)) + "\n" + text(white),
        text(RNG.standard_normal(white.shape)),
    ):
        assert read(tmp_path, content).values.shape == white.shape
    assert "Transpose the table if" in read(tmp_path, text(white - white.mean(axis=0))).notes[0]
    assert read(tmp_path, text(np.hstack([CENTRED, CENTRED[::-1]]))).notes == ()


def test_real_series_are_turned_the_right_way_from_either(tmp_path, shared):
    children = sorted(shared.glob("data/cohort/sub-*/func/*_timeseries.tsv"))[::10]
    pipelines, spheres = np.load(shared / "data/pipelines.npz"), np.load(shared / "data/spheres.npz")
    slow = [*(np.loadtxt(path, skiprows=1) for path in children), *pipelines["abcd"][:3, ::2].astype(float)]
    for series in slow:
        for written in (series, series.T):
            np.testing.assert_array_equal(read(tmp_path, text(written)).values, series)
    whitened = spheres["series01"].T.astype(float)
    np.testing.assert_array_equal(read(tmp_path, text(whitened)).values, whitened)


@pytest.mark.parametrize("above", ["R", "labels", "coordinates"])
def test_row_names_and_rows_of_labels_are_left_out_with_a_note(tmp_path, above):
    quoted, places = " ".join(f'"{name}"' for name in NAMES), np.arange(3 * REGIONS).reshape(3, -1) % 7
    content = {
        "R": quoted + "\n" + "".join(f'"{row + 1}" ' + text(RAW[row : row + 1], " ") for row in range(VOLUMES)),
        "labels": quoted + "\n" + text(1000 + places[:1], " ") + text(RAW, " "),
        "coordinates": text(places + 0.0, " ").replace(".0", ".000") + text(RAW, " "),
    }
    table = read(tmp_path, content[above])
    np.testing.assert_array_equal(table.values, RAW)
    assert table.notes and (table.names == NAMES or above == "coordinates")


def test_labels_are_told_from_a_volume_if_they_stand_apart_in_one_column(tmp_path):
    content = "\t".join(NAMES) + "\n" + text(np.arange(REGIONS)[None]) + text(SLOW)
    np.testing.assert_array_equal(read(tmp_path, content).values, SLOW)


def test_a_header_with_an_empty_cell_is_no_title(tmp_path):
    assert read(tmp_path, "Left\t\tRight\n" + text(RAW[:, :3])).names == ("Left", "", "Right")


def test_columns_with_baselines_are_regions_whatever_the_names_say(tmp_path):
    wide = np.hstack([RAW, RAW[::-1] + 500])
    frame = pd.DataFrame(wide).add_prefix("T")
    np.testing.assert_array_equal(read(tmp_path, frame.to_csv(sep="\t", index=False)).values, wide)
    with pytest.raises(DataError, match="first column holds text"):
        read(tmp_path, frame.add_prefix("swrf", axis=0).to_csv(sep="\t", header=False))


def test_a_column_of_text_beside_named_regions_is_refused(tmp_path):
    frame = pd.DataFrame(RAW, columns=NAMES, index=[f"scan{number}" for number in range(VOLUMES)])
    with pytest.raises(DataError, match="first column holds text, such as 'scan0'"):
        read(tmp_path, frame.to_csv(sep="\t"))


@pytest.mark.parametrize("cell", ["#DIV/0!", "about 3.14", "inf"])
def test_a_bad_cell_does_not_turn_the_first_volume_into_a_header(tmp_path, cell):
    with pytest.raises(DataError, match="in its first row is not clearly a number"):
        read(tmp_path, cell + "\t" + text(RAW).partition("\t")[2])


def test_a_title_names_no_region_and_a_total_is_pointed_out(tmp_path):
    table = read(tmp_path, "My study" + "\t" * (REGIONS - 1) + "\n" + text(RAW))
    np.testing.assert_array_equal(table.values, RAW)
    assert table.names == () and "title" in table.notes[0]
    assert "Total" in read(tmp_path, in_rows(RAW, (*NAMES[1:], "Total"), "t")).notes[-1]


def test_a_table_ending_in_1d_is_read_unless_there_is_a_tsv(tmp_path):
    func = tmp_path / "data/sub-01/func"
    func.mkdir(parents=True)
    (tmp_path / "data/task-rest_timeseries.json").write_text('{"RepetitionTime": 2}')
    for ending, values in (("1D", RAW), ("tsv", SLOW[:, ::-1])):
        (func / f"sub-01_task-rest_atlas-Mine_timeseries.{ending}").write_text(text(values))
        assert (
            app(tmp_path / "data", tmp_path / ending, "participant", "--estimators", "ca", "--reports", "none")[0] == 0
        )
        np.testing.assert_allclose(matrix(tmp_path / ending), np.corrcoef(values.T), atol=1e-5)
