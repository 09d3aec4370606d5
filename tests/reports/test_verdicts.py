"""The group's page says yes to what was planted and no to noise, and its figures and tables hold the files' numbers."""

import html
import json
import re
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import Study, by_run, edges, matrix, one, table
from matplotlib.backends.backend_svg import FigureCanvasSVG

from bids_fc.analyses.model.headline import _main_place
from bids_fc.outputs.records import read_nodes

close = np.testing.assert_allclose
NAMES, NETWORKS = list("ABCDEFGHI"), list("XXXYYYZZZ")
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "participant_id": [f"sub-{number:02}" for number in range(24)],
        "age": RNG.uniform(20, 60, 24).round(1),
        "dx": ["control", "patient"] * 12,
        "noise": RNG.standard_normal(24).round(2),
    }
)
PLACES = pd.DataFrame(RNG.uniform(-40, 40, (9, 3)).round(), columns=list("xyz")).assign(name=NAMES, network=NETWORKS)


@dataclass
class Page:
    out: Path
    figures: dict

    def under(self, heading, tag="li"):
        """The texts between this heading and the next."""
        _, found, rest = re.sub("</h[23]>", "</h>", (self.out / "group.html").read_text()).partition(f">{heading}</h>")
        assert found, heading
        elements = re.findall(f"<{tag}>(.*?)</{tag}>", re.split("<h[23]", rest)[0], re.DOTALL)
        return [html.unescape(re.sub("<[^>]*>", " ", own)).strip() for own in elements]

    def matrix(self, stat, before="*"):
        return matrix(self.out / "group", stat=stat, before=before).to_numpy()

    def file(self, ending):
        return table(one(self.out / "group", f"*_{ending}.tsv"))

    def figure(self, pattern):
        return self.figures[int(one(self.out / "group", f"*{pattern}.svg").read_text())]


def page_of(study, *options):
    """The figures are kept as Matplotlib's artists, and each SVG file holds only its figure's number."""
    figures = []

    def keep(canvas, file, **_):
        file.write(str(len(figures)).encode())
        figures.append(canvas.figure)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FigureCanvasSVG, "print_svg", keep)
        study.group("--reports", "group", *options)
    return Page(study.out, figures)


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """Age couples the regions of X. In patients, D goes against G and H."""
    folder, rng = tmp_path_factory.mktemp("planted"), np.random.default_rng(1)
    study = Study(folder / "data", folder / "out")
    for person in PEOPLE.itertuples():
        series = rng.standard_normal((150, 9)) @ (np.eye(9) + 0.03 * rng.standard_normal((9, 9)))
        series[:, :3] += (person.age - 15) / 30 * rng.standard_normal((150, 1))
        series[:, 3] -= 0.7 * (person.dx == "patient") * series[:, 6:8].sum(axis=1)
        path = study.data / person.participant_id / f"func/{person.participant_id}_task-rest_atlas-Own_timeseries.tsv"
        path.parent.mkdir(parents=True)
        pd.DataFrame(series, columns=NAMES).to_csv(path, sep="\t", index=False)
        path.with_suffix(".json").write_text(json.dumps({"RepetitionTime": 2}))
    PEOPLE.to_csv(study.data / "participants.tsv", sep="\t", index=False)
    PLACES.to_csv(folder / "places.tsv", sep="\t", index=False)
    study.run("--atlas", "Own", "--network-table", folder / "places.tsv")
    return study


@pytest.fixture(scope="module")
def page(planted):
    asked = "--model", "age + dx + noise", "--predict", "age", "dx", "noise", "--group-by", "dx", "--shrink"
    return page_of(planted, *asked, "--permutations", 199)


