"""Turning on JAX's persistent cache, so that a script which runs again compiles nothing."""

import contextlib
import functools
import os
import stat
import time
from pathlib import Path

import jax
import platformdirs

MAX_BYTES, MAX_FILES = 2**28, 2000
_TRIM_SECONDS = 600


def turn_on() -> None:
    """Give JAX a folder, unless the user has given it one, or wants none."""
    if folder := _folder():
        _trim(folder, time.monotonic() // _TRIM_SECONDS)


@functools.cache
def _folder() -> Path | None:
    top = os.environ.get("JAXGA_CACHE_DIR", platformdirs.user_cache_dir("jaxga", appauthor=False))
    if not top or jax.config.values["jax_compilation_cache_dir"] is not None:
        return None
    user = os.getuid() if hasattr(os, "getuid") else None  # Windows keeps its folders private.
    folder = Path(top, f"jax-{user or 0}").expanduser().absolute()
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        found = folder.lstat()
    except OSError:  # A run needs no cache.
        return None
    is_shared = found.st_uid != user or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if (user is not None and is_shared) or not os.access(folder, os.W_OK):
        return None  # An entry is machine code, so nobody else may be able to write one.
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if jax.config.values["jax_persistent_cache_min_compile_time_secs"] == 1:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


@functools.lru_cache(1)
def _trim(folder: Path, period: float) -> None:
    """Drop the oldest programs. JAX's own bound reads every entry before it writes one."""
    room = MAX_BYTES
    with contextlib.suppress(OSError):  # Another process may be trimming it too.
        entries = sorted(os.scandir(folder), key=lambda entry: -entry.stat().st_mtime)
        for count, entry in enumerate(entries):
            if (room := room - entry.stat().st_size) < 0 or count >= MAX_FILES:
                os.unlink(entry)
