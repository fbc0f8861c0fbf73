"""Settings as plain data, for results to carry and checkpoints to compare."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxga._core.node import Node, function_name
from jaxga._core.problem import Problem


def describe(value: Any) -> Any:
    """A value as JSON data. Arrays become digests, and functions their names."""
    if isinstance(value, Problem):
        return _describe_problem(value)
    if isinstance(value, Node) or (dataclasses.is_dataclass(value) and not callable(value)):
        fields = {name: describe(field) for name, field in sorted(vars(value).items())}
        return {"kind": type(value).__name__, **fields}
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return np.asarray(jax.random.key_data(value)).tolist()
    if getattr(value, "shape", None) == ():
        value = value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    if callable(value):
        return f"function {function_name(value)}"
    if hasattr(value, "update") and hasattr(value, "init"):
        return f"function {function_name(value.update)}"
    if hasattr(value, "__array__") and np.asarray(value).dtype != object:
        array = np.ascontiguousarray(value)
        return "data " + digest(f"{array.dtype.str}{array.shape}".encode(), array.tobytes())
    items = list(value.items() if isinstance(value, Mapping) else value)
    return "data " + digest(json.dumps(items, default=_listed).encode()) if items else []


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _describe_problem(problem: Problem) -> dict[str, Any]:
    build, arguments = problem._recipe or (type(problem), {})
    description = {"kind": build.__name__}
    for name, value in arguments.items():
        # A host function may be mended between a crash and its resume. See `host_function`.
        description[name] = "host" if problem._on_host and callable(value) else describe(value)
    # The arguments do not show what a function closed over.
    if not arguments or any(map(callable, arguments.values())):
        description["arrays"] = describe([describe(leaf) for leaf in jax.tree.leaves(problem)])
    return description


def host_function(problem: Problem) -> str | None:
    """The name of a host problem's function, and a digest of its code."""
    if not problem._on_host:
        return None
    function = vars(problem)["function"]
    code = getattr(function, "__code__", None)
    constants = [c for c in code.co_consts if isinstance(c, int | float | str)] if code else []
    parts = repr((code.co_code, code.co_names, constants) if code else None)
    return f"{function_name(function)} {digest(parts.encode())}"


def digest(*parts: bytes) -> str:
    """A short fingerprint."""
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(part)
    return hasher.hexdigest()[:16]


def difference(old: Any, new: Any, name: str = "") -> str | None:
    """Say where two descriptions first differ, or return None if they are equal."""
    if old == new:
        return None
    if isinstance(old, dict) and isinstance(new, dict):
        keys = sorted(old | new, key=lambda key: key != "kind")
        found = (difference(old.get(k), new.get(k), f"{name}.{k}".lstrip(".")) for k in keys)
        return next(filter(None, found), None)
    return f"{name} was {json.dumps(old)} and is now {json.dumps(new)}"
