"""What the processes of a `jax.distributed` job tell each other. One process is a cluster too."""

import functools
import io
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxga._common.checks import InputError
from jaxga._engine import parts
from jaxga._engine.trials import Trials
from jaxga._tracing.compiling import isolated_config

Result = TypeVar("Result")


def is_leader() -> bool:
    """Whether this is the process that writes files."""
    return jax.process_index() == 0


def local_indices(places: np.ndarray) -> np.ndarray:
    """The indices of those of a plan's trials that this process advances."""
    return np.flatnonzero(places % jax.process_count() == jax.process_index())


@functools.cache
def _mesh() -> Mesh:
    """One device of each process, so that they need not have the same number."""
    # The first exchange gives up after 30 s, and a process may take longer to get here. Entering
    # `live_devices` is a barrier with no time limit.
    with multihost_utils.live_devices(jax.devices()):
        firsts = {device.process_index: device for device in reversed(jax.devices())}
    return Mesh(np.array([firsts[index] for index in sorted(firsts)]), ("process",))


def _stacked(rows: jax.Array) -> jax.Array:
    return rows


def _added(rows: jax.Array) -> jax.Array:
    return rows.sum(0, dtype=rows.dtype)


def _exchange(combine: Callable[[jax.Array], jax.Array], values: np.ndarray) -> np.ndarray:
    try:
        with isolated_config():
            split, whole = (
                NamedSharding(_mesh(), PartitionSpec(*axes)) for axes in (["process"], [])
            )
            rows = jax.make_array_from_process_local_data(split, values[None])
            return np.asarray(jax.jit(combine, out_shardings=whole)(rows).addressable_data(0))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError(
            f"Another process of this job has died or cannot be reached ({str(error)[:200]}). "
            "Start the job again, on any number of processes: with a checkpoint, it resumes."
        ) from error


def gather(values: np.ndarray) -> np.ndarray:
    """Every process's array, stacked. All processes must call this together."""
    return values[None] if jax.process_count() == 1 else _exchange(_stacked, values)


def _padded(content: bytes) -> tuple[np.ndarray, list[int]]:
    """The content as words of the same shape in every process, and each one's true size."""
    halves = gather(np.array(divmod(len(content), 2**30), np.int32))
    sizes = [int(high) << 30 | int(low) for high, low in halves]
    step = 1 << max(max(sizes).bit_length() - 3, 8)  # Few distinct shapes mean few compilations.
    return np.frombuffer(content.ljust((max(sizes) // step + 1) * step, b"\0"), np.uint32), sizes


def gather_bytes(content: bytes) -> list[bytes]:
    """Every process's bytes."""
    words, sizes = _padded(content)
    return [block.tobytes()[:size] for block, size in zip(gather(words), sizes, strict=True)]


def on_all_processes(action: Callable[[], Result]) -> Result:
    """Do something in every process. If it fails in one, it fails in all, and names the cause."""
    if jax.process_count() == 1:
        return action()
    try:
        result = action()
    except ConnectionError:
        raise
    except BaseException as error:
        gather_bytes(f"{type(error).__name__}: {error}".encode())
        raise
    for index, message in enumerate(gather_bytes(b"")):
        if message:
            raise InputError(f"Process {index} failed: {message.decode()}")
    return result


def from_leader(action: Callable[[], bytes | None]) -> bytes:
    """Have the leader do something, and give every process its result or its error."""
    content = on_all_processes(lambda: action() if is_leader() else None) or b""
    if jax.process_count() == 1:
        return content
    words, sizes = _padded(content)  # The others add zeros, so no process holds more than one copy.
    return _exchange(_added, words).tobytes()[: sizes[0]]


def check_agreement(description: str) -> None:
    """Refuse to go on if the processes were not all asked for the same run."""
    if len(set(gather_bytes(description.encode()))) > 1:
        raise InputError("The processes were given different runs. Give each the same arguments.")


def share(groups: Sequence[Trials]) -> None:
    """Give every process the progress and history of all trials."""
    if jax.process_count() == 1:
        return
    file, exported = io.BytesIO(), []
    for trials in groups:
        members = local_indices(trials.group.places)
        if len(begun := members[trials.generation[members] > 0]):
            exported.append(trials.export(begun))
    parts.dump({}, exported, file)
    for content in gather_bytes(file.getvalue()):
        for _, trials, members, arrays in parts.matched(
            [*parts.parse(content)[1].values()], groups
        ):
            trials.restore(members, arrays)
