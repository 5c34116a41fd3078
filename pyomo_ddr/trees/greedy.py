"""Greedy growth of a DDR tree, from arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ddr.programme.batch import Array
from pyomo_ddr.progress import progress_bar
from pyomo_ddr.trees.leaves import Leaf, Leaves
from pyomo_ddr.trees.splits import SplitSearch

# Shares that add up to a quantile must reach it, however their sum rounds.
_ROUNDING = 1e-9


@dataclass(eq=False)
class Node:
    """Some samples with their best single prediction, and the feature that splits them, if one does."""

    fit: Leaf
    feature: int = -1
    children: tuple[Node, ...] = ()

    def walk(self) -> list[Node]:
        """List the nodes level by level, so that each child comes after its parent."""
        nodes = [self]
        for node in nodes:
            nodes += node.children
        return nodes

    def ends(self) -> list[Leaf]:
        """List the leaves."""
        return [node.fit for node in self.walk() if not node.children]

    @property
    def total(self) -> float:
        """The leaves' part of V."""
        return sum(leaf.total for leaf in self.ends())

    def prune(self) -> None:
        """Undo the splits that gain nothing but rounding, even with all those below them."""
        for node in reversed(self.walk()):
            if node.fit.total - node.total <= node.fit.error + sum(leaf.error for leaf in node.ends()):
                node.feature, node.children = -1, ()


def rank_features(X: Array, share: Array, max_thresholds: int | None) -> Array:
    """Return each feature's ranks from 0, merged at its weighted quantiles if there are too many."""
    ranks = np.zeros(X.shape, dtype=int)
    for feature, column in enumerate(X.T):
        rank = np.unique(column, return_inverse=True)[1]
        if max_thresholds is not None and rank.max() > max_thresholds:
            below = np.cumsum(np.bincount(rank, share))[:-1]
            quantiles = np.arange(1, max_thresholds + 1) / (max_thresholds + 1)
            last = np.minimum(np.searchsorted(below, quantiles - _ROUNDING), len(below) - 1)
            rank = np.searchsorted(np.unique(last), rank)
        ranks[:, feature] = rank
    return ranks


def grow(leaves: Leaves, ranks: Array, max_depth: int | None, least_size: int) -> tuple[Node, str]:
    """Give each node its best split in turn; return the root, and "greedy", "time limit" or "stalled"."""
    root = Node(leaves.solve(np.arange(len(ranks)), finish=True))
    if root.fit.status == "time limit":
        return root, "time limit"
    status = "greedy" if root.fit.status == "optimal" else "stalled"
    waiting = [(root, 0)]
    with progress_bar("Comparing splits") as bar:
        for node, depth in waiting:
            if depth == max_depth:
                continue
            search = SplitSearch(leaves, node.fit, ranks, least_size)
            split = search.run(bar.update)
            if split is not None:
                node.feature, node.children = split.feature, (Node(split.left), Node(split.right))
                waiting += [(child, depth + 1) for child in node.children]
            if search.stalled:
                status = "stalled"
            if search.cut_short:
                status = "time limit"
                break
    root.prune()
    return root, status
