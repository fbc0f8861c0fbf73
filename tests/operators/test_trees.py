"""Operators on trees, against lists of all that they may do to nested tuples."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_distribution

import jaxga
from jaxga import operators, problems
from jaxga._kernels.random import split
from jaxga.spaces import Trees
from jaxga.spaces._formulas import nodes_of

SPACE = Trees(["+", "*", "sin"], 2, 7, constants=None)
MUTATIONS = "SubtreeMutation", "HoistMutation", "PointMutation", "ConstantMutation"


def subtrees(tree):
    """Each subtree, and a function that puts another in its place."""
    yield tree, lambda new: new
    for k, child in enumerate(tree[1:] if isinstance(tree, tuple) else (), 1):
        for own, put in subtrees(child):
            yield own, lambda new, k=k, put=put: (*tree[:k], put(new), *tree[k + 1 :])


def size(tree):
    return len(list(nodes_of(tree)))


def copies(space, formula, count=20_000):
    words = space.parse(formula).words
    return space.pack(space.decode(np.tile(words, (count, 1))))


def assert_chances(children, chances):
    rows, which = np.unique(np.asarray(children.words), axis=0, return_inverse=True)
    order = list(chances)
    places = np.array([order.index(SPACE.decode(row).nested) for row in rows])
    assert_distribution(places[which], list(chances.values()))


def test_crossover_swaps_a_uniform_subtree_for_one_that_fits():
    formulas, chances = ("sin(x0 + x1) * x0", "x1 * x1 + sin(x0)"), Counter()
    a, b = (SPACE.parse(own).nested for own in formulas)
    for ours, put in subtrees(a):
        children = [(put(theirs), back(ours)) for theirs, back in subtrees(b)]
        fitting = [first for first, second in children if max(size(first), size(second)) <= 7]
        for child in fitting:
            chances[child] += 1 / size(a) / len(fitting)
    first, second = (copies(SPACE, own) for own in formulas)
    cross = jaxga.SubtreeCrossover().children
    x, y = jax.jit(lambda *pair: cross(split(0, 1)[0], *pair))(first, second)
    assert_chances(x, chances)
    assert (x.genomes.size + y.genomes.size == size(a) + size(b)).all()


def mutants(kind, population, rate=1.0):
    return jax.jit(lambda own: operators.mutate(0, own, rate, kind))(population)


def test_hoists_and_point_mutations_have_their_exact_chances():
    formula, hoists, points = "sin(x0 + x1) * x0", Counter(), Counter()
    tree = SPACE.parse(formula).nested
    for own, put in subtrees(tree):
        for inner, _ in list(subtrees(own))[1:]:
            hoists[put(inner)] += 1 / 3 / (size(own) - 1)
        others = [0, 1]
        if isinstance(own, tuple):
            others = [(f, *own[1:]) for f in SPACE.functions if f.arity == len(own) - 1]
        for other in others:
            points[put(other)] += 1 / 6 / len(others)
    assert_chances(mutants(jaxga.HoistMutation(), copies(SPACE, formula)), hoists)
    assert_chances(mutants(jaxga.PointMutation(), copies(SPACE, formula)), points)
    rarely = mutants(jaxga.HoistMutation(), copies(SPACE, formula), 0.3 / 7)
    assert_distribution(np.asarray(rarely.genomes.size < 6).astype(int), [0.7, 0.3])


def test_a_constant_mutation_changes_one_constant_alone():
    before = copies(Trees(), "2 * x0 + -0.5")
    changed = np.asarray(mutants(jaxga.ConstantMutation(), before).words != before.words)
    assert changed.sum(1).max() == 1
    assert_distribution(np.nonzero(changed)[1], [0, 0, 0.5, 0, 0.5])


@pytest.mark.thorough
@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize(
    "space",
    [
        Trees(["+", "sin", "if", {"one": lambda: 1.0}], 2, 9),
        Trees(["if"], 3, 30),
        Trees(["neg"], 1, 3),
        Trees(["+"], 1, 1),
        Trees(["+"], 1, 2),
        Trees({"wide": lambda a, b, c, d, e, f, g, h: a}, 1, 255, constants=(1e30, 1e30)),
    ],
    ids=lambda space: str(space.length),
)
def test_every_descendant_is_a_legal_tree(space):
    def step(trees, key):
        steps = [operators.crossover(key, trees)]
        for turn, name in enumerate(MUTATIONS):
            own = jax.random.fold_in(key, turn)
            steps.append(
                operators.mutate(own, steps[-1], 0.5 / space.length, getattr(jaxga, name)())
            )
        return steps[-1], jnp.concatenate([own.words for own in steps])

    keys = jax.random.split(jax.random.key(0), 40)
    words = np.vstack(jax.jit(lambda: jax.lax.scan(step, space.sample(0, 100), keys)[1])())
    assert space.is_legal(words).all()
    for row in words[::37]:
        assert size(space.decode(row).nested) == np.count_nonzero(row)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*gave NaN")
def test_sizes_do_not_bloat_unless_parsimony_is_off():
    """Mutation alone does not bloat here, so `MuPlusLambda` would show nothing."""
    x = np.random.default_rng(0).uniform(-3, 3, (64, 2))
    y = np.sin(3 * x[:, 0]) * abs(x[:, 1])  # No tree meets it.

    def last_size(**options):
        space = Trees(inputs=2, max_nodes=100, **options)
        problem = problems.from_function(lambda t: ((t(x) - y) ** 2).mean(), space, minimise=True)
        sizes = {"nodes": lambda genomes: genomes.size.mean()}
        results = jaxga.run(jaxga.GA(100), problem, trials=6, generations=400, measure=sizes)
        return results.nodes[:, -1].mean()

    assert last_size() < 50 < last_size(parsimony=0)


def test_a_large_tree_drops_back_unless_it_is_the_best():
    space = Trees(["neg"], 1, 60, parsimony=0.05)
    trees = space.pack(["-" * (nodes - 1) + "x0" for nodes in (60, 30, 26, 21, 20, 20)])

    def order(values):
        return operators.fittest(trees, jaxga.Fitness.of(np.float32(values)), 6).tolist()

    assert order([6, 5, 4, 3, 2, 1]) == [0, 3, 2, 1, 4, 5]  # At 0, 4, 3.8, 3.3, 4 and 5.
    assert order([1] * 6) == [4, 5, 3, 2, 1, 0]


@pytest.mark.thorough(but_first=True)
def test_lexicase_chances_by_going_through_every_order(platform):
    rng = np.random.default_rng(0)
    whole, reals = rng.integers(0, 3, (7, 4)), rng.normal(size=(7, 4)).astype("f4")
    deviations = np.median(abs(reals - np.median(reals, 0)), 0)
    for errors, epsilon, margins in [
        (whole, None, np.zeros(4)),
        (reals, None, deviations),
        (reals, 0.5, np.full(4, 0.5)),
    ]:
        chances = np.zeros(7)
        for order in itertools.permutations(range(4)):
            left = np.arange(7)
            for case in order:
                left = left[errors[left, case] <= errors[left, case].min() + margins[case]]
            chances[left] += 1 / 24 / len(left)
        assert_distribution(picks(errors, jaxga.LexicaseSelection(epsilon=epsilon)), chances)


def picks(cases, selection, name="errors", values=None, violation=None):
    values = np.zeros(len(cases), "f4") if values is None else values
    fitness = jaxga.Fitness.of(values, False, violation, {name: cases})
    return np.asarray(jax.jit(lambda key: selection.select(key, fitness, 20_000))(0))


@pytest.mark.thorough
def test_lexicase_reads_a_python_functions_cases():
    def run(function):
        ga = jaxga.GA(20, selection=jaxga.LexicaseSelection())
        return jaxga.run(ga, problems.from_host(function, 20), generations=60)

    assert run(lambda g: jaxga.Outcome(g.sum(), extras={"errors": 1 - g})).best_genome.all()
    with pytest.raises(jaxga.InputError, match="Name it with cases="):
        run(sum)


def test_lexicase_follows_the_direction_and_shuns_failures():
    cases, selection = (
        np.float32([[0, 0], [1, 1], [2, 2], [np.nan] * 2]),
        jaxga.LexicaseSelection(epsilon=0),
    )
    assert set(picks(cases, selection)) == {0}
    assert set(picks(cases, selection, "passed")) == {2}
    assert set(picks(cases, selection, values=np.float32([np.nan, 0, 0, 0]))) == {1}
    assert set(picks(cases, selection, violation=np.float32([1, 1, 0, 0]))) == {2}
    with pytest.raises(jaxga.InputError, match="Name it with cases="):
        picks(cases, jaxga.LexicaseSelection("other"))
