import itertools
import signal

import jax
import numpy as np
import pytest
from helpers import all_genomes, finish, start

import jaxga
from jaxga import problems, spaces
from jaxga._solve import annealing, flips, formulas, greedy, ising, tabu
from jaxga._solve.budget import Budget
from jaxga._solve.scalar import on_cpu
from jaxga.problems._orders import Matrices


def untidy_formula(seed):
    """With repeated and opposite literals, empty and free clauses, and huge weights."""
    rng = np.random.default_rng(seed)
    clauses = [
        (rng.integers(1, 11, size) * rng.choice([-1, 1], size)).tolist()
        for size in rng.integers(0, 5, 60)
    ]
    weights = [int(w) << 40 | 1 if w else 0 for w in rng.integers(0, 9, 60)]
    return problems.maxsat(
        clauses, 10, weights=weights, hard=[[1, 2], [-1, 3], [-2, -3, 4]] * (seed % 2)
    )


@pytest.mark.parametrize("method", range(3))
def test_gains_and_lists_stay_as_a_recount_gives_them(method):
    content, rng = untidy_formula(1).content, np.random.default_rng(0)
    f = formulas.indexed(content)
    f = f._replace(rises=rng.integers(1, 9, len(f.costs)))
    walk = formulas.started(f, rng.integers(0, 2, 10), f.rises, 1)
    for _ in range(20):
        with on_cpu():
            walk = jax.device_get(
                flips.steps(
                    f,
                    rng.exponential(size=64),
                    walk,
                    np.int32(method),
                    np.int64(7),
                    np.float64(3 if method else 0.1),
                )
            )
        fresh = formulas.started(f, walk.value, walk.weight, 0)
        for name in ("gain", "true", "sole", "cost", "false_hard", "false_soft"):
            np.testing.assert_array_equal(getattr(walk, name), getattr(fresh, name), name)
        assert set(np.flatnonzero(walk.gain > 0)) <= set(walk.good[: walk.goods])
        assert set(walk.false[f.hard :][: walk.false_soft]) == set(
            fresh.false[f.hard :][: fresh.false_soft]
        )
    assert content.cost(formulas.best_of(walk)) == walk.best_cost + content.unavoidable_cost()


def quadratics():
    rng = np.random.default_rng(0)
    matrix = rng.integers(-9, 9, (10, 10))
    hub = [(0, spoke) for spoke in range(1, 10)] + [(3, 4), (4, 4), (4, 3)]
    return [
        problems.qubo(matrix),
        problems.qubo(matrix / 8, minimise=False),
        problems.maxcut(hub, weights=[2**50, *rng.integers(-9, 9, 11).tolist()]),
    ]


@pytest.mark.parametrize("problem", [untidy_formula(0), untidy_formula(1), *quadratics()])
def test_solve_finds_the_optimum_reports_it_exactly_and_repeats(problem):
    genomes = all_genomes(10)
    values = np.asarray(problem.evaluate(genomes))[np.asarray(problem.violation(genomes)) == 0]
    first, second = (jaxga.solve(problem, steps=5000, key=3) for _ in range(2))
    assert (
        first.value
        == (values.min() if problem.minimise else values.max())
        == problem.evaluate(first.genome[None])[0]
    )
    assert first.feasible and (first.genome == second.genome).all()


def test_crossing_two_replicas_gives_their_best_child():
    rng = np.random.default_rng(0)
    content = problems.maxcut(
        [(i, (i + 1) % 12) for i in range(12)], weights=rng.integers(-9, 9, 12)
    ).content
    for replicas in rng.choice([-1.0, 1], (20, 12, 2)):
        child = content.value(annealing.crossed(ising.couplings(content), replicas) > 0)
        assert child >= max(content.value(parent > 0) for parent in replicas.T)
    apart = problems.maxcut([(0, 1), (2, 3)]).content
    assert (
        apart.value(
            annealing.crossed(
                ising.couplings(apart), np.array([[1.0, 1], [-1, 1], [1, 1], [1, -1]])
            )
            > 0
        )
        == 2
    )


@pytest.mark.parametrize("problem", quadratics()[:2])
def test_tabu_search_makes_the_best_allowed_flip(problem):
    matrix = ising.couplings(problem.content).toarray()
    spins = np.random.default_rng(0).choice([-1.0, 1], len(matrix))

    def energy(spins):
        return spins @ matrix @ spins / 2

    with on_cpu():
        barred = np.arange(len(spins), dtype=np.int32) % 2 * 20
        first = tabu.started(matrix, spins, 1)._replace(free_at=barred)
        walks = [jax.device_get(tabu.flips(matrix, first, n, np.int32(5))) for n in range(40)]
    for turn, (before, after) in enumerate(itertools.pairwise(walks)):
        least = min(energy(walk.spins) for walk in walks[: turn + 1])
        options = [energy(row) for row in before.spins * (1 - 2 * np.eye(len(spins)))]
        allowed = [
            e for e, t in zip(options, before.free_at, strict=True) if t <= turn or e < least
        ]
        (flipped,) = np.flatnonzero(before.spins != after.spins)
        assert energy(after.spins) == min(allowed)
        assert turn + 2 <= after.free_at[flipped] <= turn + 6
        assert energy(after.best) == min(least, min(allowed))


