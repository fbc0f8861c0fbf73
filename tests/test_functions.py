"""A user's function is a value: what it computes now, and never which object it is."""

import copy
import dataclasses
import functools
import gc
import pickle
import random
import types
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import finish, start

import jaxga
from jaxga import problems
from jaxga._tracing import compiling

pytestmark = pytest.mark.usefixtures("lenient")
SETTINGS = types.SimpleNamespace(rate=0.0, rates=np.zeros(300, np.float32))
ONEMAX = problems.onemax(300)


@pytest.mark.thorough
def test_problems_that_differ_only_in_their_arrays_compile_once(compilations):
    weights = np.random.default_rng(0).integers(0, 99, (1000, 8), np.int32)
    made = [problems.from_function(lambda g: g @ w, 8) for w in weights]  # noqa: B023
    jaxga.run(jaxga.SGA(4), made[0], generations=2)
    made[0].evaluate(np.ones((1, 8)))
    compilations.clear()
    for problem, own in zip(made[:20], weights, strict=False):
        assert problem.evaluate(np.ones((1, 8))).tolist() == [own.sum()]
        jaxga.run(jaxga.SGA(4), problem, generations=2)
    assert not compilations
    results = jaxga.run(jaxga.SGA(4), made, trials=1000, generations=2)
    assert len(compilations) == 2  # The start of 1,000 trials, and their generations.
    assert ((results.best_genome * weights).sum("locus") == results.best_genome_fitness).all()


def test_the_cache_of_programs_is_bounded():
    cache = compiling.Cache(3)
    made = []
    for key in [0, 1, 2, 0, 3, 0, 1]:
        cache.get(key, lambda key=key: made.append(key) or "program")
    assert made == [0, 1, 2, 3, 1]


def flip(key, genome, rate):
    return genome ^ (jax.random.uniform(key, genome.shape) < SETTINGS.rates + rate)


@pytest.mark.thorough
def test_a_schedule_operator_or_measure_is_read_anew_at_each_run(monkeypatch):
    ga, zeros = jaxga.SGA(2, lambda generation: SETTINGS.rate, mutation=flip), np.zeros((2, 300))
    measure = {"now": lambda genomes, fitness: SETTINGS.rate}

    def second_generation():
        results = jaxga.run(ga, ONEMAX, generations=2, genomes=zeros, measure=measure)
        stepped = ga.step(0, ga.init(0, 300, zeros), ONEMAX)[0].genomes.sum(1).tolist()
        return results.mean_fitness.values[0, 1], stepped[0], results.now.values[0, 1]

    assert second_generation() == (0, 0, 0)
    monkeypatch.setattr(SETTINGS, "rates", np.float32(np.arange(300) < 7))
    assert second_generation() == (7, 7, 0)
    monkeypatch.setattr(SETTINGS, "rate", 1.0)
    assert second_generation() == (300, 300, 1)


class Descent:
    lr = 0.0

    def init(self, weights):
        return ()

    def update(self, gradient, state, weights):
        return -self.lr * gradient, state


@pytest.mark.thorough
def test_an_optimiser_that_was_changed_in_place_is_read_anew():
    es = jaxga.OpenES(4, optimiser=(optimiser := Descent()))
    problem = problems.from_function(jnp.sum, jaxga.spaces.Around(np.zeros(3, "f4")))
    assert not jaxga.run(es, problem, generations=3).centre.any()
    optimiser.lr = 1.0
    assert jaxga.run(es, problem, generations=3).centre.all()


@pytest.mark.parametrize(
    "use",
    [
        lambda problem: problem.evaluate(np.ones((1, 8))),
        lambda problem: jaxga.run(jaxga.SGA(4), problem, generations=2),
        lambda problem: jaxga.SGA(4).step(0, jaxga.SGA(4).init(0, 8), problem),
    ],
    ids=["evaluate", "run", "step"],
)
def test_a_deleted_problem_and_its_arrays_are_freed(use, monkeypatch):
    monkeypatch.setattr(compiling, "_TRACED", compiling.Cache(9))
    monkeypatch.setattr(compiling, "COMPILED", compiling.Cache(9))
    weights = np.arange(8, dtype="i4")
    problem = problems.from_function(functools.partial(jnp.dot, weights), 8)
    use(problem)
    held = list(map(weakref.ref, [problem, weights, *problem.function.arrays]))
    del problem, weights
    gc.collect()
    assert [reference() for reference in held] == [None] * 3


