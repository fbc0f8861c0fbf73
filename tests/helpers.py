import itertools
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from click.testing import CliRunner
from scipy import stats

from jaxga._cli.main import main
from jaxga._engine.group import groups_of
from jaxga._engine.host import HostFitness
from jaxga._engine.program import BatchProgram
from jaxga._engine.run import plan_of
from jaxga._engine.traced import Traced
from jaxga._kernels import random

ROOT = Path(__file__).parents[1]
ALPHA = 1e-4
"""The level of each statistical test. Their seeds are fixed, and were not chosen."""


def all_genomes(length):
    return np.array(list(itertools.product([False, True], repeat=length)))


def random_bits(*shape, seed=0):
    return np.random.default_rng(seed).random(shape) < 0.5


def draws(function, count):
    """Stack `function(stream)` over many keys."""
    keys = random.fold_in(random.key_data(0), np.arange(count))
    return jax.device_get(jax.jit(jax.vmap(lambda key: function(random.Stream(key))))(keys))


def assert_distribution(outcomes, probabilities):
    """Hold outcomes, whole numbers, against their exact probabilities by a chi-squared test."""
    probabilities = np.asarray(probabilities, float)
    counts = np.bincount(np.ravel(outcomes), minlength=len(probabilities))
    assert len(counts) == len(probabilities)
    assert not counts[probabilities == 0].any(), "an impossible outcome came up"
    expected = probabilities * counts.sum()
    common, rare = expected >= 5, (expected > 0) & (expected < 5)
    seen, due = list(counts[common]), list(expected[common])
    if rare.any():
        seen, due = [*seen, counts[rare].sum()], [*due, expected[rare].sum()]
    if len(seen) > 1:
        assert stats.chisquare(seen, due).pvalue > ALPHA


def codes(bits):
    """Rows of bits as numbers, in the order of `all_genomes`."""
    return np.asarray(bits).astype(int) @ (1 << np.arange(np.shape(bits)[-1])[::-1])


def traced(algorithm, problem, **options):
    """What a run with one group traces."""
    (group,) = groups_of(plan_of(algorithm, problem, **options))
    if problem.on_host:
        return HostFitness(group, None).guess
    return Traced(group)


def compiled_chunk(algorithm, problem, **options):
    """The program that advances all of a run's trials together."""
    found = traced(algorithm, problem, **options)
    program = BatchProgram(found, found.group.plan.devices[:1], 1, len(found.group))
    return next(program.compilations(starts=False))()


def invoke(*arguments):
    """Run a command in this process. Anything but a clean exit is raised."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def start(*arguments, **environment):
    """Python in a process of its own, on the CPU."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"JAX_PLATFORMS": "cpu"} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, timeout=200):
    """The exit code, output and errors of a process, which is killed if it overstays."""
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    return process.returncode, out, err


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, *processes):
    deadline = time.monotonic() + 150
    while not condition():
        assert all(process.poll() is None for process in processes), finish(processes[0])
        assert time.monotonic() < deadline
        time.sleep(0.002)
