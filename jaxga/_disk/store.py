"""A bounded, private folder of entries that can be made again. No fault in it is an error."""

import contextlib
import hashlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from jaxga._disk.writing import replacing

MAX_BYTES = 2**28
MAX_ENTRIES = 2000
_SUFFIX = ".program"


def read(name: str) -> bytes | None:
    """An entry's content, or None if it is missing, damaged, or could be someone else's."""
    with contextlib.suppress(OSError):
        if folder := _folder():
            whole = (path := folder / (name + _SUFFIX)).read_bytes()
            if whole[:32] == _checksum(name, whole[32:]):
                with contextlib.suppress(OSError):  # A read-only folder still serves.
                    os.utime(path)
                return whole[32:]
    return None


def write(name: str, content: bytes) -> None:
    """Keep an entry if that is possible, and drop those that were used longest ago."""
    with contextlib.suppress(OSError):
        if len(content) <= MAX_BYTES // 4 and (folder := _folder()):
            with replacing(folder / (name + _SUFFIX)) as file:
                file.write(_checksum(name, content) + content)
            _prune(folder)


def is_on() -> bool:
    """Whether the user wants entries kept."""
    return os.environ.get("JAXGA_CACHE_DIR") != ""


@contextlib.contextmanager
def turned_off() -> Iterator[None]:
    """Read and keep nothing."""
    was = os.environ.get("JAXGA_CACHE_DIR")
    os.environ["JAXGA_CACHE_DIR"] = ""
    try:
        yield
    finally:
        del os.environ["JAXGA_CACHE_DIR"]
        os.environ.update({} if was is None else {"JAXGA_CACHE_DIR": was})


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _folder() -> Path | None:
    """The user's own folder. An entry is machine code, so nobody else may be able to write one."""
    if not is_on():
        return None
    top = os.environ.get("JAXGA_CACHE_DIR")
    if top is None:
        import platformdirs

        top = platformdirs.user_cache_dir("jaxga", appauthor=False)
    if not hasattr(os, "getuid"):  # Windows keeps a user's folders private by itself.
        (folder := Path(top, "programs").expanduser()).mkdir(parents=True, exist_ok=True)
        return folder
    folder = Path(os.path.expanduser(top), f"programs-{os.getuid()}")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    found = folder.lstat()
    is_private = found.st_uid == os.getuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return folder if is_private else None


def _prune(folder: Path) -> None:
    # The pattern also finds the drafts that a killed process has left.
    entries = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}*")]
    entries.sort(key=lambda entry: entry[0].st_mtime_ns, reverse=True)
    size = 0
    for count, (found, path) in enumerate(entries, 1):
        size += found.st_size
        if size > MAX_BYTES or count > MAX_ENTRIES:
            path.unlink(missing_ok=True)
