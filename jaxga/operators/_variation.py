"""The steps `crossover` and `mutate`: any operator, on any space, in any form of the genomes."""

from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _kernels
from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._kernels import random
from jaxga._tracing.guard import call_guarded, call_method
from jaxga._tracing.node import has_tracers, is_function, is_trusted
from jaxga.operators._crossover import ByChance, Crossover, FunctionCrossover, UniformCrossover
from jaxga.operators._host import OnHost
from jaxga.operators._mutation import (
    BitFlipMutation,
    FunctionMutation,
    Mutation,
    ResetMutation,
    SingleFlipMutation,
)
from jaxga.operators._numbers import PolynomialMutation, SBXCrossover
from jaxga.operators._operator import Operator, mix, packed_result
from jaxga.operators._orders import InversionMutation, OrderCrossover, SubsetCrossover, SwapMutation
from jaxga.operators._selection import Selection, SUSSelection
from jaxga.operators._trees import SubtreeCrossover, TreeMutation
from jaxga.spaces import (
    Bits,
    Choices,
    Dict,
    Integers,
    Packed,
    Permutations,
    Reals,
    Space,
    Subsets,
    Trees,
)
from jaxga.spaces._conversion import SpaceLike, as_space
from jaxga.spaces._stacking import Part, map_parts
from jaxga.typing import PyTree, Rate

CrossoverLike: TypeAlias = (
    Crossover | Callable[..., PyTree] | Mapping[str, "CrossoverLike"] | str | None
)
MutationLike: TypeAlias = (
    Mutation | Callable[..., PyTree] | Mapping[str, "MutationLike"] | str | None
)
RepairLike: TypeAlias = Callable[[PyTree], PyTree] | OnHost | None
Form = TypeVar("Form")
"""Genomes in your own types, or `Packed`. A step returns the form that it was given."""
Kind = TypeVar("Kind", bound=Operator)

_USUAL: dict[type[Space], tuple[Crossover, Mutation]] = {
    Bits: (UniformCrossover(), BitFlipMutation()),
    Reals: (SBXCrossover(), PolynomialMutation()),
    Integers: (SBXCrossover(), PolynomialMutation()),
    Choices: (UniformCrossover(), ResetMutation()),
    Permutations: (OrderCrossover(), InversionMutation()),
    Subsets: (SubsetCrossover(), SwapMutation()),
    Trees: (SubtreeCrossover(), TreeMutation()),
}


def crossover(
    key: random.Key,
    parents: Form,
    operator: CrossoverLike = "auto",
    *,
    space: SpaceLike | None = None,
) -> Form:
    """Mate the first half of the parents with the second half. An odd last parent is copied.

    Args:
        key: an int, a JAX key, or a key from `split`.
        parents: genomes with a row for each, or `Packed` ones. The children have the same form.
        operator: a `Crossover`, a function `f(key, a, b) -> (child, child)`, None for no
            crossover, or a dict with one of these for some parts of the space. "auto" is the
            usual operator of each space, which for bits is uniform crossover.
        space: the space of the genomes, unless they are packed or are bits.

    Returns:
        As many children as there are parents, in the same form.

    Raises:
        InputError: if the operator does not fit the space.

    >>> import jax.numpy as jnp
    >>> from jaxga import operators
    >>> operators.crossover(0, jnp.array([[True] * 4, [False] * 4])).sum(0).tolist()
    [1, 1, 1, 1]
    """
    packed = _packed(parents, space)
    pairs = len(packed) // 2

    def cross(part: Part) -> Array:
        own = Packed(cast(Array, part.words), part.space)
        if part.operator is None or not pairs:
            return own.words
        mates = own[:pairs], own[pairs : 2 * pairs]
        children = call_method(part.operator, "cross_all", part.stream, *mates)
        # A GPU then reads each pair once, and makes both of its children in one kernel.
        children = _kernels.gpu_barrier(children)
        return _kernels.stored(Packed.concatenate([*children, own[2 * pairs :]])).words

    columns = map_parts(cross, [*_by_part(Crossover, key, operator, _kernels.stored(packed))])
    return _like(parents, Packed(jnp.concatenate(columns, -1), packed.space))


