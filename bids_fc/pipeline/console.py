"""What the user sees while the app runs."""

import sys
import time
from collections.abc import Callable

SECONDS_BETWEEN_UPDATES = 5


def say(message: str) -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(message.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def warn(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def throttled(prefix: str) -> Callable[[str], None]:
    """A progress printer that stays silent for short work."""
    last = time.monotonic()

    def update(message: str) -> None:
        nonlocal last
        if time.monotonic() - last >= SECONDS_BETWEEN_UPDATES:
            last = time.monotonic()
            say(f"  {prefix}: {message}")

    return update
