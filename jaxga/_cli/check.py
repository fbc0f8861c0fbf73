"""`jaxga check`: is this device right, does it repeat its bits, and how fast is it?"""

import contextlib
import functools
import tempfile
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator
from importlib.metadata import version
from typing import Any

import click
import jax
import xarray as xr
from jax.experimental.compilation_cache import compilation_cache

from jaxga import problems
from jaxga._cli import answers
from jaxga._cli import yardstick as plain
from jaxga._common.checks import Unchecked
from jaxga._engine.driver import Driver
from jaxga._engine.run import run
from jaxga._experiments.output import devices_in_use
from jaxga._kernels import current_platform
from jaxga._kernels.platforms import chosen_devices, serial_device
from jaxga._paper import reference
from jaxga._paper.suite import experiments
from jaxga._tracing import compiling
from jaxga.algorithms.sga import SGA
from jaxga.operators import Clamping

Rows = Iterator[tuple[list[object], bool]]
"""The cells of each row of a table, and whether the row passed."""

_TRIALS = 4
_MIN_GENERATIONS = 128
_MAX_SECONDS = 0.2
"""1,000 trials are not timed if, to judge by 20, a generation would take a CPU longer than this."""


def check_device(quick: bool) -> bool:
    """Print the tables, and return whether every check passed."""
    click.echo(f"{devices_in_use()}, jaxga {version('jaxga')}, JAX {jax.__version__}")
    cases = dict(list(answers.cases().items())[: 3 if quick else None])
    with _without_disk_cache():
        compiling.clear_caches()
        failed = _table("The paper, 20 trials", reference.HEADER, the_paper(quick))
        failed += _table("Known answers", ["Run", "Found", "Compiled again"], known_answers(cases))
        header = ["Run", "One by one", "In a sweep", "Resumed"]
        failed += _table("The same bits", header, same_bits(dict(list(cases.items())[:2])))
        header = ["Run", "Trials", "jaxga", "Plain JAX", "jaxga on the CPU"]
        failed += _table("Milliseconds for a generation", header, timings(quick))
    click.echo(f"\nFAILED: {'; '.join(failed)}" if failed else "\nAll checks passed.")
    return not failed


@contextlib.contextmanager
def _without_disk_cache() -> Iterator[None]:
    was = jax.config.values["jax_enable_compilation_cache"]
    try:
        jax.config.update("jax_enable_compilation_cache", False)
        compilation_cache.reset_cache()
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", was)
        compilation_cache.reset_cache()


def _table(title: str, header: list[str], rows: Rows) -> list[str]:
    """Print each row as it comes, and return the names of those that failed."""

    def show(cells: Iterable[object]) -> None:
        click.echo(f"| {' | '.join(map(str, cells))} |")

    click.echo(f"\n{title}\n")
    show([*header, "Verdict"])
    show(["---"] * (len(header) + 1))
    failed = []
    for cells, passed in rows:
        show([*cells, "ok" if passed else "FAILED"])
        failed += [] if passed else [f"{title}: {cells[0]}"]
    return list(dict.fromkeys(failed))


def _guarded(name: str, row: Callable[[], tuple[list[object], bool]]) -> tuple[list[object], bool]:
    """One crash should not hide what the other rows would show."""
    try:
        return row()
    except Exception as error:
        return [name, textwrap.shorten(f"{type(error).__name__}: {error}", 200)], False


def the_paper(quick: bool) -> Rows:
    """U and Qc against the reference values. A quick check has Uc for Qc, and ends early."""
    names = ("u-f1", "uc-f1" if quick else "qc")

    @functools.cache
    def results(name: str) -> xr.Dataset:
        changes: dict[str, Any] = {"record": []} | ({"generations": 1000} if quick else {})
        plan = experiments(names, False)[name].model_copy(update=changes).plan(progress=False)
        return Driver(plan).results()

    def row(own: reference.Reference) -> tuple[list[object], bool]:
        return reference.compared(own, results(own.run))

    for own in reference.REFERENCES:
        if own.run in names and not (quick and own.generations > 1000):
            yield _guarded(own.run, functools.partial(row, own))


def _run(case: answers.Case, **options: Unchecked) -> xr.Dataset:
    arguments: dict[str, Any] = {
        "trials": _TRIALS,
        "generations": case.generations,
        "progress": False,
    } | options
    return run(case.algorithm, case.problem, **arguments)


