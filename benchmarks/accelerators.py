"""Compile for an H100 or a TPU v5e, with no device, and print the compiler's counts and estimates.

    python benchmarks/accelerators.py h100|v5e [--quick] [NAME ...]

Each jaxga row is the very program that `jaxga.run` would launch. With --quick only the rows with
limits are compiled. The exit code is 1 if a row breaks its limit.
"""

import functools
import sys

import compilers
import jax
import jax.numpy as jnp
import optax
from trials import host_seconds

import jaxga
from jaxga import problems, spaces
from jaxga._cli import yardstick as plain
from jaxga._engine.group import groups_of
from jaxga._engine.program import BatchProgram
from jaxga._engine.run import plan_of
from jaxga._engine.sizing import planned_bytes
from jaxga._engine.traced import Traced
from jaxga._kernels import for_platform

TRIALS = 20
U, QC = jaxga.SGA(500, 0.003), jaxga.SGA(200, 0.003, clamping=jaxga.Clamping())
F1, F2 = (problems.staircase(50, 4, 0.3, 1.0, cardinality=c) for c in (1, 10))
FORMULA = functools.partial(problems.random_ksat, variables=10_000, clauses=50_000)
ONES = problems.from_function(lambda genome: genome.sum(), 1000)
MIXED = {
    "bits": spaces.Bits(30),
    "depth": spaces.Integers(1, 8),
    "rate": spaces.Reals(1e-4, 1, log=True),
}


def launched(algorithm, problem, trials=TRIALS, **options):
    def build(device):
        with for_platform(device.platform):
            plan = plan_of(algorithm, problem, trials=trials, generations=5000, **options)
        program = BatchProgram(Traced(*groups_of(plan)), [device], 1, trials)
        return next(program.compilations(starts=False))(), program.chunk.rows

    return build


def scanned(first, step):
    """A user's own `vmap` of `scan`."""

    def trial(key):
        return jax.lax.scan(step, first(key), jax.random.split(key, 32))

    def build(device):
        keys = compilers.shapes_on(device, jax.random.split(jax.random.key(0), TRIALS))
        return jax.jit(jax.vmap(trial)).lower(keys).compile(), 32

    return build


def own_scan(algorithm, problem):
    def step(state, key):
        state, info = algorithm.step(key, state, problem)
        return state, (info.mean_fitness, info.best_fitness)

    return scanned(lambda key: algorithm.init(key, problem), step)


def in_plain_jax(*settings):
    first, step = plain.sga(*settings)
    return scanned(lambda key: first, step)


