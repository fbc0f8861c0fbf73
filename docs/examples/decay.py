import numpy as np

import jaxga
from jaxga import analysis, problems, spaces

time = np.linspace(0, 10, 50)


def curve(p):
    return p[0] * np.exp(-p[1] * time) + p[2]


def log(so_far):
    print(so_far.generations_run.item(), so_far.final_fitness.median().item())


data = curve([250, 0.4, -3])
space = spaces.Around([100, 1, 0], scale=[50, 0.5, 5], low=[0, 0, None], dtype="float64")
problem = problems.from_host(lambda p: ((curve(p) - data) ** 2).sum(), space, minimise=True)
results = jaxga.run(
    jaxga.CMAES(),
    problem,
    tolerance=1e-12,
    callback=log,
    callback_every=50,
    record=["final_population"],
)
assert results.stop_reason == "converged"
assert abs(analysis.best_genome(results) - [250, 0.4, -3]).max() < 1e-8
