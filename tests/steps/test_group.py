"""Who is analysed together, who is left out, and what the user is told."""

import json
import shutil

import numpy as np
import pytest
from helpers import Study, app, by_run, edges, edit_json, matrix, one, subject_z, table
from scipy import stats

FEW_DRAWS = "--permutations", 99


def of_group(cohort, stat, before="*atlas-Simulated"):
    return edges(matrix(cohort.out / "group", "ca", stat, before))


def add_columns(cohort, **columns):
    path = cohort.data / "participants.tsv"
    table(path).assign(**columns).to_csv(path, sep="\t", index=False, na_rep="n/a")


def rename(folder, old, new):
    for path in list(folder.rglob(f"*{old}*.*")):
        path.rename(path.with_name(path.name.replace(old, new)))


def test_runs_are_averaged_first_and_missing_edges_counted(cohort):
    shutil.rmtree(cohort.out / "sub-01/ses-2")
    path = one(cohort.out / "sub-01", "*meas-ca_stat-estimate_relmat.tsv")
    changed = table(path, index_col=0)
    changed.iloc[0, 1] = changed.iloc[1, 0] = np.nan
    changed.to_csv(path, sep="\t", na_rep="n/a")
    cohort.group()
    np.testing.assert_allclose(of_group(cohort, "mean"), np.tanh(np.nanmean(subject_z(cohort.out), axis=0)), atol=1e-8)
    assert of_group(cohort, "n").tolist() == [9] + [10] * 27
    assert table(one(cohort.out / "group", "*meas-ca_reliability.tsv")).n[0] == 9


def test_a_model_of_session_is_the_paired_test(cohort):
    cohort.group("--model", "session", "--model-label", "paired", *FEW_DRAWS)
    z = np.arctanh(by_run(cohort.out))
    np.testing.assert_allclose(
        of_group(cohort, "beta", "*model-paired_contrast-session"), np.mean(z[1::2] - z[::2], axis=0), atol=1e-7
    )
    np.testing.assert_allclose(of_group(cohort, "pmodel", "*"), stats.ttest_rel(z[1::2], z[::2]).pvalue, rtol=1e-5)


def test_a_model_of_task_joins_the_tasks(cohort):
    for folder in cohort.out.glob("sub-*/ses-2"):
        rename(folder, "task-rest", "task-movie")
    cohort.group("--model", "task", *FEW_DRAWS)
    z = np.arctanh(by_run(cohort.out))
    np.testing.assert_allclose(of_group(cohort, "beta", "*contrast-task"), np.mean(z[::2] - z[1::2], axis=0), atol=1e-7)


def test_families_are_clusters_and_only_the_named_term_is_tested(cohort):
    add_columns(cohort, family=list("aabbccddee"))
    cohort.group("--model", "group * session", "--test", "group:session", "--cluster", "family", *FEW_DRAWS)
    z = np.arctanh(by_run(cohort.out))
    change = z[1::2] - z[::2]
    np.testing.assert_allclose(
        of_group(cohort, "pmodel", "*groupXsession"), stats.ttest_rel(change[1::2], change[::2]).pvalue, rtol=1e-5
    )
    assert len(list(cohort.out.glob("group/*stat-beta_relmat.tsv"))) == 1


def test_three_groups_are_adjusted_over_pairs_too(cohort):
    add_columns(cohort, arm=list("aaabbbcccc"))
    cohort.group("--group-by", "arm", "--correction", "bh", *FEW_DRAWS)
    p, q = ([of_group(cohort, f"{kind}{pair}", "*arm") for pair in ("aVsb", "aVsc", "bVsc")] for kind in "pq")
    np.testing.assert_allclose(np.ravel(q), stats.false_discovery_control(np.ravel(p)), rtol=1e-6)
    absolute = table(one(cohort.out, "*meanabsolute.tsv"))[1:]
    np.testing.assert_allclose(absolute.p_bonferroni, np.minimum(3 * absolute.p, 1), rtol=1e-6)


