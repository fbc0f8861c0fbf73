"""Twelve usual programs, in jaxga and in a peer: `ports.py NAME jaxga|peer` prints the answer.

Both sides may call the function equally often. Each imports its library itself, as a script would.
"""

import contextlib
import random
import sys
from pathlib import Path

import numpy as np

RNG = np.random.default_rng(0)


class Spent(BaseException):
    """The budget is used up. PyGAD would log an `Exception`."""


class Counted:
    """A cost that keeps its least feasible value, and ends the search at its budget."""

    def __init__(self, cost, budget, limits=lambda x: [0]):
        self.cost, self.left, self.limits, self.least = cost, budget, limits, np.inf

    def __call__(self, x):
        if not self.left:
            raise Spent
        value, self.left = float(self.cost(x)), self.left - 1
        if value < self.least and max(self.limits(x)) <= 0:
            self.least = value
        return value


def by_deap(cost, first, mate, mutate, mend=lambda genome: genome, size=50, **settings):
    """`eaMuPlusLambda`, as most DEAP programs call it."""
    from deap import algorithms, base, creator, tools

    def mended(operator):
        def call(*parents):
            children = operator(*parents)
            for child in children:
                child[:] = mend(child)
            return children

        return call

    random.seed(0)
    creator.create("Cost", base.Fitness, weights=(-1.0,))
    creator.create("Genome", list, fitness=creator.Cost)
    toolbox = base.Toolbox()
    toolbox.register("evaluate", lambda genome: (cost(genome),))
    toolbox.register("mate", mended(getattr(tools, mate)))
    toolbox.register("mutate", mended(lambda genome: getattr(tools, mutate)(genome, **settings)))
    toolbox.register("select", tools.selTournament, tournsize=3)
    population = [creator.Genome(mend(first())) for _ in range(size)]
    algorithms.eaMuPlusLambda(population, toolbox, size, size, 0.6, 0.4, 10**6, verbose=False)


def by_pygad(cost, **settings):
    import pygad

    pygad.GA(
        num_generations=10**6,
        fitness_func=lambda ga, genome, place: -cost(genome),
        random_seed=0,
        suppress_warnings=True,
        **settings,
    ).run()


def timetable(jaxga):
    """Sixty exams in 14 slots of 5 rooms. A repair empties the slots that are too full."""
    shared = np.triu(RNG.poisson(0.4, (60, 60)), 1)

    def clashes(slots):
        gaps = abs(np.subtract.outer(slots, slots))
        return (shared * (10 * (gaps == 0) + (gaps == 1))).sum()

    def mend(slots):
        for exam, slot in enumerate(slots):
            if slots.count(slot) > 5:
                slots[exam] = min(range(14), key=slots.count)
        return slots

    yield (cost := Counted(clashes, 10_000))
    if jaxga:
        problem = jaxga.problems.from_host(cost, jaxga.spaces.Choices(range(14), 60), minimise=True)
        jaxga.run(jaxga.GA(50, repair=jaxga.on_host(mend, dtype=list)), problem, generations=200)
    else:
        first = lambda: random.choices(range(14), k=60)  # noqa: E731
        by_deap(cost, first, "cxTwoPoint", "mutUniformInt", mend, low=0, up=13, indpb=1 / 30)


def routes(jaxga):
    sys.path.append(str(Path(__file__).parents[1]))
    import routing

    yield (cost := Counted(routing.instance(0), 20_000))
    if jaxga:
        space = jaxga.spaces.Permutations(50)
        jaxga.solve(jaxga.problems.from_host(cost, space, minimise=True, dtype=list), steps=20_000)
    else:
        routing.by_deap(cost, 0)


def queens(jaxga):
    def attacks(rows):
        rising, falling = ({row + way * k for k, row in enumerate(rows)} for way in (1, -1))
        return 2 * len(rows) - len(rising) - len(falling)

    yield (cost := Counted(attacks, 10_000))
    if jaxga:
        ga = jaxga.GA(50, crossover=jaxga.PMXCrossover(), mutation=jaxga.SwapMutation())
        space = jaxga.spaces.Permutations(40)
        problem = jaxga.problems.from_host(cost, space, minimise=True, dtype=list)
        jaxga.run(ga, problem, generations=200)
    else:
        first = lambda: random.sample(range(40), 40)  # noqa: E731
        by_deap(cost, first, "cxPartialyMatched", "mutShuffleIndexes", indpb=1 / 40)


