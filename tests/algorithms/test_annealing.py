import jax.numpy as jnp
import numpy as np
from helpers import all_genomes, assert_distribution, codes

import jaxga
from jaxga import problems, spaces


def test_annealing_at_one_temperature_has_boltzmanns_distribution():
    costs, annealing = np.array([0, 3, 1, 2, 5, 0, 2, 1]), jaxga.SimulatedAnnealing(4000, 1.5)
    problem = problems.from_function(
        lambda g: jnp.asarray(costs)[g.astype("int32") @ np.array([4, 2, 1], "i4")],
        3,
        minimise=True,
    )
    state = annealing.init(0, problem, all_genomes(3))
    for key in range(200):
        state, _ = annealing.step(key, state, problem)
    weights = np.exp(-costs / 1.5)
    assert_distribution(codes(state.memory["current"].genomes), weights / weights.sum())


def test_the_steered_temperature_follows_the_scale_of_the_fitness():
    """Every loss is 1 step, so a share p of them is taken at the temperature step / -ln p."""
    for step in (1e-6, 1e6):
        problem = problems.from_host(lambda g, s=step: s * g.sum(1), 20, batched=True)
        results = jaxga.run(jaxga.SimulatedAnnealing(50, cooling=1000), problem, generations=1000)
        due = 0.05 * 0.01 ** np.array([0.1, 0.5])
        np.testing.assert_allclose(results.temperature[0, [100, 500]], step / -np.log(due), 0.1)


def test_a_mixed_move_is_each_of_three_as_often():
    moves = (jaxga.InversionMutation(), jaxga.InsertionMutation(), jaxga.SwapMutation())
    start, space = np.tile(np.arange(5), (30_000, 1)), spaces.Permutations(5)

    def outcomes(move):
        return np.asarray(jaxga.operators.mutate(0, start, 1, move, space=space)) @ 5 ** np.arange(
            5
        )

    # Each move has 20 equally likely pairs of places, so these shares round to the exact ones.
    shares = [np.round(np.bincount(outcomes(move), minlength=5**5) / 1500) / 20 for move in moves]
    assert_distribution(outcomes(jaxga.MixedMoveMutation()), np.mean(shares, 0))
