import jax
import optax
import pytest
from helpers import invoke
from problems.test_files import SAVED

import jaxga
from jaxga._experiments.experiment import Experiment

EXPERIMENT = """# Stützle
seed = 3
trials = 2
generations = 12

[algorithm]
population_size = 8
crossover = { kind = "TwoPointCrossover", probability = 0.5 }
mutation_rate = { kind = "linear_schedule", init_value = 0.2, end_value = 0, transition_steps = 9 }
clamping = { flag_period = 2 }

[problem]
kind = "onemax"
length = 10

[sweep]
clamping.flag_freq = [0, 0.1]
"""


@pytest.mark.thorough
def test_run_equals_python_and_guards_its_output(tmp_path, lenient):
    path, result = tmp_path / "mine.toml", tmp_path / "mine.nc"
    path.write_text(EXPERIMENT.replace("= 12", "= 5"), "utf-8")
    first = invoke("run", path, "--out", tmp_path)
    assert f"Using {jax.devices()[0].device_kind}" in first.stdout
    assert (first.exit_code, first.stderr) == (0, "")  # No progress bar in a pipe.
    path.write_text(EXPERIMENT, "utf-8")
    assert "will be extended" in invoke("run", path, "--out", tmp_path).stdout
    assert "up to date" in invoke("run", path, "--out", tmp_path).stdout

    ga = jaxga.SGA(
        8,
        optax.linear_schedule(0.2, 0, 9),
        jaxga.TwoPointCrossover(0.5),
        jaxga.Clamping(flag_period=2),
    )
    sweep = {"clamping.flag_freq": [0, 0.1]}
    expected = jaxga.run(
        ga, jaxga.problems.onemax(10), key=3, trials=2, generations=12, sweep=sweep
    )
    assert jaxga.load(result).equals(expected)

    path.write_text(EXPERIMENT.replace("init_value = 0.2", "init_value = 0.3"), "utf-8")
    refusal = invoke("run", path, "--out", tmp_path)
    assert refusal.exit_code == 1
    assert "other settings: algorithm.mutation_rate" in refusal.stderr
    assert jaxga.load(result).equals(expected)
    assert invoke("run", path, "--out", tmp_path, "--overwrite").exit_code == 0
    assert not jaxga.load(result).equals(expected)
    assert "Cannot write" in invoke("run", path, "--out", result / "x").stderr

    for name, signature in {
        "a.png": b"\x89PNG",
        "a.svg": b"<?xml",
        "a.csv": b'"clamping.flag_freq"',
    }.items():
        assert invoke("plot", result, "--out", tmp_path / name).exit_code == 0
        assert (tmp_path / name).read_bytes().startswith(signature)


def test_experiment_files_as_people_save_them(tmp_path):
    path = tmp_path / "EXPERIMENT"
    path.write_text(EXPERIMENT, "utf-8")
    expected = Experiment.read(path)
    for name, save in (SAVED | {"code page": lambda text: text.encode("cp1252")}).items():
        path.write_bytes(save(EXPERIMENT))
        assert Experiment.read(path) == expected, name


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trials", "trails", "Unknown key 'trails'. Did you mean 'trials'?"),
        ("population_size", "popsize", "Did you mean 'population_size'?"),
        ("flag_period", "flagperiod", "Did you mean 'flag_period'?"),
        ("trials = 2", 'trials = "2"', "trials must be a number, or a range"),
        ("trials = 2", "trials 2", "line 3"),
        ("length = 10", "", "problem lacks length"),
        ('"onemax"', '"from_host"', "Unknown kind of problem"),
        ('"linear_schedule"', '"os.system"', "Unknown kind of mutation_rate"),
        ("init_value = 0.2", 'init_value = "a"', "init_value must be a number"),
        pytest.param("seed = 3", "seed = " + "9" * 5000, "not valid TOML", id="digits"),
        pytest.param("seed = 3", "a" + ".a" * 3000 + " = 1", "nested too deeply", id="dots"),
        ("seed = 3", "format_version = 2", "Upgrade jaxga"),
    ],
)
def test_mistakes_in_an_experiment_file(tmp_path, old, new, message):
    (tmp_path / "bad.toml").write_text(EXPERIMENT.replace(old, new), "utf-8")
    result = invoke("run", tmp_path / "bad.toml", "--out", tmp_path)
    assert result.exit_code == 1
    assert "bad.toml" in result.stderr
    assert message in result.stderr


def test_an_experiment_can_sweep_files_and_nest_an_algorithm(tmp_path):
    for name, weight in (("a", 3), ("b", 5)):
        (tmp_path / name).write_text(f"2 1\n1 2 {weight}")
    (tmp_path / "e.toml").write_text("""
generations = 9
algorithm = { kind = "Islands", algorithm = { kind = "MuPlusLambda", population_size = 4 } }
problem.kind = "read"
sweep."problem.path" = ["a", "b"]
""")
    assert invoke("run", tmp_path / "e.toml", "--out", tmp_path, "--batch-size", 1).exit_code == 0
    best = jaxga.load(tmp_path / "e.nc").best_genome_fitness
    assert (best["problem.path"].values.tolist(), best.values.tolist()) == (["a", "b"], [[3], [5]])
