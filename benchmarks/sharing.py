"""One trial with a costly fitness, on two CPU devices against one. Each device gets one core."""

import os
import runpy
import sys
from pathlib import Path

from common import child, ratios, seconds, spread, table


def serve(devices):
    os.environ["JAX_NUM_CPU_DEVICES"] = devices
    os.environ["PJRT_NPROC"] = "2"  # XLA orders a large sum by its number of threads.
    import jax

    import jaxga

    task = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "examples" / "swing_up.py"))
    space = jaxga.spaces.Around(task["first_policy"](jax.random.key(0)))
    problems = {}
    for line in sys.stdin:
        name, episodes = line.split()

        def reward(policy, key, count=int(episodes)):
            return jax.vmap(task["reward"], (None, 0))(policy, jax.random.split(key, count)).mean()

        if line not in problems:
            problems[line] = jaxga.problems.from_function(reward, space, noisy="shared", blocks=2)
        generations = 200 // int(episodes)
        results = jaxga.run(getattr(jaxga, name)(128), problems[line], generations=generations)
        print(results.mean_fitness.sum().item(), flush=True)


def row(name, episodes, processes):
    def ask(process):
        print(name, episodes, file=process.stdin, flush=True)
        answers.add(process.stdout.readline())

    answers = set()
    times = [[seconds(ask, process) for process in processes] for _ in range(6)][1:]
    return [f"`{name}`", episodes, spread(ratios(*zip(*times, strict=True))), len(answers) == 1]


if __name__ == "__main__":
    if sys.argv[1:]:
        serve(sys.argv[1])
    else:
        processes = [child(__file__, count, cores=slice(count)) for count in (1, 2)]
        rows = [row(name, count, processes) for name in ("OpenES", "GA") for count in (1, 16)]
        table(
            "sharing",
            ["The swing-up task", "Episodes", "Times as fast on two", "The same bits"],
            rows,
        )
