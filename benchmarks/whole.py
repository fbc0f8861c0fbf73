"""A new process on one core, from its start to its answer, beside pymoo: `whole.py [NAME ...]`."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from common import pin, ratios, seconds, spread, table

REPEATS = 5
SCRIPTS = {
    "readme": "the README's example, against one trial of its 20",
    "tour": "`GA`, a tour of 50 cities, 20,000 evaluations",
    "front": "`NSGA2`, a front on 4 reals, 10,000",
    "mixed": "`GA`, a mixed space, 5,000",
    "fit": "`DE`, a fit of 4 reals, 6,000",
}


def timed(name, library, cache, answers):
    """Python keeps its own bytecode, as it does for a user."""
    script = Path(__file__).with_name("scripts") / f"{name}_{library}.py"
    environment = os.environ | {"JAXGA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
    return seconds(
        lambda: answers.append(
            float(subprocess.check_output([sys.executable, script], env=environment))
        )
    )


def row(name):
    rounds, ours, theirs = [], [], []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as cache:
            turns = ("jaxga", ours), ("pymoo", theirs), ("jaxga", ours)
            rounds.append([timed(name, library, cache, answers) for library, answers in turns])
    if len(set(ours)) > 1:
        sys.exit(f"The cache changed the answer of {name}: {ours}")
    first, peer, again = zip(*rounds, strict=True)
    return [
        SCRIPTS[name],
        *(f"{statistics.median(times):.1f}" for times in (peer, first, again)),
        *(spread(ratios(times, peer), ".2f") for times in (first, again)),
        f"{ours[0]:.3g}",
        f"{theirs[0]:.3g}",
    ]


if __name__ == "__main__":
    pin()
    header = ["Script", "pymoo, s", "First time, s", "Again, s", "First time / pymoo"]
    header += ["Again / pymoo", "Our answer", "pymoo's"]
    table("whole", header, list(map(row, sys.argv[1:] or SCRIPTS)))
