"""What stays and what goes when commands follow each other in one folder, and what the user is told of it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import Study, app, contents, edit_json, one, sidecar, table

from bids_fc import load_study
from bids_fc.outputs import digests

QUICK = "--permutations", 99


@pytest.fixture
def series(released_group):
    """Twenty subjects after the participant level, without any result of the group."""
    shutil.rmtree(released_group.out)
    participant(released_group)
    return released_group


def participant(study, *options, code=0):
    arguments = "--repetition-time", 2, "--nprocs", 1, "--reports", "none", *options
    found, printed = app(study.data, study.out, "participant", *arguments)
    assert found == code, printed
    return printed


def edit_series(study, subject="00", rows=40):
    path = one(study.data / f"sub-{subject}", "*timeseries.tsv")
    table(path)[:rows].assign(A=lambda frame: frame.A + frame.B).to_csv(path, sep="\t", index=False)


def edit_people(study, path="participants.tsv", **columns):
    table(study.data / "participants.tsv").assign(**columns).to_csv(study.data / path, sep="\t", index=False)


def has(study, pattern):
    return bool([path for path in study.out.rglob(pattern) if path.parent.name != "records"])


def page(study):
    return (study.out / "group.html").read_text()


def test_answers_of_several_commands_lie_side_by_side_on_one_page(series):
    series.group("--group-by", "dx", "--alpha", 0.2, *QUICK)
    series.group("--model", "age", "--densities", 0.4, 0.6, *QUICK)
    before = contents(series.out / "group")
    edit_people(series, height=170)
    participant(series, "--outputs", "compact")
    printed = series.group("--predict", "age", "--densities", 0.8, "--reports", "group", *QUICK)
    assert "replaces the earlier files of the table of graph measures at 40% and 60%" in printed
    kept = [name for name in before if "contrast-" in name or name.endswith(("_edges.tsv", "_sample.tsv"))]
    assert "outdated" not in printed and all(contents(series.out / "group")[name] == before[name] for name in kept)
    for words in ("The model age", "The prediction of age", "groups by dx", "correction at 0.2", "keep 80% of its"):
        assert words in page(series)
    assert "averaged over the densities 40% and 60%" in page(series)


def test_new_estimates_take_the_results_at_once_and_the_next_group_command_says_so(series):
    series.group("--model", "age", "--predict", "age", "--reports", "group", *QUICK)
    edit_series(series)
    assert "the model 'age'" in participant(series, "--participant-label", "00")
    assert not [name for name in contents(series.out) if name.startswith("group") and not name.endswith(".json")]
    printed = series.group("--reports-only", "--reports", "group")
    assert "estimates have changed: the model 'age' and the prediction of age" in printed
    assert "were outdated, and have been removed" in page(series) and "outdated" not in series.group()


def test_only_what_used_an_edited_column_goes(series):
    series.group("--model", "dx", "--predict", "age", "--reports", "group", *QUICK)
    edit_people(series, dx=["a"] * 10 + ["b"] * 10)
    printed = series.group()
    assert "a table has changed: the model 'dx'" in printed and "the report group.html" in printed
    assert not has(series, "*contrast-dx*") and "beta" not in table(one(series.out, "*_edges.tsv"))
    assert has(series, "*_prediction.tsv") and has(series, "*target-age*.svg") and not has(series, "group.html")


def test_a_column_of_sites_outdates_the_caveats_that_did_not_know_it(series):
    series.group("--model", "age", *QUICK)
    edit_people(series, site=["x"] * 10 + ["y"] * 10)
    assert "a table has changed: the model 'age'" in series.group()


def test_a_labelled_model_keeps_its_runs_until_those_change(series):
    series.group("--model", "age", "--model-label", "a", "--where", "dx == a", *QUICK)
    series.group("--shrink", "--where", "dx == a")
    assert "has since taken other runs or estimates: the shrinkage" in series.group()
    edit_series(series, "01")
    participant(series)
    assert has(series, "*model-a*_edges.tsv")
    edit_series(series, "02")
    assert "the model 'age' where dx == a" in participant(series) and not has(series, "*model-a*")


def test_a_result_whose_table_is_not_here_is_kept_with_a_doubt(series):
    edit_people(series, path="other.tsv", iq=range(20))
    series.group("--model", "iq", "--participants-file", series.data / "other.tsv", *QUICK)
    (series.data / "other.tsv").rename(series.data / "away.tsv")
    assert "could not be checked" in series.group("--reports", "group")
    assert "could not be checked, because an input cannot be read" in page(series) and "The model iq" in page(series)
    (series.data / "away.tsv").rename(series.data / "other.tsv")
    series.group("--reports-only", "--reports", "group")
    assert "could not be checked" not in page(series)


def test_a_result_that_lacks_a_file_is_not_shown(series):
    series.group("--model", "age", *QUICK)
    one(series.out, "*components.tsv").unlink()
    series.group("--reports", "group")
    assert "are missing, so it is not shown" in page(series) and has(series, "*_model.json")


def test_bad_input_a_dry_run_and_a_full_disk_lose_nothing(series, monkeypatch):
    series.group("--model", "age", "--reports", "group", *QUICK)
    before, write = contents(series.out), Path.write_bytes
    series.group("--model", "nothing", code=64)
    assert "replaces the earlier files" in series.group("--model", "dx", "--dry-run")
    participant(series, "--overwrite", "--confounds", "nothing", code=66)
    assert contents(series.out) == before

    def until_full(path, content):
        if "_edges.tsv" in path.name:
            raise OSError(28, "No space left on device")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", until_full)
    series.group("--model", "dx", *QUICK, code=73)
    participant(series, "--outputs", "compact", code=73)
    # The run's own step has succeeded, and its compact form has no series.
    kept = {name: content for name, content in before.items() if "/log/" not in name and "timeseries.tsv" not in name}
    assert kept.items() <= contents(series.out).items()


def test_an_edited_record_cannot_remove_other_files(series):
    series.group("--shrink")
    path = one(series.out, "*result-shrinkage.json")
    edit_json(path, Files=["README.md", "group/../README.md"], Tables={"ca": "other"})
    assert "the shrinkage" in series.group() and (series.out / "README.md").exists()


def test_a_damaged_record_leaves_its_result_unchecked(series):
    series.group("--shrink")
    one(series.out, "*result-shrinkage.json").write_text("{")
    assert "could not be checked" in series.group() and has(series, "*_shrinkage.tsv")


def test_cohorts_that_share_shrunk_files_do_not_share_their_record(cohort):
    cohort.group("--shrink")
    assert "a later result has the same files: the shrinkage" in cohort.group("--shrink", "--session-label", 1)
    assert len(list(cohort.out.glob("group/shrunk/*.tsv"))) == len(table(one(cohort.out, "*_shrinkage.tsv"))) == 10


def test_results_of_an_earlier_release_are_kept_and_said_to_be_unchecked(released_group):
    study = released_group
    asked = {
        name: content for name, content in contents(study.out).items() if "contrast-" in name and ".svg" not in name
    }
    edit_series(study)
    assert "results of an earlier release may be outdated" in participant(study)
    assert "could not be checked" in study.group("--reports", "group")
    assert asked.items() <= contents(study.out).items() and len(list(study.out.glob("group/shrunk/*"))) == 40
    for title in ("model", "model (kept)", "prediction", "comparison (dx)", "shrinkage", "densities"):
        assert f"earlier releases kept no digest of the inputs: the {title}." in page(study)
    for words in ("The model dx + age", "The model age (kept)", "The prediction of age", "Rank tests of the groups"):
        assert words in page(study)

    study.group("--model", "age", *QUICK)
    assert has(study, "*target-age*.svg") and not has(study, "*Toy_contrast-dx*edges.svg")
    assert not has(study, "*contrast-dx*beta*") and has(study, "*contrast-dx*stat-h_*") and has(study, "*model-kept*")
    assert not has(study, "group.html")


def test_an_earlier_releases_page_is_drawn_again_from_its_files(released_group):
    (released_group.out / "group/task-rest_atlas-Toy_meas-ca_mynotes.tsv").write_text("mine")
    figures = set(contents(released_group.out / "group/figures"))
    released_group.group("--reports-only", "--reports", "group")
    assert len(set(contents(released_group.out / "group/figures"))) == len(figures)
    released_group.group()
    assert has(released_group, "*mynotes.tsv")


def test_an_earlier_releases_figures_outlast_its_page(released_group):
    answers = {name for name in contents(released_group.out) if "contrast-" in name or "target-" in name}
    assert "the report group.html" in released_group.group()
    assert answers <= set(contents(released_group.out)) and not has(released_group, "*_mean.svg")


def test_the_recipes_of_the_digests_stay_as_they_are(released_group, tmp_path):
    """Otherwise an upgrade would remove every user's results."""
    released_group.group("--model", "age", *QUICK)
    records = [
        json.loads(one(released_group.out, f"*_meas-ca_result-{name}.json").read_text()) for name in ("model", "means")
    ]
    (tmp_path / "image").write_bytes(bytes(range(251)) * 80_000)
    found = [
        records[0]["Estimates"]["ca"],
        *(record["Tables"]["ca"] for record in records),
        digests.file_digest(tmp_path / "image"),
    ]
    assert found == ["8659a58f0521fecc", "b001bdd32d208cbf", "2136d2ba9687e79a", "1f247c4a17ae0827"]


