"""The group's page says yes to what was planted and no to noise, and its figures and tables hold the files' numbers."""

import html
import json
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import Study, by_run, edges, matrix, one, table
from matplotlib.backends.backend_svg import FigureCanvasSVG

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

    edit("connectome", p=[0.9, 0.05, 0.051, 0.051, np.nan, np.nan])
    edit("connectomenetworks", pfwe=[0.05] * 5 + [1] + [0.051] * 2 + [0.05] * 4 + [1] * 24, statistic=range(36))
    edit("prediction", p=[0.05, 1, 0.01, 0.01, 0.051, 0.01], ci_lower=[0.01, -1, 0.5, 0.4, 0.2, 0])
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


@pytest.mark.parametrize(
    ("term", "verdict", "doubt", "left"),
    [
        ("age", "an", ", but", "1 pair of networks, 1 component and 3 edges"),
        ("dx", "an", ", but", "1 pair of networks, 1 component and 2 edges"),
        ("noise", "no", "; note that", "no pair of networks, component or edge"),
    ],
)
def test_a_term_shows_an_effect_only_if_it_was_planted(page, term, verdict, doubt, left):
    p = page.file("connectome").query("term == @term").p.tolist()
    assert page.under(f"The effect of {term}") == [
        f"ca: the whole connectome shows {verdict} effect of {term} (p = {p[0]:.2g} on the edges and p = {p[1]:.2g} in "
        f"tangent space){doubt} head motion is unknown. Family-wise correction leaves {left}."
    ]


@pytest.mark.parametrize(
    ("target", "verdict", "metric", "doubt"),
    [
        ("age", "predicts", "r", ", but"),
        ("dx", "predicts", "AUC", ", but"),
        ("noise", "was not shown to predict", "r", "; note that"),
    ],
)
def test_a_target_is_predicted_only_if_it_was_planted(page, target, verdict, metric, doubt):
    on_edges, in_tangent = (
        f"{metric} = {row.score:.2f} {space} (95% interval {row.ci_lower:.2f} to {row.ci_upper:.2f}, p = {row.p:.2g})"
        for row, space in zip(
            page.file("prediction").query("target == @target").itertuples(), ("on the edges", "in tangent space")
        )
    )
    assert page.under(f"The prediction of {target}") == [
        f"ca: the connectome {verdict} {target}, with {on_edges} and {in_tangent}{doubt} head motion is unknown."
    ]


def test_one_space_at_alpha_is_an_effect_and_no_p_is_no_verdict(borderline):
    age, dx, noise = (borderline.under(f"The effect of {term}")[0] for term in ("age", "dx", "noise"))
    assert "shows an effect" in age and "shows no effect" in dx and "the whole connectome was not tested." in noise
    assert borderline.under("ca: age")[:2] == [
        "On the edges, the test of the whole connectome finds it between Y and Z, within Y, between X and Z, "
        "between X and Y, and in 1 more pairs.",
        "In tangent space, the test of the whole connectome finds it within Z, between Y and Z, within Y, and "
        "between X and Z.",
    ]


def test_a_prediction_needs_both_its_p_and_an_interval_above_chance_in_one_space(borderline):
    said = [borderline.under(f"The prediction of {target}")[0] for target in ("age", "dx", "noise")]
    assert ["connectome predicts" in own for own in said] == [True, False, False]


def test_the_details_name_what_was_planted_and_nothing_for_noise(page):
    assert page.under("ca: age")[:5] == [
        "On the edges, the test of the whole connectome finds it within X.",
        "In tangent space, the test of the whole connectome finds it within X.",
        "Among the means of networks, these pass: within X (higher, p = 0.005).",
        "A component of 3 edges among 3 regions is significant as a whole (p = 0.005).",
        "Of 36 edges, family-wise correction leaves 3 (3 with a positive effect, 0 with a negative one), and "
        "q ≤ 0.05 holds for 3.",
    ]
    assert page.under("ca: dx")[2] == "Among the means of networks, these pass: between Y and Z (lower, p = 0.005)."
    assert page.under("ca: dx")[-1].startswith(
        "Among the measures of the whole matrix, these pass: mean of edges (lower, p = 0.005), density (higher, "
        "p = 0.005), global efficiency (higher, p = 0.01; but density differs too, so compare graphs with --densities)"
    )
    assert page.under("ca: noise") == [
        "No connected component is significant.",
        "Of 36 edges, family-wise correction leaves none, and q ≤ 0.05 holds for none.",
        "Among the measures of the whole matrix, these pass: modularity (higher, p = 0.05).",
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
    assert borderline.under(title, "p")[0].endswith("so nothing can be forecast.")


def test_the_mean_and_its_network_are_shown_with_their_measures(page):
    mean, facts = edges(page.matrix("mean")), page.under("ca: the mean correlation of averages", "dd")
    graph = page.file("graphmetrics").loc[0, ["edges", "density", "global_efficiency", "transitivity", "modularity"]]
    close_on_page(facts, [*graph, 0])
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
    predictions = page.file("predictions").set_index(["target", "space"]).sort_index(kind="stable")
    for place, space in enumerate(("edges", "tangent")):
        number, classes = (page.figure(f"target-{name}*_predictions").axes[place] for name in ("age", "dx"))
        close(number.lines[0].get_xydata(), predictions.loc["age", space][["observed", "predicted"]])
        close(classes.lines[1].get_ydata(), np.sort(predictions.predicted["dx", space][1::2]))
        assert (number.get_xlabel(), number.get_ylabel()) == ("age", "Predicted age")
        assert classes.get_ylabel() == "Score for patient"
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
        ("Pattern of age, on the edges", 0, 0, "RdBu_r"),
    ]
