from work import front

import jaxga

problem = jaxga.problems.from_host(front, jaxga.spaces.Reals(-2, 2, 4), objectives=2, minimise=True)
results = jaxga.run(jaxga.NSGA2(), problem, max_evaluations=10_000)
print(results.front_fitness.sum("objective").mean().item())
