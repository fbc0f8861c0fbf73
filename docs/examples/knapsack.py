"""Pack the most value under limits on both weight and volume."""

import numpy as np

import jaxga
from jaxga import problems

rng = np.random.default_rng(0)
values, weights, volumes = rng.integers(1, 100, (3, 50))
sizes, limits = np.stack([weights, volumes], axis=1), np.array([600, 700])

problem = problems.from_function(
    lambda genome: genome @ values, length=50, violation=lambda genome: genome @ sizes - limits
)
results = jaxga.run(jaxga.SGA(population_size=200, elites=1), problem, trials=8, stagnation=200)

best = jaxga.analysis.best_trial(results)
chosen = best.best_genome.values
assert (chosen @ sizes <= limits).all()
print("items", np.flatnonzero(chosen), "are worth", int(best.best_genome_fitness))
