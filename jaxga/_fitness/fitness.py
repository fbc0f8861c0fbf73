"""The fitness of genomes, in the one form that algorithms see, whatever the type of the values."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxga import _checks
from jaxga._checks import InputError
from jaxga._fitness import scoring
from jaxga._fitness.decoding import decode
from jaxga._fitness.encoding import ENCODINGS, FEASIBLE, WIDTHS, Encoding
from jaxga._fitness.ranking import beats, best_first, best_of
from jaxga._fitness.spread import Spread, normalised, spread_of
from jaxga._kernels import largest
from jaxga._tracing.node import Node, Values, has_tracers, static

_WIDEST = max(WIDTHS.values())


class Fitness(Node):
    """The fitness of some genomes: their exact values, direction and constraints, as one array.

    Index it like an array, and compare it: `a > b` is true where a is better, whether you
    maximise or minimise. A feasible genome beats an infeasible one, and NaN is worst. With several
    objectives, better means that a dominates b.

    >>> import jaxga
    >>> fitness = jaxga.Fitness.of([3, 1, 2], minimise=True)
    >>> fitness.order().tolist(), (fitness > fitness[2]).tolist()
    ([1, 2, 0], [False, True, False])
    """

    words: tuple[Values, ...]
    feasibility: Values | None
    spreads: tuple[Spread, ...] | None = None
    codes: Values | None = None
    encodings: tuple[Encoding, ...] = static(default=())

    @classmethod
    def of(
        cls, values: Values, minimise: bool | Sequence[bool] = False, violation: Values = None
    ) -> Self:
        """Make fitness from values, [n] or [n, objectives]. NumPy and Python keep their precision.

        Args:
            values: a value for each genome, or a row of values.
            minimise: whether lower is better: one flag, or one for each objective.
            violation: [n], how far each genome breaks the constraints. 0 or less is feasible.
        """
        on_device = isinstance(values, Array)
        row = values.shape[1:] if on_device else np.shape(values[0])
        several, count = len(row) == 1, row[0] if len(row) == 1 else 1
        columns = [values]
        if several and (on_device or count > 1):
            columns = [values[:, k] if on_device else [v[k] for v in values] for k in range(count)]
        score = scoring.from_array if on_device else scoring.from_numbers
        return cls.joined(list(map(score, columns, directions(minimise, count))), violation)

    @classmethod
    def joined(cls, objectives: Sequence[scoring.Objective], violation: Values = None) -> Self:
        """Put scored objectives together."""
        words, encodings, spreads = zip(*objectives, strict=True)
        feasibility = None if violation is None else scoring.feasibility_of(violation, objectives)
        return cls(tuple(w for each in words for w in each), feasibility, spreads, None, encodings)

    @classmethod
    def worst(cls, shape: int | tuple[int, ...] = ()) -> Self:
        """Fitness that no real genome loses to, for an algorithm's first memory."""
        zeros = jnp.zeros(shape, jnp.uint32)
        return cls((zeros,) * _WIDEST, zeros, None, jnp.full(1, -1, jnp.int32))

    @staticmethod
    def concatenate(parts: Sequence["Fitness"]) -> "Fitness":
        """Join along the first axis."""
        return _combine(lambda *words: jnp.concatenate(words), *parts)

    @staticmethod
    def where(condition: ArrayLike, first: "Fitness", second: "Fitness") -> "Fitness":
        """`first` where the condition holds, and `second` elsewhere."""
        return _combine(lambda a, b: jnp.where(condition, a, b), first, second)

    @property
    def values(self) -> Values:
        """Your own numbers, with a last axis if there are several objectives.

        Inside jit, values that need 64 bits are rounded to float32 unless `jax_enable_x64` is set.
        """
        columns = [decode(o.words, o.encodings[0], approximate=True) for o in self.objectives]
        xp = jnp if isinstance(columns[0], Array) else np
        return columns[0] if len(columns) == 1 else xp.stack(columns, -1)

    @property
    def violation(self) -> Array:
        """How far each genome breaks the constraints, as float32: 0 if it is feasible."""
        if self.feasibility is None:
            return jnp.zeros(self.shape, jnp.float32)
        return lax.bitcast_convert_type(~self.feasibility, jnp.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of genomes. The objectives are not part of it."""
        return self.words[0].shape

    @property
    def objectives(self) -> list["Fitness"]:
        """The fitness by each objective alone."""
        if not self.encodings:
            return self._decoded().objectives
        words, spreads = iter(self.words), self.spreads or [None] * len(self.encodings)
        return [
            Fitness(own, self.feasibility, (spread,) if spread else None, None, (encoding,))
            for encoding, spread in zip(self.encodings, spreads, strict=True)
            for own in [tuple(next(words) for _ in range(WIDTHS[encoding.kind]))]
        ]

    @property
    def rank(self) -> tuple[Array, ...]:
        """uint32 arrays that sort like the fitness: the first decides, and others break ties."""
        if len(self.encodings) > 1:
            raise InputError(
                f"This algorithm or operator ranks genomes by one objective, and the problem has "
                f"{len(self.encodings)}. Use jaxga.NSGA2 or jaxga.NSGA3, or jaxga.pareto."
            )
        return self.words if self.feasibility is None else (self.feasibility, *self.words)

    @property
    def spread(self) -> Spread:
        """How the values lie below the best."""
        words = self.rank[-len(self.words) :]
        return self.spreads[0] if self.spreads else spread_of(words, self.encodings[0])

    @property
    def at(self) -> "_At":
        """`fitness.at[index].set(other)` is a copy with those entries replaced."""
        return _At(self)

    def order(self, count: int | None = None) -> Array:
        """The indices of the `count` best genomes, or of all, best first. Ties keep their order."""
        return best_first(self.rank, len(self) if count is None else count)

    def best(self) -> Array:
        """The index of the first genome that no other beats."""
        return best_of(self.rank)[1]

    def merit(self) -> Array:
        """float32[n] from 0 to 1 that is linear in the values, and higher for better ones.

        Infeasible genomes lie below all feasible ones. Those that must not breed get NaN.
        """
        gap, has_infinite = jnp.asarray(self.spread.gap), self.spread.infinities > 0
        infinite = gap == -jnp.inf
        usable = jnp.isfinite(gap) | infinite
        if self.feasibility is not None:
            allowed = self.feasibility == FEASIBLE
            infinite &= allowed
            has_infinite = largest(infinite)
        gap = jnp.where(has_infinite, 1 - infinite.astype(jnp.float32), gap)
        if self.feasibility is not None:
            gap, _ = normalised(jnp.where(allowed & usable, gap, 0))
            usable &= jnp.isfinite(self.violation)
            excess, _ = normalised(jnp.where(usable, self.violation, 0))
            gap = jnp.where(allowed, gap, 1 + excess) / 2
        return jnp.where(usable, 1 - gap, jnp.nan)

    def reshape(self, *shape: int) -> "Fitness":
        """The same entries in another shape."""
        return _combine(lambda words: words.reshape(*shape), self)

    def __len__(self) -> int:
        return len(self.words[0])

    def __iter__(self) -> Iterator["Fitness"]:
        return (self[place] for place in range(len(self)))

    def __getitem__(self, index: object) -> "Fitness":
        return _combine(
            lambda words: (jnp.asarray(words) if has_tracers(index) else words)[index], self
        )

    def __gt__(self, other: "Fitness") -> Array:
        ours, theirs = _alike(self, other)
        if len(ours.encodings) < 2:
            return beats(ours.rank, theirs.rank)
        pairs = [
            (a.words, b.words) for a, b in zip(ours.objectives, theirs.objectives, strict=True)
        ]
        ahead = functools.reduce(operator.or_, (beats(a, b) for a, b in pairs))
        ahead &= ~functools.reduce(operator.or_, (beats(b, a) for a, b in pairs))
        if ours.feasibility is None:
            return ahead
        both = (ours.feasibility & theirs.feasibility) == FEASIBLE
        return jnp.where(both, ahead, ours.feasibility > theirs.feasibility)

    def __eq__(self, other: "Fitness") -> Array:  # type: ignore[override]
        ours, theirs = (jax.tree.leaves((f.words, f.feasibility)) for f in _alike(self, other))
        return functools.reduce(operator.and_, map(operator.eq, ours, theirs))

    def __ne__(self, other: "Fitness") -> Array:  # type: ignore[override]
        return ~(self == other)

    def __ge__(self, other: "Fitness") -> Array:
        return (self > other) | (self == other)

    def __lt__(self, other: "Fitness") -> Array:
        return _alike(self, other)[1] > self

    def __le__(self, other: "Fitness") -> Array:
        return (self < other) | (self == other)

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        is_known = all(isinstance(x, np.ndarray | Array) for x in self.words) and not has_tracers(
            self
        )
        return f"Fitness({np.asarray(self.values).tolist() if is_known else '...'})"

    def _decoded(self) -> "Fitness":
        if self.codes is None or has_tracers(self.codes):
            raise InputError(
                "These fitness values can be read inside breed and report, or outside jit."
            )
        codes = np.reshape(self.codes, (-1, self.codes.shape[-1]))[0]
        unknown = Encoding("float32")
        return narrowed(self, tuple(ENCODINGS[c] if c >= 0 else unknown for c in codes), True)


class _At:
    def __init__(self, fitness: Fitness, index: object = None) -> None:
        self.fitness, self.index = fitness, index

    def __getitem__(self, index: object) -> "_At":
        return _At(self.fitness, index)

    def set(self, other: Fitness) -> Fitness:
        return _combine(lambda a, b: jnp.asarray(a).at[self.index].set(b), self.fitness, other)


def directions(minimise: object, objectives: int) -> tuple[bool, ...]:
    """Check `minimise`, and return a flag for each objective."""
    if not isinstance(minimise, tuple | list | np.ndarray) or not np.ndim(minimise):
        return (_checks.flag("minimise", minimise),) * objectives
    if len(minimise) != objectives:
        raise InputError(f"minimise must be one flag or {objectives}, not {len(minimise)}.")
    return tuple(_checks.flag("minimise", flag) for flag in minimise)


def widened(fitness: Fitness, objectives: int = 1) -> Fitness:
    """The form in which memory keeps fitness. Its structure is the same for every problem."""
    xp = jnp if isinstance(fitness.words[0], Array) else np
    zeros = xp.zeros_like(fitness.words[0])
    feasibility = ~zeros if fitness.feasibility is None else fitness.feasibility
    if not fitness.encodings:
        words = (*fitness.words, *[zeros] * (_WIDEST * objectives - len(fitness.words)))
        return Fitness(words, feasibility, None, xp.full(objectives, -1, "int32"))
    words = tuple(w for o in fitness.objectives for w in (*o.words, zeros, zeros)[:_WIDEST])
    return Fitness(words, feasibility, None, xp.array([e.code for e in fitness.encodings], "int32"))


def narrowed(kept: Fitness, encodings: tuple[Encoding, ...], constrained: bool) -> Fitness:
    """Undo `widened`, for a problem with these encodings."""
    if len(kept.words) < _WIDEST * len(encodings):
        kept = widened(kept, len(encodings))
    starts = range(0, len(kept.words), _WIDEST)
    words = (kept.words[s : s + WIDTHS[e.kind]] for s, e in zip(starts, encodings, strict=True))
    return Fitness(sum(words, ()), kept.feasibility if constrained else None, None, None, encodings)


def to_rows(fitness: Fitness) -> Values:
    """uint32[..., 1 + 3 * objectives]: the form in which a run and its checkpoint keep fitness."""
    kept = widened(fitness) if fitness.encodings else fitness
    xp = jnp if any(isinstance(word, Array) for word in kept.words) else np
    return xp.stack([kept.feasibility, *kept.words], -1)


def from_rows(rows: Values) -> Fitness:
    """Undo `to_rows`, as far as the form that `widened` gives."""
    feasibility, *words = (rows[..., column] for column in range(rows.shape[-1]))
    return Fitness(tuple(words), feasibility, None, np.full(len(words) // _WIDEST, -1, np.int32))


def _alike(*parts: Fitness) -> list[Fitness]:
    """The parts, in one encoding."""
    if not all(isinstance(part, Fitness) for part in parts):
        raise InputError("Fitness goes only with other fitness. For your numbers, use .values.")
    known = [part for part in parts if part.encodings]
    if not known:
        return [widened(part, max(len(p.words) for p in parts) // _WIDEST) for part in parts]
    if len({(part.encodings, part.feasibility is None) for part in known}) > 1:
        raise InputError("These fitness values differ in their type, direction or constraints.")
    like = known[0].encodings, known[0].feasibility is not None
    return [part if part.encodings else narrowed(part, *like) for part in parts]


def _combine(function: Callable[..., Array], *parts: Fitness) -> Fitness:
    first, *_ = alike = _alike(*parts)
    words, feasibility = jax.tree.map(function, *((part.words, part.feasibility) for part in alike))
    return Fitness(words, feasibility, None, first.codes, first.encodings)
