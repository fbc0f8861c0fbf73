from work import tour

import jaxga

problem = jaxga.problems.from_host(tour, jaxga.spaces.Permutations(50), minimise=True)
print(jaxga.run(jaxga.GA(), problem, max_evaluations=20_000).best_genome_fitness.item())
