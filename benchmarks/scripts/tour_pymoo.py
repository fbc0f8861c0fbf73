from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.operators.crossover.ox import OrderCrossover
from pymoo.operators.mutation.inversion import InversionMutation
from pymoo.operators.sampling.rnd import PermutationRandomSampling
from pymoo.optimize import minimize
from pymoo.problems.functional import FunctionalProblem
from work import tour

problem = FunctionalProblem(50, tour, xl=0, xu=49, vtype=int)
ga = GA(
    sampling=PermutationRandomSampling(), crossover=OrderCrossover(), mutation=InversionMutation()
)
print(minimize(problem, ga, ("n_eval", 20_000), seed=0).F[0])
