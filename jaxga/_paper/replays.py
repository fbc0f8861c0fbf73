"""Many trials that go on from one saved population, and so share a genetic background."""

import dataclasses

import numpy as np
from jax import Array

from jaxga._common.checks import Unchecked
from jaxga._engine.driver import Driver
from jaxga._engine.plan import Plan
from jaxga._engine.run import plan_of
from jaxga._experiments.experiment import Experiment
from jaxga.algorithms._state import State
from jaxga.algorithms.sga import SGA
from jaxga.typing import PyTree


class Resumed(SGA, trusted=True):
    """An SGA whose loci have been flagged for int32[length] generations already."""

    flagged_for: Array = dataclasses.field(kw_only=True)

    def start(self, state: State) -> PyTree:
        return {"flagged_for": self.flagged_for}


class Replays(Experiment):
    """Its trials all start from what one trial of the experiment has after `saved_after`.

    The clamped loci stay clamped. Planted loci are drawn afresh, since they have long fixed.
    """

    saved_after: int

    def plan(self, **options: Unchecked) -> Plan:
        once = {"trials": 1, "generations": self.saved_after, "record_every": self.saved_after - 1}
        once_plan = Experiment.plan(
            self.model_copy(update=once | {"record": ["clamped", "final_population"]}),
            device=options.get("device"),
            progress=False,
        )
        saved, ga = Driver(once_plan).results(), once_plan.algorithms[0]
        assert isinstance(ga, SGA) and ga.clamping
        genomes, clamped = saved.final_population.values[0], saved.clamped.values[0, -1]
        first = genomes.shape[1] - self.problem["k"] * self.problem.get("planted", 0)
        genomes[:, first:] = np.random.default_rng(self.seed).random(genomes[:, first:].shape) < 0.5
        clamped[first:] = False
        return plan_of(
            Resumed(**vars(ga), flagged_for=np.int32(ga.clamping.flag_period) * clamped),
            once_plan.problems[0],
            key=self.seed + 1,
            trials=int(self.trials),
            generations=self.generations,
            genomes=genomes,
            record=self.record,
            record_every=self.record_every,
            **options,
        )
