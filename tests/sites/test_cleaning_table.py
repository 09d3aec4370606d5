"""The table and the figure that compare the ways of cleaning in one output."""

import shutil

import numpy as np
import pytest
from helpers import Study, edges, matrix, one, table
from scipy import stats
from scipy.spatial.distance import pdist


@pytest.fixture(scope="module")
def cleaned_twice(tmp_path_factory):
    study = Study.simulate(tmp_path_factory.mktemp("twice"), "--subjects", 6, "--volumes", 100)
    study.run("--desc", "light", "--confounds", "motion", "--high-pass", 0)
    subjects = ("01", "02", "03", "04", "05")
    study.run("--desc", "strict", "--confounds", "24p", "--fd-threshold", 0.6, "--participant-label", *subjects)
    return study


@pytest.fixture
def twice(cleaned_twice, tmp_path):
    shutil.copytree(cleaned_twice.out, tmp_path / "out")
    return Study(cleaned_twice.data, tmp_path / "out")


def compared(study):
    return table(study.out / "group/cleaning.tsv", index_col="desc")


def test_each_way_has_its_row(twice):
    twice.group("--reports", "group")
    rows = compared(twice)
    assert rows[["subjects", "subjects_lost"]].to_numpy().tolist() == [[6, 0], [5, 1]]
    # Six regressors and the mean.
    assert rows.dof_lost["light"] == 7 and rows.dof_lost["strict"] > 30
    np.testing.assert_allclose(rows.dof + rows.dof_lost, 100)
    for desc, row in rows.iterrows():
        z = [
            edges(table(path, index_col=0))
            for path in sorted(twice.out.glob(f"sub-*/**/*estimate_desc-{desc}_relmat.tsv"))
        ]
        by_subject = np.arctanh(z).reshape(-1, 2, 28).mean(axis=1)
        motion = table(one(twice.out, f"*desc-{desc}_runs.tsv")).groupby("participant_id").mean_fd.mean()
        qcfc = np.array([stats.pearsonr(edge, motion).statistic for edge in by_subject.T])
        distances = pdist(table(one(twice.out / "group", f"*desc-{desc}_nodeindices.tsv"))[list("xyz")])
        assert row.qcfc_median_absolute == pytest.approx(np.median(np.abs(qcfc)), abs=1e-5)
        assert row.qcfc_distance_dependence == pytest.approx(stats.spearmanr(qcfc, distances).statistic, abs=0.03)
        assert row.mean_edge_icc == pytest.approx(edges(matrix(twice.out, stat=f"icc_desc-{desc}")).mean(), abs=1e-5)
    figure = (twice.out / "group/figures/cleaning.svg").read_text()
    assert all(words in figure for words in ("strict", "Subjects lost", f"{rows.mean_edge_icc['light']:.3g}"))
    assert "Cleaning strategies" in (twice.out / "group.html").read_text()


def test_commands_for_one_way_add_up_and_a_stale_table_goes(twice):
    path = twice.out / "group/cleaning.tsv"
    twice.group("--desc", "light", "--reports", "group")
    assert not path.exists()
    limit = table(one(twice.out, "*desc-light_runs.tsv")).groupby("participant_id").mean_fd.min()[:5].nlargest(2).mean()
    assert "Removed" not in twice.group("--desc", "strict", "--max-mean-fd", limit, "--reports", "group")
    assert compared(twice).subjects_lost.tolist() == [0, 2] and (twice.out / "group/figures/cleaning.svg").exists()
    assert "Removed as outdated, because the results have changed: the comparison" not in twice.group(
        "--desc", "strict"
    )
    assert compared(twice).subjects_lost.tolist() == [0, 1] and (twice.out / "group_desc-light.html").exists()
    assert not (twice.out / "group/figures/cleaning.svg").exists()
    assert "comparison of cleaning strategies" in twice.group("--desc", "strict", "--where", "group == patient")
    assert not path.exists()
    twice.group()
    twice.run("--desc", "strict", "--confounds", "24p", "--fd-threshold", 0.6, "--participant-label", "06")
    assert not path.exists()


def test_features_of_another_tool_are_compared(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 3, "--sessions", 1, "--input-type", "timeseries")
    for path in list(study.data.glob("sub-*/func/*_timeseries.*")):
        for desc in ("gsr", "plain"):
            shutil.copy(path, path.with_name(path.name.replace("_timeseries", f"_desc-{desc}_timeseries")))
        path.unlink()
    study.run("--atlas", "Simulated", "--estimators", "ca", "partial")
    study.group("--reports", "group")
    rows = table(study.out / "group/cleaning.tsv")
    assert sorted(rows.feature + rows.estimator) == ["gsrca", "gsrpartial", "plainca", "plainpartial"]
    assert rows.qcfc_median_absolute.isna().all() and "QC-FC needs" in (study.out / "group.html").read_text()
