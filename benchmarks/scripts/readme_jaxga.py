import jaxga

problem = jaxga.problems.from_function(lambda genome: (genome[1:] != genome[:-1]).sum(), length=100)
ga = jaxga.SGA(population_size=200, mutation_rate=0.005)
results = jaxga.run(ga, problem, key=0, trials=20, generations=150)
print(results.best_genome_fitness.max().item())
