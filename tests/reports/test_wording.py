"""Whole paragraphs and sentences, as users will paste them."""

import html
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import Study, app, by_run, edit_json, one, sidecar, table

from bids_fc import __version__
from bids_fc.outputs.records import read_estimate, read_run
from bids_fc.outputs.sets import find_results
from bids_fc.reports.methods import participant_methods

OPENING = f"Functional connectivity was analysed with bids_fc {__version__}. "
COVERAGE = "Regions with usable data in less than 50% of their extent were left out. "
RESAMPLED = "The atlas Simulated was resampled to each run's grid by nearest neighbour. "
UNSMOOTHED = "No spatial smoothing was added. "
VOLUME = RESAMPLED + COVERAGE + UNSMOOTHED
REMOVED = "From each series, one regression at the true frame times removed the mean"
MOTION = "the six motion parameters with derivatives and squares (24 terms)"
TISSUES = "the mean signals of white matter and CSF"
UNSTEADY = "Any volumes that the confounds table marked as non-steady-state were dropped. "
SIMPLE = f"{REMOVED}, {MOTION}, {TISSUES}, and frequencies below 0.01 Hz. {UNSTEADY}"
BY_TEST = "edges of either sign that were significant at 0.05 after Benjamini-Yekutieli correction."
CA = (
    "Connectivity was estimated as Pearson's correlation of the regions' mean series, with tests that allowed for "
    "autocorrelation (ca; Afyouni et al., 2019). "
    f"Each run's network of ca holds {BY_TEST}"
)


def paragraph(study, *options):
    study.run(*options)
    results = find_results(study.out)
    return participant_methods(read_run(results[0]), [read_estimate(result) for result in results])


def texts(page, tag):
    return [html.unescape(found) for found in re.findall(rf"<{tag}>([^<]*)</{tag}>", page.read_text())]


@pytest.mark.parametrize(
    ("options", "cleaning"),
    [
        (["--confounds", "none", "--high-pass", 0], ""),
        (["--confounds", "motion"], f"{REMOVED}, the six motion parameters and frequencies below 0.01 Hz. {UNSTEADY}"),
        (
            ["--confounds", "motion", "motion_outlier*", "--high-pass", 0, "--dummy-scans", 0],
            f"{REMOVED}, the six motion parameters and a spike at any motion outlier. ",
        ),
        (["--confounds", "simple"], SIMPLE),
        (
            ["--confounds", "scrubbing", "--fd-threshold", 0.9, "--high-pass", 0],
            f"{REMOVED}, {MOTION}, and {TISSUES} with derivatives and squares (8 terms). {UNSTEADY}"
            "Volumes with a framewise "
            "displacement over 0.9 mm or a standardised DVARS over 1.5 were censored, and so were stretches of under "
            "5 volumes between them. ",
        ),
        (
            ["--confounds", "trans_x", "csf", "--low-pass", 0.1, "--dummy-scans", 3],
            f"{REMOVED}, the confounds trans_x and csf, frequencies below 0.01 Hz, and frequencies above 0.1 Hz. "
            f"Each run lost its first 3 volumes. {UNSTEADY}",
        ),
    ],
)
def test_each_preset_is_described_by_what_it_regressed_and_censored(study, options, cleaning):
    assert paragraph(study, *options) == OPENING + VOLUME + cleaning + CA


def test_compcor_names_the_cosines_that_it_brings_even_without_a_high_pass(study):
    confounds = table(study.confounds)
    rng = np.random.default_rng(0)
    added = {name: rng.standard_normal(len(confounds)) for name in ("a_comp_cor_00", "a_comp_cor_01", "cosine00")}
    confounds.assign(**added).to_csv(study.confounds, sep="\t", index=False, na_rep="n/a")
    study.confounds.with_suffix(".json").write_text("{}")
    edit_json(study.file("*confounds*.json"), **{name: {"Mask": "combined"} for name in added})
    cleaning = f"{REMOVED}, {MOTION}, the anatomical CompCor components, and the slow cosines of the confounds table. "
    assert paragraph(study, "--confounds", "compcor", "--high-pass", 0) == OPENING + VOLUME + cleaning + UNSTEADY + CA


@pytest.mark.parametrize("kind", ["cifti", "gifti"])
def test_surface_runs_are_described(tmp_path, kind):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--input-type", kind)
    regions = f"The atlas Simulated was matched to each run's vertices. {COVERAGE}"
    assert paragraph(study) == OPENING + regions + UNSMOOTHED + SIMPLE + CA
    mesh = sidecar(study.out, "timeseries")["Surfaces"]
    distances = f"Distances within regions were measured along the midthickness surface ({mesh}). "
    assert mesh and paragraph(study, "--estimators", "lca").startswith(OPENING + regions + distances + UNSMOOTHED)


