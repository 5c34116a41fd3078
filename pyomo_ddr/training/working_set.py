"""The points and rays found so far for each sample, which stand in for its feasible region."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ddr.programme.batch import Array, by_rows, row_dot
from pyomo_ddr.training.interior_point.blocks import Mixtures
from pyomo_ddr.training.objective import TrainingProblem
from pyomo_ddr.training.valuation import Sweep

_UNUSED = 1e-6
# A cut must win by more than rounding, relative to the size of its terms.
_STRICTLY = 1e-13


@dataclass(frozen=True, eq=False)
class WorkingSet:
    """A reference point for each sample, and further points and rays for those that need them.

    The further ones are sorted by `owner`; `idle` counts the rounds since each was last used.
    """

    reference: Array
    extra: Array
    owner: Array
    is_ray: Array
    idle: Array

    @classmethod
    def at(cls, points: Array) -> WorkingSet:
        """Hold each sample at one point."""
        nobody = np.zeros(0, dtype=int)
        return cls(points, points[:0], nobody, nobody.astype(bool), nobody)

    @property
    def steps(self) -> Array:
        """The way from each reference point to each further point, and the rays as they are."""
        return np.asarray(self.extra - self.reference[self.owner] * ~self.is_ray[:, None])

    def improvements(self, sweep: Sweep) -> Array:
        """Return how far each of the sweep's points beats the sample's cuts; infinity for a new ray."""
        best = row_dot(sweep.cost, self.reference)
        values = row_dot(sweep.cost[self.owner], self.extra)
        np.minimum.at(best, self.owner[~self.is_ray], values[~self.is_ray])
        gain = best - row_dot(sweep.cost, sweep.y)
        terms = by_rows(lambda c, y, r: row_dot(abs(c), abs(y) + abs(r)), sweep.cost, sweep.y, self.reference)
        gain[gain <= _STRICTLY * terms] = 0.0
        gain[sweep.unbounded] = np.inf
        gain[self.owner[self.is_ray & (self.extra == sweep.y[self.owner]).all(axis=1)]] = 0.0
        return gain

    def added(self, samples: Array, y: Array, is_ray: Array) -> WorkingSet:
        """Add, for each of `samples`, its row of `y`."""
        owner = np.concatenate([self.owner, samples])
        order = np.argsort(owner, kind="stable")
        parts = (
            (self.extra, y[samples]),
            (self.is_ray, is_ray[samples]),
            (self.idle, np.zeros_like(samples)),
        )
        extra, rays, idle = (np.concatenate(part)[order] for part in parts)
        return WorkingSet(self.reference, extra, owner[order], rays, idle)

    def block(self, task: TrainingProblem) -> Mixtures:
        """Return the choice among these cuts as a block of `task`."""
        steps, weight, batch = self.steps, task.weight[self.owner], task.valuation.batch
        exposure = batch.M.take(self.owner).times(steps) * (batch.sense * (1 - task.mu) * weight[:, None])
        cost = weight * row_dot(task.origin_cost[self.owner], steps)
        numbered = np.unique(self.owner, return_inverse=True)[1]
        return Mixtures(task.valuation.design.take(self.owner), exposure, cost, numbered, self.is_ray)

    def mixed(self, shares: Array) -> Array:
        """Return each sample's decision, given the shares of the further points and rays."""
        y = self.reference.copy()
        np.add.at(y, self.owner, np.maximum(shares, 0.0)[:, None] * self.steps)
        return y

    def aged(self, shares: Array, patience: float) -> WorkingSet:
        """Make each sample's most used point its reference, and drop cuts idle for over `patience` rounds."""
        points = np.where(self.is_ray, 0.0, shares)
        own_share = 1 - np.bincount(self.owner, points, len(self.reference))
        ranked = np.lexsort((-points, self.owner))
        leaders = ranked[np.flatnonzero(np.diff(self.owner, prepend=-1))]
        leaders = leaders[points[leaders] > own_share[self.owner[leaders]]]
        reference, extra, shares = self.reference.copy(), self.extra.copy(), shares.copy()
        samples = self.owner[leaders]
        reference[samples], extra[leaders] = self.extra[leaders], self.reference[samples]
        shares[leaders] = own_share[samples]
        idle = np.where(shares > _UNUSED, 0, self.idle + 1)
        return replace(self, reference=reference, extra=extra, idle=idle)._kept(
            self.is_ray | (idle <= patience)
        )

    def by_sample(self) -> list[tuple[Array, Array]]:
        """List each sample's points and rays."""
        starts = np.searchsorted(self.owner, np.arange(len(self.reference) + 1))
        listed = []
        for sample, point in enumerate(self.reference):
            part = slice(starts[sample], starts[sample + 1])
            extra, is_ray = self.extra[part], self.is_ray[part]
            listed.append((np.vstack([point, extra[~is_ray]]), extra[is_ray]))
        return listed

    def _kept(self, keep: Array) -> WorkingSet:
        return WorkingSet(
            self.reference, self.extra[keep], self.owner[keep], self.is_ray[keep], self.idle[keep]
        )
