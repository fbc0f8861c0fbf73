import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ALPHA, ROOT, compiled_chunk
from scipy import stats

import jaxga
from jaxga import analysis, problems, spaces

pytestmark = pytest.mark.usefixtures("lenient")
GA = jaxga.SGA(20, 0.02)


def matches(genome, context):
    return jaxga.Outcome((genome == context["goal"]).sum(), extras={"first": genome[0]})


def chase(context, genomes, fitness):
    """The goal runs from the best genome, at one locus in each generation."""
    locus = context["age"] % 9
    goal = context["goal"].at[locus].set(~genomes[fitness.best(), locus])
    mean = 0.9 * context["mean"] + 0.1 * fitness.extras["first"].mean()
    return {"goal": goal, "age": context["age"] + 1, "mean": mean}


FIRST = {"goal": np.zeros(9, bool), "age": 0, "mean": 0.0}
MOVING = problems.from_function(matches, 9, context=FIRST, update=chase)
EVERYTHING = {"measure": {"genomes": lambda genomes: genomes}, "record": ["context"]}


@pytest.mark.thorough
def test_a_run_follows_an_obvious_loop_in_any_batch_sweep_or_resume(tmp_path):
    options = {"trials": 3, "sweep": {"problem.context": [FIRST, FIRST | {"age": 4}]}} | EVERYTHING
    results = jaxga.run(GA, MOVING, generations=12, batch_size=6, **options)
    for generations in (5, 12):
        resumed = jaxga.run(
            GA, MOVING, generations=generations, batch_size=1, checkpoint=tmp_path, **options
        )
    assert resumed.identical(results)
    jaxga.save(results, tmp_path / "saved.nc")
    assert jaxga.load(tmp_path / "saved.nc").identical(results)
    assert len(np.unique(results["context.mean"])) > 3

    trial, goal, mean = results.isel({"problem.context": 1, "trial": 2}), np.zeros(9, bool), 0
    for now, genomes in enumerate(trial.genomes.values):
        values = (genomes == goal).sum(1)
        assert (trial["recorded_context.goal"][now] == goal).all()
        assert trial.best_fitness[now] == values.max()
        goal[(now + 4) % 9] = ~genomes[values.argmax(), (now + 4) % 9]
        mean = 0.9 * mean + 0.1 * genomes[:, 0].mean()
    last = analysis.context(trial, MOVING)
    assert (
        (last["goal"] == goal).all() and last["age"] == 16 and last["mean"] == pytest.approx(mean)
    )
    assert MOVING.evaluate(goal[None], context=last).tolist() == [9]


@pytest.mark.thorough
def test_a_step_carries_the_context_also_under_scan():
    state = first = GA.init(0, MOVING)
    for key in range(4):
        genomes, before = GA.ask(state), state.context
        state, info = GA.step(key, state, MOVING)
        assert info.best_fitness == MOVING.evaluate(genomes, context=before).max()
    scanned, _ = jax.lax.scan(lambda s, k: GA.step(k, s, MOVING), first, jnp.arange(4))
    assert state.context["age"] == 4 and (scanned.context["goal"] == state.context["goal"]).all()
    with pytest.raises(jaxga.InputError, match=r"init\(key, problem\)"):
        jax.jit(GA.step)(0, GA.init(0, 9), MOVING)


class Drifting(problems.Problem):
    context: dict
    optimum: float  # A field may have the name of one of the base's own members.
    minimise = True

    def fitness(self, key, genome):
        return ((genome - self.context["at"]) ** 2).sum() + self.optimum

    def next_context(self, key, genomes, fitness):
        at = self.context["at"] + 0.02 * jax.random.normal(key, self.context["at"].shape)
        return {"at": at, "key": jax.random.fold_in(self.context["key"], 0)}


def drifting(length):
    context = {"at": jnp.zeros(length), "key": jax.random.key(0)}
    return Drifting(spaces.Around(np.ones(length)), context, 0.0)


