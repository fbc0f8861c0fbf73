"""Telling a file's format from its content. What could be read in two ways is refused."""

import itertools
import re

from jaxga._common.names import FORMATS
from jaxga.problems._files.source import Source
from jaxga.problems._files.tables import TSPLIB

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
_TSPLIB = rb"\s*" + TSPLIB
_COORDINATES = {"x", "y", "lat", "lon", "lng", "latitude", "longitude"}
_GRAPHS, _QUBOS = ("gset", "edges"), ("qubo", "biqmac", "mqlib", "orlib")
_NAMED: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("tsp", "atsp", "tsplib"), ("tsplib",)),
    **dict.fromkeys(("qap", "qaplib"), ("qaplib",)),
    **dict.fromkeys(("cnf", "wcnf"), ("cnf", "wcnf")),
    **dict.fromkeys(("qubo", "bqp", "biqmac", "sparse", "mqlib", "orlib"), _QUBOS),
    **dict.fromkeys(("gset", "rudy", "mc", "maxcut", "edges", "edgelist", "wel", "el"), _GRAPHS),
    **dict.fromkeys(("vrp", "sop", "hcp", "tour", "sln", "opb", "lp", "mps", "mtx", "col"), ()),
}
"""The formats that a file with each suffix may have."""
_OBEYED = {"qap": "qaplib", "sparse": "biqmac"} | {
    name: name for name in ("gset", "qaplib", "biqmac", "mqlib")
}
"""The suffixes that name one format."""
_NO_HEADER = (
    "A TSPLIB file needs its header: the lines 'DIMENSION: N', 'EDGE_WEIGHT_TYPE: EUC_2D' and "
    "'NODE_COORD_SECTION' before the cities."
)


def detect(source: Source) -> tuple[str, str]:
    """The name of the format, and a remark if the file gives cause to doubt it."""
    line, words = next(source.lines(), (1, []))
    suffixes = source.suffixes
    if words[:2] in ([b"p", b"cnf"], [b"p", b"wcnf"], [b"p", b"qubo"]):
        found = words[1].decode()
    elif re.match(_TSPLIB, source.text) and b"\nROWS" not in source.start:  # MPS has a NAME too.
        found = "tsplib"
    else:
        found = _guess(source, line, words, suffixes)
    named = [suffix for suffix in suffixes if suffix in _NAMED]
    if named and found not in _NAMED[named[-1]]:
        return found, f"Its name says .{named[-1]}, so check that this is the right format."
    has_points = len(_COORDINATES & {*source.columns}) > 1 and found in _GRAPHS
    if not named and (has_points or (found == "edges" and _counts_cities(source))):
        raise source.error(
            line, f"These lines may be cities. {_NO_HEADER} For a graph, give the format: edges."
        )
    return found, ""


def _guess(source: Source, line: int, words: list[bytes], suffixes: list[str]) -> str:
    """The format of a file with no keyword. Its name must not contradict that."""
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
    if re.fullmatch(rb"[+-]?\d*\.\d+([eE][+-]?\d+)?", words[0]):
        raise source.error(
            line, f"If this is a graph, write its vertices as whole numbers. {_NO_HEADER}"
        )
    if not is_numeric:
        raise source.error(
            line, f"This is not the start of a format that jaxga reads: {', '.join(FORMATS)}."
        )
    last = suffixes[-1] if suffixes else ""
    named = [suffix for suffix in suffixes if suffix in ("cnf", "wcnf")]
    if named and (len(words) != 2 or words[1] == b"0" or named[-1] == last):
        return named[-1]
    if last in _OBEYED and (last in ("gset", "qap", "qaplib") or len(words) == 2):
        return _OBEYED[last]
    if _NAMED.get(last) == ("tsplib",):
        raise source.error(line, f"{_NO_HEADER} If this is no tour, give the format.")
    if last not in _NAMED and _counts_cities(source):
        return "edges"  # `detect` then asks.
    found = "qaplib" if _holds_two_matrices(source, words) else _by_layout(source, line, words)
    if found not in _NAMED.get(last, FORMATS):
        raise source.error(
            line,
            f"This is laid out as {FORMATS[found]}, and named as .{last}. Give the format: "
            f"{' or '.join((found, *_NAMED[last]))}.",
        )
    if found == "wcnf" and re.search(rb"\S[ \t]+0[ \t]+\S", source.text):
        raise source.error(
            line,
            "This is no whole QAPLIB file, and a WCNF with no header has one clause in each line. "
            "Is it cut short? If not, give the format.",
        )
    if found == "wcnf" and not re.search(rb"(?m)^\s*h\s", source.text):
        raise source.error(
            line,
            "These clauses have no header, so a line's first number may be a weight or a literal. "
            "Give the format wcnf, or add the header 'p cnf VARIABLES CLAUSES'.",
        )
    return found


def _counts_cities(source: Source) -> bool:
    """Whether the lines are numbered in order, from 0 or 1, and each has two more numbers."""
    rows = (words for _, words in source.lines() if words != [b"EOF"])
    first, count = int(source.text.split(maxsplit=1)[0] == b"1"), 0
    for count, words in enumerate(rows, 1):
        if len(words) != 3 or words[0] != b"%d" % (first + count - 1):
            return False
    return count > 2 and not all(words[-1] == b"0" for _, words in source.lines())


def _holds_two_matrices(source: Source, first: list[bytes]) -> bool:
    """Whether this is a QAPLIB file whose size shares its line with a cost or with the flows."""
    if len(first) == 1 or not first[0].isdigit() or len(first[0]) > 5:
        return False
    if len(source.text.split()) - 2 * int(first[0]) ** 2 not in (1, 2 if len(first) == 2 else 1):
        return False
    rest = [words for _, words in itertools.islice(source.lines(), 1, None)]
    widths = set(map(len, rest))
    are_edges = len(first) < 4 and widths == {len(first)}
    has_header = len(first) == 2 and widths == {3} and first[1] == b"%d" % len(rest)
    are_clauses = re.fullmatch(rb"(\s*\d+([ \t]+-?[1-9]\d*)*[ \t]+0[ \t]*(\n|$))+\s*", source.text)
    return not (are_edges or has_header or are_clauses)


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
            len(w) < 30 and int(w) <= int(first[0]) for w in ends
        ):
            raise source.error(
                line,
                "This line is either a header or an edge. Give the format: gset or edges. If the "
                "vertices count from 0, delete a header first.",
            )
    return "edges"


def _is_even(source: Source) -> bool:
    """Whether no line has three numbers, as each term of an OR-Library file does."""
    return all(len(words) != 3 for _, words in source.lines())
