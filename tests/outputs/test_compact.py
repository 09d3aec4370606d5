"""--outputs compact gives what the full outputs give, and numbers as text keep their nine digits."""

import gzip
import shutil

import numpy as np
import pytest
from helpers import Study, app, matrix, one

from bids_fc import load_study
from bids_fc.core.number_text import number_lines, parsed_numbers
from bids_fc.outputs.records import read_estimate
from bids_fc.outputs.sets import find_results

COMPACT = ("--outputs", "compact")


def test_the_group_level_and_load_study_give_the_same_from_compact_outputs(tmp_path):
    full = Study.simulate(tmp_path, "--subjects", 8, "--sessions", 1, "--volumes", 100, "--input-type", "timeseries")
    compact = Study(full.data, tmp_path / "compact")
    for study, options in ((full, ()), (compact, COMPACT)):
        study.run("--atlas", "Simulated", *options)
        study.group("--model", "group", "--permutations", 99, "--shrink")
    tables = [path.relative_to(full.out) for path in (full.out / "group").rglob("*.tsv")]
    assert len(tables) > 20
    assert [(full.out / path).read_bytes() for path in tables] == [(compact.out / path).read_bytes() for path in tables]
    np.testing.assert_array_equal(load_study(compact.out).se, load_study(full.out).se)
    assert 2 * len(list(compact.out.glob("sub-*/func/*"))) < len(list(full.out.glob("sub-*/func/*")))


@pytest.mark.parametrize("estimator", ["ca", "joint"])
def test_what_is_left_out_is_derived_again(study, estimator):
    study.run("--estimators", estimator)
    written = {stat: matrix(study.out, estimator, stat) for stat in ("se", "cilower", "ciupper", "p", "q")}
    study.run("--estimators", estimator, *COMPACT)
    assert not list(study.out.rglob("*stat-se*"))
    record = read_estimate(find_results(study.out)[0])
    for stat, expected in written.items():
        np.testing.assert_allclose(record.matrix(stat)[1], expected, rtol=1e-7, atol=1e-8)


def test_a_cifti_copy_from_before_is_removed_and_other_estimates_stay(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--volumes", 60, "--input-type", "cifti")
    study.run("--estimators", "ca", "partial")
    assert one(study.out, "*.ptseries.nii")
    study.run("--estimators", "ca", *COMPACT)
    assert [path.name.split("meas-")[-1] for path in study.out.rglob("*.nii")] == [
        "partial_stat-estimate_relmat.pconn.nii"
    ]


def test_a_table_that_is_edited_or_missing_is_refused(study):
    study.run(*COMPACT)
    path = one(study.out, "*edges.tsv.gz")
    header, *rows = gzip.decompress(path.read_bytes()).splitlines(keepends=True)
    path.write_bytes(gzip.compress(b"".join([header, *sorted(rows)])))
    shutil.copy(study.data / "participants.tsv", study.out)
    with pytest.raises(ValueError, match=r"edges\.tsv\.gz: this is not the file"):
        load_study(study.out)
    path.unlink()
    with pytest.raises(ValueError, match=r"edges\.tsv\.gz: it is missing"):
        load_study(study.out)


def test_a_page_from_before_is_drawn_again(study):
    study.run("--reports", "all")
    assert app(*study.arguments()[:-2], *COMPACT)[0] == 0
    assert one(study.out, "*edges.tsv.gz").name in (study.out / "sub-01.html").read_text()


def test_numbers_keep_nine_digits_at_any_size():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((50, 40)) * 10.0 ** rng.integers(-300, 300, (50, 1))
    values[3, 4] = np.nan
    expected = [float(f"{value:.9g}") for value in values.ravel()]
    np.testing.assert_allclose(parsed_numbers(number_lines(values)), expected, rtol=1e-15)
    assert number_lines(np.array([[1, -0.0, np.nan, 1 / 3]])) == ["1\t0\tn/a\t0.333333333"]


@pytest.mark.parametrize("cell", ["true", "null", '"1"', "[1]", "1,5", "one"])
def test_only_numbers_are_read_as_numbers(cell):
    with pytest.raises(ValueError, match="convert"):
        parsed_numbers([f"1\t{cell}"])
