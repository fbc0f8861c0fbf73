import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxga
from jaxga import Fitness, InputError
from jaxga._fitness.decoding import decode
from jaxga._fitness.encoding import Encoding
from jaxga._fitness.ranking import rank_sums

VALUES = {
    "bool": [False, True, True, False],
    "int32": [-(2**31), 2**31 - 1, 2**31 - 2, -1],
    "uint32": [2**32 - 1, 0, 2**32 - 2, 7],
    "float32": [-3e38, 3e38, -0.0, 1.5],
    "int64": [2**62 + 1, -5, 2**62, -(2**63)],
    "uint64": [2**64 - 1, 2**64 - 2, 0, 3],
    "float64": [1e300, 1e300 * (1 + 1e-15), -1e-300, 0.1],
}


def mean(fitness):
    return fitness.spread.mean.value(fitness.encodings[0])


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("minimise", [False, True])
@pytest.mark.parametrize("dtype", VALUES)
def test_each_type_ranks_and_reports_exactly(dtype, minimise):
    values = np.array(VALUES[dtype], dtype)
    with jax.enable_x64(values.itemsize == 8):
        fitness = Fitness.of(jnp.asarray(values), minimise)
        assert np.asarray(fitness.values).tolist() == values.tolist()
        order = np.asarray(fitness.order())
    assert values[order].tolist() == sorted(values.tolist(), reverse=not minimise)
    assert fitness.encodings[0].decode(jax.device_get(fitness.words)).tolist() == values.tolist()
    spread = float(values.max()) - float(values.min())
    exact = float(sum(map(Fraction, values.tolist())) / 4)
    assert mean(fitness) == pytest.approx(exact, abs=1e-7 * spread)


def test_wide_gaps_borrow_across_words():
    values = np.array([2**32, 2**32 - 1, 2**32 - 3, 2**32 - 4])
    with jax.enable_x64(True):
        fitness = Fitness.of(jnp.asarray(values))
    assert fitness.spread.gap.tolist() == [0, 1 / 8, 3 / 8, 4 / 8]
    assert mean(fitness) == values.mean()


floats = st.floats(allow_infinity=False, allow_nan=False)


@given(
    st.lists(floats, min_size=1) | st.lists(st.integers(-(2**63), 2**63 - 1), min_size=1),
    st.booleans(),
)
def test_python_numbers_keep_their_precision(values, minimise):
    fitness = Fitness.of(values, minimise)
    assert fitness.values.tolist() == values
    order = np.lexsort(fitness.words[::-1])
    assert [values[i] for i in order] == sorted(values, reverse=minimise)
    exact, size = float(sum(map(Fraction, values)) / len(values)), max(map(abs, values))
    assert mean(fitness) == pytest.approx(exact, abs=1e-13 * size + 1e-320)


@pytest.mark.parametrize("values", [[-3, 2**40, -(2**40) - 1], [-2.5, 0.0, 1e30, math.inf]])
def test_wide_values_are_approximated_under_jit(values):
    encoding = Encoding(np.array(values).dtype.name)
    words = encoding.encode(np.array(values))
    rough = jax.jit(lambda words: decode(words, encoding, approximate=True))(words)
    np.testing.assert_allclose(rough, values, rtol=2e-7)
    with pytest.raises(ValueError, match="needs 64 bits"):
        jax.jit(lambda words: decode(words, encoding))(words)


@pytest.mark.parametrize("make", [jnp.array, list])
@pytest.mark.parametrize("minimise", [False, True])
def test_nan_and_infinite_penalties_come_last(make, minimise):
    sign = -1 if minimise else 1
    fitness = Fitness.of(make([math.nan, -sign * math.inf, sign * 1.0, sign * 3.0]), minimise)
    assert fitness.order().tolist() == [3, 2, 1, 0]
    assert np.isnan(fitness.merit()).tolist() == [True, True, False, False]
    assert mean(fitness) == sign * 2


@pytest.mark.thorough
def test_a_feasible_genome_beats_any_other():
    fitness = Fitness.of(
        jnp.array([9.0, -5, 7, -6, 8]), violation=np.array([2, 0, 1e-300, -1, math.nan])
    )
    assert fitness.order().tolist() == [1, 3, 2, 0, 4]
    merit = np.asarray(fitness.merit())
    assert merit[1] > merit[3] > merit[2] > merit[0]


def test_ties():
    values = np.random.default_rng(0).integers(0, 5, 40)
    fitness = Fitness.of(jnp.asarray(values))
    assert fitness.best() == values.argmax()
    np.testing.assert_array_equal(rank_sums(fitness.rank), 2 * (stats.rankdata(values) - 1))


@pytest.mark.parametrize(
    ("kind", "minimise", "target", "reached", "missed"),
    [
        ("int32", False, 2.5, 3, 2),
        ("int32", True, 2.5, 2, 3),
        ("int64", False, 2**60 + 1, 2**60 + 1, 2**60),
        ("float32", False, 0.7, 0.7, 0.6999),
        ("python", True, 2**60, 2**60, 2**60 + 1),
    ],
)
def test_targets(kind, minimise, target, reached, missed):
    encoding = Encoding(kind, minimise)
    words = np.transpose(encoding.encode(np.array([reached, missed], object))).tolist()
    threshold = encoding.threshold(target)[1 : 1 + len(words[0])].tolist()
    assert words[0] >= threshold > words[1]
    assert Encoding("int32").threshold(2**31) is None


@pytest.mark.parametrize("minimise", [False, True])
def test_fitness_is_indexed_joined_and_compared_exactly(minimise):
    values = [2**60 + step for step in (1, 0, 3, 2)]
    fitness, sign = Fitness.of(values, minimise), -1 if minimise else 1

    @jax.jit
    def shuffled(fitness):
        joined = Fitness.concatenate([fitness[2:], Fitness.worst(1), fitness[:2]])
        return joined[joined.order(4)], joined >= joined[0], fitness.at[0].set(fitness[1])

    ordered, at_least, replaced = shuffled(fitness)
    assert ordered.values.tolist() == sorted(values, reverse=not minimise)
    expected = [sign * value >= sign * values[2] for value in values]
    assert at_least.tolist() == [*expected[2:], False, *expected[:2]]
    assert replaced.values.tolist() == [values[1], *values[1:]]
    assert Fitness.where(fitness > replaced, fitness, replaced)[0].values == values[minimise]
    with pytest.raises(InputError, match="differ in their type, direction"):
        Fitness.concatenate([fitness, Fitness.of(values, not minimise)])
    with pytest.raises(InputError, match=r"use \.values"):
        assert fitness > 3


@pytest.mark.parametrize("size", [40, 600])  # A CPU sorts only the larger.
def test_tied_genomes_share_their_mean_place(platform, size):
    values = np.random.default_rng(0).integers(0, 9, size) * 2.0**40
    found = jax.jit(rank_sums)(jaxga.Fitness.of(values).rank)
    assert found.tolist() == (2 * stats.rankdata(values) - 2).tolist()


def test_an_unsigned_zero_beats_no_genome_and_those_that_go_last():
    with jax.enable_x64(True):
        fitness = jaxga.Fitness.of(jnp.array([0, 5, 3], "uint64"))
        assert fitness.order(last=np.array([False, True, False])).tolist() == [2, 0, 1]
        assert (fitness > jaxga.Fitness.worst(3)).all()
