import functools
import math
import os
import signal
import time
from types import SimpleNamespace

import numpy as np
import pytest
import tensorboardX
import xarray as xr
from cases.runs import ONEMAX, run, run_formulas
from tensorboardX.proto.event_pb2 import Event

import jaxga
from jaxga import Outcome, problems
from jaxga._engine import batch, driver
from jaxga._tracing import compiling


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("batch_size", [1, 3])
def test_stopping(batch_size):
    full = run(ONEMAX, batch_size=batch_size, generations=200).best_fitness.values
    results = run(ONEMAX, batch_size=batch_size, generations=10**9, target=38)
    ends = (full >= 38).argmax(1) + 1
    assert len(set(ends)) > 1
    assert results.generations_run.values.tolist() == ends.tolist()
    assert (results.evaluations == 30 * ends).all()
    assert (results.best_genome.sum("locus") >= 38).all()
    assert (results.stop_reason == "target").all()
    for rows, whole, end in zip(results.best_fitness.values, full, ends, strict=True):
        assert rows.tolist() == [*whole[:end], *[whole[end - 1]] * (max(ends) - end)]

    results = run(ONEMAX, batch_size=batch_size, generations=None, stagnation=7)
    assert (results.generations_run == results.best_genome_generation + 8).all()
    assert (results.stop_reason == "stagnation").all()
    results = run(ONEMAX, batch_size=batch_size, max_evaluations=119)
    assert (results.evaluations == 90).all()
    assert (results.stop_reason == "max_evaluations").all()


@pytest.mark.filterwarnings("ignore:The run was interrupted")
@pytest.mark.parametrize(
    ("reason", "options"),
    [
        ("time_limit", {"time_limit": 0.2}),
        ("callback", {"callback": lambda so_far: so_far.generations_run.min() > 5}),
        (
            "interrupted",
            {"callback": lambda _: os.kill(os.getpid(), signal.SIGINT) or time.sleep(0.1)},
        ),
    ],
)
def test_an_early_end_keeps_what_was_done(reason, options, tmp_path):
    results = run(generations=None, checkpoint=tmp_path, **options)
    assert (results.stop_reason == reason).all()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    least, further = int(results.generations_run.min()), results.sizes["generation"] + 5
    straight = run(generations=further)
    assert results.mean_fitness[:, :least].equals(straight.mean_fitness[:, :least])
    assert run(generations=further, checkpoint=tmp_path).identical(straight)


@pytest.mark.thorough
@pytest.mark.cpu
def test_many_batches_still_advance_by_long_strides(monkeypatch):
    turns, load = [], batch.Batch._load
    monkeypatch.setattr(batch.Batch, "_load", lambda self: turns.append(1) or load(self))
    # On this clock only loading takes time, and that of each batch already fills a round.
    for module in (driver, batch):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: len(turns)))
    run_formulas(stagnation=None, batch_size=1, checkpoint_every=0)
    assert len(turns) == 4 * 3  # Of 1, 32 and the other 117 generations.


@pytest.mark.thorough
@pytest.mark.cpu
def test_stopped_trials_are_not_carried_for_long(monkeypatch):
    carried, launch = [], batch.BatchProgram.advance

    def noting(self, inputs, carry, start, count):
        carried.append(self.size * count)
        return launch(self, inputs, carry, start, count)

    monkeypatch.setattr(batch.BatchProgram, "advance", noting)
    options = {"trials": 4000, "target": 20, "history": False, "batch_size": 100}
    monkeypatch.setattr(driver.sizing, "MAX_ROWS", 32)
    results = jaxga.run(jaxga.MuPlusLambda(), problems.leading_ones(20), **options)
    assert sum(carried) < 1.25 * results.generations_run.sum()
    # The exact mean is (n**2 / 2) * ((1 - 1 / n) ** (1 - n) - (1 - 1 / n)), after the first genome.
    times, exact = results.evaluations - 1, 200 * (0.95**-19 - 0.95)
    assert abs(times.mean() - exact) < 4 * times.std() / math.sqrt(4000)


