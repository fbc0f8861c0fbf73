"""Programs and files from a release work in every later one. Only ever add to `promised/`."""

import inspect
import json
import re
import shutil

import numpy as np
import pytest
from helpers import ROOT, invoke

import jaxga
from jaxga._cli.main import main
from jaxga._experiments.experiment import _PARTS, ALGORITHMS, PROBLEMS, Experiment

PROMISED = ROOT / "tests" / "promised"
MODULES = [jaxga, jaxga.operators, jaxga.problems, jaxga.analysis, jaxga.theory]


def signature(function):
    found = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def public():
    for module in MODULES:
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def surface():
    made_by_us = (jaxga.Info, jaxga.State, jaxga.problems.Problem, jaxga.InputError)
    for name, value in public():
        yield name + (signature(value) if callable(value) and value not in made_by_us else "")
        if inspect.isclass(value) and not issubclass(value, tuple | Exception):
            for member in sorted({*dir(value), *getattr(value, "__dataclass_fields__", ())}):
                if not member.startswith("_"):
                    found = getattr(value, member, None)
                    yield f"{name}.{member}" + (
                        signature(found) if inspect.isfunction(found) else ""
                    )
    for name, command in main.commands.items():
        for parameter in command.params:
            choices = "|".join(getattr(parameter.type, "choices", ()))
            yield f"jaxga {name} {parameter.opts[0]} {choices}".strip()
    yield from (f"experiment key {name}" for name in Experiment.model_fields)
    yield from (f"experiment kind {name}" for name in {**ALGORITHMS, **PROBLEMS, **_PARTS})


def test_the_public_surface():
    assert list(surface()) == (PROMISED / "surface.txt").read_text("utf-8").splitlines()


def test_every_public_name_is_documented():
    listed = re.findall(r"auto\w+:: ([\w.]+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    for name, value in public():
        assert value.__doc__, name
        in_module = name.rpartition(".")[0] in listed or hasattr(jaxga.operators, name[6:])
        assert name in listed or in_module, name


@pytest.mark.parametrize("name", ["sga", "plus", "pbil", "gradient", "schedule"])
def test_format_1_opens_and_resumes(name, tmp_path):
    shutil.copytree(PROMISED / "format-1", tmp_path, dirs_exist_ok=True)
    old, path = jaxga.load(tmp_path / f"{name}.nc"), tmp_path / f"{name}.toml"
    assert (old.format_version, old.sizes["generation"]) == (1, 4)
    assert (
        old.best_fitness.values.tolist() == json.loads((tmp_path / "best.json").read_text())[name]
    )

    # A mark in the saved history shows that the run resumed, and did not start again.
    edit(tmp_path / f"{name}.checkpoint" / "checkpoint.npz", nan_count=1)
    path.write_text(path.read_text().replace("generations = 4", "generations = 10"))
    assert invoke("run", path, "--out", tmp_path).exit_code == 0
    new = jaxga.load(tmp_path / f"{name}.nc")
    assert new.nan_count.values.reshape(-1, 10)[0].tolist() == [1] * 4 + [0] * 6
    assert new.best_fitness[..., :4].equals(old.best_fitness)
    assert set(old.variables) <= set(new.variables)


def edit(checkpoint, nan_count=0, **changes):
    with np.load(checkpoint) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes()) | changes
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    arrays["0/history/nan_count"] += nan_count
    np.savez(checkpoint, **arrays)


def test_a_newer_format_is_refused(tmp_path):
    shutil.copytree(PROMISED / "format-1", tmp_path, dirs_exist_ok=True)
    jaxga.load(tmp_path / "sga.nc").assign_attrs(format_version=2).to_netcdf(tmp_path / "new.nc")
    with pytest.raises(jaxga.InputError, match=r"format 2.*Upgrade jaxga"):
        jaxga.load(tmp_path / "new.nc")
    (tmp_path / "sga.nc").unlink()
    edit(tmp_path / "sga.checkpoint" / "checkpoint.npz", format_version=2)
    assert "Upgrade jaxga" in invoke("run", tmp_path / "sga.toml", "--out", tmp_path).stderr


if __name__ == "__main__":  # After adding to the surface: python tests/test_promises.py
    (PROMISED / "surface.txt").write_text("\n".join(surface()) + "\n", "utf-8")
