import pytest

import jaxga
from jaxga import problems, spaces


def with_extra(name):
    return problems.from_function(lambda g: jaxga.Outcome(g.sum(), extras={name: g.sum()}), 3)


def on(space):
    return problems.from_function(lambda genome: 0, space)


def anything(genomes, fitness):
    return fitness


def elites(name):
    return jaxga.MAPElites(4, {name: (0, 4, 4)})


GA = jaxga.GA(4)
CLASHES = {
    "coverage": (elites("coverage"), with_extra("coverage"), {}),
    "generation": (elites("generation"), with_extra("generation"), {}),
    "place": (elites("place"), with_extra("place"), {"keep_best": 2}),
    "island": (jaxga.Islands(elites("island")), with_extra("island"), {}),
    "offset": (elites("offset"), with_extra("offset"), {"sweep": {"offset": [0, 1]}}),
    "map_fitness": (elites("x"), with_extra("x"), {"measure": {"map_fitness": anything}}),
    "a_locus": (GA, on({"a": spaces.Bits(2)}), {"measure": {"a_locus": anything}}),
    "b_locus": (GA, on({"b": spaces.Bits(2), "_b": spaces.Bits(3)}), {}),
    "a_axis_0": (GA, on(3), {"measure": {"a": anything, "a_axis_0": anything}}),
    "best_extras.x": (GA, with_extra("x"), {"measure": {"best_extras": lambda g: {"x": g}}}),
    "centre": (jaxga.CMAES(), problems.sphere(2), {"measure": {"centre": anything}}),
    "trial": (jaxga.NSGA2(4), problems.from_function(tuple, 2, objectives=["trial", "b"]), {}),
}


@pytest.mark.parametrize("name", CLASHES)
def test_a_name_that_would_mean_two_things_is_refused_before_the_run(name, compilations):
    algorithm, problem, options = CLASHES[name]
    with pytest.raises(jaxga.InputError, match=f"cannot be called '{name}'"):
        jaxga.run(algorithm, problem, generations=2, **options)
    assert not compilations
