"""The group level's warning about runs that hold data at different frequencies."""

import json
import re

import numpy as np
import pytest
from helpers import app, edit_json
from simulations.disturbances import butterworth

from bids_fc.quality.bands import Band, UnlikeBands, unlike_bands

OWN = (0.01, 0.25)


def compared(*earlier, own=OWN, **options):
    return unlike_bands({f"run{number}": Band(own, band) for number, band in enumerate(earlier)}, **options)


def test_the_advice_lies_within_every_band():
    found = compared((0.0201, 0.1201), (0, 0.0809), (0, 0.11))
    assert found == UnlikeBands("run1", "run0", pytest.approx(0.1 / 0.0709), high_pass=0.021, low_pass=0.08)
    assert compared((0.1, 0.25), (0, np.inf)) == UnlikeBands("run0", "run1", pytest.approx(1.6), 0.1, None)


def test_bands_are_alike_if_they_differ_little_or_only_where_nobody_looks():
    assert compared() is None and compared((0, 0.11), (0, 0.139)) is None and compared((0, 0.11), (0, 0.141))
    assert compared((0, 0.08), (0, 0.2), own=(0.01, 0.08)) is None
    assert compared((0, 0.15), (0, np.inf), max_frequency=0.15) is None
    assert unlike_bands({"slow": Band((0, 0.2)), "fast": Band((0, 0.7))}) is None


def test_following_the_advice_makes_the_degrees_of_freedom_alike(tmp_path):
    rng, data = np.random.default_rng(0), tmp_path / "data"
    for subject, low_pass in enumerate([0.06, 0.06, 0.13, 0.13]):
        func = data / f"sub-{subject}/func"
        func.mkdir(parents=True)
        series = butterworth(rng.standard_normal((30, 300)), 2.0, band=(0.01, low_pass))
        np.savetxt(func / f"sub-{subject}_task-rest_atlas-Mine_timeseries.tsv", series.T, delimiter="\t")
    (data / "task-rest_timeseries.json").write_text('{"RepetitionTime": 2, "ConfoundRegressors": []}')

    def said(out, *options):
        code, text = app(data, out, "group", "--reports", "none", *options)
        assert code == 0
        return " ".join(text.split())

    def dofs(out, *options):
        app(data, out, "participant", "--estimators", "ca", "--reports", "none", *options)
        return [json.loads(path.read_text())["InformativeDimensions"] for path in out.glob("sub-*/*/*timeseries.json")]

    before = dofs(tmp_path / "first")
    advice = re.search(r"--high-pass \S+ --low-pass [\d.]+\d", said(tmp_path / "first"))[0].split()
    assert max(before) > 1.8 * min(before) and 0.06 < float(advice[3]) < 0.08
    assert "--low-pass" not in said(tmp_path / "first", "--participant-label", "0", "1")

    after = dofs(tmp_path / "second", *advice)
    assert max(after) < 1.15 * min(after) and "--low-pass" not in said(tmp_path / "second")

    # An earlier release did not record the band, which must not pass for a whole one.
    for path in (tmp_path / "first").glob("sub-[123]/*/*timeseries.json"):
        earlier = json.loads(path.read_text())["EarlierCleaning"]
        del earlier["FilledBand"]
        edit_json(path, EarlierCleaning=earlier)
    assert "--low-pass" not in said(tmp_path / "first")
