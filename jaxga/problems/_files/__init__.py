"""Problem files: `read`, which hands each format to its reader."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._disk.writing import FilePath
from jaxga._kernels.platforms import serial_device
from jaxga._tracing.node import assign
from jaxga.problems._building import recipe
from jaxga.problems._files import pairs
from jaxga.problems._files.dimacs import read_dimacs
from jaxga.problems._files.formats import FORMATS, detect
from jaxga.problems._files.matrices import read_qaplib, read_tsplib
from jaxga.problems._files.source import Source
from jaxga.problems._maxsat import Formula
from jaxga.problems._orders import Matrices
from jaxga.problems._problem import Problem, Recipe
from jaxga.problems._quadratic import Pairs

Content = Formula | Pairs | Matrices

_MINIMISED = {"qubo": True, "biqmac": True, "mqlib": False, "orlib": False}
"""The formats that have a choice of direction, and the usual one."""


class Parsed(NamedTuple):
    """The exact content of a file, its format, and any cause to doubt that."""

    content: Content
    format: str
    remark: str = ""
    first: int = 1  # The number of a tour's first city.

    def __str__(self) -> str:
        found = self.content
        if isinstance(found, Formula):
            hard = int(found.hard.sum())
            sizes = f"{found.variables:,} variables, {len(found.sizes):,} clauses ({hard:,} hard)"
            goal = "minimise the weight of the false soft clauses"
        elif isinstance(found, Matrices):
            sizes = f"{len(found.distances):,} {'cities' if found.flows is None else 'facilities'}"
            goal = "minimise the tour's length" if found.flows is None else "minimise the cost"
        elif found.is_cut:
            sizes = f"{found.length:,} vertices, {len(found.pairs):,} edges"
            goal = "maximise the cut"
        else:
            sizes = f"{found.length:,} variables, {len(found.pairs):,} terms"
            goal = "minimise the QUBO" if found.minimise else "maximise the QUBO"
        kind = f"{self.format} ({FORMATS[self.format]})"
        return f"Read as {kind}: {sizes}; {goal}. {self.remark}".strip()


def read(
    path: FilePath,
    *,
    format: str | None = None,
    minimise: bool | None = None,
    instance: int | None = None,
) -> Problem:
    """Read a formula, a graph, a QUBO, a tour or an assignment, plain or in gz, bz2 or xz.

    Fitness is the weight of the satisfied soft clauses, the weight of the cut, the value of the
    quadratic form, the length of the tour or the cost of the assignment.

    Args:
        path: the file.
        format: "cnf", "wcnf", "gset", "edges", "qubo", "biqmac", "mqlib", "orlib", "tsplib" or
            "qaplib". None tells it from the content.
        minimise: the direction of a QUBO. None minimises qbsolv's and Biq Mac's, and maximises
            MQLib's and OR-Library's.
        instance: which problem of an OR-Library file, from 1.

    Returns:
        A `Problem` on bits, or on permutations for a tour or an assignment.

    Raises:
        InputError: if the file cannot be read. The message names the line.
    """
    parsed = parse(path, format, minimise, instance)
    if parsed.remark:
        warnings.warn(f"{path}: {parsed}", stacklevel=2)
    try:
        problem = from_file(parsed.content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    assert problem.recipe is not None
    call = Recipe(
        read, {"path": path, "format": format, "minimise": minimise, "instance": instance}
    )
    assign(problem, "recipe", problem.recipe._replace(source=call))
    return problem


@recipe()
def from_file(content: Content) -> Problem:
    """Results know a file's problem by its content, wherever the file lies."""
    with jax.default_device(serial_device()):  # `solve` should leave an accelerator's memory free.
        return content.problem()


def parse(
    path: FilePath,
    format: str | None = None,
    minimise: bool | None = None,
    instance: int | None = None,
) -> Parsed:
    """The exact content of a file, on the host."""
    if format is not None and format not in FORMATS:
        raise checks.unknown("format", format, FORMATS)
    source = Source(path)
    found, doubt = detect(source) if format is None else (format, "")
    is_named = format is not None or bool({"biqmac", "sparse", "mqlib"} & {*source.suffixes})
    parsed = _read(source, found, minimise, instance, is_named)
    return parsed._replace(remark=doubt)


def _read(
    source: Source, format: str, minimise: bool | None, instance: int | None, is_named: bool
) -> Parsed:
    path = source.path
    if minimise is not None and format not in _MINIMISED:
        raise InputError(f"{path} is a {format} file. Only a QUBO has a choice of direction.")
    if instance is not None and format != "orlib":
        raise InputError(
            f"{path} is a {format} file. Only an OR-Library file has several instances."
        )
    lower = _MINIMISED.get(format, True) if minimise is None else checks.flag("minimise", minimise)
    match format:
        case "cnf" | "wcnf":
            return Parsed(read_dimacs(source, format), format)
        case "qubo":
            return Parsed(pairs.read_qbsolv(source, lower), format)
        case "biqmac" | "mqlib":
            if minimise is None and not is_named:
                raise InputError(
                    f"{path} is a QUBO that gives no direction. Biq Mac's are minimised, and "
                    "MQLib's maximised. Pass minimise=True or False, or --minimise or --maximise."
                )
            return Parsed(pairs.read_symmetric(source, lower), format)
        case "tsplib":
            tour, first = read_tsplib(source)
            return Parsed(tour, format, first=first)
        case "orlib":
            found = pairs.read_orlib(source, lower)
            if instance is None and len(found) > 1:
                raise InputError(
                    f"{path} holds {len(found)} problems. Choose one with instance= or --instance."
                )
            number = 1 if instance is None else checks.whole("instance", instance, 1, len(found))
            return Parsed(found[number - 1], format)
    readers: dict[str, Callable[[Source], Content]] = {
        "gset": pairs.read_gset,
        "edges": pairs.read_edges,
        "qaplib": read_qaplib,
    }
    return Parsed(readers[format](source), format)
