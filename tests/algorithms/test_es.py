"""`Around`, and the evolution strategies for networks."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import ALPHA, compiled_chunk
from scipy import stats

import jaxga
from jaxga import analysis, problems, spaces
from jaxga._engine.sizing import planned_bytes

pytestmark = pytest.mark.usefixtures("lenient")
START, SCALE = np.array([1.0, -2.0, 0.5]), 0.3


SPACE = spaces.Around(START, SCALE)


X = np.linspace(-1, 1, 16, dtype="f4")[:, None]


def cost(x):
    return ((x - np.arange(3)) ** 2 * np.array([1, 4, 9])).sum(-1)


def generations(algorithm, count=4):
    """Each generation's genomes, their places from 0 for the best, and the state after it."""
    state = algorithm.init(0, SPACE)
    for key in range(count):
        genomes = np.asarray(algorithm.ask(state), float)
        state, _ = algorithm.tell(key, state, cost(genomes), minimise=True)
        yield genomes, stats.rankdata(cost(genomes)) - 1, state


@pytest.mark.thorough
def test_openes_follows_the_gradient_of_centred_ranks():
    mean, adam = START, optax.adam(0.05)
    inner = adam.init(mean)
    for genomes, places, state in generations(jaxga.OpenES(8, adam, learning_rate=2)):
        np.testing.assert_allclose(genomes[::2] + genomes[1::2], [2 * mean] * 4, atol=1e-5)
        noise = (genomes - mean) / SCALE
        gradient = sum((0.5 - place / 7) * own for place, own in zip(places, noise, strict=True))
        step, inner = adam.update(-gradient / (8 * SCALE), inner)
        mean = mean + 2 * np.asarray(step)
        np.testing.assert_allclose(state.memory["centre"].genomes, mean, atol=1e-5)


def test_snes_follows_its_paper():
    mean, sigma = START, np.full(3, SCALE)
    shares = np.maximum(0, np.log(8 / 2 + 1) - np.log(np.arange(1, 9)))
    for genomes, places, state in generations(jaxga.SNES(8)):
        utilities, s = (shares / shares.sum() - 1 / 8)[places.astype(int)], (genomes - mean) / sigma
        mean = mean + sigma * (utilities @ s)
        sigma = sigma * np.exp((3 + np.log(3)) / (5 * 3**0.5) / 2 * (utilities @ (s**2 - 1)))
        np.testing.assert_allclose(state.memory["centre"].genomes, mean, atol=1e-5)
        np.testing.assert_allclose(state.memory["sigma"], sigma, rtol=1e-4)


@pytest.mark.thorough
def test_pgpe_follows_its_paper():
    """Its equations for symmetric samples, with centred ranks as the rewards."""
    mean, sigma, most = START, np.full(3, SCALE), 0.005
    pgpe = jaxga.PGPE(8, optax.sgd(0.5), sigma_learning_rate=2, max_sigma_change=most)
    clipped = []
    for genomes, places, state in generations(pgpe):
        rewards, steps = 0.5 - places / 7, genomes[::2] - mean
        r_t, r_s = (rewards[::2] - rewards[1::2]) / 2, (rewards[::2] + rewards[1::2]) / 2
        change = 2 * (r_s - rewards.mean()) @ ((steps**2 - sigma**2) / sigma) / 4
        clipped += list(abs(change) > most * sigma)
        mean, sigma = mean + 0.5 * r_t @ steps / 4, sigma + change.clip(-most * sigma, most * sigma)
        np.testing.assert_allclose(pgpe.centre(state), mean, atol=1e-5)
        np.testing.assert_allclose(state.memory["sigma"], sigma, rtol=1e-4)
    assert 0 < np.mean(clipped) < 1


