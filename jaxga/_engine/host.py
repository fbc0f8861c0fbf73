"""A fitness in plain Python.

The program then makes one generation in each call. Before it, the host scores the population, and
hands that to the program as the data of a `Scored` problem.
"""

import functools
import json
import struct
import warnings
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np

from jaxga._common.checks import InputError, Unchecked
from jaxga._common.outcome import Outcome
from jaxga._engine import cluster
from jaxga._engine.describe import Json
from jaxga._engine.executable import Outputs
from jaxga._engine.group import Column, Group
from jaxga._engine.rows import RowFormat, pack_numpy_row
from jaxga._engine.start import start, trace_start
from jaxga._engine.stopping import StopRequest
from jaxga._engine.traced import Traced
from jaxga._engine.trials import Trials
from jaxga._fitness.encoding import FEASIBLE
from jaxga._fitness.extras import MissingExtra
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.layout import Layout
from jaxga._fitness.outcomes import count_of
from jaxga._fitness.scoring import PLAIN_NUMBERS
from jaxga._kernels import random
from jaxga._tracing.node import static
from jaxga.algorithms._state import State
from jaxga.problems._host import Caller, HostProblem
from jaxga.problems._problem import Problem
from jaxga.spaces import Packed, Perturbations
from jaxga.typing import PyTree, Values


class Scored(Problem, trusted=True):
    """Stands in for a host problem, with the fitness that the host has just computed."""

    row: Values
    form: RowFormat = static()

    def score(self, key: random.Key, population: Packed) -> Fitness:
        return self.form.unpack(self.row)


