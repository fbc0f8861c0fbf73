"""Features together. Every pair of values of two `FACTORS` meets in some case.

A case is refused with a clear error, or holds what always holds. A new feature joins `FACTORS`.
"""

import dataclasses
import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import analysis, problems, spaces


class RandomSearch(jaxga.Algorithm):
    def breed(self, key, state, fitness):
        return state.space.sample(key, self.population_size), state.memory


class Breathing(RandomSearch):
    def active(self, state):
        return 6 - state.generation % 2 * state.generation % 3


def either_way(rng, a, b):
    return (a, b) if rng.random() < 0.5 else (b, a)


NUMBERS = {"reals", "doubles", "around", "matrix", "integers", "genes"}
ANY = {"bits", *NUMBERS, "choices", "order", "subset", "dict", "trees"}
ONE, SEVERAL = {1}, {2, 3}
ENDS = {"ends": [(-20, 30, 3), (0, 20, 2)]}
ALGORITHMS = {  # Each with the spaces and the numbers of objectives that it takes.
    "sga": (jaxga.SGA(6, crossover="auto", mutation="auto"), ANY, ONE),
    "ga": (jaxga.GA(6), ANY, ONE),
    "plus": (jaxga.MuPlusLambda(6, parents=2), ANY, ONE),
    "pbil": (jaxga.PBIL(6), {"bits"}, ONE),
    "gradient": (jaxga.NaturalGradientEDA(6), {"bits"}, ONE),
    "de": (jaxga.DE(6), NUMBERS, ONE),
    "cmaes": (jaxga.CMAES(6), NUMBERS, ONE),
    "doubling": (jaxga.CMAES(6, doublings=1), NUMBERS, ONE),
    "annealing": (jaxga.SimulatedAnnealing(2), ANY, ONE),
    "python": (jaxga.GA(4, parents=7, crossover=jaxga.on_host(either_way)), ANY, ONE),
    "sms": (jaxga.SMSEMOA(4, parents=6), ANY, SEVERAL),
    "diagonal": (jaxga.CMAES(6, diagonal=True), NUMBERS, ONE),
    "openes": (jaxga.OpenES(6), NUMBERS, ONE),
    "low_rank": (jaxga.OpenES(6, rank=1), {"matrix"}, ONE),
    "lexicase": (jaxga.GA(6, selection=jaxga.LexicaseSelection("ends")), ANY, ONE),
    "snes": (jaxga.SNES(5), NUMBERS, ONE),
    "pgpe": (jaxga.PGPE(6), NUMBERS, ONE),
    "emitters": (jaxga.MAPElites(features=ENDS, emitter=jaxga.CMAES(4), emitters=2), NUMBERS, ONE),
    "map": (jaxga.MAPElites(6, {"half": (-5, 20, 4)}), ANY, ONE),
    "gomea": (jaxga.GOMEA(), {"bits", "integers", "choices"}, ONE),
    "nsga2": (jaxga.NSGA2(6), ANY, ONE | SEVERAL),
    "nsga3": (jaxga.NSGA3(6), ANY, SEVERAL),
    "aimed": (jaxga.NSGA3(4, parents=6, directions=[[1, 2], [3, 1]]), ANY, {2}),
    "gsemo": (jaxga.GSEMO(2, capacity=8), ANY, ONE | SEVERAL),
    "own": (RandomSearch(6), ANY, ONE | SEVERAL),
    "comma": (jaxga.MuCommaLambda(6, parents=2), ANY, ONE),
    "active": (Breathing(6), ANY, ONE | SEVERAL),
}
TREES = spaces.Trees(["min", "max", "neg", "if"], 2, 9)
SPACES = {
    "bits": lambda: spaces.Bits(35),
    "reals": lambda: spaces.Reals(-2, 3, 4),
    "doubles": lambda: spaces.Reals(-2, 3, 4, dtype="float64"),
    "around": lambda: spaces.Around(({"w": [1, 2, 3]}, 4.0), scale=0.5, low=0.5),
    "matrix": lambda: spaces.Around(np.ones((2, 3)), scale=0.5),
    "trees": lambda: TREES,
    "genes": lambda: [spaces.Reals(0, 2, step=0.25), spaces.Integers(1, 99, log=True)] * 2,
    "integers": lambda: spaces.Integers(-9, 99, 4),
    "choices": lambda: spaces.Choices([5, 1, 9], 4),
    "order": lambda: spaces.Permutations(6),
    "subset": lambda: spaces.Subsets(9, 3),
    "dict": lambda: {"x": spaces.Reals(0.5, 9, log=True), "y": {"z": spaces.Bits(3)}},
}
FACTORS = {
    "algorithm": list(ALGORITHMS),
    "space": list(SPACES),
    "dtype": ["bool", "int8", "int32", "uint32", "int64", "float16", "float32", "float64"],
    "x64": [False, True],
    "function": ["jax", "class", "python", "batched", "lists", "blocks", "noisy", "population"],
    "minimise": [False, True],
    "constraint": [None, "function", "outcome"],
    "objectives": [1, 2, 3],
    "trials": [1, 2, 4],
    "sweep": [False, "dict", "list"],
    "merged": [False, True],  # From a part for each trial.
    "context": [False, True],  # For a JAX function.
    "resume": [False, True],
    "islands": [False, True],
    "extras": [False, True],
    "watched": [False, True],  # With a tolerance, a measure and a callback.
    "studied": [False, True],  # With a rule for stopping, and where they fit, parents and targets.
    "history": [True, False],
    "device": [None, "cpu"],
}


