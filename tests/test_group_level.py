import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from helpers import Study, app, edges, matrix, one, table
from scipy import stats

from bids_fc.group.rank_tests import kruskal_wallis
from bids_fc.reports import brains, subject_page

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    study = Study.simulate(tmp_path_factory.mktemp("group"), "--subjects", 14)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(brains, "atlas_figure", lambda *_: b"")
        patch.setattr(subject_page, "subject_page", lambda *_: {})
        study.run("--estimators", "ca", "gsf", "--split-half")
    return study


@pytest.fixture
def cohort(analysed, tmp_path):
    """The outputs and the participants table alone."""
    shutil.copytree(analysed.out, tmp_path / "out")
    (tmp_path / "data").mkdir()
    shutil.copy(analysed.data / "participants.tsv", tmp_path / "data")
    return Study(tmp_path / "data", tmp_path / "out")


def subject_z(out):
    runs = [
        [edges(table(p, index_col=0)) for p in folder.rglob("*meas-ca_stat-estimate_relmat.tsv")]
        for folder in sorted(out.glob("sub-*/"))
    ]
    return np.array([np.arctanh(own).mean(axis=0) for own in runs])


def test_the_planted_difference_is_found(cohort, analysed):
    assert "group.html" in cohort.group("--group-by", "group", "--covariates", "age", "--correction", "bh")
    truth = [edges(table(analysed.file(f"group-{name}_relmat.tsv"), index_col=0)) for name in ("control", "patient")]
    planted, folder = truth[0] != truth[1], cohort.out / "group"
    for stat in ("q", "qcontrolVspatient", "pfwe"):
        found = edges(matrix(folder, "ca", stat, "*contrast-group"))
        assert np.sum(found[planted] <= 0.05) >= 3 and np.median(found[~planted]) > 0.5
    assert planted[np.argsort(edges(matrix(folder, "ca", "f", "*contrast-group")))[-3:]].all()
    z = subject_z(cohort.out)
    np.testing.assert_allclose(
        edges(matrix(folder, "ca", "p", "*contrast-group")), stats.kruskal(z[::2], z[1::2]).pvalue
    )
    rng = np.random.default_rng(0)
    assert 0.02 < np.mean([kruskal_wallis(np.split(rng.permutation(z), 2))["p"] < 0.05 for _ in range(200)]) < 0.07
    compared = table(one(folder, "*estimators.tsv"), index_col=0)
    assert compared.shared_with_ca["ca"] == 1 and compared.split_half_concordance["ca"] > 0.1
    means = [np.tanh(part.mean(axis=0)) for part in (z[::2], z[1::2])]
    assert compared.wasserstein_control_patient["ca"] == pytest.approx(stats.wasserstein_distance(*means))
    sizes = table(next(cohort.out.rglob("*nodeindices.tsv"))).voxels
    expected = stats.spearmanr(sizes, matrix(folder, "ca", "mean").mean()).statistic
    assert compared.size_spearman["ca"] == pytest.approx(expected)


def test_runs_are_pooled_first_and_missing_edges_counted(cohort):
    shutil.rmtree(cohort.out / "sub-01/ses-2")
    path = one(cohort.out / "sub-01", "*meas-ca_stat-estimate_relmat.tsv")
    changed = table(path, index_col=0)
    changed.iloc[0, 1] = changed.iloc[1, 0] = np.nan
    changed.to_csv(path, sep="\t", na_rep="n/a")
    cohort.group()
    folder, z = cohort.out / "group", subject_z(cohort.out)
    np.testing.assert_allclose(edges(matrix(folder, "ca", "mean")), np.tanh(np.nanmean(z, axis=0)), atol=1e-8)
    assert edges(matrix(folder, "ca", "n")).tolist() == [13] + [14] * 27
    assert table(one(folder, "*meas-ca_reliability.tsv")).n[0] == 13
    assert not list(folder.glob("*gsf_stat-p_*")) and matrix(folder, "gsf", "cilower").iloc[0, 1] > 0


def test_one_subject_gives_a_mean_and_no_tests(cohort):
    assert "one subject" in cohort.group("--participant-label", "03")
    assert matrix(cohort.out / "group", "ca", "sd").isna().all().all()
    assert "2 to 20 groups" in cohort.group("--participant-label", "03", "--group-by", "group", code=65)


def test_who_is_left_out_is_listed(cohort):
    rows = ["01;a", "2;a", "03;A", "04;b", "05;b", "06;n/a", "07;solo", "99;b"]
    (cohort.data / "participants.tsv").write_text("\r\n".join(["Participant_ID;Arm", *rows]), encoding="utf-16")
    printed = cohort.group("--group-by", "arm", "--estimators", "ca")
    assert all(words in printed for words in ("sub-06, sub-08", "'solo' has one subject", "without outputs: sub-99"))
    described = json.loads(one(cohort.out / "group", "*contrast-arm*stat-p_relmat.json").read_text())
    assert described["Groups"] == {"a": ["01", "02", "03"], "b": ["04", "05"]}


def test_what_cannot_be_done_is_explained(cohort, analysed):
    assert "participant_id, group, age" in cohort.group("--group-by", "diagnosis", code=64)
    assert "cannot be fitted" in cohort.group("--covariates", "participant_id", code=65)
    assert app(cohort.data, cohort.data, "group")[0] == 66
    Study(analysed.data, cohort.out).run("--participant-label", "02", "--high-pass", 0.02, "--overwrite")
    assert "high_pass 0.01 against 0.02" in cohort.group("--estimators", "ca", code=65)
    shutil.copytree(analysed.data / "atlas", cohort.data / "atlas")
    labels = one(cohort.data / "atlas", "*.tsv")
    labels.write_text(labels.read_text().replace("Frontal_L", "Other"))
    Study(analysed.data, cohort.out).run("--participant-label", "02", "--atlas", labels.parent, "--overwrite")
    assert "different atlases or settings (atlas " in cohort.group("--estimators", "ca", code=65)
    assert not (cohort.out / "group").exists()


def test_outputs_of_format_1_still_open(tmp_path):
    with tarfile.open(Path(__file__).with_name("format-1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    Study(tmp_path, tmp_path / "out").group("--group-by", "group")
    np.testing.assert_allclose(
        edges(matrix(tmp_path / "out/group", "ca", "mean")), np.tanh(subject_z(tmp_path / "out").mean(0)), atol=1e-8
    )
    assert {path.name.split("meas-")[1].split("_")[0] for path in (tmp_path / "out/group").glob("*stat-mean_*")} == {
        "reml",
        "ca",
        "msfa",
        "ss",
    }


def test_reml_from_before_its_remedies_is_not_mixed_with_todays(tmp_path):
    with tarfile.open(Path(__file__).with_name("format-1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    path = next((tmp_path / "out").glob("sub-01/**/*meas-reml_stat-estimate_relmat.json"))
    described = json.loads(path.read_text())
    described["Settings"] |= {"reml_keep_emptied": False, "reml_cell_size": "auto"}
    path.write_text(json.dumps(described))
    assert "reml_cell_size" in Study(tmp_path, tmp_path / "out").group("--estimators", "reml", code=65)
