from work import fit

import jaxga

problem = jaxga.problems.from_host(fit, jaxga.spaces.Reals(0, 5, 4), minimise=True)
print(jaxga.run(jaxga.DE(), problem, max_evaluations=6_000).best_genome_fitness.item())
