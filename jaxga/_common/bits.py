"""The bits that a Python function gets: bools that index and negate, but add up as numbers."""

from collections.abc import Callable

import numpy as np

from jaxga._common.checks import Unchecked

_COUNTING = {np.add, np.matmul, np.dot, np.vdot, np.inner, np.tensordot, np.einsum}
_COUNTING |= {np.convolve, np.correlate}


def _plain(value: Unchecked, counts: bool = False) -> Unchecked:
    if isinstance(value, CountingBits):
        return np.asarray(value, int if counts and value.dtype == bool else None)
    return type(value)(map(_plain, value)) if type(value) in (list, tuple) else value


class CountingBits(np.ndarray):
    """In NumPy, `np.dot` or `+` of bools is a bool, so `np.dot(genome, genome)` would be True."""

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *arrays: object, **more: Unchecked
    ) -> Unchecked:
        counts = ufunc in _COUNTING and method == "__call__" and "out" not in more
        more = {name: _plain(own) for name, own in more.items()}
        return getattr(ufunc, method)(*(_plain(own, counts) for own in arrays), **more)

    def __array_function__(
        self,
        function: Callable[..., Unchecked],
        kinds: Unchecked,
        args: Unchecked,
        named: Unchecked,
    ) -> Unchecked:
        named = {name: _plain(own) for name, own in named.items()}
        return function(*(_plain(own, function in _COUNTING) for own in args), **named)

    def dot(self, other: Unchecked, out: Unchecked = None) -> Unchecked:
        return np.dot(self, other, out)

    def __repr__(self) -> str:
        return repr(np.asarray(self))