def _verdict(case: answers.Case, found: xr.Dataset, first: xr.Dataset) -> str:
    """On an accelerator, another program may round floats otherwise, if the answer holds."""
    if found.equals(first):
        return "same"
    may_differ = case.has_floats and current_platform() != "cpu"
    return "differs, as allowed" if may_differ and case.is_solved(found).all() else "DIFFERENT"


def known_answers(cases: dict[str, answers.Case]) -> Rows:
    """Every trial must find the answer, and again after a fresh compile."""

    def row(name: str, case: answers.Case) -> tuple[list[object], bool]:
        first = _run(case)
        compiling.clear_caches()
        solved, again = int(case.is_solved(first).sum()), _verdict(case, _run(case), first)
        return [name, f"{solved} of {_TRIALS}", again], solved == _TRIALS and again != "DIFFERENT"

    return (_guarded(name, functools.partial(row, name, case)) for name, case in cases.items())


def same_bits(cases: dict[str, answers.Case]) -> Rows:
    """A trial must not depend on its batch, its sweep or a resume."""

    def row(name: str, case: answers.Case) -> tuple[list[object], bool]:
        whole, rate = _run(case), vars(case.algorithm)["mutation_rate"]
        swept = _run(case, sweep={"mutation_rate": [rate, 0.5]}).isel(mutation_rate=0, drop=True)
        with tempfile.TemporaryDirectory() as folder:
            _run(case, checkpoint=folder, callback=lambda so_far: True)
            resumed = _run(case, checkpoint=folder)
        found = [_verdict(case, own, whole) for own in (_run(case, batch_size=1), swept, resumed)]
        return [name, *found], "DIFFERENT" not in found

    return (_guarded(name, functools.partial(row, name, case)) for name, case in cases.items())


def timings(quick: bool) -> Rows:
    """Each time is that of a whole run of some seconds, once it is compiled."""
    seconds, device, cpu = 0.2 if quick else 3.0, chosen_devices()[0], serial_device()
    u = SGA(500, 0.003), problems.staircase(50, 4, 0.3, 1.0)
    works: dict[str, Any] = {
        "U on f1": (u, lambda: plain.sga(plain.staircase(1), 500, 200, 0.003, False))
    }
    if not quick:
        formula = plain.maxsat(plain.random_clauses(10_000, 50_000))
        qc = SGA(200, 0.003, clamping=Clamping()), problems.random_ksat(0, 10_000, 50_000)
        works["Qc"] = qc, lambda: plain.sga(formula, 200, 10_000, 0.003, True)
    of_20: dict[tuple[str, str], float] = {}

    def cell(name: str, who: str, trials: int, is_cpu: bool, measure: Callable[[], float]) -> str:
        if is_cpu and of_20.get((name, who), 0) * trials / 20 > _MAX_SECONDS:
            return "too slow"
        of_20.setdefault((name, who), took := measure())
        return f"{1000 * took:,.3f}"

    def row(name: str, trials: int) -> tuple[list[object], bool]:
        (ours, theirs), in_plain_jax = works[name], "failed"
        on = functools.partial(_timed, ours, trials, seconds)
        own = cell(name, "jaxga", trials, device == cpu, lambda: on(None))
        with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):  # It may lack the memory.
            measure = functools.partial(plain.seconds_each, theirs(), trials, seconds)
            in_plain_jax = cell(name, "plain", trials, device == cpu, measure)
        on_cpu = own if device == cpu else cell(name, "cpu", trials, True, lambda: on(cpu))
        return [name, f"{trials:,}", own, in_plain_jax, on_cpu], True

    for name in works:
        for trials in (20,) if quick else (20, 1000):
            yield _guarded(name, functools.partial(row, name, trials))


def _timed(work: Unchecked, trials: int, seconds: float, device: jax.Device | None) -> float:
    """The seconds for a generation."""

    def timed(generations: int) -> float:
        for limit in (0, None):  # The first run only compiles.
            began = time.perf_counter()
            options: dict[str, Any] = {"time_limit": limit, "device": device, "progress": False}
            run(*work, trials=trials, generations=generations, **options)
        return (time.perf_counter() - began) / generations

    times = int(seconds / ((each := timed(_MIN_GENERATIONS)) * _MIN_GENERATIONS))
    return timed(times * _MIN_GENERATIONS) if times > 1 else each
