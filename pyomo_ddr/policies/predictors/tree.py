"""The regression tree."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pyomo_ddr.policies.predictors.display import feature_labels, shown_positions
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.encoding import decode_floats, decode_indices, encode_floats, require, typed

LEAF = -1


@dataclass(frozen=True, eq=False)
class Tree:
    """A binary tree as flat arrays over its nodes, the root first and each child after its parent.

    A sample goes to ``left`` if ``x[feature] <= threshold``, and otherwise to ``right``. At a leaf,
    ``feature``, ``left`` and ``right`` are `LEAF`, and the prediction is its row of ``value`` (nodes, d).
    """

    kind: ClassVar = "tree"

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

    def predict(self, X: Array, forecasts: Array | None = None) -> Array:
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
                shown = shown_positions(len(outputs), most)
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

    def encode(self) -> dict[str, Any]:
        """Return the predictor as JSON values."""
        return {
            "n_features": self.n_features,
            **{name: getattr(self, name).tolist() for name in ("feature", "left", "right")},
            **{name: encode_floats(getattr(self, name)) for name in ("threshold", "value")},
        }

    @classmethod
    def decode(cls, data: Any, outputs: int, forecasts: int) -> Tree:
        """Rebuild the predictor, or raise ValueError."""
        threshold, value = decode_floats(data["threshold"]), decode_floats(data["value"])
        nodes, n_features = len(threshold), typed(data["n_features"], int)
        left, right = (decode_indices(data[name], nodes, least=LEAF) for name in ("left", "right"))
        feature = decode_indices(data["feature"], n_features, least=LEAF)
        shapes = {each.shape for each in (threshold, left, right, feature)}
        require(shapes == {(nodes,)} and value.shape == (nodes, outputs), "the tree's arrays do not fit")
        leaf = left == LEAF
        descends = (np.minimum(left, right) > np.arange(nodes)) & (feature != LEAF)
        require((leaf | descends).all(), "the nodes do not form a tree")
        require(np.isfinite(value[leaf]).all() and not np.isnan(threshold).any(), "a node is not finite")
        return cls(feature, threshold, left, right, value, n_features)
