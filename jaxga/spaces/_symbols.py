"""The functions that a tree may hold: how each is computed, and how it is written."""

import inspect
import keyword
import re
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._tracing.guard import trace_guarded
from jaxga.typing import PyTree


class Function(NamedTuple):
    """A node with `arity` children.

    Attributes:
        apply: takes `numpy` or `jax.numpy`, and then an array for each child.
        form: Python's notation, with {} for each child. None is a call by its name.
        digest: of a user's own code.
    """

    name: str
    arity: int
    apply: Callable[..., PyTree]
    form: str | None = None
    digest: str = ""


def _logic(rule: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Any number but 0 is true, and the result is 0 or 1. What is undefined stays so."""

    def apply(xp: ModuleType, *values: PyTree) -> PyTree:
        return xp.where(
            xp.isnan(sum(map(abs, values))), xp.nan, rule(*values).astype(values[0].dtype)
        )

    return apply


_READY = [
    Function("+", 2, lambda xp, a, b: a + b, "{} + {}"),
    Function("-", 2, lambda xp, a, b: a - b, "{} - {}"),
    Function("*", 2, lambda xp, a, b: a * b, "{} * {}"),
    Function("/", 2, lambda xp, a, b: a / xp.where(b == 0, xp.nan, b), "{} / {}"),
    Function(
        "**",
        2,
        lambda xp, a, b: xp.where((a == 0) & (b < 0), xp.nan, a**b) + 0 * (a + b),
        "{} ** {}",
    ),
    Function("neg", 1, lambda xp, a: -a, "-{}"),
    Function("square", 1, lambda xp, a: a * a, "{} ** 2"),
    Function("log", 1, lambda xp, a: xp.log(xp.where(a > 0, a, xp.nan))),
    Function("min", 2, lambda xp, a, b: xp.minimum(a, b)),
    Function("max", 2, lambda xp, a, b: xp.maximum(a, b)),
    *(
        Function(name, 1, lambda xp, a, name=name: getattr(xp, name)(a))
        for name in ("sqrt", "exp", "sin", "cos", "tan", "tanh", "abs")
    ),
    Function("and", 2, _logic(lambda a, b: (a != 0) & (b != 0)), "{} & {}"),
    Function("or", 2, _logic(lambda a, b: (a != 0) | (b != 0)), "{} | {}"),
    Function("not", 1, _logic(lambda a: a == 0), "~{}"),
    Function("xor", 2, _logic(lambda a, b: (a != 0) ^ (b != 0)), "Xor({}, {})"),
    Function("nand", 2, _logic(lambda a, b: (a == 0) | (b == 0)), "Nand({}, {})"),
    Function("nor", 2, _logic(lambda a, b: (a == 0) & (b == 0)), "Nor({}, {})"),
    Function("<", 2, _logic(lambda a, b: a < b), "{} < {}"),
    Function(">", 2, _logic(lambda a, b: a > b), "{} > {}"),
    Function(
        "if",
        3,
        lambda xp, test, a, b: xp.where(xp.isnan(test), xp.nan, xp.where(test != 0, a, b)),
        "Piecewise(({1}, {0}), ({2}, True))",
    ),
]
READY = {function.name: function for function in _READY}
GATES = {"and", "or", "not", "xor", "nand", "nor"}
LOGICAL = {*GATES, "if"}
_TAKEN = {*READY, "Xor", "Nand", "Nor", "Piecewise", "ITE", "Ne"}


def checked_functions(given: Unchecked) -> list[Function]:
    """A user's list or dict of functions, with the fewest children first."""
    if isinstance(given, str | set) or not isinstance(given, Iterable):
        raise InputError(f'functions must be a list, such as ["+", "*", "sin"], not {given!r}.')
    found = []
    for own in [given] if isinstance(given, Mapping) else given:
        if isinstance(own, Mapping):
            found += [_users(name, function) for name, function in own.items()]
        elif callable(own):
            found.append(_users(getattr(own, "__name__", ""), own))
        elif isinstance(own, str) and own in READY:
            found.append(READY[own])
        else:
            raise checks.unknown("function", own, READY)
    if len({own.name for own in found}) < len(found) or not any(own.arity for own in found):
        raise InputError("functions must list each function once, and one that takes an argument.")
    if all(own.name in LOGICAL for own in found):  # SymPy has another word for "if" in logic.
        found = [own._replace(form="ITE({}, {}, {})") if own.name == "if" else own for own in found]
    return sorted(found, key=lambda own: own.arity)


def _users(name: Unchecked, function: Unchecked) -> Function:
    if not callable(function) or not str(name).isidentifier() or keyword.iskeyword(name):
        raise InputError(
            f'Give each function of your own a name, as in {{"cube": f}}, not {name!r}.'
        )
    arity = getattr(function, "nin", None)  # As for `jnp.maximum`.
    if arity is None:
        parameters = inspect.signature(function).parameters.values()
        if any(own.kind == own.VAR_POSITIONAL for own in parameters):
            raise InputError(f"{name} must name its arguments, so that their number is known.")
        arity = sum(own.default is own.empty and own.kind != own.VAR_KEYWORD for own in parameters)
    numbers = [jax.ShapeDtypeStruct((), jnp.float32)] * arity
    traced = trace_guarded(f"the function {name}", function, *numbers)
    if getattr(traced.program.shapes(), "shape", None) != ():
        raise InputError(f"{name} must return one number for {arity} numbers.")

    def apply(xp: ModuleType, *values: PyTree) -> PyTree:
        each = jnp.vectorize(traced) if values else traced
        found = each(*(jnp.asarray(own, jnp.float32) for own in values))
        return xp.asarray(found).astype(values[0].dtype if values else np.float32)

    return Function(name, arity, apply, digest=traced.fingerprint())


def checked_names(inputs: Unchecked, functions: list[Function]) -> list[str]:
    """The inputs' names as Python can read them, from their number or from any labels."""
    if isinstance(inputs, str) or not isinstance(inputs, Iterable):
        return [f"x{place}" for place in range(checks.whole("inputs", inputs, 1, 10_000))]
    taken, names = _TAKEN | {own.name for own in functions}, []
    for label in inputs:
        name = re.sub(r"\W+", "_", str(label)).strip("_")
        name = name if name.isidentifier() else f"x{name}"
        names.append(name + "_" * (keyword.iskeyword(name) or name in taken))
    if not 0 < len(set(names)) == len(names) <= 10_000 or not all(map(str.isidentifier, names)):
        raise InputError(f"The inputs need names that differ in letters or digits, not {names}.")
    return names