@pytest.mark.slow
def test_a_strategy_tracks_an_optimum_that_drifts_in_each_trial_by_itself():
    lag = {"lag": lambda centre, context: abs(centre - context["at"]).max()}
    results = jaxga.run(jaxga.OpenES(16), drifting(3), trials=2, generations=400, measure=lag)
    assert abs(results["context.at"].diff("trial")).max() > 0.3 > results.lag[:, 200:].mean() * 3
    last = analysis.context(results.isel(trial=0), drifting(3))
    assert jnp.issubdtype(last["key"].dtype, jax.dtypes.prng_key)


@pytest.mark.thorough
def test_an_update_that_ignores_the_genomes_never_makes_them():
    program = compiled_chunk(jaxga.OpenES(1000), drifting(50_000), generations=9)
    assert program.memory_analysis().temp_size_in_bytes < 4 * 50_000 * 1000 / 10


def jumping(space, objectives=1):
    """Its optimum is at 3 for 60 generations, and then at 1, where all values are worse."""

    def fitness(x, context):
        at, floor = jnp.where(context < 60, 3, 1), jnp.where(context < 60, 0, 50)
        values = [((x - at - k) ** 2).sum() + floor for k in range(objectives)]
        return jaxga.Outcome(jnp.stack(values), extras={"first": x[0] + floor / 50})

    settings = {"minimise": True, "objectives": objectives}
    return problems.from_function(fitness, space, context=0, update=lambda c, *_: c + 1, **settings)


REALS, WHOLE = spaces.Reals(-5, 5, 2), spaces.Integers(-5, 5, 2)
KEEPING = {
    "ga": (jaxga.GA(20), REALS),
    "plus": (jaxga.MuPlusLambda(8, parents=3), WHOLE),
    "sga": (jaxga.SGA(30, crossover="auto", mutation="auto"), WHOLE),
    "de": (jaxga.DE(20), WHOLE),
    "annealing": (jaxga.SimulatedAnnealing(4), WHOLE),
    "cmaes": (jaxga.CMAES(doublings=1), REALS),
    "gomea": (jaxga.GOMEA(), WHOLE),
    "islands": (jaxga.Islands(jaxga.GA(8), 2), WHOLE),
    "map": (jaxga.MAPElites(20, {"first": (-5.5, 5.5, 11)}), WHOLE),
}


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(("algorithm", "space"), KEEPING.values(), ids=KEEPING)
def test_each_algorithm_follows_an_optimum_that_jumps_and_its_best_is_the_best_now(
    algorithm, space
):
    problem = jumping(space)
    results = jaxga.run(algorithm, problem, generations=400, keep_best=2).isel(trial=0)
    now = problem.evaluate(results.top_genome.values, context=399)
    np.testing.assert_allclose(results.top_fitness, now, rtol=1e-6)
    assert results.best_genome_fitness == results.top_fitness[0] == pytest.approx(50, abs=0.01)
    assert results["best_extras.first"] == pytest.approx(2, abs=0.1)
    if "map_fitness" in results:
        filled = results.dropna("first", subset=["map_fitness"])
        assert (filled.map_fitness >= 50).all() and (
            filled.map_genome[:-1, 0] + 1 == filled["first"][:-1]
        ).all()


@pytest.mark.thorough
@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize(
    "algorithm", [jaxga.NSGA3(12, directions=[[1, 2], [2, 1]]), jaxga.GSEMO(8), jaxga.SMSEMOA(8)]
)
def test_a_front_is_the_front_now(algorithm):
    results = jaxga.run(algorithm, jumping(WHOLE, 2), generations=300).isel(trial=0)
    front = results.front_fitness[: results.front_size.item()].values
    assert np.unique(front, axis=0).tolist() == [[50, 52], [51, 51], [52, 50]]


def test_a_step_scores_the_parents_again():
    ea, problem = jaxga.MuPlusLambda(4, parents=2), jumping(WHOLE)
    state, _ = jax.lax.scan(
        lambda s, k: ea.step(k, s, problem), ea.init(0, problem), jnp.arange(62)
    )
    parents, fitness = ea.survivors(state)
    assert (fitness.values == problem.evaluate(parents.genomes, context=61)).all()


