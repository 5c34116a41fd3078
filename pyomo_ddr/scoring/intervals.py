"""How sure a difference between two predictors is, when both are judged on the same samples.

Samples count as independent. Their weights set shares only, so scaling all weights changes nothing.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from pyomo_ddr.programme.batch import Array

# With less than this share of the weight outside one sample, no variance can be estimated.
_ONE_SAMPLE = 1e-12


def effective_size(weight: Array) -> float:
    """Return the number of equally weighted samples whose mean would be as precise."""
    return float(1 / np.sum((weight / weight.sum()) ** 2))


def means_and_errors(values: Array, weight: Array) -> tuple[Array, Array]:
    """Return the weighted mean of each row, and its standard error, which is infinite for one sample."""
    means, deviations = _deviations(values, weight)
    if deviations is None:
        return means, np.full(len(means), np.inf)
    return means, np.linalg.norm(deviations, axis=1)


def ratio_interval(ours: Array, theirs: Array, weight: Array, confidence: float) -> tuple[float, float]:
    """Return Fieller's interval for the ratio of the means of two sets of regrets.

    It holds each ratio r >= 0 that a paired t-test of ``ours - r * theirs`` does not reject.
    """
    if np.array_equal(ours[weight > 0], theirs[weight > 0]):
        return 1.0, 1.0
    pair = np.array([ours, theirs])
    means, deviations = _deviations(pair / pair.max(), weight)
    if deviations is None:
        return 0.0, math.inf
    quantile = special.stdtrit(max(effective_size(weight) - 1, 1), (1 + confidence) / 2)
    (c, b), (_, a) = np.outer(means, means) - quantile**2 * deviations @ deviations.T
    # The ratios that are kept solve a r^2 - 2 b r + c <= 0.
    root = b + math.sqrt(max(b**2 - a * c, 0.0))
    low = 0.0 if c <= 0 else c / root if root > 0 else math.inf
    return float(low), float(root / a) if a > 0 else math.inf


def share_interval(share: float, weight: Array, confidence: float) -> tuple[float, float]:
    """Return Wilson's interval for a share of the samples that have these weights."""
    if not weight.any():
        return 0.0, 1.0
    # The centre is the share among the samples and z^2 added ones, half of them on each side.
    added = special.ndtri((1 + confidence) / 2) ** 2 / effective_size(weight)
    centre, radius = share + added / 2, math.sqrt(added * share * (1 - share) + added**2 / 4)
    return max(float((centre - radius) / (1 + added)), 0.0), min(float((centre + radius) / (1 + added)), 1.0)


def _deviations(values: Array, weight: Array) -> tuple[Array, Array | None]:
    """Return the rows' means, and D such that ``D D'`` estimates the covariance of those means."""
    share = weight / weight.sum()
    means, freedom = values @ share, 1 - share @ share
    if freedom < _ONE_SAMPLE:
        return means, None
    return means, (values - means[:, None]) * share / math.sqrt(freedom)
