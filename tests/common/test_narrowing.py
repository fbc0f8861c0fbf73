import numpy as np
import pytest

import jaxga
from jaxga import problems


def test_fields_and_sweeps_that_lose_digits_are_refused():
    class Dates(problems.Problem):
        dates: np.ndarray

    with pytest.raises(jaxga.InputError, match=r"Dates.dates holds"):
        Dates(3, 2460000 + np.arange(3) / 100)
    with pytest.raises(jaxga.InputError, match="equal in float32"):
        sweep = {"mutation_rate": [0.1, 0.1 + 1e-12]}
        jaxga.run(jaxga.MuPlusLambda(4, parents=2), problems.onemax(9), generations=1, sweep=sweep)
