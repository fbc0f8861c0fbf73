"""One run in its own process: worker.py FOLDER [die-in-save N | ADDRESS ID]."""

import os
import signal
import sys
from pathlib import Path

import jax

import jaxga
from jaxga._engine import driver


def compute(**options):
    ga = jaxga.SGA(30, 0.01, clamping=jaxga.Clamping(0.05, 0.2, 10))
    return jaxga.run(
        ga,
        lambda key: jaxga.problems.staircase(10, 2, 0.3, 1.0, span=40, key=key),
        trials=7,
        generations=6000,
        record=["one_frequency"],
        record_every=100,
        **options,
    )


def die_in_save(count):
    """Be killed with half of that save written."""
    saves, sync = [], os.fsync

    def dying(descriptor):
        saves.append(descriptor)
        if len(saves) == count:
            os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)
        sync(descriptor)

    os.fsync = dying


if __name__ == "__main__":
    folder, extra = Path(sys.argv[1]), sys.argv[2:]
    driver.ROUND_SECONDS, driver.OVERHEAD_SHARE = 0.02, 0.2  # Many rounds, and so many saves.
    if extra[:1] == ["die-in-save"]:
        die_in_save(int(extra[1]))
    elif extra:
        jax.distributed.initialize(extra[0], 2, int(extra[1]), coordinator_bind_address=extra[0])
    results = compute(checkpoint=folder, checkpoint_every=0)
    jaxga.save(results, folder / f"process-{jax.process_index()}.nc")
    print(jax.device_count())
