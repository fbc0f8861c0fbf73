import itertools

import numpy as np
import pytest
from cases.variation import crossed, mutated
from helpers import assert_distribution

import jaxga
from jaxga import problems, spaces
from jaxga.spaces import Permutations, Subsets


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


@pytest.mark.thorough
@pytest.mark.parametrize("mutation", [jaxga.InversionMutation(), jaxga.SwapMutation()])
def test_a_short_batched_run_breeds_only_permutations(mutation):
    plus = jaxga.MuPlusLambda(10, parents=2, mutation=mutation)
    problem = problems.from_function(lambda order: order[0], spaces.Permutations(7))
    results = jaxga.run(
        plus, problem, trials=3, batch_size=3, generations=3, record=["final_population"]
    )
    assert (np.sort(results.final_population) == np.arange(7)).all()
