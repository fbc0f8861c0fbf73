"""Making sure that a signal reaches a main thread which waits inside a user's function.

Python runs a handler only when the main thread wakes. A signal does not wake it if it comes just
before the wait begins, or goes to another thread. The wait may then never end, since the same
Ctrl-C has killed the workers that it waits for.
"""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator

_PAUSE_SECONDS = 0.02
_CLOSE = 0  # No signal has this number.


class _Waker(threading.Thread):
    """Hears of each signal through a pipe, and sends SIGURG until the main thread answers.

    SIGURG does nothing by default. Python runs all waiting handlers along with this one's.
    """

    def __init__(self, reader: int, writer: int) -> None:
        super().__init__(name="jaxga-waker", daemon=True)
        self.reader, self.writer = reader, writer
        self.is_awake, self.is_closed = True, False

    def answer(self, number: int, frame: object) -> None:
        self.is_awake = True

    def run(self) -> None:
        while (number := os.read(self.reader, 1)[0]) != _CLOSE:
            self.is_awake = number not in (signal.SIGINT, signal.SIGTERM)
            while not (self.is_awake or self.is_closed):
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)
                time.sleep(_PAUSE_SECONDS)

    def close(self) -> None:
        self.is_closed = True
        os.write(self.writer, bytes([_CLOSE]))
        self.join()


@contextlib.contextmanager
def wake_main_thread_on_signals() -> Iterator[None]:
    """Wake the main thread after SIGINT or SIGTERM.

    A program that has its own SIGURG handler or wake-up file keeps it, and is not woken.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if os.name != "posix" or not is_main or signal.getsignal(signal.SIGURG) != signal.SIG_DFL:
        yield
        return
    with contextlib.ExitStack() as undo:
        reader, writer = os.pipe()
        undo.callback(os.close, reader)
        undo.callback(os.close, writer)
        os.set_blocking(writer, False)
        waker = _Waker(reader, writer)
        undo.callback(signal.signal, signal.SIGURG, signal.signal(signal.SIGURG, waker.answer))
        waker.start()
        undo.callback(waker.close)
        previous = signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
        undo.callback(signal.set_wakeup_fd, previous)
        if previous != -1:  # An event loop listens there.
            signal.set_wakeup_fd(previous)
        yield
