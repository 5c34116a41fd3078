"""The picture of a comparison."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from pyomo_ddr.comparison import Comparison
from pyomo_ddr.errors import InputError
from pyomo_ddr.plots.drawing import add_legend, axes_or_new, plain_text


def reduction_against_head_to_head(
    comparisons: Comparison | Sequence[Comparison], *, ax: Axes | None = None
) -> Axes:
    """Plot how much each predictor gains on the baseline against how often it wins.

    Up and to the right is better. A point that is high but to the left wins seldom, and by much.

    Parameters
    ----------
    comparisons : Comparison or list of Comparison
        One result of `compare`, drawn with its confidence intervals; or one for each run of an
        experiment, drawn as a cloud.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    runs = list(comparisons) if isinstance(comparisons, Sequence) else [comparisons]
    if not runs or not all(isinstance(run, Comparison) for run in runs):
        raise InputError("comparisons must be what compare() returns, or a list of such results.")
    baseline = runs[0].baseline
    if any(run.baseline != baseline for run in runs):
        raise InputError("The comparisons have different baselines. Pass the same baseline= to compare().")
    names = list(dict.fromkeys(name for run in runs for name in run if name != baseline))
    if not names:
        raise InputError(f"There is only the baseline, {baseline!r}. Pass a second predictor to compare().")
    ax = axes_or_new(ax)
    for draw, level in ((ax.axhline, 0.0), (ax.axvline, 0.5)):
        draw(level, color="0.45", linewidth=1, linestyle="--", zorder=1)
    handles = []
    for number, name in enumerate(names):
        results, colour = [run[name] for run in runs if name in run], f"C{number}"
        x, y = [each.head_to_head for each in results], [each.reduction for each in results]
        label = plain_text(name) + (
            "" if np.isfinite(y).all() else " (not drawn where the baseline has no regret)"
        )
        handles += ax.plot(x, y, "o", color=colour, alpha=1 if len(runs) == 1 else 0.6, label=label)
        if len(runs) == 1:
            (only,) = results
            ax.plot([only.head_to_head_low, only.head_to_head_high], y * 2, color=colour)
            if np.isfinite(only.reduction_low):
                ax.plot(x * 2, [only.reduction_low, only.reduction_high], color=colour)
            else:
                ax.plot(x * 2, [y[0], only.reduction_high], color=colour)
                ax.annotate("no lower end", (x[0], y[0]), (4, -12), textcoords="offset points", color=colour)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel("head-to-head: wins where the decisions differ")
    ax.set_ylabel("regret reduction")
    ax.set_title(f"Against {plain_text(baseline)}")
    add_legend(ax, handles, beside=len(handles) > 5)
    return ax
