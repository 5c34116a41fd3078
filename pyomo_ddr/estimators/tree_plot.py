"""A picture of a tree's rules, with the root on the left and one row for each leaf."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_ddr.errors import MissingExtraError
from pyomo_ddr.policies.predictors import LEAF, Tree
from pyomo_ddr.programme.batch import Array

_SHOWN_OUTPUTS = 3
_FONT_SIZE = 9
_CHARACTER_INCHES, _LINE_INCHES = 0.08, 0.16
# In characters: the room for an edge and its label.
_EDGE = 8


def draw_tree(
    tree: Tree, sizes: Array, features: Sequence[str], outputs: Sequence[str], max_depth: int | None, ax: Any
) -> Any:
    """Draw `tree`, whose nodes hold `sizes` samples, and return the axes."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise MissingExtraError("plot() needs matplotlib: pip install matplotlib") from error

    depth, row, ends = _layout(tree, max_depth)
    spread = np.ptp(tree.value[tree.left == LEAF], axis=0)
    shown = np.sort(np.argsort(-spread, kind="stable")[:_SHOWN_OUTPUTS])
    lines = {}
    for node in depth:
        if tree.left[node] == LEAF:
            lines[node] = [f"{outputs[j]} = {tree.value[node, j]:.4g}" for j in shown]
        elif node in ends:
            lines[node] = ["more splits"]
        else:
            lines[node] = [
                f"{features[tree.feature[node]]} \N{LESS-THAN OR EQUAL TO} {tree.threshold[node]:.4g}"
            ]
        lines[node].append(f"{sizes[node]} sample{'s' * int(sizes[node] != 1)}")

    widths = np.zeros(max(depth.values()) + 1)
    for node, level in depth.items():
        widths[level] = max(widths[level], *map(len, lines[node]))
    middle = np.cumsum(widths + _EDGE) - _EDGE - widths / 2
    width, height = widths.sum() + _EDGE * (len(widths) - 1) + 4, len(ends) * (len(shown) + 2)
    if ax is None:
        ax = plt.subplots(figsize=(width * _CHARACTER_INCHES, height * _LINE_INCHES), layout="constrained")[1]
    ax.set(xlim=(-2, width - 2), ylim=(len(ends) - 0.5, -0.5))
    ax.set_axis_off()
    # Names are the user's own: a "$" must not start mathematics.
    style = {"fontsize": _FONT_SIZE, "va": "center", "ha": "center", "parse_math": False, "usetex": False}
    for node, level in depth.items():
        box = {"boxstyle": "round", "facecolor": "#e4f1e1" if node in ends else "#e3ecf7", "edgecolor": "0.5"}
        ax.text(middle[level], row[node], "\n".join(lines[node]), color="black", bbox=box, **style)
        for child, answer in () if node in ends else ((tree.left[node], "yes"), (tree.right[node], "no")):
            bend = middle[level] + widths[level] / 2 + 2
            x, y = (
                [middle[level], bend, bend, middle[level + 1]],
                [row[node], row[node], row[child], row[child]],
            )
            ax.plot(x, y, color="0.5", linewidth=1, zorder=0)
            ax.text(bend + 0.5, row[child], answer, color="0.35", **style | {"ha": "left", "va": "bottom"})
    return ax


def _layout(tree: Tree, max_depth: int | None) -> tuple[dict[int, int], dict[int, float], set[int]]:
    """Return the depth and the row of each node that is drawn, and those drawn without children."""
    depth: dict[int, int] = {}
    row: dict[int, float] = {}
    waiting = [(0, 0)]
    while waiting:
        node, level = waiting.pop()
        depth[node] = level
        if tree.left[node] == LEAF or level == max_depth:
            row[node] = len(row)
        else:
            waiting += [(int(tree.right[node]), level + 1), (int(tree.left[node]), level + 1)]
    ends = set(row)
    for node in sorted(set(depth) - ends, reverse=True):
        row[node] = (row[tree.left[node]] + row[tree.right[node]]) / 2
    return depth, row, ends
