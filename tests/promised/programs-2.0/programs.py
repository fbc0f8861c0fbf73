"""Programs written against release 2.0, in its public names.

Run under that release, this file wrote the files beside it.
"""

from pathlib import Path

import numpy as np

import jaxga
from jaxga import problems, spaces

HERE = Path(__file__).parent
X = np.linspace(1, 3, 12).reshape(6, 2)


def misfit(genome):
    return ((genome["gain"] * genome["rule"](X) - X[:, 0] ** 3) ** 2).sum()


PROGRAMS = {
    "regression": lambda: {
        "algorithm": jaxga.GA(8, selection=jaxga.LexicaseSelection()),
        "problem": problems.regression(X, X[:, 0] * X[:, 1], ["+", "*", "sin"], max_nodes=9),
    },
    "tree-in-a-dict": lambda: {
        "algorithm": jaxga.MuPlusLambda(4, parents=2),
        "problem": problems.from_host(
            misfit,
            {"rule": spaces.Trees(["+", "*"], ["a", "b"], 7), "gain": spaces.Reals(0, 2, ())},
            minimise=True,
        ),
    },
    "low-rank": lambda: {
        "algorithm": jaxga.OpenES(6, rank=1),
        "problem": problems.from_function(
            lambda model: -((X @ model["w"]) ** 2).sum(), spaces.Around({"w": np.ones((2, 3))})
        ),
    },
    "ancestry": lambda: {
        "algorithm": jaxga.MuCommaLambda(6, parents=2),
        "problem": problems.jump(12, 2),
        "record": ["parents"],
    },
    "bbob": lambda: {"algorithm": jaxga.CMAES(6), "problem": problems.bbob(8, 3, 2)},
}


def run(name, generations, **options):
    return jaxga.run(**PROGRAMS[name](), key=5, trials=2, generations=generations, **options)


if __name__ == "__main__":
    for name in PROGRAMS:
        jaxga.save(run(name, 4, checkpoint=HERE / name), HERE / f"{name}.nc")
        (HERE / name / "lock").unlink(missing_ok=True)
