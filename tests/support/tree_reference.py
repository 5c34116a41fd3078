"""Trees by listing every split, with leaves from the vertex reference."""

import numpy as np
import reference

import pyomo_ddr as ddr


def problem_of(example):
    block, predicted, known = example.build()
    return ddr.Problem(block, predicted=predicted, known=known)


class Exhaustive:
    def __init__(self, arrays, X, Z, *, weight=None, least_size=1, **settings):
        self.arrays = arrays if isinstance(arrays, list) else [arrays] * len(Z)
        self.X, self.Z, self.least_size, self.settings = X, Z, least_size, settings
        self.share = np.full(len(Z), 1 / len(Z)) if weight is None else weight / weight.sum()
        self.everyone, self.leaves = np.arange(len(Z)), {}

    def leaf(self, rows):
        """Return the leaf's part of V, and its prediction."""
        if rows.tobytes() not in self.leaves:
            data = [self.arrays[n] for n in rows], np.empty((len(rows), 0)), self.Z[rows]
            fit = reference.fit(*data, sample_weight=self.share[rows], **self.settings)
            self.leaves[rows.tobytes()] = self.share[rows].sum() * fit.objective, fit.intercept
        return self.leaves[rows.tobytes()]

    def splits(self, rows):
        for column in self.X[rows].T:
            for value in np.unique(column)[:-1]:
                sides = rows[column <= value], rows[column > value]
                if min(map(len, sides)) >= self.least_size:
                    yield sides

    def best(self, depth, rows=None):
        """Return the lowest V of any tree."""
        rows = self.everyone if rows is None else rows
        splits = self.splits(rows) if depth else ()
        return min(
            [self.leaf(rows)[0], *(sum(self.best(depth - 1, side) for side in each) for each in splits)]
        )

    def greedy(self, depth, rows=None):
        """Return V when each node takes its best split in turn."""
        rows = self.everyone if rows is None else rows
        splits = list(self.splits(rows)) if depth else []
        if not splits:
            return self.leaf(rows)[0]
        chosen = min(splits, key=lambda sides: sum(self.leaf(side)[0] for side in sides))
        return sum(self.greedy(depth - 1, side) for side in chosen)

    def value(self, predictions):
        """Return V at any predictions."""
        d = self.Z.shape[1]
        data = self.arrays, predictions, self.Z, np.eye(d), np.zeros(d)
        return reference.evaluate(*data, sample_weight=self.share, **self.settings).objective
