"""Symbolic regression on one core, beside Operon and gplearn.

`regression.py speed` times whole runs. `regression.py laws` gives `solve` and Operon 20 seconds for
each law of `laws.py`, and `regression.py noise` does so with noise on every third. Each of our
searches compiles its program within that time.
"""

import ast
import multiprocessing
import sys
import time
import warnings

import common
import laws
import numpy as np

common.pin()
from gplearn import genetic
from pyoperon import sklearn as operon

import jaxga

SECONDS, ROWS, NOISE = 20, 256, 0.1
TREES, SPEED_ROWS = 1000, 1024


def solved(x, y):
    return jaxga.solve(jaxga.problems.regression(x, y), SECONDS).genome


def ours(x, y):
    with multiprocessing.get_context("spawn").Pool(1) as fresh:
        tree = fresh.apply(solved, (x, y))
    return tree, str(tree)


def operons(x, y):
    """With our functions and limit on size, a front of error against size, and tuned constants."""
    model = operon.SymbolicRegressor(
        "add,sub,mul,div,square,sqrt,exp,log,sin,cos,constant,variable",
        objectives=["r2", "length"],
        max_length=31,
        optimizer_iterations=5,
        epsilon=1e-8,
        model_selection_criterion="bayesian_information_criterion",
        generations=10**6,
        max_evaluations=2**62,
        max_time=SECONDS,
        random_state=0,
    ).fit(x, y)
    return model.predict, model.get_model_string(model.model_, 6).replace("^", "**")


def size_of(formula):
    """Its functions, inputs and numbers. Signs and the 2 of a square are free."""
    nodes = list(ast.walk(ast.parse(formula)))
    count = sum(isinstance(own, ast.BinOp | ast.Name | ast.Constant) for own in nodes)
    return count - sum(isinstance(own, ast.Pow) for own in nodes)


def recovery():
    rows = []
    for name, law in laws.REPORTED.items():
        x, y = laws.sample(law, ROWS, 0)
        found = ours(x, y), operons(x, y)
        rows.append([name, *(laws.is_recovered(law, predict) for predict, _ in found)])
        print(*rows[-1], found[0][1], flush=True)
    totals = ["all", *np.sum([row[1:] for row in rows], 0)]
    common.table("laws", ["Recovered", "jaxga", "Operon"], [*rows, totals])


def noise():
    """The error is the root mean square against the law on fresh rows, over y's deviation."""
    found = {}
    for name, law in list(laws.REPORTED.items())[::3]:
        (x, y), (fresh, truth) = laws.sample(law, ROWS, 0), laws.sample(law, 2000, 1)
        y += np.random.default_rng(2).normal(0, NOISE * y.std(), len(y))
        found[name] = []
        for predict, formula in (ours(x, y), operons(x, y)):
            errors = np.nan_to_num(predict(fresh) - truth, nan=np.inf)
            found[name] += [np.sqrt(np.mean(errors**2)) / truth.std(), size_of(formula)]
    found["median"] = np.median(list(found.values()), 0)
    rows = [[name, *(f"{own:.3g}" for own in row)] for name, row in found.items()]
    common.table("noise", ["Law", "Our error", "Our size", "Operon's", "Operon's"], rows)


def our_work(x, y):
    problem = jaxga.problems.regression(x, y, ["+", "-", "*", "/", "sin", "cos"], max_nodes=63)
    sizes = {"nodes": lambda genomes: genomes.size.sum()}
    return int(jaxga.run(jaxga.GA(TREES), problem, generations=300, measure=sizes).nodes.sum())


def gplearns_work(x, y):
    functions = "add", "sub", "mul", "div", "sin", "cos"
    model = genetic.SymbolicRegressor(
        population_size=TREES, generations=10, function_set=functions, random_state=0
    )
    return TREES * sum(model.fit(x, y).run_details_["average_length"])


def operons_work(x, y):
    """It keeps no sizes but the last, which are the largest. So this flatters it a little."""
    model = operon.SymbolicRegressor(
        "add,sub,mul,div,sin,cos,constant,variable", max_length=63, generations=300, random_state=0
    ).fit(x, y)
    size = np.mean([own.Genotype.Length for own in model.individuals_[:TREES]])
    return size * model.stats_["residual_evaluations"]


def speed():
    """Nodes times rows a second. Our first run, which compiles, is left out."""
    x, y = laws.sample(laws.REPORTED["I.37.4"], SPEED_ROWS, 0)
    our_work(x, y)

    def rate(work):
        began = time.perf_counter()
        return work(x, y) * SPEED_ROWS / (time.perf_counter() - began)

    names = {"jaxga": our_work, "gplearn": gplearns_work, "Operon": operons_work}
    each = list(zip(*([rate(own) for own in names.values()] for _ in range(3)), strict=True))
    rows = [
        [name, common.spread(own, ".2g"), common.spread(common.ratios(each[0], own))]
        for name, own in zip(names, each, strict=True)
    ]
    common.table("trees", ["Library", "Nodes x rows a second", "Ours / theirs"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"speed": speed, "laws": recovery, "noise": noise}
    for part in sys.argv[1:] or parts:
        parts[part]()
