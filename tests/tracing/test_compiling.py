"""A user's function is a value: what it computes now, and never which object it is."""

import functools
import gc
import importlib.util
import inspect
import re
import types
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import finish, start, traced
from jax.experimental import pallas
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

import jaxga
from jaxga import problems
from jaxga._tracing import compiling
from jaxga._tracing.compiling import supported_options

SETTINGS = types.SimpleNamespace(rate=0.0, rates=np.zeros(300, np.float32))


ONEMAX = problems.onemax(300)


@pytest.mark.usefixtures("lenient")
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


def flip(key, genome, rate):
    return genome ^ (jax.random.uniform(key, genome.shape) < SETTINGS.rates + rate)


@pytest.mark.usefixtures("lenient")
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


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_an_optimiser_that_was_changed_in_place_is_read_anew():
    es = jaxga.OpenES(4, optimiser=(optimiser := Descent()))
    problem = problems.from_function(jnp.sum, jaxga.spaces.Around(np.zeros(3, "f4")))
    assert not jaxga.run(es, problem, generations=3).centre.any()
    optimiser.lr = 1.0
    assert jaxga.run(es, problem, generations=3).centre.all()


@pytest.mark.thorough
@pytest.mark.slow(but_first=True)
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize(
    "use",
    [
        lambda problem: problem.evaluate(np.ones((1, 8))),
        lambda problem: jaxga.run(jaxga.SGA(4), problem, generations=2),
        lambda problem: jaxga.SGA(4).step(0, jaxga.SGA(4).init(0, 8), problem),
    ],
    ids=["evaluate", "run", "step"],
)
def test_a_deleted_problem_and_its_arrays_are_freed(use):
    compiling._traced.cache_clear()
    weights = np.arange(8, dtype="i4")
    problem = problems.from_function(functools.partial(jnp.dot, weights), 8)
    use(problem)
    held = list(map(weakref.ref, [problem, weights, *problem.function.arrays]))
    del problem, weights
    gc.collect()
    assert [reference() for reference in held] == [None] * 3


@pytest.mark.usefixtures("lenient")
def test_an_operators_changed_array_refuses_a_resume(tmp_path, monkeypatch):
    ga = jaxga.MuPlusLambda(mutation=flip)
    jaxga.run(ga, ONEMAX, generations=2, checkpoint=tmp_path)
    monkeypatch.setattr(SETTINGS, "rates", np.float32(np.arange(300) == 150))
    with pytest.raises(jaxga.InputError, match=r"mutation\.SETTINGS\.rates has changed"):
        jaxga.run(ga, ONEMAX, generations=4, checkpoint=tmp_path)


@pytest.mark.usefixtures("lenient")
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


@pytest.mark.usefixtures("lenient")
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


@pytest.mark.usefixtures("lenient")
@pytest.mark.slow
def test_a_thousand_different_programs_leave_memory_flat():
    def used(count):
        for factor in range(count):
            problem = problems.from_function(lambda g, f=factor + count: f * g.sum(), 8)
            assert problem.evaluate(np.ones((1, 8))).tolist() == [8 * (factor + count)]
        return len(Path("/proc/self/maps").read_text().splitlines())

    before = used(200)
    assert used(1000) < 1.1 * before


PLUS = jaxga.MuPlusLambda(4, parents=2)


def test_run_inside_jit_and_under_a_transfer_guard():
    def run(key=0):
        return jaxga.run(PLUS, problems.onemax(9), key=key, trials=2, generations=9)

    for inside in (jax.jit(run), lambda: jax.vmap(run)(jnp.arange(2))):
        with pytest.raises(jaxga.InputError, match=r"jax\.lax\.scan\(step"):
            inside()
    with jax.transfer_guard("disallow"):
        guarded = run()
        assert jaxga.solve(problems.maxcut([(0, 1), (1, 2)]), steps=9).value == 2
    assert guarded.identical(run())


def test_only_the_option_that_xla_rejects_is_dropped():
    known = {"xla_cpu_prefer_vector_width": 512}
    assert supported_options((("xla_no_such_option", 1), *known.items())) == (*known.items(),)


@pytest.mark.parametrize(
    ("name", "problem"),
    [("SGA", problems.onemax(40)), ("GA", problems.sphere(3)), ("DE", problems.sphere(3))],
)
def test_a_copy_of_our_algorithm_is_the_same_program(name, problem, tmp_path):
    """So it has the same bits and the same speed."""
    source = inspect.getsource(inspect.getmodule(getattr(jaxga, name)))
    imports = re.findall(r"^(?:from|import) .*?(?:\([^)]*\)|$)", source, re.MULTILINE)
    assert not re.search(r"\b_", "\n".join(imports))
    (tmp_path / "copied.py").write_text(source)
    spec = importlib.util.spec_from_file_location("copied", tmp_path / "copied.py")
    spec.loader.exec_module(copied := importlib.util.module_from_spec(spec))
    ours, theirs = (traced(getattr(m, name)(8), problem, generations=1) for m in (jaxga, copied))
    assert [own.fingerprint() for own in ours.functions] == [
        own.fingerprint() for own in theirs.functions
    ]


def by_vmap_rule(number):
    function = jax.custom_batching.custom_vmap(lambda genome: jnp.int32(0))
    function.def_vmap(lambda size, batched, genomes: (jnp.full(size, number), True))
    return lambda genome: jax.vmap(function)(genome[None])[0] + function(genome) * 0


def by_primitive(number):
    primitive = Primitive("own")
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x: x * 0 + number, False))
    batching.defvectorized(primitive)
    return lambda genome: primitive.bind(genome.sum(dtype="int32"))


def by_index_map(number):
    def copy(given, out):
        out[...] = given[...]

    call = pallas.pallas_call(
        copy,
        jax.ShapeDtypeStruct((1,), "int32"),
        grid=(1,),
        in_specs=[pallas.BlockSpec((1,), lambda _: (number,))],
        interpret=True,
    )
    return lambda genome: call(jnp.arange(4))[0]


@pytest.mark.parametrize("fitness_of", [by_vmap_rule, by_primitive, by_index_map])
def test_what_a_jaxpr_does_not_show_is_never_stale(fitness_of):
    for number in (1, 2, 3, 1):
        problem = problems.from_function(fitness_of(number), 3)
        assert problem.evaluate(np.ones((2, 3))).tolist() == [number] * 2


@pytest.mark.thorough
def test_an_edited_python_operator_is_the_one_that_runs():
    def best(repair):
        ga = jaxga.GA(6, repair=jaxga.on_host(repair))
        return jaxga.run(ga, problems.onemax(5), generations=3).best_genome_fitness.item()

    assert (best(np.ones_like), best(np.zeros_like)) == (5, 0)
    with pytest.raises(ZeroDivisionError):
        best(lambda genome: 1 / 0)


@pytest.mark.usefixtures("lenient")
def test_a_run_that_is_compiled_already_traces_nothing():
    def run():
        jaxga.run(jaxga.OpenES(4, optimiser=optax.adam(0.1)), problems.sphere(3), generations=3)

    def listen(event, *_, **__):
        events.append(event)

    run()
    events = []
    jax.monitoring.register_event_duration_secs_listener(listen)
    run()
    again = len(events)
    jax.jit(lambda x: x)(0)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert again == 0 < len(events)
