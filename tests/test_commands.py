import signal

import optax
import pytest
from helpers import ROOT, finish, invoke, start
from test_files import SAVED

import jaxga
from jaxga._cli.main import main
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


def test_run_equals_python_and_guards_its_output(tmp_path, lenient):
    path, result = tmp_path / "mine.toml", tmp_path / "mine.nc"
    path.write_text(EXPERIMENT.replace("= 12", "= 5"), "utf-8")
    first = invoke("run", path, "--out", tmp_path)
    assert "Using cpu" in first.stdout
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
        ("trials = 2", 'trials = "2"', "trials: Input should be a valid integer"),
        ("trials = 2", "trials 2", "line 3"),
        ("length = 10", "", "problem lacks length"),
        ('"onemax"', '"from_host"', "Unknown kind of problem"),
        ('"linear_schedule"', '"os.system"', "Unknown kind of mutation_rate"),
        ("init_value = 0.2", 'init_value = "a"', "init_value must be a number"),
        ("seed = 3", "format_version = 2", "Upgrade jaxga"),
    ],
)
def test_mistakes_in_an_experiment_file(tmp_path, old, new, message):
    (tmp_path / "bad.toml").write_text(EXPERIMENT.replace(old, new), "utf-8")
    result = invoke("run", tmp_path / "bad.toml", "--out", tmp_path)
    assert result.exit_code == 1
    assert "bad.toml" in result.stderr
    assert message in result.stderr


@pytest.mark.parametrize("command", main.commands)
def test_each_command_has_an_example_and_fails_cleanly(command, tmp_path):
    assert f"Example:\n    jaxga {command} " in invoke(command, "--help").stdout
    code, _, err = finish(start("-m", "jaxga", command, tmp_path / "nothing"))
    assert code == 1
    assert err.startswith("Error: ")
    assert "nothing" in err


def test_imports_stay_light_and_change_no_setting():
    program = """
import sys, jaxga._cli.main
assert "jax" not in sys.modules and "numpy" not in sys.modules
import jax
before = dict(jax.config.values)
jaxga.run, jaxga.problems.staircase, jaxga.load
assert "matplotlib" not in sys.modules
assert before.items() <= jax.config.values.items()
"""
    assert finish(start("-c", program)) == (0, "", "")
    assert jaxga.__version__ in invoke("--version").stdout


def test_the_papers_settings():
    jobs = {
        path.stem: Experiment.read(path).job()
        for path in (ROOT / "experiments").glob("[umq]*.toml")
    }
    del jobs["q-rates"]
    assert len(jobs) == 7
    for name, job in jobs.items():
        ga, problem = job.trials[0].algorithm, job.trials[0].problem
        on = name.partition("-")[2]
        sizes = {"f1": (500, 200, 5000), "f2": (500, 2000, 1000), "": (200, 10_000, 4000)}[on]
        assert (ga.population_size, problem.length, job.generations) == sizes
        assert (ga.mutation_rate, job.trial_count) == (0.003, 20)
        assert (ga.crossover is None, ga.clamping is not None) == (name[0] == "m", "c" in name)
    assert [t.instance for t in jobs["q"].trials] == [t.instance for t in jobs["qc"].trials]


def solve(path, *flags):
    code, out, err = finish(start("-m", "jaxga", "solve", path, *flags))
    assert not err
    lines = [line for line in out.splitlines() if not line.startswith("c ")]
    return code, [line for line in lines if line[0] == "o"][-1:] + [x for x in lines if x[0] != "o"]


@pytest.mark.parametrize(
    ("content", "flags", "code", "lines"),
    [
        ("p cnf 3 2\n1 0\n2 0", [], 30, ["o 0", "s OPTIMUM FOUND"]),
        ("h -1 0\n9007199254740993 1 0", [], 10, ["o 9007199254740993", "s SATISFIABLE", "v 0"]),
        ("4 0\n1 -1 0", [], 30, ["o 4", "s OPTIMUM FOUND", "v 0"]),
        ("h 0\n1 1 0", [], 20, ["s UNSATISFIABLE"]),
        ("h 1 0\nh -1 0", [], 0, ["s UNKNOWN"]),
        ("p qubo 0 2 2 1\n0 0 -0.1\n1 1 -0.2\n0 1 4", [], 0, ["value -0.2", "assignment 01"]),
        (
            "p qubo 0 2 2 1\n0 0 -0.1\n1 1 -0.2\n0 1 4",
            ["--maximise"],
            0,
            ["value 3.7", "assignment 11"],
        ),
    ],
)
def test_solve(tmp_path, content, flags, code, lines):
    (tmp_path / "file").write_text(content)
    found = solve(tmp_path / "file", "--generations", 60, "--algorithm", "ea", *flags)
    assert (found[0], found[1][: len(lines)]) == (code, lines)
    assert len(found[1]) == len(lines) + (lines[0] == "o 0")


def test_solve_with_its_defaults(instances):
    code, lines = solve(instances / "8.wcsp.log.wcnf", "--generations", 300)
    assert (code, lines[:2]) == (10, ["o 2", "s SATISFIABLE"])


@pytest.mark.parametrize("flags", [[], ["--time-limit", 0]])
def test_solve_answers_sigterm_and_a_time_limit(tmp_path, flags):
    (tmp_path / "file").write_text("p wcnf 1 2\n3 1 0\n5 -1 0")
    process = start("-m", "jaxga", "solve", tmp_path / "file", *(flags or ["--time-limit", 9999]))
    assert process.stdout.readline().startswith("c ")
    assert process.stdout.readline() == "o 3\n"
    if not flags:
        process.send_signal(signal.SIGTERM)
    assert process.stdout.read() == "s SATISFIABLE\nv 0\n"
    assert finish(process)[0] == 10
