import shutil

import networkx as nx
import pytest
from helpers import Study, one
from playwright.sync_api import sync_playwright

NAMES = ["<img src=x onerror=alert(1)>", "A & B", 'say "hi"', "a/b", "=1+1", r"$\frac$", "</title>", "名前"]


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
def test_reports_open_offline_and_names_stay_text(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 4, "--sessions", 1, "--runs", 2, "--volumes", 120, "--task")
    labels = "index\tname\tnetwork\n" + "".join(f"{i + 1}\t{name}\t{NAMES[i // 4]}\n" for i, name in enumerate(NAMES))
    one(study.data / "atlas", "*.tsv").write_text(labels)
    groups = "".join(f"sub-0{i + 1}\t{('<b>x', '../y')[i % 2]}\t{i * i}\n" for i in range(4))
    (study.data / "participants.tsv").write_text("participant_id\tgroup\tage\n" + groups)
    study.run("--participant-label", "01", "--estimators", "reml", "ca", "msfa", "ss")
    study.run("--participant-label", "02", "03", "04")
    study.group("--group-by", "group", "--covariates", "age", "--estimators", "ca")
    assert list(nx.read_graphml(one(study.out / "group", "*.graphml"))) == NAMES

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        for name, words in (("sub-01.html", "pooled over runs"), ("group.html", NAMES[0])):
            page, problems, requests = browser.new_page(), [], []
            for event in ("console", "pageerror", "dialog", "requestfailed"):
                page.on(event, lambda problem, problems=problems: problems.append(problem))
            page.on("request", lambda request, requests=requests: requests.append(request.url))
            page.goto((study.out / name).as_uri())
            widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
            assert not problems and len(widths) >= 4 and all(widths)
            assert all(url.startswith(study.out.as_uri()) for url in requests)
            assert all(text in page.inner_text("body") for text in (words, "Achard", "cosines up to 0.01 Hz"))
