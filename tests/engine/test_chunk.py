from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.runs import GA, run_formulas
from helpers import compiled_chunk, traced

import jaxga
from jaxga import problems, spaces
from jaxga._engine import batch, sizing
from jaxga._engine import rounds as runner
from jaxga._kernels import for_platform


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize("name", ["gpu", "tpu"])
def test_an_accelerators_bits_hold_under_any_batch_sweep_or_resume(name, tmp_path):
    with for_platform(name):
        whole = run_formulas()
        assert len(set(whole.generations_run.values)) > 1
        assert (whole.best_genome_fitness > 160).all()
        run_formulas(generations=45, trials=3, batch_size=1, checkpoint=tmp_path)
        assert run_formulas(batch_size=1, checkpoint=tmp_path).identical(whole)
        swept = run_formulas(trials=2, sweep={"mutation_rate": [0.3, 0.01]}).isel(
            mutation_rate=1, drop=True
        )
    assert swept.best_genome.equals(whole.best_genome[:2])


@pytest.mark.thorough
def test_an_accelerators_chunks_record_what_the_cpus_do():
    """With operators whose bits are the same on both paths, all results are."""
    ga = jaxga.SGA(30, selection=jaxga.TournamentSelection(), mutation=jaxga.SingleFlipMutation())
    options = {
        "trials": 3,
        "generations": 150,
        "record": ["step_frequency", "final_population"],
        "record_every": 7,
        "stagnation": 40,
    }
    on_cpu = jaxga.run(ga, problems.staircase(10, 2, 0.3, 1.0, cardinality=2), **options)
    with for_platform("gpu"):
        assert jaxga.run(
            ga, problems.staircase(10, 2, 0.3, 1.0, cardinality=2), **options
        ).identical(on_cpu)


@pytest.mark.thorough
def test_state_stays_on_an_accelerator_and_is_donated(monkeypatch):
    commits, commit = [], batch.Batch.commit
    monkeypatch.setattr(
        batch.Batch, "commit", lambda self: commits.append(self.generation) or commit(self)
    )
    with for_platform("gpu"):
        jaxga.run(GA, problems.onemax(40), trials=4, generations=500)
        program = compiled_chunk(GA, problems.onemax(40), trials=4, generations=500)
    assert commits == [500]
    assert program.memory_analysis().alias_size_in_bytes >= 4 * 30 * 8


def test_a_slow_accelerator_still_uses_the_whole_of_each_chunk(monkeypatch):
    monkeypatch.setattr(runner, "ROUND_SECONDS", 0)
    monkeypatch.setattr(runner, "OVERHEAD_SHARE", np.inf)
    seen = []
    with for_platform("gpu"):
        run_formulas(
            stagnation=None, callback=lambda so_far: seen.append(int(so_far.generations_run.max()))
        )
    assert seen == [75, 150]


@pytest.mark.thorough
def test_many_batches_still_advance_by_long_strides(monkeypatch):
    turns, advance = [], batch.Batch.advance
    monkeypatch.setattr(batch.Batch, "advance", lambda *args: turns.append(advance(*args)))
    # On this clock only the turns take time, and one for each batch already fills a round.
    clock = SimpleNamespace(monotonic=lambda: len(turns) * runner.TURN_SECONDS)
    monkeypatch.setattr(runner, "time", clock)
    monkeypatch.setattr(runner, "ROUND_SECONDS", 4 * runner.TURN_SECONDS)
    run_formulas(stagnation=None, batch_size=1, checkpoint_every=0)
    assert len(turns) == 4 * 3  # Of 1, 32 and the other 117 generations.


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize(
    ("options", "computed"),
    [
        ({"generations": 3}, 3),
        ({"generations": 10, "callback": lambda _: None, "callback_every": 1}, 10),
        pytest.param({"generations": 300}, 300, marks=pytest.mark.thorough),
        pytest.param({"max_evaluations": 4 * 7}, 7, marks=pytest.mark.thorough),
    ],
)
def test_an_accelerator_computes_only_the_generations_asked_for(options, computed, monkeypatch):
    passes, launch = [], batch.Batch._launch

    def counting(self, *args):
        passes.append(self.executable.chunk.rows)
        return launch(self, *args)

    monkeypatch.setattr(batch.Batch, "_launch", counting)
    with for_platform("gpu"):
        jaxga.run(jaxga.SGA(4), problems.onemax(8), **options)
    assert sum(passes) == computed


def test_a_fixed_chunk_wastes_little():
    for period in range(1, 3000):
        rows = sizing.fixed_length(period, 128)
        assert min(period, 16) <= rows <= 128
        assert -period % rows <= period / 8


@pytest.mark.parametrize(
    ("fitness", "most"),
    [
        (lambda x: x.sum(), 128),
        (lambda x: jax.lax.fori_loop(0, 1000, lambda _, y: jnp.sin(y), x).sum(), 2),
        (lambda x: jax.lax.while_loop(lambda y: y < 9, lambda y: y + 1, x[0]), 1),
        (lambda x: jnp.linalg.matrix_power(jnp.resize(x, (500, 500)), 4).sum(), 8),
    ],
)
def test_a_costly_fitness_gets_short_chunks(fitness, most):
    problem = problems.from_function(fitness, spaces.Reals(0, 1, 4))
    with for_platform("gpu"):
        rows, _ = sizing.chunk_length(traced(jaxga.DE(100), problem, generations=10**6), 1)
    assert most / 2 <= rows <= most
