import jax
import numpy as np
import pytest
from helpers import traced

import jaxga
from jaxga import operators, problems, spaces
from jaxga._tracing.jaxprs import nested
from jaxga.spaces import _stacking


def many_parts():
    parts = {}
    for n in range(1, 4):
        parts |= {f"x{n}": spaces.Reals(-n, 3 * n), f"i{n}": spaces.Integers(-n, 9 * n)}
        parts |= {f"l{n}": spaces.Reals(0.1, n, 2, log=True), f"c{n}": spaces.Choices([n, 0, -1])}
        parts[f"b{n}"] = spaces.Bits(3)
    return spaces.Dict(parts)


@pytest.mark.slow
def test_stacked_parts_are_bred_as_they_would_be_one_by_one(monkeypatch):
    def bred(key):
        genomes = many_parts().sample(key, 20)
        return operators.mutate(key, operators.crossover(key, genomes), 0.5).words

    monkeypatch.setattr(_stacking, "MIN_STACKED", 3)
    stacked = jax.jit(bred)(1)
    monkeypatch.setattr(_stacking, "MIN_STACKED", 99)
    np.testing.assert_array_equal(stacked, jax.jit(lambda key: bred(key))(1))


@pytest.mark.parametrize("algorithm", [jaxga.GA(8), jaxga.DE(8)])
def test_a_dict_of_many_reals_is_traced_once(algorithm):
    def sizes(count):
        space = {f"x{n}": spaces.Reals(0, 1 + n) for n in range(count)}
        found = traced(algorithm, problems.from_host(len, space), generations=1)
        jaxprs = (
            own for f in (found.start, *found.functions) for own, _ in nested(f.program.jaxpr)
        )
        return sum(eqn.primitive.name == "max" for jaxpr in jaxprs for eqn in jaxpr.eqns)

    assert 0 < sizes(10) == sizes(100)
