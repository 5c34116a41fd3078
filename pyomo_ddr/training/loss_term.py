"""The loss L, as a function of how far the weights have moved from the least-squares fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ddr.errors import SolveError
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.limits import MAX_DENSE_ORDER, check_size
from pyomo_ddr.training.design import Basis, Design
from pyomo_ddr.training.interior_point.blocks import Box
from pyomo_ddr.training.interior_point.mehrotra import Quadratic, find_saddle
from pyomo_ddr.training.losses.penalised import Loss

# A curvature this far below the largest counts as none.
_FLAT = 1e-9


class LossTerm:
    """``L`` at the weights ``origin + theta root'``: a quadratic in ``theta``, plus boxes for its kinks.

    Measuring from the least-squares (or ridge) fit keeps small moves exact, however large Z is. With a
    `forecast`, the weights predict a correction to it, whose target is 0. The origin is then 0 too.
    """

    def __init__(
        self,
        X: Array,
        Z: Array,
        share: Array,
        loss: Loss,
        intercept: bool,
        at: Array | None,
        forecast: Array | None = None,
    ) -> None:
        route = "Reduce the features first, or train on batches with pyomo_ddr.torch.DDRLoss."
        check_size("The features' Gram matrix", X.shape[-1], MAX_DENSE_ORDER, unit="rows", route=route)
        self.share, self.width, outputs = share[:, None], X.shape[-1], Z.shape[1]
        self.whitened = Basis.of(X, share, intercept=intercept, l2=loss.l2)
        design = self.whitened.design(X, outputs)
        slopes = self.whitened.root[: self.width]
        self.targets = Z if forecast is None else np.zeros(Z.shape)
        self._fit = np.zeros(design.shape)
        for _ in range(2):  # The second pass mends what imperfect whitening left.
            self._fit += (
                design.adjoint(self.share * (self.targets - design.predict(self._fit)))
                - loss.l2 * (self._fit @ slopes.T) @ slopes
            )
        self.origin = self._fit @ self.whitened.root.T
        self.residual = design.predict(self._fit) - self.targets
        self.size = float(np.sqrt(share @ (Z**2).mean(axis=1))) or 1.0
        self.reach = self.size * outputs**0.5
        errors = self.residual if forecast is None else forecast - Z
        self.loss = replace(loss, residual=loss.residual.resolved(errors, share, self.size))
        self.full_rank = self.whitened.transform.shape[1] == self.width

        # Lasso, and features at which only the valuation looks, can use directions that X does not see.
        self.basis = self.whitened
        if at is not None and not self.full_rank:
            both = np.concatenate([share, np.full(len(at), 1 / len(at))])
            self.basis = Basis.of(
                np.concatenate([X, at]), both, intercept=intercept, l2=loss.l2, whiten=not loss.l1
            )
        elif loss.l1:
            self.basis = Basis.of(X, share, intercept=intercept, l2=loss.l2, whiten=False)
        self.design = design if self.basis is self.whitened else self.basis.design(X, outputs)
        self.root = self.basis.root
        self._build_terms()

    def _build_terms(self) -> None:
        loss, slopes, coef = self.loss, self.root[: self.width], self.origin[:, : self.width]
        self.hessian, self.pull = 2 * loss.l2 * slopes.T @ slopes, -2 * loss.l2 * coef @ slopes
        self.boxes: list[Box] = []
        if loss.residual.is_squared:
            self.hessian += 2 * self.design.gram(self.share)[0]
            self.pull -= 2 * self.design.adjoint(self.share * self.residual)
        elif tails := loss.residual.tails():
            # Unequal slopes are a symmetric kink plus a linear term.
            kink = (tails.slope_above + tails.slope_below) / 2
            tilt = (tails.slope_above - tails.slope_below) / 2
            self.boxes.append(Box(self.design, self.residual, kink * self.share, tails.width))
            if tilt:
                self.pull -= self.design.adjoint(np.broadcast_to(tilt * self.share, self.residual.shape))
        if loss.l1 and self.width:
            self.boxes.append(Box(Design(slopes, len(coef)), coef.T, np.full((self.width, 1), loss.l1)))
        self._curvatures, self._axes = np.linalg.eigh(self.hessian)
        self._flat = self._curvatures <= _FLAT * max(
            self._curvatures.max(initial=0.0), self.slope / self.size
        )
        self.strong = not self._flat.any()
        self.at_origin = self.of(self.residual, coef)
        transform = self.basis.transform
        leverage = float(np.median(np.abs(transform).max(axis=0))) if transform.size else 0.0
        self.penalty_slopes = (loss.l1 * leverage, 2 * loss.l2 * leverage**2 * self.size)
        # Below this, L is lost in the rounding of its own terms.
        self.floor = 1e-4 * self.at_origin + 1e-5 * self.slope * self.reach * (not loss.residual.is_squared)

    @property
    def slope(self) -> float:
        """The size of the loss's gradient for a residual as large as Z."""
        return self.loss.residual.gradient_size(self.size)

    @property
    def negligible(self) -> float:
        """The loss of predictions that are 0.1% off, for scale where the fit is exact."""
        return float(self.loss.residual.value(np.full(self.residual.shape[1], 1e-3 * self.size)).sum())

    def origin_predictions(self, X: Array) -> Array:
        """Return the least-squares predictions at `X`."""
        return self.whitened.design(X, self.design.outputs).predict(self._fit)

    def weights(self, theta: Array) -> Array:
        """Return the user's weights, with the intercepts in the last column."""
        weights = self.origin + theta @ self.root.T
        # Lasso's zeros are exact in theta, but adding the origin rounds them.
        if self.loss.l1:
            weights[np.abs(weights) <= 4 * np.finfo(float).eps * np.abs(self.origin)] = 0.0
        return np.asarray(weights)

    def of(self, residual: Array, coef: Array) -> float:
        """Return L for the given residuals and penalised weights."""
        penalty = self.loss.l1 * np.abs(coef).sum() + self.loss.l2 * (coef**2).sum()
        return float((self.share * self.loss.residual.value(residual)).sum() + penalty)

    def change(self, theta: Array) -> float:
        """Return L at `theta` less L at the origin."""
        coef = self.weights(theta)[:, : self.width]
        if not self.loss.residual.is_squared:
            return self.of(self.residual + self.design.predict(theta), coef) - self.at_origin
        lasso = self.loss.l1 * (np.abs(coef) - np.abs(self.origin[:, : self.width])).sum()
        return float(np.vdot(theta, theta @ self.hessian / 2 - self.pull) + lasso)

    def excess(self, gradient: Array, theta: Array) -> float:
        """Bound how far a function of this curvature can fall from `theta`, given its gradient there.

        Where it has no curvature, the bound holds within a move as long as `theta` and Z together.
        """
        along = gradient @ self._axes
        curved = (along[:, ~self._flat] ** 2 / (2 * self._curvatures[~self._flat])).sum()
        return float(curved + np.linalg.norm(along[:, self._flat]) * (self.reach + np.linalg.norm(theta)))

    def flat_part(self, theta: Array) -> Array:
        """Project onto the directions in which the quadratic has no curvature."""
        axes = self._axes[:, self._flat]
        return np.asarray(theta @ axes @ axes.T)

    def minimiser(self) -> Array:
        """Return the weights that minimise L alone."""
        theta = np.zeros(self.design.shape)
        if not self.boxes or not theta.size:
            return theta
        stiffness = 0.0 if self.strong else (self.slope or max(self.penalty_slopes) or 1.0) / self.size
        quadratic = Quadratic(self.hessian, self.pull, self.strong, stiffness, self.reach, self.excess)
        scale = self.at_origin + 10 * self.floor or 1.0
        saddle = find_saddle(quadratic, self.boxes, theta, 1e-12 * scale, np.inf, lambda: None)
        if not saddle.error <= 1e-8 * scale:
            raise SolveError("Minimising the loss alone stalled. Rescale the features, or add a small l2.")
        return self.sparsified(saddle.theta, saddle.x)

    def sparsified(self, theta: Array, x: list[Array]) -> Array:
        """Set to zero the weights that lasso's multipliers, the last of `x`, mark as zero."""
        if not (self.loss.l1 and self.width):
            return theta
        slopes = self.root[: self.width]
        feature, axis = np.nonzero(slopes)
        at_zero = -self.origin[:, feature] / slopes[feature, axis]
        inside = 1 - np.abs(x[-1].T[:, feature])
        theta = theta.copy()
        theta[:, axis] = np.where(
            np.abs(theta[:, axis] - at_zero) < 1e-7 * self.size * inside, at_zero, theta[:, axis]
        )
        return theta
