"""A paper to cite."""

from dataclasses import dataclass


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


VAROQUAUX = Citation(
    key="varoquaux2010",
    authors=("Varoquaux, Gaël", "Baronnet, Flore", "Kleinschmidt, Andreas", "Fillard, Pierre", "Thirion, Bertrand"),
    title="Detection of brain functional-connectivity difference in post-stroke patients using group-level covariance "
    "modeling",
    venue="Medical Image Computing and Computer-Assisted Intervention",
    year=2010,
    doi="10.1007/978-3-642-15705-9_25",
)
