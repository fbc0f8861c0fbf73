"""Short fingerprints of data."""

import hashlib
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike


def digest(*parts: bytes) -> str:
    """A fingerprint of some bytes."""
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(part)
    return hasher.hexdigest()[:16]


def array_digest(values: ArrayLike) -> str:
    """A fingerprint of an array's type, shape and content."""
    array = np.ascontiguousarray(values)
    return digest(f"{array.dtype.str}{array.shape}".encode(), array.tobytes())


def difference(old: Mapping[str, str], new: Mapping[str, str]) -> str | None:
    """The first path at which two fingerprints differ, without its version. See `Fingerprint`."""
    path = next((path for path, own in old.items() if new.get(path, own) != own), None)
    return path and path.partition(" in ")[0]
