"""Time a generation on the default device, beside plain JAX, evosax and EvoX.

    python benchmarks/gpu.py [--small] [WORD ...]

Words choose rows by a part of their names. `--small` cuts the sizes, which is the default on a CPU.
Each contestant has a process of its own, and they take turns. A time is the slope between a run
and one twice as long, so it leaves out compiling and what a run costs once.
"""

import functools
import json
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

import common
import jax
from gpu_rows import rows

import jaxga

ROWS_IN_A_SCAN, TURNS, BUSIEST = 8, 4, 5


def run_of_ours(row):
    algorithm, problem = row.ours()
    return lambda count: jaxga.run(algorithm, problem, trials=row.trials, generations=count)


def run_in_jax(row, peer):
    """A bare `jit(vmap(scan))`, as a user of that peer would write it."""
    first, step = row.in_jax[peer]()

    def some(state, key, turn):
        keys = jax.random.split(jax.random.fold_in(key, turn), ROWS_IN_A_SCAN)
        return jax.lax.scan(step, state, keys)

    keys = jax.random.split(jax.random.key(0), row.trials)
    start, some = jax.jit(jax.vmap(first))(keys), jax.jit(jax.vmap(some, (0, 0, None)))

    def run(count):
        state = start
        for turn in range(count // ROWS_IN_A_SCAN):
            state, _ = some(state, keys, turn)
        jax.block_until_ready(state)

    return run


def run_in_evox(row):
    import torch
    from evox.workflows import StdWorkflow

    on_gpu = torch.cuda.is_available()
    torch.set_default_device("cuda" if on_gpu else "cpu")
    workflow = StdWorkflow(*row.evox())
    workflow.init_step()
    step = torch.compile(workflow.step) if on_gpu else workflow.step

    def run(count):
        for _ in range(count):
            step()
        if on_gpu:
            torch.cuda.synchronize()

    return run


def slope(run, seconds):
    """The seconds of a generation, and how many of them take about so many seconds."""
    count, gap = ROWS_IN_A_SCAN // 2, 0
    while gap < seconds:
        count *= 2 if gap > seconds / 8 or count < ROWS_IN_A_SCAN else 8
        turns = [functools.partial(run, own) for own in (count, 2 * count)]
        short, long = common.interleaved(turns, TURNS)  # The first turn may compile.
        gap = min(long) - min(short)
    return gap / count, count


def kernels_in_jax(run, count):
    """The name and the microseconds of each kernel that a run launches."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            run(count)
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    lines = [line for plane in profile.planes for line in plane.lines]
    if streams := [line for line in lines if line.name.startswith("Stream")]:
        events = (own for line in streams for own in line.events)
    else:  # A CPU also lists the loops and calls that hold its kernels.
        events = (own for line in lines for own in line.events if "hlo_op" in dict(own.stats))
        events = (own for own in events if not re.match("while|cond|call|closed|jit", own.name))
    return [(own.name, own.duration_ns / 1000) for own in events]


def kernels_in_torch(run, count):
    import torch

    with torch.profiler.profile() as profile:
        run(count)
    spent = "self_device_time_total" if torch.cuda.is_available() else "self_cpu_time_total"
    return [(own.key, getattr(own, spent)) for own in profile.key_averages()]


def measure(name, who, small):
    common.as_if_long()
    row, is_evox = rows(small)[name], who == "EvoX"
    if is_evox:
        run = run_in_evox(row)
    else:
        run = run_of_ours(row) if who == "jaxga" else run_in_jax(row, who)
    seconds, count = slope(run, 0.05 if small else 0.2)
    spent, count = Counter(), min(count, 32)
    run(count)
    for kernel, microseconds in (kernels_in_torch if is_evox else kernels_in_jax)(run, count):
        spent[kernel[:40]] += microseconds / count
    return 1e6 * seconds, spent.most_common(BUSIEST)


def main(*words):
    with_device = common.child(__file__, "--device").communicate()[0].strip()
    small, table = "--small" in words or with_device == "cpu", []
    words = [word for word in words if word != "--small"]
    for name, row in rows(small).items():
        if words and not any(word in name for word in words):
            continue
        for who in ["jaxga", *row.in_jax, *["EvoX"] * bool(row.evox)]:
            child = common.child(__file__, "--measure", name, who, int(small))
            lines = child.communicate()[0].splitlines()
            label = who + ", one trial" * (who == "EvoX" and row.trials > 1)
            if child.returncode:  # It has said why. Plain JAX may well lack the memory.
                table.append([name, label, "failed", ""])
                continue
            microseconds, busiest = json.loads(lines[-1])
            shown = ", ".join(f"{kernel} {spent:,.1f}" for kernel, spent in busiest)
            table.append([name, label, f"{microseconds:,.0f}", shown])
    title = f"{with_device}, JAX {jax.__version__}" + ", with smaller sizes" * small
    common.table("gpu", [title, "Who", "µs a generation", "Its busiest kernels, µs"], table)
    sys.exit(any(line[1:3] == ["jaxga", "failed"] for line in table))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--device"]:  # The parent leaves the device alone.
        print(jax.devices()[0].device_kind)
    elif sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*sys.argv[2:4], bool(int(sys.argv[4])))))
    else:
        main(*sys.argv[1:])
