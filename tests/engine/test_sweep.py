import numpy as np
import pytest
from cases.runs import GA, ONEMAX, USUAL, run

import jaxga
from jaxga import problems
from jaxga._engine.run import plan_of


@pytest.mark.thorough
def test_a_cell_equals_its_setting_run_alone():
    axes = {
        "mutation_rate": [0, 0.01, 0.5],
        "clamping.flag_period": [3, 10],
        "problem.noise": [0, 1.0],
    }
    swept = run(sweep=axes, trials=2, batch_size=5)
    assert swept.mean_fitness.dims == (*axes, "trial", "generation")
    for rate, period, noise in [(0, 3, 1.0), (0.5, 10, 0), (0.01, 10, 1.0), (0.01, 3, 0)]:
        ga = jaxga.SGA(30, rate, clamping=jaxga.Clamping(0.05, 0.2, period))
        alone = run(problems.staircase(10, 2, 0.3, noise, cardinality=2), ga, trials=2)
        assert swept.sel(dict(zip(axes, (rate, period, noise), strict=True)), drop=True).equals(
            alone
        )


@pytest.mark.thorough
def test_sizes_and_operators_can_be_swept():
    swept = run(ONEMAX, sweep={"problem.length": [40, 9], "clamping": [GA.clamping, None]})
    assert swept.length[:, 0, 0].values.tolist() == [40, 9]
    assert swept.clamping.values[1] == "None"
    assert (
        swept[USUAL]
        .isel({"problem.length": 0, "clamping": 0}, drop=True)
        .equals(run(ONEMAX)[USUAL])
    )
    assert not swept.best_genome[1, ..., 9:].any()
    assert not swept.clamped_loci[:, 1].any()


@pytest.mark.thorough
def test_seeds_and_rates_share_one_trace_and_one_program(compilations):
    traces = []
    problem = problems.from_function(lambda genome: traces.append(1) or genome.sum(), 17)
    run(problem, sweep={"mutation_rate": [0.1, 0.2, 0.3]}, batch_size=9, target=17)
    assert compilations
    compilations.clear()
    run(
        problem,
        key=5,
        generations=99,
        target=16,
        sweep={"mutation_rate": [0, 0.5, 1]},
        batch_size=9,
    )
    assert (len(traces), compilations) == (1, [])


@pytest.mark.thorough
def test_a_list_of_settings_may_hold_the_limits(tmp_path):
    cells = [
        {"mutation_rate": 0.1, "target": 28},
        {"generations": 7},
        {"max_evaluations": 95, "generations": 3},
        {"stagnation": 3, "mutation_rate": 0.1},
    ]
    run(ONEMAX, sweep=cells[::-2], checkpoint=tmp_path)
    swept = run(ONEMAX, sweep=cells, batch_size=12, checkpoint=tmp_path)
    assert swept.mutation_rate.values.tolist() == [0.1, 0.01, 0.01, 0.1]
    assert swept.generations.dims == ("setting",)
    reasons = ["target", "generations", "max_evaluations", "stagnation"]
    assert swept.stop_reason.values.T.tolist() == [reasons] * 3
    for place, cell in enumerate(map(dict, cells)):
        ga = jaxga.SGA(30, cell.pop("mutation_rate", 0.01), clamping=GA.clamping)
        alone = run(ONEMAX, ga, **cell)
        assert swept.isel(setting=place, drop=True).sel(generation=alone.generation).equals(alone)
    assert (run(ONEMAX, sweep={"generations": [2, 5]}).generations_run.T == [2, 5]).all()


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ([], "a list with a dict for each cell"),
        ([{"target": 1}, {"target": 1}], "each dict of settings once"),
        ([{"targt": 1}], "Did you mean 'target'"),
        ([{"generations": 5}, {"generations": None}], "Say when to stop"),
        ({"tolerance": [None, 0.1]}, "Some cells have a tolerance"),
        ({"stagnation": [0]}, "stagnation must be from 1"),
    ],
)
def test_bad_sweeps(sweep, message):
    with pytest.raises(jaxga.InputError, match=message):
        run(ONEMAX, sweep=sweep)


def test_a_list_labels_each_cell_with_the_setting_that_it_runs():
    cells = [
        {"crossover": jaxga.TwoPointCrossover(probability=0.3)},
        {"crossover.probability": 0.5},
    ]
    labels = plan_of(
        jaxga.SGA(), problems.onemax(9), generations=1, sweep=cells
    ).sweep.coordinates()
    assert labels["crossover.probability"][1].tolist() == [0.3, 0.5]


def test_a_size_that_an_emitter_sets_cannot_be_swept():
    elites = jaxga.MAPElites(features={"tip": [(0, 1, 4)] * 2}, emitter=jaxga.CMAES(6), emitters=2)
    with pytest.raises(jaxga.InputError, match="population_size"):
        plan_of(elites, problems.arm(3), generations=1, sweep={"population_size": [12, 24]})


@pytest.mark.thorough
def test_a_subclass_sweeps_its_length_and_annealing_its_temperature():
    class Ones(problems.Problem):
        def fitness(self, key, genome):
            return genome.sum()

    sweep = {"problem.length": [3, 5], "temperature": [0.1, 0.2]}
    results = jaxga.run(jaxga.SimulatedAnnealing(), Ones(4), generations=50, sweep=sweep)
    assert results.best_genome_fitness.values.ravel().tolist() == [3, 3, 5, 5]
    np.testing.assert_allclose(results.current_temperature[0, :, 0, -1], [0.1, 0.2])
