"""The block in which each sample mixes a few known points and rays."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_ddr.programme.batch import Array, row_dot
from pyomo_ddr.training.design import Design
from pyomo_ddr.training.interior_point.blocks.base import Block


class Mixtures(Block):
    """Each sample's choice among a few known points and rays, measured from its reference point.

    ``x`` lists the shares of the K points and rays, then those of the reference points. `owner` numbers
    the samples from 0 in rising order, and `design` has a row for each of the K.
    """

    margin = 0.1

    def __init__(self, design: Design, exposure: Array, cost: Array, owner: Array, is_ray: Array) -> None:
        self.design, self.exposure, self.owner, self.is_ray = design, exposure, owner, is_ray
        self.count, self.samples = len(owner), int(owner[-1]) + 1
        self._sample_of = np.concatenate([owner, np.arange(self.samples)])
        self._is_point = np.concatenate([~is_ray, np.ones(self.samples)])
        self.cost = np.concatenate([cost, np.zeros(self.samples)])
        self.start = 1 / self._sum_over_points(np.ones(len(self.cost)))[self._sample_of]
        self.bounds = np.array(0.0)
        # Products are ordered so that what lies between them is the narrower of the two.
        self._has_few_features = not design.per_item and design.shape[1] < design.outputs
        self._starts = np.searchsorted(owner, np.arange(self.samples + 1))

    def forward(self, theta: Array) -> Array:
        """Return ``G theta``."""
        if self._has_few_features:
            costs = row_dot(self.exposure @ theta, self.design.features)
        else:
            costs = row_dot(self.exposure, self.design.predict(theta))
        return np.concatenate([costs, np.zeros(self.samples)])

    def adjoint(self, x: Array) -> Array:
        """Return ``G'x``."""
        shares = x[: self.count, None]
        if self._has_few_features:
            return np.asarray(self.exposure.T @ (self.design.features * shares))
        return self.design.adjoint(self.exposure * shares)

    def row_residual(self, x: Array) -> Array:
        """Return by how much the shares of each sample's points exceed 1."""
        return self._sum_over_points(x) - 1

    def row_adjoint(self, row_duals: Array) -> Array:
        """Return ``E' row_duals``."""
        return np.asarray(row_duals[self._sample_of] * self._is_point)

    def factorise(self, diagonal: Array, barrier: float) -> None:
        """Prepare `solve` for this diagonal Hessian in ``x``."""
        self.inverse = 1 / diagonal
        self._total = self._sum_over_points(self.inverse)

    def solve(self, right: Array, row_residual: Array) -> tuple[Array, Array]:
        """Return ``dx`` and ``dp`` with ``diagonal dx - E' dp = right`` and ``E dx = -row_residual``."""
        row_duals = -(row_residual + self._sum_over_points(self.inverse * right)) / self._total
        return self.inverse * (right + self.row_adjoint(row_duals)), row_duals

    def hessian_root(self) -> Array:
        """Return D such that this block's part in the Newton matrix is ``sum_k P_k' D_k D_k' P_k``."""
        # That part is a weighted covariance of the exposures. A centre a little short of their mean
        # accounts for the reference point without a row of its own.
        weight, reference_weight = self.inverse[: self.count], self.inverse[self.count :]
        divisor = self._total + np.sqrt(reference_weight * self._total)
        parts = weight * ~self.is_ray / divisor[self.owner]
        centre = sp.csr_matrix((parts, np.arange(self.count), self._starts)) @ self.exposure
        root = centre[self.owner]
        root[self.is_ray] = 0.0
        np.subtract(self.exposure, root, out=root)
        root *= np.sqrt(weight)[:, None]
        return np.asarray(root)

    def mean_sensitivities(self) -> Array:
        """Return the mean eigenvalue of each ``D_k D_k'`` of `hessian_root`."""
        return np.asarray((self.hessian_root() ** 2).mean(axis=1))

    def _sum_over_points(self, values: Array) -> Array:
        return np.bincount(self._sample_of, values * self._is_point, self.samples)
