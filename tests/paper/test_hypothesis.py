import numpy as np

from jaxga._paper import hypothesis


def test_our_test_of_the_hypothesis_can_fall_either_way():
    none, some = np.zeros(50), np.arange(50) % 2
    verdicts = [
        hypothesis.verdict_on(own, (none, none), 99)[0]
        for own in ((some, some), (some, -some), (none, none))
    ]
    assert verdicts == [hypothesis.SUPPORTED, hypothesis.PARTLY, hypothesis.UNDECIDED]
    times = np.array([[0, 9], [1, 9], [9, 1], [9, 0], [9, 3]])
    pairs, others = hypothesis.matched_pairs(times, np.array([5, 5, 7, 5, 5]))
    assert (pairs.tolist(), others.tolist()) == ([[0, 1], [2, 3], [4, 2]], [[0, 3], [2, 0], [4, 1]])
