"""Pictures of a search, of a comparison and of a policy's decisions. They need Matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_ddr.comparison import Comparison
from pyomo_ddr.errors import InputError, MissingExtraError
from pyomo_ddr.oracles.oracle import decide
from pyomo_ddr.policies.policy import Policy
from pyomo_ddr.policies.predictors import feature_labels
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.labels import listing
from pyomo_ddr.scoring.regret import differ
from pyomo_ddr.training.losses.registry import LOSSES
from pyomo_ddr.validation.options import check_count
from pyomo_ddr.validation.samples import read_features, read_known

try:
    from matplotlib import pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch
    from matplotlib.ticker import PercentFormatter
except ImportError as error:
    raise MissingExtraError("pyomo_ddr.plots needs Matplotlib: pip install matplotlib") from error

__all__ = ["decision_regions", "reduction_against_head_to_head", "regret_path"]

_REGION_COLOURS = ("#8fb8de", "#f6b26b", "#93cf8f", "#ee9491", "#bda6d8", "#c9a58f", "#f3b9dc", "#e0df84")
_OTHER_COLOUR = "0.88"
_VARIABLES_IN_LEGEND = 4


def regret_path(search: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the held-out regret along `lam`, with a line for each family that was searched.

    The bars are one standard error of the paired difference from least squares.

    Parameters
    ----------
    search : DDRRegressorCV
        A fitted search.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    results = getattr(search, "cv_results_", {})
    if "regret" not in results:
        raise InputError("regret_path needs a DDRRegressorCV that was fitted with samples to hold out.")
    ax = _axes(ax)
    lam, l2, chosen = results["param_lam"], results["param_l2"], search.best_index_
    regret, error = (
        np.where(np.isfinite(results[key]), results[key], np.nan) for key in ("regret", "gain_error")
    )
    baseline = "least squares" if LOSSES[search.loss].is_squared else f"{search.loss} loss"
    families: dict[str, list[int]] = {}
    for row, settings in enumerate(results["params"]):
        name = f"{'anchored' if settings['anchor'] else 'plain DDR'}, mu = {settings['mu']:g}"
        name = name if lam[row] else baseline
        families.setdefault(name + (f", l2 = {l2[row]:.3g}" if l2.any() else ""), []).append(row)
    handles: list[Any] = []
    for number, (name, rows) in enumerate(families.items()):
        style: dict[str, Any] = {"color": f"C{number}", "label": name}
        if np.isnan(regret[rows]).any():
            style["label"] += f" ({np.isnan(regret[rows]).sum()} with no finite regret)"
        if lam[rows[0]]:
            handles.append(ax.errorbar(lam[rows], regret[rows], error[rows], marker="o", capsize=3, **style))
            continue
        if chosen in rows:
            style["label"] += " (chosen)"
        handles.append(ax.axhline(regret[rows[0]], linestyle="--", **style))
    if lam[chosen]:
        handles += ax.plot(lam[chosen], regret[chosen], "ko", markersize=14, fillstyle="none", label="chosen")
    if (lam > 0).any() and np.isfinite(regret[lam > 0]).any():
        ax.set_xscale("log")
    ax.set(xlabel="lam", ylabel="mean held-out regret")
    _legend(ax, handles, beside=len(handles) > 5)
    return ax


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
    ax = _axes(ax)
    for draw, level in ((ax.axhline, 0.0), (ax.axvline, 0.5)):
        draw(level, color="0.45", linewidth=1, linestyle="--", zorder=1)
    handles = []
    for number, name in enumerate(names):
        results, colour = [run[name] for run in runs if name in run], f"C{number}"
        x, y = [each.head_to_head for each in results], [each.reduction for each in results]
        label = _text(name) + (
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
    ax.set_title(f"Against {_text(baseline)}")
    _legend(ax, handles, beside=len(handles) > 5)
    return ax


def decision_regions(
    fitted: Any,
    X: Any,
    known: Any = None,
    *,
    features: Sequence[int | str] = (0, 1),
    resolution: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Colour the plane of two features by the decision that is taken there.

    The eight largest regions get a colour each. The legend lists the variables that tell them apart,
    leaving out those at 0.

    Parameters
    ----------
    fitted : Policy or estimator
        A policy, or a fitted estimator of this package, with features of shape (N, p).
    X : array or frame of shape (N, p)
        Samples. They are drawn as dots and set the plane's extent. Other features stay at their medians.
    known : dict, frame or array, optional
        One sample's known parameters, which hold for the whole plane.
    features : pair of int or str, default (0, 1)
        The horizontal and the vertical feature, by name or by position in the training data.
    resolution : int, optional
        Points along each side, each pair of which is one solve. By default 200, or 40 with integers.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    policy = getattr(fitted, "policy_", fitted)
    if not isinstance(policy, Policy):
        raise InputError("decision_regions needs a Policy, or a fitted estimator of this package.")
    shape = policy.predictor.sample_shape(len(policy.problem.outputs))
    if len(shape) != 1 or shape[0] < 2:
        raise InputError(
            f"decision_regions needs X of shape (N, p) with p >= 2; one sample has shape {shape}."
        )
    names = feature_labels(policy.feature_names, shape[0])
    pair, batch = _feature_pair(features, names), read_known(policy.problem, known, 1)
    side = check_count("resolution", resolution, least=2, words=(None,)) or (
        40 if batch.integer.any() else 200
    )
    samples = read_features(policy.problem, X, feature_names=policy.feature_names, shape=shape)

    across, up = (_ticks(samples[:, column], side) for column in pair)
    plane = np.tile(np.median(samples, axis=0), (side**2, 1))
    plane[:, pair] = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
    Y = decide(batch.take(np.zeros(len(plane), dtype=int)), policy.predictor.predict(plane))
    region, decisions = _largest_regions(Y)

    ax = _axes(ax)
    colours = [*_REGION_COLOURS[: len(decisions)], _OTHER_COLOUR]
    limits: dict[str, Any] = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}
    ax.pcolormesh(across, up, region.reshape(side, side), shading="nearest", rasterized=True, **limits)
    ax.plot(*samples[:, pair].T, ".", color="0.15", markersize=3, alpha=0.6)
    ax.set(xlabel=_text(names[pair[0]]), ylabel=_text(names[pair[1]]))
    labels = _describe(decisions, batch.variables)
    labels += ["other decisions"] if region.max() == len(decisions) else []
    handles = [
        Patch(color=colour, label=_text(label)) for colour, label in zip(colours, labels, strict=False)
    ]
    _legend(ax, handles, beside=True)
    return ax


def _feature_pair(features: Any, names: list[str]) -> list[int]:
    given = list(features) if isinstance(features, list | tuple | np.ndarray) else []
    positions: dict[Any, int] = {key: at for at, name in enumerate(names) for key in (name, at)}
    pair = [positions.get(each, -1) if isinstance(each, str | int | np.integer) else -1 for each in given]
    if len(pair) != 2 or -1 in pair or pair[0] == pair[1]:
        raise InputError(
            f"features must be two different ones of {listing(names)}, by name or position; got {features!r}."
        )
    return pair


def _ticks(values: Array, count: int) -> Array:
    margin = 0.05 * (np.ptp(values) or abs(values[0]) or 1.0)
    return np.linspace(values.min() - margin, values.max() + margin, count)


def _largest_regions(Y: Array) -> tuple[Array, Array]:
    """Return each point's region, with one last number for all small ones, and each large one's decision."""
    rounded = np.round(Y / (abs(Y).max(axis=0) + np.finfo(float).tiny), 6) + 0.0
    _, first, counts = np.unique(rounded, axis=0, return_index=True, return_counts=True)
    kept: list[int] = []
    for point in first[np.argsort(-counts, kind="stable")]:
        if differ(Y[kept], Y[[point]]).all():
            kept.append(point)
        if len(kept) == len(_REGION_COLOURS):
            break
    # Sorted by value, so that two policies with the same decisions get the same colours.
    kept.sort(key=lambda point: tuple(-rounded[point]))
    region = np.full(len(Y), len(kept))
    for number, point in enumerate(kept):
        region[~differ(Y, Y[[point]])] = number
    return region, Y[kept]


def _describe(decisions: Array, variables: Sequence[str]) -> list[str]:
    noise = 1e-9 * abs(decisions).max()
    telling = (np.ptp(decisions, axis=0) > noise) | (len(decisions) == 1)
    labels = []
    for decision in decisions:
        shown = np.flatnonzero(telling & (abs(decision) > noise))
        # Where the list must be cut, the values that the fewest other regions share say most.
        sharing = np.isclose(decisions[:, shown], decision[shown], rtol=1e-6, atol=0).sum(axis=0)
        kept = np.sort(shown[np.argsort(sharing, kind="stable")[:_VARIABLES_IN_LEGEND]])
        terms = [f"{variables[j]} = {decision[j]:.3g}" for j in kept] + ["..."] * (len(kept) < len(shown))
        lines = (", ".join(terms[start : start + 2]) for start in range(0, len(terms), 2))
        labels.append(",\n".join(lines).replace(",\n...", ", ...") or "all at 0")
    return labels


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(7.5, 4.5), layout="constrained")[1] if ax is None else ax


def _legend(ax: Axes, handles: list[Any], *, beside: bool) -> None:
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "fontsize": "small"}
    # Labels that are passed outright are kept even if they start with an underscore.
    ax.legend(
        handles, [each.get_label() for each in handles], frameon=not beside, **(place if beside else {})
    )


def _text(name: Any) -> str:
    """Keep Matplotlib from reading a name as a formula."""
    return str(name).replace("$", r"\$")
