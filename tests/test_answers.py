"""Each algorithm finds a known answer in each space, and still does after a harmless change.

The budget for a change is `MARGIN` times what the slowest trial of the plain case needs. A new
algorithm joins `ALGORITHMS`.
"""

import dataclasses
import functools
import itertools

import numpy as np
import pytest

import jaxga
from jaxga import analysis, problems, spaces

TRIALS, MARGIN, MAX_EVALUATIONS = 3, 8, 200_000
ALGORITHMS = {
    "sga": jaxga.SGA(50, 0.05, crossover="auto", mutation="auto"),
    "ga": jaxga.GA(30),
    "plus": jaxga.MuPlusLambda(10, parents=2),
    "comma": jaxga.MuCommaLambda(20, parents=2),
    "pbil": jaxga.PBIL(30),
    "gradient": jaxga.NaturalGradientEDA(30),
    "de": jaxga.DE(30),
    "cmaes": jaxga.CMAES(),
    "doubling": jaxga.CMAES(8, doublings=2),
    "diagonal": jaxga.CMAES(diagonal=True),
    "snes": jaxga.SNES(16),
    "openes": jaxga.OpenES(16, sigma=0.02),
    "pgpe": jaxga.PGPE(16, sigma=0.02),
    "emitters": jaxga.MAPElites(
        features={"first": (-5, 5, 4)}, emitter=jaxga.CMAES(12), emitters=2
    ),
    "annealing": jaxga.SimulatedAnnealing(4),
    "gomea": jaxga.GOMEA(),
    "islands": jaxga.Islands(jaxga.GA(10), 3),
    "map": jaxga.MAPElites(50, {"first": (-5, 5, 4)}),
    "nsga2": jaxga.NSGA2(30),
    "nsga3": jaxga.NSGA3(30),
    "sms": jaxga.SMSEMOA(10, parents=30),
    "gsemo": jaxga.GSEMO(10),
}
FOR_FRONTS = ("nsga2", "nsga3", "sms", "gsemo")


@dataclasses.dataclass(frozen=True)
class Kind:
    """A kind of space. The cost of a genome is its squared distance from `optimum`.

    A second objective is that from `other`, which is the other end of the front.
    """

    space: type
    optimum: list
    other: list
    start: list  # This is near the optimum, and is not it.
    within: float = 0


NUMBERS = [1, -2, 0, 3, -1], [2, -1, 0, 3, -1]
PATTERN = [1, 0, 0, 1, 0] * 4
KINDS = {
    "reals": Kind(spaces.Reals, *NUMBERS, [1.4, -2, 0, 3, -1], within=0.05),
    "around": Kind(spaces.Around, *NUMBERS, [1.4, -2, 0, 3, -1], within=0.05),
    "integers": Kind(spaces.Integers, *NUMBERS, [1, -2, 1, 3, -1]),
    "choices": Kind(spaces.Choices, *NUMBERS, [1, -2, 1, 3, -1]),
    "bits": Kind(spaces.Bits, PATTERN, [0, 1, *PATTERN[2:]], [*PATTERN[:-1], 1]),
    "subsets": Kind(spaces.Subsets, PATTERN, [0, 1, *PATTERN[2:]], [*PATTERN[:-2], 0, 1]),
    # In any other order, a swap of two neighbours gains. So there is no local optimum.
    "orders": Kind(
        spaces.Permutations, [6, 5, 4, 3, 2, 1, 0], [5, 6, 4, 3, 2, 1, 0], [6, 5, 4, 2, 3, 1, 0]
    ),
}
OF_NUMBERS = ("reals", "around", "integers")


@dataclasses.dataclass(frozen=True)
class Change:
    shift: float = 0  # A variable is `shift + unit * x`.
    unit: float = 1
    offset: float = 0  # The fitness is `offset + factor * cost`.
    factor: float = 1
    fixed: int = 0
    on_bound: bool = False
    form: type = np.ndarray
    start: bool = False
    tolerance: float | None = None
    constrained: bool = False
    failure: float | None = None
    kinds: tuple = tuple(KINDS)


CHANGES = {
    "shifted": Change(shift=1000, kinds=OF_NUMBERS),
    "rescaled": Change(unit=1e-4, kinds=("reals", "around")),
    "offset": Change(offset=1e9),
    "tiny": Change(factor=1e-20),
    "negated": Change(factor=-1),
    "fixed": Change(fixed=3, kinds=OF_NUMBERS),
    "on_bound": Change(on_bound=True, kinds=OF_NUMBERS),
    "list": Change(form=list),
    "dict": Change(form=dict),
    "start": Change(start=True),
    "tolerance": Change(tolerance=1e-12),
    "start_and_tolerance": Change(start=True, tolerance=1e-12),
    "small_region": Change(constrained=True),
    "nan": Change(failure=np.nan),
    "infinity": Change(failure=np.inf),
}


def space_of(name, change):
    """The space in one piece or two. If the optimum is on a bound, the bound has come to it."""
    kind, n = KINDS[name], len(KINDS[name].optimum)
    if name == "choices":
        return [spaces.Choices([3, -2, 1, 0, -1, 2], n)]
    if name not in OF_NUMBERS:
        return [kind.space(n, sum(PATTERN)) if name == "subsets" else kind.space(n)]
    low, high = np.array([[-5, 5]] * n + [[2, 2]] * change.fixed).T
    if change.on_bound:
        high[3], low[4] = kind.optimum[3:]
    low, high = (change.shift + change.unit * end for end in (low, high))
    pieces = [slice(None)] if change.form is np.ndarray else [slice(2), slice(2, None)]
    if name == "around":
        start = np.clip(change.shift, low, high)
        return [spaces.Around(start[k], change.unit, low=low[k], high=high[k]) for k in pieces]
    return [kind.space(low[k], high[k]) for k in pieces]