def knapsack(jaxga):
    """The value left behind, with a line of log for each generation."""
    values, weights = RNG.integers(10, 99, (2, 100))

    def left_behind(taken):
        return values.sum() - values @ taken + 10 * max(weights @ taken - 2000, 0)

    yield (cost := Counted(left_behind, 10_000))
    log, size = [], {"sol_per_pop": 50, "num_parents_mating": 10, "num_genes": 100}
    if jaxga:
        jaxga.run(
            jaxga.GA(50),
            jaxga.problems.from_host(cost, 100, minimise=True, dtype=int),
            generations=200,
            record=["final_population"],
            callback=lambda so_far: log.append(so_far.final_fitness.values.mean()),
            callback_every=1,
        )
    else:
        hook = lambda ga: log.append(ga.last_generation_fitness.mean())  # noqa: E731
        by_pygad(cost, **size, gene_space=[0, 1], mutation_num_genes=1, on_generation=hook)


def tuning(jaxga):
    """A decision tree's error, with options for each gene."""
    from sklearn.datasets import load_wine
    from sklearn.model_selection import cross_val_score
    from sklearn.tree import DecisionTreeClassifier

    def error(genes):
        depth, leaf, share = genes
        settings = {"max_depth": int(depth), "min_samples_leaf": int(leaf), "max_features": share}
        return 1 - cross_val_score(DecisionTreeClassifier(**settings, random_state=0), *data).mean()

    data = load_wine(return_X_y=True)
    yield (cost := Counted(error, 200))
    if jaxga:
        spaces = jaxga.spaces
        genes = [spaces.Choices([2, 3, 5, 8]), spaces.Integers(1, 30, log=True)]
        genes.append(spaces.Reals(0.1, 1, step=0.1))
        jaxga.run(
            jaxga.GA(10), jaxga.problems.from_host(cost, genes, minimise=True), generations=20
        )
    else:
        genes = [[2, 3, 5, 8], range(1, 31), {"low": 0.1, "high": 1, "step": 0.1}]
        by_pygad(cost, sol_per_pop=10, num_parents_mating=4, num_genes=3, gene_space=genes)


def vessel(jaxga):
    """Sandgren's pressure vessel. Plates come in sixteenths of an inch. The best costs 6,059.71."""

    def price(x):
        shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
        cylinder = shell * (0.6224 * radius * length + shell * (3.1661 * length + 19.84 * radius))
        return cylinder + 1.7781 * head * radius**2

    def limits(x):
        volume = np.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2])
        return [0.0193 * x[2] - x[0] / 16, 0.00954 * x[2] - x[1] / 16, 1 - volume / 1_296_000]

    yield (cost := Counted(price, 10_000, limits))
    if jaxga:
        space = [jaxga.spaces.Integers(1, 99)] * 2 + [jaxga.spaces.Reals(10, 200)] * 2
        problem = jaxga.problems.from_host(cost, space, minimise=True, violation=limits)
        jaxga.solve(problem, steps=10_000)
    else:
        from scipy.optimize import NonlinearConstraint, differential_evolution

        bounds, held = [(1, 99)] * 2 + [(10, 200)] * 2, NonlinearConstraint(limits, -np.inf, 0)
        differential_evolution(
            cost, bounds, constraints=held, integrality=[1, 1, 0, 0], tol=0, rng=0
        )


def peaks(jaxga):
    """A fit of two bell curves, which stops once it has converged."""
    x = np.linspace(0, 10, 200)

    def curve(p):
        return sum(a * np.exp(-(((x - b) / c) ** 2)) for a, b, c in np.reshape(p, (2, 3)))

    data = curve([3, 4, 0.7, 2, 5.5, 1.2]) + RNG.normal(0, 0.05, 200)
    yield (cost := Counted(lambda p: ((curve(p) - data) ** 2).sum(), 20_000))
    bounds = [(0, 5), (0, 10), (0.1, 3)] * 2
    if jaxga:
        problem = jaxga.problems.from_host(cost, bounds, minimise=True)
        jaxga.run(jaxga.DE(), problem, tolerance=1e-6, max_evaluations=20_000)
    else:
        from scipy.optimize import differential_evolution

        differential_evolution(cost, bounds, rng=0)


def cluster(jaxga):
    """Seven atoms with Lennard-Jones forces. The least energy is -16.505."""

    def energy(x):
        atoms = np.reshape(x, (7, 3))
        squares = ((atoms[:, None] - atoms) ** 2).sum(-1)[np.triu_indices(7, 1)] + 1e-12
        return 4 * (squares**-6 - squares**-3).sum()

    yield (cost := Counted(energy, 20_000))
    if jaxga:
        jaxga.solve(jaxga.problems.from_host(cost, [(-2, 2)] * 21, minimise=True), steps=20_000)
    else:
        from scipy.optimize import dual_annealing

        dual_annealing(cost, [(-2, 2)] * 21, rng=0)


