"""A search's budget, in seconds or in steps, and its division into short calls of a kernel."""

import contextlib
import math
import time
from collections.abc import Iterator

from jaxga._common.integers import ceil_div

_CALL_SECONDS = 0.02
_CALLS = 200


class Budget:
    """Measures how much of the search is spent, from 0 to 1.

    With `steps`, that goes by steps alone, so the search is reproducible, and a `deadline` only
    cuts it short.
    """

    def __init__(self, deadline: float | None, steps: int | None) -> None:
        self.deadline, self.steps, self.done = deadline, steps, 0
        self._began: float | None = None
        self._report_at = self._reporting = 0.0

    @contextlib.contextmanager
    def part(self, share: float) -> Iterator["Budget"]:
        """A budget of this share of what is left. Its steps count here too."""
        steps, seconds, deadline = self.steps_left(), self.seconds_left(), self.deadline
        if steps is None and seconds is not None:
            deadline = time.monotonic() + share * seconds
        part = Budget(deadline, None if steps is None else math.ceil(share * steps))
        yield part
        self.done += part.done

    def may_report(self) -> bool:
        """Whether a new best may be checked and shown, which gets a twentieth of the time."""
        return time.monotonic() >= self._report_at

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """Time a report, so that it does not count as the kernel's time."""
        began = time.monotonic()
        yield
        self._reporting = time.monotonic() - began
        self._report_at = began + 20 * self._reporting

    def seconds_left(self) -> float | None:
        """The time until the deadline, if there is one."""
        return None if self.deadline is None else max(self.deadline - time.monotonic(), 0)

    def steps_left(self) -> int | None:
        """The steps that are not done, if they are limited."""
        return None if self.steps is None else max(self.steps - self.done, 0)

    def is_over(self) -> bool:
        """Whether the time or the steps have run out."""
        return self.spent() >= 1 or (
            self.deadline is not None and time.monotonic() >= self.deadline
        )

    def spent(self) -> float:
        """The share that is spent. The clock starts after the first call, which compiles."""
        if self.steps is not None or self.deadline is None:
            return self.done / self.steps if self.steps else 0.0
        if self._began is None:
            return 0.0
        # The last answer needs a moment to be checked and printed.
        return (time.monotonic() - self._began) / max(0.98 * (self.deadline - self._began), 1e-9)

    def calls(self, share: float) -> Iterator[tuple[int, float, float]]:
        """Spend a share. Yields each call's steps, and how far through it starts and ends."""
        start, count, pace, is_first = self.spent(), 1, 0.0, True
        share = max(min(share, 1 - start), 1e-12)
        while not self.is_over() and (
            (before := (self.spent() - start) / share) < 1 - 1e-9 or is_first
        ):
            if self.steps is not None:
                whole = max(round(share * self.steps), 1)
                count = max(1, min(ceil_div(whole, _CALLS), round((1 - before) * whole), 2**20))
                pace = 1 / whole
            began, is_first, self._reporting = time.monotonic(), False, 0.0
            yield count, before, min(before + count * pace, 1)
            self.done, took = self.done + count, time.monotonic() - began - self._reporting
            self._began = self._began or time.monotonic()
            if self.steps is None:
                pace = ((self.spent() - start) / share - before) / count
                in_time = count * _CALL_SECONDS / max(took, 1e-6)
                count = int(max(1, min(4 * count, in_time, 0.02 / max(pace, 1e-12))))
