from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.optimize import minimize
from pymoo.problems.functional import FunctionalProblem
from work import fit

print(minimize(FunctionalProblem(4, fit, xl=0, xu=5), DE(50), ("n_eval", 6_000), seed=0).F[0])
