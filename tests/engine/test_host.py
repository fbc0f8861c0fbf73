import contextlib
import errno
import fcntl
import itertools
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pytest
from cases.host import run
from helpers import ROOT, wait_for

import jaxga
from jaxga._engine import rounds as runner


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
        now[0] += runner.ROUND_SECONDS * (next(calls) >= 40 * 8)
        return 0

    run(
        fitness,
        50,
        options={"callback": lambda so_far: seen.append(so_far.generations_run.max().item())},
    )
    assert seen[-10:] == list(range(41, 51))
    calls, now[0] = itertools.count(), 0
    cut = run(fitness, 50, options={"time_limit": runner.ROUND_SECONDS * 20})
    assert (cut.generations_run.values.tolist(), next(calls)) == ([42, 42], 40 * 8 + 20)


def test_a_changed_function_is_warned_of_and_the_best_genome_is_scored_again(tmp_path):
    def made(code, limit=9):
        return {
            "function": eval(f"lambda g: sum([{code} for x in g])"),
            "violation": lambda g: g.sum() - limit,
            "options": {"checkpoint": tmp_path},
        }

    before = run(**made("1 * x"))
    with pytest.warns(UserWarning, match="has changed.*another value"):
        after = run(**made("2 * x"))
    assert (after.best_genome_fitness == 2 * before.best_genome_fitness).all()
    with pytest.warns(UserWarning, match="has changed|no feasible"):
        assert (run(**made("2 * x", 0)).best_genome_violation > 0).all()


def test_a_resume_may_raise_max_evaluations(tmp_path):
    def until(budget, **options):
        return run(np.sum, None, options={"max_evaluations": budget, **options})

    until(20, checkpoint=tmp_path)
    assert until(50, checkpoint=tmp_path).identical(until(50))
    with pytest.raises(jaxga.InputError, match="max_evaluations was 50"):
        until(20, checkpoint=tmp_path)


@pytest.mark.parametrize("number", [errno.ENOSYS, 524])
def test_a_file_system_without_locks(number, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(number, "not supported")

    monkeypatch.setattr(fcntl, "flock", flock)
    options, owner = {"checkpoint": tmp_path}, tmp_path / "owner"
    for text, message in (
        (f"{socket.gethostname()} {os.getpid()}", "Another run"),
        ("elsewhere 1", "delete .*owner"),
    ):
        owner.write_text(text)
        with pytest.raises(jaxga.InputError, match=message):
            run(np.sum, options=options)
    owner.write_text(f"{socket.gethostname()} {2**22 + 1}")
    run(np.sum, options=options)
    assert (saved_generations(tmp_path), owner.exists()) == ([30, 30], False)


@pytest.mark.slow(but_first=True)
@pytest.mark.system
@pytest.mark.parametrize("how", ["pool", "executor", "simulator", "sigterm", "asleep"])
def test_a_signal_drops_the_generation_in_progress_and_saves_the_others(how, tmp_path, capfd):
    command = [sys.executable, ROOT / "tests" / "interrupted.py", how, tmp_path]
    process = subprocess.Popen(command, start_new_session=True)
    try:
        wait_for((tmp_path / "stuck").exists, process)
        if how != "asleep":  # A terminal or a scheduler signals the whole group.
            os.killpg(process.pid, signal.SIGTERM if how == "sigterm" else signal.SIGINT)
        code = process.wait(60)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    out, err = capfd.readouterr()
    expected = (143, []) if how == "sigterm" else (0, ["interrupted", "5", "1.0"])
    assert (code, out.split()) == expected, err
    assert saved_generations(tmp_path) == [5]


@pytest.mark.parametrize("own", ["nothing", "handler", "file"])
def test_a_run_leaves_the_programs_own_signal_settings_as_they_were(own):
    seen = []
    handler = (lambda *_: seen.append("handler")) if own == "handler" else signal.SIG_DFL
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    file = writer.fileno() if own == "file" else -1
    with reader, writer:
        signal.signal(signal.SIGURG, handler)
        signal.set_wakeup_fd(file)
        try:
            run(lambda genome: signal.raise_signal(signal.SIGURG) or 1, 1)
        finally:
            after = signal.signal(signal.SIGURG, signal.SIG_DFL), signal.set_wakeup_fd(-1)
        assert after == (handler, file)
        assert bool(seen) == (own == "handler")
        if own == "file":
            assert reader.recv(1, socket.MSG_DONTWAIT) == bytes([signal.SIGURG])
    assert "jaxga-waker" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.thorough
def test_a_resume_notices_a_change_in_an_extra_and_lets_a_noisy_one_be(tmp_path):
    data, clock, options = [1], itertools.count(), {"checkpoint": tmp_path}

    def simulate(genome):
        return jaxga.Outcome(genome.sum(), extras={"mass": data[0], "seconds": next(clock)})

    run(simulate, 2, options=options)
    with warnings.catch_warnings(action="error"):
        run(simulate, 3, options=options)
    data[0] = 2
    with pytest.warns(UserWarning, match="another value or extra"):
        assert (run(simulate, 4, options=options)["best_extras.mass"] == 2).all()
