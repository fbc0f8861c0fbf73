from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize
from work import front


class Front(ElementwiseProblem):
    def _evaluate(self, x, out, *args, **kwargs):
        out["F"] = list(front(x))


problem = Front(n_var=4, n_obj=2, xl=-2, xu=2)
print(minimize(problem, NSGA2(), ("n_eval", 10_000), seed=0).F.sum(1).mean())
