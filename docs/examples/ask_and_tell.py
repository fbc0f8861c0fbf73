"""Evaluate the genomes yourself."""

import numpy as np

import jaxga

secret = np.random.default_rng(0).random(40) < 0.5
ga = jaxga.SGA(population_size=50)
state = ga.init(0, length=40)

for generation in range(200):
    genomes = np.asarray(ga.ask(state))
    errors = (genomes != secret).sum(axis=1)
    state, info = ga.tell(generation, state, errors, minimise=True)
    if info.best_fitness == 0:
        break

assert (genomes[info.best_index] == secret).all()
