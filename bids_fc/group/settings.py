"""The options of the tests over subjects."""

from dataclasses import dataclass

from bids_fc.estimators.entry import SEED
from bids_fc.networks.settings import CORRECTION
from bids_fc.options import GROUP, Number, Whole


@dataclass(frozen=True)
class Inference:
    """How models are tested."""

    engine: str = GROUP.one_of(
        ("sandwich", "weighted"), "how the model is tested; weighted has more power in small groups", flag="--inference"
    )
    tail: str = GROUP.one_of(("two-sided", "greater", "less"), "make the model's tests one-sided")
    draws: int = GROUP.value(
        Whole(99, 1_000_000),
        "the number of bootstrap draws or permutations behind family-wise p values",
        default=1999,
        flag="--permutations",
    )
    seed: int = SEED.as_field()
    nbs_threshold: float = GROUP.value(
        Number(0, 0.5, above=True),
        "the p below which an edge joins a component of the network-based statistic",
        default=0.01,
        metavar="P",
    )
    correction: str = CORRECTION.as_field()