class HostFitness:
    """Calls the Python functions of one group's trials.

    Only a call shows whether the function returns a violation or extras. The group is traced as if
    it returned neither, so that most mistakes show at once, and again if generation 0 differs.

    Attributes:
        guess: that first trace, or None if the algorithm or a measure needs extras.
    """

    def __init__(self, group: Group, stop_request: StopRequest) -> None:
        self._group, self._stop_request, plan = group, stop_request, group.plan
        used, which = np.unique(plan.problem_of[group.places], return_inverse=True)
        callers = [Caller(cast(HostProblem, plan.problems[place])) for place in used]
        self._callers: list[Caller] = [callers[place] for place in which.tolist()]
        self._early: dict[int, list[object]] = {}
        self.guess: Traced | None = None
        try:
            self.guess = self.traced(None)
        except Exception as error:
            if isinstance(error, InputError) and not isinstance(error, MissingExtra):
                raise

    def traced(self, outputs: Json) -> Traced:
        """The group, traced for a function with these `Layout.outputs`. None means the plainest."""
        problem, n = self._callers[0].problem, self._group.algorithm.population_size
        constrained, extras = outputs or (problem.violation_function is not None, [])
        if self.guess and self.guess.layout.outputs() == [constrained, extras]:
            return self.guess
        zeros = [0.0] * count_of(problem.objectives)
        outcome = Outcome(zeros, None, {name: np.zeros(shape) for name, shape in extras})
        fitness = problem.fitness_of([outcome] * n, constrained)
        row: PyTree = Column(pack_numpy_row(fitness)[None], np.zeros(len(self._group), int))
        return Traced(self._group, Scored(problem.space, row, RowFormat.of(fitness)))

    def first_outputs(self) -> Json:
        """Score one trial's generation 0 to learn its `Layout.outputs`, in every process."""
        own = cluster.local_indices(self._group.places)
        found = cluster.on_all_processes(lambda: self._score_early(own) if len(own) else None)
        return next(filter(None, map(json.loads, cluster.gather_bytes(json.dumps(found).encode()))))

    def _score_early(self, own: np.ndarray) -> Json:
        state = next(start(self._group, trace_start(self._group), own))[1].state
        first, words = int(own[0]), _populations(self._group, jax.tree.map(lambda x: x[:1], state))
        self._early[first] = self._results([first], words, generation=0)
        return self._callers[first].problem.fitness_of(self._early[first]).layout.outputs()

    def score(
        self, trials: dict[int, int], words: np.ndarray, layout: Layout, generation: int
    ) -> dict[int, np.ndarray]:
        """The row of a `Scored` for the trial at each place of uint32[batch, n, words].

        Trials with one problem share their calls.
        """
        n, rows, sharing = words.shape[1], {}, dict[Caller, list[int]]()
        for place, trial in trials.items():
            if trial in self._early:
                rows[place] = _row(self._callers[trial].problem, self._early.pop(trial), layout)
            else:
                sharing.setdefault(self._callers[trial], []).append(place)
        for caller, places in sharing.items():
            own = words if len(places) == len(words) else words[places]
            found = self._results([trials[place] for place in places], own, generation)
            for turn, place in enumerate(places):
                rows[place] = _row(caller.problem, found[n * turn : n * (turn + 1)], layout)
        return rows

    def _results(self, trials: list[int], words: np.ndarray, generation: int) -> list[object]:
        """The function's results for uint32[trials, n, words]. Those trials share a problem."""
        (_, n, width), caller, seeds = words.shape, self._callers[trials[0]], None
        if caller.problem.noisy:  # These are the keys that a JAX function would get.
            keys = random.fold_in(self._group.keys.take(np.array(trials)).T, generation)
            seeds = np.concatenate([caller.problem.seeds(key, n) for key in keys])
        rows = words.reshape(-1, width)
        return self._stop_request.interruptibly(
            lambda check: caller.results(rows, n, check, seeds), is_first=not generation
        )

    def check_saved_bests(self, trials: Trials) -> None:
        """Score each trial's best genome again, which shows a change in the function's data."""
        progress: PyTree = trials.progress
        own, layout, changed = cluster.local_indices(self._group.places), trials.layout, 0
        for trial in own[trials.generation[own] > 0]:
            if self._callers[trial].problem.noisy:
                continue
            words, saved = progress.best_genome[trial], progress.best_rank[trial]
            if len(layout.encodings) > 1:
                genomes, rows = (part[trial] for part in progress.archive)
                place = rows[:, 0].argmax()  # A place that is not empty.
                words, saved = genomes[place], rows[place]
            elif layout.extras:
                saved = np.concatenate([saved, progress.best_extras[trial]])
            again = functools.partial(self._fitness_now, self._callers[trial], words, layout)
            if np.array_equal(now := again(), saved):
                continue
            # A number that takes a third value is only noisy, as an extra that is a time may be.
            third, parts = again(), [slice(layout.ranked), *(c for _, c in layout.extra_columns())]
            if not any((now[c] != saved[c]).any() and (now[c] == third[c]).all() for c in parts):
                continue
            changed += 1
            if len(layout.encodings) == 1:
                progress.best_rank[trial] = now[: layout.ranked]
                if layout.extras:
                    progress.best_extras[trial] = now[layout.ranked :]
        if changed:
            warnings.warn(
                f"The fitness function or its data has changed since the checkpoint. In {changed} "
                "trials the best genome now has another value or extra. The history and the kept "
                "genomes have their old values: use a new folder to start afresh.",
                stacklevel=2,
            )

    def _fitness_now(self, caller: Caller, genome: np.ndarray, layout: Layout) -> Values:
        n = self._group.algorithm.population_size if caller.problem.batched else 1
        words = np.tile(genome, (n, 1))  # A batched function may count on its batch's size.
        results = self._stop_request.interruptibly(
            lambda c: caller.fresh_results(words, n, c), True
        )
        return _checked(caller.problem, results, layout).rows[0]


