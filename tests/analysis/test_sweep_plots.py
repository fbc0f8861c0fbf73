import numpy as np
import pytest
import xarray as xr
from cases.results import results

import jaxga
from jaxga import analysis
from jaxga.analysis._style import covers_a_line


def grid(*sizes):
    names = dict(zip("abc", map(np.arange, sizes), strict=False))
    values = np.random.default_rng(0).random(sizes)
    return results(np.zeros((3, 2))).expand_dims(names) + xr.DataArray(values, names), values


def test_a_third_setting_gets_panels():
    swept, values = grid(4, 2, 3)
    panels = analysis.plot_sweep(swept, panels="c")
    assert [panel.get_title() for panel in panels] == ["c = 0", "c = 1", "c = 2"]
    drawn = [[line.get_ydata() for line in panel.lines] for panel in panels]
    np.testing.assert_allclose(drawn, values.T)
    assert len(analysis.plot_sweep(swept, x="b", panels="c")[0].lines) == 4
    with pytest.raises(jaxga.InputError, match="Unknown swept setting 'd'"):
        analysis.plot_sweep(swept, panels="d")


def test_a_list_of_settings_is_drawn_against_one_of_them():
    swept, values = grid(4)
    swept = swept.rename(a="setting").assign_coords(
        n=("setting", [9, 9, 3, 3]), k=("setting", [*"xyxy"])
    )
    lines = analysis.plot_sweep(swept, x="n", by="k").lines
    assert [line.get_label() for line in lines] == ["k = x", "k = y"]
    np.testing.assert_allclose(lines[1].get_xydata(), [[3, values[3]], [9, values[1]]])
    assert analysis.plot_sweep(swept, x="n").lines[1].get_label() == "k = y"  # A user's label.
    with pytest.raises(jaxga.InputError, match="Pass by="):
        analysis.plot_sweep(swept.rename(k="mutation"), x="n")


@pytest.mark.parametrize("lines", [2, 12])
def test_no_legend_covers_a_curve(lines):
    ax = analysis.plot_sweep(grid(9, lines)[0])
    ax.figure.draw_without_rendering()
    assert not covers_a_line(ax.get_legend(), ax)
    assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1
    assert covers_a_line(ax.legend(loc="center"), ax)