@pytest.fixture(scope="module")
def borderline(page, planted, tmp_path_factory):
    """The same page, drawn from tables whose numbers lie at the limits of each verdict."""
    study = Study(planted.data, shutil.copytree(page.out, tmp_path_factory.mktemp("borderline") / "out"))

    def edit(ending, **columns):
        page.file(ending).assign(**columns).to_csv(
            one(study.out, f"*_{ending}.tsv"), sep="\t", index=False, na_rep="n/a"
        )

    edit("connectome", p=[0.01] * 4 + [np.nan] * 2, pfwe=[0.9, 0.05, 0.0504, 0.06, np.nan, np.nan])
    edit("connectomenetworks", pfwe=[0.05] * 5 + [1] + [0.051] * 2 + [0.05] * 4 + [1] * 24, statistic=range(36))
    scores = [0.4, 0.9, 0.9, 0.9, 0, 0.2]
    edit("prediction", p=0.01, pfwe=[0.05, 1, 0.0504, 0.06, 0.01, 1], score=scores, ci_lower=0)
    edit("planning", reliability=0)
    return page_of(study, "--reports-only")


def close_on_page(texts, values):
    close([float(text.replace(",", "")) for text in texts], np.ravel(values), rtol=5e-3)


def shown_matrix(figure):
    return edges(figure.axes[0].images[0].get_array().filled(np.nan))


def shown_pairs(axes):
    """The value of each pair of networks, and the places of the dots."""
    mesh, dots = axes.collections
    return mesh.get_array().T[np.triu_indices(3)], dots.get_offsets().tolist()


NO_MOTION = " Head motion is unknown, so it was not checked."


def strongest_edge(page, term, unit, decimals=2):
    (edge,) = page.file("edges").query("term == @term").nsmallest(1, "pmodel").itertuples()
    values = edge.beta, edge.betacilower, edge.betaciupper
    beta, lower, upper = (f"{value:.{decimals}f}".replace("-", "−") for value in values)
    size = f"{beta} in Fisher's z{unit}, 95% interval {lower} to {upper}"
    return f"The most significant edge lies between {edge.region_a} and {edge.region_b} ({size})."


def test_a_finding_says_who_where_which_way_and_how_much_and_noise_shows_no_effect(page):
    r = np.arctanh(by_run(page.out))
    between_y_and_z = r[:, [23, 24, 25, 27, 28, 29, 30, 31, 32]].mean(axis=1)
    design = np.c_[np.ones(24), PEOPLE.age, PEOPLE.dx == "patient", PEOPLE.noise]
    assert round(np.linalg.lstsq(design, between_y_and_z)[0][2], 2) == -0.12
    assert page.under("The effect of dx") == [
        "Patients have lower connectivity between the Y and Z networks than controls (−0.12 in Fisher's z, 95% "
        "interval −0.15 to −0.10). With ca, the whole connectome shows an effect of dx (p = 0.005). In all, 1 pair of "
        "networks, 1 NBS component and 2 single edges pass family-wise correction. "
        + strongest_edge(page, "dx", "")
        + NO_MOTION
    ]
    assert page.under("The effect of age") == [
        "Connectivity within the X network rises with age (0.021 in Fisher's z for each unit of age, 95% interval "
        "0.019 to 0.024). With ca, the whole connectome shows an effect of age (p = 0.005). In all, 1 pair of "
        "networks, 1 NBS component and 3 single edges pass family-wise correction. "
        + strongest_edge(page, "age", " for each unit of age", decimals=3)
        + NO_MOTION
    ]
    p = page.file("connectome").query("term == 'noise'").pfwe.min()
    assert page.under("The effect of noise") == [
        f"With ca, the whole connectome shows no effect of noise (p = {p:.2g}). No pair of networks, NBS "
        "component or single edge passes family-wise correction." + NO_MOTION
    ]


def test_a_findings_first_link_is_the_table_behind_its_figure(page):
    for heading, figure, ending in (
        ("The effect of dx", "networks", "networks"),
        ("The prediction of age", "predictions", "predictions"),
        ("The prediction of dx", "predictions", "roc"),
    ):
        links = re.findall('href="([^"]*)"', (page.out / "group.html").read_text().partition(f">{heading}<")[2])
        assert links[0].endswith(f"_{figure}.svg") and links[1].endswith(f"_{ending}.tsv")


