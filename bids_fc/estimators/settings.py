"""Which estimators the user chose, and with which options."""

from dataclasses import dataclass
from typing import NamedTuple

from bids_fc.estimators.entry import Input
from bids_fc.estimators.options import OptionValues
from bids_fc.estimators.registry import DEFAULT_ESTIMATORS, ESTIMATORS


class Wavelet(NamedTuple):
    level: int
    transform: str
    filter: str


@dataclass(frozen=True)
class Methods:
    """``estimators`` is empty where the user named none. ``given`` holds only the options that they set, by key."""

    estimators: tuple[str, ...]
    given: OptionValues
    wavelet: Wavelet | None
    split_half: bool

    def names(self, has_voxels: bool = True) -> tuple[str, ...]:
        defaults = (name for name in DEFAULT_ESTIMATORS if has_voxels or "voxels" not in ESTIMATORS[name].needs)
        return self.estimators or tuple(defaults)

    def options(self, name: str) -> OptionValues:
        """All options of one estimator, under their Python names."""
        entry = ESTIMATORS[name]
        defaults = {option.name: option.default for option in entry.options} | dict(entry.in_app)
        return {option.name: self.given.get(option.key, defaults[option.name]) for option in entry.options}

    def take(self, what: Input) -> bool:
        """Whether any chosen estimator takes this input."""
        return any(what in ESTIMATORS[name].inputs for name in self.names())
