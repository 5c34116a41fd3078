"""The functions from features to predicted parameters that a policy can hold."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pyomo_ddr.programme.batch import Array

LEAF = -1


@dataclass(frozen=True, eq=False)
class Linear:
    """``coef`` of shape (d, p) with ``intercept`` (d,); or, per item, ``coef`` (q,) with one intercept."""

    coef: Array
    intercept: Array | float

    def __post_init__(self) -> None:
        # One layout, so that a loaded policy rounds exactly as the saved one did.
        coef = np.array(self.coef, dtype=float, order="C")
        intercept = np.array(self.intercept, dtype=float)
        object.__setattr__(self, "coef", coef)
        object.__setattr__(self, "intercept", intercept if coef.ndim == 2 else intercept.item())

    def sample_shape(self, outputs: int) -> tuple[int, ...]:
        """Return the shape of one sample's features."""
        return (self.coef.shape[1],) if self.coef.ndim == 2 else (outputs, len(self.coef))

    def predict(self, X: Array) -> Array:
        """Return the predictions for checked features."""
        return X @ self.coef.T + self.intercept

    def describe(self, features: Sequence[str] | None, outputs: Sequence[str]) -> list[str]:
        """Return the weights as the lines of a table, cut to fit a screen."""
        table = np.column_stack([np.atleast_1d(self.intercept), np.atleast_2d(self.coef)])
        columns = ["intercept", *feature_labels(features, table.shape[1] - 1)]
        rows = outputs if self.coef.ndim == 2 else ["each item"]
        shown = _ends(len(columns), 7)
        cells = [["", *("..." if j is None else columns[j] for j in shown)]]
        for i in _ends(len(rows), 8):
            numbers = ("..." if i is None or j is None else f"{table[i, j]:.4g}" for j in shown)
            cells.append(["..." if i is None else rows[i], *numbers])
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return [
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in cells
        ]


@dataclass(frozen=True, eq=False)
class Tree:
    """A binary tree as flat arrays over its nodes, the root first and each child after its parent.

    A sample goes to ``left`` if ``x[feature] <= threshold``, and otherwise to ``right``. At a leaf,
    ``feature``, ``left`` and ``right`` are `LEAF`, and the prediction is its row of ``value`` (nodes, d).
    """

    feature: Array
    threshold: Array
    left: Array
    right: Array
    value: Array
    n_features: int

    def __post_init__(self) -> None:
        leaf = np.asarray(self.left) < 0
        for name in ("feature", "left", "right"):
            object.__setattr__(self, name, np.where(leaf, LEAF, getattr(self, name)).astype(int))
        object.__setattr__(self, "threshold", np.where(leaf, 0.0, self.threshold))
        object.__setattr__(self, "value", np.array(self.value, dtype=float))
        object.__setattr__(self, "n_features", int(self.n_features))

    def sample_shape(self, outputs: int) -> tuple[int, ...]:
        """Return the shape of one sample's features."""
        return (self.n_features,)

    def apply(self, X: Array) -> Array:
        """Return the leaf of each sample."""
        node = np.zeros(len(X), dtype=int)
        while len(moving := np.flatnonzero(self.left[node] != LEAF)):
            at = node[moving]
            node[moving] = np.where(
                X[moving, self.feature[at]] <= self.threshold[at], self.left[at], self.right[at]
            )
        return node

    def predict(self, X: Array) -> Array:
        """Return the predictions for checked features."""
        return self.value[self.apply(X)]

    def describe(self, features: Sequence[str] | None, outputs: Sequence[str]) -> list[str]:
        """Return the rules as indented lines, with the ends of each leaf's prediction."""
        return list(self.rules(features, outputs, 4))

    def rules(self, names: Sequence[str] | None, outputs: Sequence[str], most: int) -> Iterator[str]:
        """Yield the rules as indented lines, with at `most` so many predictions for each leaf."""
        features = feature_labels(names, self.n_features)
        waiting: list[tuple[int | None, str]] = [(0, "")]
        while waiting:
            node, indent = waiting.pop()
            if node is None:
                yield f"{indent}else:"
            elif self.left[node] == LEAF:
                shown = _ends(len(outputs), most)
                yield indent + ", ".join(
                    "..." if j is None else f"{outputs[j]} = {self.value[node, j]:.4g}" for j in shown
                )
            else:
                yield f"{indent}if {features[self.feature[node]]} <= {self.threshold[node]:.6g}:"
                waiting += [
                    (self.right[node], indent + "    "),
                    (None, indent),
                    (self.left[node], indent + "    "),
                ]


Predictor: TypeAlias = Linear | Tree


def feature_labels(names: Sequence[str] | None, count: int) -> list[str]:
    """Return the features' names, or ``x0``, ``x1``, ... if they have none."""
    return [f"x{position}" for position in range(count)] if names is None else list(names)


def _ends(count: int, most: int) -> list[int | None]:
    """Return the positions to show, with None for the gap."""
    return list(range(count)) if count <= most else [*range(most - 2), None, count - 1]
