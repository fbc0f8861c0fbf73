"""A problem file's text without its comments, and messages that point at its lines."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from jaxga._common.checks import InputError
from jaxga._disk.text import read_text
from jaxga._disk.writing import FilePath
from jaxga.problems._building import MAX_LENGTH
from jaxga.problems._files.tables import column_names, shown, with_spaces, without_titles

MAX_TERMS = 2**28


class Source:
    """The text of one file. Comments and titles are blanked, so line numbers still hold.

    Attributes:
        start: the first few lines, with their comments.
        columns: their names, if it is a table that has some.
        suffixes: those of its name, in lower case, without that of an archive.
    """

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        suffixes = (own[1:].lower() for own in self.path.suffixes)
        self.suffixes = [own for own in suffixes if own not in ("gz", "bz2", "xz")]
        text = b"\n" + read_text(path)
        self.start = text[1:4096]
        self.columns = column_names(text)
        bare = re.sub(rb"\n[ \t]*[cC#%][^\n]*", b"\n", text)
        bare = re.sub(rb"\n[ \t]*[pPH][ \t][^\n]*", lambda line: line[0].lower(), bare)[1:]
        if b"{" in self.start:  # NetworkX ends each edge with its data.
            bare = re.sub(rb"(?<=[ \t])\{(?:'weight':([^,{}\n]+))?\}", rb"\1", bare)
        self.text = with_spaces(without_titles(bare), self.columns, self.error)
        # SATLIB's files end with a line `%`, and then a 0 that is no clause.
        if re.search(rb"\n[ \t]*%[ \t]*\n\s*0\s*$", text[-256:]):
            self.text = self.text.rstrip()[:-1]

    def lines(self) -> Iterator[tuple[int, list[bytes]]]:
        """The number and words of each line that has any."""
        for number, line in enumerate(io.BytesIO(self.text), 1):
            if words := line.split(maxsplit=8):
                yield number, words

    def error(self, line: int, cause: str) -> InputError:
        """An error that names the file and the line."""
        return InputError(f"{self.path}, line {line}: {cause}")

    def warn(self, line: int, cause: str) -> None:
        """Warn of something that has one sensible reading."""
        warnings.warn(f"{self.path}, line {line}: {cause}", stacklevel=5)

    def whole(self, line: int, what: str, word: bytes, low: int, high: int) -> int:
        """Read a whole number from `low` to `high`."""
        if not word.removeprefix(b"+").isdigit() or len(word) > 40 or not low <= int(word) <= high:
            raise self.error(
                line,
                f"{what} must be a whole number from {low:,} to {high:,}, not {shown(word)}.",
            )
        return int(word)

    def length(self, line: int, word: bytes) -> int:
        """Read a header's number of variables, within our limit."""
        return self.whole(line, "The number of variables", word, 0, MAX_LENGTH)

    def count(self, line: int, what: str, word: bytes) -> int:
        """Read a header's number of clauses or terms, within our limit."""
        return self.whole(line, f"The number of {what}", word, 0, MAX_TERMS)
