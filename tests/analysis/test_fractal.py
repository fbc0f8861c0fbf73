import numpy as np
from helpers import all_genomes

from jaxga import analysis, problems


def test_fractal_addresses_follow_algorithm_2():
    x_loci, y_loci = np.random.default_rng(0).permutation(8).reshape(2, 2, 2)
    problem = problems.from_host(lambda genome: int(np.packbits(genome)[0]), 8)
    image = analysis.fractal_image(problem, x_loci, y_loci)
    for code, genome in enumerate(all_genomes(8)):
        granularity, x, y = 2**4 // 2**2, 0, 0
        for i in range(2):
            x += granularity * int("".join(str(int(b)) for b in genome[x_loci[i]]), 2)
            y += granularity * int("".join(str(int(b)) for b in genome[y_loci[i]]), 2)
            granularity //= 2**2
        assert analysis.fractal_address(genome, x_loci, y_loci) == (x, y)
        assert image[y, x] == code