IN_JAX = ("jax", "class", "blocks", "population")


def fits(case):
    _, searched, objectives = ALGORITHMS[case["algorithm"]]
    has_features = case["extras"] or case["algorithm"] not in ("map", "emitters", "lexicase")
    is_wide_enough = case["space"] != "doubles" or case["x64"] or case["function"] not in IN_JAX
    is_searched = case["space"] in searched and case["objectives"] in objectives
    is_searched &= not (case["islands"] and case["algorithm"] == "active")
    return has_features and is_wide_enough and is_searched


def pairs_in(case):
    return set(itertools.combinations(case.items(), 2))


def all_pairs():
    values = [[(name, value) for value in own] for name, own in FACTORS.items()]
    return [p for two in itertools.combinations(values, 2) for p in itertools.product(*two)]


def covering_cases():
    """A pair meets in a case that runs, if there is one. A refusal would hide its other pairs."""
    rng, covered, cases = random.Random(0), set(), []
    for pair in all_pairs():
        if pair in covered:
            continue
        drawn = [{k: rng.choice(v) for k, v in FACTORS.items()} | dict(pair) for _ in range(200)]
        cases.append(max(drawn, key=lambda case: (fits(case), len(pairs_in(case) - covered))))
        covered |= pairs_in(cases[-1]) if fits(cases[-1]) else {pair}
    return cases


CASES = covering_cases()
RUNNING = [case for case in CASES if fits(case)]
REFUSED = [case for case in CASES if not fits(case)]


def name_of(case):
    return "-".join(k if v is True else str(v) for k, v in case.items() if v)


def outputs(case, xp, genome, shift):
    """The values, the violation and the extras. Whole numbers are the same in NumPy and JAX."""
    genome = genome(np.float32([[1, 2], [0, 3], [2, 0]])) if case["space"] == "trees" else genome
    x = xp.concatenate([xp.ravel(part).astype("float32") for part in jax.tree.leaves(genome)])
    x = xp.floor(8 * x).astype("int32")
    dtype = np.dtype(case["dtype"])
    dtype = dtype if xp is np else jax.dtypes.canonicalize_dtype(dtype)
    values = []
    for k in range(case["objectives"]):
        small = ((x * xp.arange(k + 1, k + 1 + len(x), dtype="int32")).sum() + shift) % 97
        value = (small > 70) if dtype.kind == "b" else xp.asarray(small).astype(dtype)
        values.append(value + dtype.type(2**40) if dtype.itemsize == 8 else value)
    return values, x.sum() % 5 - 2, {"ends": x[:2], "half": x[-1].astype("float32") / 2}


