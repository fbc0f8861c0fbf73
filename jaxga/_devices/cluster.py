"""What the processes of a `jax.distributed` job tell each other. One process is a cluster too."""

import io
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxga._base.checks import InputError
from jaxga._plan import trial as records
from jaxga._plan.trial import Trial


def is_leader() -> bool:
    """Whether this is the process that writes files."""
    return jax.process_index() == 0


def own(trials: Sequence[Trial]) -> Sequence[Trial]:
    """The trials that this process advances."""
    return trials[jax.process_index() :: jax.process_count()]


def gather(values: np.ndarray) -> np.ndarray:
    """Every process's array, stacked. All processes must call this together."""
    if jax.process_count() == 1:
        return values[None]
    try:
        return np.asarray(multihost_utils.process_allgather(values))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError(
            "Another process of this job has died or cannot be reached. Start the job again, on "
            "any number of processes: with a checkpoint, it resumes."
        ) from error


def gather_bytes(content: bytes) -> list[bytes]:
    """Every process's bytes."""
    sizes = [
        int(high) << 30 | int(low)
        for high, low in gather(np.array(divmod(len(content), 2**30), np.int32))
    ]
    room = 1 << max(*sizes, 4).bit_length()  # Few distinct shapes mean few compilations.
    blocks = gather(np.frombuffer(content.ljust(room, b"\0"), np.uint32))
    return [block.tobytes()[:size] for block, size in zip(blocks, sizes, strict=True)]


def from_leader(action: Callable[[], bytes | None]) -> bytes:
    """Have the leader do something, and give every process its result or its error."""
    if jax.process_count() == 1:
        return action() or b""
    try:
        outcome = b"+" + ((action() or b"") if is_leader() else b"")
    except (InputError, OSError) as error:
        gather_bytes(b"-" + str(error).encode())
        raise
    outcome = gather_bytes(outcome)[0]
    if outcome.startswith(b"-"):
        raise InputError(f"Process 0 failed: {outcome[1:].decode()}")
    return outcome[1:]


def check_agreement(description: str) -> None:
    """Refuse to go on if the processes were not all asked for the same run."""
    if len(set(gather_bytes(description.encode()))) > 1:
        raise InputError("The processes were given different runs. Give each the same arguments.")


def share(trials: Sequence[Trial]) -> None:
    """Give every process the progress of all trials."""
    if jax.process_count() > 1:
        file = io.BytesIO()
        records.dump((trial for trial in own(trials) if trial.history), {}, file)
        for content in gather_bytes(file.getvalue()):
            records.restore(trials, *records.parse(content))