def test_region_series_are_described(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--input-type", "timeseries")
    regions = "The input was the mean series of the regions of the atlas Simulated, which had been cleaned before. "
    assert paragraph(study, "--atlas", "Simulated") == OPENING + regions + CA


@pytest.mark.parametrize(
    ("radii", "said"),
    [
        (
            [4, 5.5],
            "The seeds were S0 at −21, −81, 6 mm with a radius of 4 mm; S1 at −21, −78, 6 mm with a radius of 5.5",
        ),
        ([2] * 10, "; S9 at −21, −54, 6 mm with a radius of 2 mm."),
        ([2] * 11, "The 11 spheres had a radius of 2 mm."),
        ([3, *[2] * 10], "The 11 spheres had a radius of 2 to 3 mm."),
    ],
)
def test_a_few_seeds_are_listed_and_many_are_counted(study, radii, said):
    rows = [f"S{number},-21,{3 * number - 81},6,{radius}" for number, radius in enumerate(radii)]
    (study.data / "seeds.csv").write_text("\n".join(["name,x,y,z,radius", *rows]))
    assert said in paragraph(study, "--seeds", study.data / "seeds.csv")


def test_two_seeds_of_one_name_are_both_described(study):
    (study.data / "seeds.csv").write_text("name,x,y,z\nV1,-21,-81,6\nV1,21,-81,6\n")
    said = paragraph(study, "--seeds", study.data / "seeds.csv")
    left, right = table(one(study.out, "*nodeindices.tsv")).name[-2:]
    assert f"{left} at −21, −81, 6 mm with a radius of 5 mm; {right} at 21, −81, 6 mm" in said


def test_denoised_runs_and_added_seeds_are_described(study):
    study.copy_run("desc-preproc", "desc-denoised", "*desc-preproc*")
    study.run()
    centre = table(one(study.out, "*nodeindices.tsv")).iloc[0]
    (study.data / "seeds.tsv").write_text(f"name\tx\ty\tz\tradius\nS\t{centre.x}\t{centre.y}\t{centre.z}\t3\n")
    shutil.rmtree(study.out)
    seeds = "Spheres around seeds were added to it. The seed was S at −21, −81, 6 mm with a radius of 3 mm. "
    regions = f"The runs had been denoised before. {RESAMPLED}{seeds}{COVERAGE}"
    found = paragraph(study, "--input-desc", "denoised", "--seeds", study.data / "seeds.tsv")
    assert found == OPENING + regions + UNSMOOTHED + CA


def test_estimators_describe_their_options_in_sentences(study):
    options = "--reml-cell-size", 0, "--msfa-factors", 0.8, "--gs-band", "0.02-0.09", "--radius", 2, "--density", 0.25
    found = paragraph(study, "--estimators", "joint", "reml", "lca", "gs", "msfa", "ss", *options)
    also = "Connectivity was also estimated as the"
    assert found == OPENING + VOLUME + SIMPLE + (
        "Connectivity was estimated as the jointly fitted mixed-model correlation (joint; Zhang et al., 2022). "
        "This extension by bids_fc fits that paper's model to all regions at once, along with any voxels of the brain "
        "that lie in none of them. It used the frequencies up to 0.15 Hz. "
        f"{also} mixed-model correlation (reml; Zhang et al., 2022). A model with each region's own variances was "
        "fitted by restricted likelihood in the frequency domain. "
        f"{also} local correlation of averages (lca; Achard et al., 2023). Neighbourhoods had a radius of 2, counted "
        "in voxels or mesh edges. "
        f"{also} gradient synchronization (gs; Chen et al., 2024). For this, the regions' means were band-passed from "
        "0.02 to 0.09 Hz. "
        f"{also} RV coefficient of multi-scale factors (msfa; Ting et al., 2017). Each region kept the factors that "
        "explain 80% of its variance. Unlike the paper's, its test allowed for autocorrelation. "
        f"{also} spatio-spectral correlation (ss; Kang et al., 2012). The model was fitted in octave bands. "
        "Each run's network of joint, reml, lca, gs, msfa and ss holds the 25% of edges with the highest values."
    )


@pytest.mark.parametrize(
    ("estimator", "how"),
    [
        ("ca", "on Fisher's z scale"),
        ("gs", "without a transformation"),
        ("msfa", "without a transformation"),
        ("gsf", "without a transformation"),
    ],
)
def test_the_group_paragraph_names_each_scale(tmp_path, estimator, how):
    study = Study.simulate(tmp_path, "--subjects", 2, "--sessions", 1, "--volumes", 80)
    study.run("--estimators", estimator)
    study.group("--reports", "group")
    expected = (
        "The group analysis included 2 runs of 2 subjects. The TR was 2 s. All 8 regions were analysed. "
        f"The estimates of {estimator} were analysed {how}."
    )
    assert expected in texts(study.out / "group.html", "p")


def test_the_group_paragraph_holds_limits_model_groups_and_paired_sessions(cohort):
    edit_json(one(cohort.out / "sub-02/ses-1", "*timeseries.json"), FramewiseDisplacement=[0.9] * 150)
    options = "--group-by", "group", "--covariates", "age", "--permutations", 199, "--correction", "bh"
    cohort.group(*options, "--max-mean-fd", 0.5, "--min-seconds", 30, "--reports", "group")
    (paragraph,) = (own for own in texts(cohort.out / "group.html", "p") if own.startswith("Runs with a mean"))
    assert paragraph.startswith(
        "Runs with a mean framewise displacement over 0.5 mm or less than 30 s of data were excluded (1 of 20). "
        "The group analysis included 19 runs of 10 subjects. The TR was 2 s. All 8 regions were analysed. "
        "Each subject's runs were averaged before the mean over "
        "subjects was taken. The estimates of ca were analysed on Fisher's z scale. Each edge was fitted by least "
        "squares with the model group + age, in 10 observations of 10 subjects. Tests of group and age used a CR2 "
        "sandwich variance, clustered by subject, with small-sample degrees of freedom (Bell and McCaffrey, 2002). "
        "The tests were corrected over edges at 0.05 by the Benjamini-Hochberg procedure, and for the family-wise "
        "error by 199 draws of the wild bootstrap (Guillaume and Nichols, 2015). The same draws gave the "
        "network-based statistic (Zalesky et al., 2010), for the mass of components of edges with p < 0.01. "
        "Each term was also tested on all edges together"
    )
    assert (
        "The groups by group were "
        "compared by Kruskal-Wallis and pairwise rank-sum tests, with Benjamini-Hochberg correction at 0.05. "
        "Reliability was measured by ICC(2,1) between sessions 1 and 2, in 9 subjects."
    ) in paragraph


def test_findings_count_the_positive_and_the_negative_effects_that_were_planted(tmp_path):
    rng = np.random.default_rng(1)
    study = Study(tmp_path / "data", tmp_path / "out")
    subjects = [f"sub-{number:02}" for number in range(24)]
    for number, subject in enumerate(subjects):
        correlation = np.eye(6)
        if number % 2:
            correlation[[0, 1, 3], [1, 2, 4]] = correlation[[1, 2, 4], [0, 1, 3]] = 0.5, 0.5, -0.5
        series = pd.DataFrame(rng.multivariate_normal(np.zeros(6), correlation, 300), columns=list("ABCDEF"))
        path = study.data / subject / "func" / f"{subject}_task-rest_seg-Six_stat-mean_timeseries.tsv"
        path.parent.mkdir(parents=True)
        series.to_csv(path, sep="\t", index=False)
    participants = pd.DataFrame({"participant_id": subjects, "dx": ["a", "b"] * 12})
    participants.to_csv(study.data / "participants.tsv", sep="\t", index=False)
    assert app(study.data, study.out, "participant", "--repetition-time", 2, "--nprocs", 1, "--reports", "none")[0] == 0
    study.group("--group-by", "dx", "--permutations", 999, "--reports", "group")

    (measure,) = table(one(study.out, "*_measures.tsv")).query("pfwe <= 0.05").itertuples()
    components = table(one(study.out, "*components.tsv"))
    assert table(one(study.out, "*meanabsolute.tsv")).p[0] < 0.0001
    items = texts(study.out / "group.html", "li")
    assert {
        "Of 15 edges, family-wise correction leaves 3 (2 with a positive effect, 1 with a negative one), and "
        "q ≤ 0.05 holds for 3.",
        f"An NBS component of 2 edges among 3 regions is significant as a whole (p = {components.pnbs[0]:.2g}). "
        f"An NBS component of 1 edge among 2 regions is significant as a whole (p = {components.pnbs[1]:.2g}).",
        "These measures of the whole matrix pass family-wise correction: mean of edges (higher, p = "
        f"{measure.pfwe:.2g}).",
    } <= set(items)
    values = table(one(study.out, "*findingvalues.tsv")).query("finding == 'D – E'")
    assert values.cell.tolist() == participants.dx.tolist()
    np.testing.assert_allclose(values.value, by_run(study.out)[:, 12], atol=1e-6)
    assert "ca: 3 edges differ at q ≤ 0.05. The test of mean absolute connectivity has p < 0.0001." in items


def test_the_group_page_marks_each_run_as_included_or_not(cohort):
    edit_json(one(cohort.out / "sub-02/ses-1", "*timeseries.json"), FramewiseDisplacement=[0.9] * 150)
    cohort.group("--max-mean-fd", 0.5, "--reports", "group")
    assert re.findall(r">(Yes|No)<", (cohort.out / "group.html").read_text()) == ["Yes"] * 2 + ["No"] + ["Yes"] * 17