def problem_of(case):
    xp = jnp if case["function"] in IN_JAX else np
    settings = {"minimise": case["minimise"], "objectives": case["objectives"]}

    has_context = case["context"] and xp is jnp
    first = {"age": 0, "sum": np.float32(0)} if has_context else None

    def update(context, genomes, fitness):
        total = context["sum"] + fitness.values.astype("float32").mean()
        return {"age": context["age"] + 1, "sum": total}

    def result(genome, shift, context=None):
        shift += 97 * context["age"] if has_context else 0  # That leaves each value as it is.
        values, violation, extras = outputs(case, xp, genome, shift)
        value = values if len(values) > 1 else values[0]
        in_outcome = violation if case["constraint"] == "outcome" else None
        if in_outcome is None and not case["extras"]:
            return value
        return jaxga.Outcome(value, in_outcome, extras if case["extras"] else None)

    def violation(genome, context=None):
        return outputs(case, xp, genome, 0)[1]

    if case["function"] == "class":

        class Own(problems.Problem):
            shift: int = 0
            context: dict = dataclasses.field(default_factory=lambda: first)
            minimise, objectives = settings.values()

            def fitness(self, key, genome):
                return result(genome, self.shift, self.context)

            if has_context:

                def next_context(self, key, genomes, fitness):
                    return update(self.context, genomes, fitness)

            if case["constraint"] == "function":

                def constraint(self, genome):
                    return violation(genome)

        return Own(SPACES[case["space"]]()), {"problem.shift": [0, 1]}

    def by_rows(function):
        def batched(genomes):
            rows = range(len(jax.tree.leaves(genomes)[0]))
            return [function(jax.tree.map(lambda part, r=r: part[r], genomes)) for r in rows]

        def vmapped(genomes, context=None):
            return jax.vmap(lambda genome: function(genome, context=context))(genomes)

        return {"batched": batched, "population": vmapped}.get(case["function"], function)

    functions = [by_rows(lambda g, k=k, context=None: result(g, k, context)) for k in (0, 1)]
    settings["violation"] = by_rows(violation) if case["constraint"] == "function" else None
    if xp is jnp:
        settings["blocks"] = 4 if case["function"] == "blocks" else None
        settings["batched"] = case["function"] == "population"
        settings |= {"context": first, "update": update} if has_context else {}
        problem = problems.from_function(functions[0], SPACES[case["space"]](), **settings)
    else:
        settings["batched"] = case["function"] == "batched"
        settings["dtype"] = list if case["function"] == "lists" else None
        if case["function"] == "noisy":  # It leaves its generator unused, so values can be checked.
            functions = [lambda genome, rng, own=own: own(genome) for own in functions]
            settings["noisy"] = True
        problem = problems.from_host(functions[0], SPACES[case["space"]](), **settings)
    return problem, {"problem.function": functions}


def run(case, problem, sweep, generations=12, **options):
    algorithm = ALGORITHMS[case["algorithm"]][0]
    if case["watched"]:
        options |= {"tolerance": 0.5, "callback": check_population, "callback_every": 2}
        options["measure"] = (
            {"now": ("one", lambda generation: generation[None])} if case["history"] else None
        )
    record = ["final_population"]
    if case["studied"]:
        options["stop"] = lambda generation, active: (generation == 9) & (active > 0)
        has_parents = case["algorithm"] in ("sga", "ga", "plus", "comma", "nsga2", "sms", "aimed")
        record += ["parents"] * (has_parents and case["history"] and not case["islands"])
        if case["objectives"] == 1:
            beyond = (-1) ** case["minimise"] * 2.0**42
            options["target"] = [beyond * (1 + k) for k in range(case["trials"])]
    if case["sweep"] == "list":
        ((name, values),) = sweep.items()
        sweep = [{name: values[0], "generations": 4}, {name: values[1]}]
    return jaxga.run(
        jaxga.Islands(algorithm, 2, every=3) if case["islands"] else algorithm,
        problem,
        generations=generations,
        sweep=sweep if case["sweep"] else None,
        record=record,
        history=case["history"],
        device=case["device"],
        keep_best=3 if case["objectives"] == 1 else None,
        **{"trials": case["trials"]} | options,
    )


def check_population(so_far):
    assert so_far.generations_run.isin([2, 4, 5, 6, 8, 10, 12]).all()
    if "now" in so_far:
        assert (so_far.now.isel(recorded_generation=-1, one=0) == so_far.generations_run - 1).all()
        assert 1 <= so_far.sizes["generation"] <= 2
    rows = so_far.final_fitness.isel(genome=slice(4 if "active" in so_far else None))
    assert rows.notnull().all()


