"""`jaxga check` passes a healthy device, and catches a planted fault of each kind."""

import itertools

import jax.numpy as jnp
import pytest
from helpers import invoke

import jaxga
from jaxga import _kernels
from jaxga._cli import answers, check
from jaxga._kernels import for_platform
from jaxga._tracing import compiling

pytestmark = [pytest.mark.system, pytest.mark.usefixtures("lenient")]


@pytest.fixture
def plant(monkeypatch):
    """Patch jaxga. No trace from before is used, and none of the faulty ones is kept."""
    compiling.clear_caches()
    yield monkeypatch.setattr
    compiling.clear_caches()


def verdicts(rows):
    return [passed for _, passed in rows]


def case(name):
    return {name: answers.cases()[name]}


@pytest.mark.slow
def test_a_healthy_device_passes():
    done = invoke("check", "--quick")
    assert (done.exit_code, done.stdout.count("| ok |")) == (0, 5 + 3 + 2 + 1), done.stdout
    assert "Error" not in done.stdout.replace("Errors apart", "")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cpu", "gpu"])
def test_every_family_finds_its_answer(name):
    with for_platform(name):
        assert all(verdicts(check.known_answers(answers.cases())))


@pytest.mark.slow
def test_too_much_mutation_misses_the_reference_values(plant):
    bernoulli = _kernels.bernoulli
    plant(_kernels, "bernoulli", lambda key, rate, *sizes: bernoulli(key, 2 * rate, *sizes))
    for name in ("known_answers", "same_bits", "timings"):
        plant(check, name, lambda _: iter(()))
    done = invoke("check", "--quick")
    assert done.exit_code == 1
    assert "FAILED: The paper, 20 trials: u-f1; The paper, 20 trials: uc-f1" in done.stdout


@pytest.mark.slow
def test_a_rough_division_misses_a_known_answer(plant):
    plant(_kernels, "exact_divide", lambda a, b: a / b * (1 - 2.0**-23))
    ((cells, passed),) = check.known_answers(case("MAPElites, a whole map"))
    assert (cells[1:], passed) == (["0 of 4", "same"], False)


def test_a_compile_that_gives_other_bits_is_caught(plant):
    bernoulli, traces = _kernels.bernoulli, itertools.count(1)
    plant(_kernels, "bernoulli", lambda *args: jnp.roll(bernoulli(*args), next(traces), 0))
    ((cells, passed),) = check.known_answers(case("SGA, OneMax"))
    assert (cells[1:], passed) == (["4 of 4", "DIFFERENT"], False)


def test_a_crash_fails_its_own_row_only(plant):
    plant(jaxga.PBIL, "start", lambda *_: 1 / 0)
    ((cells, passed),) = check.known_answers(case("PBIL, OneMax"))
    assert (cells[1], passed) == ("ZeroDivisionError: division by zero", False)


@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize(
    ("name", "platform_name", "is_allowed"),
    [("GA, reals", "gpu", True), ("GA, reals", "cpu", False), ("SGA, OneMax", "gpu", False)],
)
def test_only_an_accelerators_floats_may_follow_the_batch(
    name, platform_name, is_allowed, monkeypatch
):
    whole = check._run(case(name)[name])

    def run(case, batch_size=None, sweep=None, **_):
        results = (
            whole.assign(mean_fitness=whole.mean_fitness * (1 + 1e-7)) if batch_size else whole
        )
        return results.expand_dims(sweep) if sweep else results

    monkeypatch.setattr(check, "_run", run)
    with for_platform(platform_name):
        assert verdicts(check.same_bits(case(name))) == [is_allowed]
