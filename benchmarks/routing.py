"""Vehicle routing as a black box: an order of customers, which is cut into routes by the load."""

import random

import numpy as np

CAPACITY = 100


def instance(seed, customers=50):
    """The function from an order to the length of its routes. The depot is the last place."""
    rng = np.random.default_rng(seed)
    places = np.vstack([rng.uniform(0, 100, (customers, 2)), [50, 50]])
    apart = np.linalg.norm(places[:, None] - places, axis=-1).tolist()
    demands = rng.integers(5, 25, customers).tolist()

    def length(order):
        total, load, here = 0.0, 0, -1
        for customer in order:
            if load + demands[customer] > CAPACITY:
                total, load, here = total + apart[here][-1], 0, -1
            total, load, here = total + apart[here][customer], load + demands[customer], customer
        return total + apart[here][-1]

    return length


def by_deap(length, seed, size=20, entrants=2, mutating=1.0, budget=20_000, customers=50):
    """Order crossover, inversion, tournaments and plus-selection. Only changes are evaluated.

    The defaults were the best of six settings on the instances 10 and 11.
    """
    from deap import algorithms, base, tools

    class Cost(base.Fitness):
        weights = (-1.0,)

    class Order(list):
        def __init__(self, items):
            super().__init__(items)
            self.fitness = Cost()

    random.seed(seed)
    toolbox, population = base.Toolbox(), []
    toolbox.register("mate", tools.cxOrdered)
    toolbox.register("mutate", tools.mutInversion)
    children = [Order(random.sample(range(customers), customers)) for _ in range(size)]
    while budget:
        changed = [child for child in children if not child.fitness.valid][:budget]
        for child in changed:
            child.fitness.values = (length(child),)
        population, budget = tools.selBest(population + changed, size), budget - len(changed)
        children = algorithms.varAnd(
            tools.selTournament(population, size, entrants), toolbox, 0.7, mutating
        )
    return population[0].fitness.values[0]
