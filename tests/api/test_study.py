"""``load_study``, from the output folder alone."""

import shutil
import tarfile

import numpy as np
import pytest
from helpers import ROOT, by_run, edges, table
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline

from bids_fc import Tangent, fit_model, load_study


def test_a_study_has_its_matrices_and_covariates_without_the_dataset(cohort):
    people = table(cohort.data / "participants.tsv")
    (cohort.out / "dataset_description.json").unlink()
    study = load_study(cohort.out)
    assert repr(study) == "<Study: ca, 20 runs of 10 subjects, 8 regions>"
    np.testing.assert_allclose(list(map(edges, study.matrices)), by_run(cohort.out), atol=1e-7)
    np.testing.assert_allclose(list(map(edges, study.se)), by_run(cohort.out, stat="se"), atol=1e-7)
    assert study.table[list(people)].values.tolist() == people.values.repeat(2, axis=0).tolist()
    assert study.table.session.tolist() == ["1", "2"] * 10 and study.table.mean_fd.gt(0).all()
    assert study.to_frame().loc[3].estimate.tolist() == edges(study.matrices[3]).tolist()
    assert len(load_study(cohort.out, session="2").table) == 10

    pipeline, subjects = make_pipeline(Tangent(), LogisticRegression()), study.table.participant_id
    assert cross_val_score(pipeline, study.matrices, study.table.group, groups=subjects, cv=GroupKFold()).mean() > 0.7
    fit = fit_model(study.matrices, study.table, "group", draws=99)["group"]
    assert len(repr(fit)) < 80 and fit.to_frame(study.nodes.name).beta.tolist() == edges(fit.beta).tolist()


def test_runs_that_do_not_belong_together_are_not_mixed(cohort):
    for path in (cohort.out / "sub-01/ses-1/func").iterdir():
        shutil.copy(path, path.with_name(path.name.replace("task-rest", "task-film")))
    with pytest.raises(ValueError, match="differ in task"):
        load_study(cohort.out)
    assert load_study(cohort.out, task=["film", "rest"]).table.task.value_counts().to_dict() == {"rest": 20, "film": 1}


def test_outputs_of_the_first_release_load(tmp_path):
    with tarfile.open(ROOT / "tests/outputs/format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    output = next(tmp_path.rglob("dataset_description.json")).parent
    subjects = sorted(path.name for path in output.glob("sub-*/"))
    (output / "participants.tsv").write_text("participant_id\tage\n" + "".join(f"{own}\t30\n" for own in subjects))
    study = load_study(output)
    np.testing.assert_allclose(list(map(edges, study.matrices)), by_run(output))
    assert (study.table.age == 30).all()
