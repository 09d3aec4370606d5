"""The values in each kind of group file, against computations from the participant outputs."""

import json
import shutil

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import Study, by_run, edges, matrix, one, subject_z, table
from scipy import stats
from scipy.spatial.distance import pdist, squareform
from statsmodels.stats.meta_analysis import combine_effects

from bids_fc import fit_model

FIRST, SECOND = np.triu_indices(8, 1)


def close(found, expected):
    np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), rtol=1e-5, atol=1e-6)


@pytest.fixture(scope="module")
def out(analysed, tmp_path_factory):
    study = Study(analysed.data, shutil.copytree(analysed.out, tmp_path_factory.mktemp("group") / "out"))
    study.group(
        "--group-by", "group", "--covariates", "age", "--correction", "bh", "--permutations", 199, "--alpha", 0.2
    )
    return study.out


@pytest.fixture(scope="module")
def z(out):
    return subject_z(out)


@pytest.fixture(scope="module")
def people(analysed):
    return table(analysed.data / "participants.tsv")


def summary(out, stat, measure="ca"):
    return edges(matrix(out / "group", measure, stat, before="*atlas-Simulated"))


def contrast(out, stat, term="group", measure="ca"):
    return edges(matrix(out / "group", measure, stat, before=f"*contrast-{term}"))


def group_table(out, ending):
    return table(one(out / "group", f"*{ending}.tsv"))


def subject_means(values):
    return values.reshape(10, 2, -1).mean(axis=1)


def per_run(out, pattern):
    return [table(path) for path in sorted(out.glob(f"sub-*/*/func/*{pattern}.tsv"))]


def lin(x, y):
    return 2 * np.cov(x, y, ddof=0)[0, 1] / (np.var(x) + np.var(y) + (np.mean(x) - np.mean(y)) ** 2)


def test_the_mean_is_taken_on_fishers_z(out, z):
    test = stats.ttest_1samp(z, 0)
    lower, upper = np.tanh(test.confidence_interval())
    expected = {
        "mean": np.tanh(z.mean(axis=0)),
        "sd": z.std(axis=0, ddof=1),
        "n": 10,
        "cilower": lower,
        "ciupper": upper,
    }
    expected |= {"p": test.pvalue, "q": stats.false_discovery_control(test.pvalue)}
    for stat, values in expected.items():
        close(summary(out, stat), values)


def test_counts_and_further_matrices_are_averaged_as_they_are(out):
    close(summary(out, "mean", "gsf"), by_run(out, "gsf").mean(axis=0))
    windows = subject_means(by_run(out, "ca", "windowsd"))
    close(summary(out, "windowsdmean"), windows.mean(axis=0))
    close(summary(out, "windowsdsd"), windows.std(axis=0, ddof=1))


def test_the_network_keeps_significant_means_or_the_lowest_counts(out):
    close(summary(out, "adjacency"), summary(out, "q") <= 0.2)
    close(summary(out, "adjacency", "gsf"), stats.rankdata(summary(out, "mean", "gsf"), "ordinal") <= 6)
    graph = nx.read_graphml(one(out / "group", "*ca_graph.graphml"))
    for key, stat in (("weight", "mean"), ("ci_lower", "cilower"), ("ci_upper", "ciupper"), ("p", "p")):
        close(edges(nx.to_numpy_array(graph, weight=key)), summary(out, stat) * summary(out, "adjacency"))


def test_pooling_is_dersimonian_and_lairds_with_knapp_and_hartungs_interval(out, z):
    variances = subject_means((by_run(out, stat="se") / (1 - by_run(out) ** 2)) ** 2) / 2
    tau2 = np.maximum([combine_effects(y, v, method_re="dl").tau2 for y, v in zip(z.T, variances.T)], 0)
    weights = 1 / (variances + tau2)
    mean = np.average(z, weights=weights, axis=0)
    se = np.sqrt(np.maximum(np.sum(weights * (z - mean) ** 2, axis=0) / 9, 1) / weights.sum(axis=0))
    close(summary(out, "tau2"), tau2)
    close(summary(out, "pooled"), np.tanh(mean))
    close([summary(out, f"pooledci{end}") for end in ("lower", "upper")], np.tanh(stats.t.interval(0.95, 9, mean, se)))
    close(summary(out, "pooledp"), 2 * stats.t.sf(np.abs(mean / se), 9))


