"""The rule by which a matrix becomes a network."""

from dataclasses import dataclass

CORRECTION_NAMES = {"by": "Benjamini-Yekutieli", "bh": "Benjamini-Hochberg", "bonferroni": "Bonferroni"}


@dataclass(frozen=True)
class EdgeRule:
    """Edges are kept by significance at ``alpha``, or by ``density`` if that is set or there is no test."""

    correction: str = "by"
    alpha: float = 0.05
    density: float | None = None
    connected: bool = False
