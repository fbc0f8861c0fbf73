import numpy as np
import pytest
from cases.host import scripted

import jaxga
from jaxga import Outcome, problems


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(
    ("values", "minimise", "last"),
    [
        ([0.0], False, 100),
        ([0, 1e-3], False, 100),
        ([0, 3e-3], False, 200),
        ([0, 3e-3], True, 100),
        (1e9 + 3e-5 * np.arange(250), False, 300),  # float32 sees no change at all.
        (1e9 + 1e-5 * np.arange(250), False, 100),
        ([np.nan, -5], False, 200),
        ([Outcome(0, 5), *[Outcome(0, 4)] * 150, Outcome(-9, 0)], False, 300),
    ],
)
@pytest.mark.filterwarnings("ignore:.*gave NaN")
def test_a_trial_converges_after_a_window_with_too_little_gain(values, minimise, last):
    results = jaxga.run(jaxga.MuPlusLambda(), scripted(values, minimise=minimise), tolerance=2e-3)
    assert (results.stop_reason.item(), results.generations_run.item()) == ("converged", last + 1)


@pytest.mark.thorough
def test_a_front_converges_near_the_true_one_and_a_resume_stops_there_too(tmp_path):
    arguments, options = (jaxga.NSGA2(30), problems.zdt(2, 5)), {"trials": 2, "tolerance": 1e-3}
    results = jaxga.run(*arguments, **options, generations=2000)
    assert (results.stop_reason == "converged").all()
    first, second = results.front_fitness.transpose("objective", ...)
    assert (second + first**2 - 1).median() < 0.01 and (first.max("member") > 0.9).all()
    jaxga.run(*arguments, **options, generations=77, checkpoint=tmp_path)
    assert jaxga.run(*arguments, **options, generations=2000, checkpoint=tmp_path).identical(
        results
    )
