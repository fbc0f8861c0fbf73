"""Features that once failed only together, and data that changes between runs."""

import importlib.util
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import traced

import jaxga
from jaxga import problems, spaces
from jaxga._engine.plan import Plan
from jaxga._tracing.compiling import supported_options

PLUS = jaxga.MuPlusLambda(4, parents=2)


@pytest.mark.thorough
def test_a_float64_fitness_in_a_batch():
    with jax.enable_x64(True):
        problem = problems.from_function(lambda g: 1e9 + g.sum().astype(float) / 7, 9)
        runs = [jaxga.run(PLUS, problem, trials=4, generations=50, batch_size=n) for n in (1, 4)]
    assert runs[0].identical(runs[1])
    assert runs[0].best_genome_fitness.values == pytest.approx(1e9 + 9 / 7, abs=1e-6)


@pytest.mark.thorough
def test_a_problems_settings_hold_with_its_own_score():
    class Fewest(problems.Problem):
        minimise = True

        def score(self, key, population):
            return jaxga.Fitness.of(population.genomes.sum(1))

    class AtLeastThree(Fewest):
        def constraint(self, genome):
            return 3 - genome.sum()

    for kind, least in ((Fewest, 0), (AtLeastThree, 3)):
        results = jaxga.run(PLUS, kind(12), generations=200)
        assert (results.goal, results.best_genome_fitness.item()) == ("minimise", least)


@pytest.mark.parametrize("name", ["MuPlusLambda", "GA", "DE", "GOMEA", "NSGA2", "NSGA3", "GSEMO"])
def test_every_algorithm_that_keeps_genomes_names_them(name):
    algorithm, space = getattr(jaxga, name)(), spaces.Reals(0, 1, 3) if name == "DE" else 8
    genomes, fitness = jax.eval_shape(lambda: algorithm.survivors(algorithm.init(0, space)))
    assert len(genomes.words) == len(fitness) > 0


@pytest.mark.thorough
def test_kept_parents_migrate():
    islands = jaxga.Islands(jaxga.MuPlusLambda(2, 2, 0.0), 2, every=1, migrants=1)
    state = islands.init(0, 8, np.arange(4)[:, None] > np.zeros(8))
    for key in range(3):
        state, _ = islands.tell(key, state, -np.asarray(islands.ask(state)).sum(1))
    assert not np.asarray(islands.ask(state))[2:].all()


@pytest.mark.thorough
def test_a_change_of_type_in_tell_loses_nothing():
    first, second = [50, 1, 2, 3], [1.0, 0.5, 0.25, 0.125]
    state, _ = PLUS.tell(0, PLUS.init(0, 8), first)
    assert PLUS.survivors(PLUS.tell(1, state, second)[0])[1].values.tolist() == [50, 3]
    state, _ = PLUS.tell(0, PLUS.init(0, 8), jnp.array(first))
    with pytest.raises(jaxga.InputError, match=r"was int32 .* now float32"):
        PLUS.tell(1, state, jnp.array(second))
    after, _ = jax.jit(PLUS.tell)(1, state, jnp.array(second))
    assert PLUS.survivors(after)[1].values.tolist() == [50, 3]


@pytest.mark.thorough
@pytest.mark.parametrize("form", [list, np.array, jnp.array])
def test_tell_takes_a_row_of_constraints(form):
    rows = form([[1, 2], [-1, 0], [0, 3], [-1, -1]])
    _, info = PLUS.tell(0, PLUS.init(0, 8), form([9, 5, 7, 1]), violation=rows)
    assert (info.best_index, info.best_violation) == (1, 0)


def test_spaces_are_equal_however_they_are_written_and_may_be_subclassed():
    class Mine(spaces.Reals):
        pass

    assert spaces.Reals(0, 1, 3) == spaces.Reals(0.0, 1.0, 3) == spaces.Reals([0] * 3, [1.0] * 3)
    ga = jaxga.GA(4)
    for first, second in ((spaces.Reals(0, 1, 3), spaces.Reals(0.0, 1.0, 3)), [Mine(0, 1, 3)] * 2):
        problem = problems.from_function(jnp.sum, second)
        state = jax.eval_shape(lambda space=first: ga.init(0, space))
        assert jax.eval_shape(ga.step, 0, state, problem)[0].population.shape == (4, 3)


def test_a_problem_that_was_put_on_a_device_is_the_same_problem():
    problem = problems.random_ksat(0, 20, 60)
    assert jaxga.solve(jax.device_put(problem), steps=99).method == "clause search"
    first, second = (Plan(PLUS, p, generations=1) for p in (problem, jax.device_put(problem)))
    assert first.settings == second.settings


@pytest.mark.thorough
@pytest.mark.parametrize(
    "function",
    [
        lambda x: spaces.Reals(0, 1, 2).pack(x[None]).genomes.sum(),
        lambda x: jaxga.Fitness.of(x).values.sum(),
        lambda x: jaxga.Fitness.of(jnp.zeros(2), violation=x).violation.sum(),
        lambda x: jaxga.Fitness.of(jnp.zeros(2), extras={"x": x}).extras["x"].sum(),
    ],
)
def test_a_gradient_is_refused_and_never_zero(function):
    with pytest.raises(jaxga.InputError, match="no gradient passes"):
        jax.grad(function)(jnp.full(2, 0.5))
    assert not jax.grad(lambda x: function(jax.lax.stop_gradient(x)))(jnp.full(2, 0.5)).any()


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
    assert supported_options((("xla_no_such_option", 1), *known.items())) == known


def test_a_cache_lasts_for_one_run():
    table = pd.DataFrame({"w": [1, 1, 1]})
    problem = problems.from_host(lambda g: table.w[g].sum(), 3, cache=True)
    assert jaxga.run(PLUS, problem, generations=30).best_genome_fitness == 3
    table *= 10
    assert jaxga.run(PLUS, problem, generations=30).best_genome_fitness == 30


@pytest.mark.thorough
def test_a_subclass_reads_its_data_anew():
    weights, ones = [1] * 300, np.ones((4, 300), bool)

    class Weighted(problems.Problem):
        def fitness(self, key, genome):
            return jnp.where(genome, jnp.array(weights), 0).sum()

    def values():
        results = jaxga.run(PLUS, Weighted(300), genomes=ones, generations=1)
        stepped = PLUS.step(0, PLUS.init(0, 300, ones), Weighted(300))[1].best_fitness
        return {results.best_fitness.item(), int(Weighted(300).evaluate(ones)[0]), int(stepped)}

    assert values() == {300}
    weights[250] = 1000
    assert values() == {1299}


def test_a_resume_sees_data_that_has_changed(tmp_path):
    table = pd.DataFrame({"w": [1, 1, 1]})
    problem = problems.from_host(lambda g: table.w[g].sum(), 3)
    jaxga.run(PLUS, problem, generations=30, checkpoint=tmp_path)
    table /= 4
    with pytest.warns(UserWarning, match="its data has changed"):
        results = jaxga.run(PLUS, problem, generations=31, checkpoint=tmp_path)
    assert results.best_genome_fitness == 0.75


@pytest.mark.parametrize("batched", [False, True])
def test_a_fitness_that_mends_its_argument_is_pointed_to_repair(batched):
    def fitness(x):
        x /= x.sum(-1, keepdims=True)
        return x[..., 0]

    with pytest.warns(UserWarning, match="pass repair="):
        problems.from_host(fitness, spaces.Reals(1, 2, 3), batched=batched).evaluate([[1, 1, 2]])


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
    assert ours.digest == theirs.digest
