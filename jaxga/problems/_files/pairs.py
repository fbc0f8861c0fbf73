"""Graphs and QUBOs: files of lines `i j weight`, with or without a header."""

import array
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxga.problems._building import MAX_LENGTH
from jaxga.problems._files.source import Source
from jaxga.problems._files.tables import shown
from jaxga.problems._quadratic import Pairs

_DECIMAL = re.compile(rb"([+-]?)(?=\.?\d)(\d{0,40})(?:\.(\d{0,40}))?(?:[eE]([+-]?0{0,9}\d{1,2}))?")

Lines = Iterator[tuple[int, list[bytes]]]


class _Terms(NamedTuple):
    """The pairs as they are written, the weights and their decimal places, and the line of each."""

    pairs: np.ndarray
    weights: list[int]
    places: int
    lines: "array.array[int]"


def read_gset(source: Source) -> Pairs:
    """Read a graph for Max-Cut."""
    length, terms = _with_header(source, source.lines(), to_the_end=True)
    return Pairs(length, terms.pairs - 1, terms.weights, terms.places, is_cut=True, minimise=False)


def read_edges(source: Source) -> Pairs:
    """Read a graph with no header. Vertices count from 1, unless one is 0."""
    terms = _terms(source, source.lines(), 0, MAX_LENGTH)
    if not terms.lines:
        raise source.error(1, "The file holds no edges.")
    if (loops := terms.pairs[:, 0] == terms.pairs[:, 1]).any():
        raise source.error(
            terms.lines[loops.argmax()],
            "This edge joins a vertex to itself. Remove it, or for a QUBO add the header "
            "'VARIABLES LINES'.",
        )
    _refuse_repeats(source, terms)
    pairs = terms.pairs - min(terms.pairs.min(), 1)
    return Pairs(
        int(pairs.max()) + 1, pairs, terms.weights, terms.places, is_cut=True, minimise=False
    )


def read_symmetric(source: Source, minimise: bool) -> Pairs:
    """Read a Biq Mac or MQLib QUBO."""
    return _symmetric(*_with_header(source, source.lines(), to_the_end=True), minimise)


def read_orlib(source: Source, minimise: bool) -> list[Pairs]:
    """Read all the QUBOs of an OR-Library file."""
    lines = source.lines()
    line, words = next(lines, (1, []))
    if len(words) != 1:
        raise source.error(line, "Expected the number of problems alone on the first line.")
    count = source.whole(line, "The number of problems", words[0], 1, 10**6)
    return [
        _symmetric(*_with_header(source, lines, left == 1), minimise)
        for left in range(count, 0, -1)
    ]


def _symmetric(length: int, terms: _Terms, minimise: bool) -> Pairs:
    """Each pair stands for both halves of a symmetric matrix."""
    both = (terms.pairs[:, 0] != terms.pairs[:, 1]).tolist()
    weights = [
        2 * weight if twice else weight for weight, twice in zip(terms.weights, both, strict=True)
    ]
    return Pairs(length, terms.pairs - 1, weights, terms.places, is_cut=False, minimise=minimise)


def _with_header(source: Source, lines: Lines, to_the_end: bool) -> tuple[int, _Terms]:
    line, words = next(lines, (source.text.count(b"\n") + 1, []))
    if len(words) != 2:
        raise source.error(line, "Expected the header 'VERTICES EDGES', or 'VARIABLES LINES'.")
    length, count = source.length(line, words[0]), source.count(line, "edges", words[1])
    terms = _counted(source, lines, line, length, count, 1, to_the_end)
    _refuse_repeats(source, terms)
    return length, terms


def _refuse_repeats(source: Source, terms: _Terms) -> None:
    codes = terms.pairs.min(1) * (MAX_LENGTH + 1) + terms.pairs.max(1)
    order = np.argsort(codes, kind="stable")
    if len(repeats := order[1:][np.diff(codes[order]) == 0]):
        raise source.error(terms.lines[repeats.min()], "This edge is listed twice. List each once.")


def read_qbsolv(source: Source, minimise: bool) -> Pairs:
    """Read a QUBO."""
    lines = source.lines()
    line, words = next(lines, (1, []))
    if len(words) != 6 or words[:2] != [b"p", b"qubo"] or words[2] not in (b"0", b"unconstrained"):
        raise source.error(line, "Expected the header 'p qubo 0 MAX_NODES NODES COUPLERS'.")
    length = source.length(line, words[3])
    count = source.count(line, "nodes", words[4]) + source.count(line, "couplers", words[5])
    terms = _counted(source, lines, line, length, count, 0, to_the_end=True)
    return Pairs(length, terms.pairs, terms.weights, terms.places, is_cut=False, minimise=minimise)


def _counted(
    source: Source, lines: Lines, header: int, length: int, count: int, first: int, to_the_end: bool
) -> _Terms:
    """The `count` lines that a header declares, with indices from `first`."""
    if not length:
        raise source.error(header, "The problem has no variables.")
    terms = _terms(
        source, itertools.islice(lines, count), first, first + length - 1, weighted=not first
    )
    if len(terms.lines) < count:
        raise source.error(
            header,
            f"The header declares {count:,} lines, but there are {len(terms.lines):,}. "
            "Is the file cut short? If not, mend the header.",
        )
    if to_the_end and (extra := next(lines, None)):
        raise source.error(extra[0], f"The header declares only {count:,} lines. Mend the header.")
    return terms


def _terms(source: Source, lines: Lines, first: int, last: int, weighted: bool = False) -> _Terms:
    """Every line has a weight, or none has, and then each is 1."""
    ends, numbers, weights, places = array.array("q"), array.array("q"), [], []
    width = 3 * weighted
    for line, words in lines:
        width = width or (2 if len(words) == 2 and words[0] != words[1] else 3)
        if len(words) != width:
            raise source.error(
                line,
                f"Expected '{'I J WEIGHT' if width == 3 else 'I J'}', not "
                f"{shown(b' '.join(words))}.",
            )
        ends.append(source.whole(line, "An index", words[0], first, last))
        ends.append(source.whole(line, "An index", words[1], first, last))
        digits, shift = _weight(source, line, words[2]) if width == 3 else (1, 0)
        numbers.append(line)
        weights.append(digits)
        places.append(shift)
    if most := max(places, default=0):
        weights = [w * 10 ** (most - shift) for w, shift in zip(weights, places, strict=True)]
    return _Terms(np.array(ends, np.int64).reshape(-1, 2), weights, most, numbers)


def _weight(source: Source, line: int, word: bytes) -> tuple[int, int]:
    """A decimal number as digits and a count of decimal places."""
    if word.isdigit() and len(word) < 19:
        return int(word), 0
    if not (match := _DECIMAL.fullmatch(word)):
        raise source.error(line, f"Expected a weight such as -3 or 0.25, not {shown(word)}.")
    sign, whole, fraction, exponent = match.groups(b"")
    fraction = fraction.rstrip(b"0")
    digits, places = int(sign + b"0" + whole + fraction), len(fraction) - int(exponent or 0)
    digits, places = digits * 10 ** max(-places, 0), max(places, 0)
    if abs(digits) >= 2**63 * 10**places:
        raise source.error(line, f"The weight {shown(word)} is too large. The limit is 2**63 - 1.")
    return digits, places
