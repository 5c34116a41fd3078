"""The points and rays found so far for each sample, which stand in for its feasible region."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ddr.programme.batch import Array, by_rows, row_dot
from pyomo_ddr.training.objective.valuation import Sweep

# The interior-point method leaves no share at exactly zero, so one this small counts as unused.
_UNUSED = 1e-6
# A new point must win by more than rounding, relative to the size of its cost's terms.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class WorkingSet:
    """A reference point for each sample, and `extra` points and rays for those that need them.

    The extra ones are sorted by `owner`. `shares` says how much of each a sample's decision holds, and its
    reference point has the rest. `idle` counts the rounds since each was last used.
    """

    reference: Array
    extra: Array
    owner: Array
    is_ray: Array
    shares: Array
    idle: Array

    @classmethod
    def at(cls, points: Array) -> WorkingSet:
        """Hold each sample at one point."""
        nobody = np.zeros(0, dtype=int)
        return cls(points, points[:0], nobody, nobody.astype(bool), nobody.astype(float), nobody)

    def __len__(self) -> int:
        return len(self.owner)

    @property
    def steps(self) -> Array:
        """The way from each reference point to each extra point, and the rays as they are."""
        return np.asarray(self.extra - self.reference[self.owner] * ~self.is_ray[:, None])

    @property
    def reference_shares(self) -> Array:
        """What the extra points leave to each reference point."""
        return 1 - np.bincount(self.owner, self.shares * ~self.is_ray, len(self.reference))

    def decisions(self) -> Array:
        """Return each sample's mixture of its points and rays."""
        y, firsts = self.reference.copy(), self._firsts
        if len(self):
            y[self.owner[firsts]] += np.add.reduceat(self.shares[:, None] * self.steps, firsts)
        return y

    def improvements(self, sweep: Sweep) -> Array:
        """Return how far each of the sweep's points beats the sample's own; infinity for a new ray."""
        best = row_dot(sweep.cost, self.reference)
        values = row_dot(sweep.cost[self.owner], self.extra)
        np.minimum.at(best, self.owner[~self.is_ray], values[~self.is_ray])
        gain = best - row_dot(sweep.cost, sweep.y)

        def size_of_terms(cost: Array, new: Array, reference: Array) -> Array:
            return row_dot(abs(cost), abs(new) + abs(reference))

        gain[gain <= _ROUNDING * by_rows(size_of_terms, sweep.cost, sweep.y, self.reference)] = 0.0
        gain[sweep.unbounded] = np.inf
        is_known_ray = self.is_ray & (self.extra == sweep.y[self.owner]).all(axis=1)
        gain[self.owner[is_known_ray]] = 0.0
        return gain

    def added(self, samples: Array, y: Array, is_ray: Array) -> WorkingSet:
        """Add row i of `y`, with no share, to sample ``samples[i]``."""
        longer = WorkingSet(
            self.reference,
            np.concatenate([self.extra, y]),
            np.concatenate([self.owner, samples]),
            np.concatenate([self.is_ray, is_ray]),
            np.concatenate([self.shares, np.zeros(len(samples))]),
            np.concatenate([self.idle, np.zeros_like(samples)]),
        )
        return longer._selected(np.argsort(longer.owner, kind="stable"))

    def mixed(self, shares: Array) -> WorkingSet:
        """Return the set with these shares, cut back to what a mixture allows where rounding broke that."""
        shares = np.maximum(shares, 0.0)
        taken = 1 - replace(self, shares=shares).reference_shares
        return replace(
            self, shares=np.where(self.is_ray, shares, shares / np.maximum(taken, 1.0)[self.owner])
        )

    def aged(self, patience: float) -> WorkingSet:
        """Make each sample's most used point its reference, and drop those idle past `patience` rounds."""
        of_points, of_references = self.shares * ~self.is_ray, self.reference_shares
        most_used = np.lexsort((-of_points, self.owner))[self._firsts]
        promoted = most_used[of_points[most_used] > of_references[self.owner[most_used]]]
        samples = self.owner[promoted]

        reference, extra, shares = self.reference.copy(), self.extra.copy(), self.shares.copy()
        reference[samples], extra[promoted] = self.extra[promoted], self.reference[samples]
        shares[promoted] = np.maximum(of_references[samples], 0.0)
        idle = np.where(shares > _UNUSED, 0, self.idle + 1)
        swapped = replace(self, reference=reference, extra=extra, shares=shares, idle=idle)
        return swapped._selected(self.is_ray | (idle <= patience))

    def by_sample(self) -> list[tuple[Array, Array]]:
        """List each sample's points and rays."""
        starts = np.searchsorted(self.owner, np.arange(len(self.reference) + 1))
        listed = []
        for sample, point in enumerate(self.reference):
            part = slice(starts[sample], starts[sample + 1])
            extra, is_ray = self.extra[part], self.is_ray[part]
            listed.append((np.vstack([point, extra[~is_ray]]), extra[is_ray]))
        return listed

    @property
    def _firsts(self) -> Array:
        """Where each owner's extra points begin."""
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    def _selected(self, chosen: Array) -> WorkingSet:
        parts = (self.extra, self.owner, self.is_ray, self.shares, self.idle)
        return WorkingSet(self.reference, *(part[chosen] for part in parts))
