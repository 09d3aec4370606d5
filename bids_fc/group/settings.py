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
    tail: str = GROUP.one_of(("two-sided", "greater", "less"), "the side of the model's tests")
    draws: int = GROUP.value(
        Whole(99, 1_000_000), "draws of the model's bootstrap", default=1999, flag="--permutations"
    )
    seed: int = SEED.as_field()
    nbs_threshold: float = GROUP.value(
        Number(0, 0.5, above=True), "an edge under it joins a component", default=0.01, metavar="P"
    )
    correction: str = CORRECTION.as_field()
