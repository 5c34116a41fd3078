"""The regressors that `DDRForecaster` uses unless it is given others."""

from __future__ import annotations

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.preprocessing import StandardScaler

from pyomo_ddr.programme.batch import Array

# Penalties for each row of standardised features: from next to least squares, to next to the mean.
_PENALTIES = np.logspace(-6, 1, 22)
# A penalty flattens the forecast, which decisions feel. So it must cut the squared error by this share.
_WORTH_SHRINKING = 0.02
# The median absolute deviation times this is the standard deviation, for normal data.
_DEVIATIONS_PER_MAD = 1.48
# In each model. The models of five folds are averaged.
_TREES = 24


def default_regressors() -> dict[str, BaseEstimator]:
    """Return the regressors by name, the simplest first."""
    return {
        "ridge": StandardisedRidge(),
        "asinh ridge": AsinhRidge(),
        "extra trees": ExtraTreesRegressor(_TREES, min_samples_leaf=5, max_features=1 / 3),
    }


class StandardisedRidge(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Ridge regression on standardised features, with the penalty of least leave-one-out error."""

    def fit(self, X: Array, y: Array, sample_weight: Array | None = None) -> StandardisedRidge:
        """Fit the scaling and the weights."""
        # Copies of a row become its weight, or else leaving one out would leave its twin in.
        _, firsts, copy_of = np.unique(
            np.column_stack([X, y]), axis=0, return_index=True, return_inverse=True
        )
        X, y, weight = X[firsts], y[firsts], np.bincount(copy_of.ravel(), sample_weight)
        weight = weight / weight.mean()
        self.scaler_ = StandardScaler().fit(X, sample_weight=weight)
        X, penalties = self.scaler_.transform(X), _PENALTIES * len(X)
        if len(X) == 1:  # there is none to leave out
            self.ridge_ = Ridge().fit(X, y)
            return self
        best, least = (RidgeCV(tried).fit(X, y, weight) for tried in (penalties, penalties[:1]))
        self.ridge_ = best if -best.best_score_ < (1 - _WORTH_SHRINKING) * -least.best_score_ else least
        return self

    def predict(self, X: Array) -> Array:
        """Predict the outcomes."""
        return np.asarray(self.ridge_.predict(self.scaler_.transform(X)))


class AsinhRidge(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """The same on ``asinh((y - median) / spread)``, which keeps spikes from ruling the fit.

    Beyond the outcomes that were seen, the map back goes on in a straight line. `sinh` would explode there,
    and clipping would make different outputs tie.
    """

    def fit(self, X: Array, y: Array, sample_weight: Array | None = None) -> AsinhRidge:
        """Fit the transformation and the ridge regression."""
        self.median_ = np.median(y, axis=0)
        distances = abs(y - self.median_)
        spread = _DEVIATIONS_PER_MAD * np.median(distances, axis=0)
        spread = np.where(spread > 0, spread, distances.mean(axis=0))
        self.spread_ = np.where(spread > 0, spread, 1.0)
        squashed = np.arcsinh((y - self.median_) / self.spread_)
        self.range_ = squashed.min(axis=0), squashed.max(axis=0)
        self.ridge_ = StandardisedRidge().fit(X, squashed, sample_weight)
        return self

    def predict(self, X: Array) -> Array:
        """Predict the outcomes."""
        squashed = self.ridge_.predict(X)
        inside = np.clip(squashed, *self.range_)
        return np.asarray(
            self.median_ + self.spread_ * (np.sinh(inside) + np.cosh(inside) * (squashed - inside))
        )
