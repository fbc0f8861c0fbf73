"""jaxga's own costs: where a generation goes, growth with each size, overheads and start-up.

Each part runs in a fresh process. Name some to run only those.
"""

import contextlib
import functools
import io
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from common import (
    RATE,
    as_if_long,
    child,
    interleaved,
    ours,
    peak_megabytes,
    ratios,
    seconds,
    spread,
    table,
)


def profile():
    """Each part of a generation, timed alone in a compiled loop."""
    import jax

    from jaxga import _kernels, operators, spaces
    from jaxga._engine.program import cpu_options
    from jaxga._kernels import random
    from jaxga._tracing.node import replace

    def parts(ga, problem):
        counters = jax.numpy.zeros(problem.length, int)
        fitness = operators.evaluate(0, problem, ga.init(0, problem).packed)

        def packed(rows):
            return spaces.Packed(rows, problem.space)

        def selection(stream, rows):
            varying = fitness.spread._replace(gap=fitness.spread.gap + (rows[:, 0] == 1) * 2.0**-9)
            return rows[operators.select(stream, replace(fitness, spreads=(varying,)), len(rows))]

        return {
            "evaluate": lambda stream, rows: operators.evaluate(stream, problem, packed(rows)),
            "of which transposing": lambda _, rows: _kernels.transpose(rows),
            "select and copy": selection,
            "crossover": lambda stream, rows: operators.crossover(stream, packed(rows)),
            "mutate": lambda stream, rows: operators.mutate(stream, packed(rows), RATE),
            "clamp": lambda _, rows: (
                ga.clamping.update(counters, packed(rows)) if ga.clamping else rows[0]
            ),
        }

    def microseconds(part, rows):
        def body(i, loop):
            rows = loop[0].at[0, 0].add(jax.tree.leaves(loop[1])[0].ravel()[0].astype("uint32") & 1)
            return rows, part(
                random.Stream(_kernels.stored(random.fold_in(random.key_data(0), i))), rows
            )

        start = rows, jax.jit(functools.partial(part, random.Stream(random.key_data(0))))(rows)
        loop = jax.jit(
            lambda start: jax.lax.fori_loop(0, 1000, body, start),
            compiler_options=dict(cpu_options()),
        )
        times = [seconds(lambda: jax.block_until_ready(loop(start))) for _ in range(6)]
        return f"{1e3 * statistics.median(times[1:]):.0f}"

    columns = {}
    for work in ("qc", "f1", "f2"):
        ga, problem = ours(work)
        rows = ga.init(0, problem.length).population
        columns[work] = {
            name: microseconds(part, rows) for name, part in parts(ga, problem).items()
        }
    lines = [[name, *(column[name] for column in columns.values())] for name in columns["qc"]]
    table("profile", ["µs", *columns], lines)


def growth():
    """Qc, with one size at a time made 10 and 100 times as large."""
    import jaxga

    as_if_long()

    def timed(generations=100, population=200, length=10_000, clauses=50_000, trials=1):
        ga = jaxga.SGA(population, RATE, clamping=jaxga.Clamping())
        problem = jaxga.problems.random_ksat(0, length, clauses)
        run = functools.partial(jaxga.run, ga, problem, trials=trials)
        run(generations=1)
        return functools.partial(run, generations=generations)

    rows = []
    least = {"population": 32, "length": 1000, "clauses": 5000, "trials": 1, "generations": 100}
    for name, size in least.items():
        first, *others = interleaved([timed(**{name: size * k}) for k in (1, 10, 100)], 3)
        rows.append([name, size, *(spread(ratios(times, first)) for times in others)])
    table("growth", ["size", "from", "time at 10 times", "time at 100 times"], rows)


