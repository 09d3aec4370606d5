"""Small pieces of the sentences that messages and pages are made of."""

from collections.abc import Sequence


def first_few(names: Sequence[str], shown: int = 4) -> str:
    """Such as "A, B, C, D and 5 more"."""
    more = f" and {len(names) - shown} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more
