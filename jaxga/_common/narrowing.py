"""What 64-bit numbers lose when JAX narrows them to 32 bits."""

import numpy as np

MIN_STEPS = 2**12
"""A range that holds fewer floats than this is too coarse to pass without a warning."""

_FLOAT = np.finfo(np.float32)


def is_coarse(values: np.ndarray) -> bool:
    """Whether these floats lie so close together, for their size, that float32 blurs them."""
    finite = values[np.isfinite(values)].astype(float)
    size = np.abs(finite).max(initial=0)
    return bool(size and np.ptp(finite) < MIN_STEPS * size * float(_FLOAT.eps) / 2)


def loss_of(value: object) -> str | None:
    """What an array, a table or a float would lose in 32 bits, if that is more than last digits."""
    is_table = hasattr(value, "to_numpy") and not isinstance(value, type)
    if not is_table and not isinstance(value, np.ndarray | np.generic | float):
        return None
    array = np.asarray(value)
    if array.dtype.itemsize != 8 or array.dtype.kind not in "iuf" or not array.size:
        return None
    if array.dtype.kind != "f":
        narrow = np.iinfo(f"{array.dtype.kind}4")
        fits = narrow.min <= array.min() and array.max() <= narrow.max
        return None if fits else "integers beyond 32 bits, which JAX wraps around"
    finite = array[np.isfinite(array)]
    size = np.abs(finite).max(initial=0)
    if size > _FLOAT.max:
        return "floats beyond 32 bits, which JAX makes infinite"
    if array.ndim and 0 < size < _FLOAT.tiny:
        return "floats too small for 32 bits, which JAX makes 0"
    # Values that differ by rounding errors alone were meant to be equal.
    differ = len(finite) and np.ptp(finite) > 1e-14 * size
    if differ and is_coarse(finite) and (finite.astype(np.float32) != finite).any():
        return "floats that differ only in digits beyond 32 bits, which JAX rounds away"
    return None