def test_an_operators_changed_array_refuses_a_resume(tmp_path, monkeypatch):
    ga = jaxga.MuPlusLambda(mutation=flip)
    jaxga.run(ga, ONEMAX, generations=2, checkpoint=tmp_path)
    monkeypatch.setattr(SETTINGS, "rates", np.float32(np.arange(300) == 150))
    with pytest.raises(jaxga.InputError, match="operator or measure has changed"):
        jaxga.run(ga, ONEMAX, generations=4, checkpoint=tmp_path)


@pytest.mark.thorough
def test_jaxs_settings_reach_every_batch():
    def run(**options):
        return jaxga.run(
            jaxga.MuPlusLambda(mutation=flip), ONEMAX, trials=2, generations=200, **options
        )

    usual = run(batch_size=1)
    with jax.threefry_partitionable(False):
        assert run(batch_size=1).identical(other := run(batch_size=np.int32(2)))
    assert not other.equals(usual)
    with jax.disable_jit():
        assert run(batch_size=1).identical(usual)


@pytest.mark.thorough
def test_a_global_mesh_changes_nothing():
    program = """
import jax, jaxga
run = lambda: jaxga.run(jaxga.SGA(4), jaxga.problems.from_function(sum, 3), trials=3, generations=5)
with jax.set_mesh(jax.make_mesh((2,), ("x",))):
    inside = run()
assert inside.identical(run())
"""
    assert finish(start("-c", program, JAX_NUM_CPU_DEVICES="2"))[::2] == (0, "")


RNG = {"own": np.random.default_rng(0)}


@pytest.mark.thorough
@pytest.mark.parametrize(
    "draw",
    [
        np.random.normal,
        random.random,
        lambda: RNG["own"].normal(),
        lambda: np.random.default_rng().normal(),
    ],
)
def test_a_frozen_random_number_is_warned_of(draw):
    with pytest.warns(UserWarning, match="Use jax.random with the key"):
        problems.from_function(lambda genome: genome.sum() + draw(), 4)
    ga = jaxga.SGA(2, mutation=lambda key, genome, rate: genome ^ (jnp.arange(4) < draw()))
    with pytest.warns(UserWarning, match="mutation draws random numbers"):
        jax.eval_shape(lambda: ga.step(0, ga.init(0, 4), problems.onemax(4)))


TABLES = {"cost": np.array([3_000_000_000, 1])}


def cost():
    return TABLES["cost"]


@pytest.mark.parametrize(
    "function",
    [
        lambda g: g @ TABLES["cost"],
        lambda g: g @ cost(),
        lambda g: jnp.where(g, cost() + 1, 0).sum(),
    ],
)
def test_a_narrowed_integer_is_warned_of_however_it_is_reached(function):
    with pytest.warns(UserWarning, match="beyond 32 bits"):
        problems.from_function(function, 2)


@pytest.mark.thorough
def test_a_closed_file_that_the_function_can_reach_does_no_harm(tmp_path):
    np.savez(tmp_path / "data.npz", w=np.arange(3, dtype="i4"))
    with np.load(tmp_path / "data.npz") as data:
        settings = types.SimpleNamespace(data=data["w"])

    def fitness(genome, file=data):
        return jnp.where(genome, settings.data, 0).sum()

    assert problems.from_function(fitness, 3).evaluate([[1, 0, 1]]).tolist() == [2]


