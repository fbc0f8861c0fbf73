"""What many trials cost: the host's time beside an accelerator, and tiny trials on a CPU."""

import cProfile
import pstats
import statistics
import sys
import time
from unittest import mock

import common
import jax

import jaxga
from jaxga import problems
from jaxga._engine.batch import Batch
from jaxga._engine.driver import Driver
from jaxga._engine.program import BatchProgram
from jaxga._engine.run import plan_of


def host_seconds(algorithm, problem, trials, generations=96):
    """The host's time for a generation, if the accelerator took none.

    The engine runs as it does for a GPU. A first run notes what each chunk returned, and later
    ones get that back at once. The first generations cost most, as they have most improvements.
    """
    noted, spent, advance, launch = [], [], Batch.advance, BatchProgram.advance
    options = {"trials": trials, "batch_size": trials, "generations": generations}

    def run(chunk):
        driver = Driver(plan := plan_of(algorithm, problem, **options))
        plan.platform = "gpu"  # A generation is now traced, with the CPU's quicker kernels.
        spent.append(0)
        with (
            mock.patch.object(Batch, "advance", timed),
            mock.patch.object(BatchProgram, "advance", chunk),
        ):
            driver.results()

    def timed(batch, *args):
        began = time.perf_counter()
        advance(batch, *args)
        spent[-1] += time.perf_counter() - began - batch.overhead

    def noting(*args):
        carry, outputs = launch(*args)
        noted.append(([array.copy() for array in carry], outputs))  # The carry will be donated.
        return carry, outputs

    run(noting)
    for _ in range(5):
        replies = iter(noted)
        run(lambda *_, replies=replies: next(replies))
    return statistics.median(spent[1:]) / generations


def calls_for_each_trial():
    def calls(trials):
        with cProfile.Profile() as profile:
            jaxga.run(
                jaxga.SGA(12), problems.onemax(24), trials=trials, batch_size=trials, generations=60
            )
        return pstats.Stats(profile).total_calls

    few, many = [calls(trials) for trials in (100, 1100) * 2][2:]
    return (many - few) / 1000


def against_a_bare_vmap():
    ga, problem = jaxga.SGA(12), problems.onemax(24)

    def step(state, key):
        state, info = ga.step(key, state, problem)
        return state, (info.mean_fitness, info.best_fitness)

    def trial(key):
        return jax.lax.scan(step, ga.init(key, problem), jax.random.split(key, 60))[1]

    bare, keys = jax.jit(jax.vmap(trial)), jax.random.split(jax.random.key(0), 20_000)
    actions = [
        lambda: jaxga.run(ga, problem, trials=len(keys), generations=60),
        lambda: jax.block_until_ready(bare(keys)),
    ]
    return common.ratios(*(times[1:] for times in common.interleaved(actions, 8)))


def a_million():
    arguments = jaxga.MuPlusLambda(), problems.leading_ones(20)
    took = common.seconds(jaxga.run, *arguments, trials=10**6, target=20, history=False)
    return f"{took:.1f} s, {common.peak_megabytes():,.0f} MB"


def main():
    million = common.child(__file__, "million").communicate()[0].strip()
    common.pin()
    common.as_if_long()
    host = [f"{1000 * host_seconds(*common.ours('f1'), n):.3f}" for n in (20, 200, 1000)]
    rows = [
        ["the host's ms for a generation of 20, 200 and 1,000 trials of U on f1", ", ".join(host)],
        ["Python calls for each further trial in a batch", f"{calls_for_each_trial():.1f}"],
        ["20,000 small trials, against a bare vmap's time", common.spread(against_a_bare_vmap())],
        ["a million trials of the (1+1) EA on all cores, compiling included", million],
    ]
    common.table("trials", ["measure", "value"], rows)


if __name__ == "__main__":
    print(a_million()) if sys.argv[1:] else main()
