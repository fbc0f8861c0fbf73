"""The fitness of genomes, in the one form that algorithms see, whatever the type of the values."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._fitness import extras as extra_columns
from jaxga._fitness import scoring
from jaxga._fitness.decoding import decode
from jaxga._fitness.encoding import ENCODINGS, FEASIBLE, Encoding
from jaxga._fitness.layout import VALUE_WORDS, Layout
from jaxga._fitness.ranking import beats, best_first, best_of
from jaxga._fitness.spread import Spread, normalised, spread_of, without_penalties
from jaxga._kernels import reduce_max
from jaxga._tracing.node import Node, has_tracers, namespace, static


class Fitness(Node, trusted=True):
    """The fitness of some genomes: their exact values, direction, constraints and extras.

    Index it like an array, and compare it: `a > b` is true where a is better, whether you
    maximise or minimise. A feasible genome beats an infeasible one, and NaN is worst. With several
    objectives, better means that a dominates b.

    >>> import jaxga
    >>> fitness = jaxga.Fitness.of([3, 1, 2], minimise=True)
    >>> fitness.order().tolist(), (fitness > fitness[2]).tolist()
    ([1, 2, 0], [False, True, False])
    """

    rows: Array  # uint32[..., width]. See `layout.py`.
    layout: Layout = static(default=Layout())
    spreads: tuple[Spread, ...] | None = None  # Those of a population that was just evaluated.
    codes: Array | None = None  # These stand in for the encodings. See `without_layout`.
    active: Array | None = None  # If only so many of the first rows count. See `only_first`.

    @classmethod
    def of(
        cls,
        values: Unchecked,
        minimise: bool | Sequence[bool] = False,
        violation: Unchecked = None,
        extras: Mapping[str, Unchecked] | None = None,
    ) -> "Fitness":
        """Make fitness from values, [n] or [n, objectives]. NumPy and Python keep their precision.

        Args:
            values: a value for each genome, or a row of values.
            minimise: whether lower is better: one flag, or one for each objective.
            violation: how far each genome breaks the constraints: a number, or a row with one for
                each constraint. 0 or less is feasible.
            extras: other outputs by name, each with a first axis over the genomes.
        """
        score: Callable[[Unchecked, bool], scoring.Objective]
        if isinstance(values, Array):
            columns, score = list(values.T) if values.ndim == 2 else [values], scoring.from_array
        else:
            is_table = np.ndim(values[0]) == 1
            columns = list(zip(*values, strict=True)) if is_table else [values]
            score = scoring.from_numbers
        objectives = list(map(score, columns, directions(minimise, len(columns))))
        return fitness_from_objectives(objectives, violation, extras)

    @classmethod
    def worst(cls, shape: int | tuple[int, ...] = ()) -> "Fitness":
        """Fitness that no real genome loses to, for an algorithm's first memory."""
        return Fitness(jnp.zeros(shape, jnp.uint32)[..., None])

    @staticmethod
    def concatenate(parts: Sequence["Fitness"]) -> "Fitness":
        """Join along the first axis."""
        return _combine(lambda *rows: jnp.concatenate(rows), *parts)

    @staticmethod
    def where(condition: ArrayLike, first: "Fitness", second: "Fitness") -> "Fitness":
        """`first` where the condition holds, and `second` elsewhere."""
        chosen = jnp.asarray(condition)[..., None]

        def choose(*rows: Array) -> Array:
            chosen_here, a, b = _same_rank(chosen, *rows)
            return jnp.where(chosen_here, a, b)

        return _combine(choose, first, second)

    @property
    def values(self) -> Array:
        """Your own numbers, with a last axis if there are several objectives.

        Inside jit, values that need 64 bits are rounded to float32 unless `jax_enable_x64` is set.
        """
        columns = [decode(o.words, o.encodings[0], approximate=True) for o in self.objectives]
        return columns[0] if len(columns) == 1 else namespace(*columns).stack(columns, -1)

    @property
    def violation(self) -> Array:
        """How far each genome breaks the constraints, as float32: 0 if it is feasible."""
        if self.encodings and self.feasibility is None:
            return jnp.zeros(self.shape, jnp.float32)
        return lax.bitcast_convert_type(~self.rows[..., 0], jnp.float32)

    @property
    def extras(self) -> dict[str, Array]:
        """The `Outcome`'s other outputs by name. The genomes' axes come first in each.

        Inside jit, those of a Python function are float32 unless `jax_enable_x64` is set.
        """
        known = _with_own_layout(self)
        return extra_columns.extras_in(known.rows, known.layout)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of genomes. The objectives are not part of it."""
        return self.rows.shape[:-1]

    @property
    def objectives(self) -> list["Fitness"]:
        """The fitness by each objective alone."""
        known = _with_own_layout(self)
        if len(known.encodings) == 1:
            return [known]
        found = []
        for place, encoding in enumerate(known.encodings):
            start = known.layout.value_columns(place).start
            own = known.rows[..., :1], known.rows[..., start : start + VALUE_WORDS]
            layout = Layout((encoding,), known.layout.constrained)
            spreads = known.spreads and (known.spreads[place],)
            found.append(Fitness(namespace(*own).concatenate(own, -1), layout, spreads))
        return found

    @property
    def encodings(self) -> tuple[Encoding, ...]:
        """The type and the direction of each objective."""
        return self.layout.encodings

    @property
    def feasibility(self) -> Array | None:
        """uint32 words that fall as the violation grows, or None if there are no constraints."""
        return self.rows[..., 0] if self.layout.constrained else None

    @property
    def words(self) -> list[Array]:
        """uint32 arrays that sort like the values, objective after objective."""
        places = range(len(self.encodings))
        return [self.rows[..., c] for place in places for c in self.layout.value_columns(place)]

    @property
    def rank(self) -> list[Array]:
        """uint32 arrays that sort like the fitness: the first decides, and others break ties."""
        if len(self.encodings) > 1:
            raise InputError(
                f"This algorithm or operator ranks genomes by one objective, and the problem has "
                f"{len(self.encodings)}. Use jaxga.NSGA2 or jaxga.NSGA3, or jaxga.pareto."
            )
        if not self.encodings:
            return [self.rows[..., c] for c in range(min(self.rows.shape[-1], 1 + VALUE_WORDS))]
        return [self.rows[..., 0], *self.words] if self.layout.ranks_by_feasibility else self.words

    @property
    def spread(self) -> Spread:
        """How the values lie below the best."""
        words = self.rank[-self.encodings[0].width :]
        return self.spreads[0] if self.spreads else spread_of(words, self.encodings[0])

    @property
    def at(self) -> "_At":
        """`fitness.at[index].set(other)` is a copy with those entries replaced."""
        return _At(self)

    def order(self, count: int | None = None, *, last: Array | None = None) -> Array:
        """The indices of the `count` best genomes, or of all, best first. Ties keep their order.

        Args:
            last: bool[n], genomes to put at the end, such as repeats.

        Returns:
            int32[count], or int32[n].

        Raises:
            InputError: with several objectives. Use `pareto.order` there.
        """
        rank = self.rank
        if last is not None:
            rank[0] = jnp.where(last, 0, rank[0])
        return best_first(rank, len(self) if count is None else count)

    def best(self) -> Array:
        """The index of the first genome that no other beats."""
        return best_of(self.rank)[1]

    def merit(self) -> Array:
        """float32[n] from 0 to 1 that is linear in the values, and higher for better ones.

        Infeasible genomes lie below all feasible ones. Those that must not breed get NaN, as
        does a penalty such as 1e15, beside which all other values would look alike.
        """
        gap, has_infinite = jnp.asarray(self.spread.gap), self.spread.infinities > 0
        if self.encodings[0].dtype != np.int32:  # That has no room for a penalty.
            gap = without_penalties(gap)
        infinite = gap == -jnp.inf
        usable = jnp.isfinite(gap) | infinite
        if self.feasibility is not None:
            allowed = self.feasibility == FEASIBLE
            infinite &= allowed
            has_infinite = reduce_max(infinite)
        gap = jnp.where(has_infinite, 1 - infinite.astype(jnp.float32), gap)
        if self.feasibility is not None:
            gap, _ = normalised(jnp.where(allowed & usable, gap, 0))
            usable &= jnp.isfinite(self.violation)
            excess, _ = normalised(jnp.where(usable, self.violation, 0))
            gap = jnp.where(allowed, gap, 1 + excess) / 2
        return jnp.where(usable, 1 - gap, jnp.nan)

    def reshape(self, *shape: int | tuple[int, ...]) -> "Fitness":
        """The same entries in another shape."""
        sizes = np.empty(self.shape, []).reshape(*cast(Any, shape)).shape
        return _combine(lambda rows: rows.reshape(*sizes, rows.shape[-1]), self)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("The fitness of a single genome has no length.")
        return self.shape[0]

    def __iter__(self) -> Iterator["Fitness"]:
        return (self[place] for place in range(len(self)))

    def __getitem__(self, index: object) -> "Fitness":
        rows = jnp.asarray(self.rows) if has_tracers(index) else self.rows
        return Fitness(rows[_of_rows(index)], self.layout, None, self.codes)

    def __gt__(self, other: "Fitness") -> Array:
        ours, theirs = _in_common_layout(self, other)
        if len(ours.encodings) < 2:
            return beats(ours.rank, theirs.rank)
        pairs = [
            (a.words, b.words) for a, b in zip(ours.objectives, theirs.objectives, strict=True)
        ]
        ahead = functools.reduce(operator.or_, (beats(a, b) for a, b in pairs))
        ahead &= ~functools.reduce(operator.or_, (beats(b, a) for a, b in pairs))
        if not ours.layout.ranks_by_feasibility:
            return ahead
        first, second = ours.rows[..., 0], theirs.rows[..., 0]
        return jnp.where((first & second) == FEASIBLE, ahead, first > second)

    def __eq__(self, other: "Fitness") -> Array:  # type: ignore[override]
        ours, theirs = _in_common_layout(self, other)
        if len(ours.encodings) > 1:
            same = map(operator.eq, ours.objectives, theirs.objectives)
        else:
            same = map(operator.eq, ours.rank, theirs.rank)
        return functools.reduce(operator.and_, same)

    def __ne__(self, other: "Fitness") -> Array:  # type: ignore[override]
        return ~(self == other)

    def __ge__(self, other: "Fitness") -> Array:
        return (self > other) | (self == other)

    def __lt__(self, other: "Fitness") -> Array:
        return _in_common_layout(self, other)[1] > self

    def __le__(self, other: "Fitness") -> Array:
        return (self < other) | (self == other)

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        is_known = isinstance(self.rows, np.ndarray | Array) and not has_tracers(self)
        return f"Fitness({np.asarray(self.values).tolist() if is_known else '...'})"


class _At:
    def __init__(self, fitness: Fitness, index: object = None) -> None:
        self.fitness, self.index = fitness, index

    def __getitem__(self, index: object) -> "_At":
        return _At(self.fitness, index)

    def set(self, other: Fitness) -> Fitness:
        index = _of_rows(self.index)
        return _combine(lambda a, b: jnp.asarray(a).at[index].set(b), self.fitness, other)


def have_failed(fitness: Fitness) -> Array:
    """bool[n]: the values that are NaN, the worse infinity, or a penalty such as 1e15."""
    gap = without_penalties(jnp.asarray(fitness.spread.gap))
    loss = fitness.values.astype(jnp.float32) * (1 if fitness.encodings[0].minimise else -1)
    are_all_alike = ~reduce_max(jnp.isfinite(gap) & (gap > 0))  # Then only its size shows one.
    return ~(gap < jnp.inf) | (are_all_alike & (loss >= 1e10))


def directions(minimise: Unchecked, objectives: int) -> tuple[bool, ...]:
    """Check `minimise`, and return a flag for each objective."""
    if not isinstance(minimise, tuple | list) and not getattr(minimise, "ndim", 0):
        return (checks.flag("minimise", minimise),) * objectives
    if len(minimise) != objectives:
        raise InputError(f"minimise must be one flag or {objectives}, not {len(minimise)}.")
    return tuple(checks.flag("minimise", flag) for flag in minimise)


def fitness_from_objectives(
    objectives: Sequence[scoring.Objective],
    violation: Unchecked = None,
    extras: Mapping[str, Unchecked] | None = None,
) -> Fitness:
    """The fitness of a population, from its scored objectives. See `Fitness.of`."""
    n = len(objectives[0].words[0])
    if violation is not None and (
        not getattr(violation, "ndim", hasattr(violation, "__len__")) or len(violation) != n
    ):
        raise InputError(f"violation needs a number or a row for each of the {n} genomes.")
    zeros = np.zeros(n, np.uint32)
    columns = [~zeros if violation is None else scoring.feasibility_of(violation, objectives)]
    for words, encoding, _ in objectives:
        columns += [*words, *[zeros] * (VALUE_WORDS - encoding.width)]
    blocks, described = [namespace(*columns).stack(columns, -1)], []
    for name in extra_columns.checked_names(extras):
        extra, block = extra_columns.encode(name, (extras or {})[name], n)
        described.append(extra)
        blocks.append(block)
    layout = Layout(tuple(o.encoding for o in objectives), violation is not None, tuple(described))
    rows = namespace(*blocks).concatenate(blocks, -1) if described else blocks[0]
    return Fitness(rows, layout, tuple(objective.spread for objective in objectives))


def with_layout(fitness: Fitness, layout: Layout) -> Fitness:
    """The same rows, as fitness of this layout. Zeros fill the columns that they lack."""
    if fitness.encodings not in ((), layout.encodings):
        raise InputError("These fitness values differ in their type, direction or constraints.")
    if fitness.layout.extras not in ((), layout.extras):
        raise InputError(
            f"These fitness values differ in their extras: {fitness.layout.describe_extras()} "
            f"and {layout.describe_extras()}. Give every genome the same ones."
        )
    return Fitness(padded_rows(fitness.rows, layout.width), layout)


def without_layout(fitness: Fitness) -> Fitness:
    """The same rows, with their encodings as data, which is how a `State` keeps them.

    `init` need not know the problem, and `scan` needs its state to have the structure of all later
    ones.
    """
    codes = cast(Array, np.array([encoding.code for encoding in fitness.encodings], np.int32))
    return Fitness(fitness.rows, Layout(extras=fitness.layout.extras), None, codes)


def padded_rows(rows: Array, width: int) -> Array:
    """Rows with zeros added at the end, up to this width."""
    if rows.shape[-1] == width:
        return rows
    return namespace(rows).pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, width - rows.shape[-1])])


def _with_own_layout(fitness: Fitness) -> Fitness:
    """Undo `without_layout`. Fitness that no genome has had yet reads as NaN."""
    if fitness.encodings:
        return fitness
    if has_tracers(fitness):
        raise InputError(
            "These fitness values can be read inside breed and report, or outside jit."
        )
    codes = np.array([-1] if fitness.codes is None else fitness.codes)
    encodings = [
        ENCODINGS[code] if code >= 0 else Encoding("float32")
        for code in codes.reshape(-1, codes.shape[-1])[0]
    ]
    return with_layout(fitness, Layout(tuple(encodings), True, fitness.layout.extras))


def _of_rows(index: object) -> tuple[Any, ...]:
    """An index of genomes, as an index of their rows."""
    return (*(index if isinstance(index, tuple) else (index,)), slice(None))


def _same_rank(*arrays: Array) -> list[Array]:
    rank = max(array.ndim for array in arrays)
    return [array.reshape((1,) * (rank - array.ndim) + array.shape) for array in arrays]


def _in_common_layout(*parts: Fitness) -> list[Fitness]:
    """The parts, in one layout."""
    if not all(isinstance(part, Fitness) for part in parts):
        raise InputError("Fitness goes only with other fitness. For your numbers, use .values.")
    known = [part.layout for part in parts if part.encodings]
    if not known:
        widest = max(parts, key=lambda part: part.rows.shape[-1])
        width, layout = widest.rows.shape[-1], widest.layout
        return [Fitness(padded_rows(p.rows, width), layout, None, widest.codes) for p in parts]
    if len({layout.constrained for layout in known}) > 1:
        raise InputError("These fitness values differ in their type, direction or constraints.")
    layout = max(known, key=lambda layout: layout.width)
    return [with_layout(part, layout) for part in parts]


def _combine(function: Callable[..., Array], *parts: Fitness) -> Fitness:
    alike = _in_common_layout(*parts)
    return Fitness(function(*(part.rows for part in alike)), alike[0].layout, None, alike[0].codes)
