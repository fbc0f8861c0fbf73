"""What the processes of a `jax.distributed` job tell each other. One process is a cluster too."""

import functools
import io
from collections import Counter
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxga._common.checks import InputError
from jaxga._results.trials import Trials, dump, matched, parse
from jaxga._tracing.compiling import own_config

Result = TypeVar("Result")


def is_leader() -> bool:
    """Whether this is the process that writes files."""
    return jax.process_index() == 0


def is_local(places: np.ndarray) -> np.ndarray:
    """Which of a plan's trials this process advances."""
    return places % jax.process_count() == jax.process_index()


@functools.cache
def _meet() -> None:
    """The first exchange gives up after 30 s. Entering `live_devices` waits for any time."""
    with multihost_utils.live_devices(jax.devices()):
        if len(set(Counter(device.process_index for device in jax.devices()).values())) > 1:
            raise InputError("The processes have unequal numbers of devices. Give each as many.")


def _exchange(how: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    try:
        with own_config():
            _meet()
            return np.asarray(how(values))
    except InputError:
        raise
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError(
            f"Another process of this job has died or cannot be reached ({str(error)[:200]}). "
            "Start the job again, on any number of processes: with a checkpoint, it resumes."
        ) from error


def gather(values: np.ndarray) -> np.ndarray:
    """Every process's array, stacked. All processes must call this together."""
    if jax.process_count() == 1:
        return values[None]
    return _exchange(multihost_utils.process_allgather, values)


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
    words, sizes = _padded(content)
    return _exchange(multihost_utils.broadcast_one_to_all, words).tobytes()[: sizes[0]]


def check_agreement(description: str) -> None:
    """Refuse to go on if the processes were not all asked for the same run."""
    if len(set(gather_bytes(description.encode()))) > 1:
        raise InputError("The processes were given different runs. Give each the same arguments.")


def share(groups: Mapping[Trials, np.ndarray]) -> None:
    """Give every process all trials. Each group comes with its places in the plan."""
    if jax.process_count() > 1:
        parts = [own.export(is_local(places)) for own, places in groups.items()]
        dump({}, parts, file := io.BytesIO())
        for content in gather_bytes(file.getvalue()):
            for _, trials, members, part in matched([*parse(content)[1].values()], [*groups]):
                trials.restore(members, part)
