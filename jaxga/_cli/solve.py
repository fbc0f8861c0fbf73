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
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxga._checks import InputError

if TYPE_CHECKING:
    import numpy as np

_EXIT_CODES = {"OPTIMUM FOUND": 30, "UNSATISFIABLE": 20, "SATISFIABLE": 10, "UNKNOWN": 0}
_TOO_SHORT = (
    "Warning: The time ran out before the search improved on its first guess. Starting takes a "
    "few seconds, so try a longer --time-limit."
)


class _Answer:
    """The best assignment so far. Its value is always recomputed exactly from the file."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.content: Any = None
        self.is_ready = False
        self.has_improved = False
        self.is_formula = True
        self.value: Any = None
        self.bits = ""
        self.status = "UNKNOWN"
        self.error: BaseException | None = None

    def offer(self, genome: "np.ndarray") -> bool:
        """Keep a genome if it is better. Returns whether it is proven optimal."""
        content = self.content
        value = content.cost(genome) if self.is_formula else content.value(genome)
        if value is None:
            return False
        lower_wins = getattr(content, "minimise", True)
        if self.value is None or (value < self.value if lower_wins else value > self.value):
            with self.lock:
                self.value, self.bits, self.has_improved = value, _text(genome), self.is_ready
                if self.is_formula:
                    proven = value == content.unavoidable_cost()
                    self.status = "OPTIMUM FOUND" if proven else "SATISFIABLE"
                    click.echo(f"o {value}")
        return self.status == "OPTIMUM FOUND"

    def print(self) -> int:
        """Print the last lines, and return the exit code. No improvement is printed after."""
        self.lock.acquire()
        if not self.is_formula and self.bits:
            click.echo(f"value {Decimal(str(self.value)):f}\nassignment {self.bits}")
            return 0
        click.echo(f"s {self.status}" + ("" if self.value is None else f"\nv {self.bits}".rstrip()))
        return _EXIT_CODES[self.status]


def _text(genome: "np.ndarray") -> str:
    """Bits as 0s and 1s, or an order as numbers from 1, as TSPLIB and QAPLIB write theirs."""
    if genome.dtype == bool:
        return (genome.astype("u1") + ord("0")).tobytes().decode()
    return " ".join(map(str, (genome + 1).tolist()))


def solve_file(path: Path, deadline: float | None, generations: int | None, **options: Any) -> None:  # noqa: ANN401 (click's values)
    """Search until a limit, a signal or a proof, print the answer and exit."""
    answer, signalled = _Answer(), threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: signalled.set())

    def work() -> None:
        try:
            _search(answer, path, deadline, generations, **options)
        except BaseException as error:
            answer.error = error

    def is_late() -> bool:  # However short the limit, the file is read first.
        return deadline is not None and time.monotonic() > deadline and answer.is_ready

    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    while worker.is_alive() and not signalled.is_set() and not is_late():
        worker.join(0.02)
    if answer.error is not None:
        raise answer.error
    if is_late() and not answer.has_improved:
        click.echo(_TOO_SHORT, err=True)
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
    minimise: bool,
    instance: int | None,
    steps: int | None,
) -> None:
    import numpy as np

    from jaxga._solve.solve import solve
    from jaxga.algorithms.ga import GA
    from jaxga.problems._files import parse
    from jaxga.problems._maxsat import Formula
    from jaxga.problems._orders import Matrices
    from jaxga.problems._quadratic import Pairs

    if (maximise and minimise) or (steps and (algorithm or generations)):
        raise InputError(
            "Give one direction, and give --steps without --algorithm or --generations."
        )
    parsed = parse(path, format, minimise if maximise or minimise else None, instance)
    content, target = parsed.content, None
    if isinstance(content, Matrices) and algorithm:
        raise InputError("--algorithm names an algorithm for bits. Leave it out for this file.")
    answer.content, answer.is_formula = content, isinstance(content, Formula)
    click.echo(f"c {parsed}")
    if isinstance(content, Formula):
        if content.hard[content.sizes == 0].any():
            answer.status = "UNSATISFIABLE"
            return
        if answer.offer(np.zeros(content.variables, bool)):
            return
        target = sum(content.weights.tolist()) - content.unavoidable_cost()
    try:
        problem = (content.scaled() if isinstance(content, Pairs) else content).problem()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    answer.offer(
        np.arange(problem.length)
        if isinstance(content, Matrices)
        else np.zeros(problem.length, bool)
    )
    answer.is_ready = True
    if isinstance(content, Matrices) and generations:
        steps = generations * GA().population_size
    elif algorithm or generations:
        from jaxga._solve import restarts

        warnings.filterwarnings("ignore", ".* found no feasible genome")
        restarts.with_named(
            problem,
            algorithm,
            seed,
            generations=generations,
            deadline=deadline,
            target=target,
            offer=answer.offer,
        )
        return
    left = None if deadline is None else max(deadline - time.monotonic(), 0)
    solve(problem, left, steps=steps, key=seed, callback=lambda found: answer.offer(found.genome))
