"""Populations that change their size."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ALPHA, ROOT, assert_distribution
from scipy import stats

import jaxga
from jaxga import analysis, problems
from jaxga._fitness.active import only_first

pytestmark = pytest.mark.usefixtures("lenient")


class Breathing(jaxga.Algorithm):
    """Random search with 1 to 4 genomes. The rows that do not count are the optimum."""

    def start(self, state):
        return state.genomes[0, :2].sum(dtype="int32")

    def active(self, state):
        return 1 + (state.memory + state.generation) % 4

    def breed(self, key, state, fitness):
        genomes = state.space.sample(key, 6).genomes
        counts = jnp.arange(6) < 1 + (state.memory + state.generation + 1) % 4
        return jnp.where(counts[:, None], genomes, True), state.memory

    def report(self, state):
        return {"twice": 2 * state.generation}


SEEN = {"measure": {"genomes": lambda genomes: genomes}, "record": ["one_frequency"]}


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("kind", ["int", "float", "python"])
def test_only_the_active_rows_count(kind):
    calls = []
    problem = {
        "int": problems.onemax(30),
        "float": problems.from_function(lambda g: g.sum() * 1.0, 30),
        "python": problems.from_host(lambda g: calls.append(1) or g.sum(), 30),
    }[kind]
    results = jaxga.run(Breathing(6), problem, trials=3, max_evaluations=50, keep_best=2, **SEEN)
    assert len(calls) == (kind == "python") * results.evaluations.sum()
    assert (results.stop_reason == "max_evaluations").all() and not results.nan_count.any()
    for _, trial in results.groupby("trial"):
        trial = trial.squeeze("trial")
        sizes = trial.active.values[: int(trial.generations_run)]
        rows = [own[:size] for own, size in zip(trial.genomes.values, sizes, strict=False)]
        values = np.vstack(rows).sum(1)
        assert trial.evaluations == trial.active.sum() == len(values)
        assert len(values) <= 50 < len(values) + sizes[-1] % 4 + 1
        assert trial.best_genome_fitness == trial.top_fitness[0] == values.max() < 30
        np.testing.assert_allclose(
            trial.mean_fitness[: len(rows)], [r.sum(1).mean() for r in rows], 1e-6
        )
        np.testing.assert_allclose(
            trial.one_frequency[: len(rows)], [r.mean(0) for r in rows], 1e-6
        )
        assert analysis.evaluations_to(trial, values.max()) == values.argmax() + 1
        assert analysis.best_so_far(trial, 20) == values[:20].max()
    curve = analysis.curve(results, "best_so_far", x="evaluations")["mean"]
    assert curve[-1] == results.best_genome_fitness.mean() and curve.evaluations[-1] <= 50


@pytest.mark.thorough
def test_a_resume_a_merge_and_no_history_count_alike(tmp_path):
    def run(budget=200, **options):
        options = {"trials": 4, "target": 20, "max_evaluations": budget} | options
        return jaxga.run(Breathing(6), problems.onemax(30), **options)

    whole, ends = run(), run(history=False)
    for budget in (9, 9, 200):
        assert run(budget, checkpoint=tmp_path).identical(run(budget))
    assert jaxga.merge([run(trials=range(k, k + 2)) for k in (0, 2)]).identical(whole)
    assert analysis.evaluations_to(ends).equals(analysis.evaluations_to(whole))
    assert ends.evaluations.equals(whole.evaluations)
    assert (ends.twice == 2 * (ends.generations_run - 1)).all()


def test_step_and_tell_heed_it():
    search, calls = Breathing(6), []
    state = search.init(0, 30)
    count = int(search.active(state))
    _, info = search.step(0, state, problems.from_host(lambda g: calls.append(1) or g.sum(), 30))
    assert len(calls) == count == info.report["active"] and info.nan_count == 0
    _, info = search.tell(0, state, np.arange(6))
    assert (info.best_fitness, info.mean_fitness) == (count - 1, (count - 1) / 2)


def test_bad_input():
    class Fraction(Breathing):
        def active(self, state):
            return 2.5

    with pytest.raises(jaxga.InputError, match="one whole number, not float32"):
        jaxga.run(Fraction(6), problems.onemax(9), generations=2)
    with pytest.raises(jaxga.InputError, match="a fixed size"):
        jaxga.Islands(Breathing(6))
    with pytest.raises(jaxga.InputError, match="must be at least that"):
        jaxga.MuCommaLambda(3, parents=4)


def example(name):
    return runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))


def slow_comma(rng, n):
    """The evaluations of the self-adjusting (1, λ) EA on OneMax, from the number of ones alone."""
    ones, size, spent = rng.binomial(n, 0.5), 1.0, 1
    while True:
        count = round(size)
        children = ones + rng.binomial(n - ones, 1 / n, count) - rng.binomial(ones, 1 / n, count)
        if children.max() == n:
            return spent + children.argmax() + 1
        size = np.clip(size / 1.5 if children.max() > ones else size * 1.5, 1, 128)
        ones, spent = children.max(), spent + count


@pytest.mark.slow
@pytest.mark.thorough
def test_the_self_adjusting_comma_ea_has_its_known_running_times():
    kind, rng = example("self_adjusting")["SelfAdjustingComma"], np.random.default_rng(0)
    options = {"target": 100, "history": False, "generations": 5000}
    sweep = {"success_rate": [1.0, 20.0]}
    results = jaxga.run(kind(), problems.onemax(100), trials=200, sweep=sweep, **options)
    ours = analysis.evaluations_to(results).isel(success_rate=0)
    assert stats.mannwhitneyu(ours, [slow_comma(rng, 100) for _ in range(400)]).pvalue > ALPHA
    # It takes linear time for a small success rate, and exponential time from 18 on.
    assert results.generations_run[0].mean() < 300 and analysis.success_rate(results)[1] == 0


@pytest.mark.slow
def test_the_one_plus_lambda_lambda_ga_takes_linear_time():
    kind = example("one_plus_lambda_lambda")["OnePlusLambdaLambda"]
    sweep = [{"problem.length": n, "target": n} for n in (100, 400)]
    ga, ea = (
        analysis.scaling_law(
            jaxga.run(own, problems.onemax(9), trials=n, sweep=sweep, history=False)
        )
        for own, n in ((kind(32), 12), (jaxga.MuPlusLambda(), 200))
    )
    assert ga.exponent[1] < 1.1 and ga.exponent[2] > 1 and ga.exponent[0] < ea.exponent[1]


@pytest.mark.thorough
def test_a_measure_and_a_rule_for_stopping_see_no_padding():
    measure = {
        "least": lambda fitness: fitness.min(),
        "most": lambda genomes: genomes.sum(1).max(),
        "mean": lambda fitness, active: fitness.mean(where=jnp.arange(6) < active),
    }
    options = {"generations": 9, "measure": measure, "stop": lambda genomes: genomes.all(1).any()}
    results = jaxga.run(Breathing(6), problems.onemax(30), **options)
    assert results.generations_run == 9
    assert (results.least > 0).all()
    np.testing.assert_array_equal(results.most, results.best_fitness)
    np.testing.assert_allclose(results["mean"], results.mean_fitness, rtol=1e-6)


@pytest.mark.parametrize(
    "measure",
    [
        lambda fitness: fitness.mean(),
        lambda fitness: jnp.median(fitness),
        lambda genomes: genomes.T * 1.0 @ genomes,
        lambda fitness: jnp.bincount(fitness, length=31),
    ],
)
def test_a_measure_that_would_count_the_padding_is_refused(measure):
    with pytest.raises(jaxga.InputError, match="Give it the argument active"):
        jaxga.run(Breathing(6), problems.onemax(30), generations=1, measure={"m": measure})


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(
    ("selection", "chances"),
    [
        (jaxga.TournamentSelection(2), [3 / 16, 7 / 16, 1 / 16, 5 / 16]),
        (jaxga.RankSelection(0.5), [5 / 24, 9 / 24, 3 / 24, 7 / 24]),
        (jaxga.TruncationSelection(0.5), [0, 1 / 2, 0, 1 / 2]),
        (jaxga.ProportionalSelection(), [0.2, 0.4, 0.1, 0.3]),
        (jaxga.SUSSelection(cap=1), np.array([1 - 0.2**0.5, 1, 0, 1]) / (3 - 0.2**0.5)),
    ],
)
def test_selection_picks_as_if_there_were_no_padding(selection, chances):
    def picks(values, active):
        fitness = only_first(jaxga.Fitness.of(values), active)
        return jaxga.operators.select(0, fitness, 6000, selection)

    values = jnp.array([2, 4, 1, 3, 9, 9, 9])
    assert_distribution(jax.jit(picks)(values, 4), [*chances, 0, 0, 0])
    assert not jax.jit(picks)(0 * values, 1).any()
