"""What the benchmarks share: the work, timing, and processes that are pinned to cores."""

import os
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

os.environ["JAXGA_CACHE_DIR"] = ""  # Only `whole.py` times the cache.

OUT = Path("out/benchmarks")
RATE = 0.003
WORK = {"qc": (200, 10_000), "f1": (500, 200), "f2": (500, 2_000), "function": (200, 10_000)}
"""Population size and length: Qc on MAX 3-SAT, U on f1 and f2, and a user's cheap function."""


def ours(work):
    """jaxga's algorithm and problem for a piece of work."""
    import jaxga
    from jaxga import problems

    size, length = WORK[work]
    if work == "qc":
        problem = problems.random_ksat(0, length, 5 * length)
    elif work == "function":
        problem = problems.from_function(lambda genome: genome.sum(), length)
    else:
        problem = problems.staircase(50, 4, 0.3, 1.0, cardinality=length // 200)
    return jaxga.SGA(size, RATE, clamping=jaxga.Clamping() if work == "qc" else None), problem


def as_if_long():
    """Compile each run with the full effort, so that a few generations show a long run's speed."""
    from jaxga._tracing import fast_compile

    fast_compile.MAX_WORK = 0


def seconds(action, *args, **kwargs):
    began = time.perf_counter()
    action(*args, **kwargs)
    return time.perf_counter() - began


def interleaved(actions, repeats):
    """Time each action in turn, again and again, so that drift in the machine hits all alike."""
    rounds = [[seconds(action) for action in actions] for _ in range(repeats)]
    return list(zip(*rounds, strict=True))


def ratios(times, bases):
    return [time / base for time, base in zip(times, bases, strict=True)]


def spread(values, form=".3g"):
    """The median, and the range."""
    if len(values) == 1:
        return f"{values[0]:{form}}"
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def peak_megabytes():
    if sys.platform != "linux":  # There, this figure would include the parent's peak.
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def pin():
    """Keep this process, and the threads that it starts, to the last core that it may use."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


def child(script, *arguments, cores=None):
    """Start a script that talks through its standard streams, pinned to a slice of the cores."""
    pin = None
    if cores and hasattr(os, "sched_setaffinity"):
        chosen = sorted(os.sched_getaffinity(0))[cores]
        pin = lambda: os.sched_setaffinity(0, chosen)  # noqa: E731
    return subprocess.Popen(
        [sys.executable, script, *map(str, arguments)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=pin,
        env=os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},  # They share one GPU.
    )


def table(name, header, rows):
    """Print a Markdown table, and save it."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / f"{name}.md").write_text(text, "utf-8")
    print(text, flush=True)
