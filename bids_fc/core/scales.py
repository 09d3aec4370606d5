"""The scales that estimates lie on. Entries name them, so NumPy is imported only when values are transformed."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bids_fc.core.arrays import Array

# An estimate of ±1 has no finite z. It counts as ±0.99.
MAX_CORRELATION = 0.99


@dataclass(frozen=True)
class Scale:
    """Values that are averaged and modelled as they are.

    Attributes
    ----------
    name : str
        Its label in sidecars.
    signed : bool
        Whether zero means no connection and values lie on both sides of it, so that a mean can be tested against it.
    lower_is_stronger : bool
    bound : float or None
        The largest absolute value, where colours should reach it.
    unit : str
        For the labels of figures.
    is_change : bool
        Whether the values are changes in connectivity.
    """

    name: str
    signed: bool = True
    lower_is_stronger: bool = False
    bound: float | None = None
    unit: str = "unitless"
    is_change: bool = False

    @property
    def has_unit_diagonal(self) -> bool:
        """Whether its matrices are like correlation matrices, as the tangent space needs."""
        return self.signed and not self.is_change

    def to_working(self, values: "Array") -> "Array":
        """The values on the scale on which they are averaged and modelled."""
        return values

    def from_working(self, values: "Array") -> "Array":
        return values

    def working_variance(self, values: "Array", se: "Array") -> "Array":
        """The variance on the working scale, by the delta method."""
        return se**2

    @property
    def working_name(self) -> str:
        """The working scale in words, or nothing if it is the values' own."""
        return ""

    def qualify(self, description: str) -> str:
        """The description of a value that is left on the working scale."""
        return f"{description}, on {self.working_name} scale" if self.working_name else description


class FisherScale(Scale):
    """Correlations, which are averaged and modelled on Fisher's z."""

    def to_working(self, values: "Array") -> "Array":
        import numpy as np

        clipped = np.asarray(np.clip(values, -MAX_CORRELATION, MAX_CORRELATION))
        return np.arctanh(clipped, out=clipped)

    def from_working(self, values: "Array") -> "Array":
        import numpy as np

        return np.asarray(np.tanh(values))

    def working_variance(self, values: "Array", se: "Array") -> "Array":
        slope: Array = 1 / (1 - values.clip(-MAX_CORRELATION, MAX_CORRELATION) ** 2)
        return (se * slope) ** 2

    @property
    def working_name(self) -> str:
        return "Fisher's z"


CORRELATION = FisherScale("correlation", bound=1.0, unit="r")
SIGNED = Scale("signed")
CHANGE = Scale("change", unit="change", is_change=True)
SHARE = Scale("share", signed=False)
COUNT = Scale("count", signed=False, lower_is_stronger=True, unit="count")
SCALES = {scale.name: scale for scale in (CORRELATION, SIGNED, CHANGE, SHARE, COUNT)}
