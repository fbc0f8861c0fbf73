import numpy as np
import pytest
import xarray as xr

from jaxga._paper import controls
from jaxga._paper.claims import CLAIMS, NO, PARTLY, YES

TIME = np.linspace(0, 1, 200)


JITTER = np.linspace(-0.01, 0.01, 10)[:, None]


def run(fitness=0.0, clamped=0, fixing=range(10, 80, 10), top=1.0, hitchhikers=0, reached=0.0):
    """Made-up results of ten trials."""
    times, curve = np.arange(200), ("trial", "generation")
    stages = (times[:, None] >= np.array(fixing)) + np.zeros((10, 1, 1))
    steps = np.full((10, 200, 1, 50), reached)
    steps[:, -1, 0, -1] = top
    ones = np.where(np.arange(40) < hitchhikers, 1, np.full((10, 200, 1), 0.5))
    values = fitness + JITTER * np.ones(200)
    return xr.Dataset(
        {
            "mean_fitness": (curve, values),
            "best_fitness": (curve, values),
            "best_genome_fitness": ("trial", values[:, -1]),
            "clamped_loci": (curve, clamped + 0 * values),
            "stage_frequency": (
                ("trial", "recorded_generation", "staircase", "stage"),
                stages[:, :, None],
            ),
            "step_frequency": (("trial", "recorded_generation", "staircase", "step"), steps),
            "one_frequency": (("trial", "recorded_generation", "locus"), ones),
        },
        {"generation": times, "recorded_generation": times, "step": np.arange(1, 51)},
    )


def along(name, runs):
    return xr.concat(runs, xr.DataArray(np.arange(1, len(runs) + 1), dims=name))


BACKWARDS = range(80, 10, -10)


CASES = [
    (0, YES, [run(TIME**0.5)]),
    (0, PARTLY, [run(TIME**2)]),
    (0, PARTLY, [run(TIME**0.5, fixing=[10, 20, 30, 40, 50, 60, 999])]),
    (0, NO, [run(TIME**2, fixing=BACKWARDS)]),
    (1, YES, [run(), along("problem.span", [run(0.2), run(-0.2)])]),
    (1, PARTLY, [run(), along("problem.span", [run(), run(-0.4)])]),
    (1, NO, [run(), along("problem.span", [run(0.4)])]),
    (1, NO, [run(), along("problem.span", [run(300 * JITTER)])]),  # No difference, and no power.
    (2, YES, [run()]),
    (2, PARTLY, [run(top=np.arange(10) > 2)]),
    (2, NO, [run(top=0.8)]),
    (3, YES, [run(), run(1200 * TIME, 2600)]),
    (3, PARTLY, [run(), run(1100 * TIME, 2600)]),
    (3, PARTLY, [run(), run(1200 * TIME, 2400)]),
    (3, PARTLY, [run(), run(1200, 2600)]),
    (3, NO, [run(TIME), run(0, 2600)]),
    (4, YES, [run(), run(hitchhikers=30)]),
    (4, PARTLY, [run(hitchhikers=10), run(hitchhikers=30)]),
    (4, NO, [run(hitchhikers=30), run(hitchhikers=30)]),
    (4, NO, [run(), run(hitchhikers=30, reached=0.1)]),
    (5, YES, [run(), run(1), run(1), run()]),
    (5, PARTLY, [run(1), run(), run(1), run()]),
    (5, NO, [run(1), run(), run(), run(1)]),
]


@pytest.mark.parametrize(("claim", "verdict", "runs"), CASES)
def test_every_verdict_can_fail(claim, verdict, runs):
    assert CLAIMS[claim].judge(*runs)[0] == verdict


def test_advice_follows_the_results():
    rates = along("mutation_rate", [run(1), run(5)])
    assert "is 2. Without clamping it ends 2" in controls.mutation_rates(run(3), rates)
    assert "Clamping does more" in controls.mutation_rates(run(9), rates)
    assert "before a GA" in controls.local_search(run(), run(1))
    assert "no sure lead" in controls.local_search(run(1), run())
    pairs = [along("crossover", [run(u), run(1)]) for u in (0, 2)]
    assert "Keep crossover on" in controls.crossover(along(controls.CARDINALITY, pairs))
    assert "no simple rule" in controls.crossover(along(controls.CARDINALITY, pairs[::-1]))


def test_the_answers_to_the_open_questions_follow_the_results():
    def rates(*runs):
        return along("mutation_rate", runs).assign_coords(mutation_rate=[0, 0.1, 0.2])

    lost = run(1).assign(one_frequency=0 * run().one_frequency)
    assert "restores the alleles" in controls.mutation(rates(lost, run(5), run(2)))
    assert "no rate" in controls.mutation(rates(lost, run(5), run(9)))
    taken, missed = run(fixing=[9]), run(fixing=[999])
    sizes = [along(controls.ORDER, own) for own in ([missed] * 2, [taken, missed], [taken] * 2)]
    found = controls.order(along("population_size", sizes))
    assert "none with 1 genomes, 1 with 2 genomes, 2 with 3 genomes" in found