def test_diagonal_cmaes_follows_its_paper():
    weights = np.log(4.5) - np.log(np.arange(1, 5))
    weights /= weights.sum()
    mu, d = 1 / (weights**2).sum(), 3
    c_c, c_s = (4 + mu / d) / (d + 4 + 2 * mu / d), (mu + 2) / (d + mu + 5)
    c_1, c_mu = (d + 2) / 3 * np.array([2 / (4.3**2 + mu), 2 * (mu - 1.75 + 1 / mu) / (25 + mu)])
    expected = d**0.5 * (1 - 1 / (4 * d) + 1 / (21 * d**2))
    mean, sigma, covariance, path, sigma_path = START, SCALE, np.ones(3), 0, 0
    for age, (genomes, places, state) in enumerate(generations(jaxga.CMAES(8, diagonal=True)), 1):
        winners = [min(k, k + 1, key=places.__getitem__) for k in range(0, 8, 2)]
        y = (genomes[sorted(winners, key=places.__getitem__)] - mean) / sigma
        step = np.sqrt(mu) * weights @ y
        sigma_path = (1 - c_s) * sigma_path + np.sqrt(c_s * (2 - c_s) / covariance) * step
        norm = np.linalg.norm(sigma_path) / expected
        h = norm / np.sqrt(1 - (1 - c_s) ** (2 * age)) < 1.4 + 2 / (d + 1)
        path = (1 - c_c) * path + h * np.sqrt(c_c * (2 - c_c)) * step
        covariance = covariance * (1 - c_1 - c_mu + c_1 * (1 - h) * c_c * (2 - c_c))
        covariance += c_1 * path**2 + c_mu * weights @ y**2
        mean, sigma = mean + sigma * weights @ y, sigma * np.exp(c_s / (1 + c_s) * (norm - 1))
        np.testing.assert_allclose(state.memory["centre"].genomes, mean, atol=1e-5)
        np.testing.assert_allclose(state.memory["sigma"], sigma * covariance**0.5, rtol=1e-4)


@pytest.mark.thorough
def test_overlapping_noise_is_normal_and_independent_at_each_locus():
    space = spaces.Around(np.zeros(5000), 1.0)
    population = spaces.Perturbations.draw(0, space, jnp.zeros(5000), jnp.ones(5000), 400)
    genomes = np.asarray(population.genomes)
    assert len(population.noise) < 200 * 5000 / 3
    np.testing.assert_array_equal(population[jnp.array([7, 300])].genomes, genomes[[7, 300]])
    for sample in (genomes[5], genomes[::2, 17]):
        assert stats.kstest(sample, stats.norm.cdf).pvalue > ALPHA
    assert abs(np.corrcoef(genomes[::2]) - np.eye(200)).max() < 6 / 5000**0.5


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize("strategy", [jaxga.SNES(1000), jaxga.CMAES(1000, diagonal=True)])
def test_memory_does_not_grow_with_the_population(strategy):
    problem = problems.from_function(lambda x: x @ x, spaces.Around(np.zeros(10**6, "f4")))
    program = compiled_chunk(strategy, problem, generations=1)
    assert planned_bytes(program) < 4 * 10**6 * 100  # The population would be 1,000 rows.


def flax_model():
    net = nn.Sequential([nn.Dense(8), nn.tanh, nn.Dense(1)])
    return net.init(jax.random.key(0), X), lambda params: net.apply(params, X)


def equinox_model():
    net = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    return (net, eqx.nn.Dropout(0.5, inference=True)), lambda own: own[1](jax.vmap(own[0])(X))


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize("make", [flax_model, equinox_model])
def test_a_real_model_learns_and_comes_back_whole(make):
    start, apply = make()

    def loss(model):
        return ((apply(model) - X**2) ** 2).mean()

    problem = problems.from_function(loss, spaces.Around(start, 0.05), minimise=True)
    measure = {"at_centre": lambda genomes, fitness, centre: loss(centre)}
    options = {"measure": measure, "record": ["centre"], "record_every": 149}
    results = jaxga.run(jaxga.OpenES(32), problem, generations=150, **options)
    centre, best = analysis.centre(results, problem), analysis.best_genome(results, problem)
    assert jax.tree.structure(centre) == jax.tree.structure(best) == jax.tree.structure(start)
    assert loss(centre) == pytest.approx(results.at_centre[0, -1].item(), rel=1e-3)
    assert loss(centre) < loss(start) / 10
    assert loss(best) == pytest.approx(results.best_genome_fitness.item(), rel=1e-3)
    np.testing.assert_array_equal(results.recorded_centre[:, -1], results.centre)
    first = analysis.centre(results, problem, generation=results.at_centre[0].idxmax())
    assert loss(first) == pytest.approx(results.at_centre[0, 0].item(), rel=1e-3)
    with pytest.raises(jaxga.InputError, match="were recorded"):
        analysis.centre(results, problem, generation=1)
    assert problem.evaluate([start]).item() == pytest.approx(loss(start))
    on_host = problems.from_host(loss, problem.space, minimise=True)
    assert on_host.evaluate([start]).item() == pytest.approx(loss(start))


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize("algorithm", [jaxga.GA(30), jaxga.DE(30), jaxga.CMAES(), jaxga.SNES()])
def test_the_search_leaves_its_start_far_behind(algorithm):
    problem = problems.from_function(cost, spaces.Around([0, 9, -9], 1.0), minimise=True)
    assert jaxga.run(algorithm, problem, generations=300).best_genome_fitness < 1e-2