class HostBatch:
    """The populations of one batch, on their way between the program and the function."""

    def __init__(
        self, fitness: HostFitness, traced: Traced, members: np.ndarray, state: State
    ) -> None:
        self._fitness, self._traced, self._members = fitness, traced, members.tolist()
        self._words = _populations(traced.group, state)
        self._shape = len(self._words), len(cast(PyTree, traced.inputs.problem).row.take(0))

    def scores(self, stops: np.ndarray, generation: int) -> np.ndarray:
        """The row of a `Scored` for each trial that has not stopped."""
        running = {k: self._members[k] for k, stop in enumerate(stops.tolist()) if not stop}
        rows, layout = np.zeros(self._shape, np.uint32), self._traced.layout
        for place, row in self._fitness.score(running, self._words, layout, generation).items():
            rows[place] = row
        return rows

    def outputs(
        self, report: Values, overflow: Values | None, snapshots: dict[str, Values]
    ) -> Outputs:
        """Split each trial's row into its status, next population, record and improvements."""
        report, record = np.asarray(report), self._traced.record
        end = 3 + self._words[0].size
        status, rest = report[:, :3].view(np.int32), report[:, end:]
        self._words = report[:, 3:end].reshape(self._words.shape)
        if record is None:
            return Outputs(status, None, None, None, snapshots)
        records, entries = rest[:, None, : record.form.width].copy(), rest[:, record.form.width :]
        if record.genomes:
            entries = entries.reshape(len(report), -1, 1 + len(record.rank_starts))
        return Outputs(status, records, entries, overflow, snapshots)


def _populations(group: Group, state: State) -> np.ndarray:
    """uint32[trials, n, words], from the stacked states."""
    if not isinstance(state.population, Perturbations):
        return state.population
    with group.settings():
        return np.asarray(jax.vmap(lambda own: own.packed.words)(state))


def _row(problem: HostProblem, results: Sequence[Unchecked], layout: Layout) -> np.ndarray:
    if len(results) == 1 and type(results[0]) in PLAIN_NUMBERS:
        is_plain = len(layout.encodings) == 1 and not layout.constrained and not layout.extras
        if is_plain and -(2.0**53) < results[0] < 2.0**53:
            return _row_of_one(float(results[0]), problem.minimise[0])
    return pack_numpy_row(_checked(problem, results, layout))


def _checked(problem: HostProblem, results: Sequence[object], layout: Layout) -> Fitness:
    fitness = problem.fitness_of(results, layout.constrained)
    if fitness.layout.extras != layout.extras:
        raise InputError(
            f"The function's extras were {layout.describe_extras()}, and are now "
            f"{fitness.layout.describe_extras()}. Give every genome the same names and shapes. "
            "Return NaN for a value that is missing."
        )
    if fitness.layout.constrained != layout.constrained:
        raise InputError(
            "The function returned no violation in generation 0, and returns one now. "
            "Give every Outcome a violation: 0 if the genome is feasible."
        )
    return fitness


def _row_of_one(value: float, minimise: bool) -> np.ndarray:
    """The row of a `Scored` for one plain number. NumPy would take longer than the generation."""
    (bits,) = struct.unpack("q", struct.pack("d", value + 0.0))
    key, sign = bits ^ (bits >> 63 | -(2**63)), -int(minimise)
    words = [(word ^ sign) & 0xFFFFFFFF for word in (key >> 32, key, 2**31)]
    gap, mean, nans, infinities = 0, (*words, 0, 0, 1, 1), 0, 0
    return np.array([FEASIBLE, *words, gap, *mean, nans, infinities], np.uint32)


def check_caches(problems: Sequence[Problem]) -> None:
    """A cache knows a genome by its words alone, so it can serve only one function and space."""
    owners: dict[int, tuple[object, ...]] = {}
    for problem in (own for own in problems if isinstance(own, HostProblem)):
        own = problem.function, problem.violation_function, problem.space, problem.dtype
        if not isinstance(problem.cache, bool) and owners.setdefault(id(problem.cache), own) != own:
            raise InputError(
                "Problems with different functions or spaces share one cache. "
                "Give each a dict of its own, or pass cache=True."
            )
