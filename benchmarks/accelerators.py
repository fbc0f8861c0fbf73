"""Compile for an H100 or a TPU v5e, with no device, and print the compiler's counts and estimates.

    python benchmarks/accelerators.py h100|v5e [--guarded] [WORD ...]

Each row is the very program that `jaxga.run` would launch. Words choose rows by a part of their
names, and --guarded chooses those in `LIMITS`. The exit code is 1 if a row breaks its limit.
"""

import functools
import sys

import compilers
import jax
import jax.numpy as jnp
from gpu_rows import rows

import jaxga
from jaxga import problems, spaces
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
            plan = plan_of(algorithm, problem, trials=trials, generations=5120, **options)
        program = BatchProgram(Traced(*groups_of(plan)), [device], 1, trials)
        return next(program.compilations(starts=False))(), program.chunk.rows

    return build


def scanned(first, step, trials=TRIALS):
    """A user's own `vmap` of `scan`."""

    def trial(state, key):
        return jax.lax.scan(step, state, jax.random.split(key, 32))

    def build(device):
        keys = jax.random.split(jax.random.key(0), trials)
        shapes = compilers.shapes_on(device, (jax.eval_shape(jax.vmap(first), keys), keys))
        return jax.jit(jax.vmap(trial)).lower(*shapes).compile(), 32

    return build


def own_scan(algorithm, problem):
    def step(state, key):
        state, info = algorithm.step(key, state, problem)
        return state, (info.mean_fitness, info.best_fitness)

    return scanned(lambda key: algorithm.init(key, problem), step)


def timed_rows():
    """The rows of `gpu.py`, and evosax's Acrobot."""
    for name, row in rows().items():
        yield name, lambda device, row=row: launched(*row.ours(), row.trials)(device)
    yield PEER, lambda device: scanned(*rows()[ACROBOT].in_jax["evosax"](), 1)(device)


def in_doubles(device):
    with jax.enable_x64(True):
        space = spaces.Reals(-5, 5, 30, dtype="float64")
        return launched(jaxga.CMAES(), problems.from_function(lambda x: x @ x, space))(device)


def mixed(genome):
    return genome["bits"].sum() + genome["depth"] * genome["rate"]


ACROBOT, PEER = "OpenES on Acrobot, 1,024 genomes", "evosax on Acrobot, 1,024 genomes"
CMA_MAE = jaxga.MAPElites(features={"tip": [(0, 1, 50)] * 2}, emitter=jaxga.CMAES(36), emitters=5)
SUBSETS = spaces.Subsets(100, 10)
TOUR = problems.tsp(points=jax.random.uniform(jax.random.key(0), (52, 2)))