def test_limits_exclude_runs_with_their_reasons(cohort):
    edit_json(one(cohort.out / "sub-02/ses-1", "*timeseries.json"), FramewiseDisplacement=[0.9] * 150)
    edit_json(one(cohort.out / "sub-03/ses-2", "*timeseries.json"), CensoredVolumes=list(range(100)))
    cohort.group("--max-mean-fd", 0.5, "--min-seconds", 120)
    runs = table(one(cohort.out, "*_runs.tsv"))
    assert runs.reason.dropna().to_dict() == {
        2: "mean FD of 0.9 mm is over --max-mean-fd 0.5",
        5: "100 seconds left are under --min-seconds 120",
    }
    z = np.where(np.c_[runs.included], np.arctanh(by_run(cohort.out)), np.nan).reshape(10, 2, -1)
    np.testing.assert_allclose(of_group(cohort, "mean"), np.tanh(np.nanmean(z, axis=1).mean(axis=0)), atol=1e-8)


def test_a_term_that_goes_with_motion_is_warned_of(cohort):
    assert "ead motion" not in cohort.group("--model", "session", *FEW_DRAWS)
    for number, path in enumerate(sorted(cohort.out.glob("sub-*/ses-2/func/*timeseries.json"))):
        edit_json(path, FramewiseDisplacement=[0.4 + number / 100] * 150)
    assert "Head motion is higher for session 2 than for session 1 (p < 0.0001)" in cohort.group(
        "--model", "session", *FEW_DRAWS
    )


def test_groups_that_differ_in_length_are_compared_on_the_rate(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 10, "--sessions", 1, "--volumes", 240, "--input-type", "timeseries")
    for path in sorted(study.data.rglob("*timeseries.tsv"))[::2]:
        table(path)[:110].to_csv(path, sep="\t", index=False)
    study.run("--atlas", "Simulated", "--estimators", "gsf")
    printed = study.group("--group-by", "group", *FEW_DRAWS)
    assert "tested on stat-rate" in printed and "Patients have longer runs than controls" in printed
    rates = by_run(study.out, "gsf", "rate")
    found = edges(matrix(study.out / "group", "gsf", "p"))
    np.testing.assert_allclose(found, stats.kruskal(rates[::2], rates[1::2]).pvalue, rtol=1e-6)
    assert np.mean(found < 0.05) < 0.3


def test_runs_of_one_length_are_compared_on_the_estimate(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 4, "--sessions", 1, "--input-type", "timeseries")
    study.run("--atlas", "Simulated", "--estimators", "gsf")
    assert "stat-rate" not in study.group("--group-by", "group", *FEW_DRAWS)


def test_edges_without_a_test_are_counted(cohort):
    for path in cohort.out.rglob("*meas-ca_stat-estimate_relmat.tsv"):
        changed = table(path, index_col=0)
        changed.iloc[0, 1] = changed.iloc[1, 0] = 0.5
        changed.to_csv(path, sep="\t")
    assert "ca has no test of age on 1 edge," in cohort.group("--model", "age", *FEW_DRAWS)


def test_labels_that_split_a_study_are_named_and_can_be_pooled(cohort):
    expected = np.tanh(subject_z(cohort.out).mean(axis=0))
    for subject in ("sub-01", "sub-02", "sub-03"):
        rename(cohort.out / subject, "task-rest", "task-rest_acq-mb")
    assert "add --pool-over acq" in cohort.group("--dry-run")
    cohort.group("--pool-over", "acq")
    np.testing.assert_allclose(of_group(cohort, "mean"), expected, atol=1e-8)


def test_distances_to_a_reference_subject(cohort):
    cohort.group("--reference-subject", "03")
    runs = by_run(cohort.out)
    expected = [stats.wasserstein_distance(run, runs[4:6].ravel()) for run in runs]
    np.testing.assert_allclose(table(one(cohort.out, "*wasserstein.tsv")).distance, expected, rtol=1e-6)


def test_a_model_under_a_label_survives_another(cohort):
    cohort.group("--model", "age", "--model-label", "first", *FEW_DRAWS)
    cohort.group("--model", "group", *FEW_DRAWS)
    cohort.group("--model", "age", "--participant-label", *(f"0{n}" for n in range(1, 9)), *FEW_DRAWS)
    kept = sorted(
        path.name.split("Simulated_")[1].split("_meas")[0] for path in cohort.out.glob("group/*stat-beta_*tsv")
    )
    assert kept == ["contrast-age", "model-first_contrast-age"]


