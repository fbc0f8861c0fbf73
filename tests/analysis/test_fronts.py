import math

import numpy as np
import pytest
import xarray as xr
from cases.fronts import traded
from PIL import Image

import jaxga
from jaxga import analysis

INF = math.inf


def test_hypervolume_names_its_limit():
    with pytest.raises(jaxga.InputError, match="at most 31 objectives"):
        analysis.hypervolume(fronts(np.zeros((1, 1, 32)), [True] * 32), np.ones(32))


def fronts(values, minimised):
    values = np.array(values, float)
    sizes = (~np.isnan(values[..., 0])).sum(1)
    return xr.Dataset(
        {
            "front_fitness": (("trial", "member", "objective"), values),
            "front_size": ("trial", sizes),
            "mean_fitness": ("trial", 0 * sizes),
            "generations_run": ("trial", 0 * sizes),
        },
        {"objective": np.arange(len(minimised)), "minimised": ("objective", minimised)},
    )


def test_indicators_and_attainment_in_mixed_directions():
    run = fronts([[[1, 1], [3, 4]], [[2, 2], [np.nan] * 2], [[np.nan] * 2] * 2], [True, False])
    assert analysis.hypervolume(run, [4, 0]).values.tolist() == [6, 4, 0]
    assert analysis.igd_plus(run, [[1, 2], [3, 4]]).values.tolist() == [0.5, 1.5, INF]
    assert analysis.attainment(run, [33, 66, 100]).values.tolist() == [
        [1, 1, 33],
        [2, 2, 33],
        [3, 4, 33],
        [2, 1, 66],
        [3, 2, 66],
    ]
    assert analysis.summary(
        run.assign(evaluations=run.generations_run), reference=[4, 0]
    ).hypervolume.item() == pytest.approx(10 / 3)
    assert analysis.compare(
        run, run.isel(trial=[0, 0]), "hypervolume", reference=[4, 0]
    ).difference == pytest.approx(-8 / 3)
    assert len(analysis.plot_attainment(run).lines) == 2


@pytest.mark.thorough
def test_tables_compromises_and_pictures_of_a_front(tmp_path):
    run = traded()
    table = analysis.front_table(run)
    assert (list(table), len(table)) == (["trial", "member", "gain", "loss", "genome"], 9)
    assert analysis.compromise(run).genome.tolist() == [4, 3, 1]
    assert analysis.compromise(run, [1, 0.1]).gain == 8
    assert analysis.compromise(run, {"loss": 0.1, "gain": 1}).gain == 8
    assert analysis.hypervolume(run, {"loss": 9, "gain": 0}).equals(
        analysis.hypervolume(run, [0, 9])
    )
    with pytest.raises(jaxga.InputError, match="keys gain, loss"):
        analysis.compromise(run, {"gain": 1, "cost": 1})
    ax = analysis.plot_front(run, 0)
    assert (ax.lines[0].get_xydata().tolist(), ax.get_ylabel()) == (
        [[8, 5], [7, 2], [6, 1]],
        "loss (min)",
    )
    assert analysis.plot_front(fronts([np.eye(3)], [True] * 3)).name == "3d"
    assert (
        np.nansum(analysis.plot_front(fronts([5 * np.eye(4)], [True] * 4)).lines[0].get_ydata())
        == 4
    )
    analysis.animate_front(run.isel(recorded_generation=slice(3)), tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 3
