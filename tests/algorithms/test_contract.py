import traceback
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxga
from jaxga import problems, spaces
from jaxga._kernels import for_platform, random
from jaxga.algorithms._kept_fitness import state_with_layout

ALGORITHMS = {
    "sga": jaxga.SGA(21, clamping=jaxga.Clamping(0.1, 0.2, 30), elites=2),
    "plus": jaxga.MuPlusLambda(4, parents=6),
    "pbil": jaxga.PBIL(21),
    "gradient": jaxga.NaturalGradientEDA(21, optax.rmsprop(0.03, momentum=0.5)),
}


WEIGHTS = np.random.default_rng(0).uniform(1, 2, 33).astype(np.float32)


NOISY = problems.from_function(
    lambda genome, key: genome.astype("float32") @ WEIGHTS + 0.1 * jax.random.normal(key),
    33,
    noisy=True,
    minimise=True,
)


def layout(tree):
    return jax.tree.map(
        lambda leaf: (leaf.shape, leaf.dtype, leaf.weak_type), jax.tree.leaves(tree)
    )


@pytest.mark.thorough
@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize("algorithm", ALGORITHMS.values(), ids=ALGORITHMS)
def test_algorithm_contract(algorithm, tmp_path):
    """Step is ask and tell; it optimises; and neither a batch nor a resume changes its bits."""
    state = algorithm.init(0, 33)
    for key in range(3):
        genomes = algorithm.ask(state)
        assert (genomes.shape, genomes.dtype) == ((algorithm.population_size, 33), bool)
        fitness = NOISY.evaluate(genomes, key)
        told, _ = algorithm.tell(key, state, fitness, minimise=True)
        after, info = algorithm.step(key, state, NOISY)
        jax.tree.map(np.testing.assert_array_equal, after, told)
        assert layout(after) == layout(state)
        assert not (after.population[:, 1] >> 1).any()
        assert (info.best_fitness, info.best_index) == (fitness.min(), fitness.argmin())
        assert info.mean_fitness == pytest.approx(np.asarray(fitness, float).mean(), rel=1e-6)
        state = after

    whole = jaxga.run(algorithm, NOISY, trials=3, generations=400, batch_size=3)
    assert (whole.best_genome.sum("locus") <= 1).all()
    jaxga.run(algorithm, NOISY, trials=2, generations=45, batch_size=1, checkpoint=tmp_path)
    parts = jaxga.run(
        algorithm, NOISY, trials=3, generations=400, batch_size=1, checkpoint=tmp_path
    )
    assert parts.identical(whole)


def noisily(space, objectives=1):
    """Distances from the middle of each number's range, in which every last digit counts."""

    def fitness(genome, key):
        x = jnp.concatenate([jnp.ravel(part).astype("float32") for part in jax.tree.leaves(genome)])
        values = [(WEIGHTS[: len(x)] * (x - 1 - k) ** 2).sum() for k in range(objectives)]
        noise = 0.001 * jax.random.normal(key, (), "float32")
        return jaxga.Outcome(jnp.stack(values) + noise, extras={"first": x[0]})

    return problems.from_function(fitness, space, noisy=True, minimise=True, objectives=objectives)


REALS = {"x": spaces.Reals(-5, 5, 7), "y": spaces.Reals(0.01, 100, log=True)}


DISCRETE = {
    "b": spaces.Bits(9),
    "c": spaces.Choices([5, 1, 9], 3),
    "i": spaces.Integers(-99, 99, 3),
}


