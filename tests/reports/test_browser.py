"""Both pages in a real browser, without a network."""

import base64
import io
import re
import shutil
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from helpers import Study, app, matrix, one, table
from PIL import Image
from playwright.sync_api import sync_playwright
from pypdf import PdfReader
from scipy.spatial.distance import squareform

from bids_fc.core.edges import Nodes
from bids_fc.core.scales import SIGNED
from bids_fc.estimators.result import STATUSES
from bids_fc.outputs.sets import OutputSet
from bids_fc.reports.explorer import Explored, explorer_data
from bids_fc.reports.page import Page, Section, Statistic, render_page

NAMES = ["<img src=x onerror=alert(1)>", "A & B", 'say "hi"', "a/b", "=1+1", r"$\frac$", "</script>", "名前"]
pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    options = "--subjects", 4, "--sessions", 1, "--runs", 2, "--volumes", 120, "--task"
    study = Study.simulate(tmp_path_factory.mktemp("pages"), *options)
    labels = "".join(f"{row + 1}\t{name}\t{NAMES[row // 4]}\n" for row, name in enumerate(NAMES))
    one(study.data / "atlas", "*.tsv").write_text("index\tname\tnetwork\n" + labels)
    groups = "".join(f"sub-0{row + 1}\t{('<b>x', '../y')[row % 2]}\n" for row in range(4))
    (study.data / "participants.tsv").write_text("participant_id\tgroup\n" + groups)
    study.run("--participant-label", "02", "03", "04", "--estimators", "ca", "msfa")
    study.run("--participant-label", "01", "--estimators", "joint", "ca", "msfa", "ss", "--reports", "all")
    study.group("--group-by", "group", "--estimators", "ca", "msfa", "--reports", "group")
    return study


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)


@pytest.fixture
def visit(browser, study):
    """Opens a page. The test fails if that page logs an error, opens a dialog or asks for any other file."""
    page, problems, requests = browser.new_context(offline=True).new_page(), [], []
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        page.on(event, lambda problem: problems.append(problem))
    page.on("request", lambda request: requests.append(request.url))

    def open_page(name):
        page.goto((study.out / name).as_uri())
        return page

    yield open_page
    page.context.close()
    assert not problems and all(url.startswith((study.out.as_uri(), "data:", "blob:")) for url in requests)


BOTH_PAGES = pytest.mark.parametrize("name", ["sub-01.html", "group.html"])


def point_at(page, row, column):
    page.locator("#matrix").scroll_into_view_if_needed()
    box = page.locator("#cells").bounding_box()
    page.mouse.move(box["x"] + (column + 0.5) * box["width"] / 8, box["y"] + (row + 0.5) * box["height"] / 8)
    return page.inner_text("#readout")


@pytest.mark.parametrize(
    "name, before, stat", [("sub-01.html", "sub-01*run-2*", "estimate"), ("group.html", "task*Simulated", "mean")]
)
def test_pointing_at_an_edge_gives_the_tables_values(visit, study, name, before, stat):
    page = visit(name)
    if stat == "estimate":
        page.select_option("#set", index=1)
    page.select_option("#estimator", "ca")
    page.select_option("#statistic", stat.capitalize())
    names, values = point_at(page, 0, 6).split("\n")
    assert names == f"{NAMES[0]} – {NAMES[6]}"
    *shown, q = map(float, re.findall(r"-?\d\.\d+(?:e-\d+)?", values))
    expected = [matrix(study.out, "ca", own, before).iloc[0, 6] for own in (stat, "cilower", "ciupper", "q")]
    assert shown == pytest.approx(expected[:3], abs=6e-4) and q == pytest.approx(expected[3], rel=0.06)


def test_thresholds_keep_the_edges_that_the_tables_say(visit, study):
    page = visit("sub-01.html")
    estimate, q = (matrix(study.out, "joint", stat, "sub-01*run-1*") for stat in ("estimate", "q"))
    page.select_option("#region", index=3)
    page.fill("#threshold", "0.3")
    assert page.locator("#brain .edge").count() == 3 * (sum(estimate.iloc[2].abs() >= 0.3) - 1) > 0
    page.select_option("#rule", "q at most")
    page.fill("#threshold", "0.5")
    assert page.locator("#brain .edge").count() == 3 * sum(q.iloc[2] <= 0.5)


