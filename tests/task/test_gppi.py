"""``gppi`` against a literal regression for each pair, and under the null."""

import numpy as np
import pandas as pd
import pytest
from helpers import by_run, edges, matrix, one, sidecar, table
from nilearn.glm.first_level import make_first_level_design_matrix, spm_hrf
from scipy import linalg, sparse, stats
from simulations.task_designs import Brain, Design, blocks

from bids_fc import Region, estimate
from bids_fc.estimators.gppi.design import Interactions
from bids_fc.estimators.gppi.estimator import _model
from bids_fc.signals.sampling import Sampling

GPPI = "--estimators", "gppi"
BOTH = *GPPI, "--conditions", "a", "b", "--contrast", "a - b"


def literal_model(events, volumes, tr, keep):
    """One run's matrix from steps to volumes, its boxcars, and the projection that removes its confounds."""
    hrf, step = spm_hrf(tr, oversampling=16), tr / 16
    lead = len(hrf) - 1
    convolution = linalg.convolution_matrix(hrf, lead + 16 * (volumes - 1) + 1, "valid")[::16][keep]
    centres = step * (np.arange(convolution.shape[1]) - lead)
    moments = centres[:, None] + step * ((np.arange(200) + 0.5) / 200 - 0.5)
    boxcars = []
    for name in "abc":
        own = events[events.trial_type == name]
        filled = sum(((moments >= t) & (moments < t + (d or 1))).mean(axis=1) for t, d in zip(own.onset, own.duration))
        boxcars.append(filled - np.average(filled + 0 * centres, weights=np.sum(convolution**2, axis=0)) + 0 * centres)
    model = "spm + derivative + dispersion"
    nuisance = make_first_level_design_matrix(tr * np.arange(volumes), events, model, "cosine", 0.01).to_numpy()[keep]
    return convolution, np.array(boxcars), np.eye(keep.sum()) - nuisance @ np.linalg.pinv(nuisance)


@pytest.mark.filterwarnings("ignore")
def test_it_is_a_literal_regression_for_each_pair_of_combined_and_censored_runs(task):
    volumes, events = task.design.volumes, task.events.round(1)
    keep = ~np.isin(np.arange(volumes), [30, 31, 77])
    with_third = events.assign(trial_type=[*events.trial_type[:-8], *"c" * 8], duration=[2.5] * 32 + [0] * 8)
    models, runs = [], []
    for number, listed in enumerate((events, with_third), start=1):
        series = task.add(f"sub-01_task-ab_run-{number}", events=listed).T[keep]
        path = task.data / f"sub-01/func/sub-01_task-ab_run-{number}_desc-confounds_timeseries.tsv"
        pd.DataFrame({"framewise_displacement": ~keep * 1.0}).to_csv(path, sep="\t", index=False)
        models.append(literal_model(listed, volumes, 2.0, keep))
        cleaned = models[-1][2] @ series
        runs.append(cleaned / np.median(cleaned.std(axis=0)))
    task.run(*BOTH, "--combine-runs", "--task-regression", "hrf", "--high-pass", 0.01, "--fd-threshold", 0.5)

    convolutions, boxcars, projections = zip(*models)
    convolution = linalg.block_diag(*convolutions)
    cleaned_convolution, series = linalg.block_diag(*projections) @ convolution, stats.zscore(np.vstack(runs))
    penalty = 0.08 * np.median(np.sum(convolution @ convolution.T, axis=1))
    coefficients = np.full((4, 4, 3), np.nan)
    for seed, target in np.argwhere(~np.eye(4, dtype=bool)):
        products = cleaned_convolution @ cleaned_convolution.T + penalty * np.eye(len(series))
        neural = cleaned_convolution.T @ np.linalg.solve(products, series[:, seed])
        design = np.column_stack([cleaned_convolution @ (np.hstack(boxcars) * neural).T, series[:, seed]])
        coefficients[seed, target] = np.linalg.lstsq(design, series[:, target])[0][:3]
    for name, weights in (("cond-a", [1, 0, 0]), ("cond-b", [0, 1, 0]), ("diff-aMinusB", [1, -1, 0])):
        directed = coefficients @ weights
        np.testing.assert_allclose(matrix(task.out, "gppi", "directed", f"*{name}"), directed, atol=1e-4)
        np.testing.assert_allclose(matrix(task.out, "gppi", before=f"*{name}"), (directed + directed.T) / 2, atol=1e-4)
    assert sidecar(task.out, "cond-a_meas-gppi_stat-directed_relmat")["Directed"] is True
    assert sidecar(task.out, "cond-a_meas-gppi_stat-estimate_relmat")["NodeFiles"] == [
        "bids::sub-01/func/sub-01_task-ab_atlas-Made_nodeindices.tsv"
    ]