ON_SPACES = {
    "ga": (jaxga.GA(21), noisily(REALS | {"p": spaces.Permutations(5), "s": spaces.Subsets(6, 2)})),
    "plus": (jaxga.MuPlusLambda(9, parents=3), noisily(REALS)),
    "comma": (jaxga.MuCommaLambda(9, parents=3), noisily(REALS)),
    "de": (jaxga.DE(21), noisily(REALS)),
    "cmaes": (jaxga.CMAES(9), noisily(REALS)),
    "diagonal": (jaxga.CMAES(9, diagonal=True), noisily(REALS)),
    "doubling": (jaxga.CMAES(6, doublings=2), noisily(REALS | {"i": DISCRETE["i"]})),
    "annealing": (jaxga.SimulatedAnnealing(3, cooling=200), noisily(REALS | DISCRETE)),
    "sms": (jaxga.SMSEMOA(7, parents=15), noisily(REALS["x"], 3)),
    "openes": (jaxga.OpenES(9), noisily(REALS)),
    "low_rank": (jaxga.OpenES(10, rank=1), noisily(spaces.Around(np.zeros((3, 4)), 0.3))),
    "snes": (jaxga.SNES(9), noisily(REALS)),
    "map": (jaxga.MAPElites(21, {"first": (-5, 5, 4)}), noisily(REALS["x"])),
    "pgpe": (jaxga.PGPE(9), noisily(REALS)),
    "emitters": (
        jaxga.MAPElites(features={"first": (-5, 5, 4)}, emitter=jaxga.CMAES(7), emitters=2),
        noisily(REALS["x"]),
    ),
    "islands": (jaxga.Islands(jaxga.DE(7), 3), noisily(REALS)),
    "gomea": (jaxga.GOMEA(), noisily(DISCRETE)),
    "nsga2": (jaxga.NSGA2(21), noisily(REALS, 2)),
    "nsga3": (jaxga.NSGA3(21), noisily(REALS["x"], 3)),
    "gsemo": (jaxga.GSEMO(9, capacity=9), noisily(DISCRETE["i"], 2)),
}


QUICK = ("ga", "cmaes", "openes", "nsga2")  # The others are in `make slow`.


def test_every_algorithm_is_under_contract():
    kinds = {
        value
        for name in jaxga.__all__
        if isinstance(value := getattr(jaxga, name), type) and issubclass(value, jaxga.Algorithm)
    }
    assert kinds - {jaxga.Algorithm} == {
        *map(type, ALGORITHMS.values()),
        *(type(a) for a, _ in ON_SPACES.values()),
    }


@pytest.mark.thorough
@pytest.mark.usefixtures("lenient")  # For optax.
@pytest.mark.parametrize(
    ("algorithm", "problem"),
    [
        pytest.param(*case, id=name, marks=[pytest.mark.slow] * (name not in QUICK))
        for name, case in ON_SPACES.items()
    ],
)
def test_algorithm_contract_on_other_spaces(algorithm, problem, tmp_path):
    """It optimises, keeps its genomes legal, and no batch or resume changes a float's bits."""
    length = 3000 if algorithm.population_size == 1 else 200
    whole = jaxga.run(algorithm, problem, trials=3, generations=length, batch_size=3)
    assert (whole.best_fitness.min("generation") < whole.mean_fitness.isel(generation=0) / 2).all()
    jaxga.run(algorithm, problem, trials=2, generations=45, batch_size=1, checkpoint=tmp_path)
    assert jaxga.run(
        algorithm, problem, trials=3, generations=length, batch_size=1, checkpoint=tmp_path
    ).identical(whole)
    if not algorithm.holds_genomes:
        return  # The combinations test holds those to their space.
    with np.load(tmp_path / "checkpoint.npz") as archive:
        assert problem.space.is_legal(np.vstack(archive["0/carry/state.population"])).all()