def controller(jaxga):
    """The three gains of a PID loop, from a guess. None may be negative."""

    def error(gains):
        place = speed = total = found = 0.0
        for _ in range(150):
            total += 0.05 * (1 - place)
            push = min(max(gains[0] * (1 - place) + gains[1] * total - gains[2] * speed, -9), 9)
            speed += 0.05 * (push - 0.5 * speed - place)
            place += 0.05 * speed
            found += (1 - place) ** 2 + 0.01 * push**2
        return found

    yield (cost := Counted(error, 3000))
    if jaxga:
        space = jaxga.spaces.Around([1, 1, 1], 1.0, low=0, dtype="float64")
        problem = jaxga.problems.from_host(cost, space, minimise=True)
        jaxga.run(jaxga.CMAES(7), problem, tolerance=1e-9, max_evaluations=3000)
    else:
        import cma

        cma.fmin2(cost, [1, 1, 1], 1.0, {"bounds": [0, None], "seed": 1, "verbose": -9})


def stock(jaxga):
    """Five batch sizes, which are whole, and the five prices that go with them."""
    demand = RNG.uniform(200, 900, 5)

    def loss(x):
        sizes, prices = np.round(x[:5]), np.array(x[5:])
        sold = demand * np.exp(-prices / 8)
        return (20 * sold / sizes + sizes - sold * (prices - 2)).sum()

    yield (cost := Counted(loss, 4000))
    if jaxga:
        space = [jaxga.spaces.Integers(1, 200)] * 5 + [jaxga.spaces.Reals(1, 30)] * 5
        problem = jaxga.problems.from_host(cost, space, minimise=True)
        jaxga.run(jaxga.CMAES(10), problem, tolerance=1e-6, max_evaluations=4000)
    else:
        import cma

        options = {"bounds": [1, [200] * 5 + [30] * 5], "CMA_stds": [40] * 5 + [6] * 5}
        options |= {"integer_variables": list(range(5)), "seed": 1, "verbose": -9}
        cma.fmin2(cost, [100] * 5 + [15] * 5, 1, options)


class Front:
    """The answer is minus the hypervolume of the last front."""

    def keep(self, values, reference):
        import moocore

        self.least = -moocore.hypervolume(np.asarray(values), ref=reference)


def by_pymoo(function, length, objectives, algorithm):
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.optimize import minimize

    class Own(ElementwiseProblem):
        def _evaluate(self, x, out, *args, **kwargs):
            out["F"] = list(function(x))

    problem = Own(n_var=length, n_obj=objectives, xl=0, xu=1)
    return minimize(problem, algorithm, ("n_eval", 10_000), seed=0).F


def portfolio(jaxga):
    """Risk against return. A repair drops tiny shares, and makes the others add up to 1."""
    returns, factors = RNG.uniform(0.02, 0.2, 20), RNG.normal(0, 0.08, (20, 20))

    def both(shares):
        return np.linalg.norm(shares @ factors), -shares @ returns

    def mend(shares):
        shares = np.where(shares < 0.01 * shares.max(), 0, shares + 1e-9)
        return shares / shares.sum()

    yield (front := Front())
    if jaxga:
        problem = jaxga.problems.from_host(both, [(0, 1)] * 20, objectives=2, minimise=True)
        nsga = jaxga.NSGA2(repair=jaxga.on_host(mend))
        found = jaxga.run(nsga, problem, max_evaluations=10_000).front_fitness[0]
    else:
        from pymoo.algorithms.moo.nsga2 import NSGA2
        from pymoo.core.repair import Repair

        class Mend(Repair):
            def _do(self, problem, rows, **kwargs):
                return np.array(list(map(mend, rows)))

        found = by_pymoo(both, 20, 2, NSGA2(repair=Mend()))
    front.keep(found, [0.5, 0])


def directions(jaxga):
    """Three objectives, 28 directions of our own, and 10 children for 28 parents."""
    lines = np.array([(a, b, 6 - a - b) for a in range(7) for b in range(7 - a)]) / 8 + 1 / 12

    def three(x):
        a, b, radius = x[0] * np.pi / 2, x[1] * np.pi / 2, 1 + ((x[2:] - 0.3) ** 2).sum()
        return radius * np.array([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)])

    yield (front := Front())
    if jaxga:
        problem = jaxga.problems.from_host(three, [(0, 1)] * 10, objectives=3, minimise=True)
        nsga = jaxga.NSGA3(10, parents=28, directions=lines)
        found = jaxga.run(nsga, problem, max_evaluations=10_000).front_fitness[0]
    else:
        from pymoo.algorithms.moo.nsga3 import NSGA3

        found = by_pymoo(three, 10, 3, NSGA3(lines, 28, n_offsprings=10))
    front.keep(found, [1.1] * 3)


if __name__ == "__main__":
    name, library = sys.argv[1:]
    port = globals()[name](__import__("jaxga") if library == "jaxga" else None)
    answer = next(port)
    with contextlib.suppress(Spent, StopIteration):
        next(port)
    print(answer.least)
