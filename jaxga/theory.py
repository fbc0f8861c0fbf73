"""Schema theory: the fitness signal of a schema, and the paper's closed forms.

A schema is a dict from 0-based loci to bits: `{0: 1, 5: 0}`. Stages and steps count from 1.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxga import _kernels
from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._kernels import random
from jaxga._tracing.node import replace
from jaxga.problems._problem import Problem
from jaxga.problems._staircase import Staircase

__all__ = [
    "Estimate",
    "conditional_signal",
    "mutational_drag",
    "signal",
    "signal_to_noise",
    "stage",
    "stage_signal",
    "step",
    "step_signal",
]

Schema = Mapping[int, int]

_MAX_FREE_LOCI = 24
_BLOCK_BITS = 2**22


class Estimate(NamedTuple):
    """A value and its standard error, which is 0 if it was found by enumeration."""

    value: float
    error: float


def signal(
    problem: Problem, schema: Schema, *, samples: int | None = None, key: random.Key = 0
) -> Estimate:
    """The expected fitness of a genome drawn uniformly from the schema.

    Args:
        problem: any problem.
        schema: the defining loci and their bits.
        samples: how many random genomes to average. None enumerates the schema, which may have
            up to 24 free loci.
        key: the seed for sampling.

    >>> from jaxga import problems, theory
    >>> theory.signal(problems.onemax(4), {0: 1, 1: 1})
    Estimate(value=3.0, error=0.0)
    """
    loci = [checks.whole("a schema's locus", locus, 0, problem.length - 1) for locus in schema]
    if not set(schema.values()) <= {0, 1}:
        raise InputError(f"A schema's bits must be 0 or 1, not {dict(schema)}.")
    free = np.setdiff1d(np.arange(problem.length), loci)
    if samples is None:
        problem = _exact(problem, len(free))
    count = 2 ** len(free) if samples is None else checks.whole("samples", samples, 2)
    block = min(count, max(1, _BLOCK_BITS // problem.length))
    values = []
    for start in range(0, count, block):
        rows, block_key = (
            min(block, count - start),
            random.fold_in(np.asarray(random.key_data(key)), start),
        )
        if samples is None:
            words = np.arange(start, start + rows, dtype=np.uint32)[:, None]
        else:
            words = random.host_words(block_key, (rows, _kernels.words_for(len(free))))
        genomes = np.zeros((rows, problem.length), bool)
        genomes[:, free] = _kernels.unpack(words.astype(np.uint32), len(free))
        genomes[:, loci] = list(schema.values())
        values.append(np.asarray(problem.evaluate(genomes, block_key), np.float64))
    fitness = np.concatenate(values)
    error = 0.0 if samples is None else float(fitness.std(ddof=1)) / math.sqrt(count)
    return Estimate(float(fitness.mean()), error)


def conditional_signal(
    problem: Problem,
    schema: Schema,
    given: Schema,
    *,
    samples: int | None = None,
    key: random.Key = 0,
) -> Estimate:
    """What `schema` adds to the signal of `given`. The two must share no locus."""
    if shared := sorted(set(schema) & set(given)):
        raise InputError(f"The two schemata must share no locus, but both define {shared}.")
    keys = random.fold_in(np.asarray(random.key_data(key)), np.arange(2))
    both = signal(problem, {**given, **schema}, samples=samples, key=keys[0])
    base = signal(problem, given, samples=samples, key=keys[1])
    return Estimate(both.value - base.value, math.hypot(both.error, base.error))


def signal_to_noise(
    problem: Problem,
    schema: Schema,
    given: Schema | None = None,
    *,
    noise: float | None = None,
    samples: int | None = None,
    key: random.Key = 0,
) -> Estimate:
    """The signal, or the conditional signal, over the standard deviation of the `noise`.

    A staircase knows its own noise.
    """
    noise = problem.noise if noise is None and isinstance(problem, Staircase) else noise
    if noise is None or checks.real("noise", noise, 0) == 0:
        raise InputError("A signal-to-noise ratio needs noise above 0. Pass noise=.")
    if given is None:
        found = signal(problem, schema, samples=samples, key=key)
    else:
        found = conditional_signal(problem, schema, given, samples=samples, key=key)
    return Estimate(found.value / noise, found.error / noise)


def stage(problem: Problem, number: int, staircase: int = 0) -> dict[int, int]:
    """The schema of one stage of a staircase."""
    stairs = _staircase(problem, number)
    row = checks.whole("staircase", staircase, 0, len(stairs.loci) - 1), number - 1
    loci, values = np.asarray(stairs.loci)[row], np.asarray(stairs.values)[row]
    return {int(locus): int(bit) for locus, bit in zip(loci, values, strict=True)}


def step(problem: Problem, number: int, staircase: int = 0) -> dict[int, int]:
    """The schema of a step: that stage and all before it."""
    _staircase(problem, number)
    stages = (stage(problem, earlier + 1, staircase) for earlier in range(number))
    return {locus: bit for schema in stages for locus, bit in schema.items()}


def step_signal(problem: Problem, number: int) -> float:
    """The signal of step i is i * increment (the paper's Lemma 1)."""
    return number * _staircase(problem, number).increment


def stage_signal(problem: Problem, number: int) -> float:
    """The signal of stage i is increment / 2**(order * (i - 1)) (the paper's Theorem 1)."""
    stairs = _staircase(problem, number)
    return math.ldexp(stairs.increment, -stairs.loci.shape[2] * (number - 1))


def mutational_drag(mutation_rate: float, loci: int) -> float:
    """The chance that mutation knocks a genome out of a schema with that many defining loci."""
    rate = checks.real("mutation_rate", mutation_rate, 0, 1)
    return 1 - (1 - rate) ** checks.whole("loci", loci, 0)


def _staircase(problem: Problem, number: int) -> Staircase:
    if not isinstance(problem, Staircase):
        raise InputError(f"Only a staircase has stages and steps, not {problem!r}.")
    checks.whole("number", number, 1, problem.loci.shape[1])
    return problem


def _exact(problem: Problem, free: int) -> Problem:
    """The problem without its noise, if it can be enumerated."""
    if free > _MAX_FREE_LOCI:
        raise InputError(f"{free} free loci are too many to enumerate. Pass samples=.")
    if isinstance(problem, Staircase):
        return replace(problem, noise=0.0)
    if problem.noisy:
        raise InputError("Enumeration cannot remove this problem's noise. Pass samples=.")
    return problem
