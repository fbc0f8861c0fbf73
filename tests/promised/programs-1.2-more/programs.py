"""More programs written against release 1.2, and run under it, as in `programs-1.2`."""

from pathlib import Path

import jaxga
from jaxga import problems

HERE = Path(__file__).parent

PROGRAMS = {
    # Some loci start beside a bound, though the optimum lies inside.
    "bounded": lambda: {"algorithm": jaxga.SNES(8), "problem": problems.sphere(40)},
    # The QD-score is a sum short enough for XLA to fuse.
    "centroids": lambda: {
        "algorithm": jaxga.MAPElites(16, features={"x": (0, 1), "y": (0, 1)}, centroids=20),
        "problem": problems.from_function(
            lambda x: jaxga.Outcome(-x.var(), extras={"x": x[0], "y": x[1]}), [(0, 1)] * 3
        ),
    },
}


def run(name, generations, **options):
    return jaxga.run(**PROGRAMS[name](), key=5, trials=2, generations=generations, **options)


if __name__ == "__main__":
    for name in PROGRAMS:
        jaxga.save(run(name, 4, checkpoint=HERE / name), HERE / f"{name}.nc")
        (HERE / name / "lock").unlink(missing_ok=True)
