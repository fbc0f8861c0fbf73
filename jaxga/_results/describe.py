"""Settings as plain data, for results to carry and checkpoints to compare."""

import dataclasses
import json
import os
from collections.abc import Mapping

import jax
import numpy as np

from jaxga._common.digests import array_digest, digest
from jaxga._results.study import Json
from jaxga._tracing.node import Node, function_name
from jaxga.problems import Problem
from jaxga.problems._fingerprint import PYTHON, Fingerprint, folded
from jaxga.spaces import Packed, Space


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
        derived = [f.name for f in dataclasses.fields(value) if "derived" in f.metadata]
        parts = {k: describe(own) for k, own in sorted(vars(value).items()) if k not in derived}
        for name, default in getattr(value, "_omitted_defaults", {}).items():
            if parts.get(name) == default:
                del parts[name]
        return {"kind": type(value).__name__, **parts}
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return np.asarray(jax.random.key_data(value)).tolist()
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    if callable(value):
        return f"function {function_name(value)}"
    if hasattr(value, "update") and hasattr(value, "init"):
        return f"function {function_name(value.update)}"
    if hasattr(value, "__array__") and np.asarray(value).dtype != object:
        return "data " + array_digest(value)
    if hasattr(value, "lb") and hasattr(value, "ub"):  # SciPy's bounds.
        return describe([value.lb, value.ub])
    if not hasattr(value, "__iter__"):
        return str(value) if isinstance(value, np.dtype) else type(value).__name__
    if isinstance(value, Mapping) and any(
        isinstance(v, Node | Space | Mapping) or callable(v) for v in value.values()
    ):
        return {str(name): describe(part) for name, part in value.items()}
    if isinstance(value, list | tuple) and any(isinstance(item, Space) for item in value):
        return list(map(describe, value))
    items = list(value.items() if isinstance(value, Mapping) else value)
    return "data " + digest(json.dumps(items, default=_listed).encode()) if items else []


def describe_swept(value: object) -> Json:
    """The same with a mark of its code, since two functions in a sweep may have one name."""
    mark = f'"function #{PYTHON}:{folded(Fingerprint(swept=value).first)} '
    return json.loads(json.dumps(describe(value)).replace('"function ', mark, 1))


def _listed(value: Json) -> Json:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return describe(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if hasattr(value, "__iter__") else describe(value)


def _describe_problem(problem: Problem) -> dict[str, Json]:
    arguments = problem.arguments()
    description = {name: describe(value) for name, value in arguments.items()}
    if problem.recipe is None:
        return {"kind": type(problem).__name__} | description
    # The arguments do not show what a function closed over.
    if not arguments or any(map(callable, problem.recipe.arguments.values())):
        description["arrays"] = describe([describe(leaf) for leaf in jax.tree.leaves(problem)])
    return {"kind": problem.recipe.build.__name__} | description
