"""The papers that pages cite. They are listed in ``data/references.bib``."""

import re
from dataclasses import dataclass
from pathlib import Path

REFERENCES_FILE = Path(__file__).parent / "data" / "references.bib"


@dataclass(frozen=True)
class Citation:
    """``authors`` are written as "Family, Given". ``venue`` is a journal or an archive, where one is known."""

    key: str
    authors: tuple[str, ...]
    title: str
    venue: str = ""
    year: int | None = None
    doi: str = ""

    @property
    def _families(self) -> list[str]:
        return [author.partition(",")[0] for author in self.authors]

    @property
    def short(self) -> str:
        """The form for running text, such as "Achard et al., 2023"."""
        names = f"{self._families[0]} et al." if len(self.authors) > 2 else " and ".join(self._families)
        return f"{names}, {self.year}" if self.year else names

    @property
    def text(self) -> str:
        """The form for a list of references."""
        *others, last = self._families
        names = f"{', '.join(others)} and {last}" if others else last
        year = f" ({self.year})" if self.year else ""
        venue = f" {self.venue}." if self.venue else ""
        doi = f" doi:{self.doi}" if self.doi else ""
        return f"{names}{year}. {self.title}.{venue}{doi}"

    @property
    def bibtex(self) -> str:
        fields = {
            "author": " and ".join(self.authors),
            "title": f"{{{self.title}}}",
            "journal": self.venue,
            "year": self.year,
            "doi": self.doi,
        }
        lines = [f"  {name} = {{{value}}}" for name, value in fields.items() if value]
        kind = "article" if self.venue else "misc"
        return f"@{kind}{{{self.key},\n" + ",\n".join(lines) + "\n}"


def cite(key: str) -> Citation:
    """The entry of the references that has this ``key``. Each of its fields stands on one line."""
    entry = REFERENCES_FILE.read_text(encoding="utf-8").split(f"{{{key},\n")[1].partition("\n}")[0]
    fields = dict(re.findall(r"(\w+) = \{+(.*?)\}+,?$", entry, re.MULTILINE))
    return Citation(
        key=key,
        authors=tuple(fields["author"].split(" and ")),
        title=fields["title"],
        venue=fields.get("journal", ""),
        year=int(fields["year"]) if "year" in fields else None,
        doi=fields.get("doi", ""),
    )


VAROQUAUX = cite("varoquaux2010")
COMBAT = (cite("johnson2007"), cite("fortin2017"))
