import tracemalloc

import jax
import numpy as np
import pytest
from cases.runs import GA, run, run_formulas
from helpers import compiled_chunk, traced

import jaxga
from jaxga import problems, spaces
from jaxga._common import resources
from jaxga._engine import sizing
from jaxga._engine.program import BatchProgram
from jaxga._kernels import for_platform


@pytest.mark.thorough
def test_a_batch_is_sized_by_the_compilers_figure(monkeypatch):
    sizes, launch = set(), BatchProgram.advance
    with for_platform("gpu"):
        whole = run_formulas()
        monkeypatch.setattr(
            BatchProgram, "advance", lambda self, *args: sizes.add(self.size) or launch(self, *args)
        )
        monkeypatch.setattr(
            sizing, "planned_bytes", lambda own: 10**6 * len(jax.tree.leaves(own.out_info)[0])
        )
        monkeypatch.setattr(resources, "free_bytes", lambda devices: 3.5e6)
        assert run_formulas().identical(whole)
        assert sizes == {2}
        with pytest.raises(MemoryError, match="Lower batch_size"):
            run_formulas(batch_size=4)


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_a_device_that_runs_out_of_memory_names_the_mend(error, monkeypatch, tmp_path):
    launch = BatchProgram.advance

    def failing(self, inputs, carry, start, count):
        if len(calls) > 1:
            raise error("RESOURCE_EXHAUSTED: out of memory")
        return launch(self, inputs, carry, start, count)

    calls, options = [], {"checkpoint": tmp_path, "generations": 9}
    with monkeypatch.context() as patch, pytest.raises(MemoryError, match="Lower batch_size"):
        patch.setattr(BatchProgram, "advance", failing)
        run(**options, callback=calls.append, callback_every=3)
    assert np.load(tmp_path / "checkpoint.npz")["0/carry/state.generation"].tolist() == [6] * 3
    assert run(**options).identical(run(generations=9))


def test_a_budget_whose_history_cannot_fit_is_refused_at_once(compilations):
    with pytest.raises(MemoryError, match="Lower max_evaluations or trials or set history=False"):
        jaxga.run(jaxga.MuPlusLambda(), problems.onemax(20), trials=20000, max_evaluations=10**9)
    assert not compilations


def test_planned_memory_is_never_below_the_compilers():
    program = compiled_chunk(GA, problems.onemax(40), generations=9)
    found = program.memory_analysis()
    assert (
        sizing.planned_bytes(program)
        >= found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes
    )


def test_a_huge_sweep_is_refused_with_its_count():
    with pytest.raises(jaxga.InputError, match="100,000,000 cells"):
        run_formulas(sweep={"elites": range(10**4), "population_size": range(10**4)})


@pytest.mark.thorough
def test_memory_does_not_grow_with_the_populations():
    ga, problem = jaxga.SGA(64), problems.onemax(8192)
    run(problem, ga, trials=1, generations=1)
    tracemalloc.start()
    run(problem, ga, trials=1, generations=3000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000 * 64 * 8192 / 8 / 50


@pytest.mark.parametrize(
    ("genomes", "length", "size"), [(100, 20_000, 1), (100, 32, 10), (100, 1000, 5), (500, 200, 1)]
)
@pytest.mark.cpu
def test_batch_sizes_on_a_cpu(genomes, length, size):
    found = traced(jaxga.SGA(genomes), problems.onemax(length), generations=1)
    assert sizing.cpu_batch(found, trials=20, workers=2) == size


def test_a_python_function_counts_the_whole_population_of_a_strategy(monkeypatch):
    monkeypatch.setattr(resources, "host_bytes", lambda: 4 * 10**9)
    problem = problems.from_host(np.sum, spaces.Around(np.zeros(100_000, "f4")))
    with pytest.raises(MemoryError, match=r"needs about 26\.2 GB"):
        jaxga.run(jaxga.OpenES(2**14), problem, generations=1)
    with pytest.raises(MemoryError, match=r"function's input needs about 6\.6 GB"):
        jaxga.run(jaxga.OpenES(2**10), problem, trials=2, generations=1)
