from types import SimpleNamespace

import jax
import numpy as np
import pytest
from cases.runs import run_formulas
from helpers import finish, start

import jaxga
from jaxga import problems, spaces
from jaxga._kernels import platforms
from jaxga._solve import restarts


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("tpu", "needs a 'tpu' device, and JAX has none"),
        ("", "JAX has none"),
        (0, "device must be a name"),
        ([], "device must be a name"),
        (jax.devices() * 2, "each once"),
    ],
)
def test_a_wrong_device_is_refused(device, message):
    with pytest.raises(jaxga.InputError, match=message):
        run_formulas(device=device)


CHOOSING = """
import jax, jaxga
from jaxga._engine.program import BatchProgram
start, used = BatchProgram.start, []
BatchProgram.start = lambda self, own: used.append([d.id for d in self.devices]) or start(self, own)
def run(**options):
    results = jaxga.run(jaxga.SGA(8), jaxga.problems.onemax(9), trials=6, generations=9, **options)
    print(*used[-1], sep="")
    return results
first, devices = run(), jax.devices()
others = [run(device="cpu"), run(device=devices[2]), run(device=devices[:0:-1])]
with jax.default_device(devices[1]):
    others += [run(), run(device=devices[0])]
assert all(first.identical(other) for other in others)
"""


@pytest.mark.system
def test_a_run_goes_where_it_is_sent():
    code, out, err = finish(start("-c", CHOOSING, JAX_NUM_CPU_DEVICES="3"))
    assert (code, out.split()) == (0, ["012", "012", "2", "21", "1", "0"]), err


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_solve_keeps_serial_work_on_the_cpu(monkeypatch):
    chosen, real = [], restarts.run
    monkeypatch.setattr(restarts, "run", lambda **k: chosen.append(k["device"]) or real(**k))
    jaxga.solve(problems.onemax(8), steps=50)
    jaxga.solve(problems.from_host(np.count_nonzero, 8), steps=50)
    assert set(chosen) == {jax.devices("cpu")[0]}
    jaxga.solve(problems.sphere(3), steps=50, polish=False)
    assert chosen[-1] is None


def test_without_a_cpu_platform_the_error_says_what_to_set(monkeypatch):
    gpu = SimpleNamespace(platform="gpu")

    def local_devices(backend=None):
        if backend:
            raise RuntimeError(f"Unknown backend {backend}")
        return [gpu]

    cut, flip = problems.maxcut([(0, 1), (1, 2)]), jaxga.on_host(lambda rng, genome: ~genome)
    genomes = spaces.Bits(3).pack(np.ones((2, 3), bool))
    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(type(jax.config), "jax_platforms", "cuda")
    assert platforms.serial_device() is gpu
    for work in (lambda: jaxga.solve(cut, steps=9), lambda: flip.mutate_all(0, genomes, 0.1)):
        with pytest.raises(jaxga.InputError, match="Set JAX_PLATFORMS=cuda,cpu"):
            work()


def test_a_python_fitness_leaves_an_accelerator_alone(monkeypatch):
    cpu, gpu = jax.devices("cpu")[:1], [SimpleNamespace(platform="gpu")]
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpu if backend else gpu)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert platforms.chosen_devices() == gpu
    assert platforms.chosen_devices(is_serial=True) == cpu
