"""Which of an earlier command's files stay in the group's folder."""

from helpers import Study


def test_a_labelled_model_leaves_the_unlabelled_one_only_while_the_subjects_are_the_same(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 6, "--sessions", 1, "--volumes", 60, "--input-type", "timeseries")
    study.run("--atlas", "Simulated")

    def tested(*options):
        printed = study.group("--permutations", 99, *options)
        names = [path.name for path in study.out.glob("group/*stat-beta_relmat.tsv")]
        return {name.partition("Simulated_")[2].partition("_meas")[0] for name in names}, printed

    tested("--model", "group")
    found, _ = tested("--model", "age", "--group-by", "group", "--model-label", "a")
    assert found == {"contrast-group", "model-a_contrast-age"}
    found, printed = tested("--model", "group", "--model-label", "a", "--participant-label", "01", "02", "03", "04")
    assert found == {"model-a_contrast-group"}
    assert "replaces the earlier files of the model 'age' (a)." in printed
    assert "has since taken other runs or estimates: the comparison by group and the model 'group'." in printed
