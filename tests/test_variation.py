"""The operators for numbers, orders and subsets, against their distributions and definitions."""

import itertools

import jax
import numpy as np
import pytest
from helpers import ALPHA, assert_distribution
from scipy import stats

import jaxga
from jaxga import operators
from jaxga.spaces import Bits, Choices, Integers, Packed, Permutations, Reals, Subsets

N = 20_000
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


def crossed(operator, space, first, second):
    children = jax.jit(lambda p: operators.crossover(0, p, operator, space=space))(
        np.repeat([first, second], N, 0)
    )
    return np.split(np.asarray(children), 2)


def mutated(operator, space, genome, rate=1.0):
    return np.asarray(
        jax.jit(lambda g: operators.mutate(0, g, rate, operator, space=space))(
            np.repeat([genome], N, 0)
        )
    )


def assert_follows(values, cdf):
    assert stats.kstest(values, cdf).pvalue > ALPHA


def test_sbx_spreads_by_its_density_cut_off_at_the_bounds():
    a, b = (
        child[:, 0] for child in crossed(jaxga.SBXCrossover(2, 1), Reals(0, 10, 1), [1.0], [3.0])
    )
    changed = (a != 1) | (b != 3)
    assert_distribution(changed * (1 + (a > b)), [0.5, 0.25, 0.25])

    def cdf(spread):
        return np.where(spread <= 1, spread**3 / 2, 1 - np.maximum(spread, 1) ** -3.0 / 2)

    assert_follows(2 - np.minimum(a, b)[changed], lambda spread: cdf(spread) / cdf(2))
    assert_follows(np.maximum(a, b)[changed] - 2, lambda spread: cdf(spread) / cdf(8))


def test_iso_line_adds_noise_at_each_locus_and_one_step_along_the_line():
    child, _ = crossed(jaxga.IsoLineCrossover(0.01, 0.2), Reals(-50, 50, 2), [0.0, 0.0], [5.0, 5.0])
    assert_follows(child[:, 0] - child[:, 1], stats.norm(0, 2**0.5).cdf)
    assert_follows(child.mean(1), stats.norm(0, 1.5**0.5).cdf)


def test_blend_is_uniform_around_the_parents():
    for child in crossed(jaxga.BlendCrossover(0.25, 1), Reals(-9, 9, 1), [1.0], [5.0]):
        assert_follows(child[:, 0], stats.uniform(0, 6).cdf)


def test_steps_have_their_distributions():
    def polynomial(x):
        step, room = abs(x - 2) / 10, np.where(x < 2, 0.2, 0.8)
        inside = (1 - (1 - step) ** 4) / (1 - (1 - room) ** 4)
        return 0.5 + np.sign(x - 2) * inside / 2

    assert_follows(mutated(jaxga.PolynomialMutation(3), Reals(0, 10), 2.0), polynomial)
    assert_follows(mutated(jaxga.GaussianMutation(0.01), Reals(0, 10), 5.0), stats.norm(5, 0.1).cdf)
    logs = np.log10(mutated(jaxga.GaussianMutation(0.05), Reals(1e-5, 1e5, log=True), 1.0))
    assert_follows(logs, stats.norm(0, 0.5).cdf)
    assert_distribution(
        mutated(jaxga.CreepMutation(2), Integers(0, 3), 2, 0.4), [0.1, 0.1, 0.6, 0.2]
    )
    assert_distribution(mutated(jaxga.ResetMutation(), Integers(0, 2), 0, 0.3), [0.8, 0.1, 0.1])
    assert set(mutated(jaxga.CreepMutation(), Integers(0, 2**31 - 1), 2**30 + 1)) == {
        2**30,
        2**30 + 2,
    }


def assert_equally_likely(found, outcomes):
    distinct = list(dict.fromkeys(outcomes))
    assert_distribution(
        [distinct.index(tuple(row)) for row in found.tolist()],
        [outcomes.count(o) / len(outcomes) for o in distinct],
    )


def by_order(own, other, start, end):
    rest = [item for item in other[end:] + other[:end] if item not in own[start:end]]
    after = len(own) - end
    return rest[after:] + own[start:end] + rest[:after]


def by_mapping(own, other, start, end):
    def instead(item):
        return instead(other[own.index(item)]) if item in own[start:end] else item

    return [own[i] if start <= i < end else instead(other[i]) for i in range(len(own))]


def by_cycles(own, other, *_):
    child = [a if a == b else None for a, b in zip(own, other, strict=True)]
    donors = itertools.cycle([own, other])
    while None in child:
        place, donor = child.index(None), next(donors)
        while child[place] is None:
            child[place], place = donor[place], own.index(other[place])
    return child


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("operator", "slowly"),
    [
        (jaxga.OrderCrossover(1), by_order),
        (jaxga.PMXCrossover(1), by_mapping),
        (jaxga.CycleCrossover(1), by_cycles),
    ],
)
def test_crossovers_of_orders_follow_their_definitions(operator, slowly, platform):
    a, b = [3, 0, 8, 1, 5, 2, 7, 4, 6], [0, 8, 1, 3, 5, 4, 6, 2, 7]
    cuts = itertools.combinations(range(10), 2)
    outcomes = [(*slowly(a, b, *cut), *slowly(b, a, *cut)) for cut in cuts]
    assert_equally_likely(np.hstack(crossed(operator, Permutations(9), a, b)), outcomes)


def inverted(items, i, j):
    i, j = sorted((i, j))
    return items[:i] + items[i : j + 1][::-1] + items[j + 1 :]


def inserted(items, i, j):
    rest = items[:i] + items[i + 1 :]
    return [*rest[:j], items[i], *rest[j:]]


def swapped(items, i, j):
    return [items[{i: j, j: i}.get(place, place)] for place in range(len(items))]


@pytest.mark.parametrize(
    ("operator", "slowly"),
    [
        (jaxga.InversionMutation(), inverted),
        (jaxga.InsertionMutation(), inserted),
        (jaxga.SwapMutation(), swapped),
    ],
)
def test_mutations_of_orders_follow_their_definitions(operator, slowly):
    items = [3, 0, 4, 1, 2]
    moves = [tuple(slowly(items, *pair)) for pair in itertools.permutations(range(5), 2)]
    assert_equally_likely(
        mutated(operator, Permutations(5), items, 0.1), moves + [tuple(items)] * len(moves)
    )


def test_subsets_keep_their_size_and_every_choice_is_as_likely():
    a, b = np.array([[1, 1, 1, 0, 0, 0], [1, 0, 0, 1, 1, 0]], bool)
    first, second = crossed(jaxga.SubsetCrossover(1), Subsets(6, 3), a, b)
    assert (1 * first + second == 1 * a + b).all()
    assert_equally_likely(
        first,
        [
            tuple(i in (0, *pair) for i in range(6))
            for pair in itertools.combinations(range(1, 5), 2)
        ],
    )
    swaps = [tuple(swapped(a.tolist(), i, j)) for i in range(3) for j in range(3, 6)]
    assert_equally_likely(mutated(jaxga.SwapMutation(), Subsets(6, 3), a), swaps)


@pytest.mark.parametrize("n", [50, 2000])
def test_repeats(n):
    genomes = np.random.default_rng(0).integers(0, round(n ** (1 / 3)) + 1, (n, 3))
    expected = ~np.isin(np.arange(n), np.unique(genomes, axis=0, return_index=True)[1])
    np.testing.assert_array_equal(
        jax.jit(operators.repeats)(Integers(0, 99, 3).pack(genomes)), expected
    )
