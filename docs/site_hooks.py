"""Lets the manual's links work both in the repository and on its site, which also gets the files that they lead to."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#]+")


def site_path(path: str) -> str:
    """Where a file of the repository lies on the site."""
    if path == "README.md":
        return "index.md"
    return path.removeprefix("docs/") if path.startswith("docs/") else f"repository/{path}"


def target_of(link: str, page: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = ["README.md", "CONTRIBUTING.md", *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    linked = {target_of(link, page) for page in pages for link in LINK.findall((ROOT / page).read_text())}
    for path in sorted({"README.md", *linked}):
        if not path.startswith("docs/"):
            files.append(File.generated(config, site_path(path), abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    source = Path(str(page.file.abs_src_path)).relative_to(ROOT).as_posix()
    folder = posixpath.dirname(site_path(source)) or "."
    return LINK.sub(lambda link: posixpath.relpath(site_path(target_of(link[0], source)), folder), markdown)