def test_the_operator_behind_the_se_gives_the_sum_of_a_seeds_terms():
    rng = np.random.default_rng(0)
    arrays = rng.random((30, 90)), rng.standard_normal((2, 90)), rng.standard_normal((30, 3))
    task = Interactions(
        convolution=sparse.csr_array(arrays[0]),
        boxcars=arrays[1],
        weights=np.ones(2),
        evoked=arrays[2],
        trials=arrays[2],
    )
    model, seed, coefficients = _model(task, Sampling(np.arange(30.0))), rng.standard_normal(26), np.array([1, -2, 3.0])
    np.testing.assert_allclose(model.operator(coefficients) @ seed, coefficients @ model.terms(seed[None])[0])


def test_blocks_that_vary_in_size_give_no_finding_and_a_coupling_is_found_in_its_condition(task):
    task.add(brain=Brain(), design=blocks(), regions=50)
    task.add("sub-02_task-ab", brain=Brain(in_first=0.8), design=blocks(), regions=20)
    task.run(*BOTH, "--high-pass", 0.008)

    def rejected(subject):
        return np.mean(by_run_of(subject, "p") < 0.05, axis=1)

    def by_run_of(subject, stat):
        return np.array([edges(matrix(task.out / subject, "gppi", stat, f"*{n}")) for n in ("cond-a", "cond-b", "B")])

    assert np.all((rejected("sub-01") > 0.03) & (rejected("sub-01") < 0.075))
    first, second, difference = rejected("sub-02")
    assert first > 0.4 and second < 0.1 and difference > 0.4
    lower, upper, p = (by_run_of("sub-01", stat) for stat in ("cilower", "ciupper", "p"))
    assert np.array_equal(lower * upper > 0, p < 0.05)


def test_the_se_is_the_spread_of_the_estimates_where_regions_are_always_coupled(task):
    for subject in range(20):
        task.add(f"sub-{subject:02d}_task-ab", brain=Brain(constant=0.85, noise=0.2, variability=0), regions=8)
    task.run(*GPPI, "--conditions", "a")
    standardised = by_run(task.out, "gppi") / by_run(task.out, "gppi", "se")
    assert 0.85 < np.sqrt(np.mean(standardised**2)) < 1.25


def test_without_rest_only_the_difference_is_estimated(task):
    events = pd.DataFrame({"onset": 30.0 * np.arange(16), "duration": 30.0, "trial_type": np.resize(["a", "b"], 16)})
    task.add(design=Design((events,), tr=2.0, volumes=240))
    assert "Without rest, only a --contrast" in task.run(*BOTH) and task.names() == ["diff-aMinusB_meas-gppi"]
    assert edges(matrix(task.out, "gppi")).mean() > 0.2
    task.add(design=Design((events.assign(onset=events.onset + 10, duration=29.5),), tr=2.0, volumes=255))
    assert "under the 10% that it needs" in task.run(*BOTH, fresh=True)
    task.add(design=Design((events.assign(duration=26.0),), tr=2.0, volumes=240))
    assert "Skipped: 0" in task.run(*BOTH, fresh=True)


def test_events_may_lie_within_a_block_but_not_coincide_with_others(task):
    block = pd.DataFrame({"onset": [0.0], "duration": 2.0 * task.design.volumes, "trial_type": "block"})
    twins = task.events[task.events.trial_type == "b"].assign(trial_type="twin")
    task.add(events=pd.concat([block, task.events, twins]))
    assert "with which they coincide" in task.run(*BOTH) and task.names() == ["cond-a_meas-gppi"]


