"""The rule by which a matrix becomes a network."""

from dataclasses import dataclass

from bids_fc.options import NETWORKS, Number, Option, text

CORRECTION_NAMES = {"by": "Benjamini-Yekutieli", "bh": "Benjamini-Hochberg", "bonferroni": "Bonferroni"}
CORRECTION = Option(
    flag="--correction",
    convert=text,
    default="by",
    choices=tuple(CORRECTION_NAMES),
    help="for multiple tests: Benjamini-Yekutieli, Benjamini-Hochberg or Bonferroni",
    section=NETWORKS.title,
    level="both",
)


@dataclass(frozen=True)
class EdgeRule:
    """The rule that keeps edges: significance at ``alpha``, or ``density`` if that is set or there is no test."""

    correction: str = CORRECTION.as_field()
    alpha: float = NETWORKS.value(
        Number(0, 1, above=True), "the corrected level of the tests", default=0.05, metavar="P"
    )
    density: float | None = NETWORKS.value(
        Number(0, 1, above=True), "keep this share of edges, instead of the significant ones"
    )
    connected: bool = NETWORKS.switch("add a spanning tree, so that the network is connected")
