"""The one way for a run to end early: note the reason, and drop the generation in progress."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from jaxga._common.calls import Check
from jaxga._common.names import RUN_STOPS

REASONS = ("", *RUN_STOPS, "terminated", "error")
"""A later reason overrules an earlier one. Processes agree on a reason by its index."""

Result = TypeVar("Result")

_SIGNALS = {"interrupted": signal.SIGINT, "terminated": signal.SIGTERM}


class Cancelled(BaseException):
    """Leaves a user's function, or a wait for it, because the run is ending."""


class StopRequest:
    """Why the run must end, if it must.

    Attributes:
        deadline: the `time.monotonic()` at which the time limit ends.
    """

    def __init__(self, deadline: float) -> None:
        self.deadline, self.reason = deadline, ""
        self._is_interruptible = False

    def note(self, reason: str) -> None:
        """End the run for this reason, unless there is a stronger one."""
        self.reason = max(self.reason, reason, key=REASONS.index)

    def should_continue(self) -> bool:
        """Read the clock, and say whether the run may go on."""
        if time.monotonic() >= self.deadline:
            self.note("time_limit")
        return not self.reason

    def interruptibly(self, work: Callable[[Check], Result], is_first: bool) -> Result:
        """Do work that a signal may cut short. So may the time limit, after a first generation."""

        def check() -> None:
            if self.reason in _SIGNALS or (not is_first and time.monotonic() >= self.deadline):
                raise Cancelled

        try:
            self._is_interruptible = True
            found = work(check)
            self._is_interruptible = False
        except BaseException:
            self._is_interruptible = False
            if self.reason not in _SIGNALS:
                raise
        # A terminal's Ctrl-C also hits the user's simulator or pool. Neither the errors nor the
        # penalties that follow from that are results.
        if self.reason in _SIGNALS:
            raise Cancelled
        return found

    @contextlib.contextmanager
    def catching_signals(self, sigterm: bool) -> Iterator[None]:
        """Turn a first Ctrl-C, and SIGTERM if asked, into a reason. A second acts as usual."""
        usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
        wanted = list(usual) if sigterm else [signal.SIGINT]
        if threading.current_thread() is not threading.main_thread():
            wanted = []  # Only that thread may set a handler.
        ours, process = [s for s in wanted if signal.getsignal(s) == usual[s]], os.getpid()

        def handle(number: int, frame: object) -> None:
            signal.signal(number, usual[signal.Signals(number)])  # type: ignore[arg-type]
            if os.getpid() != process:  # A forked worker has inherited this handler.
                signal.raise_signal(number)
            self.note(next(reason for reason, own in _SIGNALS.items() if own == number))
            if self._is_interruptible:
                raise Cancelled

        for number in ours:
            signal.signal(number, handle)
        try:
            yield
        finally:
            for number in ours:
                signal.signal(number, usual[number])  # type: ignore[arg-type]