def bowl(algorithm, objectives, unit=1.0, failure=None, length=1.0):
    """Least where all loci are at 0.3 of their range. It may fail in a third of the space."""
    space = spaces.Reals(0, length, 4)
    if isinstance(algorithm, jaxga.SGA | jaxga.PBIL | jaxga.NaturalGradientEDA | jaxga.GOMEA):
        space, length = spaces.Bits(40), 1
    elif getattr(algorithm, "rank", None):
        space = spaces.Around(np.full((2, 2), length / 2), length / 4)

    def fitness(genome, unit, failure):
        x = genome.astype("float32").ravel() / length
        values = jnp.stack([((x - 0.3 - 0.1 * k) ** 2).sum() for k in range(objectives)]) * unit
        values = jnp.where(x[:2].mean() > 0.6, failure, values) if may_fail else values
        return jaxga.Outcome(values, extras={"first": 10 * x[0] - 5})

    may_fail, data = failure is not None, np.float32([unit, failure or 0])  # One program serves.
    return problems.from_function(
        lambda g: fitness(g, *jnp.asarray(data)), space, minimise=True, objectives=objectives
    )


EVERY = {name: (own, 1) for name, own in ALGORITHMS.items() if name != "plus"}
EVERY |= {name: (own, problem.objectives) for name, (own, problem) in ON_SPACES.items()}
SOME = ("sga", "annealing", "map", "openes")  # Those that read values, and not only their order.
ON_EVERY = pytest.mark.parametrize(
    ("algorithm", "objectives"),
    [
        pytest.param(*EVERY[name], id=name, marks=[pytest.mark.slow] * (name not in SOME))
        for name in EVERY
    ],
)


def losses(algorithm, problem, unit=1.0):
    """How good each of some trials has become, by the sum of the objectives."""
    generations = 3000 // algorithm.population_size
    results = jaxga.run(algorithm, problem, trials=8, generations=generations)
    if "map_fitness" in results:  # No cell may hold a failure.
        assert results.map_fitness.max() / unit < 10
    if "front_fitness" in results:
        return results.front_fitness.sum("objective", skipna=False).min("member").values / unit
    return results.best_genome_fitness.values / unit


def assert_alike(first, second):
    """Either the same, or no more apart than chance or rounding would put them."""
    assert np.allclose(first, second, atol=1e-5) or stats.mannwhitneyu(first, second).pvalue > 0.002


@pytest.mark.thorough
@pytest.mark.usefixtures("lenient")
@ON_EVERY
def test_the_answer_does_not_depend_on_the_units(algorithm, objectives):
    usual = losses(algorithm, bowl(algorithm, objectives))
    for unit in (1e-12, 1e12):
        assert_alike(usual, losses(algorithm, bowl(algorithm, objectives, unit), unit))
    assert_alike(usual, losses(algorithm, bowl(algorithm, objectives, length=1e6)))


@pytest.mark.thorough
@pytest.mark.usefixtures("lenient")
@pytest.mark.filterwarnings("ignore:.*gave NaN")
@ON_EVERY
def test_the_answer_does_not_depend_on_how_a_failure_is_written(algorithm, objectives):
    nan, *others = (
        losses(algorithm, bowl(algorithm, objectives, 1, own)) for own in (np.nan, np.inf, 1e15)
    )
    for other in others:
        assert_alike(nan, other)


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("name", ["cpu", "gpu", "tpu"])
def test_every_algorithm_keeps_its_types_with_64_bits_on(name):
    with jax.enable_x64(True), for_platform(name):
        for algorithm, problem in ON_SPACES.values():
            problem = noisily(problem.space, problem.objectives)
            state = jax.eval_shape(lambda a=algorithm, p=problem: a.init(0, p))
            assert layout(
                jax.eval_shape(algorithm.step, jax.random.key(0), state, problem)[0]
            ) == layout(state)


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dtype", [bool, int, float])
def test_a_step_keeps_the_states_types(x64, dtype):
    with jax.enable_x64(x64):
        problem = problems.from_function(lambda genome: genome.sum().astype(dtype), 33)
        for algorithm in ALGORITHMS.values():
            state = jax.eval_shape(lambda a=algorithm: a.init(0, 33))
            after, _ = jax.eval_shape(algorithm.step, jax.random.key(0), state, problem)
            assert layout(after) == layout(state)


