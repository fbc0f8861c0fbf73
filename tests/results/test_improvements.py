import json

import numpy as np
import pytest
from helpers import compiled_chunk

import jaxga
from jaxga import problems, spaces
from jaxga._common import resources
from jaxga._kernels import for_platform
from jaxga._results import improvements
from jaxga._results.trials import GENERATION, RANK, ROW, TRIAL

SMALL, ONEMAX = jaxga.SGA(12), problems.onemax(24)


@pytest.mark.parametrize(("words", "most"), [(1, 40), (2, 6), (4, 3), (3, 2**32)])
def test_the_log_has_each_genome_that_beats_all_before_it(words, most):
    rng, columns, expected = np.random.default_rng(0), range(4)[-words:], []
    ranks, generations = rng.integers(0, most, (200, words, 8), "u4"), rng.integers(0, 3, 200)
    ranks[generations == 0, :, 0] = 0  # There is no best yet.
    for trial, (own, generation) in enumerate(zip(ranks, generations, strict=True)):
        best, *others = own.T.tolist()
        for row, rank in enumerate(others):
            if rank > best or generation == row == 0:
                expected.append([trial, generation, row, *(best := rank)])
    log = improvements.log_of(np.arange(200), generations, ranks.reshape(200, -1), columns)
    assert log[:, [TRIAL, GENERATION, ROW, *(RANK + own for own in columns)]].tolist() == expected


class Counting(jaxga.Algorithm):
    def breed(self, key, state, fitness):
        return state.genomes + self.population_size, state.memory


@pytest.mark.thorough
def test_no_improvement_is_lost_when_every_genome_is_one(platform):
    problem = problems.from_function(lambda number: number, spaces.Integers(0, 10**6))
    genomes = np.stack([np.arange(100), np.arange(100)[::-1]])
    results = jaxga.run(Counting(100), problem, trials=2, generations=600, genomes=genomes)
    rising, falling = map(json.loads, results.improvements.values)
    assert rising == [[k + 1, k] for k in range(60_000)]
    assert falling == [[k + 1, k + 99] for k in range(0, 60_000, 100)]


@pytest.mark.thorough
def test_the_host_gets_few_genomes_ranks():
    def sent(size):
        with for_platform("gpu"):
            program = compiled_chunk(jaxga.SGA(size), ONEMAX, trials=3, generations=32)
        outputs = program.out_info[1]
        return resources.bytes_of(outputs._replace(ranks=outputs.ranks[:1])) / (3 * 32)

    assert sent(500) <= 80  # For each trial and generation. The ranks would be 2,000 more.
