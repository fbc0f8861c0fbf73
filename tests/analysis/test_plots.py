import io

import matplotlib.pyplot as plt
import numpy as np
from cases.results import NAME, A
from PIL import Image, ImageSequence

from jaxga import analysis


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
