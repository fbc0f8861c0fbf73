"""The Python functions that both libraries' scripts optimise."""

import numpy as np

CITIES = np.random.default_rng(0).random((50, 2))
DISTANCES = np.linalg.norm(CITIES[:, None] - CITIES, axis=-1)
TIMES = np.linspace(0, 6, 60)
OFFSETS = {"a": 3.0, "b": 0.0, "c": 5.0, "d": 1.0}


def tour(order):
    return DISTANCES[order, np.roll(order, -1)].sum()


def front(x):
    return (x**2).sum(), ((x - 1) ** 2).sum()


def mixed(x, y, n, on, kind):
    return (x - n / 10) ** 2 + (y - x) ** 2 + abs(n - 7) + on + OFFSETS[kind]


def wave(p):
    return p[0] * np.exp(-p[1] * TIMES) * np.sin(p[2] * TIMES + p[3])


DATA = wave([2, 0.4, 3, 1])


def fit(p):
    return ((wave(p) - DATA) ** 2).sum()
