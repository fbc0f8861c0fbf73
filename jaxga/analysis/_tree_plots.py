"""A picture of an expression tree."""

import itertools

from matplotlib.axes import Axes

from jaxga._common.checks import InputError, Unchecked
from jaxga.analysis._style import COLOURS, axes, literal

_FUNCTION, _INPUT, _CONSTANT = COLOURS[:3]


def plot_tree(tree: Unchecked, *, ax: Axes | None = None) -> Axes:
    """Draw one `spaces.Tree`, from its root down. For a formula, pass `space.parse(formula)`."""
    if getattr(getattr(tree, "words", None), "ndim", 0) != 1:
        raise InputError(f"plot_tree takes one tree, such as space.parse(formula), not {tree!r}.")
    ax, columns = axes(ax), itertools.count()

    def draw(node: Unchecked, depth: int) -> float:
        """Returns the node's column. Each leaf has its own, and a parent is amid its children."""
        if isinstance(node, tuple):
            label, colour, children = node[0].name, _FUNCTION, node[1:]
        elif isinstance(node, int):
            label, colour, children = tree.space.names[node], _INPUT, ()
        else:
            label, colour, children = f"{node:.4g}", _CONSTANT, ()
        below = [draw(child, depth + 1) for child in children]
        column = sum(below) / len(below) if below else next(columns)
        for own in below:
            ax.plot([column, own], [-depth, -depth - 1], color="0.6", linewidth=1)
        box = {"boxstyle": "round", "facecolor": "white", "edgecolor": colour}
        ax.text(column, -depth, literal(label), ha="center", va="center", bbox=box)
        return column

    draw(tree.nested, 0)
    lowest = min(text.get_position()[1] for text in ax.texts)
    ax.set(xlim=(-0.7, next(columns) - 0.3), ylim=(lowest - 0.5, 0.5))
    ax.set_axis_off()
    return ax
