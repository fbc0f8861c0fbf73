"""Sorting a plan's trials into groups that share a program, and a group's into batches."""

import functools
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from jaxga._checks import InputError
from jaxga._engine.batch import Batch
from jaxga._engine.group import Group
from jaxga._engine.host import HostBatch, HostGroup, stand_in
from jaxga._engine.plan import Plan
from jaxga._engine.trial import Trial
from jaxga._tracing.node import Node
from jaxga.problems._host import HostProblem


def groups_of(plan: Plan) -> list[Group]:
    """Sort trials by the program that they need."""

    @functools.cache
    def structure(node: Node) -> Hashable:
        leaves, tree = jax.tree.flatten(
            stand_in(node, 1) if isinstance(node, HostProblem) else node
        )
        return tree, tuple((np.shape(x), str(getattr(x, "dtype", type(x)))) for x in leaves)

    members: dict[Hashable, list[Trial]] = {}
    for trial in plan.trials:
        members.setdefault((structure(trial.algorithm), structure(trial.problem)), []).append(trial)
    groups = [
        HostGroup(plan, trials) if trials[0].problem.on_host else Group(plan, trials)
        for trials in members.values()
    ]
    if len({tuple(e.minimise for e in group.layout.encodings) for group in groups}) > 1:
        raise InputError("Some problems are minimised and some not. Run them apart.")
    return groups


def check_same_extras(groups: Sequence[Group]) -> None:
    """Refuse extras that cannot be stacked in one Dataset. Their sizes may differ."""
    layouts = {tuple((e.name, len(e.shape)) for e in g.layout.extras): g.layout for g in groups}
    if len(layouts) > 1:
        found = " and ".join(layout.describe_extras() for layout in layouts.values())
        raise InputError(f"The problems differ in their extras: {found}. Run them apart.")


def batches_of(group: Group, trials: Sequence[Trial]) -> list[Batch]:
    """Batches for those of the trials that are not done."""
    waiting: dict[int, list[Trial]] = {}
    for trial in trials:
        if not trial.is_done(group.plan.generations):
            waiting.setdefault(trial.generation, []).append(trial)
    parts = [
        same[first : first + group.size]
        for same in waiting.values()
        for first in range(0, len(same), group.size)
    ]
    if isinstance(group, HostGroup):
        return [HostBatch(group, part) for part in parts]
    return [Batch(group, part) for part in parts]
