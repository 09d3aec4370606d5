"""What --help says of each kind of option, what a config file's paths mean, and what becomes of an output folder."""

import json
import re

import pytest
from helpers import app, edit_json, one
from inputs.series_data import SERIES, dataset

RUN = {"atlas-Own_timeseries.tsv": SERIES, "atlas-Own_timeseries.json": {"RepetitionTime": 2}}


@pytest.fixture
def series(tmp_path):
    return dataset(tmp_path, RUN)


def test_the_short_help_fits_a_page_and_names_only_options_that_there_are():
    (code, short), whole = app("--help"), app("--help-all")[1]
    assert code == 0 and app("-h")[1] == short
    assert len(short.splitlines()) <= 80 and max(map(len, short.splitlines())) <= 80
    assert re.findall(r"^  ([a-z]+)  ", short, re.M) == ["joint", "reml", "ca", "gppi"]
    before_group, _, of_group = short.partition("Group level:")
    assert "--seed-maps" in before_group and "--harmonize" in of_group and "--reml" not in short
    assert set(re.findall(r"--[a-z-]+", short)) < set(re.findall(r"--[a-z-]+", whole))


def test_help_gives_each_option_its_value_its_estimators_and_its_default():
    text = " ".join(app("--help-all")[1].split())
    expected = [
        "--estimators NAME [NAME ...] joint, reml, ca,",
        "--min-coverage SHARE the share of a region that must hold usable voxels (default: 0.5) --",
        "--input-type {auto,cifti,gifti,timeseries,volume} the kind of run to read;",
        "--radius N [lca, lr, ld, lrd] the radius of a neighbourhood, in voxels or mesh edges (default: 1) --",
        "--gs-band LOW-HIGH [gs, gsf] the pass band in Hz, or none (default: 0.01-0.1) --",
        "--wavelet VALUE la8,",
        "--connected add a spanning tree, so that the network is connected Running:",
        "--session-label LABEL [LABEL ...] the sessions to take, with or without ses- (default: all) --",
    ]
    assert [words for words in expected if words not in text] == [] and "--high_pass" not in text


def test_a_config_files_paths_start_at_its_folder_and_its_names_stay_names(series, tmp_path):
    (tmp_path / "places.tsv").write_text("name\tnetwork\nA\tFront\n")
    (config := tmp_path / "own.toml").write_text('atlas = "Own"\n[regions]\nnetwork-table = "places.tsv"\n')
    code, printed = app(series.data, series.out, "participant", "--config", config, "--reports", "none", "--model", "x")
    assert code == 0 and "Front" in one(series.out, "sub-*nodeindices.tsv").read_text()
    assert "The participant level does not use --model." in printed
    assert "Subjects: 1\nRuns: 1 (timeseries)\nAtlases: Own\nEstimators: ca\n" in printed and "Device" not in printed
    assert printed.endswith(f"Written: 1 estimate in {series.out}. Skipped: 0. Failed: 0.\n")


def test_a_second_command_keeps_the_users_files_and_sweeps_its_own_leftovers(series):
    series.run("--atlas", "Own")
    estimate = one(series.out, "*stat-estimate_relmat.tsv")
    left, foreign = (estimate.with_name(f".{name}.0123abcd.part") for name in (estimate.name, "other.tsv"))
    left.touch()
    foreign.touch()
    (series.out / ".bidsignore").write_text("mine\nlogs\n")
    (series.out / "README.md").rename(series.out / "README")
    edit_json(series.out / "atlas-Own_description.json", License="CC0")
    series.run("--atlas", "Own", "--overwrite", "--high-pass", 0.01)
    hidden = (series.out / ".bidsignore").read_text().split()
    assert hidden[:3] == ["mine", "logs", "*.html"] and hidden.count("logs") == 1
    assert (left.exists(), foreign.exists(), (series.out / "README.md").exists()) == (False, True, False)
    assert json.loads((series.out / "atlas-Own_description.json").read_text())["License"] == "CC0"
