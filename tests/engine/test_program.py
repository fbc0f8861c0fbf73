import re

import jax
import numpy as np
import pytest
from helpers import compiled_chunk

import jaxga
from jaxga import problems, spaces


def kernels_in(text):
    """A CPU compiles each fusion on its own, unless it is inside a call that is one kernel."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def count(step):
        if re.search(r" (fusion|sort|concatenate)\(| call\(.*xla_cpu_small_call", step):
            return 1
        if not re.search(r" (call|while|conditional)\(|^ENTRY", step):
            return 0
        inner = (bodies.get(name, "") for name in re.findall(r"%([\w.-]+)", step))
        return sum(count(line) for body in inner for line in body.splitlines())

    return count(re.search(r"^ENTRY \S+", text, re.M)[0])


@pytest.mark.slow(but_first=True)
@pytest.mark.cpu
@pytest.mark.system
@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="the counts are those of one compiler")
@pytest.mark.parametrize(
    ("algorithm", "space", "objectives", "most"),
    [
        (jaxga.MuPlusLambda(), 100, 1, 33),
        (jaxga.DE(), spaces.Reals(0, 1, 4), 1, 54),
        (jaxga.GA(), spaces.Permutations(50), 1, 86),
        (jaxga.NSGA2(), spaces.Reals(0, 1, 4), 2, 142),
    ],
)
def test_a_cpu_compiles_few_kernels(algorithm, space, objectives, most, compilations):
    """The first run of a script waits while each is compiled."""
    problem = problems.from_host(np.sum, space, objectives=objectives)
    program = compiled_chunk(algorithm, problem, generations=1)
    assert most / 2 < kernels_in(program.as_text()) <= most
