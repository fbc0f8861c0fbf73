"""DIMACS CNF, and WCNF with or without a header."""

import re
from dataclasses import dataclass

import numpy as np

from jaxga.problems._building import MAX_LENGTH
from jaxga.problems._files.source import Source
from jaxga.problems._files.tables import shown
from jaxga.problems._maxsat import Formula

_HARD = -(2**63)  # Stands for `h`. No number in a file may be this large.
_BLOCK = 2**20


@dataclass(frozen=True)
class _Header:
    line: int
    variables: int
    clauses: int
    top: int | None


def read_dimacs(source: Source, format: str) -> Formula:
    """Read a "cnf" or "wcnf" file."""
    header = _header(source, format)
    numbers, lines = _numbers(source, header)
    weighted = format == "wcnf"
    numbers, lines, ends = _clause_ends(source, header, weighted, numbers, lines)
    starts = np.concatenate([[0], ends + 1])[:-1]
    if header is None and (split := lines[starts] != lines[ends]).any():
        raise source.error(lines[starts[split][0]], "The clause lacks its closing 0. Add it.")

    is_literal = np.ones(len(numbers), bool)
    is_literal[ends] = False
    weights, hard = np.ones(len(ends), np.int64), np.zeros(len(ends), bool)
    if weighted:
        is_literal[starts] = False
        weights, hard = _weights(source, header, numbers[starts], lines[starts])
    literals = numbers[is_literal]
    variables = _variables(source, header, literals, lines[is_literal])
    return Formula(variables, literals.astype(np.int32), ends - starts - weighted, weights, hard)


def _header(source: Source, format: str) -> _Header | None:
    line, words = next(source.lines(), (1, [b""]))
    if words[0] != b"p" and format == "wcnf":
        return None
    sizes = (4,) if format == "cnf" else (4, 5)
    if words[:2] != [b"p", format.encode()] or len(words) not in sizes:
        raise source.error(line, f"Expected the header 'p {format} VARIABLES CLAUSES'.")
    top = source.whole(line, "top", words[4], 1, 2**64) if len(words) == 5 else None
    return _Header(
        line, source.length(line, words[2]), source.count(line, "clauses", words[3]), top
    )


def _numbers(source: Source, header: _Header | None) -> tuple[np.ndarray, np.ndarray]:
    """Every number after the header and its line, parsed a block at a time to save memory."""
    text, line, start = source.text, 1, 0
    if header:
        line, start = header.line, text.find(b"\n", text.index(b"p"))
        start = len(text) if start < 0 else start
    end = len(text)
    numbers, lines = [np.zeros(0, np.int64)], [np.zeros(0, np.int32)]
    space = re.compile(rb"\s")
    while start < end:
        gap = space.search(text, min(start + _BLOCK, end), end)
        block = text[start : gap.start() if gap else end]
        codes = np.frombuffer(block, np.uint8)
        ink = (codes != 32) & ((codes < 9) | (codes > 13))
        firsts = np.flatnonzero(ink & ~np.concatenate([[False], ink[:-1]]))
        breaks = np.flatnonzero(codes == 10)
        lines.append((line + np.searchsorted(breaks, firsts)).astype(np.int32))
        numbers.append(_parse(source, block, lines[-1]))
        line, start = line + len(breaks), start + len(block)
    return np.concatenate(numbers), np.concatenate(lines)


def _parse(source: Source, block: bytes, lines: np.ndarray) -> np.ndarray:
    words = block.split()
    try:
        if b"_" not in block:  # Python would read 1_0 as 10.
            values = np.array([_HARD if w == b"h" else int(w) for w in words], np.int64)
            if np.count_nonzero(values == _HARD) == block.count(b"h"):
                return values
    except (ValueError, OverflowError):
        pass
    for word, line in zip(words, lines, strict=True):
        if word == b"p":
            raise source.error(line, "A header must come once, before the clauses.")
        if word != b"h" and not re.fullmatch(rb"[+-]?\d+", word):
            raise source.error(line, f"Expected a whole number, not {shown(word)}.")
        if word != b"h" and (len(word) > 40 or abs(int(word)) >= 2**63):
            raise source.error(line, f"{shown(word)} is too large. The limit is 2**63 - 1.")
    raise AssertionError("a block that did not parse has no bad word")


