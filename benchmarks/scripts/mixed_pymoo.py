from pymoo.core.mixed import MixedVariableGA
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Binary, Choice, Integer, Real
from pymoo.optimize import minimize
from work import OFFSETS, mixed


class Mixed(ElementwiseProblem):
    def _evaluate(self, genome, out, *args, **kwargs):
        out["F"] = mixed(**genome)


space = {
    "x": Real(bounds=(-5, 5)),
    "y": Real(bounds=(-5, 5)),
    "n": Integer(bounds=(-50, 50)),
    "on": Binary(),
    "kind": Choice(options=list(OFFSETS)),
}
print(minimize(Mixed(vars=space), MixedVariableGA(100), ("n_eval", 5_000), seed=0).F[0])
