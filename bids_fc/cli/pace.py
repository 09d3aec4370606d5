"""How long the rest of a command will take."""

from dataclasses import dataclass


@dataclass
class Pace:
    """The progress through so many ``steps``. They differ in length, but every ``batch`` of them takes about as long.

    So only whole batches tell the pace. The time up to the first step does not count, since it goes to starting up.
    """

    steps: int
    batch: int
    done: int = 0
    _first_step_end: float = 0.0
    _expected_end: float | None = None

    def advance(self, now: float) -> None:
        self.done += 1
        if self.done == 1:
            self._first_step_end = now
        elif self.done % self.batch == 0:
            seconds_a_step = (now - self._first_step_end) / (self.done - 1)
            self._expected_end = now + seconds_a_step * (self.steps - self.done)

    def seconds_left(self, now: float) -> float | None:
        """None before the first batch has ended, and once the estimate has been overtaken."""
        if self._expected_end is None or self._expected_end <= now:
            return None
        return self._expected_end - now
