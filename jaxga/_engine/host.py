"""A fitness in plain Python.

Each chunk is then one generation. Before it, the host scores the population, and hands that to the
program as the data of a `Scored` problem.
"""

import json
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np

from jaxga._common.checks import InputError
from jaxga._common.outcome import Outcome
from jaxga._engine import cluster
from jaxga._engine.carry import Carry
from jaxga._engine.chunk import Start
from jaxga._engine.group import Column, Group
from jaxga._engine.program import Inputs
from jaxga._engine.rows import RowFormat
from jaxga._engine.stopping import StopRequest
from jaxga._engine.traced import Traced, trace_start
from jaxga._fitness.extras import MissingExtra
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.layout import Layout
from jaxga._fitness.outcomes import count_of
from jaxga._kernels import fused_call, random
from jaxga._results.study import Json
from jaxga._tracing.compiling import jit
from jaxga._tracing.node import static
from jaxga.problems._host import Caller, HostProblem
from jaxga.problems._problem import Problem
from jaxga.spaces import Packed, Perturbations
from jaxga.typing import PyTree, Values


class Scored(Problem, trusted=True):
    """Stands in for a host problem, with the fitness that the host has just computed."""

    row: Values
    form: RowFormat = static()

    def score(self, key: random.Key, population: Packed) -> Fitness:
        return fused_call(self.form.unpack, self.row)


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
        row: PyTree = Column(_row(fitness)[None], np.zeros(len(self._group), int))
        return Traced(self._group, Scored(problem.space, row, RowFormat.of(fitness)), self.scores)

    def first_outputs(self) -> Json:
        """Score one trial's generation 0 to learn its `Layout.outputs`, in every process."""
        own = np.flatnonzero(cluster.is_local(self._group.places))
        found = cluster.on_all_processes(lambda: self._score_early(own) if len(own) else None)
        return next(filter(None, map(json.loads, cluster.gather_bytes(json.dumps(found).encode()))))

    def _score_early(self, own: np.ndarray) -> Json:
        group, start, first = self._group, trace_start(self._group), int(own[0])
        batch = own[: group.plan.given.batch_size]  # The run will use the same program.
        inputs = Inputs(
            group, np.array([group.plan.devices[:1]]), len(batch), [start], group.starts
        )
        leaves = inputs.compilation(Start(start.program, len(batch)), len(group))()(
            inputs.of(batch)
        )
        carry: Carry = start.program.outputs.unflatten(leaves)
        words = self._words(carry.state.population)
        count = None if carry.active is None else int(carry.active[0])
        self._early[first] = self._results([first], words[:1, :count], generation=0)
        return self._callers[first].problem.fitness_of(self._early[first]).layout.outputs()

    def _words(self, populations: Values | Perturbations) -> np.ndarray:
        if not isinstance(populations, Perturbations):
            return np.asarray(populations)
        with self._group.settings():
            return np.asarray(_formed(populations))

    def scores(
        self, trials: dict[int, int], carry: Carry, layout: Layout, generation: int
    ) -> np.ndarray:
        """The rows of a `Scored` for a batch, which has these trials running at these places.

        Trials with one problem and one size share their calls.
        """
        words, results = self._words(carry.state.population), {}
        size, sharing = words.shape[1], dict[tuple[Caller, int], list[int]]()
        counts = [size] * len(words) if carry.active is None else np.asarray(carry.active).tolist()
        for place, trial in trials.items():
            if trial in self._early:
                results[place] = self._early.pop(trial)
            else:
                sharing.setdefault((self._callers[trial], counts[place]), []).append(place)
        for (_, n), places in sharing.items():
            own = words if len(places) == len(words) else words[places]
            found = self._results([trials[place] for place in places], own[:, :n], generation)
            results |= {place: found[n * k : n * (k + 1)] for k, place in enumerate(places)}
        rows = {}
        for place, values in results.items():
            # The program ignores the rows beyond the active ones.
            filled = values + values[:1] * (size - len(values))
            rows[place] = _row(_checked(self._callers[trials[place]].problem, filled, layout))
        spare = next(iter(rows.values()))  # Whatever the other places compute is dropped.
        return np.array([rows.get(place, spare) for place in range(len(words))])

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

    def row_now(self, trial: int, layout: Layout, genome: np.ndarray) -> np.ndarray:
        """The row of one genome's fitness for a trial, whatever a cache holds."""
        caller = self._callers[trial]
        results = self._stop_request.interruptibly(
            lambda check: caller.fresh_results(genome[None], 1, check), is_first=True
        )
        return np.asarray(_checked(caller.problem, results, layout).rows[0])


@jit
def _formed(populations: Perturbations) -> Values:
    return jax.vmap(lambda own: own.words)(populations)


def _row(fitness: Fitness) -> np.ndarray:
    """A quick `pack_row`, for NumPy arrays of 32-bit types."""
    return np.frombuffer(b"".join([leaf.tobytes() for leaf in jax.tree.leaves(fitness)]), np.uint32)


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
