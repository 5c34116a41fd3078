"""What a Newton system costs, counted in the floating-point operations of a large matrix product.

The counts come from sizes alone, never from a clock, so that every run makes the same choice.
"""

from __future__ import annotations

from typing import NamedTuple

from pyomo_ddr.training.design import Design
from pyomo_ddr.training.interior_point.blocks.standard_form import StandardForm

#: What NumPy takes for one entry of an array operation, and for one call, in those operations.
ENTRY, CALL = 50, 50_000
# The array operations in which a product with the Newton matrix touches each variable, or each row.
_TOUCHES = 10
# With fewer products than this to a factorisation, conjugate gradients cannot pay for long.
_DEAR = 40


class NewtonWork(NamedTuple):
    """The `order` of the dense matrix, the cost of building and factorising it, and that of a product."""

    order: int
    factorisation: float
    product: float

    @property
    def products_per_factorisation(self) -> float:
        """How many steps of conjugate gradients cost as much as a factorisation."""
        return self.factorisation / self.product

    @property
    def is_dear(self) -> bool:
        """Whether it is worth some trouble to avoid a factorisation."""
        return self.products_per_factorisation > _DEAR


def copies_work(form: StandardForm, design: Design, *, has_weight_blocks: bool) -> NewtonWork:
    """Return the costs with a copy of the LP for each sample of `design`."""
    size, (groups, k) = len(design.features), design.shape
    width, height = len(form.moving), form.height
    rank = min(design.outputs, max(1, width - height))
    order = k * (groups if has_weight_blocks else min(rank, groups))
    sensitivities = size * rank * (2 * rank * (width + height) + ENTRY * (width + 4 * height + 2 * rank))
    factorisation = sensitivities + size * order**2 / 2 + order**3 / 3
    product = 4 * size * design.outputs * k + _TOUCHES * (ENTRY * size * width + CALL * (height + 3))
    return NewtonWork(order, factorisation, product)


def mixtures_work(points: int, design: Design, in_point_space: bool) -> NewtonWork:
    """Return the costs with a working set of this many `points`."""
    groups, k = design.shape
    order = points if in_point_space else groups * k
    assembly = order**2 * (groups + k + ENTRY) if in_point_space else points * order * (order + ENTRY)
    product = points * design.outputs * (4 * k + 2 * ENTRY) + _TOUCHES * (ENTRY * points + 3 * CALL)
    return NewtonWork(order, assembly + order**3 / 3, product)
