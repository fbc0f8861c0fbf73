"""A rule of one's own, and a target for each trial."""

import numpy as np
import pytest

import jaxga
from jaxga import analysis, problems

GA, ONEMAX = jaxga.SGA(8, 0.0), problems.onemax(16)


def has_fixed(genomes):
    return (genomes == genomes[:1]).all()


def test_a_trial_ends_in_the_first_generation_that_its_rule_holds_in(tmp_path):
    options = {"trials": 4, "measure": {"fixed": has_fixed}}
    free = jaxga.run(GA, ONEMAX, generations=200, **options)
    results = jaxga.run(GA, ONEMAX, stop=has_fixed, **options)
    assert (results.generations_run == free.fixed.argmax("recorded_generation") + 1).all()
    assert (results.stop_reason == "stop").all() and np.ptp(results.generations_run.values)
    assert (analysis.best_so_far(results, 10**6) == results.best_genome_fitness).all()


@pytest.mark.thorough
def test_a_rule_resumes_and_merges_only_with_itself(tmp_path):
    def run(last=7, **options):
        options = {"trials": 2, "generations": 20, "history": False} | options
        return jaxga.run(GA, ONEMAX, stop=lambda generation: generation == last, **options)

    run(generations=3, checkpoint=tmp_path)
    assert run(checkpoint=tmp_path).identical(whole := run()) and (whole.generations_run == 8).all()
    assert jaxga.merge([run(trials=1), run(trials=range(1, 2))]).identical(whole)
    with pytest.raises(jaxga.InputError, match=r"stop\S* has changed"):
        run(9, checkpoint=tmp_path)


@pytest.mark.thorough
def test_each_trial_stops_at_its_own_target(tmp_path):
    def run(target=(9, 12, 14), **options):
        options = {"trials": 3, "sweep": {"mutation_rate": [0.05, 0.1]}} | options
        return jaxga.run(jaxga.MuPlusLambda(), ONEMAX, target=target, **options)

    whole = run(checkpoint=tmp_path)
    for trial, target in enumerate([9, 12, 14]):
        alone = run(target, trials=range(trial, trial + 1))
        assert analysis.evaluations_to(whole)[:, [trial]].equals(analysis.evaluations_to(alone))
    assert jaxga.merge([run(trials=range(2)), run([14], trials=range(2, 3))]).identical(whole)
    assert analysis.evaluations_to(run(history=False)).equals(analysis.evaluations_to(whole))
    with pytest.raises(jaxga.InputError, match="another problem, target"):
        run([9, 12, 15], checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop": 3}, "stop must be a function"),
        ({"stop": lambda fitness: fitness.max()}, r"one bool, not int32\[\]"),
        ({"stop": lambda fitness: fitness > 3}, r"one bool, not bool\[8\]"),
        ({"stop": lambda diversity: True}, "rule for stop takes 'diversity'"),
        ({"target": [1, 2]}, "2 targets, so pass trials=2"),
        ({"target": [np.nan]}, "Each target must be finite"),
        ({"target": [1], "sweep": {"target": [1, 2]}}, "not both"),
        ({"target": 1, "sweep": [{"rate": 1}]}, "Unknown sweep name 'rate'.*write 'label.rate'"),
        ({"target": 1, "record": ["parents"], "record_every": 2}, "every generation"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jaxga.InputError, match=message):
        jaxga.run(GA, ONEMAX, **options)
