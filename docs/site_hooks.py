"""Lets the manual's links work both in the repository and on its site, which also gets the files that they lead to."""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#]+")


def on_site(path: str) -> str:
    """Where a file of the repository lies on the site."""
    if path == "README.md":
        return "index.md"
    return path.removeprefix("docs/") if path.startswith("docs/") else f"repository/{path}"


def target_of(link: str, page: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link))


def on_files(files, config):
    pages = ["README.md", "CONTRIBUTING.md", *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    linked = {target_of(link, page) for page in pages for link in LINK.findall((ROOT / page).read_text())}
    for path in sorted({"README.md", *linked}):
        if not path.startswith("docs/"):
            files.append(File.generated(config, on_site(path), abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown, page, **_):
    source = Path(page.file.abs_src_path).relative_to(ROOT).as_posix()
    folder = posixpath.dirname(on_site(source)) or "."
    return LINK.sub(lambda link: posixpath.relpath(on_site(target_of(link[0], source)), folder), markdown)
