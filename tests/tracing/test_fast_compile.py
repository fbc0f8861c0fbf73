"""A short run gets a fast compile, and has the bits that it would have after a full one."""

import functools
import math
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formulas import OTHERS, PLAIN, formula, same_bits
from helpers import traced
from jax import lax

import jaxga
from jaxga import _kernels, operators, problems, spaces
from jaxga._engine import program
from jaxga._engine.chunk import Chunk
from jaxga._kernels import masks, random
from jaxga._tracing import compiling, fast_compile

pytestmark = [
    pytest.mark.cpu,
    pytest.mark.skipif(not fast_compile._IS_TESTED, reason="Fast compiles of logarithms are off"),
]


def is_invariant(function, *args):
    return compiling.trace(function, *args).program.fast_compile_work < math.inf


def cpu_options(fast):
    return compiling.supported_options(tuple((dict(program.cpu_options()) | dict(fast)).items()))


def is_alike(function, values):
    """XLA optimises all kernels in a module once more if one has a `log1p`. So try both ways."""

    def bits(fast, modules):
        options = dict(cpu_options(fast), xla_cpu_parallel_codegen_split_count=modules)
        both = jax.jit(lambda x, y: (function(x), jnp.log1p(y * y)), compiler_options=options)
        return both(values, np.ones(9, "f4"))[0]

    full = bits((), 1)
    return all(
        same_bits(full, bits(fast_compile.FAST_COMPILE_OPTIONS, modules)) for modules in (1, 1000)
    )


@pytest.mark.parametrize("count", [20, pytest.param(1500, marks=pytest.mark.slow)])
def test_fma_invariant_programs_have_the_same_bits(count):
    cases = {seed: formula(seed, PLAIN * 2 + OTHERS, 5) for seed in range(count)}
    invariant = {seed: case for seed, case in cases.items() if is_invariant(*case)}
    assert 0 < len(invariant) < count
    assert [seed for seed, case in invariant.items() if not is_alike(*case)] == []


@pytest.mark.parametrize(
    "function",
    [
        jnp.sum,
        jnp.tan,
        jnp.log,
        lambda x: x @ x,
        lambda x: x * x + x,
        lambda x: x - jnp.roll(x / 3, 1),
        lambda x: (x * x).view("uint32").view("float32") * 2 + x,
        lambda x: x.astype("bfloat16") + 1,
        lambda x: lax.reduce((x, x), (0.0, 0.0), lambda a, b: (a[0] + b[0], a[1]), (0,)),
        lambda x: lax.fori_loop(0, 2, lambda _, y: (y + x) * x, x),
        lambda x: lax.cond(x[0] > 0, lambda: x * x, lambda: x) + x,
        lambda x: x.at[0].add(x[1] * x[2]),
    ],
)
def test_a_program_that_leaves_the_compiler_a_choice_is_not_invariant(function):
    assert not is_invariant(function, np.ones(8, "f4"))


