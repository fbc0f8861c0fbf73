"""What programs written for other libraries need."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxga
from jaxga import Fitness, Outcome, analysis, on_host, problems, spaces
from jaxga._fitness.distance import distance
from jaxga.spaces import Around, Choices, Integers, Reals

GENES = [
    Choices([1, 5, 9]),
    Integers(1, 1000, log=True),
    Reals(0, 1, step=0.1),
    Choices(["a", None]),
    Reals(0, 2),
]


def scripted(values, space=1, **settings):
    """A problem that returns these values in turn, and then the last for ever."""
    values = iter(values)

    def function(genome, last=[None]):  # noqa: B006
        last[0] = next(values, last[0])
        return last[0]

    return problems.from_host(function, space, **settings)


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(
    ("values", "minimise", "last"),
    [
        ([0.0], False, 100),
        ([0, 1e-3], False, 100),
        ([0, 3e-3], False, 200),
        ([0, 3e-3], True, 100),
        (1e9 + 3e-5 * np.arange(250), False, 300),  # float32 sees no change at all.
        (1e9 + 1e-5 * np.arange(250), False, 100),
        ([np.nan, -5], False, 200),
        ([Outcome(0, 5), *[Outcome(0, 4)] * 150, Outcome(-9, 0)], False, 300),
    ],
)
@pytest.mark.filterwarnings("ignore:.*gave NaN")
def test_a_trial_converges_after_a_window_with_too_little_gain(values, minimise, last):
    results = jaxga.run(jaxga.MuPlusLambda(), scripted(values, minimise=minimise), tolerance=2e-3)
    assert (results.stop_reason.item(), results.generations_run.item()) == ("converged", last + 1)


def test_distances_keep_their_digits():
    rng = np.random.default_rng(0)
    low = rng.normal(size=300) * 10.0 ** rng.integers(-9, 9, 300)
    high = low + abs(low) * 10.0 ** rng.uniform(-15, 2, 300)
    found = jax.jit(distance)(Fitness.of(low, True), Fitness.of(high, True))
    np.testing.assert_allclose(found, high - low, rtol=2e-3)
    whole = (Fitness.of(jax.numpy.array([number])) for number in (2**31 - 1, -(2**31)))
    assert distance(*whole) == 2.0**32


@pytest.mark.thorough
def test_a_front_converges_near_the_true_one_and_a_resume_stops_there_too(tmp_path):
    arguments, options = (jaxga.NSGA2(30), problems.zdt(2, 5)), {"trials": 2, "tolerance": 1e-3}
    results = jaxga.run(*arguments, **options, generations=2000)
    assert (results.stop_reason == "converged").all()
    first, second = results.front_fitness.transpose("objective", ...)
    assert (second + first**2 - 1).median() < 0.01 and (first.max("member") > 0.9).all()
    jaxga.run(*arguments, **options, generations=77, checkpoint=tmp_path)
    assert jaxga.run(*arguments, **options, generations=2000, checkpoint=tmp_path).identical(
        results
    )


def test_a_callback_sees_each_population_with_its_fitness_and_extras():
    calls, seen = [], []
    problem = problems.from_host(
        lambda g: calls.append(g) or Outcome(sum(g), g[0] - 0.5, {"last": g[-1]}), 9, dtype=list
    )
    options = {"generations": 7, "record": ["final_population"], "callback": seen.append}
    jaxga.run(jaxga.SGA(4), problem, **options, callback_every=3)
    assert [so_far.generations_run.item() for so_far in seen] == [3, 6, 7]
    for so_far in seen:
        genomes = np.reshape(calls, (7, 4, 9))[so_far.generations_run.item() - 1]
        assert (so_far.final_population[0] == genomes).all()
        assert (so_far.final_fitness[0] == genomes.sum(1)).all()
        assert (so_far.final_violation[0] == genomes[:, 0] / 2).all()
        assert (so_far["final_extras.last"][0] == genomes[:, -1]).all()
    options["callback"] = lambda so_far: so_far.generations_run == 2
    assert jaxga.run(jaxga.SGA(4), problem, **options, callback_every=1).generations_run == 2


@pytest.mark.thorough
def test_a_list_of_spaces_gives_lists_of_plain_values():
    seen = []

    def cost(genome):
        seen.append(genome)
        a, b, c, d, e = genome
        return abs(a - 5) + abs(b - 37) + abs(c - 0.3) + (d == "a") + round(e, 1)

    problem = problems.from_host(cost, GENES, minimise=True)
    results = jaxga.run(jaxga.GA(30), problem, generations=60, genomes=[9, 1000, 0.7, "a", 2])
    assert seen[0] == [9, 1000, 0.7, "a", 2]
    assert {tuple(map(type, genome[:3])) for genome in seen} == {(int, int, float)}
    assert {genome[2] for genome in seen} == {tenths / 10 for tenths in range(11)}
    assert analysis.best_genome(results, problem)[:4] == [5, 37, 0.3, None]
    in_jax = problems.from_function(lambda g: g[1] + 10 * g[2].round().astype(int), GENES)
    assert in_jax.evaluate(seen[:1]).tolist() == [1010]


@pytest.mark.parametrize("space", [Integers(1, 10**6, log=True), Reals(0, 99, step=3)])
def test_the_smallest_mutation_reaches_the_next_value(space):
    start, step = (5, 1) if space.log else (6, 3)
    mutants = jaxga.operators.mutate(0, [start] * 99, 1, jaxga.GaussianMutation(1e-6), space=space)
    assert set(mutants.tolist()) == {start - step, start + step}


def test_scipys_bounds_are_reals():
    for bounds in (
        [(0, 1), (-5, 5)],
        np.array([[0, 1], [-5, 5]]),
        optimize.Bounds([0, -5], [1, 5]),
    ):
        assert problems.from_host(sum, bounds).space == Reals([0, -5], [1, 5])


@pytest.mark.thorough
def test_doubles_need_no_flag_and_the_function_never_sees_one():
    def cost(x):
        assert not jax.config.jax_enable_x64
        return abs(x - np.pi).max()

    problem = problems.from_host(cost, Reals(0, 5, 2, dtype="float64"), minimise=True)
    assert jaxga.run(jaxga.DE(12), problem, generations=200).best_genome_fitness < 1e-12
    assert jaxga.run(jaxga.SNES(12), problem, generations=200).best_genome_fitness < 1e-12


def test_a_search_from_a_start_keeps_to_its_bounds():
    seen, space = [], Around([1, 1000, 5], [0.5, 100, 1], low=[0, None, -np.inf], high=1200)
    problem = problems.from_host(
        lambda x: seen.append(x) or (((x - [-1, 1500, -20]) / [1, 300, 1]) ** 2).sum(),
        space,
        minimise=True,
    )
    results = jaxga.run(jaxga.CMAES(), problem, generations=150, genomes=[2, 900, 4])
    np.testing.assert_allclose(results.best_genome[0], [0, 1200, -20], atol=0.02)
    assert seen[0].tolist() == [2, 900, 4]
    assert (np.min(seen, 0)[0], np.max(seen, 0)[1]) == (0, 1200)


@pytest.mark.thorough
@pytest.mark.parametrize("algorithm", [jaxga.DE(20), jaxga.CMAES()])
def test_integers_among_reals_leave_a_plateau(algorithm):
    """All start at the wrong integers, which matter only once the reals have converged."""

    def cost(g):
        return 1e-4 * abs(g["n"] - np.array([0, 7, 9])).sum().astype("f4") + (g["x"] ** 2).sum()

    space = {"n": Integers(0, 9, 3), "x": Reals(-1, 1, 2)}
    x = np.random.default_rng(0).uniform(-1, 1, (algorithm.population_size, 2))
    start = {"n": np.tile([2, 5, 8], (len(x), 1)), "x": x}
    problem = problems.from_function(cost, space, minimise=True)
    results = jaxga.run(algorithm, problem, trials=5, generations=120, genomes=start)
    assert (results["best_genome.n"] == [0, 7, 9]).all()


def test_more_parents_than_children_start_random_and_keep_the_best():
    ga, space = jaxga.GA(2, parents=5, crossover=None, mutation=None), Integers(0, 10**6)
    state, seen = ga.init(0, space), []
    for key in range(5):
        seen += ga.ask(state).tolist()
        state, _ = ga.tell(key, state, np.array(seen[-2:]))
    assert len(set(seen[:6])) == len(set(seen)) == 6
    assert state.memory["parents"].genomes.tolist() == sorted(set(seen))[:0:-1]


@pytest.mark.thorough
def test_nsga3_gathers_along_the_directions_that_it_is_given():
    lines = np.array([[1, 3], [1, 1], [2, 1]])  # None of them holds an end of the front.
    nsga, ends = jaxga.NSGA3(8, parents=3, directions=lines), [[0, 0.5], [1, 0.5]]
    results = jaxga.run(nsga, problems.dtlz(2, 2, 2), generations=200, genomes=ends)
    expected = lines / np.linalg.norm(lines, axis=1)[:, None]
    np.testing.assert_allclose(results.front_fitness[0], expected, atol=0.03)


def flip(rng, genome):
    genome[rng.integers(len(genome))] ^= 1
    return (genome,)


def splice(rng, a, b):
    cut = rng.integers(len(a))
    return a[:cut] + b[cut:], b[:cut] + a[cut:]


@pytest.mark.thorough
def test_operators_in_python_repeat_and_resume(tmp_path):
    ga = jaxga.GA(
        8,
        crossover=on_host(splice, dtype=list),
        mutation=on_host(flip, dtype=list),
        repair=on_host(lambda genome: [0, *genome[1:]], dtype=list),
        selection=on_host(lambda rng, merit, count: rng.choice(np.argsort(merit)[-4:], count)),
    )
    problem = problems.from_host(lambda genome: genome.count(1), 12, dtype=list)
    whole = jaxga.run(ga, problem, trials=2, generations=30)
    assert whole.best_genome.values.tolist() == [[0] + [1] * 11] * 2
    assert (whole.mean_fitness[0] != whole.mean_fitness[1]).any()
    jaxga.run(ga, problem, trials=2, generations=9, checkpoint=tmp_path, batch_size=1)
    resumed = jaxga.run(ga, problem, trials=2, generations=30, checkpoint=tmp_path, batch_size=1)
    assert resumed.identical(whole)


@pytest.mark.thorough
@pytest.mark.parametrize("problem", [problems.onemax(4), problems.from_host(sum, 4)])
def test_an_operators_exception_arrives_as_it_is_and_nothing_is_lost(problem, tmp_path, caplog):
    error, rates = KeyError("mine"), []

    def mutate(rng, genome, rate):
        rates.append(rate)
        if len(rates) in (7, 99):
            raise error
        return genome

    ga = jaxga.SGA(2, 0.25, mutation=on_host(mutate))
    with pytest.raises(KeyError) as caught:
        jaxga.run(ga, problem, generations=9, checkpoint=tmp_path)
    assert (caught.value, caplog.text, rates[0]) == (error, "", 0.25)
    jaxga.run(ga, problem, generations=9, checkpoint=tmp_path)
    assert len(rates) == 7 + 2 * 6
    rates += [0] * (98 - len(rates))
    with pytest.raises(KeyError):
        ga.tell(0, ga.init(0, 4), [1, 2])


def test_a_changed_list_is_warned_of():
    with pytest.warns(UserWarning, match="changed the genome"):
        problems.from_host(lambda g: g.sort() or 0, 2, dtype=list).evaluate([[1, 0]])


def repaired(function):
    return jaxga.GA(2, repair=on_host(function)).init(0, Reals(0, 1, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.from_host(sum, [[1, 2], [4, 5]]), "bounds as tuples.*Choices"),
        (lambda: problems.from_host(sum, [(0, None)]), "spaces.Around"),
        (lambda: problems.from_host(sum, [Reals(0, 1), (0, 1)]), "Item 1"),
        (lambda: problems.from_host(sum, 3, dtype=tuple), "or list"),
        (lambda: problems.from_function(sum, Reals(0, 1, 2, dtype="float64")), "from_host"),
        (lambda: jaxga.DE().init(0, Reals(0, 1, 2, dtype="float64")), "jax_enable_x64"),
        (lambda: Reals(0, 1, step=0.25).pack([0.3]), "steps of 0.25"),
        (lambda: Reals(0, 1, step=0.25).pack([1.25]), "steps of 0.25"),
        (lambda: Reals(0, 1e6, step=1e-3), "too fine"),
        (lambda: Reals(1, 2, step=0.5, log=True), "not both"),
        (lambda: Integers(0, 9, log=True), "1 or more"),
        (lambda: Around([1, 2], low=[0, 3]), "between low and high"),
        (lambda: Around([1, 2], high=[5, 5, 5]), "form of the start"),
        (lambda: spaces.List([Reals(0, 1)] * 2).pack(list(np.eye(2))), "by genome or by gene"),
        (lambda: jaxga.NSGA3(directions=[[0, 0]]), "not all 0"),
        (lambda: jaxga.run(jaxga.GA(), scripted([]), tolerance=-1), "tolerance must be"),
        (lambda: jaxga.run(jaxga.GA(), scripted([]), target=1, callback_every=1), "callback="),
        (lambda: repaired(lambda genome: None), "returned None"),
        (lambda: repaired(lambda genome: genome + 1), "this repair is not legal"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jaxga.InputError, match=message):
        call()
