"""Rewriting a formula as a sum of products, in which like terms and like factors are collected."""

import functools
from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxga.spaces._formulas import Nested, nodes_of
from jaxga.spaces._symbols import READY, Function

_Factors = list[tuple[Nested, int]]
"""Each factor with its power."""


def collected(tree: Nested, functions: list[Function]) -> Nested:
    """The same function in plainer words. It needs "+" and "*", and uses the rest if it may."""
    if not isinstance(tree, tuple) or not tree[1:]:
        return tree
    tree = tree[0], *(collected(own, functions) for own in tree[1:])
    if all(isinstance(own, float) for own in tree[1:]):
        return float(tree[0].apply(np, *map(np.array, tree[1:])))
    # Of two forms with one size, the first shows each term's own weight, which may round to 1.
    forms = _sum(_multiplied_out(tree, 1.0), functions), _sum(_terms(tree, 1.0), functions)
    return min(forms, key=lambda form: len(list(nodes_of(form))))


def _sum(given: Iterator[tuple[float, _Factors]], functions: list[Function]) -> Nested:
    terms: dict[str, tuple[float, _Factors]] = {}
    for weight, factors in given:
        name = repr(factors := _merged(factors))  # As keys, the input 1 and the number 1 are equal.
        terms[name] = weight + terms.get(name, (0.0,))[0], factors

    def place(term: tuple[float, _Factors]) -> tuple[bool, bool]:
        return term[0] < 0, not term[1]

    first, *rest = sorted((own for own in terms.values() if own[0]), key=place) or [(0.0, [])]
    total = _product(*first, functions)
    for weight, factors in rest:
        sign = -1 if weight < 0 and READY["-"] in functions else 1
        total = READY["-" if sign < 0 else "+"], total, _product(sign * weight, factors, functions)
    return total


def _is(tree: Nested, *names: str) -> bool:
    return isinstance(tree, tuple) and tree[0] in [READY[name] for name in names]


def _terms(tree: Nested, scale: float) -> Iterator[tuple[float, _Factors]]:
    if _is(tree, "+", "-"):
        yield from _terms(tree[1], scale)
        yield from _terms(tree[2], -scale if _is(tree, "-") else scale)
        return
    factors = list(_factors(tree, 1))
    numbers = [np.float64(own) ** power for own, power in factors if isinstance(own, float)]
    yield scale * float(np.prod(numbers)), [own for own in factors if not isinstance(own[0], float)]


def _multiplied_out(tree: Nested, scale: float) -> Iterator[tuple[float, _Factors]]:
    """The terms, where a number times a sum gives one for each of the sum's."""
    for weight, factors in _terms(tree, scale):
        if len(factors) == 1 and factors[0][1] == 1 and _is(factors[0][0], "+", "-"):
            yield from _multiplied_out(factors[0][0], weight)
        else:
            yield weight, factors


def _factors(tree: Nested, power: int) -> Iterator[tuple[Nested, int]]:
    if _is(tree, "*", "/", "square"):
        yield from _factors(tree[1], power)
        yield from _factors(tree[-1], -power if _is(tree, "/") else power)
    elif _is(tree, "neg"):
        yield from [(-1.0, power), *_factors(tree[1], power)]
    else:
        yield tree, power


def _merged(factors: _Factors) -> _Factors:
    powers, named = Counter[str](), {repr(own): own for own, _ in factors}
    for own, power in factors:
        powers[repr(own)] += power
    order = sorted(named, key=lambda name: (len(name), name))
    return [(named[name], powers[name]) for name in order if powers[name]]


def _product(weight: float, factors: _Factors, functions: list[Function]) -> Nested:
    for place, (own, power) in enumerate(factors):
        if weight < 0 and power % 2 and _is(own, "-"):  # A difference can take the sign.
            turned = (own[0], own[2], own[1]), power
            weight, factors = -weight, [*factors[:place], turned, *factors[place + 1 :]]

    def multiplied(factors: _Factors) -> Nested:
        if READY["square"] in functions:
            halves = [(own, power // 2) for own, power in factors if power > 1]
            each = [own for own, power in factors if power % 2]
            each += [(READY["square"], multiplied(halves))] if halves else []
        else:
            each = [own for own, power in factors for _ in range(power)]
        return functools.reduce(lambda a, b: (READY["*"], a, b), each)

    above = [own for own in factors if own[1] > 0]
    below = [(own, -power) for own, power in factors if power < 0]
    top = multiplied(above if above and weight == 1 else [(weight, 1), *above])
    return (READY["/"], top, multiplied(below)) if below else top
