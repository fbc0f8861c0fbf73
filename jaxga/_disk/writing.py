"""Writing files so that a crash or a full disk loses nothing."""

import contextlib
import glob
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxga._common.digests import digest

FilePath = str | os.PathLike[str]


def writable_folder(folder: FilePath) -> Path:
    """Create a folder if need be, and prove that it takes a file."""
    path = Path(folder)
    try:
        path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path, buffering=0) as probe:
            probe.write(b"0")
    except OSError as error:
        raise OSError(
            f"Cannot write to the folder {path}: {error.strerror}. Choose another folder."
        ) from error
    return path


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is whole and on disk.

    Drafts of that file which a killed process has left are removed.
    """
    target = Path(path)
    # A name may have 255 bytes, and a character takes up to four.
    stem = target.name if len(target.name) <= 50 else digest(os.fsencode(target.name))
    draft = target.with_name(f".{stem}.{uuid.uuid4().hex[:8]}.part")
    try:
        for left in target.parent.glob(f".{glob.escape(stem)}.{'[0-9a-f]' * 8}.part"):
            left.unlink(missing_ok=True)
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(
            f"Cannot write {target}: {error.strerror or error}. Any earlier version is "
            "unchanged. Free some space or choose another folder."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
