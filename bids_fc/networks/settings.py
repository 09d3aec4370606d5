"""The rule by which a matrix becomes a network."""

from dataclasses import dataclass

from bids_fc.options import NETWORKS, Number, Option, text

CORRECTION_NAMES = {"by": "Benjamini-Yekutieli", "bh": "Benjamini-Hochberg", "bonferroni": "Bonferroni"}
CORRECTION = Option(
    flag="--correction",
    convert=text,
    default="by",
    choices=tuple(CORRECTION_NAMES),
    help="the correction behind q values: Benjamini-Yekutieli, Benjamini-Hochberg or Bonferroni",
    section=NETWORKS.title,
    level="both",
)


@dataclass(frozen=True)
class EdgeRule:
    """The rule that keeps edges: significance at ``alpha``, or ``density`` if that is set or there is no test."""

    correction: str = CORRECTION.as_field()
    alpha: float = NETWORKS.value(
        Number(0, 1, above=True), "the significance level, after correction", default=0.05, metavar="P"
    )
    density: float | None = NETWORKS.value(
        Number(0, 1, above=True),
        "build networks from this share of the strongest edges, instead of the significant ones",
    )
    connected: bool = NETWORKS.switch("add a spanning tree, so that the network is connected")