@BOTH_PAGES
def test_every_statistic_of_every_estimator_is_drawn(visit, name):
    page, pictures = visit(name), []
    for estimator in page.locator("#estimator option").all_inner_texts():
        page.select_option("#estimator", estimator)
        for index in range(page.locator("#statistic option").count()):
            page.select_option("#statistic", index=index)
            pictures.append(page.get_attribute("#cells", "href"))
    assert len(set(pictures)) == len(pictures) >= 6


@BOTH_PAGES
def test_the_keyboard_points_and_picks(visit, name):
    page = visit(name)
    page.focus("#matrix")
    for key in ("ArrowDown", "ArrowRight", "ArrowRight", "Enter"):
        page.keyboard.press(key)
    assert page.inner_text("#readout strong") == f"{NAMES[1]} – {NAMES[3]}" and page.input_value("#region") == NAMES[1]


@BOTH_PAGES
def test_the_figure_is_saved(visit, name, tmp_path):
    page = visit(name)
    for kind in ("svg", "png"):
        with page.expect_download() as download:
            page.click(f"#save-{kind}")
        download.value.save_as(tmp_path / kind)
    assert NAMES[1] in ElementTree.parse(tmp_path / "svg").getroot().itertext()
    assert len(Image.open(tmp_path / "png").getcolors(2**24)) > 30


def test_the_table_of_runs_sorts_and_links(visit):
    page = visit("group.html")
    page.click(".sortable th:nth-child(2) button")
    motion = [float(text) for text in page.locator(".sortable td:nth-child(2)").all_inner_texts()]
    assert motion == sorted(motion) and len(motion) == 8
    page.locator(".sortable a").first.click()
    assert page.inner_text("h1") == "sub-01"


@BOTH_PAGES
def test_a_page_fits_a_phone_with_its_pictures_and_methods(visit, name):
    page = visit(name)
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) >= 4 and all(widths)
    assert all(words in page.inner_text("body") for words in ("@article{afyouni2019", "frequencies below 0.01 Hz"))


