"""Programs on disk. A fault in the cache costs at most a compile, and never changes a result."""

import errno
import itertools
import json
import os
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import finish, start
from jax.experimental import pallas
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

import jaxga
from jaxga import problems
from jaxga._disk import store
from jaxga._tracing import compiling, disk_cache
from jaxga._tracing.callbacks import call_back


@pytest.fixture
def folder(tmp_path, monkeypatch, compilations):
    monkeypatch.setenv("JAXGA_CACHE_DIR", str(tmp_path))
    return tmp_path / f"programs-{os.getuid()}"


@pytest.fixture
def anew(folder, monkeypatch, compilations):
    """Do some work as a new process would, and say whether that compiled."""

    def compiles(work=rank_three):
        monkeypatch.setattr(compiling, "COMPILED", compiling.Cache(9))
        compilations.clear()
        work()
        return bool(compilations)

    return compiles


def rank_three():
    assert jaxga.pareto.ranks(np.array([[1, 4], [2, 2], [3, 3]])).tolist() == [0, 1, 0]


def test_a_program_is_compiled_once_and_kept_private(anew, folder):
    assert (anew(), anew()) == (True, False)
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert anew()


def test_the_results_of_a_loaded_program_have_the_usual_types(anew):
    def work():
        found = compiling.jit(jnp.negative)(np.ones(3, "f4"))
        assert jax.typeof(found) == jax.typeof(jax.device_put(np.ones(3, "f4")))

    assert (anew(work), anew(work)) == (True, False)


def test_an_empty_name_turns_it_off(anew, monkeypatch, tmp_path):
    monkeypatch.setenv("JAXGA_CACHE_DIR", "")
    monkeypatch.chdir(tmp_path)
    assert (anew(), anew(), os.listdir()) == (True, True, [])


def test_the_default_is_the_users_cache_folder(monkeypatch, tmp_path):
    monkeypatch.delenv("JAXGA_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("HOME", str(tmp_path))
    store.write("a", b"content")
    assert [path.parents[1].name for path in tmp_path.rglob("*.program")] == ["jaxga"]


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("damage", ["cut", "flipped", "swapped", "foreign"])
def test_a_damaged_entry_is_made_again(damage, anew, folder):
    anew()
    store.write("another", b"entry")
    contents = {path: path.read_bytes() for path in folder.iterdir()}
    for (path, own), other in zip(contents.items(), reversed(contents.values()), strict=True):
        wrong = {"cut": own[:99], "flipped": own[:-9] + bytes([own[-9] ^ 1]) + own[-8:]}
        path.write_bytes(wrong.get(damage, other))
        if damage == "foreign":
            store.write(path.stem, pickle.dumps("no program"))
    assert (anew(), anew()) == (True, False)


@pytest.mark.thorough
def test_a_patched_method_does_not_reach_a_later_process(anew, monkeypatch):
    def best():
        monkeypatch.setattr(compiling, "_TRACED", compiling.Cache(9))
        results = jaxga.run(jaxga.MuPlusLambda(), problems.onemax(8), generations=200)
        found.append(results.best_genome_fitness.item() - results.best_fitness.values[0, 0])

    found = []
    with monkeypatch.context() as patched:
        patched.setattr(jaxga.BitFlipMutation, "mutate_all", lambda _, key, rows, *a, **k: rows)
        anew(best)
    anew(best)
    assert found[0] == 0 < found[1]


def by_vmap_rule(number):
    function = jax.custom_batching.custom_vmap(lambda genome: jnp.int32(0))
    function.def_vmap(lambda size, batched, genomes: (jnp.full(size, number), True))
    return lambda genome: jax.vmap(function)(genome[None])[0] + function(genome) * 0


def by_primitive(number):
    primitive = Primitive("own")
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x: x * 0 + number, False))
    batching.defvectorized(primitive)
    return lambda genome: primitive.bind(genome.sum(dtype="int32"))


def by_index_map(number):
    def copy(given, out):
        out[...] = given[...]

    call = pallas.pallas_call(
        copy,
        jax.ShapeDtypeStruct((1,), "int32"),
        grid=(1,),
        in_specs=[pallas.BlockSpec((1,), lambda _: (number,))],
        interpret=True,
    )
    return lambda genome: call(jnp.arange(4))[0]


@pytest.mark.parametrize("fitness_of", [by_vmap_rule, by_primitive, by_index_map])
def test_what_a_jaxpr_does_not_show_is_never_stale(fitness_of, anew):
    def scores(number):
        problem = problems.from_function(fitness_of(number), 3)
        assert problem.evaluate(np.ones((2, 3))).tolist() == [number] * 2

    assert anew(lambda: scores(1))
    scores(2)  # In the same process.
    assert anew(lambda: scores(3))
    assert not anew(lambda: scores(1))


