import numpy as np

import jaxga
from jaxga import analysis, problems, spaces

EXAMS, SLOTS, ROOMS = 30, 8, 4
shared = np.triu(np.random.default_rng(0).poisson(0.2, (EXAMS, EXAMS)), 1)  # Students in both.


def clashes(slots):
    return shared[np.equal.outer(slots, slots)].sum()


def mend(slots):  # A plain list. Move exams out of any slot that has too few rooms.
    for exam, slot in enumerate(slots):
        if slots.count(slot) > ROOMS:
            slots[exam] = min(range(SLOTS), key=slots.count)
    return slots


def swap(rng, slots):  # rng is a NumPy Generator.
    a, b = rng.choice(EXAMS, 2, replace=False)
    slots[a], slots[b] = slots[b], slots[a]
    return slots


problem = problems.from_host(clashes, spaces.Choices(range(SLOTS), EXAMS), minimise=True)
ga = jaxga.GA(30, mutation=jaxga.on_host(swap), repair=jaxga.on_host(mend, dtype=list))
best = analysis.best_genome(jaxga.run(ga, problem, generations=200, target=0))
assert clashes(best) == 0 and np.bincount(best).max() <= ROOMS