def test_a_prediction_gives_its_error_or_its_rates_and_noise_is_not_predicted(page):
    drawn = page.file("predictions").query("target == 'age' and space == 'tangent'")
    error, guess = (np.mean(abs(drawn.observed - other)) for other in (drawn.predicted, drawn.observed.mean()))
    pooled = drawn.observed.corr(drawn.predicted)
    assert page.under("The prediction of age") == [
        "With ca, the connectome predicts age in 24 subjects (r = 0.98, 95% interval 0.93 to 0.99, p = 0.005). That "
        "score was reached in tangent space, against 0.91 using edge values, and p is corrected for trying both. The "
        "mean error is "
        f"{error:.3g} in the unit of age, against {guess:.3g} for guessing the mean. The score compares subjects "
        f"within folds, and over all folds together the predictions have r = {pooled:.2f}." + NO_MOTION
    ]
    assert page.under("The prediction of dx") == [
        "With ca, the connectome predicts dx in 24 subjects (AUC = 1.00, 95% interval 0.95 to 1.00, p = 0.005). That "
        "score was reached using edge values, against 1.00 in tangent space, and p is corrected for trying both. The "
        "balanced accuracy is "
        "92%, with a sensitivity of 92% for patient and a specificity of 91% for control." + NO_MOTION
    ]
    assert page.under("The prediction of noise")[0].startswith(
        "With ca, the connectome was not shown to predict noise in 24 subjects (r = 0.08, 95% interval −0.45 to 0.57, "
        "p = 0.48). That score was reached in tangent space, against −0.19 using edge values, and p is corrected for "
        "trying both."
    )


def test_the_verdict_is_the_corrected_p_and_a_negative_one_comes_first(borderline):
    age, dx, noise = (borderline.under(f"The effect of {term}")[0] for term in ("age", "dx", "noise"))
    assert "shows an effect of age (p = 0.05)." in age
    assert dx.startswith(
        "With ca, the whole connectome shows no effect of dx (p = 0.0504). In a separate test, with its own "
        "correction, patients have lower connectivity between the Y and Z networks than controls (−0.12 in "
    )
    assert noise.startswith("With ca, the whole connectome was not tested. No pair of networks,")
    assert borderline.under("ca: age")[:2] == [
        "Using edge values alone, the test of the whole connectome has p = 0.01. By pairs of networks, that test finds "
        "an effect between Y and Z, within Y, between X and Z, between X and Y, and in 1 further pair.",
        "In tangent space alone, the test of the whole connectome has p = 0.01. By pairs of networks, that test "
        "finds an effect within Z, between Y and Z, within Y, and between X and Z.",
    ]


def test_a_prediction_needs_its_corrected_p_and_a_score_above_chance_and_draws_that_space(borderline):
    said = [borderline.under(f"The prediction of {target}")[0] for target in ("age", "dx", "noise")]
    assert ["connectome predicts" in own for own in said] == [True, False, False]
    assert ["reaches down to chance" in own for own in said] == [True, False, False]
    assert "(r = 0.40, " in said[0] and "reached using edge values" in said[0]
    close(shown_matrix(borderline.figure("target-age*_pattern")), edges(borderline.matrix("pattern", "*target-age")))


def test_a_component_is_told_by_its_commoner_sign_and_its_main_place(page, planted, tmp_path):
    study = Study(planted.data, shutil.copytree(page.out, tmp_path / "out"))

    def edit(pattern, change):
        path = one(study.out / "group", pattern)
        change(table(path)).to_csv(path, sep="\t", index=False, na_rep="n/a")

    component = np.ones((9, 9))
    component[3, [6, 7]] = component[[6, 7], 3] = component[6, 7] = component[7, 6] = 0.02
    effect = np.where(component < 1, -0.3, 0.5)
    effect[6, 7] = effect[7, 6] = 0.9
    for stat, values in {"pnbs": component, "beta": effect, "pfwe": np.ones((9, 9))}.items():
        columns = dict(zip(NAMES, values))
        edit(f"*contrast-dx_*stat-{stat}_relmat.tsv", lambda cells, columns=columns: cells.assign(**columns))
    edit("*_networks.tsv", lambda rows: rows.assign(pfwe=1.0))
    drawn = page_of(study, "--reports-only")
    assert drawn.under("The effect of dx")[0].startswith(
        "Patients have lower connectivity in 2 edges of an NBS component of 3 edges, 2 of them between the Y and Z "
        "networks, "
        "than controls (family-wise p = 0.02). With ca, the whole connectome shows an effect of dx"
    )
    without_networks = replace(read_nodes(one(study.out / "group", "*_nodeindices.tsv")), networks=np.full(9, "n/a"))
    assert _main_place(without_networks, edges(effect) < 0) == "2 of them at D"