def test_a_large_image_is_known_by_its_start_its_middle_and_its_end(tmp_path):
    path, found = tmp_path / "image", set()
    for start in (0, 9_000_000, 19_900_000, 20_000_000):
        path.write_bytes((bytes(start) + b"x" * 100_000).ljust(20_000_000, b"\0")[:20_000_000])
        found.add(digests.file_digest(path))
    assert len(found) == 4


def test_a_changed_run_takes_the_estimates_that_are_not_made_again(series):
    participant(series, "--estimators", "ca", "partial", "--participant-label", "00", "01", "--reports", "all")
    participant(series, "--desc", "other", "--participant-label", "00")
    edit_series(series)
    printed = participant(series, "--participant-label", "00", "01")
    assert "meas-partial: The earlier outputs were removed as outdated, because sub-00_task-rest" in printed
    assert not has(series, "sub-00*partial*") and has(series, "sub-01*partial*") and has(series, "sub-00*desc-other*")
    assert "Removed as outdated: sub-00.html" in printed and [path.name for path in series.out.glob("*.html")] == [
        "sub-01.html"
    ]


def test_a_new_sidecar_takes_them_too(series):
    participant(series, "--estimators", "partial", "--participant-label", "00")
    one(series.data / "sub-00", "*timeseries.tsv").with_suffix(".json").write_text("{}")
    assert "timeseries.json has changed" in participant(series, "--participant-label", "00")


