import random
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems

pytestmark = pytest.mark.usefixtures("lenient")
RNG = {"own": np.random.default_rng(0)}


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize(
    "draw",
    [
        np.random.normal,
        random.random,
        lambda: RNG["own"].normal(),
        lambda: np.random.default_rng().normal(),
    ],
)
def test_a_frozen_random_number_is_refused(draw):
    with pytest.raises(jaxga.InputError, match=r"Use jax.random with the key"):
        problems.from_function(lambda genome: genome.sum() + draw(), 4)
    ga = jaxga.SGA(2, mutation=lambda key, genome, rate: genome ^ (jnp.arange(4) < draw()))
    with pytest.raises(jaxga.InputError, match="mutation draws random numbers"):
        jax.eval_shape(lambda: ga.step(0, ga.init(0, 4), problems.onemax(4)))


TABLES = {"cost": np.array([3_000_000_000, 1])}


def cost():
    return TABLES["cost"]


@pytest.mark.parametrize(
    "function",
    [
        lambda g: g @ TABLES["cost"],
        lambda g: g @ cost(),
        lambda g: jnp.where(g, cost() + 1, 0).sum(),
    ],
)
def test_a_narrowed_integer_is_refused_however_it_is_reached(function):
    with pytest.raises(jaxga.InputError, match="beyond 32 bits"):
        problems.from_function(function, 2)


@pytest.mark.thorough
def test_a_closed_file_that_the_function_can_reach_does_no_harm(tmp_path):
    np.savez(tmp_path / "data.npz", w=np.arange(3, dtype="i4"))
    with np.load(tmp_path / "data.npz") as data:
        settings = types.SimpleNamespace(data=data["w"])

    def fitness(genome, file=data):
        return jnp.where(genome, settings.data, 0).sum()

    assert problems.from_function(fitness, 3).evaluate([[1, 0, 1]]).tolist() == [2]


def test_nothing_that_a_function_can_reach_is_touched():
    touched = []

    def touch(*args):
        touched.append(args[1:])
        raise RuntimeError

    names = "getattr getattribute repr str len iter bool eq array getitem dir"
    methods = {f"__{name}__": touch for name in names.split()}
    methods |= dict.fromkeys(["__class__", "shape", "dtype"], property(touch))
    objects = [type("Own", (base,), methods)() for base in (object, dict, list, tuple, int, float)]
    objects.append(type("Meta", (type,), {"__getattr__": touch, "__repr__": touch})("Own", (), {}))
    problem = problems.from_function(lambda genome, objects=objects: genome.sum(), 3)
    assert (problem.evaluate([[1, 0, 1]]).tolist(), touched) == ([2], [])
