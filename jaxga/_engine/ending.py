"""The one way for a run to end early: note the reason, and drop the generation in progress."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator

import numpy as np

from jaxga._fitness.fitness import Fitness
from jaxga._names import RUN_STOPS
from jaxga.problems._host import HostProblem

REASONS = ("", *RUN_STOPS, "terminated", "error")
"""A later reason overrules an earlier one. Processes agree on a reason by its index."""

_SIGNALS = {"interrupted": signal.SIGINT, "terminated": signal.SIGTERM}


class Dropped(BaseException):
    """Leaves a Python fitness function, or a wait for it, because the run is ending."""


class Ending:
    """Why the run must end, if it must.

    Attributes:
        deadline: the `time.monotonic()` at which the time limit ends.
    """

    def __init__(self, deadline: float) -> None:
        self.deadline, self.reason = deadline, ""
        self._is_scoring = False

    def note(self, reason: str) -> None:
        """End the run for this reason, unless there is a stronger one."""
        self.reason = max(self.reason, reason, key=REASONS.index)

    def goes_on(self) -> bool:
        """Read the clock, and say whether the run may go on."""
        if time.monotonic() >= self.deadline:
            self.note("time_limit")
        return not self.reason

    def score(self, problem: HostProblem, populations: np.ndarray, is_first: bool) -> list[Fitness]:
        """Call a Python fitness function. The time limit waits for a first generation."""

        def check() -> None:
            if self.reason in _SIGNALS or (not is_first and time.monotonic() >= self.deadline):
                raise Dropped

        try:
            self._is_scoring = True
            found = problem.score_together(populations, check)
            self._is_scoring = False
        except BaseException:
            self._is_scoring = False
            if self.reason not in _SIGNALS:
                raise
        # A terminal's Ctrl-C also hits the user's simulator or pool. Neither the errors nor the
        # penalties that follow from that are results.
        if self.reason in _SIGNALS:
            problem.forget()
            raise Dropped
        return found

    @contextlib.contextmanager
    def catching_signals(self, sigterm: bool) -> Iterator[None]:
        """Turn a first Ctrl-C, and SIGTERM if asked, into a reason. A second acts as usual."""
        usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
        wanted = [signal.SIGINT, *[signal.SIGTERM] * sigterm] * (
            threading.current_thread() is threading.main_thread()
        )
        ours, process = [s for s in wanted if signal.getsignal(s) == usual[s]], os.getpid()

        def handle(number: int, frame: object) -> None:
            signal.signal(number, usual[signal.Signals(number)])  # type: ignore[arg-type]
            if os.getpid() != process:  # A forked worker has inherited this handler.
                signal.raise_signal(number)
            self.note(next(reason for reason, own in _SIGNALS.items() if own == number))
            if self._is_scoring:
                raise Dropped

        for number in ours:
            signal.signal(number, handle)
        try:
            yield
        finally:
            for number in ours:
                signal.signal(number, usual[number])  # type: ignore[arg-type]
