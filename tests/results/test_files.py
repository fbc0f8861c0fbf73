import json

import jax
import pytest
import xarray as xr
from cases.runs import run

import jaxga


def test_results_round_trip_and_are_never_silently_replaced(tmp_path):
    results, path = run(sweep={"mutation_rate": [0.1, None]}), tmp_path / "new" / "run.nc"
    jaxga.save(results, path)
    jaxga.save(results, path)
    assert jaxga.load(path).identical(results)
    assert jaxga.load(path).best_genome.dtype == bool
    assert xr.load_dataset(path).identical(results)
    assert json.loads(results.settings)["algorithm"]["clamping"]["flag_period"] == 10
    assert (json.loads(results.versions)["jax"], results.seed, results.device) == (
        jax.__version__,
        "0",
        jax.devices()[0].device_kind,
    )
    with pytest.raises(FileExistsError, match="overwrite=True"):
        jaxga.save(run(), path)
    assert jaxga.load(path).identical(results)
    jaxga.save(run(), path, overwrite=True)
    assert jaxga.load(path).identical(run())
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(jaxga.InputError, match=r"run\.nc is damaged"):
        jaxga.load(path)


def test_a_save_removes_the_draft_that_a_kill_left_of_its_file(tmp_path):
    for name in (".run.nc.0123abcd.part", ".other.nc.0123abcd.part"):
        (tmp_path / name).touch()
    jaxga.save(run(), tmp_path / "run.nc")
    assert sorted(path.name for path in tmp_path.iterdir()) == [".other.nc.0123abcd.part", "run.nc"]
