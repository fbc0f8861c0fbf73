import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxga._core.codec import Codec
from jaxga._core.scores import best_first, best_index, decode, rank_sums
from jaxga._core.scoring import score

VALUES = {
    "bool": [False, True, True, False],
    "int32": [-(2**31), 2**31 - 1, 2**31 - 2, -1],
    "uint32": [2**32 - 1, 0, 2**32 - 2, 7],
    "float32": [-3e38, 3e38, -0.0, 1.5],
    "int64": [2**62 + 1, -5, 2**62, -(2**63)],
    "uint64": [2**64 - 1, 2**64 - 2, 0, 3],
    "float64": [1e300, 1e300 * (1 + 1e-15), -1e-300, 0.1],
}


@pytest.mark.parametrize("minimise", [False, True])
@pytest.mark.parametrize("dtype", VALUES)
def test_each_type_ranks_and_reports_exactly(dtype, minimise):
    values = np.array(VALUES[dtype], dtype)
    with jax.enable_x64(values.itemsize == 8):
        scores = score(jnp.asarray(values), minimise)
        assert np.asarray(decode(scores.words, scores.codec)).tolist() == values.tolist()
        order = np.asarray(best_first(scores.keys, 4))
    assert values[order].tolist() == sorted(values.tolist(), reverse=not minimise)
    assert scores.codec.decode(jax.device_get(scores.words)).tolist() == values.tolist()
    spread = float(values.max()) - float(values.min())
    exact = float(sum(map(Fraction, values.tolist())) / 4)
    assert scores.mean.value(scores.codec) == pytest.approx(exact, abs=1e-7 * spread)


def test_wide_gaps_borrow_across_words():
    values = np.array([2**32, 2**32 - 1, 2**32 - 3, 2**32 - 4])
    with jax.enable_x64(True):
        scores = score(jnp.asarray(values))
    assert scores.gap.tolist() == [0, 1 / 8, 3 / 8, 4 / 8]
    assert scores.mean.value(scores.codec) == values.mean()


floats = st.floats(allow_infinity=False, allow_nan=False)


@given(
    st.lists(floats, min_size=1) | st.lists(st.integers(-(2**63), 2**63 - 1), min_size=1),
    st.booleans(),
)
def test_python_numbers_keep_their_precision(values, minimise):
    scores = score(values, minimise)
    assert decode(scores.words, scores.codec).tolist() == values
    order = np.lexsort(scores.words[::-1])
    assert [values[i] for i in order] == sorted(values, reverse=minimise)
    exact, size = float(sum(map(Fraction, values)) / len(values)), max(map(abs, values))
    assert scores.mean.value(scores.codec) == pytest.approx(exact, abs=1e-13 * size + 1e-320)


@pytest.mark.parametrize("values", [[-3, 2**40, -(2**40) - 1], [-2.5, 0.0, 1e30, math.inf]])
def test_wide_values_are_approximated_under_jit(values):
    codec = Codec(np.array(values).dtype.name)
    words = codec.encode(np.array(values))
    rough = jax.jit(lambda words: decode(words, codec, approximate=True))(words)
    np.testing.assert_allclose(rough, values, rtol=2e-7)
    with pytest.raises(ValueError, match="needs 64 bits"):
        jax.jit(lambda words: decode(words, codec))(words)


@pytest.mark.parametrize("make", [jnp.array, list])
@pytest.mark.parametrize("minimise", [False, True])
def test_nan_and_infinite_penalties_come_last(make, minimise):
    sign = -1 if minimise else 1
    scores = score(make([math.nan, -sign * math.inf, sign * 1.0, sign * 3.0]), minimise)
    assert best_first(scores.keys, 4).tolist() == [3, 2, 1, 0]
    assert np.isnan(scores.merit()).tolist() == [True, True, False, False]
    assert scores.mean.value(scores.codec) == sign * 2


def test_a_feasible_genome_beats_any_other():
    scores = score(jnp.array([9.0, -5, 7, -6, 8])).constrained(
        np.array([2, 0, 1e-300, -1, math.nan])
    )
    assert best_first(scores.keys, 5).tolist() == [1, 3, 2, 0, 4]
    merit = np.asarray(scores.merit())
    assert merit[1] > merit[3] > merit[2] > merit[0]


def test_ties():
    values = np.random.default_rng(0).integers(0, 5, 40)
    keys = score(jnp.asarray(values)).keys
    assert best_index(keys) == values.argmax()
    np.testing.assert_array_equal(rank_sums(keys), 2 * (stats.rankdata(values) - 1))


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
    codec = Codec(kind, minimise)
    words = np.transpose(codec.encode(np.array([reached, missed], object))).tolist()
    threshold = codec.threshold(target)[1 : 1 + len(words[0])].tolist()
    assert words[0] >= threshold > words[1]
    assert Codec("int32").threshold(2**31) is None
