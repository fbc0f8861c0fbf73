import jax
import numpy as np
import pytest

import jaxga
from jaxga import problems, spaces
from jaxga.spaces import Reals


def test_reals_that_float32_cannot_tell_apart():
    with pytest.raises(jaxga.InputError, match="float64"):
        spaces.Reals(2460000.30, 2460000.45, dtype="float32")
    with pytest.warns(UserWarning, match="float64"):
        spaces.Reals(9192626770, 9192636770, dtype="float32")
    times = spaces.Reals(1.7e9, 1.7e9 + 600)
    with pytest.raises(jaxga.InputError, match="jax_enable_x64"):
        problems.from_function(abs, times)
    found = jaxga.run(
        jaxga.DE(), problems.from_host(lambda t: -abs(t % 1000 - 321.5), times), generations=40
    )
    assert found.best_genome.item() == pytest.approx(1.7e9 + 321.5, abs=0.01)
    with jax.enable_x64(True):
        genomes = np.asarray(
            spaces.Reals(2460000.30, 2460000.45, dtype="float64").sample(0, 99).genomes
        )
    assert len(set(genomes)) == 99 and (abs(genomes - 2460000.375) <= 0.075 + 1e-9).all()


@pytest.mark.parametrize(("low", "high"), [(0.1, 0.7), (-0.7, -0.1), (0.1, 0.1), (1e-50, 1)])
def test_a_python_function_gets_reals_within_the_bounds_as_given(low, high):
    seen, space = [], spaces.Reals(low, high, 2)
    problems.from_host(lambda x: seen.extend(x) or 0, space).evaluate([[low, high]])
    assert low <= min(seen) <= max(seen) <= high


@pytest.mark.thorough
def test_doubles_need_no_flag_and_the_function_never_sees_one():
    def cost(x):
        assert not jax.config.jax_enable_x64
        return abs(x - np.pi).max()

    problem = problems.from_host(cost, Reals(0, 5, 2, dtype="float64"), minimise=True)
    assert jaxga.run(jaxga.DE(12), problem, generations=200).best_genome_fitness < 1e-12
    assert jaxga.run(jaxga.SNES(12), problem, generations=200).best_genome_fitness < 1e-12


@pytest.mark.thorough
def test_float64_reals_keep_their_digits(lenient):
    with jax.enable_x64(True):
        problem = problems.from_function(
            lambda x: ((x - 0.1) ** 2).sum(), Reals(0, 1, 3, dtype="float64"), minimise=True
        )
        results = jaxga.run(jaxga.CMAES(), problem, target=1e-24, generations=999)
    assert abs(results.best_genome - 0.1).max() < 1e-12
