"""Choose the few features with which a scikit-learn model errs least."""

import numpy as np
from sklearn.datasets import load_wine
from sklearn.model_selection import cross_val_score
from sklearn.naive_bayes import GaussianNB

import jaxga
from jaxga import problems

features, labels = load_wine(return_X_y=True)


def cost(genome):
    if not genome.any():
        return np.inf
    accuracy = cross_val_score(GaussianNB(), features[:, genome], labels, cv=3).mean()
    return 1 - accuracy + 0.01 * genome.sum()


problem = problems.from_host(cost, features.shape[1], minimise=True, cache=True)
results = jaxga.run(jaxga.GA(population_size=16), problem, max_evaluations=160)

chosen = results.best_genome.values[0]
assert cost(chosen) < cost(np.ones(problem.length, bool))
print("features", np.flatnonzero(chosen))
