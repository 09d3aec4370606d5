"""The files of weighted models, contrasts, subgroups and chosen edges."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from helpers import matrix, one, sidecar, table
from scipy import stats


def first_edge(cohort):
    """Fisher's z of each run, with the participants table."""
    runs = sorted(cohort.out.glob("sub-*/ses-*"))
    z = [np.arctanh(matrix(run).iloc[0, 1]) for run in runs]
    frame = pd.DataFrame({"participant_id": [run.parent.name for run in runs], "session": [run.name for run in runs]})
    return frame.assign(z=z).merge(table(cohort.data / "participants.tsv"))


def result(cohort, ending):
    found = table(one(cohort.out / "group", f"*_{ending}.tsv"))
    return found.query("quantity == 'estimate'") if "quantity" in found else found


def test_the_weights_in_the_table_of_runs_give_the_weighted_test(cohort):
    cohort.group("--model", "group + age", "--test", "group", "--inference", "weighted", "--reports", "group")
    weights = result(cohort, "runs").groupby("participant_id").weight.first()
    subjects = first_edge(cohort).groupby(["participant_id", "group", "age"], as_index=False).z.mean()
    expected = smf.wls("z ~ group + age", subjects, weights=weights.to_numpy()).fit()
    found = result(cohort, "edges").iloc[0]
    np.testing.assert_allclose(
        [found.beta, found.pmodel], [expected.params.iloc[1], expected.pvalues.iloc[1]], rtol=1e-5
    )
    page = (cohort.out / "group.html").read_text()
    assert found.n == 10 and "Weight" in page and "weighted each subject by their precision" in page


def test_a_labelled_contrast_in_a_subgroup_is_corrected_over_the_chosen_edges(cohort):
    options = "--where", "group == Patient", "--edges-of", matrix(cohort.out / "sub-01/ses-1").columns[0]
    test = "--test", "change = session[2] - session[1]", "--tail", "less", "--correction", "bonferroni"
    cohort.group("--model", "session", *options, *test)
    z = first_edge(cohort).query("group == 'patient'").z.to_numpy()
    found = result(cohort, "edges")
    np.testing.assert_allclose(found.pmodel[0], stats.ttest_rel(z[1::2], z[::2], alternative="less").pvalue, rtol=1e-5)
    np.testing.assert_allclose(found.qmodel[:7], np.minimum(7 * found.pmodel[:7], 1), rtol=1e-6)
    assert found.pmodel[7:].isna().all() and set(found.term) == {"change"} and found.n[0] == 5
    assert one(cohort.out, "*contrast-change*stat-beta_relmat.tsv")
    assert sidecar(cohort.out, "_model")["Where"] == ["group == Patient"]


def test_adjusted_means_are_the_groups_means_with_students_intervals(cohort):
    cohort.group("--covariates", "group", "--pairs", "group")
    values = result(cohort, "values").query("measure == 'mean_of_edges'").merge(table(cohort.data / "participants.tsv"))
    z = np.arctanh(values.query("group == 'patient'").set_index("participant_id").value).groupby(level=0).mean()
    found = result(cohort, "adjustedmeans").query("cell == 'group[patient]' and measure == 'mean_of_edges'").iloc[0]
    expected = np.tanh([z.mean(), *stats.ttest_1samp(z, 0).confidence_interval()])
    np.testing.assert_allclose([found["mean"], found.ci_lower, found.ci_upper], expected, rtol=1e-6)
    assert set(result(cohort, "edges").term) == {"group", "group[patient] - group[control]"}


def test_a_phenotype_is_joined_by_subject_and_a_sessions_gap_stays_one(cohort):
    people = table(cohort.data / "participants.tsv")
    (cohort.data / "phenotype").mkdir()
    scores = pd.DataFrame({"participant_id": people.participant_id, "bdi total": np.arange(10) ** 1.5, "age": 1})
    scores[::-1].to_csv(cohort.data / "phenotype/mood.tsv", sep="\t", index=False)
    (cohort.data / "phenotype/other.tsv").write_text("nothing of use\n")
    (cohort.data / "sessions.tsv").write_text("participant_id\tsession_id\tage\nsub-03\tses-2\tn/a\n")
    assert "sub-03 ses-2" in cohort.group("--model", "bdi total + age")
    data = (
        first_edge(cohort).merge(scores.drop(columns="age")).query("participant_id != 'sub-03' or session != 'ses-2'")
    )
    expected = smf.ols("z ~ Q('bdi total') + age", data).fit().params.iloc[1]
    np.testing.assert_allclose(result(cohort, "edges").beta[0], expected, rtol=1e-5)


def test_a_model_replaces_its_predecessor_and_keeps_its_own_limits(cohort):
    cohort.group("--model", "group + age")
    assert "replaces the earlier files of the model 'group + age'" in cohort.group("--model", "group")
    assert not list(cohort.out.rglob("*contrast-age*"))
    cohort.group("--model", "age", "--model-label", "strict", "--min-seconds", 20)
    cohort.group("--reports", "group")
    assert "This model used all runs, except those with less than 20 s" in (cohort.out / "group.html").read_text()


def test_retest_names_the_sessions_and_their_order(cohort):
    cohort.group("--retest", "ses-2", "1")
    assert sidecar(cohort.out, "_reliability")["Pairs"]["01"] == ["2", "1"]
    assert "no session 3" in cohort.group("--retest", "1", "3", code=18)


def test_genotypes_keep_their_case_and_other_merged_spellings_are_named(cohort):
    people = table(cohort.data / "participants.tsv")
    people = people.assign(gene=["AA", "Aa", "aa"] * 3 + ["aa"], site=["North", "north"] * 5, iq=[999, *range(95, 104)])
    people.to_csv(cohort.data / "participants.tsv", sep="\t", index=False)
    printed = cohort.group("--model", "age", "--where", "gene == aa", "site == NORTH", "iq > 0")
    assert "4 subjects" in printed and "North and north were taken as one" in printed and "999 for sub-01" in printed