def in_form(parts, change):
    if change.form is dict:
        return dict(zip("ab", parts, strict=False))
    return parts if change.form is list else parts[0]


def plain(genomes, kind, change):
    """float[..., loci], in the units of the plain case."""
    if change.form is not np.ndarray:
        genomes = np.concatenate(list(genomes.values()) if change.form is dict else genomes, -1)
    return (np.asarray(genomes, float)[..., : len(kind.optimum)] - change.shift) / change.unit


def costs(x, kind):
    return ((x[..., None, :] - [kind.optimum, kind.other]) ** 2).sum(-1)


def problem_of(name, change, objectives):
    kind = KINDS[name]

    def fitness(genomes):
        x = plain(genomes, kind, change)
        found = costs(x, kind)
        values = change.offset + change.factor * found
        if change.failure is not None:  # From a fifth to a half of the space fails.
            values[x[:, 2] > kind.optimum[2] + 0.5] = change.failure
        violation = found.sum(1) - 2.5 if change.constrained else None
        values = values if objectives > 1 else values[:, 0]
        return jaxga.Outcome(values, violation, {"first": x[:, 0]})

    space = in_form(space_of(name, change), change)
    settings = {"minimise": change.factor > 0, "objectives": objectives}
    return problems.from_host(fitness, space, batched=True, **settings)


def is_solved(algorithm, name, change, generations):
    """Whether every trial ends with the optimum, or with both ends of the front."""
    kind, objectives = KINDS[name], 2 if algorithm in FOR_FRONTS else 1
    problem = problem_of(name, change, objectives)
    own = ALGORITHMS[algorithm]
    if name == "around" and algorithm in ("openes", "pgpe"):  # There, sigma is in the user's units.
        own = dataclasses.replace(own, sigma=own.sigma * change.unit)
    results = jaxga.run(
        own,
        problem,
        trials=TRIALS,
        generations=generations,
        genomes=kind.start if change.start else None,
        tolerance=change.tolerance,
    )
    for trial in (results.isel(trial=number) for number in range(TRIALS)):
        if objectives == 1:
            genomes = plain(analysis.best_genome(trial, problem), kind, change)[None]
        else:
            parts = [own.values for k, own in trial.items() if k.startswith("front_genome")]
            genomes = plain(in_form(parts, change), kind, change)[: int(trial.front_size)]
        if name == "orders":
            assert (np.sort(genomes) == np.arange(7)).all()
        if (costs(genomes, kind).min(0, initial=np.inf)[:objectives] > kind.within).any():
            return False
    return True


def doublings(most):
    return [2**power for power in range(4, most.bit_length())]


@functools.cache
def plain_generations(algorithm, name):
    """The least power of two that is enough in the plain case."""
    counts = doublings(MAX_EVALUATIONS // ALGORITHMS[algorithm].population_size)
    enough = next((n for n in counts if is_solved(algorithm, name, Change(), n)), None)
    assert enough, f"{algorithm} does not solve the plain case on {name}"
    return enough


def applies(algorithm, name, change):
    searched = (getattr(ALGORITHMS[algorithm], "emitter", None) or ALGORITHMS[algorithm]).spaces
    fits = issubclass(KINDS[name].space, searched) and name in change.kinds
    return fits and (change.form is np.ndarray or issubclass(spaces.Dict, searched))


CASES = [
    (algorithm, name, change)
    for algorithm, name, change in itertools.product(ALGORITHMS, KINDS, CHANGES)
    if applies(algorithm, name, CHANGES[change])
]


def test_every_algorithm_is_under_contract():
    exported = (getattr(jaxga, name) for name in jaxga.__all__)
    kinds = {own for own in exported if isinstance(own, type) and issubclass(own, jaxga.Algorithm)}
    assert kinds - {jaxga.Algorithm} == set(map(type, ALGORITHMS.values()))


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize("name", ["reals", "bits"])
def test_a_search_that_learns_nothing_would_fail(name, monkeypatch):
    class RandomSearch(jaxga.Algorithm):
        def breed(self, key, state, fitness):
            return state.space.sample(key, self.population_size), state.memory

    monkeypatch.setitem(ALGORITHMS, "random", RandomSearch(200))
    assert not is_solved("random", name, Change(), MAX_EVALUATIONS // 200)


@pytest.mark.thorough
@pytest.mark.usefixtures("lenient")
@pytest.mark.filterwarnings("ignore:.*(gave NaN|no feasible genome)")
@pytest.mark.parametrize(
    ("algorithm", "name", "change"),
    [pytest.param(*c, marks=[pytest.mark.slow] if n % 631 else []) for n, c in enumerate(CASES)],
)
def test_a_change_that_should_not_matter_does_not_hide_the_answer(algorithm, name, change):
    # A longer run begins with the shorter one, so an early success saves the rest of the budget.
    counts = [plain_generations(algorithm, name) * factor for factor in (2, MARGIN)]
    assert any(is_solved(algorithm, name, CHANGES[change], count) for count in counts)
