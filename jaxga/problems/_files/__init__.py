"""Problem files: telling their format, and handing them to its reader."""

import re
from pathlib import Path

from jaxga._base import checks
from jaxga._base.checks import InputError
from jaxga._base.files import FilePath
from jaxga._core.problem import Problem
from jaxga.problems._building import recipe
from jaxga.problems._files.dimacs import read_dimacs
from jaxga.problems._files.pairs import Pairs, read_gset, read_qbsolv
from jaxga.problems._files.source import Source
from jaxga.problems._maxsat import Formula

FORMATS = ("cnf", "wcnf", "gset", "qubo")


def read(path: FilePath, *, format: str | None = None, minimise: bool | None = None) -> Problem:
    """Read a DIMACS CNF, WCNF, Gset or qbsolv file, plain or in gz, bz2 or xz.

    Fitness is the weight of the satisfied soft clauses, the weight of the cut, or the value of
    the quadratic form.

    Args:
        path: the file.
        format: "cnf", "wcnf", "gset" or "qubo". None tells it from the content.
        minimise: for a qbsolv file, which is minimised unless this is False.
    """
    content = parse(path, format, minimise)
    try:
        return from_file(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@recipe
def from_file(content: Formula | Pairs) -> Problem:
    """Results know a file's problem by its content, wherever the file lies."""
    return content.problem()


def parse(path: FilePath, format: str | None, minimise: bool | None) -> Formula | Pairs:
    """The exact content of a file, on the host."""
    if format is not None and format not in FORMATS:
        raise checks.unknown("format", format, FORMATS)
    source = Source(path)
    format = format or _detect(source)
    if format == "qubo":
        return read_qbsolv(source, minimise is None or checks.flag("minimise", minimise))
    if minimise is not None:
        raise InputError(
            f"{path} is a {format} file. Only a qbsolv file has a choice of direction."
        )
    return read_gset(source) if format == "gset" else read_dimacs(source, format)


def _detect(source: Source) -> str:
    lines = source.lines()
    number, words = next(lines, (1, []))
    if not words:
        raise source.error(1, "The file holds no problem. Check that it was saved whole.")
    if words[0] == b"p":
        if len(words) < 2 or words[1] not in (b"cnf", b"wcnf", b"qubo"):
            raise source.error(number, "The header must start with 'p cnf', 'p wcnf' or 'p qubo'.")
        return words[1].decode()
    if words[0] != b"h" and not re.fullmatch(rb"[+-]?\d+", words[0]):
        raise source.error(number, "This is not the start of a CNF, WCNF, Gset or qbsolv file.")
    suffixes = [
        suffix for suffix in Path(source.path.name.lower()).suffixes if suffix[1:] in FORMATS
    ]
    if suffixes:
        return suffixes[-1][1:]
    if len(words) != 2 or words[0] == b"h":
        return "wcnf"
    if words[1] != b"0":
        return "gset"
    if next(lines, None) is None:
        raise source.error(
            number, "This is either a graph with no edges or an empty clause. Give the format."
        )
    return "wcnf"