@pytest.mark.parametrize("size", [2**16, pytest.param(2**25, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_fast_compile_computes_the_usual_functions_alike(dtype, size):
    rng = np.random.default_rng(0)
    anything = np.frombuffer(rng.bytes(size * np.dtype(dtype).itemsize), dtype)
    values = np.concatenate([anything, rng.normal(size=size).astype(dtype)])
    with jax.enable_x64(True):
        for function in (getattr(lax, name) for name in sorted(fast_compile._EXPONENTIALS)):
            assert not is_invariant(function, values) or is_alike(function, values)


def varied(step, operator, space):
    def function(key, rows):
        genomes = space.sample(key, rows)
        return step(key, genomes, operator=operator).words

    return function


def mutated(key, genomes, operator):
    return operators.mutate(key, genomes, 0.9, operator)


DECLARED = {
    "normal": lambda key, rows: random.normal(key, (rows, 1)),
    "waits": lambda key, rows: (
        masks._waits(random.Stream(key), 32 * rows, key[0] >> 20)
        * masks._mean_gap(random.uniform(key, ()) / 32)
    ),
    "sbx": varied(operators.crossover, jaxga.SBXCrossover(), spaces.Reals(-2, 3, 1)),
    "polynomial": varied(mutated, jaxga.PolynomialMutation(), spaces.Reals(-2, 3, 1)),
    "gaussian": varied(mutated, jaxga.GaussianMutation(), spaces.Reals(-2, 3, 1)),
    "wide": varied(operators.crossover, jaxga.SBXCrossover(), spaces.Reals(-2, 3, 5)),
}


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        pytest.param(22, 2**15, marks=pytest.mark.thorough),
        *(
            pytest.param(n, 2**23 // n, marks=pytest.mark.slow)
            for n in (2, 3, 4, 6, 8, 16, 34, 150, 999)
        ),
    ],
)
@pytest.mark.parametrize("name", DECLARED)
def test_what_is_declared_invariant_has_the_same_bits(name, rows, keys):
    def function(keys):
        return lax.map(lambda key: DECLARED[name](key, rows), keys)

    keys = random.fold_in(random.key_data(0), np.arange(keys // 8 if name == "waits" else keys))
    with _kernels.for_platform("cpu"):
        assert is_invariant(function, keys)
        assert is_alike(function, keys)


@pytest.mark.parametrize("words", [2048, 2049])
def test_columns_are_found_on_either_side_of_16_bits(words):
    columns = np.arange(32 * words, dtype="u4")
    matrix = columns.reshape(words, 32).T[..., None]  # Each column holds its own number.
    for fast in ((), fast_compile.FAST_COMPILE_OPTIONS):
        found = jax.jit(_kernels.columns_at, compiler_options=dict(cpu_options(fast)))
        assert np.array_equal(found(matrix, columns)[:, 0], columns)


@pytest.fixture
def were_fast(monkeypatch):
    """For each chunk that is compiled, whether it got a fast compile."""
    seen, lower = [], compiling._compilation.__wrapped__

    def noting(on_mesh, shapes, options, *others):
        if isinstance(on_mesh.function, Chunk):
            seen.append(("xla_backend_optimization_level", 1) in options)
        return lower(on_mesh, shapes, options, *others)

    monkeypatch.setattr(compiling, "_compilation", functools.cache(noting))
    return seen


@pytest.mark.thorough
def test_only_a_short_and_invariant_run_gets_a_fast_compile(were_fast):
    def run(function, **limits):
        problem = problems.from_function(function, 8)
        jaxga.run(jaxga.MuPlusLambda(), problem, target=8, **limits)
        return were_fast

    assert run(jnp.sum, generations=10) == run(jnp.sum, max_evaluations=500) == [True]
    assert run(jnp.sum, generations=10**8) == run(jnp.sum) == [True, False]
    assert run(lambda genome: genome.astype("float32").sum(), generations=10) == [
        True,
        False,
        False,
    ]


MIXED = {"x": spaces.Reals(0, 1), "n": spaces.Integers(0, 9), "order": spaces.Permutations(5)}


@pytest.mark.parametrize(
    ("algorithm", "problem", "is_fast"),
    [
        (jaxga.SGA(clamping=jaxga.Clamping()), problems.onemax(40), True),
        (jaxga.PBIL(), problems.onemax(40), True),
        (jaxga.GA(), problems.from_host(len, MIXED), True),
        (jaxga.NSGA2(), problems.from_host(tuple, spaces.Reals(0, 1, 2), objectives=2), True),
        (jaxga.DE(), problems.from_host(sum, spaces.Reals(0, 1, 2)), False),
        (jaxga.GA(), problems.from_host(sum, spaces.Reals(1, 2, 2, log=True)), False),
    ],
)
def test_the_usual_scripts_get_a_fast_compile(algorithm, problem, is_fast):
    functions = traced(algorithm, problem, generations=100).functions
    work = 100 * sum(own.program.fast_compile_work for own in functions)
    assert (work < fast_compile.MAX_WORK) == is_fast


def test_many_short_runs_earn_a_full_compile(were_fast, monkeypatch):
    monkeypatch.setattr(fast_compile, "MAX_WORK", 10**5)
    monkeypatch.setattr(fast_compile, "_WORK_DONE", Counter())
    runs = [jaxga.run(jaxga.MuPlusLambda(), problems.onemax(8), generations=9) for _ in range(60)]
    assert were_fast == [True, False]
    assert runs[0].identical(runs[-1])


def numbers_of(genome):
    return np.concatenate([np.ravel(part).astype(float) for part in jax.tree.leaves(genome)])


def random_run(seed):
    """Our FMA-invariant code, with sizes, scales and settings of many kinds."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    n, length = pick(2, 7, 16, 33, 100, 300), pick(1, 2, 4, 9, 32, 70)
    parts = {
        "reals": spaces.Reals(-2, pick(3, 1e6), length, dtype=pick("float32", "float64")),
        "tiny": spaces.Reals(0, 1e-30, length),
        "grid": spaces.Reals(0, 9, length, step=0.01),
        "whole": spaces.Integers(1, pick(9, 10**9), length),
        "bits": spaces.Bits(10 * length),
    }
    chosen = {name: parts[name] for name in rng.choice(list(parts), pick(1, 1, 2), replace=False)}
    space, scale = pick(chosen, next(iter(chosen.values()))), pick(1, 1, 1e-300, 1e-40, 1e200)
    offset, power = pick(0, 0, 1e9), pick(1, 1, 9)

    def one(genome, centre=0.0):
        return scale * (offset + (np.arctan(numbers_of(genome) - centre) ** 2).sum() ** power)

    settings = {"mutation_rate": pick(None, 0.02, 1.0)}
    if "bits" not in chosen:
        settings["mutation"] = pick("auto", "auto", jaxga.GaussianMutation(), jaxga.CreepMutation())
    if pick(False, False, True):
        problem = problems.from_host(lambda x: (one(x), one(x, 1)), space, objectives=2)
        return jaxga.NSGA2(n, **settings), problem, pick(1, 3)
    settings = {"crossover": "auto", "mutation": "auto"} | settings
    settings["selection"] = pick(
        jaxga.SUSSelection(), jaxga.RouletteSelection(), jaxga.TournamentSelection()
    )
    problem = problems.from_host(one, space, minimise=pick(False, True))
    return pick(jaxga.GA, jaxga.SGA)(n, **settings), problem, pick(1, 3)


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(n, marks=pytest.mark.thorough if n < 4 else pytest.mark.slow)
        for n in range(100)
    ],
)
def test_a_fast_compile_has_the_bits_of_a_full_one(seed, were_fast, monkeypatch):
    algorithm, problem, trials = random_run(seed)
    monkeypatch.setattr(fast_compile, "MAX_WORK", 2**60)
    fast = jaxga.run(algorithm, problem, trials=trials, generations=20, record=["final_population"])
    monkeypatch.setattr(fast_compile, "MAX_WORK", 0)
    full = jaxga.run(algorithm, problem, trials=trials, generations=20, record=["final_population"])
    assert were_fast == [True, False]
    assert fast.identical(full)
