"""The trials that differ only in numbers, and so share a program, with their inputs stacked."""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._common.checks import InputError, Unchecked
from jaxga._engine.instances import INIT
from jaxga._engine.plan import Plan
from jaxga._kernels import for_platform, random
from jaxga._tracing import compiling
from jaxga._tracing.node import Node
from jaxga.problems._host import HostProblem
from jaxga.problems._problem import context_of, precision_for
from jaxga.spaces import Packed
from jaxga.typing import PyTree, Values


@dataclass(frozen=True, eq=False)
class Column:
    """One input of a group's trials. Trial i has `values[rows[i]]`, or with no rows, `values`."""

    values: Values
    rows: np.ndarray | None = None

    def take(self, trials: np.ndarray | int) -> Values:
        """The input of one trial, or those of several. A shared one gains no axis."""
        return self.values if self.rows is None else self.values[self.rows[trials], ...]


def columns(trees: Sequence[PyTree], which: np.ndarray) -> PyTree:
    """One tree with a `Column` for each array, if trial i has `trees[which[i]]`."""
    used, rows = np.unique(which, return_inverse=True)

    def column(*leaves: PyTree) -> Column:
        first = as_input(leaves[0])
        if all(leaf is leaves[0] for leaf in leaves):
            return Column(first)
        if jax.dtypes.issubdtype(first.dtype, jax.dtypes.prng_key):
            return Column(jnp.stack(leaves), rows)
        values = np.stack(list(map(as_input, leaves)))
        bits = values.reshape(len(values), -1).view(np.uint8)
        return Column(first) if (bits == bits[0]).all() else Column(values, rows)

    return jax.tree.map(column, *(trees[place] for place in used))


def take(tree: PyTree, trials: np.ndarray | int) -> PyTree:
    """`Column.take` for each column of a tree."""
    return jax.tree.map(lambda column: column.take(trials), tree)


def as_input(leaf: Unchecked) -> Values:
    """A setting as an array."""
    if isinstance(leaf, int) and abs(leaf) > np.iinfo(jax.dtypes.canonicalize_dtype(int)).max:
        raise InputError(
            f"The setting {leaf:,} is beyond JAX's integers. Make it a float, or static."
        )
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)


class Group:
    """Some of a plan's trials. An index into these arrays means one of them.

    Attributes:
        places: int[n], where each is among the plan's trials, which lie cell by cell.
        cells: int[n], each one's cell, and `numbers` its place there.
        last_generations: int[n], how far each may go.
        algorithm: the first trial's, and likewise `problem`. The others differ only in numbers.
        algorithms: the algorithm with a `Column` for each array, and likewise `keys`.
        starts: likewise, the keys, algorithms, genomes and contexts that the trials start with.
    """

    def __init__(self, plan: Plan, places: np.ndarray) -> None:
        self.plan, self.places = plan, places
        self.cells, self.numbers = np.divmod(places, len(plan.numbers))
        self.algorithm = plan.algorithms[self.cells[0]]
        self.problem = plan.problems[plan.problem_of[places[0]]]
        self.algorithms = columns(plan.algorithms, self.cells)
        self.keys: PyTree = Column(plan.keys, self.numbers)
        self.last_generations = plan.last_generations[self.cells]
        contexts = genomes = None
        if context_of(self.problem) is not None:
            used, which = np.unique(plan.problem_of[places], return_inverse=True)
            contexts = columns([context_of(plan.problems[place]) for place in used], which)
        if (words := plan.starts[self.problem.space]) is not None:
            own: PyTree = Column(words, self.numbers) if len(words) > 1 else Column(words[0])
            genomes = Packed(own, self.problem.space)
        keys = Column(np.asarray(random.fold_in(plan.keys.T, INIT)), self.numbers)
        self.starts = keys, self.algorithms, genomes, contexts

    @property
    def is_pipelined(self) -> bool:
        """Whether the host launches a chunk before it reads what the last one gave."""
        return self.plan.platform != "cpu" and not self.problem.on_host

    def __len__(self) -> int:
        return len(self.places)

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """The context in which this group is traced, compiled and given its arrays."""
        with (
            compiling.own_config(),
            for_platform(self.plan.platform),
            jax.default_device(self.plan.devices[0]),
            precision_for(self.problem),
        ):
            yield


def groups_of(plan: Plan) -> list[Group]:
    """Sort a plan's trials by the program that they need."""
    problems = _kinds(plan.problems)[plan.problem_of]
    kinds = _kinds(plan.algorithms).repeat(len(plan.numbers)) * len(plan.problems) + problems
    order = np.argsort(kinds, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1)
    return [Group(plan, places) for places in sorted(members, key=lambda places: places[0])]


def _kinds(nodes: Sequence[Node]) -> np.ndarray:
    """A number for each node, which is the same for those that differ only in numbers."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(_structure(node), len(numbers)) for node in nodes])


def _structure(node: Node) -> Hashable:
    if isinstance(node, HostProblem):  # The program sees only what the function returned.
        return node.space, node.objectives, node.minimise, node.violation_function is None
    leaves, tree = jax.tree.flatten(node)
    return tree, tuple((np.shape(x), str(getattr(x, "dtype", type(x)))) for x in leaves)
