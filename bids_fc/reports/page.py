"""A page as plain data, and its HTML. The template escapes everything, so users' names stay text."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

import numpy as np

from bids_fc._version import __version__
from bids_fc.citations import Citation
from bids_fc.core.arrays import Array
from bids_fc.core.scales import Scale
from bids_fc.types import Json

if TYPE_CHECKING:
    from bids_fc.drawing.canvas import Drawing


@dataclass(frozen=True)
class Picture:
    """A drawing or a finished PNG. With a ``path``, it is an SVG that is also written there.

    Its ``size`` is "tile", "small", "medium", "wide", or "detailed" for one that must not shrink.
    """

    image: "Drawing | bytes"
    caption: str
    size: str = "small"
    path: Path | None = None

    @cached_property
    def content(self) -> bytes:
        if isinstance(self.image, bytes):
            return self.image
        return self.image.svg(self.caption) if self.path else self.image.png()

    @property
    def uri(self) -> str:
        return f"data:image/{'svg+xml' if self.path else 'png'};base64," + base64.b64encode(self.content).decode()


@dataclass(frozen=True)
class Cell:
    """A table cell that is more than a value: a link, a badge with a ``tone``, or a list of toned ``items``."""

    text: str = ""
    link: str = ""
    tone: str = ""
    items: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class Listing:
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    sortable: bool = False
    stacks: bool = False  # on a narrow screen, each row becomes a card


@dataclass(frozen=True)
class Block:
    """A heading, and what stands under it in this order. ``files`` are the tables behind it.

    If it ``is_folded``, only its heading shows until that is pressed. Its ``items`` may be cells with a link.
    """

    title: str = ""
    paragraphs: Sequence[str] = ()
    items: Sequence[str | Cell] = ()
    warnings: Sequence[str] = ()
    facts: Mapping[str, object] = field(default_factory=dict)
    pictures: Sequence[Picture] = ()
    tables: Sequence[Listing] = ()
    files: Sequence[Path] = ()
    is_folded: bool = False


@dataclass(frozen=True, eq=False)
class Statistic:
    """One matrix for the explorer to show.

    Attributes
    ----------
    values : array of shape (regions, regions)
    scale : Scale
        It chooses the colours.
    interval : two such arrays, or none
    tests : mapping of such arrays
        The p values that can serve as a threshold, by name.
    unit : str
    meaning : str
        What a positive value means, such as "dx: patient − control".
    statuses : such an array, optional
        The position of each edge's status among ``STATUSES``. Any but the first is marked as doubtful.
    highest_colour : float
        Values beyond it get no colours of their own.
    is_result : bool
        Whether the explorer should open on it.
    """

    label: str
    values: Array
    scale: Scale
    interval: Sequence[Array] = ()
    tests: Mapping[str, Array] = field(default_factory=dict)
    unit: str = "r"
    meaning: str = ""
    statuses: Array | None = None
    highest_colour: float = np.inf
    is_result: bool = False


@dataclass(frozen=True)
class Section:
    """With ``explorer``, the section holds the explorer for these data."""

    title: str
    blocks: Sequence[Block] = ()
    explorer: Json | None = None


@dataclass(frozen=True)
class Page:
    """A subject's page has a ``group_note``, which is HTML that the group level keeps up to date."""

    title: str
    sections: Sequence[Section]
    methods: Sequence[str]
    citations: Sequence[Citation]
    group_note: str = ""


def shown(value: object) -> str:
    """A value as a reader wants it."""
    if value is None or (isinstance(value, float | np.floating) and not np.isfinite(value)):
        return "n/a"
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if value == round(value) or abs(float(value)) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)


def columns_table(columns: Mapping[str, Sequence[object] | np.ndarray], sortable: bool = False) -> Listing:
    return Listing(list(columns), list(zip(*columns.values())), sortable)


def render_page(page: Page, folder: Path) -> bytes:
    """Links start from the ``folder`` that the page will lie in."""
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {
        "shown": shown,
        "link": quote,
        "href": lambda path: quote(path.relative_to(folder).as_posix()),
    }
    environment.tests["cell"] = lambda value: isinstance(value, Cell)
    html = environment.get_template("page.html").render(
        page=page,
        methods=list(dict.fromkeys(page.methods)),
        citations=list(dict.fromkeys(page.citations)),
        version=__version__,
    )
    return html.encode()