def test_only_unlike_durations_of_a_second_or_more_change_an_effect_and_they_draw_a_warning(task):
    series, is_a, found = task.add(), task.events.trial_type == "a", []
    for events in (task.events.assign(duration=0.001), pd.concat([task.events.assign(duration=0.002)] * 2)):
        task.add(series=series, events=events)
        assert "false difference" not in task.run(*BOTH, fresh=True)
        found.append(by_run(task.out, "gppi"))
    np.testing.assert_allclose(*found, atol=0.05)
    task.add(series=series, events=task.events.assign(duration=np.where(is_a, 1.3, 1)))
    assert "'b' last 1 s on average, and those of 'a' 1.3 s" in task.run(*GPPI, fresh=True)
    task.add(design=blocks(), events=blocks().events[0].assign(duration=np.resize([6, 9, 9, 6], 24)))
    assert "false difference" not in task.run(*GPPI, fresh=True)


def test_a_modulator_of_some_of_a_modulated_types_trials_gets_no_term(task):
    gains = task.events.assign(trial_type="gain", modulation=task.rng.standard_normal(40))
    task.add(events=pd.concat([gains, gains[::2].assign(trial_type="bonus")]))
    task.run(*GPPI)
    assert task.names() == ["cond-gain_meas-gppi"]
    assert sidecar(task.out, "estimate_relmat")["Interactions"] == 1


def test_every_trial_type_is_taken_and_those_that_give_too_little_are_skipped(task):
    rare = pd.DataFrame({"onset": [3.0, 50, 90, 130], "duration": 1.0, "trial_type": "miss"})
    again = task.events.assign(trial_type="rt", modulation=task.rng.standard_normal(40))
    task.add(events=pd.concat([task.events.assign(modulation=1.0), rare.assign(modulation=1.0), again]))
    task.add("sub-01_task-rest")
    one(task.data, "*rest_events.tsv").unlink()
    printed = task.run(*GPPI, "--contrast", "a-b", "--split-half")
    assert task.names() == ["cond-a_meas-gppi", "cond-b_meas-gppi", "diff-aMinusB_meas-gppi"]
    assert all(words in printed for words in ("'miss' has 4 events", "'rt' only lists", "resting run"))
    halves = [edges(matrix(task.out, "gppi", stat, "*B")) for stat in ("firsthalf", "secondhalf")]
    assert np.isfinite(halves).all() and not np.allclose(*halves)


def test_events_that_explain_nothing_draw_a_warning(task):
    task.add(brain=Brain(evoked=0.0, variability=0.0))
    assert "explains no more of any region than chance" in task.run(*GPPI)
    task.add()
    assert "explains no more" not in task.run(*GPPI, fresh=True)


def test_copies_of_a_region_have_no_estimate_with_each_other(task):
    task.add(series=task.add()[[0, 0, 1]])
    task.run(*GPPI, "--conditions", "a")
    assert np.isnan(edges(matrix(task.out, "gppi"))).tolist() == [True, False, False]
    assert edges(matrix(task.out, "gppi", "status")).tolist() == [3, 0, 0]


def test_what_it_cannot_do_is_refused(task):
    task.add(events=task.events.assign(trial_type=[*"aaaaa", *(f"stimulus{n}" for n in range(35))]))
    assert "Merge trial types" in task.run(*GPPI, "--conditions", "a", code=65)
    assert "makes no seed maps" in task.run(*GPPI, "--seed-maps", "region1", code=64)
    one(task.data, "*events.tsv").unlink()
    assert "gppi needs events" in task.run(*GPPI, code=66)
    with pytest.raises(ValueError, match="needs a run's events"):
        estimate([Region(task.rng.standard_normal((1, 50)), np.zeros((1, 3)))] * 2, "gppi")


def test_the_group_has_no_tangent_space_of_changes(task):
    for subject in range(8):
        task.add(f"sub-{subject}_task-ab")
    task.run(*BOTH)
    assert "8 subjects, 16 per-condition estimates" in task.run("--model", "condition", level="group")
    assert table(one(task.out, "*gppi_connectome.tsv")).space.tolist() == ["edges"]
    paired = stats.ttest_1samp(by_run(task.out, "gppi")[2::3], 0)
    np.testing.assert_allclose(edges(matrix(task.out / "group", "gppi", "pmodel")), paired.pvalue, atol=1e-6)
