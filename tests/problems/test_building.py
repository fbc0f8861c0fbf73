import numpy as np
from helpers import assert_distribution, codes

from jaxga import problems

NK = problems.nk_landscape(0, 8, 2)


def test_drawn_instances():
    literals = np.asarray(problems.random_ksat(0, 5, 255 * 40, 3).soft.groups[0])
    assert (np.diff(np.sort(literals >> 1, 0), axis=0) > 0).all()
    assert_distribution(literals, [0.1] * 10)
    assert_distribution(codes(literals.T & 1), [1 / 8] * 8)
    assert_distribution(
        [problems.staircase(1, 1, 1, 0, span=6, key=k).loci.item() for k in range(300)], [1 / 6] * 6
    )
    assert all(len(set(row)) == 3 and row[0] == i for i, row in enumerate(NK.loci.tolist()))
