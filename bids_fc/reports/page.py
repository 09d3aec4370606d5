"""A page as plain data, and its HTML. The template escapes everything."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
import numpy as np

from bids_fc._version import __version__


@dataclass(frozen=True)
class Block:
    """A heading with its text, facts, figures (path -> description) and tables."""

    title: str
    text: str = ""
    facts: Mapping[str, Any] = field(default_factory=dict)
    figures: Mapping[Path, str] = field(default_factory=dict)
    tables: Sequence[Sequence[Mapping[str, Any]]] = ()


def _shown(value: Any) -> str:
    if value is None or (isinstance(value, float | np.floating) and not np.isfinite(value)):
        return "n/a"
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if value == round(value) or abs(float(value)) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)


def render_page(
    path: Path,
    title: str,
    warnings: Sequence[str],
    sections: Mapping[str, Sequence[Block]],
    methods: Sequence[str],
    citations: Sequence[str],
) -> bytes:
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"shown": _shown, "link": lambda target: quote(target.relative_to(path.parent).as_posix())}
    content = {"title": title, "sections": sections, "version": __version__}
    lists = {"warnings": warnings, "methods": methods, "citations": citations}
    unique = {key: list(dict.fromkeys(items)) for key, items in lists.items()}
    return environment.get_template("page.html").render(content | unique).encode()
