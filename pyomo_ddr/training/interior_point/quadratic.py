"""The quadratic part of the training problem."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_ddr.programme.batch import Array

# A curvature this far below the largest counts as none.
_FLAT = 1e-9
# Newton steps add this share of a typical curvature, so that rounding cannot send flat directions far.
_DUAL_REGULARISATION = 1e-7


@dataclass(frozen=True, eq=False)
class Quadratic:
    """``sum_g theta_g' hessian theta_g / 2 + gradient'theta``, over the groups g of weights.

    `move_size` is the length of a long move of the weights. The columns of `flat_axes` span the directions
    without curvature, and ``inverse_root @ inverse_root.T`` inverts the Hessian in the others. Where there
    are flat directions, `typical_curvature` is one that would stop a typical gradient within a long move.
    A proximal term changes the Hessian and the gradient alone: it is no part of the problem to be certified.
    """

    hessian: Array
    gradient: Array
    move_size: float
    flat_axes: Array
    inverse_root: Array
    typical_curvature: float = 0.0

    @classmethod
    def of(cls, hessian: Array, gradient: Array, move_size: float, usual_curvature: float = 0.0) -> Quadratic:
        """Find the flat directions, beside the Hessian's own curvatures and `usual_curvature`."""
        curvatures, axes = np.linalg.eigh(hessian)
        is_flat = curvatures <= _FLAT * curvatures.max(initial=usual_curvature)
        inverse_root = axes[:, ~is_flat] / np.sqrt(curvatures[~is_flat])
        return cls(hessian, gradient, move_size, axes[:, is_flat], inverse_root)

    @property
    def strongly_convex(self) -> bool:
        """Whether every direction has curvature."""
        return not self.flat_axes.shape[1]

    @cached_property
    def regularised(self) -> Array:
        """The Hessian for Newton steps."""
        return self.hessian + _DUAL_REGULARISATION * self.typical_curvature * np.eye(len(self.hessian))

    def value(self, theta: Array) -> float:
        """Return the value at `theta`."""
        return float(np.vdot(theta, theta @ self.hessian / 2 + self.gradient))

    def gradient_at(self, theta: Array) -> Array:
        """Return the gradient at `theta`."""
        return np.asarray(theta @ self.hessian + self.gradient)

    def with_proximal_term(self, centre: Array, proximal_weight: float) -> Quadratic:
        """Add ``proximal_weight |theta - centre|^2 / 2``, less its constant."""
        hessian = self.hessian + proximal_weight * np.eye(len(self.hessian))
        return replace(self, hessian=hessian, gradient=self.gradient - proximal_weight * centre)

    def suboptimality(self, gradient: Array, theta: Array) -> float:
        """Bound how far a function of this curvature can fall from `theta`, given its gradient there.

        Where it has no curvature, the bound holds within a long move plus the length of `theta`.
        """
        where_curved = ((gradient @ self.inverse_root) ** 2).sum() / 2
        flat_slope = np.linalg.norm(gradient @ self.flat_axes)
        return float(where_curved + flat_slope * (self.move_size + np.linalg.norm(theta)))

    def flat_part(self, theta: Array) -> Array:
        """Project onto the directions without curvature."""
        return np.asarray(theta @ self.flat_axes @ self.flat_axes.T)
