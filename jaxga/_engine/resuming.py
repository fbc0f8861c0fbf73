"""Whether a resumed run has the checkpoint's problem. Its values outweigh its code."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from jaxga._common.digests import difference
from jaxga._engine import cluster
from jaxga._engine.group import Group
from jaxga._engine.host import HostFitness
from jaxga._engine.traced import Traced
from jaxga._results import evidence, study
from jaxga._results.study import Json
from jaxga._results.trials import Trials
from jaxga.problems._problem import Problem, context_of, evaluate
from jaxga.spaces import Packed
from jaxga.typing import PyTree


def other_problem(
    groups: Mapping[Traced, Trials],
    fitnesses: Mapping[Group, HostFitness],
    replayed: Callable[[], list[Trials]],
    saved: Json,
) -> str | None:
    """What shows that the restored trials are of another problem, if anything does.

    Args:
        replayed: runs generation 0 again.
        saved: the checkpoint's settings.
    """
    plan, is_python = next(iter(groups)).group.plan, bool(fitnesses)
    old, new = study.problem_code(saved), study.problem_code(plan.settings)
    path = difference(old, new)
    # A Python function may read a file. The fingerprint is that of the first trial's problem.
    is_sure = not (is_python or path or saved["problem_per_trial"]) and old.keys() == new.keys()
    if is_sure or not study.has_users_problem(plan.settings):
        return None
    each = (
        _has_new_value(traced, own, fitnesses.get(traced.group)) for traced, own in groups.items()
    )
    if cluster.gather(np.array([cluster.on_all_processes(lambda: any(each))], np.int32)).any():
        return "the problem now gives a trial's best genome another value or extra"
    is_batched = is_python and any(own.arguments().get("batched") for own in plan.problems)
    if plan.recording.history and (path or (is_batched and old)):
        pairs = zip(groups.values(), replayed(), strict=True)
        if any(evidence.has_new_start(*pair, is_python) for pair in pairs):
            return "the problem now gives the first generation other values"
    elif path and not all(map(_is_repeatable, plan.problems)):
        return f"the code or data of {path} has changed"
    return None


def _is_repeatable(problem: Problem) -> bool:
    """Whether a genome's value depends on nothing else."""
    return not (problem.noisy or problem.arguments().get("batched")) and context_of(problem) is None


def _has_new_value(traced: Traced, trials: Trials, fitness: HostFitness | None) -> bool:
    group = traced.group

    def in_jax(problem: Problem, words: PyTree) -> np.ndarray:
        with group.settings():
            return np.asarray(evaluate(0, problem, Packed(words[None], problem.space)).rows[0])

    for trial in np.flatnonzero(cluster.is_local(group.places) & (trials.generation > 0)).tolist():
        problem = group.plan.problems[group.plan.problem_of[group.places[trial]]]
        score = functools.partial(in_jax, problem)
        if fitness:
            score = functools.partial(fitness.row_now, trial, traced.layout)
        if _is_repeatable(problem) and evidence.has_new_value(trials, trial, score, bool(fitness)):
            return True
    return False
