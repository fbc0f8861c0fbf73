import numpy as np

import jaxga
from jaxga.spaces import Integers


def test_plus_keeps_the_best_and_a_child_wins_a_tie():
    ea = jaxga.MuPlusLambda(1, mutation=jaxga.SingleFlipMutation())
    state, parent, best = ea.init(0, 40), None, -np.inf
    for key, fitness in enumerate([-3.0, -4, -3, 5, np.nan, 5, 2]):
        child = np.asarray(ea.ask(state))[0]
        assert parent is None or (child != parent).sum() == 1
        if fitness >= best:
            parent, best = child, fitness
        state, _ = ea.tell(key, state, [fitness])


def test_more_parents_than_children_start_random_and_keep_the_best():
    ga, space = jaxga.GA(2, parents=5, crossover=None, mutation=None), Integers(0, 10**6)
    state, seen = ga.init(0, space), []
    for key in range(5):
        seen += ga.ask(state).tolist()
        state, _ = ga.tell(key, state, np.array(seen[-2:]))
    assert len(set(seen[:6])) == len(set(seen)) == 6
    assert state.memory["parents"].genomes.tolist() == sorted(set(seen))[:0:-1]
