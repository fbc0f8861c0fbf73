import itertools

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
