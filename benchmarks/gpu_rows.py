"""The work that `gpu.py` times and `accelerators.py` estimates, for jaxga and for its peers.

A contestant is made only when it is called, so that each process imports just its own library.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

import jaxga
from jaxga import problems, spaces
from jaxga._cli import yardstick


class Row(NamedTuple):
    """`ours` gives an algorithm and a problem. `in_jax` has peers that give `first(key)` and
    `step(state, key)`. `evox` gives an algorithm and a problem of EvoX, which runs one trial."""

    trials: int
    ours: Callable
    in_jax: dict[str, Callable] = {}  # noqa: RUF012
    evox: Callable | None = None


def plain_sga(fitness, *settings):
    first, step = yardstick.sga(fitness, *settings)
    return lambda key: first, step


def evosax(name, size, cost, start, **settings):
    from evosax import algorithms

    search = getattr(algorithms, name)(size, start, **settings)
    numbers = search.default_params

    def first(key):
        if name == "Open_ES":
            return search.init(key, start, numbers)
        genomes = jax.random.uniform(key, (size, len(start)), minval=-5.12, maxval=5.12)
        return search.init(key, genomes, jax.vmap(cost, (0, None))(genomes, key), numbers)

    def step(state, key):
        asking, scoring, telling = jax.random.split(key, 3)
        genomes, state = search.ask(asking, state, numbers)
        costs = jax.vmap(cost, (0, None))(genomes, scoring)
        return search.tell(telling, genomes, costs, state, numbers)[0], costs.min()

    return first, step


def evox(name, settings, length, bounds, problem, *sizes):
    import torch
    from evox import algorithms
    from evox.problems import numerical

    low, high = (torch.full((length,), bound) for bound in bounds)
    return getattr(algorithms, name)(*settings, low, high), getattr(numerical, problem)(*sizes)


def u_on_f1(trials):
    return Row(
        trials,
        lambda: (jaxga.SGA(500, 0.003), problems.staircase(50, 4, 0.3, 1.0)),
        {"plain JAX": lambda: plain_sga(yardstick.staircase(1), 500, 200, 0.003, False)},
    )


def qc(trials, loci):
    def plain():
        fitness = yardstick.maxsat(yardstick.random_clauses(loci, 5 * loci))
        return plain_sga(fitness, 200, loci, 0.003, True)

    ga = jaxga.SGA(200, 0.003, clamping=jaxga.Clamping())
    return Row(trials, lambda: (ga, problems.random_ksat(0, loci, 5 * loci)), {"plain JAX": plain})


def nsga2(trials, size, length):
    return Row(
        trials,
        lambda: (jaxga.NSGA2(size), problems.dtlz(2, 3, length)),
        evox=lambda: evox("NSGA2", (size, 3), length, (0.0, 1.0), "DTLZ2", length, 3),
    )


def on_rastrigin(algorithm, in_evosax, trials, size, length):
    def cost(x, key):
        return (x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x))).sum()

    def in_evox():
        return evox("DE", (size,), length, (-5.12, 5.12), "Rastrigin")

    return Row(
        trials,
        lambda: (algorithm(size), problems.rastrigin(length)),
        {"evosax": lambda: evosax(in_evosax, size, cost, jnp.zeros(length))},
        in_evox if algorithm is jaxga.DE else None,
    )


def open_es(task, size, rank=None):
    def made():
        import policies

        return getattr(policies, task)()

    def ours():
        reward, start = made()
        problem = problems.from_function(reward, spaces.Around(start, 0.1), noisy="shared")
        return jaxga.OpenES(size, optax.adam(0.02), rank=rank), problem

    def theirs():
        reward, start = made()
        settings = {"optimizer": optax.adam(0.02), "std_schedule": optax.constant_schedule(0.1)}
        return evosax("Open_ES", size, lambda *given: -reward(*given), start, **settings)

    return Row(1, ours, {"evosax": theirs})


def on_trees(size):
    x = jax.random.uniform(jax.random.key(0), (1024, 3), minval=1, maxval=3)
    y = x[:, 0] * jnp.sin(x[:, 1]) / x[:, 2]
    functions = ["+", "-", "*", "/", "sin", "cos"]
    return Row(1, lambda: (jaxga.GA(size), problems.regression(x, y, functions)))


def rows(small=False):
    """Each row by its name. With `small`, the large sizes are cut for a CPU."""
    many, huge, long = (4, 200, 100) if small else (1000, 10_000, 1000)
    few, es = (2, 8) if small else (20, 1024)
    de, ga = (jaxga.DE, "DifferentialEvolution"), (jaxga.GA, "SimpleGA")
    return {
        "U on f1, 20 trials": u_on_f1(few),
        "U on f1, 1,000 trials": u_on_f1(many),
        "Qc, 20 trials": qc(few, huge),
        "Qc, 1,000 trials": qc(many, huge),
        "NSGA2, 100 genomes, 20 trials": nsga2(few, 100, 12),
        "NSGA2, 10,000 genomes": nsga2(1, huge, 100),
        "DE, 100 of 30 reals, 20 trials": on_rastrigin(*de, few, 100, 30),
        "DE, 10,000 of 1,000 reals": on_rastrigin(*de, 1, huge, long),
        "GA, 10,000 of 1,000 reals": on_rastrigin(*ga, 1, huge, long),
        "OpenES on Acrobot, 1,024 genomes": open_es("acrobot", es),
        "OpenES, 84,000 weights, 4,096 genomes": open_es("network", 4 * es),
        "OpenES of rank 1, the same": open_es("network", 4 * es, rank=1),
        "OpenES of rank 1, 65,536 genomes": Row(1, open_es("network", 64 * es, rank=1).ours),
        "GA, 10,000 trees on 1,024 rows": on_trees(huge),
    }
