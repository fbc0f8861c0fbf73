import math
import re

import jax.numpy as jnp
import numpy as np
import pytest
from cases.runs import run
from helpers import invoke, random_bits

import jaxga
from jaxga import analysis, problems
from jaxga._kernels import for_platform


@pytest.mark.thorough
def test_records_describe_the_evaluated_population():
    problem, start = problems.staircase(10, 2, 0.3, 0, cardinality=2), random_bits(2, 30, 40)
    results = run(
        problem,
        trials=2,
        batch_size=2,
        generations=61,
        genomes=start,
        record=[
            "one_frequency",
            "stage_frequency",
            "step_frequency",
            "clamped",
            "final_population",
        ],
        measure={"genomes": lambda genomes, fitness: genomes, "top": lambda _, f: f.max()},
        record_every=4,
    )
    genomes, sampled = results.genomes.values, results.sel(generation=results.recorded_generation)
    assert results.recorded_generation.values.tolist() == list(range(0, 61, 4))
    np.testing.assert_array_equal(genomes[:, 0], start)
    np.testing.assert_array_equal(genomes[:, -1], results.final_population)
    stages = genomes.reshape(2, 16, 30, 2, 10, 2).all(-1)
    np.testing.assert_allclose(results.one_frequency, genomes.mean(2), rtol=1e-7)
    np.testing.assert_allclose(results.stage_frequency, stages.mean(2), rtol=1e-7)
    np.testing.assert_allclose(results.step_frequency, stages.cumprod(-1).mean(2), rtol=1e-7)
    fitness = np.reshape(problem.evaluate(genomes.reshape(-1, 40)), (2, 16, 30))
    np.testing.assert_allclose(sampled.mean_fitness, np.mean(fitness, 2), atol=1e-6)
    np.testing.assert_array_equal(sampled.best_fitness, results.top)
    np.testing.assert_array_equal(sampled.clamped_loci, results.clamped.sum("locus"))
    assert results.clamped.any()
    np.testing.assert_array_equal(
        results.best_genome_generation, results.best_fitness.argmax("generation")
    )


@pytest.mark.thorough
def test_large_integers_and_minimising_report_the_users_own_values():
    problem = problems.from_function(lambda g: 2**30 + g.sum(), 12, minimise=True)
    results = run(problem, target=2**30)
    assert results.goal == "minimise"
    assert (results.best_genome_fitness == 2**30).all()
    assert not results.best_genome.any()
    assert (results.mean_fitness > results.best_fitness).all()


@pytest.mark.thorough
def test_nans_and_infeasible_results_are_counted_and_warned_of():
    problem = problems.from_function(
        lambda g: jnp.where(g[0], math.nan, g.sum(dtype="float32")),
        12,
        violation=lambda g: 1 + g[:4].sum(),
    )
    with pytest.warns(UserWarning) as caught:
        results = run(problem, target=0, genomes=np.arange(30)[:, None] < [7] + [15] * 11)
    assert re.search(
        "gave NaN.*3 trials found no feasible", " ".join(str(w.message) for w in caught)
    )
    assert (results.nan_count[:, 0] == 7).all()
    assert (results.stop_reason == "generations").all()
    assert (results.best_genome_violation == 1).all()
    assert (results.best_genome_fitness == results.best_genome.sum("locus")).all()


SMALL, ONEMAX = jaxga.SGA(12), problems.onemax(24)


PLUS, LEADING = jaxga.MuPlusLambda(), problems.leading_ones(20)


ENDS = [
    "best_genome",
    "best_genome_fitness",
    "best_genome_generation",
    "evaluations",
    "stop_reason",
]


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("name", ["cpu", "gpu"])
def test_a_run_without_history_ends_as_one_with_it(name, tmp_path):
    def run(**options):
        with for_platform(name):
            return jaxga.run(PLUS, LEADING, trials=9, target=20, **{"generations": 400} | options)

    whole, ends = run(), run(history=False)
    assert set(ends.stop_reason.values) == {"target", "generations"}
    assert ends[ENDS].equals(whole[ENDS])
    assert set(ends.dims) == {"trial", "locus"}
    assert "improvements" not in ends
    run(history=False, generations=100, checkpoint=tmp_path)
    assert run(history=False, checkpoint=tmp_path).identical(ends)
    with pytest.raises(jaxga.InputError, match="history was false"):
        run(checkpoint=tmp_path)


def test_a_run_without_history_still_counts_nan():
    problem = problems.from_function(lambda g: jnp.where(g[0], math.nan, 1.0), 24)
    with pytest.warns(UserWarning, match="gave NaN"):
        whole, ends = (
            jaxga.run(SMALL, problem, generations=9, history=own) for own in (True, False)
        )
    assert ends.nan_count.equals(whole.nan_count.sum("generation"))


def test_what_needs_a_history_says_so(tmp_path):
    (tmp_path / "e.toml").write_text(
        "history = false\ntrials = 3\ngenerations = 9\nalgorithm.population_size = 12\n"
        'problem = { kind = "onemax", length = 24 }\nsweep.mutation_rate = [0.01, 0.1]'
    )
    done = invoke("run", tmp_path / "e.toml", "--out", tmp_path, "--device", "cpu")
    assert (done.exit_code, "best_genome_fitness" in done.stdout) == (0, True)
    ends = jaxga.load(tmp_path / "e.nc")
    assert analysis.summary(ends).index.tolist() == [0.01, 0.1]
    assert analysis.best_genome(ends).sum() == ends.best_genome_fitness.max()
    analysis.to_csv(ends, tmp_path / "e.csv")
    assert len((tmp_path / "e.csv").read_text().splitlines()) == 1 + 2 * 3
    for ask in (
        analysis.curve,
        analysis.plot_performance,
        lambda own: analysis.success_rate(own, 20),
        lambda own: analysis.best_so_far(own, 50),
        lambda _: jaxga.run(SMALL, ONEMAX, generations=9, history=False, record=["one_frequency"]),
    ):
        with pytest.raises(jaxga.InputError, match="history=False"):
            ask(ends.isel(mutation_rate=0))
