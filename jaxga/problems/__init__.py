"""Problems: your own, the paper's, the standard benchmarks, and those in files."""

from jaxga.problems._benchmarks import hiff, leading_ones, nk_landscape, onemax, royal_road, trap
from jaxga.problems._decoding import decode_integers, decode_reals
from jaxga.problems._files import read
from jaxga.problems._fronts import dtlz, lotz, one_min_max, zdt
from jaxga.problems._function import from_function
from jaxga.problems._host import from_host
from jaxga.problems._knapsack import knapsack
from jaxga.problems._maxsat import maxsat, random_ksat
from jaxga.problems._orders import qap, tsp
from jaxga.problems._problem import Problem
from jaxga.problems._quadratic import maxcut, qubo
from jaxga.problems._reals import ackley, griewank, rastrigin, rosenbrock, sphere
from jaxga.problems._staircase import staircase

__all__ = [
    "Problem",
    "ackley",
    "decode_integers",
    "decode_reals",
    "dtlz",
    "from_function",
    "from_host",
    "griewank",
    "hiff",
    "knapsack",
    "leading_ones",
    "lotz",
    "maxcut",
    "maxsat",
    "nk_landscape",
    "one_min_max",
    "onemax",
    "qap",
    "qubo",
    "random_ksat",
    "rastrigin",
    "read",
    "rosenbrock",
    "royal_road",
    "sphere",
    "staircase",
    "trap",
    "tsp",
    "zdt",
]
