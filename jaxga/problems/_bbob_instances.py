"""The random numbers of BBOB's instances, by the recipe that COCO and IOH share."""

import numpy as np

_MODULUS, _FACTOR, _SLOTS = 2**31 - 1, 16807, 32


def uniform(count: int, seed: int) -> np.ndarray:
    """Park and Miller's minimal generator, shuffled through a table as Bays and Durham do."""
    states = [seed]
    for _ in range(40 + count):
        states.append(states[-1] * _FACTOR % _MODULUS)
    table = states[40 : 40 - _SLOTS : -1]
    drawn = [table[0]]
    for state in states[41:]:
        slot = drawn[-1] // (2**31 // _SLOTS + 1)
        drawn.append(table[slot])
        table[slot] = state
    return np.array(drawn[1:]) / _MODULUS


def normal(count: int, seed: int) -> np.ndarray:
    """By Box and Muller's method."""
    radii, angles = uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radii)) * np.cos(2 * np.pi * angles)


def rotation(size: int, seed: int) -> np.ndarray:
    """A random orthogonal matrix. With these signs, QR does what Gram and Schmidt would."""
    q, r = np.linalg.qr(normal(size * size, seed).reshape(size, size).T)
    return q * np.sign(np.diag(r))


def place(size: int, seed: int) -> np.ndarray:
    """An optimum's place, on a grid from -4 to 4. No locus is 0."""
    found = 8 * np.floor(1e4 * uniform(size, seed)) / 1e4 - 4
    return np.where(found == 0, -1e-5, found)


def peaks(count: int, size: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gallagher's peaks, the highest first: their heights, places, and steepness by axis."""
    reach, first_condition = (5, 1000**0.5) if count == 101 else (4.9, 1000)
    heights = np.r_[10, np.linspace(1.1, 9.1, count - 1)]
    places = reach * (2 * uniform(count * size, seed).reshape(count, size) - 1)
    places[0] *= 0.8
    conditions = np.r_[first_condition, 1000 ** (uniform(count - 1, seed).argsort() / (count - 2))]
    orders = np.array([uniform(size, seed + 1000 * peak).argsort() for peak in range(count)])
    return heights, places, conditions[:, None] ** (orders / (size - 1) - 0.5)
