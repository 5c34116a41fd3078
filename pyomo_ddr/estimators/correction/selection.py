"""Chooses the blend of the forecasts, and the corrections to average, from regrets compared sample by sample.

Regret is noisy, and the apparent best of many options is often worse than the plainest. So a change must beat
what it replaces by some standard errors, and near-equals are averaged rather than chosen among.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_ddr.estimators.correction.candidates import CANDIDATES, FAMILIES
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.scoring.intervals import means_and_errors

# The standard errors by which a change must win.
_ERRORS_TO_WIN = 2.0
# The shared shape has a handful of weights, which rescale and smooth the forecast, so it does little harm
# if it wins by luck. A given forecast often needs that; one that was fitted to these samples, less often.
_ERRORS_IF_SHARED_AND_GIVEN, _ERRORS_IF_SHARED_AND_FITTED = 1.0, 1.5
_AVERAGED_STRENGTHS = 3
# Differences below this share of the regret are rounding.
_ROUNDING = 1e-9


def choose_blend(
    forecasts: Array, Z: Array, weight: Array, usual: Array, regrets_of: Callable[[Array], Array]
) -> Array:
    """Return the share of each of the `forecasts`. `regrets_of` scores a stack of predictions of `Z`.

    The options are the forecast of least regret, the mean of the best two, and so on. The `usual` blend
    stays unless the option of least regret clearly beats it, in regret or in accuracy. Accuracy is far less
    noisy, and so can confirm a gain that few samples leave in doubt. Then the options that are not clearly
    behind are averaged, each weighted by the normal density at its distance from the best.
    """
    count = len(usual)
    if count == 1:
        return usual
    alone, bounded_weight = on_bounded_samples(regrets_of(forecasts.transpose(2, 0, 1)), weight)
    ranks = np.argsort(np.argsort(alone @ bounded_weight, kind="stable"))
    blends = np.array([*((ranks < size) / size for size in range(1, count + 1)), usual])
    predictions = np.einsum("ndk,bk->bnd", forecasts, blends)
    regret, bounded_weight = on_bounded_samples(regrets_of(predictions), weight)
    if len(bounded_weight) < 2:
        return usual

    best = (regret @ bounded_weight).argmin()
    behind, error = means_and_errors(regret - regret[best], bounded_weight)
    distance = np.linalg.norm(predictions - Z, axis=2)
    further, further_error = means_and_errors(distance - distance[best], weight)
    if behind[-1] <= _ERRORS_TO_WIN * error[-1] and further[-1] <= _ERRORS_TO_WIN * further_error[-1]:
        return usual
    close = np.flatnonzero(behind[:-1] <= _ERRORS_TO_WIN * error[:-1])
    errors_behind = np.divide(behind, error, out=np.zeros(len(blends)), where=error > 0)
    return np.asarray(np.average(blends[close], axis=0, weights=np.exp(-(errors_behind[close] ** 2) / 2)))


def choose_shares(regret: Array, weight: Array, *, forecasts_are_given: bool) -> Array:
    """Return each candidate's share of the correction. They add up to 1, or are all 0.

    `regret` has a row for no correction, and then one for each of the `CANDIDATES`. In each family, the best
    few strengths are averaged, unless one clearly beats another. The families that clearly gain share in
    proportion to their squared gain.
    """
    regret, weight = on_bounded_samples(regret, weight)
    shares, gains = np.zeros(len(CANDIDATES)), regret[0] - regret[1:]
    if len(weight) < 2:
        return shares
    rounding = _ROUNDING * np.average(regret[0], weights=weight)
    if_shared = _ERRORS_IF_SHARED_AND_GIVEN if forecasts_are_given else _ERRORS_IF_SHARED_AND_FITTED
    for family in FAMILIES:
        rows = np.flatnonzero([candidate.family == family for candidate in CANDIDATES])
        best = rows[np.argsort(-gains[rows] @ weight, kind="stable")[:_AVERAGED_STRENGTHS]]
        behind, error = means_and_errors(gains[best[0]] - gains[best], weight)
        best = best[behind <= _ERRORS_TO_WIN * error + rounding]
        (gain,), (error,) = means_and_errors(gains[best].mean(axis=0, keepdims=True), weight)
        needed = if_shared if family.shape == "shared" else _ERRORS_TO_WIN
        if gain > max(needed * error, rounding):
            shares[best] = gain**2 / len(best)
    return shares / shares.sum() if shares.any() else shares


def on_bounded_samples(regret: Array, weight: Array) -> tuple[Array, Array]:
    """Keep the samples on which every row has a decision."""
    bounded = np.isfinite(regret).all(axis=0)
    return regret[:, bounded], weight[bounded]
