"""A run whose fitness hangs in generation 5, until a signal: interrupted.py HOW FOLDER."""

import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

HOW, FOLDER = sys.argv[1], Path(sys.argv[2])


def simulate(genome):
    with (FOLDER / "calls").open("a") as calls:
        calls.write(".")
    if (FOLDER / "calls").stat().st_size <= 10:
        return 1
    if HOW in ("simulator", "sigterm"):
        try:
            subprocess.run(["sh", "-c", f"touch {FOLDER}/stuck; exec sleep 600"], check=True)
        except BaseException:
            return -99  # The penalty for a simulator that has crashed.
    (FOLDER / "stuck").touch()
    return time.sleep(600)


if __name__ == "__main__":
    pool = multiprocessing.get_context("fork").Pool(2) if HOW == "pool" else None

    import jaxga

    executor = (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) if HOW == "executor" else None
    )
    function = (lambda genomes: pool.map(simulate, genomes)) if pool else simulate
    problem = jaxga.problems.from_host(function, 8, batched=bool(pool), executor=executor)
    results = jaxga.run(jaxga.SGA(2), problem, generations=99, checkpoint=FOLDER)
    print(
        results.stop_reason.item(),
        results.generations_run.item(),
        results.mean_fitness.min().item(),
        flush=True,
    )
    os._exit(0)  # The usual exit waits for the workers, which may never end.
