import jax
import numpy as np
import pytest

import jaxga

pytestmark = pytest.mark.usefixtures("platform")


@jax.jit
def clamp(clamping, flagged_for, genomes):
    flagged_for = clamping.update(flagged_for, genomes)
    return flagged_for, clamping.clamped(flagged_for)


@pytest.mark.parametrize(
    ("n", "flag", "keep"), [(200, 1, 20), (500, 4, 50), (300, 2, 30), (150, 1, 15)]
)
def test_thresholds_are_whole_counts(n, flag, keep):
    ones = np.arange(n + 1)
    genomes, minority = np.arange(n)[:, None] < ones, np.minimum(ones, n - ones)
    for before, most in ((0, flag), (1, keep)):
        after, _ = clamp(jaxga.Clamping(0.01, 0.1, 200), np.full(n + 1, before), genomes)
        np.testing.assert_array_equal(after > 0, minority <= most)


def test_thresholds_survive_float32():
    genomes = np.arange(100)[:, None] < np.arange(51)
    for percent in range(51):
        clamping = jaxga.Clamping(percent / 100, percent / 100, 1)
        assert clamp(clamping, np.zeros(51, int), genomes)[0].sum() == percent
        assert (clamp(clamping, np.ones(51, int), genomes)[0] > 0).sum() == percent + 1


def test_clamp_onset_and_release():
    flagged_for, clamped = np.zeros(1, int), []
    for minority in [5, 1, 20, 20, 20, 0, 21, 1, 1, 1, 1]:
        genomes = np.arange(200)[:, None] < minority
        flagged_for, held = clamp(jaxga.Clamping(0.01, 0.1, 3), flagged_for, genomes)
        clamped.append(int(held[0]))
    assert clamped == [0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 1]


@pytest.mark.thorough
def test_nothing_is_flagged_before_the_start():
    ga = jaxga.SGA(4, 0.0, clamping=jaxga.Clamping(flag_period=2, start=3))
    state, counts = ga.init(0, 5, np.ones((4, 5), bool)), []
    with pytest.raises(jaxga.InputError, match=r"at\(generation\)"):
        ga.clamping.update(state.memory["flagged_for"], state.genomes)
    for key in range(7):
        state, info = ga.tell(key, state, np.zeros(4, "f4"))
        counts.append(int(info.clamped_loci))
    assert counts == [0, 0, 0, 0, 0, 5, 5]
