"""Both pages in a real browser, without a network."""

import re
import shutil
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname
from xml.etree import ElementTree

import networkx as nx
import pytest
from helpers import Study, matrix, one, table
from PIL import Image
from playwright.sync_api import sync_playwright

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
    assert all(words in page.inner_text("body") for words in ("@article{achard2023", "frequencies below 0.01 Hz"))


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
    assert {"Edges with p ≤ 0.2", "Effect of group (Fisher's z)"} <= set(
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
