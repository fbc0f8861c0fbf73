"""Low-rank noise gives the values of the formed matrices, whatever a function does with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compiled_chunk
from jax import lax

import jaxga
from jaxga import analysis, operators, problems, spaces
from jaxga._tracing.compiling import clear_caches

pytestmark = pytest.mark.usefixtures("lenient")
RNG = np.random.default_rng(0)
SHAPES = {"w": (6, 6), "stack": (3, 6, 6), "kernel": (2, 3, 2, 4), "bias": (6,), "column": (6, 1)}
START = {name: RNG.normal(0, 0.5, shape).astype("f4") for name, shape in SHAPES.items()}
IMAGE = RNG.normal(size=(2, 5, 7, 2)).astype("f4")


@jax.custom_vjp
def with_vjp(w, x):
    return w @ x


@jax.custom_jvp
def with_jvp(w, x):
    return x @ w


with_vjp.defvjp(lambda w, x: (w @ x, None), lambda _, g: (None, g))
with_jvp.defjvp(lambda given, tangents: (with_jvp(*given), tangents[1]))


def convolved(kernel, **options):
    options = {"window_strides": (1, 2), "padding": "SAME"} | options
    options.setdefault("dimension_numbers", ("NHWC", "HWIO", "NHWC"))
    return lax.conv_general_dilated(IMAGE, kernel, **options).ravel()[::5][:6]


def looped(p, x):
    def step(carried):
        return carried[0] + 1, jnp.tanh(p["w"] @ carried[1])

    return lax.while_loop(lambda c: c[0] < 2 + (c[1] @ p["w"])[0].clip(0, 1).round(), step, (0, x))[
        1
    ]


# Each takes the weights and six numbers, and gives six numbers.
FAST = {
    "left": lambda p, x: p["w"] @ x + p["bias"],
    "right": lambda p, x: x @ p["w"] + p["column"][:, 0],
    "transposed": lambda p, x: jnp.outer(x, x[::-1]).dot(p["w"].T).sum(0),
    "einsum": lambda p, x: jnp.einsum("hij,hj->hi", p["stack"], jnp.outer(x[:3], x)).sum(0),
    "two axes": lambda p, x: jnp.einsum("hi,hij->j", jnp.outer(x[:3], x), p["stack"]),
    "no shared axis": lambda p, x: jnp.tensordot(x[:2], p["w"], 0)[1, 2],
    "embedding": lambda p, x: p["w"][jnp.array([x.argmax(), 2, -1])].sum(0),
    "beyond the table": lambda p, x: (
        p["w"].at[jnp.array([1, 9])].get(mode="fill", fill_value=2).sum(0)
    ),
    "row": lambda p, x: p["w"][x.argmin()] + p["w"][:, 3],
    "layer": lambda p, x: p["stack"][x[:3].argmax()] @ x,
    "slices": lambda p, x: lax.slice(p["w"], (0, 1), (6, 6), (1, 2))[::-1] @ x[:3],
    "split": lambda p, x: jnp.split(p["w"], [2], 1)[1] @ x[:4],
    "joined": lambda p, x: jnp.concatenate([p["w"], np.eye(6), p["stack"][1]], 1) @ jnp.tile(x, 3),
    "reshaped": lambda p, x: (p["stack"].reshape(18, 1, 6) @ x)[::3, 0],
    "scaled": lambda p, x: (-(2 * p["w"]) / (2 + x[0])) @ x + lax.stop_gradient(p["w"]) @ x,
    "convolution": lambda p, x: x + convolved(p["kernel"], rhs_dilation=(2, 1)),
    "other layout": lambda p, x: (
        x + convolved(p["kernel"].transpose(3, 2, 1, 0), dimension_numbers=("NHWC", "OIWH", "CNHW"))
    ),
    "scan": lambda p, x: lax.scan(lambda x, _: (jnp.tanh(x @ p["w"]), x), x, length=3)[1].sum(0),
    "layers": lambda p, x: lax.scan(lambda x, w: (jnp.tanh(w @ x), 0), x, p["stack"], reverse=True)[
        0
    ],
    "carried": lambda p, x: lax.fori_loop(0, 2, lambda _, c: (c[0], c[0] @ c[1]), (p["w"], x))[1],
    "while": looped,
    "cond": lambda p, x: lax.cond(x[0] > 0, lambda w: w @ x, lambda w: x @ w, p["w"]),
    "calls": lambda p, x: jax.jit(jax.checkpoint(lambda w: w @ x))(p["w"]),
    "custom derivatives": lambda p, x: with_vjp(p["w"], with_jvp(p["w"], x)),
    "gradient": lambda p, x: jax.grad(lambda x: jnp.tanh(x @ p["w"]).sum())(x),
}
SLOW = {
    "penalty": (lambda p, x: p["w"] @ x + (p["w"] ** 2).mean(), {"w": "integer_pow"}),
    "both": (lambda p, x: p["w"] @ p["stack"][0] @ x, {"w": "dot_general"}),
    "split axis": (lambda p, x: p["w"].reshape(2, 3, 6)[1].T @ x[:3], {"w": "reshape"}),
    "rounded": (
        lambda p, x: (p["w"].astype("f2") @ x.astype("f2")).astype("f4"),
        {"w": "convert_element_type"},
    ),
    "groups": (
        lambda p, x: convolved(p["kernel"][:, :, :1], feature_group_count=2),
        {"kernel": "conv_general_dilated"},
    ),
    "changed in a loop": (
        lambda p, x: lax.fori_loop(0, 2, lambda _, w: w / 2, p["w"]) @ x,
        {"w": "scan"},
    ),
}


def problem_of(*uses, start=START, scale=0.3):
    def fitness(weights):
        x = weights["bias"]
        for use in uses:
            x = jnp.tanh(use(weights, x))
        return jaxga.Outcome(x.sum(), extras={"x": x})

    return problems.from_function(fitness, spaces.Around(start, scale))


def assert_as_if_formed(problem, rank=2, size=7):
    state = jaxga.OpenES(size, rank=rank).init(0, problem)
    fast, slow = (operators.evaluate(0, problem, own) for own in (state.rows, state.packed))
    assert np.ptp(np.asarray(slow.values)) > 1e-3
    np.testing.assert_allclose(fast.extras["x"], slow.extras["x"], atol=2e-5)


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("name", [*FAST, *SLOW])
def test_each_use_has_the_value_of_the_formed_matrix(name):
    use, formed = SLOW.get(name, (FAST.get(name), {}))
    assert jaxga.OpenES(rank=1).formed_matrices(problem_of(use)) == formed
    assert_as_if_formed(problem_of(use))


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(12))
def test_random_programs(seed, platform):
    rng, uses = np.random.default_rng(seed), [*FAST.values(), SLOW["penalty"][0]]
    a, b, c, d = (uses[k] for k in rng.integers(len(uses), size=4))

    def nested(p, x):
        def step(x, _):
            return lax.cond(x[1] > 0, lambda: jnp.tanh(b(p, x)), lambda: jnp.tanh(c(p, x))), None

        return lax.scan(step, x, length=2)[0]

    assert_as_if_formed(problem_of(a, nested, d), rank=1 + seed % 3)


@pytest.mark.thorough
def test_a_scale_that_varies_and_a_narrow_type_are_formed():
    scale = {name: np.full(shape, 0.1) for name, shape in SHAPES.items()}
    scale["w"][0] = 0.5
    start = START | {"stack": START["stack"].astype("f2")}
    problem = problem_of(FAST["left"], FAST["layer"], start=start, scale=scale)
    assert set(jaxga.OpenES(rank=1).formed_matrices(problem)) == {"w", "stack"}
    assert_as_if_formed(problem)


def models():
    import equinox as eqx
    import flax.linen as nn
    from flax import nnx

    class Linen(nn.Module):
        @nn.compact
        def __call__(self):
            table = nn.Embed(9, 8)
            x = nn.Conv(8, 3)(table(jnp.array([[1, 4, 2, 8]])))
            x = nn.RNN(nn.OptimizedLSTMCell(8))(nn.SelfAttention(2)(nn.LayerNorm()(x)))
            return table.attend(x)[0, -1]

    key = jax.random.key(0)
    graph, state = nnx.split(nnx.Linear(4, 5, rngs=nnx.Rngs(0)))
    layers = (
        eqx.nn.Conv1d(2, 3, 2, key=key),
        eqx.nn.GRUCell(9, 4, key=key),
        eqx.nn.MLP(4, 3, 8, 1, key=key),
    )
    return {
        "linen": (Linen().init(key), Linen().apply),
        "nnx": (state, lambda own: nnx.merge(graph, own)(jnp.ones(4))),
        "equinox": (layers, lambda m: m[2](m[1](m[0](IMAGE[0, :2, :4, 0]).ravel(), jnp.ones(4)))),
    }


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize("name", ["linen", "nnx", "equinox"])
def test_models_run_unchanged_and_form_no_weights(name):
    pytest.importorskip("flax")
    start, call = models()[name]
    problem = problems.from_function(
        lambda model: jaxga.Outcome(call(model).sum(), extras={"x": call(model)}),
        spaces.Around(start),
    )
    formed = jaxga.OpenES(rank=1).formed_matrices(problem)
    assert all(own.endswith(".bias") for own in formed)  # Those of attention have two axes.
    assert_as_if_formed(problem)


@pytest.mark.thorough
@pytest.mark.parametrize("rank", [1, 3])
def test_the_noise_has_its_rank_and_scale_and_its_weighted_sum(rank):
    state = jaxga.OpenES(2001, rank=rank).init(0, spaces.Around(START, 0.5))
    steps = (np.asarray(state.rows.points(slice(None))) - state.space.start) / 0.5
    np.testing.assert_allclose(steps[:-1:2], -steps[1::2], atol=1e-5)
    assert abs(np.cov(steps[::2].T) - np.eye(state.length)).max() < 0.25
    ranks = np.linalg.matrix_rank(np.asarray(state.genomes["w"]) - START["w"], 1e-4)
    assert ranks.max() == rank
    weights = RNG.normal(size=2001).astype("f4")
    np.testing.assert_allclose(state.rows.weighted_sum(weights), weights @ steps, atol=2e-3)


@pytest.mark.thorough
def test_the_mean_estimate_is_the_gradient():
    problem = problem_of(FAST["left"], FAST["layers"], FAST["convolution"], scale=1e-2)
    es = jaxga.OpenES(2000, rank=1)

    def estimate(key):
        rows = es.init(key, problem).rows
        return rows.weighted_sum(operators.evaluate(0, problem, rows).values) / (2000 * 1e-2)

    def fitness(flat):
        return problem.traced()(problem.space.unravel(flat), np.zeros(2, "u4")).value[0]

    exact = jax.grad(fitness)(jnp.asarray(problem.space.start))
    found = np.array(list(map(jax.jit(estimate), jax.random.split(jax.random.key(0), 50))))
    errors = (found.mean(0) - exact) / (found.std(0, ddof=1) / 50**0.5)
    assert abs(errors).max() < 5 and np.corrcoef(found.mean(0), exact)[0, 1] > 0.99


@pytest.mark.thorough
def test_a_run_learns_keeps_the_genome_that_it_scored_and_resumes(tmp_path):
    problem, es = problem_of(FAST["left"], FAST["scan"], scale=0.1), jaxga.OpenES(32, rank=1)
    options = {"trials": 2, "sweep": {"sigma": [0.05, 0.1]}}
    results = jaxga.run(es, problem, generations=60, **options)
    assert (results.mean_fitness[..., -1] > results.best_fitness[..., 0]).all()
    best = analysis.best_trial(results.isel(sigma=0))
    assert problem.evaluate(best.best_genome.values[None]) == pytest.approx(
        best.best_genome_fitness.item(), abs=1e-5
    )
    jaxga.run(es, problem, generations=9, checkpoint=tmp_path, batch_size=1, **options)
    assert jaxga.run(es, problem, generations=60, checkpoint=tmp_path, **options).identical(results)
    state = es.init(0, problem)
    told, _ = es.tell(1, state, problem.evaluate(es.ask(state)))
    np.testing.assert_allclose(
        told.memory["mean"], es.step(1, state, problem)[0].memory["mean"], atol=1e-6
    )


@pytest.mark.thorough
def test_a_large_model_has_a_low_rank_by_default_and_is_never_formed(platform):
    space = spaces.Around({"w": np.zeros((500, 500), "f4")})
    problem = problems.from_function(lambda p: jnp.tanh(p["w"] @ np.ones(500, "f4")).sum(), space)
    assert jaxga.OpenES().formed_matrices(problem) == {}
    assert jaxga.OpenES(rank=None).formed_matrices(problem) == {"w": "it has no rank"}
    program = compiled_chunk(jaxga.OpenES(1000), problem, generations=1)
    assert program.memory_analysis().temp_size_in_bytes < 4 * 500**2 * 30


@pytest.mark.thorough
def test_a_checkpoint_with_full_noise_goes_on_with_a_low_rank(tmp_path, monkeypatch):
    problem = problems.from_function(lambda w: w[0].sum(), spaces.Around(np.zeros((250, 250))))
    with monkeypatch.context() as earlier:
        earlier.setattr(jaxga.algorithms.es, "_LARGE_MODEL", np.inf)
        before = jaxga.run(jaxga.OpenES(4), problem, generations=3, checkpoint=tmp_path)
    clear_caches()
    after = jaxga.run(jaxga.OpenES(4), problem, generations=30, checkpoint=tmp_path)
    assert after.best_fitness[:, :3].equals(before.best_fitness) and after.mean_fitness[0, -1] > 9


@pytest.mark.parametrize(
    "space", [spaces.Reals(0, 1, (3, 3)), spaces.Around(np.ones((3, 3)), low=0)]
)
def test_bounds_are_refused(space):
    with pytest.raises(jaxga.InputError, match="with no bounds"):
        jaxga.OpenES(rank=1).init(0, space)
    with pytest.raises(jaxga.InputError, match="rank must be from 1"):
        jaxga.OpenES(rank=0)
