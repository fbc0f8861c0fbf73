import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases.runs import USUAL, run

import jaxga
from jaxga import problems
from jaxga._engine import sizing

pytestmark = pytest.mark.cpu  # Only there do floats keep their bits in any batch.


@pytest.mark.thorough
def test_a_trial_depends_only_on_the_seed_its_number_and_the_settings(monkeypatch):
    alone = run(trials=5, generations=1500)
    assert len(np.unique(alone.mean_fitness[:, -1])) == 5
    assert run(trials=5, generations=1500, batch_size=5).identical(alone)
    assert run(trials=5, generations=1500, key=jax.random.key(0), batch_size=2).identical(alone)
    assert run(trials=2, generations=1500).equals(alone.isel(trial=slice(2)))
    assert run(generations=70).mean_fitness.equals(alone.mean_fitness[:3, :70])
    assert not run(generations=70, key=1).mean_fitness.equals(alone.mean_fitness[:3, :70])
    monkeypatch.setattr(sizing, "MAX_ROWS", 7)
    recorded = run(trials=5, generations=1500, record=["step_frequency"], record_every=3)
    assert recorded[USUAL].equals(alone[USUAL])


LARGE = 20_000  # In a population this size, one last digit of a float soon changes a genome.


FLOAT_CASES = {
    "sus": jaxga.SGA(LARGE, optax.linear_schedule(0.007, 0.003, 50)),
    "roulette": jaxga.SGA(
        LARGE, optax.cosine_decay_schedule(0.007, 70, 0.3), selection=jaxga.RouletteSelection()
    ),
    "rank": jaxga.SGA(
        LARGE, optax.exponential_decay(0.007, 30, 0.7), selection=jaxga.RankSelection(0.7)
    ),
    "pbil": jaxga.PBIL(LARGE, optax.polynomial_schedule(0.03, 0.01, 1.7, 50), 0.3),
    "gradient": jaxga.NaturalGradientEDA(LARGE, optax.adam(0.003), learning_rate=0.7),
}


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("ga", FLOAT_CASES.values(), ids=FLOAT_CASES)
def test_no_float_is_rounded_otherwise_in_a_batch(ga):
    problem = problems.staircase(16, 2, 0.3, 1.0, cardinality=2)
    sweep = {"problem.noise": [0.7, 1.3], "problem.increment": [0.1, 0.3]}
    alone, batched = (run(problem, ga, trials=1, sweep=sweep, batch_size=size) for size in (1, 4))
    assert batched.identical(alone)


@pytest.mark.thorough
def test_a_users_float_sums_do_not_depend_on_the_batch():
    weights = np.random.default_rng(0).normal(size=(300, 20)).astype(np.float32)

    def fitness(genome, key):
        return 0.1 * jnp.tanh(genome.astype("float32") @ weights).sum() + jax.random.normal(key)

    problem = problems.from_function(fitness, 300, noisy=True)
    assert run(problem, generations=1200, batch_size=3).identical(run(problem, generations=1200))


def formula(x):
    """A sum of products, whose last digit shows which of them were rounded."""
    return 0.3 * jnp.exp(-x / 3.3) + 0.1 / jnp.sqrt(x + 1.0) + 0.01 * jnp.log(x + 2.0) * jnp.tanh(x)


def write_rate(key, genome, rate):
    return jnp.unpackbits(rate[None].view("uint8")) == 1


WEIGHTS = np.float32([0.3, 0.7, 1.1])


USERS_FLOATS = {
    "schedule": (
        jaxga.SGA(2, lambda generation: formula(generation / 17), mutation=write_rate),
        problems.onemax(32),
    ),
    "optimiser": (
        jaxga.NaturalGradientEDA(4, optax.adam(0.001)),
        problems.from_function(lambda genome: formula(genome.astype("float32") @ WEIGHTS), 3),
    ),
}


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize(("ga", "problem"), USERS_FLOATS.values(), ids=USERS_FLOATS)
def test_a_users_floats_keep_their_last_digit_in_a_batch(ga, problem, tmp_path):
    measure = {"own": lambda genomes, fitness: formula(fitness[0]) * formula(genomes.mean())}
    options = {"trials": 3, "generations": 200, "measure": measure}
    alone, batched = (
        jaxga.run(ga, problem, **options, batch_size=n, checkpoint=tmp_path / str(n))
        for n in (1, 3)
    )
    assert batched.identical(alone)
    states = (dict(np.load(tmp_path / n / "checkpoint.npz")) for n in "13")
    jax.tree.map(np.testing.assert_array_equal, *states)


PLUS = jaxga.MuPlusLambda(4, parents=2)


@pytest.mark.thorough
def test_a_float64_fitness_in_a_batch():
    with jax.enable_x64(True):
        problem = problems.from_function(lambda g: 1e9 + g.sum().astype(float) / 7, 9)
        runs = [jaxga.run(PLUS, problem, trials=4, generations=50, batch_size=n) for n in (1, 4)]
    assert runs[0].identical(runs[1])
    assert runs[0].best_genome_fitness.values == pytest.approx(1e9 + 9 / 7, abs=1e-6)
