"""Checks the options that choose the samples' solver."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo_ddr.errors import InputError
from pyomo_ddr.programme.settings import SolverSettings
from pyomo_ddr.validation.options import check_number, check_option


def read_solver_settings(solver: Any, solver_options: Any, mip_gap: Any, time_limit: Any) -> SolverSettings:
    """Return the checked settings of `Problem`."""
    if not (solver_options is None or isinstance(solver_options, Mapping)):
        raise InputError(
            f"solver_options must be a dict of the solver's own options; got {solver_options!r}."
        )
    mip_gap = check_number("mip_gap", mip_gap, least=0, below=1)
    return SolverSettings(solver, dict(solver_options or {}), mip_gap, check_option("time_limit", time_limit))
