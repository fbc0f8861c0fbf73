import itertools
import json

import ioh
import iohinspector
import numpy as np
import pytest
from cases.results import onemax

import jaxga
from jaxga import analysis, problems


def test_iohinspector_reads_the_export(tmp_path):
    analysis.to_ioh(onemax("ga"), tmp_path, algorithm="mine")
    manager = iohinspector.DataManager()
    manager.add_folder(str(tmp_path))
    table = manager.load(include_meta_data=True).to_pandas()
    hits = table[table.raw_y == 12].groupby("run_id").evaluations.min()
    assert hits.tolist() == analysis.evaluations_to(onemax("ga"), 12).values.tolist()
    assert set(zip(table.algorithm_name, table.dimension, strict=True)) == {("mine", 12)}
    with pytest.raises(FileExistsError):
        analysis.to_ioh(onemax("ga"), tmp_path, algorithm="mine")


@pytest.mark.thorough
def test_the_export_keeps_infeasible_starts_sizes_and_names_that_look_alike(tmp_path):
    def run(length):
        problem = problems.from_host(np.sum, length, violation=lambda g: g.sum() - 3)
        full = np.ones((1, length))
        return jaxga.run(jaxga.MuPlusLambda(), problem, trials=3, generations=99, genomes=full)

    for name, results in itertools.product(["(1+10) EA", "(1,10) EA"], [run(8), run(9)]):
        analysis.to_ioh(results, tmp_path, algorithm=name)
    analysis.to_ioh(results, tmp_path, algorithm=name, overwrite=True)
    manager = iohinspector.DataManager()
    manager.add_folder(str(tmp_path))
    table = manager.load(include_meta_data=True).to_pandas()
    runs = table.groupby(["algorithm_name", "dimension", "run_id"]).raw_y.max()
    assert runs.tolist() == [3] * 12


def test_each_problem_and_instance_gets_a_number_of_its_own(tmp_path):
    def scaled(factor, **named):
        return problems.from_host(lambda g: factor * g.sum(), 12, **named)

    exports = [scaled(1), scaled(2), [scaled(k, name="mine") for k in (3, 4, 5)]]
    for problem in exports:
        results = jaxga.run(jaxga.SGA(20), problem, trials=3, generations=2)
        analysis.to_ioh(results, tmp_path)
    manager = iohinspector.DataManager()
    manager.add_folder(str(tmp_path))
    runs = manager.overview.to_pandas().groupby(["function_id", "function_name"]).instance.nunique()
    assert runs.to_dict() == {(1, "from_host"): 1, (2, "from_host-2"): 1, (3, "mine"): 3}


@pytest.mark.thorough
def test_bbob_is_written_as_iohs_logger_writes_it(tmp_path):
    options = {"generations": 9, "measure": {"genomes": lambda genomes: genomes}}
    results = jaxga.run(
        jaxga.DE(5), problems.bbob(3, 2), sweep={"problem.instance": [1, 7]}, **options
    )
    analysis.to_ioh({"A": {"f3": results}}, tmp_path / "ours")
    logger = ioh.logger.Analyzer(root=str(tmp_path / "theirs"), folder_name="A", algorithm_name="A")
    for instance, genomes in zip([1, 7], results.genomes.values, strict=True):
        problem = ioh.get_problem(3, instance, 2)
        problem.attach_logger(logger)
        problem(genomes.reshape(-1, 2))
        problem.reset()
    logger.close()

    def read(who):
        index = json.loads((tmp_path / who / "A/IOHprofiler_f3_Rastrigin.json").read_text())
        (scenario,) = index["scenarios"]
        runs = [
            [r["instance"], r["evals"], *np.hstack([*r["best"].values()])] for r in scenario["runs"]
        ]
        blocks = (tmp_path / who / "A" / scenario["path"]).read_text().split("evaluations raw_y\n")
        return runs, np.vstack([np.loadtxt(own.splitlines()[:-1], ndmin=2) for own in blocks[1:]])

    for ours, theirs in zip(read("ours"), read("theirs"), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-5)