@pytest.mark.parametrize(
    "options, stays",
    [((), False), (("--low-pass", 0.02), True), (("--low-pass", 0.02, "--overwrite"), False)],
)
def test_a_job_whose_only_run_is_skipped(released_group, options, stays):
    """The outputs are an earlier release's, so they have no digests of their inputs."""
    path = one(released_group.data / "sub-00", "*timeseries.tsv")
    frame = table(path)
    frame[: 0 if options else 34] = np.nan
    frame.to_csv(path, sep="\t", index=False, na_rep="n/a")
    assert "Skipped" in participant(released_group, "--participant-label", "00", *options, code=65)
    assert has(released_group, "sub-00*stat-estimate_relmat.tsv") == stays


def test_overwriting_with_combined_runs_takes_the_single_ones(series):
    for run in (1, 2):
        path = series.data / "sub-00/func/sub-00_task-rest_atlas-Toy_timeseries.tsv"
        shutil.copy(path, path.with_name(path.name.replace("rest", f"rest_run-{run}")))
    path.unlink()
    participant(series)
    assert "combine the runs in another way" in participant(series, "--combine-runs", "--overwrite")
    assert "20 subjects, 20 runs" in series.group()


def test_the_pooled_activation_goes_with_the_last_of_its_runs(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--task", "--runs", 2, "--volumes", 100)
    study.run("--estimators", "ss")
    assert len(list(study.out.rglob("*activation.tsv"))) == 3
    for path in study.data.rglob("*confounds*.tsv"):
        path.write_text(path.read_text() + "\n")
    study.run()
    assert not has(study, "*activation*")


def test_copies_follow_their_originals_and_serve_where_those_are_not_found(series, tmp_path):
    (raw := tmp_path / "raw/phenotype").mkdir(parents=True)
    (raw.parent / "README").touch()
    pd.DataFrame({"participant_id": range(20), "iq": range(100, 120)}).to_csv(raw / "iq.tsv", sep="\t", index=False)
    participant(series, "--raw-dataset", raw.parent)
    assert "sourcedata" not in series.group("--model", "iq", *QUICK)

    edit_people(series, age=range(50, 70))
    with pytest.warns(UserWarning, match="changed since they were copied.*participants.tsv"):
        assert load_study(series.out).table.age.tolist() == list(range(50, 70))
    shutil.rmtree(raw)
    printed = series.group()
    assert "sourcedata/phenotype/iq.tsv was removed" in printed and not has(series, "*iq*")

    shutil.rmtree(series.data)
    series.data.mkdir()
    assert "originals were not found: sourcedata/participants.tsv" in series.group("--model", "age", *QUICK)
    assert "from 50 to 69" in sidecar(series.out, "_model")["Coding"][0]


@pytest.mark.parametrize("transfer", [shutil.copytree, shutil.move])
def test_a_project_that_is_copied_or_moved_is_checked_against_its_own_tables(series, tmp_path_factory, transfer):
    project, elsewhere = series.out.parent, tmp_path_factory.mktemp("elsewhere") / "project"
    (project / "networks.tsv").write_text("name\tnetwork\nA\tX\nB\tX\nC\tY\nD\tY\n")
    edit_people(series, path="../other.tsv", iq=range(20))
    series.group("--model", "iq", "--model-label", "a", "--participants-file", project / "other.tsv", *QUICK)
    series.group("--model", "age", "--model-label", "b", "--network-table", project / "networks.tsv", *QUICK)
    transfer(project, elsewhere)
    if project.exists():
        edit_people(series, path="../other.tsv", iq=range(20, 40))
    moved = Study(elsewhere / "data", elsewhere / "out")
    assert "Warning" not in moved.group("--reports-only")

    edit_people(moved, path="../other.tsv", iq=range(40, 60))
    assert "a table has changed: the model 'iq' (a)." in moved.group("--reports-only")
    (moved.data / "participants.tsv").unlink()
    assert "sourcedata/participants.tsv was removed" in moved.group() and not has(moved, "*model-b*")


def test_an_output_folder_that_is_moved_alone_still_finds_the_tables(series, tmp_path_factory):
    edit_people(series, path="../other.tsv", iq=range(20))
    series.group("--model", "iq", "--participants-file", series.data.parent / "other.tsv", *QUICK)
    moved = Study(series.data, Path(shutil.move(series.out, tmp_path_factory.mktemp("elsewhere"))))
    assert "Warning" not in moved.group("--reports-only") and len(load_study(moved.out).table.iq) == 20
    edit_people(series, path="../other.tsv", iq=range(20, 40))
    assert "a table has changed: summaries of the cohort and the model 'iq'" in moved.group("--reports-only")


def test_a_missing_table_of_networks_gives_a_doubt_and_no_removal(series):
    (networks := series.data / "networks.tsv").write_text("name\tnetwork\nA\tX\nB\tX\nC\tY\nD\tY\n")
    series.group("--model", "age", "--network-table", networks, *QUICK)
    networks.unlink()
    printed = series.group()
    assert "could not be checked" in printed and "Removed" not in printed


def test_removals_are_foretold_by_a_dry_run_and_told_once_even_when_quiet(series):
    series.group("--model", "age", "--model-label", "a", *QUICK)
    series.group("--model", "age", "--predict", "age", *QUICK)
    edit_people(series, age=range(50, 70))
    titles = "the model 'age' (a), the model 'age' and the prediction of age"
    assert f"would remove as outdated, because a table has changed: {titles}." in series.group("--dry-run")
    assert "the prediction" not in series.group("--dry-run", "--predict", "age") and has(series, "*model-a*")
    (told,) = [line for line in series.group("--quiet").splitlines() if "Removed" in line]
    assert told.count("the model 'age'") == 2 and told.count("the prediction of age") == 1


def test_overwriting_names_the_estimators_that_it_does_not_make_again(series):
    participant(series, "--estimators", "partial", "--participant-label", "00", "01")
    printed = participant(series, "--low-pass", 0.1, "--overwrite", "--participant-label", "00", "--quiet")
    assert [line for line in printed.splitlines() if "removed" in line] == [
        "Warning: sub-00_task-rest_atlas-Toy_meas-partial: The earlier outputs were removed as outdated, because "
        "--overwrite gave their run other settings."
    ]
    assert not has(series, "sub-00*partial*") and has(series, "sub-01*partial*")


def test_a_kept_model_is_drawn_with_its_own_networks(series):
    (networks := series.data / "networks.tsv").write_text("name\tnetwork\nA\tX\nB\tY\nC\tX\nD\tY\n")
    series.group("--model", "age", "--network-table", networks, "--reports", "group", *QUICK)
    drawn = one(series.out, "*contrast-age*_edges.svg").read_bytes()
    series.group("--reports", "group")
    assert one(series.out, "*contrast-age*_edges.svg").read_bytes() == drawn
    assert drawn.index(b">C<") < drawn.index(b">B<")


def test_a_dry_run_ends_with_one_if_a_cohort_has_a_problem(series):
    participant(series, "--estimators", "partial", "--participant-label", "00", "01")
    assert "No result for" in series.group("--predict", "age", "--dry-run", code=1)
