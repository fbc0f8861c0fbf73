import itertools
import signal

import jax
import numpy as np
import pytest
from helpers import all_genomes, finish, start

import jaxga
from jaxga import problems, spaces
from jaxga._solve import (
    annealing,
    assignments,
    black_box,
    flips,
    formulas,
    greedy,
    ising,
    tabu,
    three_opt,
    tours,
)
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


@pytest.mark.thorough(but_first=True)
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


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("kind", ["symmetric", "one-way", "assignment"])
def test_solve_finds_the_best_order_and_repeats(kind):
    distances, flows = np.random.default_rng(0).integers(-9, 99, (2, 8, 8))
    problem = problems.tsp(distances + distances.T * (kind == "symmetric"))
    problem = problems.qap(flows, distances) if kind == "assignment" else problem
    least = problem.evaluate(np.array(list(itertools.permutations(range(8))))).min()
    first, second = (jaxga.solve(problem, steps=2000, key=3) for _ in range(2))
    assert first.value == least == problem.evaluate([first.genome])[0]
    assert (first.genome == second.genome).all()


def test_three_opt_keeps_its_tour_and_length_true_and_ends_where_no_reversal_gains():
    rng = np.random.default_rng(0)
    for _ in range(9):
        half = rng.integers(1, 99, (8, 8))
        content = Matrices(half + half.T)
        with on_cpu():
            facts, walk = tours.started(content.distances, rng.permutation(8), 0, 1)
            for _ in range(9):
                walk = three_opt.kicks(facts, walk, np.int32(1), np.float64(99))
                tour = np.asarray(walk.tour)
                assert tour[np.asarray(walk.place)].tolist() == list(range(8))
                assert walk.length == content.value(tour)
            _, fresh = tours.started(content.distances, tour, 0, 1)
            while (walk := three_opt.kicks(facts, fresh, np.int32(1), np.float64(0))).logged:
                _, fresh = tours.started(content.distances, tour := np.asarray(walk.tour), 0, 1)
        for i, j in itertools.combinations(range(9), 2):
            assert content.value(np.r_[tour[:i], tour[i:j][::-1], tour[j:]]) >= content.value(tour)


def test_tabu_search_makes_the_best_allowed_swap():
    flows, distances = np.random.default_rng(0).integers(-9, 99, (2, 8, 8)).astype(float)
    content = Matrices(distances, flows)
    with on_cpu():
        first = assignments.started(flows, distances, np.arange(8), 1)
        steps = (
            assignments.swaps(flows, distances, first, n, np.int32(8))
            for n in np.arange(40, dtype="i4")
        )
        walks = jax.device_get(list(steps))
    for before, after in itertools.pairwise(walks):
        allowed = []
        for i, j in itertools.combinations(range(8), 2):
            order = before.order.copy()
            order[[i, j]] = order[[j, i]]
            is_free = before.free_at[[i, j], order[[i, j]]].min() <= before.turn
            if is_free or content.value(order) < before.least:
                allowed.append(content.value(order))
        assert content.value(after.order) == after.value == min(allowed)
        assert content.value(after.best) == after.least == min(before.least, after.value)


def spring(x):
    """The tension spring of Belegundu and Arora. The lightest that is known weighs 0.012665."""
    wire, coil, turns = x
    stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    limits = [
        1 - coil**3 * turns / (71785 * wire**4),
        stress + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
    ]
    return jaxga.Outcome((turns + 2) * coil * wire**2, limits)


@pytest.mark.thorough
def test_the_polish_meets_constraints_and_counts_in_the_budget():
    calls = []
    bounds = [(0.05, 0.2), (0.25, 1.3), (2, 15)]
    problem = problems.from_host(lambda x: calls.append(x) or spring(x), bounds, minimise=True)
    found = jaxga.solve(problem, steps=2000)
    assert (found.method, found.feasible, round(found.value, 6)) == ("polish", True, 0.012665)
    assert 1800 < len(calls) <= 2000 and max(spring(found.genome).violation) <= 0
    assert jaxga.solve(problem, steps=2000, polish=False).method == "CMAES"


@pytest.mark.thorough
def test_the_polish_refines_only_the_reals_of_a_jax_function():
    space = {"x": spaces.Reals(1e-3, 9, 2, log=True), "on": spaces.Bits(3)}
    problem = problems.from_function(
        lambda g: g["on"].sum().astype("float32") / 99 - ((g["x"] - 2) ** 2).sum(), space
    )
    found = jaxga.solve(problem, steps=1000)
    assert found.method == "polish" and abs(found.genome["x"] - 2).max() < 1e-3
    assert found.value == problem.evaluate([found.genome])[0]


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["bits", "reals", "python"])
def test_under_noise_the_genome_is_good_and_its_value_honest(kind):
    def clean(x):
        return x.sum().astype("float32") if kind == "bits" else (x**2).sum()

    rng, space = np.random.default_rng(0), 30 if kind == "bits" else spaces.Reals(-5, 5, 4)
    problem = problems.from_function(
        lambda x, key: clean(x) + 3 * jax.random.normal(key), space, noisy=True, minimise=True
    )
    if kind == "python":
        problem = problems.from_host(lambda x: clean(x) + 3 * rng.normal(), space, minimise=True)
    found = jaxga.solve(problem, steps=20_000)
    assert found.error == pytest.approx(3 / 1000**0.5, rel=0.1)  # A twentieth of the budget.
    assert abs(found.value - clean(found.genome)) < 4 * found.error  # The luckiest is 100 off.
    assert clean(found.genome) <= 1


def test_a_start_on_a_bound_that_float32_lacks_is_searched_in_doubles():
    space = {"x": spaces.Around([0.7], low=0.7), "y": [spaces.Reals(0, 1, step=0.1)]}
    wide = black_box._in_doubles(problems.from_host(len, space).space)
    assert (wide["x"].start.tolist(), wide["y"][0].dtype) == ([0.7], "float64")
