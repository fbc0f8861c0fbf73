"""Reading text files as people save them: compressed, in any usual encoding or line end."""

import bz2
import gzip
import json
import lzma
import zlib
from pathlib import Path

from jaxga._common.checks import InputError
from jaxga._disk.writing import FilePath

MAX_BYTES = 2**31 - 1
_OPENERS = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}


def read_text(path: FilePath) -> bytes:
    """A file's text as UTF-8, with LF line ends. Bytes of a legacy code page are replaced."""
    try:
        with Path(path).open("rb") as file:
            opener = _OPENERS.get(file.peek(2)[:2])
            data = (opener(file) if opener else file).read(MAX_BYTES + 1)  # type: ignore[operator]
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        raise InputError(f"{path} is damaged or cut short ({error}). Fetch it again.") from error
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is over the limit of 2 GiB of text.")
    data = data.decode(json.detect_encoding(data), "replace").encode()
    data = data.removesuffix(b"\x1a")  # DOS ends files with ^Z.
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace("\N{NO-BREAK SPACE}".encode(), b" ")
