"""An option, declared once for the command line, config files, Python and Boutiques.

The app's options are the fields of the settings classes, and an estimator's options stand in its entry.
"""

import math
import re
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import islice
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

from bids_fc.errors import UsageError
from bids_fc.limits import MAX_LABEL_LENGTH, MAX_LIST_LENGTH, MAX_LIST_LENGTHS, MAX_OPTION_LENGTH

Convert = Callable[[Any], Any]
# Checked values by the name of their option. They become keyword arguments, so their types differ.
OptionValues = Mapping[str, Any]
AnalysisLevel = Literal["participant", "group", "both"]
# A message repeats a value only as far as a reader needs it.
SHORT = reprlib.Repr()
SHORT.maxstring = SHORT.maxother = 200
SHORT.maxlist = SHORT.maxtuple = 12


@dataclass(frozen=True, kw_only=True)
class Option:
    """One option.

    Attributes
    ----------
    name, flag : str
        Its name in Python, and on the command line if it has one there.
    convert : callable
        Takes text or a value, and raises ValueError with what it expects.
    help, brief : str
        Its text in ``--help-all``, and its one line in ``--help`` if an ordinary study needs it.
    many : bool
        Whether it takes a list.
    formerly
        The value behind outputs that were written before the option existed.
    needs_events : bool
        Whether setting it makes a run's events file necessary.
    section, level : str
        Its heading in ``--help-all``, and the analysis level that heeds it.
    """

    name: str = ""
    flag: str | None = None
    convert: Convert
    default: Any = None
    help: str
    brief: str = ""
    many: bool = False
    choices: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()
    metavar: str | None = None
    formerly: Any = None
    needs_events: bool = False
    section: str = "Methods"
    level: AnalysisLevel = "participant"

    @property
    def key(self) -> str:
        """Its name in config files and sidecars."""
        return (self.flag or self.name).lstrip("-").replace("-", "_")

    def check(self, value: Any, where: str) -> Any:
        if value is None:
            return self.default
        try:
            return self._several(value) if self.many else self._one(value)
        except (ValueError, TypeError, OverflowError) as error:
            raise UsageError(f"{where}: {SHORT.repr(value)} is not valid; expected {error}.") from None

    def _several(self, value: Any) -> tuple[Any, ...]:
        most = MAX_LIST_LENGTHS.get(self.key, MAX_LIST_LENGTH)
        items = [value] if isinstance(value, str | Real | Path) else list(islice(value, most + 1))
        if len(items) > most:
            raise ValueError(f"at most {most:,} values")
        return tuple(map(self._one, items))

    def _one(self, value: Any) -> Any:
        if self.choices:
            value = str(value).strip().lower()
            if value not in self.choices:
                raise ValueError("one of " + ", ".join(self.choices))
        return self.convert(value)

    def as_field(self) -> Any:
        """A field of a settings class, which gets this option's value."""
        return field(default=self.default, metadata={"option": self})


def options_of(settings_class: type) -> tuple[Option, ...]:
    """The options that its fields declare. A flag follows from the field's name, unless it is given."""
    declared = {member.name: member.metadata["option"] for member in fields(settings_class) if member.metadata}
    return tuple(
        replace(option, name=name, flag=option.flag or "--" + name.replace("_", "-"))
        for name, option in declared.items()
    )


@dataclass(frozen=True)
class Whole:
    """Converts to a whole number within these limits."""

    low: int
    high: int

    def __call__(self, value: Any) -> int:
        is_whole = isinstance(value, Integral) or (isinstance(value, str) and value.strip().isdecimal())
        if isinstance(value, bool) or not is_whole or not self.low <= int(value) <= self.high:
            raise ValueError(f"a whole number from {self.low} to {self.high}")
        return int(value)


@dataclass(frozen=True)
class Number:
    """Converts to a number within these limits. With ``above``, the lower one is not allowed."""

    low: float
    high: float
    above: bool = False

    def __call__(self, value: Any) -> float:
        try:
            result = math.nan if isinstance(value, bool) else float(value)
        except (ValueError, TypeError):
            result = math.nan
        if not self.low <= result <= self.high or (self.above and result == self.low):
            raise ValueError(f"a number {'above' if self.above else 'from'} {self.low:g}, up to {self.high:g}")
        return result


def switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError("true or false")
    return bool(value)


def text(value: Any) -> str:
    if isinstance(value, bool | list | dict) or not str(value).strip():
        raise ValueError("text")
    if len(str(value)) > MAX_OPTION_LENGTH:
        raise ValueError(f"at most {MAX_OPTION_LENGTH:,} characters")
    return str(value).strip()


def path(value: object) -> Path:
    # It is not resolved, because a DataLad link would lose its BIDS name.
    return Path(text(value)).expanduser().absolute()


def label(prefix: str) -> Convert:
    """Converts to the label of an entity, which may be written with its ``prefix``."""

    def convert(value: object) -> str:
        bare = text(value).rstrip("/").removeprefix(f"{prefix}-")
        if not re.fullmatch(r"[A-Za-z0-9+]+", bare):
            raise ValueError("a label of letters and digits")
        if len(bare) > MAX_LABEL_LENGTH:
            raise ValueError(f"a label of at most {MAX_LABEL_LENGTH} characters")
        return bare

    return convert


def band(value: Any) -> tuple[float, float]:
    try:
        low, high = map(float, value.split("-") if isinstance(value, str) else value)
    except (ValueError, TypeError):
        low = high = math.nan
    if not 0 <= low < high < math.inf:
        raise ValueError("a band in Hz, such as 0.01-0.1")
    return low, high


def breathing_band(value: Any) -> tuple[float, float]:
    try:
        low, high = band(value)
    except ValueError:
        low = high = math.nan
    if not 2 <= low < high <= 300:
        raise ValueError("a band in breaths a minute, such as 12-18")
    return low, high


def choice(name: str, flag: str, choices: tuple[str, ...], description: str) -> Option:
    """An estimator's option that takes one of ``choices``, and the first by default."""
    return Option(name=name, flag=flag, convert=text, default=choices[0], help=description, choices=choices)


def toggle(name: str, flag: str | None, description: str, formerly: bool | None = None) -> Option:
    """An estimator's option that is off unless it is given."""
    return Option(name=name, flag=flag, convert=switch, default=False, help=description, formerly=formerly)


@dataclass(frozen=True)
class Heading:
    """A heading of ``--help-all``. Its methods declare a field of a settings class as an option under it.

    ``traits`` are further attributes of ``Option``, such as a ``level`` other than the heading's.
    """

    title: str
    level: AnalysisLevel

    def value(self, convert: Convert, description: str, **traits: Any) -> Any:
        option = Option(convert=convert, help=description, section=self.title, level=self.level)
        return replace(option, **traits).as_field()

    def values(self, metavar: str, description: str, convert: Convert = text, **traits: Any) -> Any:
        return self.value(convert, description, default=(), many=True, metavar=metavar, **traits)

    def switch(self, description: str, **traits: Any) -> Any:
        return self.value(switch, description, default=False, **traits)

    def file(self, description: str, **traits: Any) -> Any:
        return self.value(path, description, metavar="PATH", **traits)

    def one_of(self, choices: tuple[str, ...], description: str, **traits: Any) -> Any:
        return self.value(text, description, default=choices[0], choices=choices, **traits)


START = Heading("Start here", "both")
INPUT = Heading("Input", "both")
REGIONS = Heading("Regions", "participant")
CLEANING = Heading("Cleaning", "participant")
TASK = Heading("Task", "participant")
MAPS = Heading("Seed maps", "participant")
METHODS = Heading("Methods", "participant")
NETWORKS = Heading("Networks", "both")
GROUP = Heading("Group", "group")
STUDY = Heading("Study", "group")
RUNNING = Heading("Running", "both")
# Few users need the options of single methods, so they come last.
HEADINGS = (START, INPUT, REGIONS, CLEANING, TASK, MAPS, GROUP, STUDY, NETWORKS, RUNNING, METHODS)
