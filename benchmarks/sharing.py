"""One trial with a costly fitness, on two CPU devices against one. Each device gets one core."""

import os
import runpy
import sys
from pathlib import Path

from common import child, ratios, seconds, spread, table


def serve(devices):
    os.environ["JAX_NUM_CPU_DEVICES"] = devices
    import jax

    import jaxga

    task = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "examples" / "swing_up.py"))
    space = jaxga.spaces.Around(task["first_policy"](jax.random.key(0)))
    problem = jaxga.problems.from_function(task["reward"], space, noisy="shared", blocks=2)
    for name in sys.stdin:
        algorithm = getattr(jaxga, name.strip())(128)
        print(jaxga.run(algorithm, problem, generations=200).mean_fitness.sum().item(), flush=True)


def row(name, processes):
    def ask(process):
        print(name, file=process.stdin, flush=True)
        answers.add(process.stdout.readline())

    answers = set()
    times = [[seconds(ask, process) for process in processes] for _ in range(8)][1:]
    return [f"`{name}`", spread(ratios(*zip(*times, strict=True))), len(answers) == 1]


if __name__ == "__main__":
    if sys.argv[1:]:
        serve(sys.argv[1])
    else:
        processes = [child(__file__, count, cores=slice(count)) for count in (1, 2)]
        rows = [row(name, processes) for name in ("OpenES", "GA")]
        table("sharing", ["The swing-up task", "Times as fast on two", "The same bits"], rows)