def test_the_details_name_what_was_planted_and_nothing_for_noise(page):
    assert page.under("ca: age")[:5] == [
        "Using edge values alone, the test of the whole connectome has p = 0.005. By pairs of networks, that test "
        "finds an effect within X.",
        "In tangent space alone, the test of the whole connectome has p = 0.005. By pairs of networks, that test "
        "finds an effect within X.",
        "These means of networks pass family-wise correction: within X (higher, p = 0.005).",
        "An NBS component of 3 edges among 3 regions is significant as a whole (p = 0.005).",
        "Of 36 edges, family-wise correction leaves 3 (3 with a positive effect, 0 with a negative one), and "
        "q ≤ 0.05 holds for 3.",
    ]
    assert (
        page.under("ca: dx")[2]
        == "These means of networks pass family-wise correction: between Y and Z (lower, p = 0.005)."
    )
    assert page.under("ca: dx")[-1].startswith(
        "These measures of the whole matrix pass family-wise correction: mean of edges (lower, p = 0.005), density "
        "(higher, "
        "p = 0.005), global efficiency (higher, p = 0.01; but density differs too, so compare graphs with --densities)"
    )
    assert page.under("ca: noise")[2:] == [
        "No NBS component is significant.",
        "Of 36 edges, family-wise correction leaves none, and q ≤ 0.05 holds for none.",
        "These measures of the whole matrix pass family-wise correction: modularity (higher, p = 0.05).",
    ]
    assert not list(page.out.rglob("*contrast-noise*ring.svg"))
    assert set(page.file("findingvalues").query("term == 'noise'").finding) == {"Modularity"}


def test_components_and_adjusted_means_are_listed_for_the_edges_that_were_found(page):
    assert page.file("contrast-dx*components").values[0, [0, 1, 2, 3, 6]].tolist() == [1, 3, 1, 4, "C; D; G; H"]
    numbered = page.file("edges").query("term == 'age'").dropna(subset="component")
    assert numbered.component.tolist() == [1, 1, 1, 2] and (numbered.n == 24).all()
    means = page.file("adjustedmeans").query("level == 'edges' and cell == 'dx[patient]'")
    assert (means.region_a + means.region_b).tolist() == ["AB", "AC", "BC", "DG", "DH"]


def test_the_rank_tests_count_and_dot_the_edges_that_differ(page):
    assert page.under("Rank tests of the groups by dx")[0].startswith("ca: 2 edges differ at q ≤ 0.05.")
    figure, r = page.figure("groups1"), by_run(page.out)
    assert figure.axes[0].collections[2].get_offsets().tolist() == [[6, 3], [7, 3], [3, 6], [3, 7]]
    control, patient = (np.tanh(np.arctanh(r[start::2]).mean(axis=0)) for start in (0, 1))
    close(shown_matrix(figure), control - patient, atol=1e-6)


def test_the_tables_list_the_components_and_the_eight_edges_with_the_smallest_p(page):
    cells, components = page.under("ca: age", "td"), page.file("contrast-age*components")
    close_on_page(cells[:-40], components[["component", "edges", "regions", "mass", "pnbs"]])
    best, rows = page.file("edges").query("term == 'age'").nsmallest(8, "pmodel"), np.reshape(cells[-40:], (8, 5))
    assert rows[:, 0].tolist() == (best.region_a + " – " + best.region_b).tolist()
    close_on_page(rows[:, 1:].ravel(), best[["beta", "pmodel", "qmodel", "pfwe"]])


def test_the_sample_is_described_as_a_whole_and_by_group(page):
    cells = page.under("Who was included", "td")
    rows = {name: own for name, *own in np.reshape(cells, (-1, 4)).tolist()}
    ages = PEOPLE.age, PEOPLE.age[::2], PEOPLE.age[1::2]
    assert rows["age"] == [f"{own.mean():.3g} ({own.std():.3g})" for own in ages]
    assert (rows["subjects"], rows["dx: patient"]) == (["24", "12", "12"], ["12", "0", "12"])
    assert rows["minutes in a run"] == ["5 (0)"] * 3
    close(page.file("sample").query("variable == 'age'")[["min", "max"]], [[own.min(), own.max()] for own in ages])
    said = "The analysis with ca has 24 runs of 24 subjects. No run was excluded."
    assert page.under("Who was included", "p")[0] == said