@pytest.mark.thorough
def test_more_cells_than_a_process_holds_programs_for_advance_together(monkeypatch):
    few = functools.lru_cache(2)(compiling._compilation.__wrapped__)
    monkeypatch.setattr(compiling, "_compilation", few)
    seen = []

    def note(so_far):
        seen.append(so_far.generations_run.values.ravel().tolist())
        return len(seen) == 2

    options = {"sweep": {"problem.length": [8, 9, 10]}, "callback": note, "callback_every": 5}
    jaxga.run(jaxga.MuPlusLambda(), problems.onemax(8), **options)
    assert seen == [[5] * 3, [10] * 3]
    assert few.cache_info().misses > 6  # They did take turns.


@pytest.mark.slow
def test_a_time_limit_leaves_no_cell_of_a_sweep_over_shapes_behind():
    options = {"sweep": {"problem.length": list(range(8, 42))}}
    jaxga.run(jaxga.MuPlusLambda(), problems.onemax(8), **options, time_limit=0)  # It compiles.
    done = jaxga.run(jaxga.MuPlusLambda(), problems.onemax(8), **options, time_limit=20)
    assert done.generations_run.min() > done.generations_run.max() / 3


@pytest.mark.cpu
def test_progress_moves_with_each_batch_and_reaches_the_end(monkeypatch):
    seen = []

    class Bar(driver.tqdm):
        def update(self, step):
            super().update(step)
            seen.append(self.n)

    monkeypatch.setattr(driver, "tqdm", Bar)
    run(trials=4, generations=500, batch_size=1, progress=True)
    assert seen == sorted(seen)
    assert seen[:4] == [0, 0, 0, 1]
    assert seen[-1] == 500


def test_a_callback_sees_each_population_with_its_fitness_and_extras():
    calls, seen = [], []
    problem = problems.from_host(
        lambda g: calls.append(g) or Outcome(sum(g), g[0] - 0.5, {"last": g[-1]}), 9, dtype=list
    )
    options = {"generations": 7, "record": ["final_population"], "callback": seen.append}
    jaxga.run(jaxga.SGA(4), problem, **options, callback_every=3)
    assert [so_far.generations_run.item() for so_far in seen] == [3, 6, 7]
    for so_far in seen:
        genomes = np.reshape(calls, (7, 4, 9))[so_far.generations_run.item() - 1]
        assert (so_far.final_population[0] == genomes).all()
        assert (so_far.final_fitness[0] == genomes.sum(1)).all()
        assert (so_far.final_violation[0] == genomes[:, 0] / 2).all()
        assert (so_far["final_extras.last"][0] == genomes[:, -1]).all()
    options["callback"] = lambda so_far: so_far.generations_run == 2
    assert jaxga.run(jaxga.SGA(4), problem, **options, callback_every=1).generations_run == 2


@pytest.mark.cpu
@pytest.mark.parametrize("every", [None, 4])
def test_a_callback_sees_each_row_once_and_can_log_it(every, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "ROUND_SECONDS", 0)
    monkeypatch.setattr(driver, "OVERHEAD_SHARE", np.inf)
    seen, writer = [], tensorboardX.SummaryWriter(tmp_path)

    def log(so_far):
        seen.append(so_far)
        for generation, value in so_far.best_fitness.mean("trial").to_series().items():
            writer.add_scalar("best", value, generation)

    options = {"measure": {"spread": lambda fitness: fitness.std()}, "record_every": 6}
    results = run(ONEMAX, target=36, callback=log, callback_every=every, **options)
    assert len(seen) > 2 and len(np.unique(results.generations_run)) > 1
    for name, dim in (("mean_fitness", "generation"), ("spread", "recorded_generation")):
        assert all(own.sizes[dim] for own in seen)  # The latest is there, even if it is not new.
        rows = xr.concat([own[name] for own in seen], dim)
        assert (rows if name == "mean_fitness" else rows.drop_duplicates(dim)).equals(results[name])

    writer.close()
    content, logged = next(tmp_path.iterdir()).read_bytes(), {}
    while content:  # A record is its size, a checksum, an event and another checksum.
        end = 12 + int.from_bytes(content[:8], "little")
        event, content = Event.FromString(content[12:end]), content[end + 4 :]
        logged.update((event.step, own.simple_value) for own in event.summary.value)
    assert logged == pytest.approx(dict(enumerate(results.best_fitness.mean("trial").values)))
