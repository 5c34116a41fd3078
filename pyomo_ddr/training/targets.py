"""The range of the targets ``tau`` that JERO-Like can meet."""

from __future__ import annotations

import math

from pyomo_ddr.errors import InputError

# Relative errors in the ends of the range. The near end is a sum, and the far end a solve.
_NEAR_END_ERROR, _FAR_END_ERROR = 1e-9, 1e-7
# Closer than this to an end, relative, the scaled decisions of the form in the decisions lose their digits.
_NEAR_END_MARGIN, _FAR_END_MARGIN = 1e-7, 1e-6


def check_target(tau: float, sense: int, best: float, limit: float | None = None, noise: float = 0.0) -> bool:
    """Refuse a target outside the range from ``v(w0)`` to `limit`; tell whether it lies strictly inside.

    `noise` is a further, absolute error of the ends.
    """
    limit = sense * math.inf if limit is None else limit
    size = max(abs(end) for end in (tau, best, limit) if math.isfinite(end))
    past_best, before_limit = sense * (tau - best), sense * (limit - tau)
    if past_best < -max(_NEAR_END_ERROR * size, noise):
        raise InputError(
            f"The target tau={tau:.10g} is out of reach: the best reachable target is {best:.10g}, the "
            f"valuation at the least-loss weights. Choose tau {'>=' if sense > 0 else '<='} {best:.10g}."
        )
    if before_limit < -max(_FAR_END_ERROR * size, noise):
        raise InputError(
            f"The target tau={tau:.10g} is out of reach: it is met at every rho, and no weights have that "
            f"valuation. Choose tau between {best:.10g} and {limit:.10g}."
        )
    return past_best > _NEAR_END_MARGIN * size and before_limit > _FAR_END_MARGIN * size