def test_nothing_that_a_function_can_reach_is_touched():
    touched = []

    def touch(*args):
        touched.append(args[1:])
        raise RuntimeError

    names = "getattr getattribute repr str len iter bool eq array getitem dir"
    methods = {f"__{name}__": touch for name in names.split()}
    methods |= dict.fromkeys(["__class__", "shape", "dtype"], property(touch))
    objects = [type("Own", (base,), methods)() for base in (object, dict, list, tuple, int, float)]
    objects.append(type("Meta", (type,), {"__getattr__": touch, "__repr__": touch})("Own", (), {}))
    problem = problems.from_function(lambda genome, objects=objects: genome.sum(), 3)
    assert (problem.evaluate([[1, 0, 1]]).tolist(), touched) == ([2], [])


def test_a_class_may_have_the_name_of_one_of_ours():
    class Elitist(jaxga.Algorithm):
        def breed(self, key, state, fitness):
            return state.packed, state.memory

    results = jaxga.run(Elitist(2), problems.onemax(3), generations=1, genomes=[1, 1, 1])
    assert results.best_genome_fitness.item() == 3


def test_a_problem_made_after_an_edit_in_place_sees_the_new_values():
    weights, made = np.zeros(3), []
    for value in (1.0, 2.0):
        weights[0] = value
        made.append(problems.from_function(lambda g: g @ weights, 3))
        jaxga.run(jaxga.SGA(2), made[-1], generations=1)
    assert [problem.evaluate(np.ones((1, 3))).item() for problem in made] == [1, 2]


def test_products_are_at_full_precision_unless_the_user_asks_for_less():
    def text(function):
        return str(problems.from_function(function, 4).function.program.jaxpr)

    assert "HIGHEST" in text(lambda g: g @ np.float32([1, 2, 3, 4]))
    assert "HIGHEST" not in text(
        lambda g: jnp.dot(g, np.float32([1, 2, 3, 4]), precision="default")
    )


@dataclasses.dataclass
class Scaled:
    factor: float

    def __call__(self, genomes, fitness=None):
        return (self.factor * genomes.sum()).astype("bfloat16")


@pytest.mark.thorough
def test_callable_objects_copies_and_narrow_floats_work(tmp_path):
    def fitness(genome):
        return genome.sum() if genome.ndim else later

    problem = problems.from_function(fitness, 4)
    later = 0
    results = jaxga.run(
        jaxga.SGA(2), copy.deepcopy(problem), generations=2, measure={"scaled": Scaled(2.0)}
    )
    assert (results.scaled.values == 4 * results.mean_fitness.values).all()
    jaxga.save(results, tmp_path / "a.nc")
    assert jaxga.load(tmp_path / "a.nc").scaled.dtype == np.float32
    again = pickle.loads(pickle.dumps(problems.from_function(Scaled(3.0), 4)))
    assert again.evaluate([[1, 1, 0, 0]]) == 6


@pytest.mark.thorough
@pytest.mark.parametrize(
    "optimiser", [optax.adam(0.1, mu_dtype=jnp.bfloat16), optax.noisy_sgd(0.1, key=0)]
)
def test_any_optimisers_state_resumes(optimiser, tmp_path):
    ga = jaxga.NaturalGradientEDA(8, optimiser)
    jaxga.run(ga, ONEMAX, generations=3, checkpoint=tmp_path)
    assert jaxga.run(ga, ONEMAX, generations=9, checkpoint=tmp_path).identical(
        jaxga.run(ga, ONEMAX, generations=9)
    )


def test_a_line_search_is_refused_at_the_start():
    with pytest.raises(jaxga.InputError, match="line search"):
        jaxga.run(jaxga.NaturalGradientEDA(8, optax.lbfgs()), ONEMAX, generations=1)


@pytest.mark.slow
def test_a_thousand_different_programs_leave_memory_flat():
    def used(count):
        for factor in range(count):
            problem = problems.from_function(lambda g, f=factor + count: f * g.sum(), 8)
            assert problem.evaluate(np.ones((1, 8))).tolist() == [8 * (factor + count)]
        return len(Path("/proc/self/maps").read_text().splitlines())

    before = used(200)
    assert used(1000) < 1.1 * before