def overheads():
    """U on f1 with checkpoints and progress, and as a sweep, against a plain run of 20 trials."""
    import jax
    import numpy as np

    import jaxga

    as_if_long()
    run = functools.partial(jaxga.run, *ours("f1"), trials=20)

    def watched():
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            run(generations=20_000, checkpoint=folder, progress=True)

    chunks = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **about: chunks.append(
            "backend_compile" in event and "flat" in about["fun_name"]
        )
    )
    sweep = {
        "mutation_rate": np.linspace(0.002, 0.004, 10),
        "problem.noise": np.linspace(0.5, 1.5, 10),
    }
    run(generations=1, sweep=sweep)
    programs = sum(chunks)
    run(generations=1)
    plain, checked = interleaved([lambda: run(generations=20_000), watched], 3)
    before = peak_megabytes()
    single, swept = interleaved(
        [lambda: run(generations=400), lambda: run(generations=400, sweep=sweep)], 3
    )
    rows = [
        ["checkpoints and progress, against neither", spread(ratios(checked, plain), ".3f")],
        [
            "a trial of a 100-cell sweep, against a plain one",
            spread([r / 100 for r in ratios(swept, single)]),
        ],
        ["programs compiled for that sweep", programs],
        ["MB that its 2,000 trials add to the peak", f"{peak_megabytes() - before:.0f}"],
    ]
    table("overheads", ["measure", "value"], rows)


def probe(name, size=None):
    """Something that must be measured in a new process. Prints seconds and peak megabytes."""
    import jaxga

    run = jaxga.run
    if name == "read":
        took = seconds(jaxga.problems.read, size)
    elif name == "million":
        took = seconds(run, jaxga.SGA(1000), jaxga.problems.onemax(10**6), generations=5)
    elif name == "long":
        took = seconds(run, *ours("f1"), trials=2, generations=int(size))
    else:
        as_if_long()
        took = seconds(run, *ours(name), trials=20, generations=1)
    print(took, peak_megabytes())


def fresh():
    """Start-up, large genomes, long runs and large files."""
    import numpy as np

    def row(label, *arguments, repeats=1):
        found = [
            child(__file__, "probe", *arguments).communicate()[0].split() for _ in range(repeats)
        ]
        times, peaks = np.array(found, float).T
        return [label, spread(times) if repeats > 1 else f"{times[0]:.3g}", f"{peaks.max():.0f}"]

    command = [sys.executable, "-m", "jaxga", "--help"]
    rows = [
        [
            "`jaxga --help`",
            spread([seconds(subprocess.check_output, command) for _ in range(5)]),
            "",
        ],
        row("first result, f1", "f1", repeats=11),
        row("first result, MAX 3-SAT", "qc", repeats=11),
        row("1,000 genomes of a million loci, 5 generations", "million"),
        row("2 trials on f1, 20,000 generations", "long", 20_000),
        row("2 trials on f1, 200,000 generations", "long", 200_000),
    ]
    rng = np.random.default_rng(0)
    literals = rng.integers(1, 250_000, (10**5, 3)) * rng.choice([-1, 1], (10**5, 3))
    block = "".join(f"{a} {b} {c} 0\n" for a, b, c in literals.tolist())
    with tempfile.TemporaryDirectory() as folder:
        for clauses in (10**6, 10**7):
            with Path(folder, "large.cnf").open("w") as file:
                file.writelines([f"p cnf 250000 {clauses}\n", *[block] * (clauses // 10**5)])
            rows.append(row(f"reading {clauses:,} clauses", "read", file.name))
    table("fresh", ["in a new process", "seconds", "peak MB"], rows)


CORES = {"profile": slice(1), "growth": slice(1), "overheads": None, "fresh": None}

if __name__ == "__main__":
    if sys.argv[1:2] == ["probe"]:
        probe(*sys.argv[2:])
    elif sys.argv[1:2] == ["part"]:
        globals()[sys.argv[2]]()
    else:
        for part in sys.argv[1:] or CORES:
            process = child(__file__, "part", part, cores=CORES[part])
            print(process.communicate()[0], end="", flush=True)
            if process.returncode:
                sys.exit(process.returncode)
