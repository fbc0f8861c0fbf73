import cProfile
import pstats

import pytest

import jaxga
from jaxga import problems
from jaxga._kernels import for_platform

SMALL, ONEMAX = jaxga.SGA(12), problems.onemax(24)


@pytest.mark.thorough
@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize(
    ("name", "work", "options"),
    [
        ("cpu", (SMALL, ONEMAX), {"target": 22, "keep_best": 2, "record": ["one_frequency"]}),
        ("gpu", (SMALL, ONEMAX), {"stagnation": 5}),
        ("cpu", (jaxga.NSGA2(4), problems.lotz(6)), {"record": ["front", "final_population"]}),
    ],
)
def test_a_further_trial_costs_few_python_calls(name, work, options, tmp_path):
    def calls(trials, turn):
        folder = tmp_path / f"{trials}-{turn}"
        with for_platform(name), cProfile.Profile() as profile:
            for _ in ("a run", "its resume"):
                more = {"trials": trials, "batch_size": trials, "checkpoint": folder}
                jaxga.run(*work, generations=16, **more, **options)
        return pstats.Stats(profile).total_calls / 2

    few, many = [calls(trials, turn) for turn in range(2) for trials in (50, 1050)][2:]
    assert (many - few) / 1000 < 5
