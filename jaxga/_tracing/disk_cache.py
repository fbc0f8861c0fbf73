"""Compiled programs on disk. As in JAX's own cache, each is found by the text that was lowered."""

import contextlib
import copyreg
import functools
import hashlib
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator, Sequence

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.experimental.layout import Layout
from jax.stages import Compiled, Lowered

from jaxga._disk import store

_JAXS_CACHE_LOCK = threading.RLock()

# JAX 0.12 compares layouts by identity. If unpickling copied this one, a loaded program's results
# would have types that no loop accepts.
copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


def load_or_compile(
    lowered: Lowered, devices: Sequence[jax.Device], options: object, build: Callable[[], Compiled]
) -> Compiled:
    """The program from disk, or else from `build`, which compiles `lowered` with these options."""
    if not store.is_on() or calls_python(text := lowered.as_text()):
        return build()
    name = _entry_name(text, lowered, devices, options)
    if content := store.read(name):
        with contextlib.suppress(Exception):  # Whatever is wrong, compiling again mends it.
            return serialize_executable.deserialize_and_load(
                content, lowered.in_tree, lowered.out_tree, devices[0].client, devices
            )
    # A program that came from JAX's cache would be serialized without its machine code.
    with without_jaxs_cache():
        program = build()
    with contextlib.suppress(Exception):  # JAX cannot serialize every program.
        store.write(name, serialize_executable.serialize(program)[0])
    return program


def calls_python(text: str) -> bool:
    """Whether a lowered program has a callback. Its text does not say which function that calls."""
    return "_python_" in text


@contextlib.contextmanager
def without_jaxs_cache() -> Iterator[None]:
    """Turn JAX's persistent compilation cache off for a while, if the user has one."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        yield
        return
    with _JAXS_CACHE_LOCK:
        was_enabled = jax.config.values["jax_enable_compilation_cache"]
        jax.config.update("jax_enable_compilation_cache", False)
        reset_cache()  # This deletes nothing. It makes JAX read the setting again.
        try:
            yield
        finally:
            jax.config.update("jax_enable_compilation_cache", was_enabled)
            reset_cache()


def _entry_name(text: str, lowered: Lowered, devices: Sequence[jax.Device], options: object) -> str:
    """A hash of all that decides the machine code, and how JAX calls it."""
    parts = (
        text,
        jax.tree.leaves((lowered.args_info, lowered.out_info)),  # The text lacks weak types.
        options,
        sorted(jax.config.values.items()),
        [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")],
        [(d.platform, d.device_kind, d.id, d.client.platform_version) for d in devices],
        (sys.version, jax.__version__, jaxlib.__version__, _processor()),
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:40]


@functools.cache
def _processor() -> list[str]:
    """Machine code for one processor may crash another."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        lines = file.read(2**14).partition("\n\n")[0].splitlines()
        kinds = ("vendor", "cpu family", "model", "flags", "Features", "CPU part", "CPU impl")
        if found := [line for line in lines if line.startswith(kinds)]:
            return found
    return [platform.machine(), platform.node()]
