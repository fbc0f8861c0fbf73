import pytest

import jaxga
from jaxga import problems, spaces


def spring(x):
    """The tension spring of Belegundu and Arora. The lightest that is known weighs 0.012665."""
    wire, coil, turns = x
    stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    limits = [
        1 - coil**3 * turns / (71785 * wire**4),
        stress + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
    ]
    return jaxga.Outcome((turns + 2) * coil * wire**2, limits)


@pytest.mark.thorough
def test_the_polish_meets_constraints_and_counts_in_the_budget():
    calls = []
    bounds = [(0.05, 0.2), (0.25, 1.3), (2, 15)]
    problem = problems.from_host(lambda x: calls.append(x) or spring(x), bounds, minimise=True)
    found = jaxga.solve(problem, steps=2000)
    assert (found.method, found.feasible, round(found.value, 6)) == ("polish", True, 0.012665)
    assert 1800 < len(calls) <= 2000 and max(spring(found.genome).violation) <= 0
    assert jaxga.solve(problem, steps=2000, polish=False).method == "CMAES"


@pytest.mark.thorough
def test_the_polish_refines_only_the_reals_of_a_jax_function():
    space = {"x": spaces.Reals(1e-3, 9, 2, log=True), "on": spaces.Bits(3)}
    problem = problems.from_function(
        lambda g: g["on"].sum().astype("float32") / 99 - ((g["x"] - 2) ** 2).sum(), space
    )
    found = jaxga.solve(problem, steps=1000)
    assert found.method == "polish" and abs(found.genome["x"] - 2).max() < 1e-3
    assert found.value == problem.evaluate([found.genome])[0]