ROWS = dict(timed_rows()) | {
    "U on f2": launched(U, F2),
    "Qc, an instance each": launched(QC, FORMULA),
    "from_function": launched(U, ONES),
    "your scan of step, f1": own_scan(U, F1),
    "your scan of step, Qc": own_scan(QC, FORMULA(0)),
    "U on f1, recording": launched(U, F1, record=["step_frequency"], record_every=50),
    "100,000 genomes": launched(jaxga.SGA(100_000), F1, 2),
    "1,000,000 loci": launched(jaxga.SGA(100), problems.onemax(10**6), 2),
    "MuPlusLambda": launched(jaxga.MuPlusLambda(10, 10), ONES),
    "PBIL": launched(jaxga.PBIL(), ONES),
    "NaturalGradientEDA": launched(jaxga.NaturalGradientEDA(), ONES),
    "GA on reals": launched(jaxga.GA(), problems.rastrigin(30)),
    "GA on a tour": launched(jaxga.GA(), TOUR),
    "GA on a dict": launched(jaxga.GA(), problems.from_function(mixed, space=MIXED)),
    "GA on subsets": launched(jaxga.GA(), problems.from_function(jnp.argmax, SUBSETS)),
    "DE": launched(jaxga.DE(), problems.rastrigin(30)),
    "CMAES": launched(jaxga.CMAES(), problems.rastrigin(30)),
    "OpenES": launched(jaxga.OpenES(), problems.rastrigin(30)),
    "CMAES, float64": in_doubles,
    "SNES": launched(jaxga.SNES(), problems.rastrigin(30)),
    "PGPE": launched(jaxga.PGPE(), problems.rastrigin(30)),
    "CMA-MAE": launched(CMA_MAE, problems.arm(20)),
    "CMAES, diagonal": launched(jaxga.CMAES(diagonal=True), problems.rastrigin(30)),
    "CMAES, doublings": launched(jaxga.CMAES(doublings=3), problems.rastrigin(30)),
    "SimulatedAnnealing": launched(jaxga.SimulatedAnnealing(), ONES),
    "SMSEMOA": launched(jaxga.SMSEMOA(), problems.zdt(1)),
    "Islands": launched(jaxga.Islands(), problems.rastrigin(30)),
    "NSGA2": launched(jaxga.NSGA2(), problems.zdt(1)),
    "NSGA2, 4,096 genomes": launched(jaxga.NSGA2(4096), problems.zdt(1)),
    "NSGA3, 4,096 genomes": launched(jaxga.NSGA3(4096), problems.dtlz(2)),
    "NSGA3": launched(jaxga.NSGA3(), problems.dtlz(2)),
    "GSEMO": launched(jaxga.GSEMO(), problems.lotz(100)),
    "GOMEA": launched(jaxga.GOMEA(), problems.trap(100, 5)),
}

LIMITS = {
    "U on f1, 20 trials": 46,
    "U on f1, 1,000 trials": 280,
    "Qc, 20 trials": 119,
    "Qc, 1,000 trials": 3800,
    "NSGA2, 100 genomes, 20 trials": 162,
    "NSGA2, 10,000 genomes": 920,
    "DE, 10,000 of 1,000 reals": 310,
    "GA, 10,000 of 1,000 reals": 680,
    ACROBOT: 5400,
    "U on f1, recording": 46,
    "GA, 10,000 trees on 1,024 rows": 13_600,
}
"""The most microseconds that an H100's estimate may reach: about a twentieth above today's."""

WAITS = {"NSGA": 1, "SMSEMOA": 1, "GOMEA": 101}
"""No other row may wait for the host."""


def faults_of(found):
    for row, counts in found.items():
        if counts["waits"] > sum(most for word, most in WAITS.items() if word in row):
            yield f"{row} waits for the host."
        if counts["repeats"] and row != PEER:
            yield f"{row} computes a sum again for each result, in {counts['repeats']}."
        if counts["microseconds"] > LIMITS.get(row, float("inf")):
            yield f"{row} takes over {LIMITS[row]:,} µs."
    if {ACROBOT, PEER} <= found.keys():
        ours, theirs = (found[row]["kernels in a step"] for row in (ACROBOT, PEER))
        print(f"\nA step of Acrobot takes {ours} kernels, and in evosax {theirs}.")
        if ours > theirs:
            yield "A step of Acrobot has more kernels than in evosax."


def main(name, *words):
    device, on_gpu, found = compilers.device(name), name == "h100", {}
    columns = ["kernels", "waits", "microseconds"] if on_gpu else ["cycles"]
    print(f"| {name} | {' | '.join(columns)} | planned MB |\n{'|---' * (len(columns) + 2)}|")
    for row, build in ROWS.items():
        is_guarded = "--guarded" in words and (row in LIMITS or row == PEER)
        if words and not is_guarded and not any(word in row for word in words):
            continue
        if build is in_doubles and not on_gpu:
            continue
        program, rows = build(device)
        found[row] = compilers.counts(program.as_text(), rows)
        found[row]["repeats"] = ", ".join(compilers.repeated_sums(program.as_text()))
        cells = [*(found[row][column] for column in columns), planned_bytes(program) / 1e6]
        print(f"| {row} | {' | '.join(f'{cell:,.0f}' for cell in cells)} |", flush=True)
    sys.exit("\n".join(faults_of(found) if on_gpu else []) or None)


if __name__ == "__main__":
    main(*sys.argv[1:])