@pytest.mark.slow
def test_x64_changes_no_bits():
    arguments = ALGORITHMS["sga"], problems.staircase(4, 2, 0.3, 1.0)
    narrow = jaxga.run(*arguments, trials=2, generations=200)
    with jax.enable_x64(True):
        assert jaxga.run(*arguments, trials=2, generations=200).identical(narrow)


@pytest.mark.thorough
@pytest.mark.usefixtures("lenient")
def test_each_thread_keeps_the_64_bit_state_of_its_caller():
    with jax.enable_x64(True):
        space = spaces.Reals(0, 1, 2, dtype="float64")
        problem = problems.from_function(lambda x: abs(x - 0.3).sum(), space, minimise=True)
        results = jaxga.run(jaxga.SNES(8), problem, trials=2, generations=400, batch_size=1)
    assert (results.best_genome_fitness < 1e-12).all()


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize(("size", "length"), [(2, 1), (3, 31), (5, 32), (33, 33)])
def test_awkward_sizes(size, length):
    ga = jaxga.SGA(size, mutation_rate=1.0, crossover=None)
    state = ga.init(0, length)
    before = np.asarray(ga.ask(state))
    state, info = ga.tell(1, state, np.full(size, 0.1))
    assert sorted(np.asarray(ga.ask(state)).tolist()) == sorted((~before).tolist())
    assert int(jax.lax.population_count(state.population).sum()) == (~before).sum()
    assert info.mean_fitness == 0.1


@pytest.mark.usefixtures("lenient")
def test_a_schedule_or_optimiser_may_close_over_a_vmapped_number():
    def learnt(rate):
        ga = jaxga.NaturalGradientEDA(8, optax.sgd(rate), lambda generation: rate + generation)
        return ga.tell(0, ga.init(0, 9), jnp.arange(8))[0].memory["probabilities"] - 0.5

    slower, faster = jax.vmap(learnt)(jnp.array([0.25, 0.5]))
    assert slower.any()
    np.testing.assert_allclose(faster, 4 * slower, atol=1e-6)


@pytest.mark.thorough
def test_users_can_jit_vmap_and_scan():
    ga, problem = jaxga.SGA(20), problems.from_function(lambda g: g.sum() + 1000, 16)

    @jax.jit
    @jax.vmap
    def trial(key):
        first, rest = jax.random.split(key)
        state = ga.init(first, problem.length)
        _, info = jax.lax.scan(
            lambda s, k: ga.step(k, s, problem), state, jax.random.split(rest, 40)
        )
        return info, info.best_fitness, info.mean_fitness

    info, best, mean = trial(jax.random.split(jax.random.key(0), 3))
    assert best.max(1).tolist() == [1016] * 3
    np.testing.assert_array_equal(info.best_fitness, best)
    np.testing.assert_allclose(info.mean_fitness, mean, rtol=1e-6)


@pytest.mark.thorough
def test_noise_is_fresh_for_identical_genomes_and_elites():
    results = jaxga.run(
        jaxga.SGA(8, 0.0, elites=2),
        problems.staircase(2, 2, 1.0, 1.0),
        trials=2,
        generations=5,
        genomes=np.ones((8, 4), bool),
        measure={"fitness": lambda genomes, fitness: fitness},
    )
    assert len(np.unique(results.fitness)) == 2 * 5 * 8


@pytest.mark.parametrize("algorithm", ALGORITHMS.values(), ids=ALGORITHMS)
def test_each_consumer_has_a_separate_stream(algorithm, monkeypatch):
    consumers, pairs = {}, random.pairs

    def recording(stream, *args):
        frames = traceback.extract_stack()
        caller = [f for f in frames if Path(f.filename).parent.name in ("operators", "algorithms")]
        consumers.setdefault(stream.path, set()).add(tuple((f.name, f.lineno) for f in caller))
        return pairs(stream, *args)

    state, scores = algorithm.init(0, 33), jaxga.Fitness.of(jnp.zeros(algorithm.population_size))
    monkeypatch.setattr(random, "pairs", recording)
    with for_platform("cpu"):
        jax.eval_shape(
            lambda: algorithm.breed(
                random.Stream(random.key_data(0)), state_with_layout(state, scores.layout), scores
            )
        )
    assert {len(callers) for callers in consumers.values()} == {1}