def _clause_ends(
    source: Source, header: _Header | None, weighted: bool, numbers: np.ndarray, lines: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the 0 that closes each clause, and hold the count against the header's."""
    ends = np.flatnonzero(numbers == 0)
    if weighted:
        # In a run of zeros, a closing 0 and a weight of 0 take turns. A run at the very start
        # opens with a weight, as if a clause had closed just before it.
        opens = np.diff(ends, prepend=-1) > 1
        ends = ends[(ends - np.maximum.accumulate(np.where(opens, ends, -1))) % 2 == 0]
    used = ends[-1] + 1 if len(ends) else 0
    if used < len(numbers):
        if header and len(ends) == header.clauses and not numbers[used:].any():
            return numbers[:used], lines[:used], ends
        if header is None or len(ends) + 1 != header.clauses:
            raise source.error(lines[-1], "The last clause lacks its 0. Is the file cut short?")
        source.warn(lines[-1], "The last clause lacks its closing 0. It is read as it stands.")
        ends = np.append(ends, len(numbers))
        numbers, lines = np.append(numbers, 0), np.append(lines, lines[-1])
    if header is None or len(ends) == header.clauses:
        return numbers, lines, ends

    counts = f"The header declares {header.clauses:,} clauses, but there are {len(ends):,}."
    if len(ends) < header.clauses:
        line_ends = np.flatnonzero(np.diff(lines, append=-1))
        unclosed = line_ends[numbers[line_ends] != 0]
        if len(unclosed) >= header.clauses - len(ends):
            raise source.error(
                lines[unclosed[0]],
                f"This is the first of {len(unclosed):,} lines that lack a closing 0. {counts} "
                "Add the zeros, or mend the header.",
            )
        raise source.error(header.line, f"{counts} Is the file cut short? If not, mend the header.")
    # Zeros after the declared clauses are padding, not empty clauses.
    last = np.flatnonzero(numbers).max(initial=-1)
    kept = max(header.clauses, int(np.searchsorted(ends, last)) + 1 if last >= 0 else 0)
    if kept > header.clauses:
        source.warn(header.line, f"{counts} All are read.")
    used = ends[kept - 1] + 1 if kept else 0
    return numbers[:used], lines[:used], ends[:kept]


def _weights(
    source: Source, header: _Header | None, weights: np.ndarray, lines: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    hard = weights == _HARD
    if (wrong := (weights < 0) & ~hard).any():
        raise source.error(
            lines[wrong][0],
            f"The weight {weights[wrong][0]} is negative. For a CNF, add its 'p cnf' header.",
        )
    if header and header.top is not None and header.top < 2**63:
        hard |= weights >= header.top  # As the MaxSAT Evaluation defined it.
    return np.where(hard, 0, weights), hard


def _variables(
    source: Source, header: _Header | None, literals: np.ndarray, lines: np.ndarray
) -> int:
    if (wrong := literals == _HARD).any():
        raise source.error(lines[wrong][0], "An h may only begin a WCNF clause. Is a 0 missing?")
    sizes = np.abs(literals)
    largest = int(sizes.max(initial=0))
    if largest > MAX_LENGTH:
        raise source.error(
            lines[sizes.argmax()], f"Variable {largest} is over the limit of {MAX_LENGTH:,}."
        )
    if header and largest > header.variables:
        source.warn(
            lines[sizes.argmax()],
            f"The header declares {header.variables} variables, but {largest} are used and read.",
        )
    return max(largest, header.variables if header else 0)