def test_the_planner_forecasts_unless_subjects_do_not_differ(page, borderline):
    title, plan = "ca: planning the next study", page.file("planning").query("lengthening in (1, 2)")
    now, doubled = plan.reliability.unique()
    assert page.under(title, "p")[0].startswith(
        f"One run's edges have a reliability of about {now:.2f}, and twice the minutes would give {doubled:.2f}. "
        "Without repeated sessions"
    )
    close_on_page(page.under(title, "td"), plan.drop(columns="lengthening"))
    assert borderline.under(title, "p")[0].startswith("The SEs are as large as the differences between subjects")


def test_the_mean_and_its_network_are_shown_with_their_measures(page):
    mean, facts = edges(page.matrix("mean")), page.under("ca: the mean correlation of averages", "dd")
    graph = page.file("graphmetrics").loc[0, ["edges", "density", "global_efficiency", "transitivity", "modularity"]]
    close_on_page(facts, graph)
    close(shown_matrix(page.figure("ca_mean")), mean)
    assert len(page.figure("Own_meas-ca_brain").axes[0].collections[0].get_segments()) == graph.edges
    close_on_page(page.under("Shrunk matrices", "dd"), page.file("shrinkage").own_weight.median())


def test_the_methods_tell_of_the_prediction(page):
    assert (
        "Ridge regression predicted age, dx and noise from the edges and from tangent space (Varoquaux et al., 2010). "
        "Cross-validation had 10 repeats of 6 folds, which kept each subject whole. Each training fold alone gave the "
        "reference, the scaling and the penalty. Scores compared subjects within folds, and p came from 199 "
    ) in page.under("Methods", "p")[1]
    assert "shrunk towards the mean by its SEs (after Mejia" in page.under("Methods", "p")[1]


@pytest.mark.parametrize(("term", "pair", "found"), [("age", [0, 0], 3), ("dx", [1, 2], 2)])
def test_a_terms_figures_hold_its_effects_and_dot_what_passes(page, term, pair, found):
    beta, name = page.matrix("beta", f"*contrast-{term}"), f"contrast-{term}_meas-ca"
    close(shown_matrix(page.figure(f"{name}_edges")), edges(beta))
    dots = page.figure(f"{name}_edges").axes[0].collections[2].get_offsets()
    assert len(dots) == 2 * found and all(abs(beta[int(row), int(column)]) > 0.015 for row, column in dots)

    values, dots = shown_pairs(page.figure(f"{name}_networks").axes[0])
    close(values, page.file("networks").query("term == @term and quantity == 'estimate'").beta)
    assert dots == [pair]
    evidence = page.file("connectomenetworks").query("term == @term")
    for axes, space in zip(page.figure(f"{name}_evidence").axes, ("edges", "tangent"), strict=True):
        values, dots = shown_pairs(axes)
        close(values, evidence.statistic[evidence.space == space])
        assert dots[0] == pair and axes.collections[0].get_clim() == (0, evidence.statistic.max())

    assert len(page.figure(f"{name}_ring").axes[0].collections[0].get_segments()) == 3
    of_regions = np.nanmean(np.where(np.eye(9), np.nan, beta), axis=0)
    from_above = page.figure(f"{name}_regions").axes[0].collections[2]
    order = np.argsort(np.abs(of_regions))
    places = PLACES[["x", "y"]].to_numpy()[order]
    close(from_above.get_offsets() - from_above.get_offsets()[0], places - places[0])
    reach = np.quantile(np.abs(of_regions), 0.995)
    close(from_above.get_sizes(), 80 * (0.4 + 1.6 * np.minimum(np.abs(of_regions[order]) / reach, 1)))


