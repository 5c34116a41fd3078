"""Preconditioned conjugate gradients, for Newton systems that are too wide to factorise at every step.

Source: Hestenes and Stiefel, "Methods of conjugate gradients for solving linear systems" (1952). That an
interior-point method converges with such inexact steps is in Gondzio, "Convergence analysis of an inexact
feasible interior point method for convex quadratic programming" (2013).
"""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from pyomo_ddr.blas import one_blas_thread
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.interior_point.newton.dense import Solve


@one_blas_thread
def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Solve,
    right: Array,
    is_small: Callable[[Array], bool],
    *,
    guess: Array | None,
    most_steps: int,
    deadline: float,
) -> tuple[Array, int]:
    """Solve ``multiply(x) = right`` until the residual `is_small`. Return ``x`` and the steps taken.

    The search begins at the best multiple of `guess`.
    """
    x, residual = np.zeros(right.shape), right.copy()
    if guess is not None and guess.any():
        image = multiply(guess)
        length = np.vdot(guess, right) / np.vdot(guess, image)
        x, residual = length * guess, right - length * image
    direction, last_size, steps = np.zeros(right.shape), 1.0, 0
    while steps < most_steps and not is_small(residual) and time.monotonic() < deadline:
        preconditioned = precondition(residual)
        size = float(np.vdot(residual, preconditioned))
        direction = preconditioned + size / last_size * direction
        image = multiply(direction)
        curvature = float(np.vdot(direction, image))
        if not curvature > 0:  # only rounding is left
            break
        x += size / curvature * direction
        residual -= size / curvature * image
        last_size, steps = size, steps + 1
    return x, steps
