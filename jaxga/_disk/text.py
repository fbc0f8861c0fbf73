"""Reading text files as people save them: compressed, in any usual encoding or line end."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from jaxga._common.checks import InputError
from jaxga._disk.writing import FilePath

MAX_BYTES = 4 * 2**30
FREE_BYTES = 128 * 2**20  # An archive may always expand this far,
MAX_RATIO = 200  # and beyond that to this multiple of the bytes read from it.

_ARCHIVES: dict[bytes, Callable[[BinaryIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# The UTF-32 mark begins with the UTF-16 one, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: FilePath) -> bytes:
    """Return a file's text with LF line ends and no byte-order mark.

    UTF-16 and UTF-32 become UTF-8. Other bytes are left alone, so a legacy code page in a
    comment needs no guess.
    """
    data = _unpacked(Path(path))
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise InputError(
                f"{path} starts like {encoding} text but is damaged. Save it again as UTF-8."
            ) from error
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # DOS ends files with ^Z.
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace("\N{NO-BREAK SPACE}".encode(), b" ")


def _unpacked(path: Path) -> bytes:
    try:
        raw = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    with raw, io.BytesIO() as data:
        start = raw.peek(6)
        opener = next((o for magic, o in _ARCHIVES.items() if start.startswith(magic)), None)
        stream = opener(raw) if opener else raw
        try:
            while block := stream.read(2**22):
                data.write(block)
                if data.tell() > MAX_BYTES:
                    raise InputError(f"{path} is over the limit of {MAX_BYTES >> 30} GiB of text.")
                used = raw.tell() if raw.seekable() else MAX_BYTES
                if data.tell() > FREE_BYTES + MAX_RATIO * used:
                    raise InputError(
                        f"{path} expands beyond the limit of {MAX_RATIO} times its size. "
                        "If it is genuine, unpack it first."
                    )
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(
                f"{path} is damaged or cut short ({error}). Fetch it again."
            ) from error
        return data.getvalue()
