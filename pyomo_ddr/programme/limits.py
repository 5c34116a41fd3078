"""The size limits, and the refusal that states them before any memory is taken."""

from __future__ import annotations

from pyomo_ddr.errors import InputError

#: Terms in the rows and the objective of an emitted Pyomo model.
MAX_EMITTED_TERMS = 20_000_000
#: Rows of a square matrix that is factorised densely (1.8 GB).
MAX_DENSE_ORDER = 15_000
#: Numbers in one array with a row for each sample (0.8 GB; training holds about twenty).
MAX_ARRAY_CELLS = 100_000_000

#: HiGHS rejects a row coefficient of this size, and reads a bound of that size as no bound.
MAX_COEFFICIENT = 1e15
INFINITE_BOUND = 1e20
#: Data of this size would overflow once squared and summed.
MAX_MAGNITUDE = 1e100


def check_size(what: str, size: int, limit: int, *, unit: str, route: str) -> None:
    """Refuse `what` if its `size`, counted in `unit`, is past `limit`; `route` says what does scale."""
    if size > limit:
        raise InputError(f"{what} would have {size:,} {unit}, past the limit of {limit:,}. {route}")


def check_cells(what: str, cells: int) -> None:
    """Refuse an array with a row for each sample that would not fit in memory."""
    route = "Pass fewer samples at a time: deciding works in parts, and pyomo_ddr.torch trains on batches."
    check_size(what, cells, MAX_ARRAY_CELLS, unit="numbers", route=route)
