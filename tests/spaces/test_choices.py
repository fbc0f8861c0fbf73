import functools

import numpy as np
import pytest

import jaxga
from jaxga import analysis, problems, spaces


def test_a_python_function_gets_options_as_listed():
    seen, space = set(), {"count": spaces.Choices([2, 10, 0.5])}
    problem = problems.from_host(lambda g: seen.add(repr(g["count"])) or g["count"], space)
    results = jaxga.run(jaxga.MuPlusLambda(30), problem, generations=1)
    assert seen == {"2", "10", "0.5"}
    assert repr(analysis.best_genome(results, problem)) == "{'count': 10}"


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        [lambda: 1, lambda: 3, lambda: 2],
        ["None", None],
        [None, "None", "None #0"],
        [functools.partial(np.add, 1), functools.partial(np.add, 2)],
        [np.zeros(2000), np.r_[np.zeros(999), 1, np.zeros(1000)]],
        ["plain", "caf\udce9.csv"],
        ["plain", "a\0b"],
    ],
)
def test_the_option_that_won_comes_back_whatever_its_label(options, tmp_path):
    problem = problems.from_host(lambda option: int(option is options[1]), spaces.Choices(options))
    results = jaxga.run(jaxga.GA(20), problem, generations=2)
    jaxga.save(results, path := tmp_path / ("x" * 240 + ".nc"))
    assert jaxga.load(path).identical(results)
    assert analysis.best_genome(jaxga.load(path), problem) is options[1]
    assert problem.evaluate([options[1], options[0]]).tolist() == [1, 0]
    analysis.to_csv(results, tmp_path / "table.csv", ["best_genome"])


def test_options_that_print_an_address_resume(tmp_path):
    def problem():
        options = [functools.partial(lambda x: x, number) for number in (1, 2)]
        return problems.from_host(lambda option: option(), spaces.Choices(options))

    first, second = problem(), problem()
    jaxga.run(jaxga.GA(20), first, generations=2, checkpoint=tmp_path)
    results = jaxga.run(jaxga.GA(20), second, generations=3, checkpoint=tmp_path)
    assert analysis.best_genome(results, second)() == 2
