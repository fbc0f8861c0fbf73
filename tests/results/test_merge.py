import numpy as np
import pytest
from cases.runs import GA, ONEMAX, formula, run

import jaxga
from jaxga import problems

OPTIONS = {"record": ["one_frequency"], "record_every": 7, "stagnation": 9}


def part(trials, rates=(0.01, 0.1), **options):
    options = OPTIONS | {"problem": formula} | options
    return run(trials=trials, sweep={"mutation_rate": rates}, **options)


@pytest.fixture(scope="module")
def whole():
    return part(5)


def test_a_range_runs_those_very_trials(whole):
    some, names = part(range(1, 5, 3)), ["best_genome", "instance", "generations_run"]
    assert some[names].equals(whole[names].sel(trial=[1, 4]))
    for wrong in (range(0), range(-1, 2), range(3, 0, -1)):
        with pytest.raises(jaxga.InputError, match="trials must count up"):
            part(wrong)


def test_parts_by_trials_and_by_cells_merge_into_the_one_run(whole, tmp_path):
    parts = [part(range(2, 5), [0.01]), part(5, [0.1]), part(2, [0.01])]
    assert len({own.sizes["generation"] for own in parts}) > 1
    jaxga.save(jaxga.merge(parts[:2]), tmp_path / "unequal.nc")
    halves = whole.sel(trial=[4, 0]), whole.sel(trial=[1, 2, 3])
    for given in (parts, [tmp_path / "unequal.nc", parts[2]], [whole, *parts], halves):
        merged = jaxga.merge(given)
        assert merged.identical(whole)
        assert all(merged[name].dtype.kind == own.dtype.kind for name, own in whole.items())


@pytest.mark.thorough
def test_each_trial_keeps_its_own_problem_and_genomes():
    each = [formula(key) for key in range(3)]
    starts = np.random.default_rng(0).random((3, 2, 40)) < 0.5
    whole = part(3, problem=each, genomes=starts)
    picked = part(range(1, 2), problem=each, genomes=starts)
    sliced = part(range(2, 3), problem=each[2:], genomes=starts[2:])
    assert jaxga.merge([sliced, picked, part(range(1), problem=each, genomes=starts)]).identical(
        whole
    )


@pytest.mark.slow
def test_cells_of_other_sizes_are_filled_out_as_in_one_run():
    def sizes(*lengths):
        sweep = [{"problem.length": n, "target": n - 2} for n in lengths]
        options = {"record": ["one_frequency", "final_population"], "keep_best": 2}
        return run(problems.onemax(lengths[0]), sweep=sweep, **options)

    assert jaxga.merge([sizes(9), sizes(40)]).identical(sizes(9, 40))


def test_missing_trials_are_marked():
    merged = jaxga.merge([part(2, [0.01]), part(range(1, 3), [0.1])])
    assert merged.was_run.values.tolist() == [[True, True, False], [False, True, True]]
    assert (merged.best_genome_fitness.notnull() == merged.was_run).all()
    assert ((merged.stop_reason == "not run") != merged.was_run).all()
    assert merged.best_genome.dtype == bool


@pytest.mark.thorough
def test_what_is_no_part_of_the_study_is_refused(whole):
    for other, message in [
        (part(range(5, 6), key=1), "Part 2 is from another study.*seed was 0 and is now 1"),
        (part(range(5, 6), stagnation=8), "stagnation was 9"),
        (part(range(5, 6), generations=61), "generations was 60"),
        (part(1, ga=jaxga.SGA(30, clamping=jaxga.Clamping())), "algorithm.clamping.flag_freq"),
        (run(formula, GA, **OPTIONS), "mutation_rate"),
        (whole.assign(best_fitness=whole.best_fitness + 1), "differ in its best_fitness"),
        (whole.isel(generation=slice(5)), "lacks some rows of generation"),
        (whole.best_fitness, "no result of jaxga.run"),
    ]:
        with pytest.raises(jaxga.InputError, match=message):
            jaxga.merge([whole, other])
    with pytest.raises(jaxga.InputError, match="a list of one or more"):
        jaxga.merge(whole)


def test_a_checkpoint_takes_new_cells_and_trials_and_computes_only_those(tmp_path):
    calls = []
    problem = problems.from_host(lambda g: calls.append(1) or g.sum(), ONEMAX.length)
    options = {"problem": problem, "generations": 4, "stagnation": None}
    part(range(1, 3), [0.1], checkpoint=tmp_path, **options)
    calls.clear()
    grown = part(3, checkpoint=tmp_path, **options)
    assert len(calls) == 4 * 30 * (6 - 2) + 2  # A resume scores each saved trial's best again.
    assert grown.identical(part(3, **options))
    with pytest.raises(jaxga.InputError, match="can only gain cells"):
        part(3, [0.1, 0.2], checkpoint=tmp_path, **options)


@pytest.mark.thorough
def test_a_change_inside_a_function_is_another_study():
    def scaled(factor, trials, rates=(0.01, 0.1)):
        problem = problems.from_function(lambda g: factor * g.sum(), 9)
        return part(trials, rates, problem=problem, generations=3)

    first = scaled(1, 1)
    parts = [scaled(1, range(1, 2), [rate]) for rate in (0.1, 0.01)]
    assert jaxga.merge([first, *parts]).identical(scaled(1, 2))
    with pytest.raises(jaxga.InputError, match=r"Part 2 .* problem.function has changed"):
        jaxga.merge([first, scaled(2, range(1, 2))])