def genome_in(results, name):
    if f"{name}.0" in results:
        return [results[f"{name}.{place}"].values for place in range(4)]
    if name in results:
        return results[name].values
    return {"x": results[f"{name}.x"].values, "y": {"z": results[f"{name}.y.z"].values}}


def check_genome(case, space, results, kind, shift):
    genome = genome_in(results, f"{kind}_genome")
    genome = TREES.parse(genome.item()) if case["space"] == "trees" else genome
    space.pack([genome] if not space.is_pytree else genome[None])  # It refuses an illegal one.
    values, violation, extras = outputs(case, np, genome, shift)
    if case["function"] in IN_JAX:
        values = outputs(case, jnp, genome, shift)[0]
    prefix = "best_genome_" if kind == "best" else f"{kind}_"
    assert np.ravel(results[prefix + "fitness"]).tolist() == [value.item() for value in values]
    if case["constraint"]:
        assert results.get(prefix + "violation", 0) == max(violation, 0)
    for name, value in extras.items() if case["extras"] else ():
        assert results[f"{kind}_extras.{name}"].values.tolist() == value.tolist()


def check_trial(case, space, trial, shift):
    if case["context"] and case["function"] in IN_JAX:
        assert trial["context.age"] == trial.generations_run
    last = trial.isel(genome=0 if case["algorithm"] == "active" else -1)
    last = last.rename({n: n.replace("population", "genome") for n in last if "population" in n})
    check_genome(case, space, last, "final", shift)
    if case["objectives"] > 1:
        assert trial.front_size or case["constraint"]
        for member in range(int(trial.front_size)):
            check_genome(case, space, trial.isel(member=member), "front", shift)
        return
    check_genome(case, space, trial, "best", shift)
    for place in np.flatnonzero(trial.top_fitness.notnull()):
        check_genome(case, space, trial.isel(place=place), "top", shift)
    if "map_fitness" in trial:
        for cell in np.argwhere(trial.map_fitness.notnull().values):
            elite = trial.isel(dict(zip(trial.map_fitness.dims, cell, strict=True)))
            check_genome(case, space, elite, "map", shift)
    assert trial.top_fitness[0] == trial.best_genome_fitness
    if case["history"] and not trial.get("best_genome_violation", 0):
        assert analysis.best_so_far(trial, int(trial.evaluations)) == trial.best_genome_fitness


def test_every_pair_meets():
    assert set().union(*map(pairs_in, CASES)) == set(all_pairs())


@pytest.mark.thorough
@pytest.mark.usefixtures("lenient")
@pytest.mark.filterwarnings("error", "ignore:.*no feasible genome")
@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.slow] if n % 71 else []) for n, c in enumerate(RUNNING)],
    ids=name_of,
)
def test_what_always_holds(case, tmp_path):
    with jax.enable_x64(case["x64"]):
        problem, sweep = problem_of(case)
        whole = run(case, problem, sweep, batch_size=2 * case["trials"])
        options = {"batch_size": 1, "checkpoint": tmp_path if case["resume"] else None}
        if case["resume"]:
            run(case, problem, sweep, 5, **options)
        assert run(case, problem, sweep, **options).identical(whole)
        if case["merged"]:
            numbers = (range(trial, trial + 1) for trial in reversed(range(case["trials"])))
            parts = [run(case, problem, sweep, trials=own, batch_size=1) for own in numbers]
            assert jaxga.merge(parts).identical(whole)
        for shift in (0, 1) if case["sweep"] else (0,):
            cell = whole.isel(dict.fromkeys(whole.instance.dims[:-1], shift))
            for trial in range(case["trials"]):
                check_trial(case, problem.space, cell.isel(trial=trial), shift)


@pytest.mark.thorough(but_first=True)
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.slow] if n % 3 else []) for n, c in enumerate(REFUSED)],
    ids=name_of,
)
def test_what_does_not_fit_is_refused_with_a_mend(case):
    with (
        jax.enable_x64(case["x64"]),
        pytest.raises(jaxga.InputError, match=r"jaxga\.\w+|Run it by itself"),
    ):
        run(case, *problem_of(case))
