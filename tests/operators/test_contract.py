import jax
import numpy as np
import pytest

import jaxga
from jaxga import operators
from jaxga.spaces import Bits, Choices, Integers, Packed, Permutations, Reals, Subsets

SPACES = [
    Bits(9),
    Integers(-3, [-3, 0, 2**30]),
    Reals(1e-3, [1e-3, 1, 1e6], log=True),
    jaxga.spaces.Around([0.0, 5.0]),
    Integers(1, [1, 9, 2**31 - 1], log=True),
    Reals(0.1, [0.1, 0.45, 99], step=0.1),
    Choices([1, 2, 4], 3),
    Permutations(1),
    Permutations(7),
    Subsets(9, 4),
    jaxga.spaces.Trees(["+", "*", "sin", "if"], 2, 12),
]


KINDS = [
    getattr(operators, name)
    for name in operators.__all__
    if name.endswith(("Crossover", "Mutation")) and name not in ("Crossover", "Mutation")
]


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_operator_contract(kind):
    """It changes genomes and keeps them legal, on each space that it fits. It refuses others."""

    def vary(key, genomes):
        if issubclass(kind, jaxga.Crossover):
            return operators.crossover(key, genomes, kind())
        return operators.mutate(key, genomes, 0.5, kind())

    fitting = [space for space in SPACES if isinstance(space, kind.spaces)]
    found = jax.jit(
        lambda key: [(p, vary(key, p)) for space in fitting for p in [space.sample(key, 101)]]
    )(0)
    for before, after in found:
        assert after.space.is_legal(np.asarray(after.words)).all()
        assert after.space.length == 1 or (before.words != after.words).any()
    for space in set(SPACES) - set(fitting):
        with pytest.raises(jaxga.InputError, match="does not fit"):
            vary(0, Packed(np.zeros((2, space.words), np.uint32), space))
