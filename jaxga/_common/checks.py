"""Checks of arguments, with messages that name the argument, the value and the mend."""

import difflib
import math
import numbers
import sys
from collections.abc import Iterable
from typing import Any, TypeAlias

Unchecked: TypeAlias = Any
"""What a user passed or returned, before it is checked. It may be anything."""


class InputError(ValueError):
    """An argument, a file or a checkpoint cannot be used. The message says why."""


def plain(value: object) -> object:
    """Unwrap a NumPy or JAX scalar."""
    return value.item() if getattr(value, "shape", None) == () and hasattr(value, "item") else value


def whole(name: str, value: object, low: int = 1, high: int = 2**31 - 1) -> int:
    """Return `value` as an int, if it is a whole number from `low` to `high`."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number (an int), not {value!r}.")
    if not low <= int(value) <= high:
        found = f"{int(value):,}" if abs(int(value)) < 10**30 else "a number of over 30 digits"
        raise InputError(f"{name} must be from {low:,} to {high:,}, not {found}.")
    return int(value)


def real(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float, if it is a finite number from `low` to `high`."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}.")
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError(f"{name} is too large: it has over 300 digits.")
    if not math.isfinite(value):
        raise InputError(f"{name} must be finite, not {value!r}.")
    if not low <= float(value) <= high:
        bounds = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be {bounds}, not {value!r}.")
    return float(value)


def flag(name: str, value: object) -> bool:
    """Return `value` if it is a bool: the text "false" must not pass for true."""
    value = plain(value)
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def unknown(what: str, name: object, valid: Iterable[str]) -> InputError:
    """Make the error for a name that is not among the valid ones."""
    names = list(valid)
    folded = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {what} {name!r}.{hint} Valid: {', '.join(names) or 'none'}.")
