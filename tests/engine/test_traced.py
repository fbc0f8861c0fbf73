import pytest

import jaxga
from jaxga import problems, spaces
from jaxga._kernels import for_platform


def test_a_float64_fitness_is_refused_on_a_tpu():
    with for_platform("tpu"), pytest.raises(jaxga.InputError, match=r'float64.*device="cpu"'):
        space = spaces.Reals(0, 1, 2, dtype="float64")
        jaxga.run(jaxga.DE(), problems.from_host(sum, space), generations=1)
