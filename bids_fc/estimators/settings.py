"""Which estimators the user chose, and with which options."""

from dataclasses import dataclass
from typing import NamedTuple

from bids_fc.estimators.entry import CONTRAST, Input
from bids_fc.estimators.registry import DEFAULT_ESTIMATORS, ESTIMATORS, OTHER_NAMES, find_estimator
from bids_fc.options import CLEANING, METHODS, START, OptionValues, Whole, text


class Wavelet(NamedTuple):
    level: int
    transform: str
    filter: str


@dataclass(frozen=True)
class Methods:
    """The chosen methods. ``estimators`` is empty if the user named none, and ``given`` has the options they set."""

    given: OptionValues
    estimators: tuple[str, ...] = START.values(
        "NAME",
        f"(default: {' '.join(DEFAULT_ESTIMATORS)}; for region series, ca)",
        lambda name: find_estimator(name).name,
        choices=(*ESTIMATORS, *OTHER_NAMES),
        brief="the estimators to run",
    )
    wavelet_level: int | None = CLEANING.value(Whole(1, 10), "estimate from the wavelet coefficients of this level")
    wavelet_transform: str = CLEANING.one_of(("dwt", "modwt"), "the wavelet transform")
    wavelet_filter: str = CLEANING.value(
        text, "la8, or an orthogonal wavelet of PyWavelets", default="la8", flag="--wavelet"
    )
    split_half: bool = METHODS.switch("also estimate from each half of a run")

    @property
    def wavelet(self) -> Wavelet | None:
        return Wavelet(self.wavelet_level, self.wavelet_transform, self.wavelet_filter) if self.wavelet_level else None

    @property
    def contrasts(self) -> tuple[str, ...]:
        return tuple(self.given.get(CONTRAST.key, ()))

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
