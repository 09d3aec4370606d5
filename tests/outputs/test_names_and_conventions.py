"""The length of outputs' names, and what BIDS and pybids expect of their sidecars."""

import json
from importlib.resources import files

import pandas as pd
from bids.layout import parse_file_entities
from helpers import one, table


def test_every_matrix_names_the_table_of_its_regions(cohort):
    options = "--model", "group", "--model-label", "m", "--group-by", "group", "--shrink", "--permutations", 99
    cohort.group(*options)
    sidecars = [*cohort.out.glob("group/**/*_relmat.json"), *cohort.out.glob("sub-01/**/*_relmat.json")]
    assert all(
        any(part in path.name for path in sidecars) for part in ("model-m", "stat-shrunk", "stat-mean", "sub-01")
    )
    for path in sidecars:
        (uri,) = json.loads(path.read_text())["NodeFiles"]
        regions = table(cohort.out / uri.removeprefix("bids::")).name
        assert ["Node", *regions] == path.with_suffix(".tsv").read_text().partition("\n")[0].split("\t")


def test_a_matrix_of_networks_names_no_table_of_regions(analysed):
    path = one(analysed.out / "sub-01/ses-1", "*_stat-networks_relmat.json")
    assert "NodeFiles" not in json.loads(path.read_text())


def test_an_atlas_is_described_under_the_key_of_bids_and_the_released_one(analysed):
    described = json.loads(one(analysed.out, "atlas-*_description.json").read_text())
    assert described["Name"] == described["AtlasName"] == "Simulated"


def test_pybids_is_given_the_feature_and_the_target():
    config = ["bids", "derivatives", str(files("bids_fc") / "data/pybids.json")]
    found = parse_file_entities("/out/task-rest_feature-clean_target-iq_meas-ca_stat-n_relmat.tsv", config=config)
    assert (found["feature"], found["target"]) == ("clean", "iq")


def test_a_runs_names_may_reach_the_limit_and_are_refused_beyond_it(study):
    atlas = study.atlas.rename(study.atlas.with_name(f"atlas-{'A' * 60}_dseg.nii.gz"))
    stem = study.bold.name.replace("_desc-preproc_bold.nii.gz", f"_atlas-{'A' * 60}_meas-ca_desc-")
    room = 240 - len(stem + "_stat-betaciupper_relmat.pconn.nii")
    study.refused(64, "limit of 240 characters", "'desc'", options=["--atlas", atlas, "--desc", "d" * (room + 1)])
    study.run("--atlas", atlas, "--desc", "d" * room, "--split-half")


def test_long_levels_are_refused_before_their_comparison_is_computed(cohort):
    people = table(cohort.data / "participants.tsv")
    people["c" * 60] = pd.Series(["a" * 60, "b" * 60] * 5)
    people.to_csv(cohort.data / "participants.tsv", sep="\t", index=False)
    assert "limit of 240 characters" in cohort.group("--group-by", "c" * 60, "--dry-run", code=64)
