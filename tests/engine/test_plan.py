import numpy as np
import pytest
from cases.runs import ONEMAX, run

import jaxga
from jaxga import problems


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"sweep": {"mutation": [1], "rate": [1]}},
            "sweep name 'rate'.*clamping.flag_period.*problem.noise",
        ),
        ({"sweep": {"mutation_rate": [0.1, 2]}}, "mutation_rate must be from 0 to 1"),
        ({"sweep": {"mutation_rate": 0.1}}, "must be a list"),
        ({"sweep": {"mutation_rate": [0.1, 0.1]}}, "each once"),
        ({"sweep": {"clamping": [None], "clamping.flag_period": [1]}}, "has no flag_period"),
        ({"problem": ONEMAX, "record": ["step_frequency"]}, "Unknown record"),
        ({"measure": {"trial": lambda genomes: 0}}, "cannot be called 'trial'"),
        ({"generations": None}, "Say when to stop"),
        ({"trials": 0}, "trials must be from 1"),
        ({"max_evaluations": 29}, "must cover one generation"),
        (
            {"problem": [ONEMAX, problems.from_host(sum, 40, minimise=True)], "trials": 2},
            "Run them apart",
        ),
        ({"problem": [ONEMAX]}, "pass trials=1"),
        ({"problem": lambda genome: 1}, "from_function"),
        ({"genomes": np.ones((2, 39))}, r"shape \(n, 40\)"),
        ({"ga": jaxga.SGA(2**20), "problem": problems.onemax(10**8)}, r"needs about [\d,.]+ GB"),
        ({"trials": 10**9}, r"needs about [\d,.]+ GB"),
        (
            {"generations": 2 * 10**9, "record": ["one_frequency"]},
            r"needs about [\d,.]+ GB.*record_every",
        ),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(options, message, compilations):
    with pytest.raises((jaxga.InputError, MemoryError), match=message):
        run(**options)
    assert not compilations


def test_a_bare_fitness_function_is_named_as_the_mistake():
    with pytest.raises(jaxga.InputError, match="Wrap a fitness function"):
        run(lambda genome: genome[0])
