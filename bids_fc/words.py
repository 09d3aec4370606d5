"""Small pieces of the sentences that messages and pages are made of."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

NAMES_AND_NUMBERS = re.compile(r"\S*sub-\S+|: [^ ]+(, [^ ]+)*( and \d+ more)?\.|\d[\d.,]*")
PLURALS = re.compile(r"\b(is|are|was|were|has|have|its|their)\b|(?<=[a-z])s(?=[ ,.])")


@dataclass(frozen=True)
class Note:
    """What was chosen or guessed. Code that acts on a note goes by its ``code``, and never by its ``text``."""

    code: str
    text: str


def first_few(names: Sequence[str], shown: int = 4) -> str:
    """Such as "A, B, C, D and 5 more"."""
    more = f" and {len(names) - shown} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more


def listed(words: Sequence[str]) -> str:
    """Such as "A, B and C", with a comma before the last where another "and" could mislead."""
    needs_comma = len(words) > 2 and any(" and " in word for word in words)
    return (", and " if needs_comma else " and ").join(filter(None, [", ".join(words[:-1]), words[-1]]))


def counted(count: int, noun: str) -> str:
    """Such as "no runs", "1 run", "2 analyses" or "3 pairs of networks"."""
    head, of, rest = noun.partition(" of ")
    plural = f"{head}s"
    if head.endswith("sis"):
        plural = head.removesuffix("is") + "es"
    elif head.endswith("vertex"):
        plural = head.removesuffix("ex") + "ices"
    return f"{f'{count:,}' if count else 'no'} {head if count == 1 else plural}{of}{rest}"


def agreeing(count: int, words: str) -> str:
    """The ``count`` and the ``words`` in its number: "run[s] [is|are] lost" gives "1 run is lost" or "2 runs are lost".

    Users' text may hold brackets, so it must stay outside the ``words``.
    """
    return f"{count} " + re.sub(r"\[(?:(\w+)\|)?(\w+)\]", r"\1" if count == 1 else r"\2", words)


def p_in_words(p: float, alpha: float = 0.05) -> str:
    """Such as "p = 0.007". It has two digits, or as many as it takes to stay on its own side of ``alpha``."""
    digits = next((count for count in range(2, 9) if (float(f"{p:.{count}g}") <= alpha) == (p <= alpha)), 9)
    return "p < 0.0001" if p < 0.0001 else f"p = {p:.{digits}g}"


def signed(value: float, decimals: int) -> str:
    """A number with a true minus sign, which a value that is rounded to zero does not get."""
    return f"{round(value, decimals) + 0:.{decimals}f}".replace("-", "−")


def with_interval(value: float, lower: float, upper: float, unit: str) -> str:
    """Such as "−0.37 in Fisher's z, 95% interval −0.42 to −0.33". The limits get enough digits to differ from it."""
    reach = min(abs(value), upper - lower)
    decimals = max(2, 1 - math.floor(math.log10(abs(value))), -math.floor(math.log10(reach))) if reach > 0 else 2
    return f"{signed(value, decimals)}{unit}, 95% interval {signed(lower, decimals)} to {signed(upper, decimals)}"


def sentence(clause: str) -> str:
    """The ``clause`` with a capital and a full stop. It must not start with a user's name, whose case matters."""
    return f"{clause[0].upper()}{clause[1:]}."


def pair_in_words(first: str, second: str) -> str:
    return f"within {first}" if first == second else f"between {first} and {second}"


def gather_alike(messages: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """The names that each message holds for, from pairs of a name and a message.

    Messages that differ only in their numbers, their plurals, or the files or regions they list count as the first.
    """
    by_wording: dict[str, list[tuple[str, str]]] = {}
    for name, message in messages:
        wording = PLURALS.sub("", NAMES_AND_NUMBERS.sub("", message))
        by_wording.setdefault(wording, []).append((name, message))
    gathered = {}
    for pairs in by_wording.values():
        names, texts = zip(*pairs)
        differ = " The others differ only in their names and numbers." if len(set(texts)) > 1 else ""
        gathered[texts[0] + differ] = list(dict.fromkeys(names))
    return gathered
