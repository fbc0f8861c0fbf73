import re

import jax
import numpy as np
import pytest
from helpers import ROOT, all_genomes, random_bits

import jaxga
from jaxga import operators, problems, spaces
from jaxga._paper.claims import Interval
from jaxga._paper.hypothesis import measures, models, rules
from jaxga._paper.hypothesis.evidence import Arm, Cascades, Evidence, Whole
from jaxga._paper.hypothesis.study import ARMS, PAPERS_RATE

JITTER = np.linspace(-0.01, 0.01, 6)


def test_the_study_uses_only_public_names():
    for path in (ROOT / "jaxga/_paper/hypothesis").glob("*.py"):
        assert not re.search(r"jaxga(\.\w+)*\._(?!paper)", path.read_text("utf-8")), path


def test_the_null_keeps_each_count_and_no_linkage():
    parents = np.repeat(np.arange(200)[:, None] < 80, 320, 1)  # All loci are wholly linked.
    parents = spaces.Bits(320).pack(np.random.default_rng(0).permutation(parents))
    children = np.asarray(operators.crossover(0, parents, models.ShuffleLoci()).genomes)
    assert (children.sum(0) == 80).all()
    assert abs(np.corrcoef(children.T)[np.triu_indices(320, 1)].mean()) < 0.005


def test_a_planted_set_gains_its_weight_only_as_a_whole():
    clauses = models.random_formula(np.random.default_rng(0), 8)
    planted = models.with_planted(clauses, np.array([[1, -2, 5]]), 3)
    genomes = all_genomes(8)
    gains = problems.maxsat(planted).evaluate(genomes) - problems.maxsat(clauses).evaluate(genomes)
    assert (gains - gains.min() == 3 * (genomes[:, 0] & ~genomes[:, 1] & genomes[:, 4])).all()
    assert clauses.shape == (40, 3) and np.diff(np.sort(abs(clauses))).all()


@pytest.mark.thorough
def test_a_replay_is_the_sga_and_holds_opposite_alleles_on_its_two_sides():
    problem, clamping = problems.onemax(40), jaxga.Clamping(0.1, 0.2, 3)
    options = {"trials": 4, "generations": 20, "genomes": random_bits(20, 40)}
    sga = jaxga.run(jaxga.SGA(20, 0.01, clamping=clamping), problem, **options)
    free = jaxga.run(models.Replay(20, 0.01, clamping=clamping), problem, **options)
    assert free.mean_fitness.equals(sga.mean_fitness)
    replay = models.Replay(20, 0.1, clamping=clamping, forced=np.arange(9, dtype="i4"))
    ones = jaxga.run(replay, problem, sweep={"side": [0, 1]}, record=["one_frequency"], **options)
    ones = ones.one_frequency.values[..., :9]
    assert (
        (ones == ones[:, :, :1]).all() and (ones.sum(0) == 1).all() and 0.2 < ones[0].mean() < 0.8
    )


@pytest.mark.thorough
@pytest.mark.parametrize("evenly", [True, False])
def test_both_arms_spare_the_same_share_of_the_mutations(evenly):
    ga = models.Sparing(200, 0.1, np.float32([0.75]), evenly)
    state = ga.init(0, 2000, np.zeros((200, 2000), bool))
    flipped = np.asarray(jax.jit(ga.tell)(0, state, np.zeros(200, "i4"))[0].genomes)
    assert flipped.mean() == pytest.approx(0.025, rel=0.15)
    assert flipped.any(0).mean() == pytest.approx(1 if evenly else 0.25, abs=0.04)


def test_the_agreement_sees_through_noise_and_its_interval_covers():
    rng, covered = np.random.default_rng(0), 0
    first = rng.normal(size=(3, 500))
    second = 0.8 * first + 0.6 * rng.normal(size=first.shape)
    exact = np.vdot(first, second) / np.linalg.norm(first) / np.linalg.norm(second)
    for _ in range(200):
        noisy = (own + 2 * rng.normal(size=(8, 3, 500)) for own in (first, second))
        found = measures.agreement(*noisy)
        covered += found.low < exact < found.high
    assert covered >= 194 and found.high - found.low < 0.2


def test_responses_find_a_chain_along_the_clauses():
    """Locus 0 sets 1, against it, and that sets 2 half of the time. Locus 3 is also forced."""
    rng = np.random.default_rng(0)
    fates = rng.choice([-1, 1], (2, 4000, 6))
    fates[1, :, [0, 3]] = -fates[0, :, [0, 3]]
    fates[..., 1] = -fates[..., 0]
    fates[..., 2] = np.where(rng.random((2, 4000)) < 0.4, -fates[..., 1], fates[..., 2])
    forced, clauses = np.array([0, 3]), np.array([[1, 2, 5], [2, 3, 6]])
    found = measures.responses(fates, forced)
    assert np.argwhere(measures.decided(found)).tolist() == [[0, 1]]
    totals = measures.by_distance(found, clauses, np.array([0.5] * 4 + [0, 0]), forced)
    np.testing.assert_allclose(totals, [[1, 0.4, 0], [0, 0, 0]], atol=0.06)


def evidence(lead=0, alike=0.99, blind=0.8, decided=0.1, planted=1, stairs=9, clamping=0):
    def whole(blind):
        near = (Interval(own, own - 0.005, own + 0.005) for own in (alike, blind))
        return Whole(np.array([lead + JITTER, 0 * JITTER]), np.zeros((2, 6)), *near)

    def cascades(count, shift=0):
        counts = (count + JITTER)[:, None]
        return Cascades(counts, counts, counts, shift + counts[..., None], counts)

    def arm(value):
        return Arm({PAPERS_RATE: value}, PAPERS_RATE, value)

    each = {("GA", 0): cascades(decided, lead), ("null", 0): cascades(decided + JITTER)}
    each["GA", 4] = cascades(decided + planted + JITTER)
    arms = dict.fromkeys(ARMS, arm(0 * JITTER)) | {"clamping": arm(clamping + JITTER)}
    on_stairs = dict.fromkeys(["GA", "null"], cascades(stairs))
    return Evidence(
        {}, {0: whole(alike), 4: whole(blind)}, {}, each, on_stairs, arms, (1, 1, JITTER)
    )


@pytest.mark.parametrize(
    ("judge", "changes", "verdict"),
    [
        (rules.judge_reach, {"lead": 1}, rules.MORE),
        (rules.judge_reach, {"lead": -1}, rules.LESS),
        (rules.judge_reach, {}, rules.UNSEEN),
        (rules.judge_alleles, {}, rules.SAME),
        (rules.judge_alleles, {"alike": 0.9}, rules.OTHER),
        (rules.judge_alleles, {"blind": 0.99}, rules.CANNOT_TELL),
        (rules.judge_cascades, {}, rules.SELDOM),
        (rules.judge_cascades, {"decided": 2}, rules.CHAIN),
        (rules.judge_cascades, {"planted": 0}, rules.CANNOT_TELL),
        (rules.judge_cascades, {"stairs": 0}, rules.CANNOT_TELL),
        (rules.judge_responses, {"lead": 1}, rules.MORE),
        (rules.judge_responses, {}, rules.UNSEEN),
        (rules.judge_clamping, {"clamping": 1}, rules.MORE),
        (rules.judge_clamping, {"clamping": -1}, rules.LESS),
        (rules.judge_clamping, {}, rules.UNSEEN),
    ],
)
def test_each_rule_can_fall_either_way(judge, changes, verdict):
    found, lines = judge(evidence(**changes))
    assert found == verdict
    assert verdict != rules.UNSEEN or "would have been seen" in " ".join(lines)
