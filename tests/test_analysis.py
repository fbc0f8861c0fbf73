import csv
import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import all_genomes
from PIL import Image, ImageSequence
from scipy import stats

import jaxga
from jaxga import analysis, problems

NAME = "<b>$x_1$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def results(values, **variables):
    values = np.asarray(values)
    curves = dict.fromkeys(
        ["best_fitness", "mean_fitness", "clamped_loci"], (("trial", "generation"), values)
    )
    variables = {
        "best_genome_fitness": values.max(1),
        "generations_run": [values.shape[1]] * len(values),
    } | variables
    per_trial = {name: ("trial", column) for name, column in variables.items()}
    return xr.Dataset(curves | per_trial, {"generation": np.arange(values.shape[1])})


A = results([[0, 1], [0, 4], [3, 7]], instance=["a", "b", "c"], stop_reason=["target"] * 3)


def test_curves_and_summaries():
    curve = analysis.curve(A)
    assert curve["mean"].values.tolist() == [1, 4]
    np.testing.assert_allclose(curve["error"], stats.sem(A.best_fitness))
    row = analysis.summary(A).iloc[0]
    assert (row.best_fitness, row.best_fitness_error) == (4, pytest.approx(3**0.5))


def test_the_best_trial_heeds_direction_and_constraints():
    run = results([[5], [9], [2], [1]], best_genome_violation=[0, 1, 0, 2])
    assert analysis.best_trial(run.assign_attrs(goal="maximise")).best_genome_fitness == 5
    assert analysis.best_trial(run.assign_attrs(goal="minimise")).best_genome_fitness == 2


def test_a_halted_trial_ends_the_curve_and_a_finished_one_does_not():
    for reason, length in (("target", 2), ("interrupted", 1)):
        run = results(
            A.best_fitness,
            generations_run=[1, 2, 2],
            stop_reason=[reason, "generations", "generations"],
        )
        assert analysis.curve(run).sizes["generation"] == length


def test_comparisons_pair_only_shared_instances():
    x, y = [1, 4, 7], [0, 2, 6]
    other = [[0, 6], [0, 0], [0, 2]]
    for instances, test in (
        ("cab", stats.ttest_rel(x, y)),
        ("xyz", stats.ttest_ind(x, y, equal_var=False)),
    ):
        found = analysis.compare(A, results(other, instance=list(instances)), confidence=0.9)
        assert found.paired == (instances == "cab")
        assert (found.low, found.high, found.p_value) == pytest.approx(
            (*test.confidence_interval(0.9), test.pvalue)
        )
        assert (found.difference, found.effect_size) == pytest.approx(
            (4 / 3, 4 / 3 / (55 / 6) ** 0.5)
        )
    same = results(other, instance=["a"] * 3)
    assert not analysis.compare(same, same).paired
    assert analysis.compare(results([[2**60 + 1]] * 2), results([[2**60]] * 2)).low == 1


@pytest.fixture
def frequencies():
    ones = np.array([[[0.5, 0.5, 0.5], [0.95, 0.6, 0.4], [0.9, 0.5, 0.05]]], np.float32)
    dims = ("trial", "recorded_generation", "locus")
    coords = {"recorded_generation": [0, 10, 20], "locus": [0, 1, 2]}
    return xr.Dataset({"one_frequency": (dims, ones), "clamped": (dims, ones < 0.1)}, coords)


def test_fixation(frequencies):
    np.testing.assert_array_equal(analysis.fixation_generation(frequencies), [[10, np.nan, 20]])


def test_locus_pictures(frequencies, tmp_path):
    np.testing.assert_array_equal(
        analysis.plot_loci(frequencies).images[0].get_array(), frequencies.one_frequency[0].T
    )
    analysis.animate(frequencies, tmp_path / "a.gif", title=NAME + "\\nocommand$")
    with Image.open(tmp_path / "a.gif") as gif:
        orange = [
            (np.array(f.convert("RGB")) == (213, 94, 0)).all(2).sum()
            for f in ImageSequence.Iterator(gif)
        ]
    assert orange[0] == orange[1] < orange[2]


@pytest.fixture
def swept():
    return xr.concat(
        [A.expand_dims(rate=[0.1, 0.2])] * 2, xr.DataArray([NAME, "=1+1"], dims="-name")
    )


def test_plots_draw_the_means_and_keep_names_as_text(swept):
    ax = plt.subplots()[1]
    assert analysis.plot_curves({NAME: A, "_mine": A}, ax=ax) is ax
    assert ax.lines[0].get_ydata().tolist() == [1, 4]
    assert [text.get_text() for text in ax.get_legend().texts][1] == "_mine"
    assert analysis.plot_heat_map(swept).images[0].get_array().tolist() == [[4, 4], [4, 4]]
    for axes in (
        ax,
        analysis.plot_sweep(swept),
        analysis.plot_heat_map(swept),
        analysis.plot_panels(swept)[0],
    ):
        with plt.rc_context({"svg.fonttype": "none"}):
            axes.figure.savefig(svg := io.StringIO(), format="svg")
        assert "&lt;b&gt;$x_1$" in svg.getvalue()
        assert axes.get_xlabel() and axes.get_ylabel()


def test_csv_is_tidy_and_holds_no_formula(swept, tmp_path):
    analysis.to_csv(swept.assign(best_fitness=-swept.best_fitness), tmp_path / "a.csv")
    header, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert header[:6] == ["'-name", "rate", "trial", "generation", "mean_fitness", "best_fitness"]
    assert len(rows) == 2 * 2 * 3 * 2
    assert (rows[0][0], rows[-1][:6]) == (NAME, ["'=1+1", "0.2", "2", "1", "7", "-7"])
    with pytest.raises(FileExistsError):
        analysis.to_csv(A, tmp_path / "a.csv")


def test_fractal_addresses_follow_algorithm_2():
    x_loci, y_loci = np.random.default_rng(0).permutation(8).reshape(2, 2, 2)
    problem = problems.from_host(lambda genome: int(np.packbits(genome)[0]), 8)
    image = analysis.fractal_image(problem, x_loci, y_loci)
    for code, genome in enumerate(all_genomes(8)):
        granularity, x, y = 2**4 // 2**2, 0, 0
        for i in range(2):
            x += granularity * int("".join(str(int(b)) for b in genome[x_loci[i]]), 2)
            y += granularity * int("".join(str(int(b)) for b in genome[y_loci[i]]), 2)
            granularity //= 2**2
        assert analysis.fractal_address(genome, x_loci, y_loci) == (x, y)
        assert image[y, x] == code


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda swept: analysis.plot_loci(A), r"record=\['one_frequency'\]"),
        (lambda swept: analysis.curve(A, "best"), "Unknown variable 'best'"),
        (lambda swept: analysis.compare(swept, A), "Choose one -name first"),
        (lambda swept: analysis.compare(A, A.isel(trial=0)), "at least 2 trials"),
        (lambda swept: analysis.compare(A, A, generation=9), "Generation 9 was not recorded"),
        (lambda swept: analysis.plot_heat_map(A), "needs a sweep over 2"),
        (lambda swept: analysis.fractal_address([0, 1], [0], [0]), "each locus from 0 to 1"),
    ],
)
def test_bad_input(call, message, swept):
    with pytest.raises(jaxga.InputError, match=message):
        call(swept)