def test_a_program_that_calls_back_is_not_kept(anew, folder):
    def compiles(first, second):
        def both(x):
            return call_back(second, (), x, call_back(first, (), x, x))

        def work():
            assert compiling.launch(compiling.trace(both, x), [x]) == second(first(x))

        x = np.float32(3)
        return anew(work)

    for pair in itertools.permutations([np.square, np.negative, np.square], 2):
        assert compiles(*pair)
    assert not list(folder.glob("*"))


@pytest.mark.thorough
def test_an_edited_python_operator_is_the_one_that_runs(anew):
    def run(repair):
        ga = jaxga.GA(6, repair=jaxga.on_host(repair))
        found.append(jaxga.run(ga, problems.onemax(5), generations=3).best_genome_fitness.item())

    found = []
    anew(lambda: run(np.ones_like))
    anew(lambda: run(np.zeros_like))
    assert found == [5, 0]
    with pytest.raises(ZeroDivisionError):
        anew(lambda: run(lambda genome: 1 / 0))


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk(number, anew, folder, monkeypatch):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    with monkeypatch.context() as disk:
        disk.setattr(os, "fsync", refuse)
        assert (anew(), list(folder.iterdir())) == (True, [])
    anew()
    monkeypatch.setattr(os, "utime", refuse)
    assert not anew()


def test_a_file_in_place_of_the_folder(anew, folder):
    folder.write_text("mine")
    assert (anew(), folder.read_text()) == (True, "mine")


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [(jax, "__version__", "9"), (disk_cache, "_processor", lambda: ["other"])],
)
def test_other_software_or_another_processor_has_its_own_entries(
    owner, name, value, anew, monkeypatch
):
    anew()
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(owner, name, value)
        assert anew()
    assert not anew()


def test_the_entries_that_were_used_longest_ago_are_dropped(folder, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 4 * 132)
    for age, name in enumerate("abcd"):
        store.write(name, bytes(100))
        os.utime(folder / f"{name}.program", (age, age))
    (folder / "notes.txt").write_bytes(bytes(999))
    assert store.read("a") == bytes(100)
    store.write("e", bytes(100))
    store.write("huge", bytes(200))
    assert sorted(path.stem for path in folder.iterdir()) == [*"acde", "notes"]


SCRIPT = """
import json, sys, jax, jaxga
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
space, power = jaxga.spaces.Reals(-1, 1, 3), int(sys.argv[1])
problem = jaxga.problems.from_host(lambda x: (x**power).sum(), space, minimise=True)
results = jaxga.run(getattr(jaxga, sys.argv[2])(8), problem, generations=30)
compiles = sum("backend_compile" in event for event in events)
heavy = {"matplotlib", "scipy", "optax", "moocore", "pydantic", "h5py", "jinja2"} & set(sys.modules)
settings = jax.config.jax_compilation_cache_dir
print(json.dumps([results.mean_fitness.values.tolist(), compiles, sorted(heavy), settings]))
"""


@pytest.mark.slow(but_first=True)
@pytest.mark.system
@pytest.mark.parametrize("algorithm", ["DE", "CMAES"])
def test_processes_share_it_and_an_edited_python_fitness_finds_it(algorithm, tmp_path):
    def begin(power, folder=tmp_path):
        return start("-c", SCRIPT, power, algorithm, JAXGA_CACHE_DIR=str(folder))

    def outcome(process):
        code, out, err = finish(process)
        assert (code, err) == (0, "")
        return json.loads(out)

    first, twin = map(outcome, [begin(2), begin(2)])
    edited, plain = map(outcome, [begin(4), begin(4, "")])
    assert first[0] == twin[0] != edited[0] == plain[0]
    # Generation 0, the rest, and empty programs to try their options. A later JAX rejects some.
    assert plain[1] == 4 or (plain[1] > 4 and jax.__version_info__ >= (0, 11))
    assert edited[1] == 0
    assert algorithm == "CMAES" or edited[2:] == [[], None]  # JAX's `eigh` imports SciPy.


@pytest.mark.slow
@pytest.mark.system
def test_it_works_beside_jaxs_own_cache(tmp_path):
    own = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    outputs = [
        json.loads(finish(start("-c", SCRIPT, 2, "DE", JAXGA_CACHE_DIR=str(folder), **own))[1])
        for folder in ("", tmp_path / "ours", tmp_path / "ours")
    ]
    assert outputs[0][0] == outputs[1][0] == outputs[2][0]
    assert outputs[2][1] == 0
    program = """
import sys, pathlib, jax, jaxga
jaxga.pareto.ranks([[1, 2], [2, 1]])
jax.jit(lambda x: x + 1).lower(1).compile()
assert list(pathlib.Path(sys.argv[1]).glob("jit__lambda*"))
"""
    own |= {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAXGA_CACHE_DIR": str(tmp_path)}
    assert finish(start("-c", program, tmp_path / "jax", **own))[::2] == (0, "")
