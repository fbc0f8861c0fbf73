"""A new process on one core, from its start to its answer, beside a peer: `whole.py [NAME ...]`."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import pin, ratios, spread, table

SCRIPTS = {
    "readme": "the README's example, against one trial of its 20",
    "tour": "`GA`, a tour of 50 cities, 20,000 evaluations",
    "front": "`NSGA2`, a front on 4 reals, 10,000",
    "mixed": "`GA`, a mixed space, 5,000",
    "fit": "`DE`, a fit of 4 reals, 6,000",
}
PORTS = {
    **dict.fromkeys(["timetable", "routes", "queens"], "DEAP"),
    **dict.fromkeys(["knapsack", "tuning"], "PyGAD"),
    **dict.fromkeys(["vessel", "peaks", "cluster"], "SciPy"),
    **dict.fromkeys(["controller", "stock"], "pycma"),
    **dict.fromkeys(["portfolio", "directions"], "pymoo"),
}


def timed(name, library, cache, answers):
    """The seconds until a script has printed its answer, and until it has ended."""
    script, *words = ("ports", name, library) if name in PORTS else (f"{name}_{library}",)
    command = [sys.executable, "-u", Path(__file__).with_name("scripts") / f"{script}.py", *words]
    # Python keeps its own bytecode, as it does for a user.
    environment = os.environ | {"JAXGA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
    began = time.perf_counter()
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        lines = [(line, time.perf_counter()) for line in process.stdout]
    if process.returncode:
        sys.exit(f"{name} failed with {library}.")
    answers.append(float(lines[-1][0].split()[-1]))
    return lines[-1][1] - began, time.perf_counter() - began


def row(name, repeats):
    rounds, ours, theirs = [], [], []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            turns = ("jaxga", ours), ("peer" if name in PORTS else "pymoo", theirs), ("jaxga", ours)
            rounds.append([timed(name, library, cache, answers) for library, answers in turns])
    if len(set(ours)) > 1:
        sys.exit(f"The cache changed the answer of {name}: {ours}")
    answered, (first, peer, again) = np.transpose(rounds)
    return [
        SCRIPTS.get(name) or f"{name}, from {PORTS[name]}",
        *(f"{np.median(times):.1f}" for times in (peer, first, again)),
        *(spread(ratios(times, peer), ".2f") for times in (first, again)),
        *(f"{np.median(answered[turn] / answered[1]):.2f}" for turn in (0, 2)),
        f"{ours[0]:.7g}",
        f"{theirs[0]:.7g}",
    ]


if __name__ == "__main__":
    pin()
    header = ["Script", "The peer, s", "First time, s", "Again, s", "First time / peer"]
    header += [
        "Again / peer",
        "First, to the answer",
        "Again, to the answer",
        "Our answer",
        "The peer's",
    ]
    for title, names, repeats in (("whole", SCRIPTS, 7), ("ports", PORTS, 1)):
        if chosen := [name for name in names if name in (sys.argv[1:] or names)]:
            table(title, header, [row(name, repeats) for name in chosen])
