"""`jaxga solve`: what it prints, and when.

The search runs in a thread, so that a signal or the time limit is answered at once, even in the
middle of a compilation.
"""

import os
import signal
import sys
import threading
import time
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxga._common.checks import InputError

if TYPE_CHECKING:
    from jaxga._solve.judge import Solution
    from jaxga.problems._files import Parsed

_EXIT_CODES = {"OPTIMUM FOUND": 30, "UNSATISFIABLE": 20, "SATISFIABLE": 10, "UNKNOWN": 0}
_TOO_SHORT = (
    "Warning: The time ran out before the search improved on its first guess. Starting takes a "
    "few seconds, so try a longer --time-limit."
)


class _Answer:
    """What to print of the best solution so far.

    Attributes:
        is_ready: whether the file is read, and has a first answer.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.parsed: Parsed | None = None
        self.is_ready = self.has_improved = False
        self.status = "UNKNOWN"
        self.best: Solution | None = None
        self.error: BaseException | None = None

    def keep(self, found: "Solution") -> None:
        """Hear of a better solution."""
        if not found.feasible:
            return
        with self.lock:
            self.best, self.has_improved = found, self.is_ready
            if found.cost is not None:
                # Of a plain CNF, SATISFIABLE would say that all of its clauses can hold.
                is_cnf = self.parsed is not None and self.parsed.format == "cnf"
                status = "UNKNOWN" if is_cnf else "SATISFIABLE"
                self.status = "OPTIMUM FOUND" if found.optimal else status
                click.echo(f"o {found.cost}")

    def print(self) -> int:
        """Print the last lines, and return the exit code. No improvement is printed after."""
        self.lock.acquire()
        if self.best is None or self.parsed is None:
            click.echo(f"s {self.status}")
            return _EXIT_CODES[self.status]
        genome: Any = self.best.genome
        if genome.dtype == bool:
            text = (genome.astype("u1") + ord("0")).tobytes().decode()
        else:  # The file's own numbers.
            text = " ".join(map(str, (genome + self.parsed.first).tolist()))
        if self.best.cost is not None:
            click.echo(f"s {self.status}\nv {text}".rstrip())
            return _EXIT_CODES[self.status]
        content: Any = self.parsed.content  # It gives every digit of a decimal value.
        click.echo(f"value {Decimal(str(content.value(genome))):f}\nassignment {text}")
        return 0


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

    from jaxga._solve.budget import Budget
    from jaxga._solve.greedy import first_order
    from jaxga._solve.judge import Judge
    from jaxga._solve.solve import solve
    from jaxga.algorithms.ga import GA
    from jaxga.problems._files import from_file, parse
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
    answer.parsed, judge = parsed, Judge(content, answer.keep)
    click.echo(f"c {parsed}")
    if isinstance(content, Formula):
        if content.hard[content.sizes == 0].any():
            answer.status = "UNSATISFIABLE"
            return
        if judge.offer(np.zeros(content.variables, bool), "zeros"):
            return
        target = sum(content.weights.tolist()) - content.unavoidable_cost()
    try:
        problem = from_file(content.scaled() if isinstance(content, Pairs) else content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    first = (
        first_order(content) if isinstance(content, Matrices) else np.zeros(problem.length, bool)
    )
    judge.offer(first, "first guess")
    answer.is_ready, budget = True, Budget(deadline, None)
    if isinstance(content, Matrices) and generations:
        steps = generations * GA().population_size
    elif algorithm or generations:
        from jaxga._solve import restarts

        attempts = restarts.named_attempts(algorithm, problem.length, generations, target, budget)
        restarts.run_attempts(attempts, problem, seed, budget, judge)
        return
    solve(
        problem,
        budget.seconds_left(),
        steps=steps,
        key=seed,
        callback=lambda found: judge.offer(found.genome, found.method),
    )
