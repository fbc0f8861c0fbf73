"""Telling a file's format from its content. What could be read in two ways is refused."""

import itertools
import re
from pathlib import Path

from jaxga._names import FORMATS
from jaxga.problems._files.source import Source

__all__ = ["FORMATS", "detect"]

_UNREAD = {
    "a Matrix Market file": rb"\A\s*%%MatrixMarket",
    "an OPB file": rb"\A\s*\* *#variable|^\s*(min|max):.*x\d|^\s*[+-]?\d+ +~?x\d+.*[<>]?=.*;",
    "an MPS file": rb"^ROWS\s*$",
    "an LP file": rb"(?i)^\s*(minimi[sz]e|maximi[sz]e|subject to)\s*($|\w+ *:)|^\s*(min|max): ",
    "a DIMACS graph": rb"\A(\s*c.*\n)*\s*p (edge|col|sp) ",
    "a zip archive": rb"\APK\x03\x04",
    "XML or HTML": rb"\A\s*<",
    "JSON": rb"\A\s*[{\[]",
    "a Git LFS pointer": rb"\Aversion https://git-lfs",
}
_TSPLIB = rb"\s*(NAME|TYPE|DIMENSION|EDGE_WEIGHT_TYPE)\s*:"


def detect(source: Source) -> str:
    """The name of the format."""
    lines = source.lines()
    line, words = next(lines, (1, []))
    if words[:2] in ([b"p", b"cnf"], [b"p", b"wcnf"], [b"p", b"qubo"]):
        return words[1].decode()
    if re.match(_TSPLIB, source.text):
        return "tsplib"
    is_numeric = bool(words) and (
        words[0] == b"h" or re.fullmatch(rb"[+-]?\d+", words[0]) is not None
    )
    for name, pattern in _UNREAD.items():
        text = source.text[:4096] if is_numeric and "Market" not in name else source.start
        if re.search(pattern, text, re.MULTILINE):
            raise source.error(
                line, f"This is {name}, which jaxga does not read. It reads: {', '.join(FORMATS)}."
            )
    if not words:
        raise source.error(1, "The file holds no problem. Check that it was saved whole.")
    if words[0] == b"p":
        raise source.error(line, "The header must start with 'p cnf', 'p wcnf' or 'p qubo'.")
    if not is_numeric:
        raise source.error(
            line, f"This is not the start of a format that jaxga reads: {', '.join(FORMATS)}."
        )
    suffixes = [
        s[1:] for s in Path(source.path.name.lower()).suffixes if s not in (".gz", ".bz2", ".xz")
    ]
    named = [suffix for suffix in suffixes if suffix in ("cnf", "wcnf")]
    if named and (len(words) != 2 or words[1] == b"0" or named[-1] == suffixes[-1]):
        return named[-1]
    found = _by_layout(source, line, words)
    if found == "gset" and suffixes[-1:] == ["qubo"]:
        raise source.error(
            line,
            "This is laid out as a graph and named as a QUBO. Give the format: gset, biqmac or "
            "mqlib.",
        )
    return "gset" if suffixes[-1:] == ["gset"] else found


def _by_layout(source: Source, line: int, first: list[bytes]) -> str:
    def rest() -> "itertools.islice[tuple[int, list[bytes]]]":
        return itertools.islice(source.lines(), 1, None)

    second = next(rest(), (0, list[bytes]()))[1]
    if len(first) == 1:
        is_square = (
            first[0].isdigit()
            and len(first[0]) < 9
            and len(source.text.split()) == 1 + 2 * int(first[0]) ** 2
        )
        return (
            "orlib"
            if len(second) == 2 and not (is_square and int(first[0]) <= 2 and _is_even(source))
            else "qaplib"
        )
    if first[0] == b"h" or len(first) > 3:
        return "wcnf"
    if len(first) == 2 and len(second) == 3 and first[1] != b"0":
        return (
            "biqmac"
            if any(words[0] == words[-2] for _, words in rest() if len(words) == 3)
            else "gset"
        )
    if len(first) == 2 and not second and first[1] != b"0":
        return "gset"  # A header whose lines are missing, sooner than a graph of one edge.
    if all(words[-1] == b"0" for _, words in source.lines()) or not all(
        words[0].isdigit() and words[1:2] and words[1].isdigit() for _, words in source.lines()
    ):
        return "wcnf" if len(first) == 3 or first[1] == b"0" else "edges"
    if len(first) == 3 and any(words[-1] == b"0" for _, words in source.lines()):
        raise source.error(
            line,
            "This is either an edge list with a weight of 0, or a WCNF in which a clause lacks "
            "its closing 0. Give the format: edges or wcnf.",
        )
    if len(first) == 2 and len(first[0] + first[1]) < 30:
        ends = [word for _, words in rest() for word in words[:2]]
        if len(ends) == 2 * int(first[1]) and all(
            len(w) < 30 and 0 < int(w) <= int(first[0]) for w in ends
        ):
            raise source.error(
                line, "This line is either a header or an edge. Give the format: gset or edges."
            )
    return "edges"


def _is_even(source: Source) -> bool:
    """Whether no line has three numbers, as each term of an OR-Library file does."""
    return all(len(words) != 3 for _, words in source.lines())
