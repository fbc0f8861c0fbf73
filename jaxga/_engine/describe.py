"""Settings as plain data, for results to carry and checkpoints to compare."""

import dataclasses
import json
import os
import types
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxga._digests import array_digest, digest
from jaxga._tracing.node import Node, fields, function_name, is_ours
from jaxga._tracing.reach import is_library, reachable
from jaxga.problems import Problem
from jaxga.problems._host import HostProblem
from jaxga.spaces import Packed, Space

Json: TypeAlias = Any
"""What `json.loads` returns."""

_HOW = ("cache", "executor")  # These change how a host function is called, and not the results.


def describe(value: Json) -> Json:
    """A value as JSON data. Arrays become digests, and functions their names."""
    if isinstance(value, Problem):
        return _describe_problem(value)
    if isinstance(value, os.PathLike):
        return str(value)
    if isinstance(value, Packed):
        return describe(value.genomes if value.space.dtype == bool else value.words)
    if isinstance(value, Space):
        return value.described()
    if isinstance(value, Node) or (dataclasses.is_dataclass(value) and not callable(value)):
        parts = {name: describe(field) for name, field in sorted(vars(value).items())}
        return {"kind": type(value).__name__, **parts}
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return np.asarray(jax.random.key_data(value)).tolist()
    if (
        getattr(value, "shape", None) == ()
        and hasattr(value, "item")
        and not isinstance(value, type)
    ):
        value = value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    if callable(value):
        return f"function {function_name(value)}"
    if hasattr(value, "update") and hasattr(value, "init"):
        return f"function {function_name(value.update)}"
    if hasattr(value, "__array__") and np.asarray(value).dtype != object:
        return "data " + array_digest(value)
    if not hasattr(value, "__iter__"):
        return str(value) if isinstance(value, np.dtype) else type(value).__name__
    if isinstance(value, Mapping) and any(
        isinstance(v, Node | Space | Mapping) or callable(v) for v in value.values()
    ):
        return {str(name): describe(part) for name, part in value.items()}
    items = list(value.items() if isinstance(value, Mapping) else value)
    return "data " + digest(json.dumps(items, default=_listed).encode()) if items else []


def _listed(value: Json) -> Json:
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if hasattr(value, "__iter__") else describe(value)


def _describe_problem(problem: Problem) -> dict[str, Json]:
    build, arguments, _ = problem.recipe or (type(problem), {}, None)
    description = {"kind": build.__name__}
    if problem.recipe is None and not is_ours(type(problem)):
        return description | {field.name: describe(value) for field, value in fields(problem)}
    for name, value in arguments.items():
        if not isinstance(problem, HostProblem):
            description[name] = describe(value)
        elif name == "dtype":
            description[name] = str(problem.dtype)
        elif name not in _HOW:  # A host function may be mended between a crash and its resume.
            description[name] = "host" if callable(value) else describe(value)
    # The arguments do not show what a function closed over.
    if not arguments or any(map(callable, arguments.values())):
        description["arrays"] = describe([describe(leaf) for leaf in jax.tree.leaves(problem)])
    return description


def host_function(problem: Problem) -> str | None:
    """The name of a host problem's function, and a digest of its outermost code."""
    if not isinstance(problem, HostProblem):
        return None
    function = problem.functions[0]
    code = getattr(function, "__code__", None)
    constants = [c for c in code.co_consts if isinstance(c, int | float | str)] if code else []
    parts = repr((code.co_code, code.co_names, constants) if code else None)
    return f"{function_name(function)} {digest(parts.encode())}"


def host_reach(problem: HostProblem) -> dict[str, str]:
    """A digest of each function and each piece of data that a host problem can reach, by path."""
    found: dict[str, str] = {}
    for place, function in enumerate(problem.functions):
        for path, value in reachable(function):
            if isinstance(value, types.FunctionType) and not is_library(value):
                found[f"{place} code"] = digest(
                    found.get(f"{place} code", "").encode(), _code(value.__code__)
                )
            elif isinstance(value, np.ndarray) and value.dtype != object:
                found.setdefault(f"{place} {path}", array_digest(value))
            elif isinstance(value, float | int) and abs(value) < 1e300:
                found.setdefault(f"{place} {path}", repr(value))
        found.setdefault(f"{place} code", function_name(function))
    return found


def _code(code: types.CodeType) -> bytes:
    def constant(value: object) -> object:
        if isinstance(value, types.CodeType):
            return _code(value)
        return sorted(map(repr, value)) if isinstance(value, frozenset) else value

    return repr((code.co_code, code.co_names, list(map(constant, code.co_consts)))).encode()


def difference(old: Json, new: Json, name: str = "") -> str | None:
    """Say where two descriptions first differ, or return None if they are equal."""
    if old == new:
        return None
    if isinstance(old, dict) and isinstance(new, dict):
        keys = sorted(old | new, key=lambda key: key != "kind")
        found = (difference(old.get(k), new.get(k), f"{name}.{k}".lstrip(".")) for k in keys)
        return next(filter(None, found), None)
    return f"{name} was {json.dumps(old)} and is now {json.dumps(new)}"
