"""An option, described once for the Python call, the command line and config files."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from bids_fc.errors import UsageError

Convert = Callable[[Any], Any]
# Checked values by the name of their option. They become keyword arguments, so their types differ.
OptionValues = Mapping[str, Any]


@dataclass(frozen=True)
class Option:
    """One option.

    Attributes
    ----------
    name, flag : str
        Its name in Python, and on the command line if it has one there.
    convert : callable
        Takes text or a value, and raises ValueError with what it expects.
    many : bool
        Whether it takes a list.
    formerly
        The value behind outputs that were written before the option existed.
    needs_events : bool
        Whether setting it makes a run's events file necessary.
    """

    name: str
    flag: str | None
    convert: Convert
    default: Any
    help: str
    many: bool = False
    choices: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()
    metavar: str | None = None
    formerly: Any = None
    needs_events: bool = False

    @property
    def key(self) -> str:
        """Its name in config files and sidecars."""
        return (self.flag or self.name).lstrip("-").replace("-", "_")

    def check(self, value: Any, where: str) -> Any:
        if value is None:
            return self.default
        try:
            if self.many:
                items = [value] if isinstance(value, str | Real) else list(value)
                return tuple(self._one(item) for item in items)
            return self._one(value)
        except (ValueError, TypeError, OverflowError) as error:
            raise UsageError(f"{where}: {value!r} will not do; expected {error}.") from None

    def _one(self, value: Any) -> Any:
        if self.choices:
            value = str(value).strip().lower()
            if value not in self.choices:
                raise ValueError("one of " + ", ".join(self.choices))
        return self.convert(value)


def whole(low: int, high: int) -> Convert:
    def convert(value: Any) -> int:
        digits = isinstance(value, str) and value.strip().isdecimal()
        if isinstance(value, bool) or not (digits or isinstance(value, Integral)) or not low <= int(value) <= high:
            raise ValueError(f"a whole number from {low} to {high}")
        return int(value)

    return convert


def number(low: float, high: float, above: bool = False) -> Convert:
    def convert(value: Any) -> float:
        try:
            result = math.nan if isinstance(value, bool) else float(value)
        except (ValueError, TypeError):
            result = math.nan
        if not low <= result <= high or (above and result == low):
            raise ValueError(f"a number {'above' if above else 'from'} {low:g}, up to {high:g}")
        return result

    return convert


def switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError("true or false")
    return bool(value)


def text(value: Any) -> str:
    if isinstance(value, bool | list | dict) or not str(value).strip():
        raise ValueError("text")
    return str(value).strip()


def choice(name: str, flag: str, choices: tuple[str, ...], description: str) -> Option:
    """An option that takes one of ``choices``, and the first by default."""
    return Option(name=name, flag=flag, convert=text, default=choices[0], help=description, choices=choices)


def band(value: Any) -> tuple[float, float]:
    try:
        low, high = map(float, value.split("-") if isinstance(value, str) else value)
    except (ValueError, TypeError):
        low = high = math.nan
    if not 0 <= low < high < math.inf:
        raise ValueError("a band in Hz, such as 0.01-0.1")
    return low, high
