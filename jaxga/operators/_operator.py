"""What crossover and mutation operators share."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxga import _kernels
from jaxga._common.checks import InputError
from jaxga._tracing.node import Node
from jaxga.spaces import Bits, Choices, Integers, Packed, Reals, Space
from jaxga.spaces._bits import Booleans
from jaxga.typing import PyTree

INDEPENDENT_LOCI = (Bits, Integers, Reals, Choices)
"""The spaces in which any value of one locus goes with any value of another."""


class Operator(Node, trusted=True):
    """An operator that changes genomes.

    Attributes:
        spaces: the kinds of space that it fits.
    """

    spaces: ClassVar[tuple[type[Space], ...]] = (Space,)


def mix(mask: Array, first: Packed, second: Packed) -> Packed:
    """`first` at the loci that are set in a packed mask, and `second` at the others."""
    space = first.space
    if isinstance(space, Booleans):
        return Packed(second.words ^ ((first.words ^ second.words) & mask), space)
    chosen = jnp.repeat(_kernels.unpack(mask, space.length), space.words // space.length, -1)
    return Packed(jnp.where(chosen, first.words, second.words), space)


def packed_result(operator: str, space: Space, genome: PyTree) -> Array:
    """Check and pack one genome that a user's operator returned."""
    if isinstance(space, Booleans):
        genome = jnp.asarray(genome)
        if genome.shape != space.shape or genome.dtype != bool:
            raise InputError(
                f"{operator} must return genomes as bool[{space.length}], "
                f"not {genome.dtype}{list(genome.shape)}."
            )
        return _kernels.pack(genome)
    rows: PyTree = [genome]
    return space.encode(space.checked(rows, f"The genomes from {operator}"))[0]