def tell(fitness=None, **settings):
    ga = jaxga.SGA(4, **settings)
    jax.eval_shape(lambda: ga.tell(0, ga.init(0, 3), jnp.zeros(4) if fitness is None else fitness))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxga.SGA(mutation_rate=1.5), "mutation_rate must be from 0 to 1, not 1.5"),
        (lambda: jaxga.SGA(mutation_rate=np.nan), "mutation_rate must be finite"),
        (lambda: jaxga.SGA(0), "population_size must be from 1"),
        (lambda: jaxga.SGA(10.5), "population_size must be a whole number"),
        (lambda: jaxga.SGA(4, elites=4), "elites must be from 0 to 3"),
        (lambda: jaxga.SGA(crossover=jaxga.UniformCrossover), r"jaxga.UniformCrossover\(\)"),
        (lambda: jaxga.SGA(selection=jaxga.UniformCrossover()), "selection must be"),
        (lambda: jax.jit(jaxga.TournamentSelection)(3), "TournamentSelection's size .* Python int"),
        (lambda: jaxga.OpenES(sigma=0), "sigma must be above 0"),
        (lambda: jaxga.SNES(sigma=0), "sigma must be above 0"),
        (lambda: jaxga.CMAES(sigma=0), "sigma must be above 0"),
        (lambda: jaxga.SNES(sigma=optax.constant_schedule(1)), "SNES learns its step"),
        (lambda: jaxga.CMAES(sigma=optax.constant_schedule(1)), "CMAES learns its step"),
        (lambda: jaxga.PGPE(sigma=0), "sigma must be above 0"),
        (lambda: jaxga.PGPE(sigma=optax.constant_schedule(1)), "OpenES takes a schedule"),
        (lambda: jaxga.OpenES(optimiser=optax.lookahead(optax.sgd(1), 2, 1)), "inner optimiser"),
        (lambda: jaxga.SGA(clamping=True), "clamping must be"),
        (lambda: jaxga.SGA(4, 0.1, mutation=jaxga.SingleFlipMutation()), "Leave mutation_rate out"),
        (lambda: jaxga.UniformCrossover(-0.1), "probability must be from 0 to 1"),
        (lambda: jaxga.Clamping(0.2, 0.1), "unflag_freq .* must not be below flag_freq"),
        (lambda: jaxga.NaturalGradientEDA(optimiser=optax.adam), "optimiser must be"),
        (lambda: jaxga.SGA(2).init(0, 3, np.ones((3, 3))), "3 genomes do not fit"),
        (lambda: jaxga.SGA(2).init("a", 3), "key must be"),
        (lambda: tell(jnp.zeros(5)), "one value for each of the 4 genomes"),
        (lambda: tell(jnp.zeros((4, 2))), "one number for one genome"),
        (lambda: tell(crossover=lambda key, a, b: a), "a pair of genomes"),
        (lambda: tell(mutation=lambda key, genome, rate: genome[1:]), r"as bool\[3\]"),
        (lambda: tell(selection=lambda key, merit, count: merit), "4 integer indices"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jaxga.InputError, match=message):
        call()


@pytest.mark.parametrize("name", ["MuPlusLambda", "GA", "DE", "GOMEA", "NSGA2", "NSGA3", "GSEMO"])
def test_every_algorithm_that_keeps_genomes_names_them(name):
    algorithm, space = getattr(jaxga, name)(), spaces.Reals(0, 1, 3) if name == "DE" else 8
    genomes, fitness = jax.eval_shape(lambda: algorithm.survivors(algorithm.init(0, space)))
    assert len(genomes.words) == len(fitness) > 0
