import errno
import os

import filelock
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from cases.runs import GA, STAIRS, run

import jaxga
from jaxga import problems


def test_four_then_six_equal_ten(tmp_path):
    ga = jaxga.SGA(30, 0.01, clamping=jaxga.Clamping(0.4, 0.45, 3))
    options = {"ga": ga, "record": ["one_frequency", "final_population"], "record_every": 3}
    options["sweep"] = {"mutation_rate": [0.01, 0.1]}
    run(generations=4, trials=2, checkpoint=tmp_path, **options)
    straight = run(generations=10, **options)
    assert straight.clamped_loci[..., 4].all()
    assert run(generations=10, checkpoint=tmp_path, **options).identical(straight)
    assert run(generations=10, checkpoint=tmp_path, **options).identical(straight)


@pytest.fixture
def saved(tmp_path):
    """A checkpoint file, which must be unchanged at the end of the test."""
    run(generations=20, checkpoint=tmp_path)
    path = tmp_path / "checkpoint.npz"
    content = path.read_bytes()
    yield path
    assert path.read_bytes() == content
    assert not list(tmp_path.glob("*.part"))


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": 1}, "seed was 0 and is now 1"),
        ({"ga": jaxga.SGA(30, 0.02, clamping=GA.clamping)}, "algorithm.mutation_rate was 0.01"),
        ({"problem": problems.onemax(40)}, 'problem.kind was "staircase"'),
        ({"target": 3}, "target was null"),
        ({"trials": 2}, "it has 3 trials"),
        ({"generations": 19}, "reached 20 generations"),
    ],
)
def test_another_run_is_refused(saved, options, message):
    with pytest.raises(jaxga.InputError, match=message):
        run(checkpoint=saved.parent, **options)


@pytest.mark.thorough
def test_changes_inside_functions_and_data_are_noticed(tmp_path):
    def made(scale=1, shift=0, rate=0.1, last=2):
        weights = np.arange(4, dtype=np.int32) + shift
        own = problems.from_function(lambda g: scale * (g.astype("int32") @ weights), 4)
        return {
            "ga": jaxga.MuPlusLambda(mutation_rate=optax.constant_schedule(rate)),
            "problem": [own, problems.maxsat([[1, last]], 4)],
            "trials": 2,
            "checkpoint": tmp_path,
        }

    first = run(**made())
    assert run(**made()).identical(first)
    for change in ({"scale": 2}, {"shift": 1}, {"rate": 0.2}, {"last": 3}):
        with pytest.raises(jaxga.InputError, match="is from another run"):
            run(**made(**change))


def test_damage_is_named(saved):
    content = saved.read_bytes()
    middle = content.index(b"0/history/mean_fitness") + 200
    for damaged in (b"", content[:-40], content[:middle] + b"jaxga" + content[middle + 5 :]):
        saved.write_bytes(damaged)
        with pytest.raises(jaxga.InputError, match="damaged or cut short"):
            run(checkpoint=saved.parent)
        assert saved.read_bytes() == damaged
    saved.write_bytes(content)


def test_a_full_disk_spares_the_last_checkpoint(saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*earlier version is unchanged"):
        run(checkpoint=saved.parent)


def test_two_runs_cannot_share_a_folder(saved):
    with (
        filelock.FileLock(saved.parent / "lock"),
        pytest.raises(jaxga.InputError, match="Another run"),
    ):
        run(checkpoint=saved.parent)


def test_an_unwritable_folder_is_found_before_the_work(saved):
    calls = []
    with pytest.raises(OSError, match="Cannot write to the folder"):
        run(problems.from_host(calls.append, 4), checkpoint=saved / "inside-a-file")
    assert not calls


def test_a_host_functions_exception_leaves_the_checkpoint_usable(tmp_path):
    calls, limit = [], [30 * 3 * 5 + 7]

    def fitness(genome):
        calls.append(genome)
        if len(calls) == limit[0]:
            raise KeyError("the user's own")
        return 1e9 + 1e-6 * genome.sum()

    problem, options = problems.from_host(fitness, STAIRS.length), {"generations": 9}
    with pytest.raises(KeyError, match="the user's own"):
        run(problem, checkpoint=tmp_path, **options)
    resumed = run(problem, checkpoint=tmp_path, **options)
    assert len(calls) == 30 * 3 * 9 + 7 + 3  # A resume scores each trial's best again.
    assert resumed.identical(run(problem, **options))
    assert (resumed.best_genome_fitness == 1e9 + 1e-6 * resumed.best_genome.sum("locus")).all()
    with pytest.raises(jaxga.InputError, match="another value"):
        run(problems.from_host(np.sum, STAIRS.length), checkpoint=tmp_path, **options)


def test_a_resume_notices_a_change_in_any_file_of_a_sweep(tmp_path):
    paths = [tmp_path / "a.cnf", tmp_path / "b.cnf"]
    for path in paths:
        path.write_text("p cnf 2 2\n1 2 0\n-1 2 0\n")
    arguments = jaxga.MuPlusLambda(), jaxga.problems.read(paths[0])
    options = {"sweep": {"problem.path": paths}, "checkpoint": tmp_path / "saved"}
    jaxga.run(*arguments, generations=2, **options)
    paths[1].write_text("p cnf 2 2\n1 -2 0\n-1 -2 0\n")
    with pytest.raises(jaxga.InputError, match="a trial had another problem"):
        jaxga.run(*arguments, generations=3, **options)


ONEMAX = problems.onemax(300)


@pytest.mark.slow(but_first=True)
@pytest.mark.usefixtures("lenient")
@pytest.mark.thorough
@pytest.mark.parametrize(
    "optimiser", [optax.adam(0.1, mu_dtype=jnp.bfloat16), optax.noisy_sgd(0.1, key=0)]
)
def test_any_optimisers_state_resumes(optimiser, tmp_path):
    ga = jaxga.NaturalGradientEDA(8, optimiser)
    jaxga.run(ga, ONEMAX, generations=3, checkpoint=tmp_path)
    assert jaxga.run(ga, ONEMAX, generations=9, checkpoint=tmp_path).identical(
        jaxga.run(ga, ONEMAX, generations=9)
    )


PLUS = jaxga.MuPlusLambda(4, parents=2)


def test_a_resume_sees_data_that_has_changed(tmp_path):
    table = pd.DataFrame({"w": [1, 1, 1]})
    problem = problems.from_host(lambda g: table.w[g].sum(), 3)
    jaxga.run(PLUS, problem, generations=30, checkpoint=tmp_path)
    table /= 4
    with pytest.raises(jaxga.InputError, match="another value"):
        jaxga.run(PLUS, problem, generations=31, checkpoint=tmp_path)
