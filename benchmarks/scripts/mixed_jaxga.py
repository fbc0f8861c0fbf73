from work import OFFSETS, mixed

import jaxga
from jaxga import spaces

space = {
    "x": spaces.Reals(-5, 5),
    "y": spaces.Reals(-5, 5),
    "n": spaces.Integers(-50, 50),
    "on": spaces.Choices([False, True]),
    "kind": spaces.Choices(list(OFFSETS)),
}
problem = jaxga.problems.from_host(lambda genome: mixed(**genome), space, minimise=True)
print(jaxga.run(jaxga.GA(), problem, max_evaluations=5_000).best_genome_fitness.item())