def test_the_difference_is_controls_less_patients(out, z):
    control, patient = np.tanh(z[::2].mean(axis=0)), np.tanh(z[1::2].mean(axis=0))
    close(contrast(out, "meancontrol"), control)
    close(contrast(out, "meanpatient"), patient)
    close(contrast(out, "differencecontrolVspatient"), control - patient)


def test_rank_tests_are_scipys(out, z):
    overall, pair = stats.kruskal(z[::2], z[1::2]), stats.mannwhitneyu(z[::2], z[1::2], method="exact").pvalue
    close([contrast(out, "h"), contrast(out, "p")], overall)
    close(contrast(out, "q"), stats.false_discovery_control(overall.pvalue))
    close(contrast(out, "pcontrolVspatient"), pair)
    close(contrast(out, "qcontrolVspatient"), stats.false_discovery_control(pair))
    size = np.abs(np.tanh(z)).mean(axis=1)
    expected = [test(size[::2], size[1::2]).pvalue for test in (stats.kruskal, stats.mannwhitneyu)]
    close(group_table(out, "ca_meanabsolute")[["p", "p_bonferroni"]].T, [expected, expected])


def test_the_coefficient_is_patients_less_controls_given_age(out, z, people):
    fits = [smf.ols("y ~ group + age", people.assign(y=y)).fit(cov_type="HC2") for y in z.T]
    for term, name in (("group", "group[T.patient]"), ("age", "age")):
        close(contrast(out, "beta", term), [fit.params[name] for fit in fits])
        close(contrast(out, "betase", term), [fit.bse[name] for fit in fits])


def test_each_p_of_the_model_is_in_its_own_file_and_in_the_long_table(out, z, people):
    fit = fit_model(np.array([squareform(row) for row in z]), people, "group + age", draws=199, correction="bh")[
        "group"
    ]
    long = group_table(out, "ca_edges").query("term == 'group' and quantity == 'estimate'")
    expected = {"beta": fit.beta, "f": fit.f, "pmodel": fit.p, "qmodel": fit.q, "pfwe": fit.p_fwe, "pnbs": fit.p_nbs}
    for stat, values in expected.items():
        close(contrast(out, stat), edges(values))
        close(long[stat], edges(values))
    close(long.qmodel, stats.false_discovery_control(long.pmodel))
    interval = stats.t.interval(0.95, long.df, long.beta, long.betase)
    close([long.betacilower, long.betaciupper], interval)
    close([contrast(out, "betacilower"), contrast(out, "betaciupper")], interval)


def test_the_long_table_names_each_edge(out, z):
    long, nodes = group_table(out, "ca_edges")[:28], group_table(out, "ca_nodeindices")
    for side, positions in (("a", FIRST), ("b", SECOND)):
        assert list(long[f"region_{side}"]) == list(nodes.name[positions])
        assert list(long[f"network_{side}"]) == list(nodes.network[positions])
    close(long[["mean", "sd"]].T, [np.tanh(z.mean(axis=0)), z.std(axis=0, ddof=1)])
    assert (long.n == 10).all()


def test_components_are_listed_with_their_edges(out):
    long = group_table(out, "ca_edges").query("term == 'group' and quantity == 'estimate'")
    components = group_table(out, "contrast-group_meas-ca_components")
    assert len(components) and list(long.component.notna()) == list(long.pmodel < 0.01)
    for row in components.itertuples():
        own = long[long.component == row.component]
        regions = {*own.region_a, *own.region_b}
        excess = np.sum(np.sqrt(own.f) - stats.t.isf(0.005, own.df))
        assert set(row.names.split("; ")) == regions
        close(
            [row.edges, row.positive_edges, row.regions, row.mass, row.pnbs],
            [len(own), sum(own.beta > 0), len(regions), excess, own.pnbs.max()],
        )