def test_subjects_own_values_go_from_networks_to_edges_and_a_component_keeps_its_commoner_sign(page):
    r, by_age = by_run(page.out), page.figure("contrast-age*_subjects").axes
    assert [axes.get_title() for axes in by_age][:4] == [
        "Mean within X",
        "Mean of edges",
        "Component 1: mean of 3 edges",
        "A – B",
    ]
    assert (len(by_age), by_age[3].get_xlabel(), by_age[3].get_ylabel()) == (6, "age", "Value (r)")
    close(by_age[3].lines[0].get_xydata(), np.c_[PEOPLE.age, r[:, 0]], atol=1e-6)

    component = page.figure("contrast-dx*_subjects").axes[2]
    assert " ".join(component.get_title().split()) == "Component 1: mean of 2 edges of one sign"
    means = np.tanh(np.arctanh(r[:, 23:25]).mean(axis=1))
    close([line.get_ydata() for line in component.lines], np.sort([means[::2], means[1::2]]), atol=1e-6)
    assert [label.get_text() for label in component.get_xticklabels()] == ["control", "patient"]


def test_the_figures_of_a_prediction_hold_each_subjects_value_and_the_pattern(page):
    drawn = page.file("predictions").query("target == 'age' and space == 'tangent'")
    scatter, scores = page.figure("target-age*_predictions").axes
    close(scatter.lines[0].get_xydata(), drawn[["observed", "predicted"]])
    assert (scatter.get_xlabel(), scatter.get_ylabel()) == ("age", "Predicted age")
    assert scatter.get_title() == f"All folds together: r = {drawn.observed.corr(drawn.predicted):.2f}"
    rows = page.file("prediction").query("target == 'age'")
    close(scores.collections[1].get_offsets()[:, 1], rows.score)
    close([limits[:, 1] for limits in scores.collections[0].get_segments()], rows[["ci_lower", "ci_upper"]])

    curve, _, point = page.figure("target-dx*_predictions").axes[0].lines
    row = page.file("prediction").query("target == 'dx'").iloc[0]
    close(np.trapezoid(curve.get_ydata(), curve.get_xdata()), row.score, rtol=1e-7)
    close(point.get_xydata(), [[1 - row.specificity, row.sensitivity]])
    close(shown_matrix(page.figure("target-age*_pattern")), edges(page.matrix("patterntangent", "*target-age")))


def test_each_figure_has_a_journals_width_that_suits_its_place_and_keeps_its_axes_apart_and_inside(page):
    placed = re.findall(r'<figure class="(\w+)">.*?href="([^"]*)">SVG', (page.out / "group.html").read_text())
    assert len(placed) == len({path for _, path in placed}) == len(page.figures)
    for size, path in placed:
        figure = page.figures[int((page.out / path).read_text())]
        assert figure.get_figwidth() == {"small": 3.5, "medium": 5.5, "wide": 7.2}[size], path
        boxes = [axes.get_position(original=True) for axes in figure.axes]
        assert all(box.min.min() >= 0 and box.max.max() <= 1 for box in boxes), path
        assert all(box.count_overlaps(boxes) == 1 for box in boxes), path


def test_the_explorer_opens_on_the_effects_and_offers_their_tests(page):
    data = re.search('id="explorer-data"[^>]*>(.*?)</script>', (page.out / "group.html").read_text())[1]
    statistics = json.loads(data)["sets"][0]["estimators"][0]["statistics"]
    assert [(own["label"], len(own["interval"]), len(own["tests"]), own["colours"]) for own in statistics[:6]] == [
        *((f"Effect of {term}", 2, 4, "RdBu_r") for term in ("age", "dx", "noise")),
        ("Mean", 2, 1, "RdBu_r"),
        ("SD over subjects", 0, 0, "viridis"),
        ("Pattern of age, using edge values", 0, 0, "RdBu_r"),
    ]


def test_what_only_describes_the_data_is_folded_and_one_estimator_is_not_compared(page):
    text = (page.out / "group.html").read_text()
    folded = set(re.findall("<summary><h3>(.*?)</h3>", text))
    assert {"ca: the mean correlation of averages", "ca: planning the next study", "ca: noise"} <= folded
    assert folded.isdisjoint({"ca: age", "The effect of noise"}) and "The estimators compared" not in text
