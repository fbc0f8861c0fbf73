"""`jaxga solve`: what it prints, and when.

The search runs in a thread, so that a signal or the time limit is answered at once, even in the
middle of a compilation.
"""

import os
import signal
import sys
import threading
import time
import warnings
from pathlib import Path
from typing import Any

import click

from jaxga._base.checks import InputError

_EXIT_CODES = {"OPTIMUM FOUND": 30, "UNSATISFIABLE": 20, "SATISFIABLE": 10, "UNKNOWN": 0}


class _Answer:
    """The best assignment so far. Its value is always recomputed exactly from the file."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.content: Any = None
        self.is_ready = False
        self.is_formula = True
        self.value: Any = None
        self.bits = ""
        self.status = "UNKNOWN"
        self.error: BaseException | None = None

    def offer(self, genome: Any) -> bool:
        """Keep a genome if it is better. Returns whether it is proven optimal."""
        content = self.content
        value = content.cost(genome) if self.is_formula else content.value(genome)
        if value is None:
            return False
        lower_wins = self.is_formula or content.minimise
        if self.value is None or (value < self.value if lower_wins else value > self.value):
            with self.lock:
                self.value, self.bits = value, (genome.astype("u1") + ord("0")).tobytes().decode()
                if self.is_formula:
                    proven = value == content.unavoidable_cost()
                    self.status = "OPTIMUM FOUND" if proven else "SATISFIABLE"
                    click.echo(f"o {value}")
        return self.status == "OPTIMUM FOUND"

    def print(self) -> int:
        """Print the last lines, and return the exit code. No improvement is printed after."""
        self.lock.acquire()
        if not self.is_formula and self.bits:
            click.echo(f"value {self.value:f}\nassignment {self.bits}")
            return 0
        click.echo(f"s {self.status}" + (f"\nv {self.bits}" if self.bits else ""))
        return _EXIT_CODES[self.status]


def solve_file(path: Path, deadline: float | None, generations: int | None, **options: Any) -> None:
    """Search until a limit, a signal or a proof, print the answer and exit."""
    answer, signalled = _Answer(), threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: signalled.set())

    def work() -> None:
        try:
            _search(answer, path, deadline, generations, **options)
        except BaseException as error:
            answer.error = error

    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    while worker.is_alive() and not signalled.is_set():
        if deadline is not None and time.monotonic() > deadline and answer.is_ready:
            break  # However short the limit, the file is read first.
        worker.join(0.02)
    if answer.error is not None:
        raise answer.error
    code = answer.print()
    if worker.is_alive():
        os._exit(code)  # It may be deep in XLA, which a normal exit would wait for.
    sys.exit(code)


def _search(
    answer: _Answer,
    path: Path,
    deadline: float | None,
    generations: int | None,
    *,
    seed: int,
    algorithm: str | None,
    format: str | None,
    maximise: bool,
) -> None:
    import numpy as np

    from jaxga._experiments.output import devices_in_use
    from jaxga._solve.search import search
    from jaxga.problems._files import parse
    from jaxga.problems._maxsat import Formula

    content = parse(path, format, False if maximise else None)
    try:
        problem = (content if isinstance(content, Formula) else content.scaled()).problem()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    answer.is_formula, target = isinstance(content, Formula), None
    click.echo(f"c {devices_in_use()}")
    if isinstance(content, Formula):
        if content.hard[content.sizes == 0].any():
            answer.status = "UNSATISFIABLE"
            return
        target = sum(content.weights.tolist()) - content.unavoidable_cost()
    answer.content = content
    proven = answer.offer(np.zeros(problem.length, bool))
    answer.is_ready = True
    if not proven:
        warnings.filterwarnings("ignore", ".* found no feasible genome")
        limits: dict[str, Any] = {
            "generations": generations,
            "deadline": deadline,
            "target": target,
        }
        search(problem, algorithm, seed, offer=answer.offer, **limits)
