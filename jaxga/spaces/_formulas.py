"""A tree on the host, as nested tuples, and as a formula in Python's notation."""

import ast
import math
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import TypeAlias

import numpy as np

from jaxga._common.checks import InputError
from jaxga.spaces._symbols import GATES, LOGICAL, Function
from jaxga.typing import PyTree

Nested: TypeAlias = PyTree
"""An input's place as an int, a constant as a float, or a tuple of a `Function` and children."""

_PLACEHOLDER = "_child"


def nodes_of(tree: Nested) -> Iterator[Function | int | float]:
    """Each node, with a parent before its children."""
    if not isinstance(tree, tuple):
        yield tree
        return
    yield tree[0]
    for child in tree[1:]:
        yield from nodes_of(child)


def from_nodes(nodes: Iterator[Function | int | float]) -> Nested:
    """Undo `nodes_of`."""
    node = next(nodes)
    if not isinstance(node, Function):
        return node
    return node, *(from_nodes(nodes) for _ in range(node.arity))


def value_of(tree: Nested, x: PyTree, xp: ModuleType) -> PyTree:
    """[..., inputs] -> [...], in NumPy or in JAX."""
    if isinstance(tree, int):
        return x[..., tree]
    if isinstance(tree, tuple) and tree[1:]:
        return tree[0].apply(xp, *(value_of(child, x, xp) for child in tree[1:]))
    return xp.full(x.shape[:-1], tree if isinstance(tree, float) else tree[0].apply(xp), x.dtype)


def shortest(number: float) -> float:
    """The shortest decimal that gives the same float32."""
    return float(str(np.float32(number))) + 0.0


def _pattern(form: str, arity: int) -> ast.expr:
    children = [f"{_PLACEHOLDER}{place}" for place in range(arity)]
    return ast.parse(form.format(*children), mode="eval").body


def _form(function: Function) -> str:
    return function.form or f"{function.name}({', '.join(['{}'] * function.arity)})"


_AS_TRUTH, _AS_NUMBER = _pattern("Ne({}, 0)", 1), _pattern("Piecewise((1, {}), (0, True))", 1)
"""To a tree, truths are numbers. SymPy keeps them apart, so a formula with both converts them."""


def _is_truth(tree: Nested) -> bool:
    return isinstance(tree, tuple) and tree[0].name in (*GATES, "<", ">")


def _takes_truth(function: Function, place: int) -> bool:
    return function.name in GATES or (function.name, place) == ("if", 0)


def _filled(pattern: PyTree, children: Sequence[ast.expr]) -> PyTree:
    if isinstance(pattern, ast.Name) and pattern.id.startswith(_PLACEHOLDER):
        return children[int(pattern.id.removeprefix(_PLACEHOLDER))]
    if isinstance(pattern, ast.AST):
        return type(pattern)(**{k: _filled(own, children) for k, own in ast.iter_fields(pattern)})
    return [_filled(own, children) for own in pattern] if isinstance(pattern, list) else pattern


def _fits(pattern: PyTree, node: PyTree, children: dict[int, ast.expr]) -> bool:
    """Whether the node has this pattern. If so, `children` gets what stands in its places."""
    if isinstance(pattern, ast.Name) and pattern.id.startswith(_PLACEHOLDER):
        children[int(pattern.id.removeprefix(_PLACEHOLDER))] = node
        return True
    if type(pattern) is not type(node):
        return False
    if isinstance(pattern, ast.AST):
        return all(_fits(own, getattr(node, k), children) for k, own in ast.iter_fields(pattern))
    if isinstance(pattern, list):
        return len(pattern) == len(node) and all(map(_fits, pattern, node, [children] * len(node)))
    return bool(pattern == node)


class Notation:
    """Writes and reads the formulas of one space. Python's own parser places the brackets."""

    def __init__(self, functions: Sequence[Function], names: Sequence[str]) -> None:
        self._names = list(names)
        by_length = sorted(functions, key=lambda own: own.name != "square")  # It is a power too.
        self._patterns = {own: _pattern(_form(own), own.arity) for own in by_length}
        self._has_numbers = any(own.name not in LOGICAL for own in functions)

    def write(self, tree: Nested) -> str:
        """The formula."""
        return ast.unparse(self._expression(tree))

    def _child(self, parent: Function, place: int, tree: Nested) -> ast.expr:
        wants_truth = _takes_truth(parent, place)
        if not self._has_numbers or wants_truth == _is_truth(tree):
            return self._expression(tree)
        return _filled(_AS_TRUTH if wants_truth else _AS_NUMBER, [self._expression(tree)])

    def _expression(self, tree: Nested) -> ast.expr:
        if isinstance(tree, int):
            return ast.Name(self._names[tree])
        if isinstance(tree, float):
            size = ast.Constant(abs(shortest(tree)))
            return ast.UnaryOp(ast.USub(), size) if tree < 0 else size
        function, *children = tree
        written = [self._child(function, *own) for own in enumerate(children)]
        if function.name == "+" and isinstance(children[1], float) and children[1] < 0:
            return ast.BinOp(written[0], ast.Sub(), self._expression(-children[1]))
        return _filled(self._patterns[function], written)

    def read(self, formula: str) -> Nested:
        """Undo `write`. The text is parsed, and never run."""
        try:
            return self._nested(ast.parse(formula.strip(), mode="eval").body)
        except (SyntaxError, RecursionError):
            raise InputError(f"{formula!r} is no formula in Python's notation.") from None

    def _nested(self, node: ast.expr, as_truth: bool = False) -> Nested:
        match node:
            case ast.Name(name) if name in self._names:
                return self._names.index(name)
            case ast.Constant(int() | float() as size):
                return _finite(size)
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as size)):
                return -_finite(size)
        inner: dict[int, ast.expr] = {}
        if as_truth and _fits(_AS_TRUTH, node, inner):
            return self._nested(inner[0])
        if _fits(_AS_NUMBER, node, inner) and _is_truth(test := self._nested(inner[0], True)):
            return test
        for function, pattern in self._patterns.items():
            if _fits(pattern, node, children := dict[int, ast.expr]()):
                places = range(function.arity)
                return function, *(
                    self._nested(children[k], _takes_truth(function, k)) for k in places
                )
        match node:
            case ast.BinOp(left, ast.Sub(), ast.Constant() as right):
                return self._nested(ast.BinOp(left, ast.Add(), ast.UnaryOp(ast.USub(), right)))
        known = ", ".join([*(own.name for own in self._patterns), *self._names])
        raise InputError(f"These trees cannot hold {ast.unparse(node)}. They have {known}.")


def _finite(size: float) -> float:
    if size > float(np.finfo(np.float32).max) or math.isnan(size):
        raise InputError(f"The constant {size} is beyond what float32 holds.")
    return float(size)
