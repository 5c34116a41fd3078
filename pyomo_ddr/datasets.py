"""The paper's test problem: a shortest path on a grid, and a generator of its costs."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
import pyomo.environ as pyo

from pyomo_ddr.errors import InputError
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.validation.options import check_choice, check_count, check_flag, check_number

__all__ = ["make_shortest_path", "shortest_path_model"]


def shortest_path_model(grid: int = 3, *, binary: bool = False) -> pyo.ConcreteModel:
    """Build the shortest path from the top left to the bottom right corner of a square grid.

    Parameters
    ----------
    grid : int, default=3
        Nodes on each side, at least 2. There are ``2 * grid * (grid - 1)`` arcs.
    binary : bool, default=False
        Make the flows binary, as the paper does, instead of continuous in [0, 1]. Every vertex of the
        continuous model is a path, so the decisions are the same.

    Returns
    -------
    pyomo.environ.ConcreteModel
        It has the Sets ``nodes`` (numbered row by row from 0) and ``arcs`` (pairs of nodes, row by row:
        first rightward, then downward), the mutable Param ``cost`` (all 1), the Var ``flow``, the
        Constraint ``balance`` and the Objective ``length``.

    See Also
    --------
    make_shortest_path : Features and costs for this model.

    Examples
    --------
    >>> from pyomo_ddr.datasets import shortest_path_model
    >>> list(shortest_path_model(2).arcs)
    [(0, 1), (0, 2), (1, 3), (2, 3)]
    """
    arcs = _arcs(check_count("grid", grid, least=2))
    binary = check_flag("binary", binary)
    sink = grid * grid - 1

    model = pyo.ConcreteModel(name="shortest path")
    model.nodes = pyo.RangeSet(0, sink)
    model.arcs = pyo.Set(initialize=arcs, dimen=2)
    model.cost = pyo.Param(model.arcs, initialize=1.0, within=pyo.Reals, mutable=True)
    model.flow = pyo.Var(model.arcs, domain=pyo.Binary if binary else pyo.UnitInterval)

    inflow = dict.fromkeys(model.nodes, 0)
    for tail, head in arcs:
        inflow[head] += model.flow[tail, head]
        inflow[tail] -= model.flow[tail, head]
    demand = {0: -1, sink: 1}
    rows = {node: net == demand.get(node, 0) for node, net in inflow.items()}
    model.balance = pyo.Constraint(model.nodes, rule=rows)
    model.length = pyo.Objective(expr=sum(model.cost[arc] * model.flow[arc] for arc in arcs))
    return model


def make_shortest_path(
    n_samples: int = 100,
    n_features: int = 5,
    *,
    grid: int = 3,
    beta: float = 1.0,
    noise: float = 0.5,
    stream: Literal["fast", "paper"] = "fast",
    random_state: int | None = None,
) -> tuple[Array, Array, Array]:
    """Draw features and arc costs for :func:`shortest_path_model`.

    The costs are ``((B x / sqrt(n_features) + 3) ** beta + 1) * e``. The entries of ``B`` are 0 or 1
    with equal chance, ``x`` is standard normal (drawn again while any base of the power is negative), and
    ``e`` is uniform on ``[1 - noise, 1 + noise]``. Each call draws its own ``B``, so draw the training and
    the test samples together, and split them.

    Parameters
    ----------
    n_samples : int, default=100
        Number of samples.
    n_features : int, default=5
        Number of features.
    grid : int, default=3
        Nodes on each side of the grid.
    beta : float, default=1.0
        The power, above 0. A linear predictor is correctly specified only at 1.
    noise : float, default=0.5
        Half the width of the multiplicative noise, at least 0.
    stream : {"fast", "paper"}, default="fast"
        The order of the random draws; the distribution is the same. ``"fast"`` draws whole arrays.
        ``"paper"`` draws sample by sample, and gives the paper's own data (see Notes).
    random_state : int, optional
        The seed, from 0 to ``2**32 - 1``. By default each call gives new data.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
        The features.
    Z : ndarray of shape (n_samples, 2 * grid * (grid - 1))
        The noisy costs, in the order of the model's ``arcs``.
    Z_mean : ndarray of the same shape
        The costs without noise, on which the paper measures regret.

    Notes
    -----
    Run ``r`` (0 to 99) of the paper's baseline is ``make_shortest_path(1100, stream="paper",
    random_state=r)``, split by scikit-learn's ``train_test_split(test_size=1000, random_state=42)``.

    Examples
    --------
    >>> from pyomo_ddr.datasets import make_shortest_path
    >>> X, Z, Z_mean = make_shortest_path(200, grid=5, random_state=0)
    >>> X.shape, Z.shape
    ((200, 5), (200, 40))
    """
    n_samples = check_count("n_samples", n_samples, least=1)
    n_features = check_count("n_features", n_features, least=1)
    grid = check_count("grid", grid, least=2)
    beta, noise = check_number("beta", beta, above=0), check_number("noise", noise, least=0)
    check_choice("stream", stream, ("fast", "paper"))
    if random_state is not None and check_count("random_state", random_state, least=0) >= 2**32:
        raise InputError(f"random_state must be below 2**32, not {random_state}.")

    paper = stream == "paper"
    random = np.random.RandomState(random_state) if paper else np.random.default_rng(random_state)
    slopes = random.binomial(1, 0.5, (2 * grid * (grid - 1), n_features)) / math.sqrt(n_features)
    draw = _draw_one_by_one if paper else _draw_at_once
    X, Z = draw(random, slopes, n_samples, noise)
    with np.errstate(over="ignore"):
        Z_mean = _bases(X, slopes) ** beta + 1
        Z *= Z_mean
    if not np.isfinite(Z).all():
        raise InputError(f"The costs overflow at beta={beta} and noise={noise}. Use smaller values.")
    return X, Z, Z_mean


def _arcs(grid: int) -> list[tuple[int, int]]:
    arcs = []
    for start in range(0, grid * grid, grid):
        arcs += [(node, node + 1) for node in range(start, start + grid - 1)]
        arcs += [(node, node + grid) for node in range(start, start + grid) if node + grid < grid * grid]
    return arcs


def _bases(X: Array, slopes: Array) -> Array:
    return X @ slopes.T + 3


def _draw_at_once(
    random: np.random.Generator | np.random.RandomState, slopes: Array, size: int, noise: float
) -> tuple[Array, Array]:
    """Return the features and the noise factors."""
    X = np.empty((size, slopes.shape[1]))
    rejected = np.arange(size)
    while len(rejected):
        X[rejected] = random.standard_normal((len(rejected), slopes.shape[1]))
        rejected = rejected[_bases(X[rejected], slopes).min(axis=1) < 0]
    return X, random.uniform(1 - noise, 1 + noise, (size, len(slopes)))


def _draw_one_by_one(
    random: np.random.Generator | np.random.RandomState, slopes: Array, size: int, noise: float
) -> tuple[Array, Array]:
    """Return the features and the noise factors, drawn in the paper's order."""
    X, factors = np.empty((size, slopes.shape[1])), np.empty((size, len(slopes)))
    for x, factor in zip(X, factors, strict=True):
        x[:] = random.standard_normal(len(x))
        while _bases(x, slopes).min() < 0:
            x[:] = random.standard_normal(len(x))
        factor[:] = random.uniform(1 - noise, 1 + noise, len(factor))
    return X, factors
