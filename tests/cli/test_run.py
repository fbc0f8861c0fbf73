import shutil

import pytest
from helpers import invoke

import jaxga
from jaxga._cli.run import cluster_options


def test_joining_a_cluster(tmp_path):
    slurm = {"SLURM_STEP_TASKS_PER_NODE": "1(x2)", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}
    assert cluster_options(None, slurm) == {"local_device_ids": [0, 1, 2, 3]}
    assert cluster_options("node1:99", slurm | {"SLURM_STEP_TASKS_PER_NODE": "4(x2)"}) == {}
    assert cluster_options("127.0.0.1:99", {}) == {"coordinator_bind_address": "127.0.0.1:99"}
    assert "must be HOST:PORT" in invoke("run", tmp_path, "--coordinator", "127.0.0.1").stderr


STUDY = """
trials = 3
[algorithm]
kind = "MuPlusLambda"
[problem]
kind = "onemax"
length = 8
"""
CELL = '[[sweep]]\nproblem.length = 8\ntarget = {}\nmutation = {{ kind = "BitFlipMutation" }}\n'


@pytest.mark.thorough
def test_a_study_is_split_extended_and_merged(tmp_path):
    def run(text, *flags):
        (tmp_path / "s.toml").write_text(STUDY + text)
        return invoke("run", tmp_path / "s.toml", "--out", tmp_path, *flags)

    both = CELL.format(7) + CELL.format(8)
    run(CELL.format(8))
    assert "will be extended" in run(both).stdout
    assert "more trials, cells" in run(CELL.format(8)).stderr
    assert 'such as "50:80"' in run(both, "--trials", "5").stderr
    run(both, "--trials", "0:1"), run(both, "--trials", "1:3")
    merge = "merge", *tmp_path.glob("s.*-*.nc"), "--out"
    assert invoke(*merge, tmp_path / "all.nc").exit_code == 0
    assert jaxga.load(tmp_path / "all.nc").identical(jaxga.load(tmp_path / "s.nc"))
    assert "--overwrite" in invoke(*merge, tmp_path / "s.toml").stderr


def test_finished_results_are_never_replaced_by_fewer_generations(tmp_path):
    def run(limits):
        (tmp_path / "s.toml").write_text(limits + STUDY)
        return invoke("run", tmp_path / "s.toml", "--out", tmp_path)

    run("generations = 300\n")
    finished = jaxga.load(tmp_path / "s.nc")
    shutil.rmtree(tmp_path / "s.checkpoint")
    assert "that file is unchanged" in run("generations = 400\ntime_limit = 0\n").stderr
    assert jaxga.load(tmp_path / "s.nc").identical(finished)
    assert run("generations = 400\n").exit_code == 0
    assert jaxga.load(tmp_path / "s.nc").best_fitness[:, :300].equals(finished.best_fitness)


def test_a_plot_replaces_a_file_only_if_it_is_told_to(tmp_path):
    results = jaxga.run(jaxga.MuPlusLambda(), jaxga.problems.onemax(8), trials=3, generations=300)
    jaxga.save(results, tmp_path / "r.nc")
    (notes := tmp_path / "notes.csv").write_text("mine")
    assert "--overwrite" in invoke("plot", tmp_path / "r.nc", "--out", notes).stderr
    assert notes.read_text() == "mine"
    assert invoke("plot", tmp_path / "r.nc", "--out", notes, "--overwrite").exit_code == 0
    assert "best_fitness" in notes.read_text()
