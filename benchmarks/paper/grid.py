"""The paper's data, and the grid's paths.

The grids are small, so decisions are scored by listing every path. That is fast, and it does not rely on
the solver under test.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import PolynomialFeatures

import pyomo_ddr as ddr
from pyomo_ddr.datasets import make_shortest_path, shortest_path_model

TEST_SAMPLES = 1000


@dataclass(frozen=True)
class Setting:
    """The defaults are the paper's baseline."""

    grid: int = 3
    N: int = 100
    p: int = 5
    beta: float = 1.0
    noise: float = 0.5
    quadratic: bool = False


@dataclass(frozen=True)
class Data:
    X: np.ndarray
    Z: np.ndarray
    X_test: np.ndarray
    Z_test: np.ndarray
    Z_test_mean: np.ndarray


def draw(setting, run):
    """Return one run's data, from the paper's random stream."""
    X, Z, Z_mean = make_shortest_path(
        setting.N + TEST_SAMPLES,
        setting.p,
        grid=setting.grid,
        beta=setting.beta,
        noise=setting.noise,
        stream="paper",
        random_state=run,
    )
    if setting.quadratic:
        X = PolynomialFeatures(2, include_bias=False).fit_transform(X)
    train, test = train_test_split(np.arange(len(X)), test_size=TEST_SAMPLES, random_state=42)
    return Data(X[train], Z[train], X[test], Z[test], Z_mean[test])


@cache
def problem(grid):
    model = shortest_path_model(grid)
    return ddr.Problem(model, predicted=model.cost)


@cache
def paths(grid):
    """Return one row of zeros and ones for each path."""
    arcs = list(shortest_path_model(grid).arcs)

    def onward(node):
        steps = [(arc, head) for arc, (tail, head) in enumerate(arcs) if tail == node]
        return [[arc, *rest] for arc, head in steps for rest in onward(head)] or [[]]

    return np.array([np.isin(range(len(arcs)), path) for path in onward(0)], dtype=float)


def shortest(grid, Z):
    """Return the position in `paths` of the shortest path for each row of `Z`."""
    return np.argmin(Z @ paths(grid).T, axis=1)
