import jax.numpy as jnp
import numpy as np
import pytest
from helpers import invoke

import jaxga
from jaxga import Outcome, analysis, problems, spaces
from jaxga.algorithms import _emitters

pytestmark = pytest.mark.usefixtures("lenient")


class Spy(jaxga.Algorithm):
    """A random search that remembers the fitness that it was told, and where it started."""

    def start(self, state):
        return {"told": jnp.zeros(self.population_size), "first": state.genomes[0]}

    def breed(self, key, state, fitness):
        return state.space.sample(key, self.population_size), state.memory | {
            "told": fitness.values
        }


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize(("rate", "shift", "sign"), [(0.6, 0, 1), (1, 0, 1), (0.6, 1e9, -1)])
def test_an_emitter_is_told_each_genomes_lead_over_its_cells_threshold(
    rate, shift, sign, monkeypatch
):
    monkeypatch.setattr(_emitters, "_PATIENCE", 2)
    elites = jaxga.MAPElites(
        features={"x": (0, 1, 4)}, offset=shift, emitter=Spy(3), emitters=2, learning_rate=rate
    )
    state, thresholds, restarts = elites.init(0, spaces.Reals(0, 1, 2)), np.zeros(4), []
    idle_for = np.zeros(2, int)
    for key in range(20):
        x, gains = np.asarray(elites.ask(state), float).T
        outcome = Outcome(shift + sign * gains, extras={"x": x})
        state, _ = elites.tell(key, state, outcome, minimise=sign < 0)
        cells = (4 * x).astype(int)
        leads = gains - thresholds[cells]
        for cell in set(cells[leads > 0]):
            for _ in range(np.sum((cells == cell) & (leads > 0))):
                thresholds[cell] += rate * (gains[cells == cell].max() - thresholds[cell])
        memory = state.memory["emitters"]
        leads = leads.reshape(2, 3)
        idle_for = np.where(leads.max(1) > 0, 0, idle_for % 2 + 1)
        for own, idle, told, first in zip(
            leads, idle_for, memory["told"], memory["first"], strict=True
        ):
            restarts.append(idle == 2)
            np.testing.assert_allclose(told, own * (not restarts[-1]), atol=1e-6)
            assert not restarts[-1] or first.tolist() in state.memory["map_genome"].genomes.tolist()
    assert any(restarts) and not all(restarts)


def bowl(x):
    return Outcome(-((x - 1) ** 2).sum() - 5, extras={"halves": x.reshape(2, -1).sum(1)})


@pytest.mark.slow
def test_cma_mae_fills_a_map_that_small_random_steps_do_not_even_if_the_offset_is_too_high():
    problem = problems.from_function(bowl, spaces.Around(np.zeros(20), 0.1))
    features = {"halves": [(-30, 30, 20)] * 2}
    plain, emitted = (
        jaxga.run(jaxga.MAPElites(24, features, **own), problem, generations=400)
        for own in (
            {"crossover": jaxga.IsoLineCrossover()},
            {"emitter": jaxga.CMAES(12), "emitters": 2, "learning_rate": 0.1},
        )
    )
    assert emitted.map_fitness.dims == ("trial", "halves_0", "halves_1")
    assert emitted.coverage[0, -1] > 2 * plain.coverage[0, -1]
    cell = emitted.isel(trial=0).sel(halves_0=9, halves_1=-4, method="nearest")
    halves = analysis.genome(cell, problem).reshape(2, -1).sum(1)
    assert abs(halves - [cell.halves_0, cell.halves_1]).max() <= 1.5


@pytest.mark.thorough
def test_an_experiment_file_names_a_map_with_emitters(tmp_path):
    (tmp_path / "arm.toml").write_text("""
        generations = 3
        problem = { kind = "arm", length = 4 }
        [algorithm]
        kind = "MAPElites"
        features = { tip = [[0, 1, 5], [0, 1, 6]] }
        emitter = { kind = "SNES", population_size = 4 }
        """)
    assert invoke("run", tmp_path / "arm.toml", "--out", tmp_path).exit_code == 0
    results = jaxga.load(tmp_path / "arm.nc")
    assert results.map_fitness.shape == (1, 5, 6) and results.evaluations == 3 * 15 * 4
    angles = 2 * np.pi * results.best_genome.values[0] - np.pi
    tip = np.exp(1j * angles.cumsum()).mean() / 2 + 0.5 + 0.5j
    np.testing.assert_allclose(results["best_extras.tip"][0], [tip.real, tip.imag], atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"emitter": jaxga.CMAES}, "emitter must be such as"),
        ({"emitter": jaxga.CMAES(), "mutation_rate": 0.1}, "Give it the operators"),
        ({"emitter": jaxga.PBIL()}, "PBIL searches Bits"),
        ({"features": {"tip": [(0, 1, 2)] * 3}}, "'tip' must be 3 numbers"),
    ],
)
def test_bad_input(settings, message):
    settings = {"features": {"tip": [(0, 1, 2)] * 2}} | settings
    with pytest.raises(jaxga.InputError, match=message):
        jaxga.run(jaxga.MAPElites(**settings), problems.arm(3), generations=1)
