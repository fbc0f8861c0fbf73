import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.runs import GA, run_formulas
from helpers import compiled_chunk, traced

import jaxga
from jaxga import problems, spaces
from jaxga._engine import driver, sizing
from jaxga._engine.program import BatchProgram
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
@pytest.mark.cpu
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
    fetched, get, rounds = set(), jax.device_get, []

    def noting(tree):
        fetched.update(np.shape(leaf) for leaf in jax.tree.leaves(tree))
        return get(tree)

    monkeypatch.setattr(jax, "device_get", noting)
    options = {"trials": 4, "generations": 500}
    with for_platform("gpu"):
        jaxga.run(GA, problems.onemax(40), **options, callback=rounds.append, callback_every=100)
        program = compiled_chunk(GA, problems.onemax(40), **options)
    assert len(rounds) == 5
    assert (4, 2) in fetched and (4, 30, 2) not in fetched  # The best genomes, and no population.
    assert program.memory_analysis().alias_size_in_bytes >= 4 * 30 * 8


@pytest.mark.cpu
@pytest.mark.parametrize(("options", "selects"), [({}, False), ({"stagnation": 9}, True)])
def test_only_a_run_whose_trials_can_stop_selects_over_its_state(options, selects):
    class Counting(jaxga.Algorithm):
        def breed(self, key, state, fitness):
            return state.genomes + 1, state.memory

    problem = problems.from_function(jnp.sum, spaces.Integers(0, 10**6, 7))
    with for_platform("gpu"):
        program = compiled_chunk(Counting(5), problem, trials=3, generations=64, **options)
    assert bool(re.search(r"u32\[3,5,7\]\S* select\(", program.as_text())) == selects


@pytest.mark.thorough(but_first=True)
@pytest.mark.cpu
@pytest.mark.parametrize("every", [1, 4, 50, 300])
def test_a_snapshot_makes_no_other_generation_wait(every):
    """A GPU waits for the host at each `conditional`, and at each test of an uncounted loop."""
    options = {"generations": 600, "record": ["one_frequency"], "record_every": every}
    with for_platform("gpu"):
        found = traced(GA, problems.onemax(40), **options)
    program = BatchProgram(found, found.group.plan.devices, 1, 1)
    assert program.chunk.fixed and program.chunk.rows >= 50
    text = next(program.compilations(starts=False))().as_text()
    assert text.count(" conditional(") == (every > program.chunk.rows)
    assert text.count(" while(") == text.count("known_trip_count")


@pytest.mark.thorough
def test_a_slow_accelerator_still_uses_the_whole_of_each_chunk(monkeypatch):
    monkeypatch.setattr(driver, "ROUND_SECONDS", 0)
    monkeypatch.setattr(driver, "OVERHEAD_SHARE", np.inf)
    seen = []
    with for_platform("gpu"):
        run_formulas(
            stagnation=None, callback=lambda so_far: seen.append(int(so_far.generations_run.max()))
        )
    assert seen == [126, 150]  # The most generations that end at a snapshot, and the rest.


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
    passes, launch = [], BatchProgram.advance

    def counting(self, *args):
        passes.append(self.chunk.rows)
        return launch(self, *args)

    monkeypatch.setattr(BatchProgram, "advance", counting)
    with for_platform("gpu"):
        jaxga.run(jaxga.SGA(4), problems.onemax(8), **options)
    assert sum(passes) == computed


@pytest.mark.parametrize("every", [1, 7, 50, 200, 257])
def test_a_fixed_chunk_is_long_and_fills_its_period_if_it_can(every):
    for period in range(1, 1500):
        rows = sizing.fixed_length(period, every, 128)
        assert min(period, 128) / 8 <= rows <= min(period, 128)
        if every == 1 and any(period % n == 0 for n in range(16, 129)):
            assert period % rows == 0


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
        rows = sizing.chunk_length(traced(jaxga.DE(100), problem, generations=10**6), 1)
    assert most / 2 <= rows <= most
