"""One of the README's 20 trials, with a vectorised function. All 20 would take 20 times as long."""

from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import Problem
from pymoo.operators.crossover.ux import UniformCrossover
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.sampling.rnd import BinaryRandomSampling
from pymoo.optimize import minimize


class Differing(Problem):
    def _evaluate(self, genomes, out, *args, **kwargs):
        out["F"] = -(genomes[:, 1:] != genomes[:, :-1]).sum(1)


ga = GA(
    200,
    sampling=BinaryRandomSampling(),
    crossover=UniformCrossover(),
    mutation=BitflipMutation(prob_var=0.005),
    eliminate_duplicates=False,
)
problem = Differing(n_var=100, xl=0, xu=1, vtype=bool)
print(-minimize(problem, ga, ("n_gen", 150), seed=0).F[0])
