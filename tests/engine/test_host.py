import contextlib
import itertools
import os
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
from cases.host import run
from helpers import ROOT, wait_for

import jaxga
from jaxga._engine import driver


def saved_generations(folder):
    with np.load(folder / "checkpoint.npz") as archive:
        return archive["0/carry/state.generation"].tolist()


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt, SystemExit])
def test_any_exception_saves_the_finished_generations_where_they_were_meant(
    error, tmp_path, monkeypatch
):
    calls = itertools.count()
    monkeypatch.chdir(tmp_path)

    def fitness(genome):
        os.chdir("/")
        if next(calls) == 20 * 8 + 5:
            raise error
        return genome.sum()

    with pytest.raises(error):
        run(fitness, options={"checkpoint": "here"})
    assert saved_generations(tmp_path / "here") == [20, 20]
    assert run(fitness, options={"checkpoint": tmp_path / "here"}).equals(run(np.sum))


def test_callbacks_follow_the_clock_when_the_fitness_turns_slow(monkeypatch):
    """The clock is the test's own: it moves only when the fitness says so."""
    now, calls, seen = [0.0], itertools.count(), []
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def fitness(genome):
        now[0] += driver.ROUND_SECONDS * (next(calls) >= 40 * 8)
        return 0

    run(
        fitness,
        50,
        options={"callback": lambda so_far: seen.append(so_far.generations_run.max().item())},
    )
    assert seen[-10:] == list(range(41, 51))
    calls, now[0] = itertools.count(), 0
    cut = run(fitness, 50, options={"time_limit": driver.ROUND_SECONDS * 20})
    assert (cut.generations_run.values.tolist(), next(calls)) == ([42, 42], 40 * 8 + 20)


def test_a_resume_may_raise_max_evaluations(tmp_path):
    def until(budget, **options):
        return run(np.sum, None, options={"max_evaluations": budget, **options})

    until(20, checkpoint=tmp_path)
    assert until(50, checkpoint=tmp_path).identical(until(50))
    with pytest.raises(jaxga.InputError, match="max_evaluations was 50"):
        until(20, checkpoint=tmp_path)


@pytest.mark.slow(but_first=True)
@pytest.mark.system
@pytest.mark.parametrize("how", ["pool", "executor", "simulator", "sigterm"])
def test_a_signal_drops_the_generation_in_progress_and_saves_the_others(how, tmp_path, capfd):
    command = [sys.executable, ROOT / "tests" / "interrupted.py", how, tmp_path]
    process = subprocess.Popen(command, start_new_session=True)
    try:
        wait_for((tmp_path / "stuck").exists, process)
        # A terminal or a scheduler signals the whole group.
        os.killpg(process.pid, signal.SIGTERM if how == "sigterm" else signal.SIGINT)
        code = process.wait(60)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    out, err = capfd.readouterr()
    expected = (143, []) if how == "sigterm" else (0, ["interrupted", "5", "1.0"])
    assert (code, out.split()) == expected, err
    assert saved_generations(tmp_path) == [5]


def test_a_run_leaves_the_programs_own_handler_in_place(tmp_path):
    seen = []
    signal.signal(signal.SIGTERM, handler := lambda *_: seen.append("handler"))
    try:
        options = {"checkpoint": tmp_path}
        results = run(lambda genome: signal.raise_signal(signal.SIGTERM) or 1, 2, options=options)
    finally:
        after = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    assert after is handler and seen and (results.generations_run == 2).all()


@pytest.mark.thorough
def test_a_resume_notices_a_change_in_an_extra_and_lets_a_noisy_one_be(tmp_path):
    data, clock, options = [1], itertools.count(), {"checkpoint": tmp_path}

    def simulate(genome):
        return jaxga.Outcome(genome.sum(), extras={"mass": data[0], "seconds": next(clock)})

    run(simulate, 2, options=options)
    with warnings.catch_warnings(action="error"):
        run(simulate, 3, options=options)
    data[0] = 2
    with pytest.raises(jaxga.InputError, match="another value or extra"):
        run(simulate, 4, options=options)
