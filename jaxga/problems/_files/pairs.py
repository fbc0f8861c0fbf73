"""Gset graphs and qbsolv QUBOs: a header, then lines of `i j weight`."""

import array
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from jaxga._core.problem import Problem
from jaxga.problems._files.source import Source, shown
from jaxga.problems._quadratic import quadratic

_DECIMAL = re.compile(rb"([+-]?)(?=\.?\d)(\d{0,40})(?:\.(\d{0,40}))?(?:[eE]([+-]?\d{1,2}))?")


@dataclass(frozen=True)
class Pairs:
    """Weighted pairs of 0-based loci. The exact weights are the ints in `weights` / 10**places."""

    length: int
    pairs: np.ndarray
    weights: list[int]
    places: int
    is_cut: bool
    minimise: bool

    def problem(self) -> Problem:
        """The Max-Cut or QUBO problem."""
        weights = [w / 10**self.places for w in self.weights] if self.places else self.weights
        return quadratic(
            self.pairs, weights, self.length, is_cut=self.is_cut, minimise=self.minimise
        )

    def scaled(self) -> "Pairs":
        """The same problem with whole weights, which rank exactly, if their sum fits 64 bits."""
        return replace(self, places=0) if sum(map(abs, self.weights)) < 2**63 else self

    def value(self, genome: np.ndarray) -> Decimal:
        """The exact value of a genome."""
        first, second = genome[self.pairs.T]
        true = np.flatnonzero(first ^ second if self.is_cut else first & second)
        return Decimal(f"{sum(self.weights[term] for term in true)}e-{self.places}")


def read_gset(source: Source) -> Pairs:
    """Read a graph for Max-Cut."""
    lines = source.lines()
    line, words = next(lines, (1, []))
    if len(words) != 2:
        raise source.error(line, "Expected the header 'VERTICES EDGES'.")
    length, edges = source.length(line, words[0]), source.count(line, "edges", words[1])
    pairs, weights, places, numbers = _terms(source, lines, line, length, edges, 1)
    codes = pairs.min(1) * length + pairs.max(1)
    order = np.argsort(codes, kind="stable")
    if len(repeats := order[1:][np.diff(codes[order]) == 0]):
        raise source.error(numbers[repeats.min()], "This edge is listed twice. List each once.")
    return Pairs(length, pairs, weights, places, is_cut=True, minimise=False)


def read_qbsolv(source: Source, minimise: bool) -> Pairs:
    """Read a QUBO."""
    lines = source.lines()
    line, words = next(lines, (1, []))
    if len(words) != 6 or words[:2] != [b"p", b"qubo"] or words[2] not in (b"0", b"unconstrained"):
        raise source.error(line, "Expected the header 'p qubo 0 MAX_NODES NODES COUPLERS'.")
    length = source.length(line, words[3])
    terms = source.count(line, "nodes", words[4]) + source.count(line, "couplers", words[5])
    pairs, weights, places, _ = _terms(source, lines, line, length, terms, 0)
    return Pairs(length, pairs, weights, places, is_cut=False, minimise=minimise)


def _terms(
    source: Source,
    lines: Iterator[tuple[int, list[bytes]]],
    header: int,
    length: int,
    count: int,
    first: int,
) -> tuple[np.ndarray, list[int], int, "array.array[int]"]:
    """The pairs, the weights and their decimal places, and the line of each."""
    if not length:
        raise source.error(header, "The problem has no variables.")
    ends, numbers, weights, places = array.array("q"), array.array("q"), [], []
    last = first + length - 1
    for line, words in lines:
        if len(words) != 3:
            raise source.error(line, f"Expected 'I J WEIGHT', not {shown(b' '.join(words))}.")
        if len(numbers) == count:
            raise source.error(line, f"The header declares only {count:,} lines. Mend the header.")
        ends.append(source.whole(line, "An index", words[0], first, last))
        ends.append(source.whole(line, "An index", words[1], first, last))
        digits, shift = _weight(source, line, words[2])
        numbers.append(line)
        weights.append(digits)
        places.append(shift)
    if len(numbers) < count:
        raise source.error(
            header,
            f"The header declares {count:,} lines, but there are {len(numbers):,}. "
            "Is the file cut short? If not, mend the header.",
        )
    if most := max(places, default=0):
        weights = [w * 10 ** (most - shift) for w, shift in zip(weights, places, strict=True)]
    return np.array(ends, np.int64).reshape(-1, 2) - first, weights, most, numbers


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
