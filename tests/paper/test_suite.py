from helpers import ROOT

from jaxga._experiments.experiment import Experiment
from jaxga._paper.suite import MAIN


def test_the_papers_settings():
    plans = {name: Experiment.read(ROOT / "experiments" / f"{name}.toml").plan() for name in MAIN}
    assert len(plans) == 7
    for name, plan in plans.items():
        ga, problem = plan.algorithms[0], plan.problems[0]
        on = name.partition("-")[2]
        sizes = {"f1": (500, 200, 5000), "f2": (500, 2000, 1000), "": (200, 10_000, 4000)}[on]
        assert (ga.population_size, problem.length, plan.rules.generations) == sizes
        assert (ga.mutation_rate, len(plan.numbers)) == (0.003, 20)
        assert (ga.crossover is None, ga.clamping is not None) == (name[0] == "m", "c" in name)
    assert len(set(plans["q"].fingerprints)) == 20
    assert plans["q"].fingerprints.tolist() == plans["qc"].fingerprints.tolist()