def partners(key: random.Key, parents: Packed, operator: CrossoverLike = "auto") -> Array:
    """int32[n]: the row that each parent mates with in this `crossover`, or else its own."""
    pairs, rows = len(parents) // 2, jnp.arange(len(parents), dtype=jnp.int32)
    mates = jnp.zeros(pairs, bool)
    for part in _by_part(Crossover, key, operator, parents):
        is_by_chance = isinstance(part.operator, ByChance) and is_trusted(
            part.operator, "cross_all"
        )
        own: Unchecked = part.operator
        mates |= own.mating(part.stream, pairs) if is_by_chance else own is not None
    offsets = jnp.where(mates, jnp.int32(pairs), 0)
    return rows + jnp.concatenate([offsets, -offsets, jnp.zeros(len(parents) % 2, jnp.int32)])


def mutate(
    key: random.Key,
    genomes: Form,
    rate: Rate | Array | None = None,
    operator: MutationLike = "auto",
    *,
    clamped: Array | None = None,
    space: SpaceLike | None = None,
) -> Form:
    """Mutate each genome, except at the clamped loci.

    Args:
        key: an int, a JAX key, or a key from `split`.
        genomes: genomes with a row for each, or `Packed` ones. The result has the same form.
        rate: the chance that a locus mutates. None is 1 / length.
        operator: a `Mutation`, a function `f(key, genome, rate) -> genome`, None for no mutation,
            or a dict with one of these for some parts of the space. "auto" is the usual operator
            of each space, which for bits flips them.
        clamped: bool[length], the loci to leave as they are. Only for bits.
        space: the space of the genomes, unless they are packed or are bits.

    Returns:
        The mutants, row for row, in the form of `genomes`.

    Raises:
        InputError: if the operator or `clamped` does not fit the space.

    >>> import jax.numpy as jnp
    >>> from jaxga import operators
    >>> operators.mutate(0, jnp.zeros((1, 3), bool), 1.0, clamped=jnp.arange(3) == 1).tolist()
    [[True, False, True]]
    """
    packed = _packed(genomes, space)
    if rate is not None and not has_tracers(rate):
        checks.real("rate", rate, 0, 1)
    rate = 1 / packed.space.length if rate is None else rate
    # An operator may do less work for a low rate, if that is known while it is traced.
    chance: Unchecked = (
        jnp.asarray(rate, jnp.float32) if has_tracers(rate) else np.asarray(rate, "f4")
    )

    def change(part: Part) -> Array:
        own = Packed(cast(Array, part.words), part.space)
        if part.operator is None:
            return own.words
        return call_method(part.operator, "mutate_all", part.stream, own, chance).words

    columns = map_parts(change, [*_by_part(Mutation, key, operator, packed)])
    mutants = Packed(jnp.concatenate(columns, -1), packed.space)
    if clamped is not None:
        if not isinstance(packed.space, Bits) or jnp.shape(clamped) != packed.space.shape:
            raise InputError(
                f"clamped must have a flag for each locus of bits, and the space is {packed.space}."
            )
        mutants = mix(_kernels.pack(jnp.asarray(clamped, bool))[None], packed, mutants)
    return _like(genomes, mutants)


def repair(genomes: Packed, function: RepairLike) -> Packed:
    """Mend each genome with a JAX function `f(genome) -> genome`, or with one that is `on_host`.

    Returns:
        `Packed` genomes, row for row.
    """
    if function is None:
        return genomes
    if isinstance(function, OnHost):
        return function.repair_all(genomes)
    space = genomes.space

    def mend(words: Array) -> Array:
        return packed_result("repair", space, function(space.decode(words)))

    return Packed(call_guarded("repair", jax.vmap(mend), genomes.words, watch=function), space)


