"""Programs on disk. A fault in the cache costs at most a compile, and never changes a result."""

import json
import os

import jax
import pytest
from helpers import finish, start

from jaxga._tracing import disk_cache

FOLDER = "jax_compilation_cache_dir"


@pytest.fixture
def turn_on(tmp_path, monkeypatch):
    """Gives the settings that a new process would change, if the user had made these."""
    monkeypatch.setenv("JAXGA_CACHE_DIR", str(tmp_path))
    usual = {
        FOLDER: None,
        "jax_persistent_cache_min_compile_time_secs": 1,
    }

    def changes(**users):
        found = {}
        with monkeypatch.context() as patch:
            patch.setattr(type(jax.config), "values", usual | users)
            patch.setattr(jax.config, "update", found.__setitem__)
            for name in ("_folder", "_trim"):
                patch.setattr(disk_cache, name, getattr(disk_cache, name).__wrapped__)
            disk_cache.turn_on()
        return found

    return changes


@pytest.fixture
def folder(tmp_path):
    return tmp_path / f"jax-{os.getuid()}"


def test_it_is_private(turn_on, folder):
    assert list(turn_on().values()) == [str(folder), 0]
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert not turn_on()


def test_a_users_own_settings_win(turn_on):
    assert not turn_on(**{FOLDER: "mine"})
    assert list(turn_on(jax_persistent_cache_min_compile_time_secs=5)) == [FOLDER]


def test_an_empty_name_turns_it_off(turn_on, monkeypatch):
    monkeypatch.setenv("JAXGA_CACHE_DIR", "")
    assert not turn_on()


def test_the_default_is_the_users_cache_folder(turn_on, monkeypatch, tmp_path):
    monkeypatch.delenv("JAXGA_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("HOME", str(tmp_path))
    assert turn_on()[FOLDER].endswith(f"jaxga/jax-{os.getuid()}")


def test_a_file_in_place_of_the_folder(turn_on, folder):
    folder.write_text("mine")
    assert (turn_on(), folder.read_text()) == ({}, "mine")


@pytest.mark.parametrize(("bound", "most"), [("MAX_FILES", 2), ("MAX_BYTES", 29)])
def test_the_oldest_programs_are_dropped(turn_on, folder, monkeypatch, bound, most):
    monkeypatch.setattr(disk_cache, bound, most)
    folder.mkdir(0o700)
    for second, name in enumerate("cadb"):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (second, second))
    assert turn_on() and sorted(os.listdir(folder)) == ["b", "d"]


SCRIPT = """
import json, sys, jax, jaxga
events, compile = [], jax.stages.Lowered.compile
def noting_refusals(*args):  # An option that this XLA has dropped is tried, and compiles nothing.
    try:
        return compile(*args)
    except jax.errors.JaxRuntimeError:
        events.append("refusal")
        raise
jax.stages.Lowered.compile = noting_refusals
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
space, power = jaxga.spaces.Reals(-1, 1, 3), int(sys.argv[1])
problem = jaxga.problems.from_host(lambda x: (x**power).sum(), space, minimise=True)
results = jaxga.run(getattr(jaxga, sys.argv[2])(8), problem, generations=30)
compiles = events.count("compile_requests_use_cache")
compiles -= events.count("cache_hits") + events.count("refusal")
heavy = {"matplotlib", "scipy", "optax", "moocore", "pydantic", "h5py", "jinja2"} & set(sys.modules)
print(json.dumps([results.mean_fitness.values.tolist(), compiles, sorted(heavy)]))
"""


def outcome(process):
    code, out, err = finish(process)
    assert (code, err) == (0, "")
    return json.loads(out)


@pytest.mark.slow(but_first=True)
@pytest.mark.system
@pytest.mark.parametrize("algorithm", ["DE", "CMAES"])
def test_processes_share_it_and_an_edited_python_fitness_finds_it(algorithm, tmp_path):
    def begin(power, folder=tmp_path):
        return start("-c", SCRIPT, power, algorithm, JAXGA_CACHE_DIR=str(folder))

    first, twin = map(outcome, [begin(2), begin(2)])
    edited, plain = map(outcome, [begin(4), begin(4, "")])
    assert first[0] == twin[0] != edited[0] == plain[0]
    assert edited[1] == 0 < first[1] + twin[1]
    assert algorithm == "CMAES" or edited[2] == []  # JAX's `eigh` imports SciPy.


@pytest.mark.system
def test_an_entry_that_was_cut_short_changes_no_result(tmp_path, folder):
    first = outcome(start("-c", SCRIPT, 2, "DE", JAXGA_CACHE_DIR=str(tmp_path)))
    for path in folder.glob("*-cache"):
        path.write_bytes(path.read_bytes()[:99])
    code, out, _ = finish(start("-c", SCRIPT, 2, "DE", JAXGA_CACHE_DIR=str(tmp_path)))
    assert (code, json.loads(out)) == (0, first)