@pytest.mark.slow
def test_step_sizes_are_swept_and_scheduled_and_a_search_starts_at_a_given_genome():
    problem = problems.from_function(cost, spaces.Reals(-50, 50, 3), minimise=True)
    sweep = {"sigma": [0.01, optax.linear_schedule(0.01, 0.001, 1)]}
    measure = {"mean": lambda x, _: x.mean(0), "spread": lambda x, _: x.std(0).mean()}
    results = jaxga.run(
        jaxga.OpenES(400), problem, generations=3, sweep=sweep, measure=measure, genomes=[START]
    )
    np.testing.assert_allclose(results.spread[:, 0], [[1, 1, 1], [1, 1, 0.1]], rtol=0.15)
    np.testing.assert_allclose(results["mean"][0, 0, 0], START, atol=1e-4)


def test_shared_noise_is_one_key_for_a_generation():
    problem = problems.from_function(lambda _, key: jax.random.normal(key), SPACE, noisy="shared")
    values = jaxga.run(jaxga.SNES(4), problem, generations=3, measure={"f": lambda _, f: f}).f[0]
    assert [len(set(row)) for row in values.values] == [1, 1, 1] and len(np.unique(values)) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spaces.Around({"name": "text"}), "must hold a float"),
        (lambda: spaces.Around([np.inf]), "finite"),
        (lambda: spaces.Around([1.0], 0), "scale must be"),
        (lambda: spaces.Dict({"a": spaces.Around({"b": 1.0})}), "Around one array"),
        (lambda: spaces.Around({"b": 1.0}).pack([{"c": 1.0}]), "like the start"),
        (lambda: problems.from_function(cost, SPACE, noisy="common"), "True, False or"),
        (lambda: jaxga.GA().centre(None), "GA has no centre"),
        (lambda: jaxga.OpenES(optimiser=optax.adam), "optimiser must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jaxga.InputError, match=message):
        call()


def test_a_step_that_float32_cannot_take_is_refused():
    with pytest.raises(jaxga.InputError, match="float64"):
        spaces.Around([2460000.3], 0.1)


STRATEGIES = {
    "diagonal": jaxga.CMAES(32, diagonal=True),
    "snes": jaxga.SNES(32),
    "openes": jaxga.OpenES(32),
}


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize("fixed", [1, 200])
def test_fixed_loci_are_legal_and_do_not_slow_the_diagonal_strategy(fixed):
    problem = problems.from_function(
        lambda x: ((x - 0.25) ** 2).sum(), [(0, 1)] * 3 + [(0.25, 0.25)] * fixed, minimise=True
    )
    results = jaxga.run(jaxga.CMAES(diagonal=True), problem, trials=3, generations=100)
    assert not results.nan_count.any() and (results.best_genome_fitness < 1e-10).all()


@pytest.mark.slow
@pytest.mark.parametrize("strategy", STRATEGIES.values(), ids=STRATEGIES)
def test_bounds_do_as_well_as_clipping_inside_the_function(strategy):
    optimum = np.resize(np.float32([-1, 1]), 3500)
    least = ((optimum.clip(1e-3) - optimum) ** 2).sum()

    def left(low):
        space = spaces.Around(np.full(3500, 0.01), 0.3, low=low)
        problem = problems.from_function(
            lambda x: ((x.clip(1e-3) - optimum) ** 2).sum(), space, minimise=True
        )
        return jaxga.run(strategy, problem, generations=300).best_genome_fitness.item() - least

    assert left(1e-3) < 1.03 * left(None)  # Seeds differ by about 1%.


@pytest.mark.thorough
def test_islands_of_a_strategy_go_downhill_at_a_bound_and_keep_their_centres():
    optimum = np.resize(np.float32([-1, 1]), 1000)
    space = spaces.Around(np.full(1000, 0.01), 0.3, low=1e-3)
    problem = problems.from_function(lambda x: ((x - optimum) ** 2).sum(), space, minimise=True)
    results = jaxga.run(jaxga.Islands(STRATEGIES["diagonal"], 2), problem, generations=200)
    assert results.centre.dims == ("trial", "island", "locus")
    centre = analysis.centre(results.sel(island=1), problem)
    assert problem.evaluate(centre[None]) < problem.evaluate(space.start[None])
    with pytest.raises(jaxga.InputError, match="Choose one island"):
        analysis.centre(results)


def weights_only(tree):
    return jax.tree.map(lambda leaf: leaf.ndim > 1, tree)


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize(
    "space",
    [
        spaces.Around({"w": np.ones((2, 2), "f4"), "b": np.ones(2, "f4")}),
        {"w": spaces.Around(np.ones((2, 2))), "b": spaces.Around(np.ones(2))},
    ],
)
@pytest.mark.parametrize(
    "optimiser",
    [
        optax.adamw(0.5, weight_decay=1, mask=weights_only),
        optax.multi_transform(
            {"a": optax.adamw(0.5, weight_decay=1), "b": optax.sgd(1)}, {"w": "a", "b": "b"}
        ),
    ],
)
def test_the_optimiser_sees_the_users_pytree(optimiser, space, tmp_path):
    es, flat = jaxga.OpenES(4, optimiser), problems.from_function(lambda _: 0.0, space)
    jaxga.run(es, flat, generations=1, checkpoint=tmp_path)
    centre = analysis.centre(jaxga.run(es, flat, generations=3, checkpoint=tmp_path), flat)
    np.testing.assert_allclose(
        centre["w"], np.full((2, 2), 0.125), rtol=1e-4
    )  # Adam scales up rounding.
    np.testing.assert_allclose(centre["b"], [1, 1], rtol=1e-4)


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_model_comes_back_in_its_own_types_and_scores_as_reported(dtype):
    problem = problems.from_function(
        lambda model: (model["w"] * 3).max(), spaces.Around({"w": jnp.ones(3, dtype)})
    )
    results = jaxga.run(jaxga.SNES(4), problem, generations=3)
    best = analysis.best_genome(results, problem)
    assert best["w"].dtype == analysis.centre(results, problem)["w"].dtype == dtype
    assert (best["w"] * 3).max() == results.best_genome_fitness.item()
    assert jax.jit(lambda row: best["w"][row])(1) == best["w"][1]  # As an embedding table is read.


@pytest.mark.thorough
def test_ask_gives_models_that_can_be_called():
    model = eqx.nn.MLP(1, 1, 4, 1, key=jax.random.key(0))
    es, space = jaxga.SNES(4), spaces.Around(model, 1e-4)
    state = es.init(0, space)
    for vmap, ask in [(jax.vmap, jax.jit(es.ask)), (eqx.filter_vmap, es.ask)]:
        found = vmap(lambda own: own(X[0]))(ask(state))
        np.testing.assert_allclose(found, [model(X[0])] * 4, atol=0.01)
    np.testing.assert_allclose(es.centre(state)(X[0]), model(X[0]), atol=1e-6)
    assert space.pack(es.ask(state)).words.tolist() == state.packed.words.tolist()


@pytest.mark.thorough
@pytest.mark.slow(but_first=True)
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("scale", [1000, 1e-4])
@pytest.mark.parametrize("algorithm", [jaxga.OpenES(), jaxga.PGPE()], ids=["OpenES", "PGPE"])
def test_the_default_steps_follow_the_scale(algorithm, scale):
    space = spaces.Around(np.zeros(3), scale)
    problem = problems.from_function(lambda x: -((x / scale - 5) ** 2).sum(), space)
    np.testing.assert_allclose(
        jaxga.run(algorithm, problem, generations=300).centre / scale, 5, atol=0.2
    )