def plain_openes(size=64, length=30):
    """Mirrored samples, centred ranks and Adam. Like `run`, it keeps its best genome."""
    adam = optax.adam(0.02)

    def step(state, key):
        mean, inner, best, least = state
        half = jax.random.normal(key, (size // 2, length))
        noise = jnp.concatenate([half, -half])
        x = mean + 0.1 * noise
        values = (x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x)).sum(1)
        ranks = values.argsort().argsort() / (size - 1) - 0.5
        change, inner = adam.update(ranks @ noise / (0.1 * size), inner)
        best = jnp.where(values.min() < least, x[values.argmin()], best)
        state = mean + change, inner, best, jnp.minimum(values.min(), least)
        return state, (values.mean(), values.min())

    start = jnp.ones(length)
    return scanned(lambda key: (start, adam.init(start), start, jnp.float32(jnp.inf)), step)


def in_doubles(device):
    with jax.enable_x64(True):
        space = spaces.Reals(-5, 5, 30, dtype="float64")
        return launched(jaxga.CMAES(), problems.from_function(lambda x: x @ x, space))(device)


def mixed(genome):
    return genome["bits"].sum() + genome["depth"] * genome["rate"]


PLAIN_QC = in_plain_jax(
    plain.maxsat(plain.random_clauses(10_000, 50_000)), 200, 10_000, 0.003, True
)
PLAIN_F1 = in_plain_jax(plain.staircase(1), 500, 200, 0.003, False)
CMA_MAE = jaxga.MAPElites(features={"tip": [(0, 1, 50)] * 2}, emitter=jaxga.CMAES(36), emitters=5)
TOUR = problems.tsp(points=jax.random.uniform(jax.random.key(0), (52, 2)))

# Each row: jaxga's program, plain JAX's, and the most kernels that an H100 may need.
ROWS = {
    "U on f1": (launched(U, F1), PLAIN_F1, 25),
    "U on f2": (launched(U, F2), in_plain_jax(plain.staircase(10), 500, 2000, 0.003, False), None),
    "Qc, one instance": (launched(QC, FORMULA(0)), PLAIN_QC, None),
    "Qc, an instance each": (launched(QC, FORMULA), None, 35),
    "from_function": (
        launched(jaxga.SGA(500, 0.003), ONES),
        in_plain_jax(plain.onemax, 500, 1000, 0.003, False),
        35,
    ),
    "your scan of step, f1": (own_scan(U, F1), PLAIN_F1, 20),
    "your scan of step, Qc": (own_scan(QC, FORMULA(0)), PLAIN_QC, None),
    "U on f1, 1,000 trials": (launched(U, F1, 1000), None, None),
    "U on f1, recording": (launched(U, F1, record=["step_frequency"], record_every=10), None, None),
    "100,000 genomes": (launched(jaxga.SGA(100_000), F1, 2), None, None),
    "1,000,000 loci": (launched(jaxga.SGA(100), problems.onemax(10**6), 2), None, None),
    "MuPlusLambda": (launched(jaxga.MuPlusLambda(10, 10), ONES), None, None),
    "PBIL": (launched(jaxga.PBIL(), ONES), None, None),
    "NaturalGradientEDA": (launched(jaxga.NaturalGradientEDA(), ONES), None, None),
    "GA on reals": (launched(jaxga.GA(), problems.rastrigin(30)), None, None),
    "GA on a tour": (launched(jaxga.GA(), TOUR), None, None),
    "GA on a dict": (launched(jaxga.GA(), problems.from_function(mixed, space=MIXED)), None, None),
    "GA on subsets": (
        launched(jaxga.GA(), problems.from_function(jnp.argmax, space=spaces.Subsets(100, 10))),
        None,
        59,
    ),
    "DE": (launched(jaxga.DE(), problems.rastrigin(30)), None, None),
    "CMAES": (launched(jaxga.CMAES(), problems.rastrigin(30)), None, None),
    "OpenES": (launched(jaxga.OpenES(), problems.rastrigin(30)), plain_openes(), None),
    "CMAES, float64": (in_doubles, None, None),
    "SNES": (launched(jaxga.SNES(), problems.rastrigin(30)), None, None),
    "PGPE": (launched(jaxga.PGPE(), problems.rastrigin(30)), None, None),
    "CMA-MAE": (launched(CMA_MAE, problems.arm(20)), None, None),
    "CMAES, diagonal": (launched(jaxga.CMAES(diagonal=True), problems.rastrigin(30)), None, None),
    "CMAES, doublings": (launched(jaxga.CMAES(doublings=3), problems.rastrigin(30)), None, None),
    "SimulatedAnnealing": (launched(jaxga.SimulatedAnnealing(), ONES), None, None),
    "SMSEMOA": (launched(jaxga.SMSEMOA(), problems.zdt(1)), None, None),
    "Islands": (launched(jaxga.Islands(), problems.rastrigin(30)), None, None),
    "NSGA2": (launched(jaxga.NSGA2(), problems.zdt(1)), None, None),
    "NSGA2, 4,096 genomes": (launched(jaxga.NSGA2(4096), problems.zdt(1)), None, 299),
    "NSGA3, 4,096 genomes": (launched(jaxga.NSGA3(4096), problems.dtlz(2)), None, None),
    "NSGA3": (launched(jaxga.NSGA3(), problems.dtlz(2)), None, None),
    "GSEMO": (launched(jaxga.GSEMO(), problems.lotz(100)), None, None),
    "GOMEA": (launched(jaxga.GOMEA(), problems.trap(100, 5)), None, None),
}
MAY_WAIT = {"GOMEA"}
ON_THE_HOST = {
    "U on f1": (U, F1, TRIALS),
    "Qc, one instance": (QC, FORMULA(0), TRIALS),
    "U on f1, 1,000 trials": (U, F1, 1000),
}


def compilers_bytes(program):
    found = program.memory_analysis()
    return (
        found.argument_size_in_bytes
        + found.temp_size_in_bytes
        + found.output_size_in_bytes
        - found.alias_size_in_bytes
    )


@functools.cache
def measured(build, device):
    """The counts of a program, with its megabytes by the compiler and as jaxga plans them."""
    program, rows = build(device)
    found = compilers.counts(program.as_text(), is_one_generation=rows == 1)
    found["MB"], found["planned"] = compilers_bytes(program) / 1e6, planned_bytes(program) / 1e6
    return found


def main(name, *chosen):
    device, quick, faults = compilers.device(name), "--quick" in chosen, []
    chosen, on_gpu = set(chosen) - {"--quick"}, name == "h100"
    if on_gpu:
        ours = {"Kernels": "kernels", "Waits": "waits", "Estimated µs": "microseconds"}
        theirs = {"Plain JAX kernels": "kernels", "Plain JAX µs": "microseconds"}
    else:
        ours, theirs = {"Cycles": "cycles"}, {"Plain JAX cycles": "cycles"}
    ours, theirs = ours | {"MB": "MB", "Planned MB": "planned"}, theirs | {"Plain JAX MB": "MB"}
    header = [f"{name}, {TRIALS} trials", *ours, *theirs, *["Host µs"] * on_gpu]
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")

    def cells(found, columns):
        shown = (f"{found[k]:,.{int(k in ('MB', 'planned'))}f}" if found else "" for k in columns)
        return list(shown)

    for row, (own, plainly, most) in ROWS.items():
        if (
            (quick and most is None)
            or (chosen and row not in chosen)
            or (own is in_doubles and not on_gpu)
        ):
            continue
        found, other = measured(own, device), plainly and not quick and measured(plainly, device)
        line = [row, *cells(found, ours.values()), *cells(other, theirs.values())]
        if on_gpu:
            is_timed = row in ON_THE_HOST and not quick
            line.append(f"{1e6 * host_seconds(*ON_THE_HOST[row]):,.0f}" if is_timed else "")
            if (found["waits"] and row not in MAY_WAIT) or found["kernels"] > (most or 10**9):
                faults.append(row)
        print(f"| {' | '.join(line)} |", flush=True)
    if faults:
        sys.exit(f"These wait for the host, or need too many kernels: {', '.join(faults)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
