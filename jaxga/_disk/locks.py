"""Keeping two runs out of one checkpoint folder."""

import contextlib
import errno
import os
import socket
import sys
from pathlib import Path

import filelock
import psutil

from jaxga._common.checks import InputError


class FolderLock:
    """The system's lock, which ends with its process. Without one, a file names the owner."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._owner, self._is_owner = folder, folder / "owner", False
        self._lock = filelock.FileLock(folder / "lock", blocking=False)

    def acquire(self) -> None:
        """Take the folder, or say who has it."""
        if not self._has_flock():
            self._claim()
            return
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise self._busy() from None

    def release(self) -> None:
        """Give the folder up, if it was taken."""
        self._lock.release()
        if self._is_owner:
            self._owner.unlink(missing_ok=True)
            self._is_owner = False

    def _has_flock(self) -> bool:
        if sys.platform == "win32":
            return True
        import fcntl

        with (self._folder / "lock").open("a") as probe:
            try:
                fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # Lustre and some NFS mounts have none.
                return error.errno in (errno.EAGAIN, errno.EACCES)
        return True

    def _claim(self) -> None:
        here = socket.gethostname()
        with contextlib.suppress(FileNotFoundError):
            host, _, pid = self._owner.read_text().rpartition(" ")
            if host != here or not pid.isdigit():
                raise InputError(
                    f"A run on {host or 'another host'} took the checkpoint folder "
                    f"{self._folder}, and this file system cannot tell if it has ended. If it "
                    f"has, delete {self._owner}."
                )
            if psutil.pid_exists(int(pid)):
                raise self._busy()
            self._owner.unlink()
        try:
            with self._owner.open("x") as file:
                file.write(f"{here} {os.getpid()}")
        except FileExistsError:
            raise self._busy() from None
        self._is_owner = True

    def _busy(self) -> InputError:
        return InputError(
            f"Another run is using the checkpoint folder {self._folder}. "
            "Wait for it to end, or choose another folder."
        )
