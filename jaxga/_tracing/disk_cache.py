"""Turning on JAX's persistent cache, so that a script which runs again compiles nothing."""

import contextlib
import functools
import os
import stat
from pathlib import Path

import filelock
import jax
import platformdirs

MAX_BYTES = 2**28
MAX_FILES = 2000
"""JAX lists the whole folder before it adds a program. So one with more files starts afresh."""


@functools.cache
def turn_on() -> None:
    """Give JAX a folder, unless the user has given it one, or wants none."""
    top = os.environ.get("JAXGA_CACHE_DIR", platformdirs.user_cache_dir("jaxga", appauthor=False))
    if not top or jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    user = os.getuid() if hasattr(os, "getuid") else None  # Windows keeps its folders private.
    folder = Path(top, f"jax-{user or 0}").expanduser().absolute()
    with contextlib.suppress(OSError):  # A run needs no cache.
        folder.mkdir(0o700, parents=True, exist_ok=True)
        found = folder.lstat()
        is_shared = found.st_uid != user or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if (user is not None and is_shared) or not os.access(folder, os.W_OK):
            return  # An entry is machine code, so nobody else may be able to write one.
        if len(os.listdir(folder)) > MAX_FILES:
            with filelock.FileLock(folder / ".lockfile"):  # JAX takes this lock too.
                for path in folder.glob("[!.]*"):
                    path.unlink()
        jax.config.update("jax_compilation_cache_dir", str(folder))
        for name, usual, ours in (
            ("jax_compilation_cache_max_size", -1, MAX_BYTES),
            ("jax_persistent_cache_min_compile_time_secs", 1, 0),
        ):
            if jax.config.values[name] == usual:
                jax.config.update(name, ours)