def check(
    *,
    selection: object = SUSSelection(),
    crossover: object = None,
    mutation: object = None,
    mutation_rate: object = None,
    repair: object = None,
) -> None:
    """Refuse what the steps would not take. Call this in `__post_init__`, to fail early.

    Raises:
        InputError: which names the argument.
    """
    _check("selection", selection, Selection, "TournamentSelection")
    _check("crossover", crossover, Crossover, "UniformCrossover")
    _check("mutation", mutation, Mutation, "BitFlipMutation")
    if isinstance(mutation, SingleFlipMutation) and mutation_rate is not None:
        raise InputError("SingleFlipMutation always flips one bit. Leave mutation_rate out.")
    if not isinstance(repair, OnHost | None) and not callable(repair):
        raise InputError(f"repair must be a function of one genome, not {repair!r}.")


def _check(name: str, value: object, kind: type, example: str) -> None:
    if issubclass(kind, Operator):
        if isinstance(value, dict):
            for part in value.values():
                _check(name, part, kind, example)
        if isinstance(value, dict | None) or (isinstance(value, str) and value == "auto"):
            return
    if isinstance(value, type) or not (isinstance(value, kind) or is_function(value)):
        raise InputError(f"{name} must be an operator such as jaxga.{example}(), not {value!r}.")


def _usual(kind: type[Kind], space: Space) -> Kind | None:
    """The usual crossover or mutation of a space, or of the space that it is a subclass of."""
    pair = next((_USUAL[base] for base in type(space).__mro__ if base in _USUAL), ())
    return next((operator for operator in pair if isinstance(operator, kind)), None)


def _by_part(
    kind: type[Kind], key: random.Key, operator: Unchecked, genomes: Packed
) -> Iterator[Part]:
    """Each part of the genomes that has an operator of its own."""
    space, word, is_mutation = genomes.space, kind.__name__.lower(), kind is Mutation
    usual = _usual(kind, space)
    example = type(usual or _usual(kind, Bits(1))).__name__
    _check(word, operator, kind, example)
    if is_function(operator):
        operator = (FunctionMutation if is_mutation else FunctionCrossover)(operator)
    if isinstance(operator, str) and usual is not None:
        operator = usual
    if operator is None or (isinstance(operator, kind) and isinstance(space, operator.spaces)):
        yield Part(random.stream_of(key), space, genomes.words, operator)
    elif space.merged() is not space and not isinstance(operator, dict):
        yield from _by_part(kind, key, operator, Packed(genomes.words, space.merged()))
    elif isinstance(space, Dict):
        named = operator if isinstance(operator, dict) else dict.fromkeys(space.spaces, operator)
        if unknown := named.keys() - space.spaces.keys():
            raise checks.unknown(f"part for {word}", min(unknown), space.spaces)
        streams = random.split(key, len(space.spaces))
        for stream, (name, part) in zip(streams, space.spaces.items(), strict=True):
            own = Packed(genomes.words[:, space.columns[name]], part)
            yield from _by_part(kind, stream, named.get(name, "auto"), own)
    else:
        raise InputError(
            f"The {word} {type(operator).__name__} does not fit {space}. Use jaxga.{example}(), "
            "or jaxga.GA(), which chooses operators by the space. For a dict of spaces, give a "
            "dict of operators."
        )


def _packed(genomes: PyTree, space: SpaceLike | None) -> Packed:
    if isinstance(genomes, Packed):
        return genomes
    if space is None:
        if getattr(genomes, "dtype", None) != np.dtype(bool) or genomes.ndim != 2:
            raise InputError("Pass genomes as bool[n, length], or say their space with space=.")
        space = genomes.shape[1]
    return as_space(space).pack(genomes)


def _like(given: object, result: Packed) -> PyTree:
    return result if isinstance(given, Packed) else result.genomes