def test_one_subject_gives_a_mean_and_no_tests(cohort):
    assert "one subject" in cohort.group("--participant-label", "03")
    assert matrix(cohort.out / "group", "ca", "sd").isna().all().all()
    assert "2 to 20 groups" in cohort.group("--participant-label", "03", "--group-by", "group", code=65)


def test_who_is_left_out_is_listed(cohort):
    rows = ["01;a", "2;a", "03;A", "04;b", "05;b", "06;n/a", "07;solo", "99;b"]
    (cohort.data / "participants.tsv").write_text("\r\n".join(["Participant_ID;Arm", *rows]), encoding="utf-16")
    printed = cohort.group("--group-by", "arm", *FEW_DRAWS)
    assert all(words in printed for words in ("sub-06, sub-08", "'solo' has one subject", "without outputs: sub-99"))
    described = json.loads(one(cohort.out / "group", "*contrast-arm*stat-p_relmat.json").read_text())
    assert described["Groups"] == {"a": ["01", "02", "03"], "b": ["04", "05"]}
    z = subject_z(cohort.out)
    np.testing.assert_allclose(of_group(cohort, "beta", "*arm"), z[3:5].mean(axis=0) - z[:3].mean(axis=0), atol=1e-7)


@pytest.mark.parametrize(
    "options, code, words",
    [
        (["--group-by", "diagnosis"], 64, "participant_id, group, age"),
        (["--covariates", "participant_id"], 65, "cannot be fitted"),
        (["--model", "group", "--test", "age"], 64, "Its terms are: group"),
        (["--model", "group", "--cluster", "session"], 65, "several clusters"),
        (["--group-by", "session"], 65, "--model session"),
        (["--min-seconds", 900], 65, "every run is excluded"),
    ],
)
def test_what_cannot_be_done_is_explained(cohort, options, code, words):
    assert words in cohort.group(*options, code=code) and not (cohort.out / "group").exists()


def test_a_folder_without_outputs_is_refused(cohort):
    assert app(cohort.data, cohort.data, "group")[0] == 66


def test_other_settings_are_refused(cohort, analysed):
    Study(analysed.data, cohort.out).run("--participant-label", "02", "--high-pass", 0.02, "--overwrite")
    assert "high_pass 0.01 against 0.02" in cohort.group(code=65)


def test_another_atlas_of_the_same_name_is_refused(cohort, analysed):
    labels = one(shutil.copytree(analysed.data / "atlas", cohort.data / "atlas"), "*.tsv")
    labels.write_text(labels.read_text().replace("Frontal_L", "Other"))
    Study(analysed.data, cohort.out).run("--participant-label", "02", "--atlas", labels.parent, "--overwrite")
    assert " against atlas-Simulated " in cohort.group(code=65)


def test_a_region_that_one_subject_lacks_is_averaged_over_the_others(cohort):
    others = subject_z(cohort.out)[1:].mean(axis=0)
    for path in (cohort.out / "sub-01").rglob("*_relmat.tsv"):
        table(path, index_col=0).iloc[:-1, :-1].to_csv(path, sep="\t", na_rep="n/a")
    cohort.group()
    with_last = np.triu_indices(8, 1)[1] == 7
    assert of_group(cohort, "n").tolist() == np.where(with_last, 9, 10).tolist()
    np.testing.assert_allclose(of_group(cohort, "mean")[with_last], np.tanh(others[with_last]), atol=1e-6)


def test_many_estimates_at_one_bring_a_warning_and_ordinary_ones_do_not(cohort):
    assert "are at ±1" not in cohort.group()
    for path in (cohort.out / "sub-01").rglob("*meas-ca_stat-estimate_relmat.tsv"):
        (table(path, index_col=0) * 0 + 1).to_csv(path, sep="\t")
    assert "10% of the estimates of ca are at ±1" in cohort.group()


def test_a_stray_period_in_a_level_is_named_and_not_guessed_at(cohort):
    add_columns(cohort, dx=["control", "patient"] * 4 + ["control", "patient."])
    assert "level 'patient.'" in cohort.group("--covariates", "dx", code=65)