@pytest.mark.parametrize("penalty", [100, 10**10])
def test_a_qubo_whose_constraint_is_a_penalty(penalty):
    costs = np.triu(np.random.default_rng(0).integers(-9, 10, (30, 30)))
    four_ones = np.ones((30, 30), int) - 8 * np.eye(30, dtype=int)  # (sum - 4)^2, less 16.
    fours = np.array(list(itertools.combinations(range(30), 4)))
    least = costs[fours[:, :, None], fours[:, None]].sum((1, 2)).min()
    found = jaxga.solve(problems.qubo(costs + penalty * four_ones), steps=5000)
    assert found.value == least - 16 * penalty


@pytest.mark.parametrize("terms", [[[1]], [[-1]], [[0]], [[0, -1], [0, 0]], [[-1e-15]]])
def test_the_smallest_qubos(terms):
    assert jaxga.solve(problems.qubo(terms), steps=200).value == min(np.min(terms), 0)


def test_a_budget_of_steps_is_spent_exactly():
    budget = Budget(None, 12_345)
    assert sum(count for share in (0.1, 0.3, 1) for count, *_ in budget.calls(share)) == 12_345


def test_other_problems_fall_back_to_a_black_box():
    found = jaxga.solve(
        problems.from_host(lambda g: abs(g["n"] - 7), {"n": spaces.Integers(0, 99)}, minimise=True),
        steps=500,
    )
    assert (found.genome, found.value, found.method) == ({"n": 7}, 0, "GOMEA")
    with pytest.raises(jaxga.InputError, match="NSGA2"):
        jaxga.solve(problems.lotz(3))


def solve(path, *flags):
    code, out, err = finish(start("-m", "jaxga", "solve", path, *flags))
    assert not err
    assert out.startswith("c Read as ")
    lines = [line for line in out.splitlines() if not line.startswith("c ")]
    return code, [line for line in lines if line[0] == "o"][-1:] + [x for x in lines if x[0] != "o"]


@pytest.mark.system
@pytest.mark.parametrize(
    ("content", "flags", "code", "lines"),
    [
        ("p cnf 3 2\n1 0\n2 0", [], 30, ["o 0", "s OPTIMUM FOUND"]),
        ("h -1 0\n9007199254740993 1 0", [], 10, ["o 9007199254740993", "s SATISFIABLE", "v 0"]),
        ("4 0\n1 -1 0", [], 30, ["o 4", "s OPTIMUM FOUND", "v 0"]),
        ("h 0\n1 1 0", [], 20, ["s UNSATISFIABLE"]),
        ("5 0", [], 30, ["o 5", "s OPTIMUM FOUND", "v"]),
        ("h 0", [], 20, ["s UNSATISFIABLE"]),
        (
            "3 5\n1 1 -5\n1 2 6\n2 2 -3\n2 3 1\n3 3 -1",
            ["--generations", 60, "--algorithm", "ea"],
            0,
            ["value -6", "assignment 101"],
        ),
        ("2\n0 1\n0 0\n0 4\n3 0", [], 0, ["value 3", "assignment 2 1"]),
        ("h 1 0\nh -1 0", [], 0, ["s UNKNOWN"]),
        ("p qubo 0 2 2 1\n0 0 -0.1\n1 1 -0.2\n0 1 4", [], 0, ["value -0.2", "assignment 01"]),
        (
            "p qubo 0 2 2 1\n0 0 -0.1\n1 1 -0.2\n0 1 4",
            ["--maximise"],
            0,
            ["value 3.7", "assignment 11"],
        ),
    ],
)
def test_solve(tmp_path, content, flags, code, lines):
    (tmp_path / "file").write_text(content)
    found = solve(tmp_path / "file", *flags, *["--steps", 300] * ("--generations" not in flags))
    assert (found[0], found[1][: len(lines)]) == (code, lines)
    assert len(found[1]) == len(lines) + (lines[0] == "o 0")


@pytest.mark.system
def test_solve_with_its_defaults(instances):
    code, lines = solve(instances / "8.wcsp.log.wcnf", "--steps", 9999)
    assert (code, lines[:2]) == (10, ["o 2", "s SATISFIABLE"])


@pytest.mark.system
@pytest.mark.parametrize("flags", [[], ["--time-limit", 0]])
def test_solve_answers_sigterm_and_a_time_limit(tmp_path, flags):
    (tmp_path / "file").write_text("p wcnf 1 2\n3 1 0\n5 -1 0")
    process = start("-m", "jaxga", "solve", tmp_path / "file", *(flags or ["--time-limit", 9999]))
    assert process.stdout.readline().startswith("c ")
    assert process.stdout.readline() == "o 3\n"
    if not flags:
        process.send_signal(signal.SIGTERM)
    assert process.stdout.read() == "s SATISFIABLE\nv 0\n"
    code, _, err = finish(process)
    assert code == 10
    assert ("longer --time-limit" in err) == bool(flags)


def test_the_changes_of_all_swaps_match_a_slow_count():
    flows, distances = np.random.default_rng(0).integers(-9, 9, (2, 6, 6))
    found, content = greedy.swap_changes(flows, distances), Matrices(distances, flows)
    for i, j in itertools.permutations(range(6), 2):
        order = np.arange(6)
        order[[i, j]] = j, i
        assert found[i, j] == content.value(order) - content.value(np.arange(6))


def test_a_tour_has_a_real_answer_before_anything_is_compiled(compilations):
    angles = np.random.default_rng(0).permutation(60) * (2 * np.pi / 60)
    circle = problems.tsp(points=np.c_[np.cos(angles), np.sin(angles)])
    compilations.clear()
    assert jaxga.solve(circle, callback=lambda found: True).value == pytest.approx(6.2803, abs=1e-4)
    assert not compilations