def test_the_model_runs_on_the_means_of_networks(out, z, people):
    long = group_table(out, "ca_networks").query("term == 'group' and quantity == 'estimate'")
    assert list(long.network_a + long.network_b) == ["PosteriorPosterior", "PosteriorAnterior", "AnteriorAnterior"]
    means = [z[:, pair == FIRST // 4 + SECOND // 4].mean(axis=1) for pair in range(3)]
    close(long.beta, [smf.ols("y ~ group + age", people.assign(y=y)).fit().params.iloc[1] for y in means])
    close(long["mean"], np.tanh(np.mean(means, axis=1)))


@pytest.mark.parametrize(
    "ending, query, values",
    [
        (
            "ca_measures",
            "measure == 'global_efficiency'",
            lambda out: [t.global_efficiency for t in per_run(out, "ca_graphmetrics")],
        ),
        ("ca_measures", "quantity == 'windowsd'", lambda out: by_run(out, "ca", "windowsd").mean(axis=1)),
        ("msfa_networks", "quantity == 'networks'", lambda out: by_run(out, "msfa", "networks")),
    ],
)
def test_the_model_runs_on_other_outcomes(out, people, ending, query, values):
    (row,) = group_table(out, ending).query(f"term == 'age' and {query}").itertuples()
    y = subject_means(np.array(values(out)))[:, 0]
    close([row.beta, row.mean], [smf.ols("y ~ group + age", people.assign(y=y)).fit().params["age"], y.mean()])


def test_each_runs_values_are_listed(out):
    within = group_table(out, "ca_values").query("quantity == 'estimate' and network_a == 'Anterior'")
    assert list(within.participant_id[:3]) == ["sub-01", "sub-01", "sub-02"] and list(within.session[:3]) == [1, 2, 1]
    close(within.value, np.tanh(np.arctanh(by_run(out))[:, FIRST >= 4].mean(axis=1)))


def test_runs_are_described_by_their_quality(out, analysed):
    runs = group_table(out, "_runs")
    motion = np.array([table(path).framewise_displacement for path in sorted(analysed.data.rglob("*confounds*.tsv"))])
    censored = np.sum(motion > 0.7, axis=1)
    close(runs[["mean_fd", "censored", "seconds"]].T, [np.nanmean(motion, axis=1), censored, 2 * (150 - censored)])
    close(runs.dof, 150 - censored - 26 - 6 - 1)
    assert runs.included.all() and (runs.coverage == 1).all() and censored.any()


def test_qcfc_is_the_correlation_with_motion_over_subjects(out, z):
    expected = stats.pearsonr(z, subject_means(group_table(out, "_runs").mean_fd.to_numpy()))
    close(summary(out, "qcfc"), expected.statistic)
    distances = pdist(group_table(out, "ca_nodeindices")[["x", "y", "z"]])
    close(
        group_table(out, "estimators").filter(like="qcfc").iloc[0],
        [
            np.median(np.abs(expected.statistic)),
            np.mean(expected.pvalue < 0.05),
            stats.spearmanr(expected.statistic, distances)[0],
        ],
    )


def test_reliability_compares_the_two_sessions(out):
    first, second = by_run(out)[::2], by_run(out)[1::2]
    rows, error = np.var(first + second, axis=0, ddof=1) / 2, np.var(first - second, axis=0, ddof=1) / 2
    columns = 10 * np.mean(first - second, axis=0) ** 2 / 2
    icc = (rows - error) / (rows + error + (columns - error) / 5)
    close(summary(out, "icc"), icc)
    close(summary(out, "ccc"), list(map(lin, first.T, second.T)))
    graphs = np.array([own.global_efficiency[0] for own in per_run(out, "ca_graphmetrics")])
    found = group_table(out, "ca_reliability").iloc[0]
    close(
        found[["n", "mean_edge_icc", "global_efficiency_concordance"]], [10, icc.mean(), lin(graphs[::2], graphs[1::2])]
    )


def test_fingerprints_are_distances_to_oneself_and_to_others(out):
    first, second = by_run(out)[::2], by_run(out)[1::2]
    within = 1 - stats.pearsonr(first, second, axis=1).statistic
    to_first, others = (
        np.ma.masked_array(1 - np.corrcoef(first, own)[:10, 10:], np.eye(10)) for own in (first, second)
    )
    nearest = np.minimum(to_first.min(axis=1), others.min(axis=1))
    betweenness = [own.betweenness for own in per_run(out, "ca_nodemetrics")]
    expected = {
        "within": within,
        "between": others.mean(axis=1),
        "nearest": nearest,
        "identified": within < nearest,
        "edge_concordance": list(map(lin, first, second)),
        "betweenness_concordance": list(map(lin, betweenness[::2], betweenness[1::2])),
    }
    close(group_table(out, "ca_fingerprints")[list(expected)].T, list(expected.values()))
    means = ["within_subject_distance", "between_subject_distance", "identification_rate"]
    close(
        group_table(out, "ca_reliability").loc[0, means], [within.mean(), others.mean(), expected["identified"].mean()]
    )


def test_each_run_has_its_distance_to_the_mean(out):
    close(
        group_table(out, "ca_wasserstein").distance,
        [stats.wasserstein_distance(run, summary(out, "mean")) for run in by_run(out)],
    )


def strongest(values):
    return stats.rankdata(values, "ordinal") <= 6


def size_dependence(out, values):
    return stats.spearmanr(group_table(out, "ca_nodeindices").voxels, squareform(values).sum(axis=0)).statistic


def test_estimators_are_compared_on_the_group_mean(out, z):
    found, mean = group_table(out, "estimators").set_index("estimator").loc["ca"], summary(out, "mean")
    assert (found.subjects, found.edges_that_differ) == (10, np.sum(contrast(out, "q") <= 0.2))
    close(found.size_spearman, size_dependence(out, mean))
    close(found.shared_with_gsf, np.sum(strongest(-mean) & strongest(summary(out, "mean", "gsf"))) / 6)
    close(
        found.wasserstein_control_patient,
        stats.wasserstein_distance(contrast(out, "meancontrol"), contrast(out, "meanpatient")),
    )
    close(
        found.split_half_concordance,
        np.mean(list(map(lin, by_run(out, stat="firsthalf"), by_run(out, stat="secondhalf")))),
    )


def test_estimators_are_compared_in_each_subject(out, z):
    ca, counts = np.tanh(z), subject_means(by_run(out, "gsf"))
    sizes = [[size_dependence(out, row) for row in own] for own in (ca, counts)]
    shared = [np.sum(strongest(-x) & strongest(y)) / 6 for x, y in zip(ca, counts)]
    close(group_table(out, "subjects")[["size_spearman_ca", "size_spearman_gsf", "shared_ca_gsf"]].T, [*sizes, shared])
    pair = group_table(out, "pairs").iloc[0]
    assert (pair["first"], pair.second, pair.subjects) == ("ca", "gsf", 10)
    close(
        pair[["mean_shared", "size_difference", "size_p"]],
        [np.mean(shared), np.mean(np.subtract(*sizes)), stats.ttest_rel(*sizes).pvalue],
    )
    ranks = stats.rankdata(-np.abs(ca), axis=1) - stats.rankdata(counts, axis=1)
    close(summary(out, "rankdifferencegsf"), np.median(ranks, axis=0))


def test_findings_are_told_apart_by_estimator(out):
    names = ["ca", "gsf", "msfa"]
    found = pd.DataFrame(
        {m: np.fmin(contrast(out, "qmodel", measure=m), contrast(out, "pfwe", measure=m)) <= 0.2 for m in names}
    )
    finders, nodes = found.sum(axis=1), group_table(out, "ca_nodeindices").name
    listed, agreement = group_table(out, "contrast-group_findings"), group_table(out, "contrast-group_agreement")
    assert (
        list(listed.region_a + listed.region_b)
        == [nodes[a] + nodes[b] for a, b, n in zip(FIRST, SECOND, finders) if n]
        != []
    )
    assert list(listed.found_by) == [("one", "some", "all")[count - 1] for count in finders if count]
    close(listed[names], found[finders > 0])
    close(agreement[["found", "found_by_it_alone"]].T, [found.sum(), found[finders == 1].sum()])
    close(agreement.found_by_all, sum(finders == 3))
    close(agreement.effect_r_gsf[0], stats.pearsonr(contrast(out, "beta"), -contrast(out, "beta", measure="gsf"))[0])


def test_the_model_is_recorded(out):
    record = json.loads(one(out / "group", "*ca_model.json").read_text())
    assert [record[key] for key in ("Formula", "Observations", "Clusters", "Permutations")] == [
        "group + age",
        10,
        10,
        199,
    ]
    assert "control (5), patient (5). Effects are differences from control" in record["Coding"][0]


def test_sidecars_say_which_means_were_taken_on_fishers_z(out):
    for measure, on_z in (("ca", True), ("gsf", False)):
        described = json.loads(one(out / "group", f"*Simulated_meas-{measure}_stat-mean_relmat.json").read_text())
        assert ("Fisher's z" in described["Description"]) == on_z
