"""One evaluation that gives a value, constraints and extras."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import Outcome, analysis, problems, spaces

SPACE = spaces.Integers(0, 99, 3)


PLUS = jaxga.MuPlusLambda(6, parents=3)


def simulate(x):
    return Outcome(x.sum(), [x[0] - 50, x[1] - 60], {"tip": x[:2], "mass": 2 * x[2]})


def simulate_all(x):
    return Outcome(x.sum(1), [x[:, 0] - 50, x[:, 1] - 60], {"tip": x[:, :2], "mass": 2 * x[:, 2]})


class Simulator(problems.Problem):
    def fitness(self, key, genome):
        return simulate(genome)


def run(problem, algorithm=PLUS, generations=20, **options):
    return jaxga.run(algorithm, problem, trials=2, generations=generations, keep_best=4, **options)


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize(
    "make",
    [
        lambda pool: problems.from_function(simulate, SPACE),
        lambda pool: Simulator(SPACE),
        lambda pool: problems.from_host(simulate, SPACE),
        lambda pool: problems.from_host(simulate, SPACE, cache=True, executor=pool),
        lambda pool: problems.from_host(simulate_all, SPACE, batched=True, cache=True),
    ],
)
def test_extras_stay_with_their_genome_and_change_no_search(make, tmp_path):
    measure = {
        "off": lambda genomes, fitness, extras: (extras["tip"].astype(int) != genomes[:, :2]).sum()
    }
    with ThreadPoolExecutor(2) as pool:
        run(make(pool), generations=7, measure=measure, checkpoint=tmp_path)
        results = run(make(pool), measure=measure, checkpoint=tmp_path)
    plain = run(problems.from_function(jnp.sum, SPACE, violation=lambda x: simulate(x).violation))
    for name in ("best_fitness", "best_violation", "top_genome"):
        np.testing.assert_array_equal(results[name], plain[name])
    for kind in ("best", "top"):
        genomes = results[f"{kind}_genome"].values
        np.testing.assert_array_equal(results[f"{kind}_extras.tip"], genomes[..., :2])
        np.testing.assert_array_equal(results[f"{kind}_extras.mass"], 2 * genomes[..., 2])
    assert not results.off.any()
    assert not [name for name in plain.variables if "extras" in name]
    jaxga.save(results, tmp_path / "results.nc")
    assert jaxga.load(tmp_path / "results.nc").identical(results)


def test_a_simulator_is_called_once_for_each_genome_and_keeps_its_digits():
    calls = []

    def function(x):
        calls.append(x)
        return Outcome(x.sum(), x[0] - 50, {"date": 2460000.1 + x[0], "seed": 2**62 + int(x[0])})

    results = run(problems.from_host(function, SPACE))
    first = results.best_genome.values[:, 0]
    assert len(calls) == results.evaluations.sum()
    assert results["best_extras.date"].values.tolist() == (2460000.1 + first).tolist()
    assert results["best_extras.seed"].values.tolist() == (2**62 + first).tolist()


@pytest.mark.thorough
def test_a_front_has_its_extras():
    def function(x):
        return Outcome((x[0], 99 - x[0] - x[1]), extras={"last": x[2]})

    problem = problems.from_host(function, SPACE, objectives=2)
    table = analysis.front_table(jaxga.run(jaxga.GSEMO(4), problem, trials=2, generations=9))
    assert table["extras.last"].tolist() == [genome[2] for genome in table["genome"]]


class Heaviest(jaxga.Algorithm):
    """Random search that remembers the heaviest genome, through each way of moving fitness."""

    def start(self, state):
        return {"genome": state.genomes[0], "fitness": jaxga.Fitness.worst()}

    def breed(self, key, state, fitness):
        kept = state.memory["fitness"]
        pool = jaxga.Fitness.concatenate([fitness[::-1], kept.reshape(1)])
        genomes = jnp.concatenate([state.genomes[::-1], state.memory["genome"][None]])
        pool = pool.at[-1].set(jaxga.Fitness.where(state.generation == 0, pool[0], kept))
        place = pool.extras["mass"].argmax()
        memory = {"genome": genomes[place], "fitness": pool[place]}
        return state.space.sample(key, self.population_size), memory

    def report(self, state):
        return {"mass": state.memory["fitness"].extras["mass"], "third": state.memory["genome"][2]}


@pytest.mark.thorough
@pytest.mark.parametrize("make", [problems.from_function, problems.from_host])
def test_breed_reads_extras(make):
    results = run(make(simulate, SPACE), Heaviest(6))
    assert (results.mass == 2 * results.third).all()
    assert (results.mass.diff("generation") >= 0).all()
    # Random search has mostly lost its best genome by the end, so stale extras would show.
    np.testing.assert_array_equal(results["best_extras.tip"], results.best_genome[..., :2])


@pytest.mark.thorough
def test_tell_step_and_scan_take_outcomes():
    problem, state = problems.from_function(simulate, SPACE), PLUS.init(0, SPACE)
    genomes = np.asarray(PLUS.ask(state))
    stepped, _ = PLUS.step(1, state, problem)
    for told in (
        list(map(simulate, genomes)),
        simulate_all(genomes),
        simulate_all(PLUS.ask(state)),
    ):
        after, info = PLUS.tell(1, state, told)
        np.testing.assert_array_equal(after.population, stepped.population)
        assert info.best.extras["mass"] == 2 * genomes[info.best_index, 2]
        kept, fitness = PLUS.survivors(after)
        np.testing.assert_array_equal(fitness.extras["tip"], kept.genomes[:, :2])
    start = PLUS.init(0, problem)
    _, info = jax.lax.scan(lambda s, key: PLUS.step(key, s, problem), start, jnp.arange(5))
    assert (
        info.best.extras["tip"].sum(1) + info.best.extras["mass"] // 2 == info.best_fitness
    ).all()


def later(first, second):
    calls = []
    return lambda x: calls.append(x) or (first if len(calls) <= 30 else second)


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: Outcome(0, extras={"a": "text"}), "'a' must be a real number"),
        (lambda x: Outcome(0, extras={"a": None}), "'a' must be a real number"),
        (lambda x: Outcome(0, extras=[1]), "extras must be a dict"),
        (lambda x: Outcome(0, extras={"a": np.zeros(x[0])}), "same shape for every genome"),
        (lambda x: Outcome(0, extras={f"a{x[0]}": 1}), "must have the same extras"),
        (
            later(*(Outcome(0, extras={"a": [0] * n}) for n in (1, 2))),
            r"a\[1\], and are now a\[2\]",
        ),
        (later(0, Outcome(0, extras={"a": 1})), "were none, and are now a"),
        (later(0, Outcome(0, 1.5)), "Give every Outcome a violation"),
    ],
)
def test_bad_extras(function, message):
    with pytest.raises(jaxga.InputError, match=message):
        run(problems.from_host(function, SPACE))


def test_other_mistakes_with_extras(tmp_path):
    with pytest.raises(jaxga.InputError, match="'a' must be a real number"):
        problems.from_function(lambda x: Outcome(x[0], extras={"a": "text"}), SPACE)
    with pytest.raises(jaxga.InputError, match=r"write f\(genomes, fitness, extras\)"):
        run(Simulator(SPACE), measure={"mass": lambda genomes, fitness: fitness.extras["mass"]})
    with pytest.raises(KeyError, match="mass"):
        run(problems.from_host(np.sum, SPACE), Heaviest(6))
    run(problems.from_host(np.sum, SPACE), checkpoint=tmp_path)
    with pytest.raises(jaxga.InputError, match="extras were none"):
        run(problems.from_host(simulate, SPACE), checkpoint=tmp_path)


def test_a_scan_whose_state_gains_extras_says_what_to_write():
    def step(state, key):
        ones = PLUS.ask(state).sum(1)
        return PLUS.tell(key, state, jaxga.Outcome(ones, extras={"ones": ones}))[0], None

    state = PLUS.init(0, 5)
    with pytest.raises(TypeError, match=r"use init\(key, problem\), or tell once"):
        jax.lax.scan(step, state, np.arange(3))
    assert jax.lax.scan(step, step(state, 0)[0], np.arange(3))[0].generation == 4