def test_a_ring_names_its_regions_and_marks_those_with_edges(browser, tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--volumes", 100, "--input-type", "timeseries")
    study.run("--atlas", "Simulated", "--reports", "all")
    sizes = matrix(study.out).abs().where(lambda values: values < 1)
    page = browser.new_context(offline=True).new_page()
    page.goto((study.out / "sub-01.html").as_uri())
    page.fill("#threshold", str(sizes.max(axis=None) - 1e-3))
    assert sorted(page.locator("#brain .name").all_text_contents()) == sorted(sizes)
    assert set(page.locator("#brain .name[fill='#000']").all_text_contents()) == set(sizes.stack().idxmax())
    page.context.close()


def test_names_stay_text_in_the_graph(study):
    assert list(nx.read_graphml(one(study.out / "group", "*ca_graph.graphml"))) == NAMES


@BOTH_PAGES
def test_every_link_leads_somewhere(visit, name, study):
    page = visit(name)
    links = page.evaluate("[...document.links].map(link => link.href)")
    files = {Path(url2pathname(urlparse(link).path)) for link in links}
    assert len(files) > 5 and all(path.is_file() and path.is_relative_to(study.out) for path in files)
    assert all(page.locator(f"#{urlparse(link).fragment}").count() == 1 for link in links if "#" in link)


def test_the_explorer_opens_on_the_effect_and_saves_its_threshold(visit, tmp_path):
    page = visit("group.html")
    assert page.input_value("#statistic") == "Effect of group"
    page.select_option("#rule", "p at most")
    page.fill("#threshold", "0.2")
    with page.expect_download() as download:
        page.click("#save-svg")
    download.value.save_as(tmp_path / "svg")
    assert {"Edges with p ≤ 0.2", "group: <b>x − ../y (Fisher's z)"} <= set(
        ElementTree.parse(tmp_path / "svg").getroot().itertext()
    )


def test_every_figure_is_a_file_with_a_caption_in_which_names_stay_text(visit, study):
    captions = table(study.out / "group/figures/captions.tsv")
    roots = [ElementTree.parse(study.out / "group/figures" / name).getroot() for name in captions.file]
    assert (
        len(roots) == visit("group.html").locator("figure").count() == len(list(study.out.glob("group/figures/*.svg")))
    )
    assert {root.get("width") for root in roots} <= {"252pt", "396pt", "518.4pt"}
    written = {text for root in roots for text in root.itertext()}
    assert {*NAMES[1:], *captions.caption} <= written and not any(list(root.iter("script")) for root in roots)


def test_the_comparison_of_estimators_has_the_tables_rows(visit, study):
    text = " ".join(visit("group.html").locator("details", has_text="The estimators compared").text_content().split())
    shared = table(one(study.out, "*_estimators.tsv")).shared_with_msfa
    assert f"Shared with msfa{shared[0]:.3g}{shared[1]:.3g}" in text.replace(" 0", "0").replace(" 1", "1")


def test_going_back_finds_the_controls_and_the_matrix_as_they_were_left(visit):
    page = visit("sub-01.html")
    page.select_option("#set", index=1)
    page.select_option("#estimator", "ca")
    page.select_option("#rule", "q at most")
    page.fill("#threshold", "0.3")
    page.select_option("#region", NAMES[2])

    def state():
        controls = [page.input_value(f"#{name}") for name in ("set", "estimator", "rule", "threshold", "region")]
        return controls, page.get_attribute("#cells", "href"), page.text_content("#matrix"), page.text_content("#brain")

    before = state()
    page.click("#group-note a")
    assert page.inner_text("h1") == "Group"
    page.go_back()
    page.wait_for_timeout(200)
    assert state() == before and "sub-01, ca: Estimate" in before[2] and "Edges with q ≤ 0.3" in before[2]


def test_a_threshold_must_suit_its_statistic_and_does_not_carry_over(visit):
    page = visit("sub-01.html")
    unthresholded = page.get_attribute("#cells", "href")
    page.select_option("#rule", "q at most")
    page.press("#threshold", "ArrowUp")
    assert page.text_content("#stated-threshold") == "Edges with q ≤ 0.06"
    for wrong in ("-1", "5", ""):
        page.fill("#threshold", wrong)
        assert page.inner_text("#readout") == "A p lies between 0 and 1, so no threshold is applied."
        assert page.get_attribute("#cells", "href") == unthresholded
    page.select_option("#rule", "a size of at least")
    page.press("#threshold", "ArrowUp")
    page.select_option("#estimator", "ca")
    assert page.input_value("#threshold") == "0.1"
    page.select_option("#statistic", "Standard error")
    assert page.input_value("#threshold") == "0"


@pytest.fixture
def explored(browser, tmp_path):
    """A page whose explorer has four regions with awkward values."""

    def full(*values):
        return squareform(values, checks=False)

    names = ("7Networks_LH_Vis_1", "7Networks_LH_Default_1", "7Networks_RH_Default_2", "Pons")
    unknown = np.full(4, np.nan)
    networks = np.array(["Vis", "Default", "Default", "Stem"])
    nodes = Nodes(
        indices=np.arange(4),
        names=names,
        networks=networks,
        voxels=unknown,
        coverage=unknown,
        centres=np.full((4, 3), np.nan),
        intra_correlation=unknown,
    )
    statistic = Statistic(
        "Estimate",
        full(0.00004217, -0.2996, 0.3, 2.5, 0.5, 0),
        SIGNED,
        tests={"p": full(0.0500006, 0.05, 0.01, 0.9, 0.2, 0.3)},
        statuses=full(0, 0, 0, list(STATUSES).index("unidentified"), 0, 0),
        highest_colour=1,
    )
    data = explorer_data([Explored("run 1", OutputSet(tmp_path, {}), nodes, {"joint": [statistic]})], "sub-07")
    (tmp_path / "page.html").write_bytes(render_page(Page("x", [Section("y", explorer=data)], (), ()), tmp_path))
    page = browser.new_context(offline=True).new_page()
    page.goto((tmp_path / "page.html").as_uri())
    yield page
    page.context.close()


def partners(page):
    return [row.split("\t") for row in page.locator("#partners tbody tr").all_inner_texts()]


def test_partners_are_listed_with_values_that_keep_their_digits_and_their_side_of_a_threshold(explored):
    explored.fill("#search", "vis")
    assert partners(explored) == [
        ["Pons", "Stem", "0.300", "0.010", "ok"],
        ["7Networks_RH_Default_2", "Default", "-0.300", "0.050", "ok"],
        ["7Networks_LH_Default_1", "Default", "0.0000422", "0.0501", "ok"],
    ]
    explored.fill("#threshold", "0.3")
    assert [row[0] for row in partners(explored)] == ["Pons"]
    explored.select_option("#rule", "p at most")
    assert [row[0] for row in partners(explored)] == ["Pons", "7Networks_RH_Default_2"]


def test_an_edge_of_zero_reads_as_zero(explored):
    explored.fill("#search", "pons")
    assert partners(explored)[-1][:3] == ["7Networks_RH_Default_2", "Default", "0.00"]


def test_a_network_finds_its_regions_and_doubts_and_clipped_colours_are_marked(explored):
    explored.focus("#region")
    explored.keyboard.type("Default")
    assert explored.input_value("#region") == "7Networks_LH_Default_1"
    explored.fill("#search", "DEFAULT")
    assert explored.locator("#region option").count() == 3
    assert partners(explored)[0] == ["7Networks_RH_Default_2", "Default", "2.50", "0.90", "unidentified"]
    assert (
        explored.locator("#brain .edge[stroke-dasharray]").count() == explored.locator("#matrix .clipped").count() == 1
    )
    image = Image.open(io.BytesIO(base64.b64decode(explored.get_attribute("#cells", "href").partition(",")[2])))
    dots = np.argwhere(np.asarray(image)[125::250, 125::250, :3].sum(axis=2) == 0)
    assert dots.tolist() == [[1, 2], [2, 1]]
    with explored.expect_download() as download:
        explored.click("#save-svg")
    assert download.value.suggested_filename == "sub-07_run_1_joint_Estimate.svg"


def test_the_methods_are_copied_with_their_references(browser, study):
    context = browser.new_context(offline=True, permissions=["clipboard-read", "clipboard-write"])
    page = context.new_page()
    page.goto((study.out / "group.html").as_uri())
    page.click("#copy-methods")
    page.wait_for_selector("#copied:has-text('Copied.')")
    copied = page.evaluate("navigator.clipboard.readText()")
    context.close()
    assert copied.startswith("Functional connectivity was analysed") and "Afyouni, Smith and Nichols (2019)" in copied
    assert "@article" not in copied


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """Two cohorts of region series without positions or a model. One run has failed, and one subject is excluded."""
    options = "--subjects", 21, "--volumes", 60, "--input-type", "timeseries"
    study = Study.simulate(tmp_path_factory.mktemp("awkward"), *options)
    for path in sorted(study.data.glob("sub-0[123]/ses-1/func/*")):
        shutil.copy(path, path.with_name(path.name.replace("task-rest", "task-film")))
    one(study.data / "sub-02/ses-2", "*timeseries.tsv").write_text("A\tB\n1\n")
    for label, pages in ((range(3, 22), "none"), ((1, 2), "all")):
        subjects = [f"{number:02}" for number in label]
        app(*study.arguments("--atlas", "Simulated", "--reports", pages, "--participant-label", *subjects))
    study.group("--where", "participant_id != 01", "--reports", "group")
    return study


def printed_text(page, tmp_path):
    page.pdf(path=tmp_path / "page.pdf")
    return " ".join(" ".join(sheet.extract_text() for sheet in PdfReader(tmp_path / "page.pdf").pages).split())


def test_an_awkward_study_has_a_whole_page_and_prints_every_run(browser, awkward, tmp_path):
    page, problems = browser.new_context(offline=True).new_page(), []
    page.on("pageerror", lambda problem: problems.append(problem))
    page.goto((awkward.out / "group.html").as_uri())
    text = page.inner_text("body")
    assert text.count("No model was fitted.") == 2 and "In detail" not in text and "sub-02 ses-2 task-rest" in text
    assert "This paragraph is about task-rest atlas-Simulated. Only runs with participant_id != 01" in text
    assert "\tNo\tit fails --where participant_id != 01" in text and "Yes\tn/a" not in text
    assert text.index("subjects\t2\n") < text.index("has 39 runs of 20 subjects") < text.index("subjects\t20\n")
    for index in (0, 1):
        page.select_option("#set", index=index)
        assert page.locator("#brain .name").count() == 8

    printed, runs = printed_text(page, tmp_path), table(one(awkward.out, "task-rest*_runs.tsv"))
    assert len(runs) == 41 and all(
        f"{run.participant_id} session {run.session} " in printed for run in runs.itertuples()
    )
    bibtex = page.text_content("pre")
    assert "".join(bibtex.split()) in printed.replace(" ", "") and "One run's edges" not in text
    assert "The mean matrix of 20 subjects" in printed and not page.locator("details[open]").count()

    page.locator(".sortable a", has_text="sub-01").first.click()
    assert page.inner_text("#group-note").count("excluded this subject") == 2
    page.goto((awkward.out / "sub-02.html").as_uri())
    page.emulate_media(media="print")
    assert page.locator(".badge.drop").first.evaluate("badge => getComputedStyle(badge).color") == "rgb(168, 32, 26)"
    page.context.close()
    assert not problems
