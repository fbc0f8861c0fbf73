"""What people and spreadsheets put around the numbers: titles, separators and row numbers."""

import re
from collections.abc import Callable

from jaxga._common.checks import InputError

TSPLIB = rb"(?i:NAME|TYPE|DIMENSION|(EDGE|NODE|DISPLAY)_\w+|BEST\w*|OPTIM\w+)\b"

_KEYWORD = rb"[ \t]*([ph][ \t]|%b[ \t]*(:|\d|\n))" % TSPLIB
_CONTENT = re.compile(rb'(?m)^(%b|[ \t]*"?[-+.]?\d)' % _KEYWORD)
_NO_NUMBER = re.compile(rb"[^-+\d.eE\s]")
_CELL = re.compile(rb'\s*"?[-+\d.eE]+"?[ \t]*([,;])')
"""The first cell of a table, and its separator."""
_MAX_TITLES = 3
_ROW_NUMBERS = {"", "index", "unnamed: 0"}
_WEIGHTS = {"w", "weight", "cost", "value", "distance", "length", "capacity"}


def _start(text: bytes) -> int:
    """Where the first line with a keyword or a number begins."""
    return found.start() if (found := _CONTENT.search(text)) else 0


def without_titles(text: bytes) -> bytes:
    """A text that has no comments, with blank lines in place of any titles above its content."""
    above, rest = text[: (start := _start(text))], text[start:]
    titles = [line for line in above.split(b"\n") if line.strip(b' \t,;"')]
    is_ours = re.match(_KEYWORD, rest) or _CELL.match(rest) or not _NO_NUMBER.search(rest[:4096])
    if is_ours and len(titles) <= _MAX_TITLES and all(map(_is_title, titles)):
        return b"\n" * above.count(b"\n") + rest
    return text


def _is_title(line: bytes) -> bool:
    """A header or a row of numbers with a slip in it is none, and nor is another format's start."""
    numbers = sum(word.lstrip(b"+-").isdigit() for word in re.split(rb"[\s,;]", line))
    has_word = re.search(rb"[A-Za-z]{2}", line) is not None
    return numbers <= has_word and not re.match(rb"\s*[<{\[*]", line)


def column_names(text: bytes) -> list[str]:
    """The cells of the last line above the content, in lower case. It may look like a comment."""
    line = text[: _start(text)].rstrip().rpartition(b"\n")[2].decode(errors="replace").lower()
    separators = "[,;]" if re.search(r"^\s*([#%]|c\s)|[,;]", line) else "\t"
    return [name.strip('#%" \t') for name in re.split(separators, line)]


def with_spaces(text: bytes, names: list[str], error: Callable[[int, str], InputError]) -> bytes:
    """A table of numbers with spaces between its cells, no row numbers, and any weight last."""
    if (separator := _separator(text, is_named=len(names) > 1)) is None:
        return text
    if separator == b";" and b"." not in text:  # Such a spreadsheet has decimal commas.
        text = text.replace(b",", b".")
    if found := re.search(rb'"[-+\d.]+,[\d.,]+"' if separator == b"," else b",", text):
        line = 1 + text.count(b"\n", 0, found.start())
        raise error(line, "A comma may mark decimals or thousands. Write 1.2 or 1200.")
    lines = (own.rstrip(separator + b" \t") for own in text.replace(b'"', b"").split(b"\n"))
    rows = [own.split(separator.strip() or None) if own else [] for own in lines]
    width = max(*map(len, rows), len(names) if names[-1] in _WEIGHTS else 0)
    names = names if len(names) == width else [name for name in names if name]
    is_named = len(names) == width
    for line, row in enumerate(rows, 1):
        if not all(map(bytes.strip, row)) or (is_named and 0 < len(row) < width):
            raise error(line, "A cell is empty. Fill it in, or remove its row.")
        if wrong := [own for own in row if _NO_NUMBER.search(own) or own.split()[1:]]:
            raise error(line, f"Expected one number in each cell, not {shown(wrong[0])}.")
    if is_named:
        kept = range(width > 2 and names[0] in _ROW_NUMBERS, width)
        order = sorted(kept, key=lambda column: names[column] in _WEIGHTS)
        rows = [[row[column] for column in order] if row else row for row in rows]
    return b"\n".join(map(b" ".join, rows))


def _separator(text: bytes, is_named: bool) -> bytes | None:
    """What stands between the cells. None if spaces do, or if this is no table of numbers."""
    if found := _CELL.match(text):
        return found[1]
    return b"\t" if is_named and re.match(rb"\s*\d+ *\t", text) else None


def shown(word: bytes) -> str:
    """A word of the file, short and safe to print."""
    return repr(word[:30].decode(errors="replace"))
