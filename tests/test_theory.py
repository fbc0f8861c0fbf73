import jax
import pytest
from helpers import all_genomes

import jaxga
from jaxga import problems, theory

STAIRS = problems.staircase(3, 2, 0.3, 2.0, span=7, key=1)


@pytest.mark.parametrize("i", [1, 2, 3])
def test_the_papers_proofs_by_enumeration(i):
    step, stage = theory.step(STAIRS, i), theory.stage(STAIRS, i)
    # Lemma 1, and Theorem 1.
    assert (
        theory.signal(STAIRS, step).value == pytest.approx(0.3 * i) == theory.step_signal(STAIRS, i)
    )
    assert theory.signal(STAIRS, stage).value == pytest.approx(0.3 / 4 ** (i - 1), abs=1e-7)
    assert theory.stage_signal(STAIRS, i) == 0.3 / 4 ** (i - 1)
    # The corollary.
    given = theory.step(STAIRS, i - 1) if i > 1 else {}
    assert theory.signal_to_noise(STAIRS, stage, given) == pytest.approx((0.15, 0), abs=1e-7)
    # Claim 1.
    partition = [dict(zip(step, bits.tolist(), strict=True)) for bits in all_genomes(2 * i)]
    others = sum(theory.signal(STAIRS, schema).value for schema in partition if schema != step)
    assert others == pytest.approx(-0.3 * i, abs=1e-5)


@pytest.mark.thorough
def test_sampling_has_an_honest_error():
    f2 = problems.staircase(50, 4, 0.3, 1.0, cardinality=10)
    found = theory.signal(f2, theory.step(f2, 5, staircase=3), samples=5000)
    assert found.error == pytest.approx(1.04 / 5000**0.5, rel=0.05)
    assert abs(found.value - 1.5) < 4 * found.error


def test_mutational_drag():
    assert 1 - theory.mutational_drag(0.003, 2500) == pytest.approx(5.47e-4, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.signal(problems.onemax(30), {}), "Pass samples="),
        (lambda: theory.signal(STAIRS, {7: 1}), "locus must be from 0 to 6"),
        (lambda: theory.signal(STAIRS, {0: 2}), "0 or 1"),
        (lambda: theory.conditional_signal(STAIRS, {0: 1}, {0: 1}), "share no locus"),
        (lambda: theory.step(STAIRS, 0), "number must be from 1 to 3"),
        (lambda: theory.signal_to_noise(problems.onemax(3), {}), "Pass noise="),
        (
            lambda: theory.signal(
                problems.from_function(lambda g, k: jax.random.normal(k), 2, noisy=True), {}
            ),
            "cannot remove",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jaxga.InputError, match=message):
        call()
