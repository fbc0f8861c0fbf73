"""Laws for symbolic regression, each with the ranges of its inputs.

They are from the Feynman equations (Udrescu and Tegmark, 2020), and from the benchmarks of Nguyen,
Keijzer and Pagie. Both lists were fixed before any search ran, and only the second served to tune.
"""

import numpy as np

WIDE, NEAR, FAST = (1, 5), (1, 3), (3, 10)
REPORTED = {
    "I.6.2a": ("exp(-a**2 / 2) / sqrt(2 * pi)", [NEAR]),
    "I.8.14": ("sqrt((b - a)**2 + (d - c)**2)", [WIDE] * 4),
    "I.10.7": ("a / sqrt(1 - b**2 / c**2)", [WIDE, (1, 2), FAST]),
    "I.11.19": ("a * d + b * e + c * f", [WIDE] * 6),
    "I.12.2": ("a * b / (4 * pi * c * d**2)", [WIDE] * 4),
    "I.12.11": ("a * (b + c * d * sin(e))", [WIDE] * 5),
    "I.13.4": ("a * (b**2 + c**2 + d**2) / 2", [WIDE] * 4),
    "I.13.12": ("a * b * c * (1 / d - 1 / e)", [WIDE] * 5),
    "I.15.10": ("a * b / sqrt(1 - b**2 / c**2)", [WIDE, (1, 2), FAST]),
    "I.16.6": ("(a + b) / (1 + a * b / c**2)", [WIDE] * 3),
    "I.18.4": ("(a * c + b * d) / (a + b)", [WIDE] * 4),
    "I.24.6": ("a * (b**2 + c**2) * d**2 / 4", [NEAR] * 4),
    "I.27.6": ("1 / (1 / a + c / b)", [WIDE] * 3),
    "I.30.3": ("a * sin(c * b / 2)**2 / sin(b / 2)**2", [WIDE] * 3),
    "I.34.14": ("a * (1 + b / c) / sqrt(1 - b**2 / c**2)", [WIDE, (1, 2), FAST]),
    "I.37.4": ("a + b + 2 * sqrt(a * b) * cos(c)", [WIDE] * 3),
    "I.40.1": ("a * exp(-b * c * d / (e * f))", [WIDE] * 6),
    "I.44.4": ("a * b * c * log(e / d)", [WIDE] * 5),
    "I.47.23": ("sqrt(a * b / c)", [WIDE] * 3),
    "II.11.28": ("1 + a * b / (1 - a * b / 3)", [(0, 1)] * 2),
    "II.24.17": ("sqrt(a**2 / b**2 - pi**2 / c**2)", [(4, 6), (1, 2), (2, 4)]),
    "III.15.12": ("2 * a * (1 - cos(b * c))", [WIDE] * 3),
    "Nguyen 3": ("a**5 + a**4 + a**3 + a**2 + a", [(-1, 1)]),
    "Nguyen 5": ("sin(a**2) * cos(a) - 1", [(-1, 1)]),
    "Nguyen 7": ("log(a + 1) + log(a**2 + 1)", [(0, 2)]),
    "Nguyen 10": ("2 * sin(a) * cos(b)", [(0, 1)] * 2),
    "Nguyen 12": ("a**4 - a**3 + b**2 / 2 - b", [(0, 1)] * 2),
    "Keijzer 11": ("a * b + sin((a - 1) * (b - 1))", [(-3, 3)] * 2),
    "Keijzer 14": ("8 / (2 + a**2 + b**2)", [(-3, 3)] * 2),
    "Pagie 1": ("1 / (1 + a**-4) + 1 / (1 + b**-4)", [(-5, 5)] * 2),
}
TUNING = {
    "I.6.2": ("exp(-(b / a)**2 / 2) / (sqrt(2 * pi) * a)", [NEAR] * 2),
    "I.15.3x": ("(a - b * d) / sqrt(1 - b**2 / c**2)", [(5, 10), (1, 2), (3, 20), (1, 2)]),
    "I.32.5": ("a**2 * b**2 / (6 * pi * c * d**3)", [WIDE] * 4),
    "I.34.10": ("a / (1 - b / c)", [WIDE, (1, 2), FAST]),
    "I.48.2": ("a * c**2 / sqrt(1 - b**2 / c**2)", [WIDE, (1, 2), FAST]),
    "I.50.26": ("a * (cos(b * c) + d * cos(b * c)**2)", [NEAR] * 4),
    "II.2.42": ("a * (c - b) * d / e", [WIDE] * 5),
    "II.11.3": ("a * b / (c * (d**2 - e**2))", [NEAR] * 3 + [(3, 5), (1, 2)]),
    "II.35.18": ("a / (exp(b * c / (d * e)) + exp(-b * c / (d * e)))", [NEAR] * 5),
    "III.4.32": ("1 / (exp(a * b / (2 * pi * c * d)) - 1)", [WIDE] * 4),
    "III.10.19": ("a * sqrt(b**2 + c**2 + d**2)", [WIDE] * 4),
    "III.17.37": ("a * (1 + b * cos(c))", [WIDE] * 3),
    "Nguyen 2": ("a**4 + a**3 + a**2 + a", [(-1, 1)]),
    "Nguyen 6": ("sin(a) + sin(a + a**2)", [(-1, 1)]),
    "Keijzer 12": ("a**4 - 1.3 * a**3 + 0.7 * sin(2.1 * b)", [(-3, 3)] * 2),
    "Keijzer 15": ("a**3 / 5 + b**3 / 2 - b - a", [(-3, 3)] * 2),
}


def _defined(law, x):
    with np.errstate(all="ignore"):
        y = eval(law[0], vars(np) | dict(zip("abcdef", x.T, strict=False)))
    return x[np.isfinite(y)], y[np.isfinite(y)]


def sample(law, rows, seed):
    """x and y, from the law's own ranges."""
    low, high = np.transpose(law[1])
    return _defined(law, np.random.default_rng(seed).uniform(low, high, (rows, len(low))))


def is_recovered(law, predict):
    """Whether 19 values in 20 are right to three digits, with inputs of any size from 0.1 to 10.

    A formula that merely fits the data strays so far from it. The twentieth allows for poles.
    """
    rng, shape = np.random.default_rng(1), (4000, len(law[1]))
    signs = np.where(np.transpose(law[1])[0] < 0, rng.choice([-1, 1], shape), 1)
    x, y = _defined(law, signs * 10 ** rng.uniform(-1, 1, shape))
    with np.errstate(all="ignore"):
        return bool((abs(predict(x) - y) <= 1e-3 * (abs(y) + np.median(abs(y)))).mean() >= 0.95)
