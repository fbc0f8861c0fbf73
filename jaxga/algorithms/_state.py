"""What an algorithm carries between generations, and what each generation reports."""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _kernels
from jaxga._fitness import outcomes
from jaxga._fitness.encoding import FEASIBLE
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.layout import VALUE_WORDS, Layout
from jaxga._fitness.ranking import best_of
from jaxga._fitness.spread import Mean
from jaxga._tracing.node import Node, namespace, static
from jaxga.spaces import Packed, Perturbations, Space
from jaxga.typing import Genomes, PyTree


class State(Node, trusted=True):
    """What an algorithm carries from one generation to the next: a pytree of arrays.

    Attributes:
        generation: the number of generations done, from 0.
        population: the genomes to evaluate next, as uint32 words or as `Perturbations`.
        memory: the algorithm's own arrays, as `start` and `breed` returned them.
        space: the space of the genomes.
        objectives: the number of objectives.
        names: their names, if they have any.
        context: the problem's context, in which those genomes will be evaluated, or None.
        recorded: the names in the run's `record`, so that `start` can keep only what they need.
    """

    generation: Array
    population: PyTree
    memory: PyTree
    space: Space = static()
    objectives: int = static(default=1)
    names: tuple[str, ...] = static(default=())
    context: PyTree = None
    recorded: tuple[str, ...] = static(default=())

    @property
    def length(self) -> int:
        """The number of loci."""
        return self.space.length

    @property
    def genomes(self) -> Genomes:
        """The population in your own types, with a row for each genome."""
        return self.packed.genomes

    @property
    def packed(self) -> Packed:
        """The population in the form that the operators are fastest on."""
        return Packed(self.rows.words, self.space)

    @property
    def rows(self) -> Packed | Perturbations:
        """The population, to take a few rows from. That need not make all the others."""
        return as_rows(self.population, self.space)


def as_rows(population: Array | Perturbations, space: Space) -> Packed | Perturbations:
    """A state's `population`, as something to index by rows."""
    return population if isinstance(population, Perturbations) else Packed(population, space)


class Info(Node, trusted=True):
    """What one generation's evaluation found. It can be stacked by `scan` and `vmap`.

    Attributes:
        best_index: the row of the best genome, by the first objective if there are several.
        nan_count: the number of genomes whose fitness was NaN.
        best: the best `Fitness`, with its extras. With several objectives, the best of each.
        means: the parts of `mean_fitness`.
        report: the single numbers that the algorithm's `report` gave, and any `active` count.
        illegal: whether a genome was bred outside the space. None if all the code is trusted.
    """

    best_index: Array
    nan_count: Array
    best: Fitness
    means: tuple[Mean, ...]
    report: dict[str, Array]
    illegal: Array | None

    @property
    def best_fitness(self) -> Array:
        """The fitness of the best genome. Inside jit, a 64-bit value without x64 is rounded."""
        return self.best.values

    @property
    def best_violation(self) -> Array:
        """The violation of the best genome: 0 if it is feasible."""
        return self.best.violation

    @property
    def mean_fitness(self) -> Array:
        """The mean of the finite fitness values."""
        columns = list(map(Mean.value, self.means, self.best.encodings))
        return columns[0] if len(columns) == 1 else namespace(*columns).stack(columns, -1)

    @property
    def clamped_loci(self) -> Array:
        """The SGA's `report["clamped_loci"]`, or 0 if there is none."""
        return self.report.get("clamped_loci", jnp.zeros_like(self.nan_count))

    def __repr__(self) -> str:
        shown = {
            name: getattr(self, name) for name in ("best_fitness", "mean_fitness", "nan_count")
        }
        return f"Info({', '.join(f'{k}={v}' for k, v in (shown | self.report).items())})"


def empty_state(space: Space, objectives: object, recorded: tuple[str, ...] = ()) -> State:
    """A state that holds no arrays yet, for `first_state` to fill."""
    checked = outcomes.checked_objectives(objectives)
    names = checked if isinstance(checked, tuple) else ()
    nothing: Any = None
    return State(nothing, nothing, {}, space, outcomes.count_of(checked), names, None, recorded)


def info_of(
    fitness: Fitness, report: dict[str, Array], illegal: Array | None, active: Array | None
) -> Info:
    """Summarise a generation: its best genome, its means and its count of NaN."""
    objectives = fitness.objectives
    tops, places = zip(*(best_of(each.rank) for each in objectives), strict=True)
    spreads, layout = [each.spread for each in objectives], fitness.layout
    # The search for the best has found its words, so only extras need to be looked up.
    words = [tops[0][0] if layout.constrained else FEASIBLE]
    for top, encoding in zip(tops, layout.encodings, strict=True):
        words += [*top[-encoding.width :], *[np.uint32(0)] * (VALUE_WORDS - encoding.width)]
    row, nans = jnp.stack(words), spreads[0].nans
    if len(objectives) == 1:
        best = Fitness(jnp.concatenate([row, fitness[places[0]].rows[layout.ranked :]]), layout)
    else:
        best = Fitness(row, Layout(layout.encodings, layout.constrained))
        nans = _kernels.reduce_sum(
            functools.reduce(operator.or_, (jnp.isnan(s.gap) for s in spreads))
        )
    if active is not None:  # The other rows look like NaN, and were never evaluated.
        nans, report = nans - (len(fitness) - active), report | {"active": active}
    return Info(places[0], nans, best, tuple(spread.mean for spread in spreads), report, illegal)
