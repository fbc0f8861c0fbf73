"""`jaxga.run`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace

import jax
import xarray as xr

from jaxga._common.checks import InputError, Unchecked
from jaxga._disk.writing import FilePath
from jaxga._engine import cluster
from jaxga._engine.driver import Driver
from jaxga._engine.instances import Problems
from jaxga._engine.plan import Plan
from jaxga._engine.recording import MeasureLike
from jaxga._engine.sweep import SweepLike
from jaxga._kernels.platforms import Devices
from jaxga._kernels.random import Key
from jaxga._tracing.compiling import is_tracing
from jaxga.algorithms._protocol import Algorithm
from jaxga.typing import PyTree


def run(
    algorithm: Algorithm,
    problem: Problems,
    *,
    key: Key = 0,
    trials: int | range = 1,
    generations: int | None = None,
    sweep: SweepLike | None = None,
    genomes: PyTree = None,
    record: Sequence[str] = (),
    measure: Mapping[str, MeasureLike] | None = None,
    record_every: int = 1,
    target: float | Sequence[float] | None = None,
    stagnation: int | None = None,
    max_evaluations: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[xr.Dataset], object] | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    keep_best: int | None = None,
    tolerance: float | None = None,
    callback_every: int | None = None,
    history: bool = True,
    device: Devices = None,
    stop: Callable[..., PyTree] | None = None,
) -> xr.Dataset:
    """Run independent trials of an algorithm on a problem.

    Trial t depends only on the key, t and the settings. Ctrl-C returns what was done.

    Args:
        algorithm: such as `jaxga.SGA()`.
        problem: one for all trials, a list with one for each, or a function from a key to a
            problem, which gives each trial its own instance.
        key: the seed: an int or a JAX key.
        trials: the number of independent runs, or a range of their numbers. See `merge`.
        generations: the most generations. It may be left out if another limit is given.
        sweep: names of settings and their values, such as `{"mutation_rate": [0.01, 0.02]}`,
            `"clamping.flag_period"` or `"problem.noise"`. Each name becomes a dimension. Or a list
            with a dict for each cell, which becomes the one dimension `setting`. `generations`,
            `target`, `stagnation`, `max_evaluations` and `tolerance` can be swept too. In a list, a
            single letter, `label` or `label.NAME` is only a label of yours.
        genomes: a genome to start from, or a row for each of some. An axis in front of those rows
            gives each trial its own.
        record: any of "final_population", "one_frequency" and "clamped" for bits, "parents",
            "front" for several objectives, "stage_frequency" and "step_frequency" on a staircase,
            a problem's "context", and the arrays that the algorithm reports.
        measure: more to record: names and JAX functions `f(genomes, fitness) -> array`. One
            with a third argument, `f(genomes, fitness, extras)`, also gets the extras by name.
            An argument may also be called `generation`, `context`, `centre` or `active`. It may
            return a dict. A pair such as `(("locus", "other_locus"), f)` names its axes.
        record_every: the generations between records of frequencies and measures.
        target: a trial stops once a feasible genome is at least this good. A list has one for each
            trial.
        stagnation: a trial stops after this many generations without a new best, or a new
            member of its front.
        max_evaluations: a trial stops before it would exceed this many.
        time_limit: seconds, compilation included, after which the whole run ends.
        callback: called now and then with the results so far. Of each curve and measure they hold
            the rows since the last call, or else the latest. If it returns true, the run ends.
        checkpoint: a folder to save progress in. The same call resumes from it, and may ask
            for more generations, evaluations, trials or cells.
        checkpoint_every: seconds between saves. None is about 10.
        batch_size: the trials in one vmap. None chooses by device and memory.
        progress: whether to show a bar. None shows one in a terminal or notebook.
        keep_best: how many of the best distinct genomes ever seen to return, as `top_genome`
            and `top_fitness`.
        tolerance: a trial has converged, and stops, once a window of generations improves its best
            value by no more than this. A window is 50 generations, or 100 evaluations for each
            locus if that is more. A front must advance by this share of its own extent.
        callback_every: the generations between calls of the callback, which is also called at the
            end. None is about twice a second.
        history: whether to keep each generation's row and the log of improvements. Without them a
            trial keeps only what it ends with, so that millions of trials fit in memory.
        device: where to run: a platform's name such as "cpu", a `jax.Device`, or a list of them.
            None follows `jax.default_device` if that is set, and otherwise uses every device, or
            for a Python fitness the CPU.
        stop: a JAX function that ends a trial by returning true. It sees each generation that has
            been evaluated, and its arguments go by name, as a measure's do.

    Returns:
        A Dataset with `mean_fitness` and `best_fitness` by trial and generation,
        `best_genome` by trial and locus, and the other variables that the manual lists.

    Raises:
        InputError: before any generation runs, if an argument or the checkpoint does not
            fit.
        MemoryError: if the run cannot fit. The message gives the estimate.

    >>> import jaxga
    >>> results = jaxga.run(jaxga.SGA(), jaxga.problems.onemax(30), trials=3, target=30)
    >>> results.best_genome_fitness.values.tolist()
    [30, 30, 30]
    """
    given = SimpleNamespace(**locals())
    if is_tracing():
        raise InputError(
            "jaxga.run drives a loop on the host, so it cannot be inside jit, vmap or grad. "
            "There, scan the steps:\n\n"
            "    state = algorithm.init(key, problem)\n"
            "    step = lambda state, key: algorithm.step(key, state, problem)\n"
            "    state, info = jax.lax.scan(step, state, jax.random.split(key, generations))"
        )
    with jax.transfer_guard("allow"):  # Results are on the host, so a run must make transfers.
        return cluster.on_all_processes(lambda: Driver(Plan(given))).results()


def plan_of(algorithm: Algorithm, problem: Problems, **options: Unchecked) -> Plan:
    """The plan that `run` would follow."""
    given = inspect.signature(run).bind(algorithm, problem, **options)
    given.apply_defaults()
    return Plan(SimpleNamespace(**given.arguments))