class Hoarding(jaxga.Algorithm):
    def start(self, state):
        return jaxga.Fitness.worst()

    def breed(self, key, state, fitness):
        return state.packed, fitness[0]


def with_update(update, context=0):
    problem = problems.from_function(lambda g, context: g.sum(), 9, context=context, update=update)
    return jaxga.run(GA, problem, generations=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: with_update(lambda c, g, f: f.values), r"as int32\[20\].*it was int32\[\]"),
        (lambda: with_update(lambda c, g, f: c + 0.5), "must keep its shape and type"),
        (lambda: with_update(lambda c, g, f: {"b": 1}, {"a": 1}), "entries that it had"),
        (lambda: with_update(lambda c, g, f: None), "entries that it had"),
        (lambda: with_update(chase, None), "needs a first context"),
        (lambda: with_update(chase, {"name": "text"}), "only arrays and numbers"),
        (lambda: problems.from_function(lambda g, c: 0, 9, context=0), "by that name"),
        (lambda: jaxga.run(Hoarding(), MOVING, generations=2), "Define survivors or rescore"),
        (lambda: jaxga.run(GA, MOVING, stagnation=2), "cannot stagnate"),
        (lambda: jaxga.solve(MOVING), "no one best genome"),
        (lambda: problems.onemax(9).evaluate(np.ones((1, 9)), context=1), "has no context"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jaxga.InputError, match=message):
        call()


@pytest.mark.thorough
@pytest.mark.parametrize("inner", [jaxga.SGA(20), jaxga.GA(20)], ids=["SGA", "GA"])
def test_a_second_population_can_be_the_context(inner):
    def update(others, genomes, fitness, key):
        return inner.tell(key, others, others.genomes.sum(1))[0]

    problem = problems.from_function(
        lambda genome, context: (genome != context.genomes).sum(),
        40,
        context=inner.init(0, 40),
        update=update,
    )
    measure = {
        "theirs": lambda context: context.genomes.mean(),
        "ours": lambda genomes: genomes.mean(),
    }
    results = jaxga.run(GA, problem, trials=2, generations=80, measure=measure)
    last = results.isel(recorded_generation=-1)
    assert (last.theirs > 0.8).all() and (last.ours < 0.2).all()  # Ours flee from theirs.


@pytest.mark.thorough
def test_the_manuals_coevolution_agrees_with_numpy():
    ours = runpy.run_path(str(ROOT / "docs/examples/coevolution.py"))["results"]
    rng = np.random.default_rng(0)

    def bred(genomes, values):
        weights = np.maximum(0, 1 + (values - values.mean()) / (values.std() or np.inf))
        spins = (rng.random() + np.arange(30)) / 30 * weights.sum()
        a, b = genomes[rng.permutation(np.searchsorted(weights.cumsum(), spins))].reshape(2, 15, 10)
        swaps = (a ^ b) & (rng.random(a.shape) < 0.5)
        return np.vstack([a ^ swaps, b ^ swaps]) ^ (rng.random(genomes.shape) < 0.1)

    def trial():
        hosts, parasites = rng.random((2, 30, 10)) < 0.5
        for _ in range(200):
            yield hosts[:, 0].mean(), parasites[:, 0].mean()
            matches = (hosts[:, None] == parasites[None]).sum(2)
            hosts, parasites = bred(hosts, -matches.sum(1)), bred(parasites, matches.sum(0))

    theirs = np.array([list(trial()) for _ in range(30)]).transpose(2, 0, 1)
    lags = [
        ((a[:, :-3] - 0.5) * (b[:, 3:] - 0.5)).mean(1)
        for a, b in (theirs, (ours.hosts.values, ours.parasites.values))
    ]
    assert stats.ttest_ind(*lags).pvalue > ALPHA and stats.ttest_1samp(lags[1], 0).pvalue < ALPHA
