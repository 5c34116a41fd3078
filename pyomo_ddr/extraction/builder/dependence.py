"""Measures how a builder's numbers depend on its arguments.

Each number must be affine in the predicted entries and affine in the known ones. A predicted entry may
multiply a known one, as a price does a demand. For each argument, `slopes` finds the slopes of all numbers,
from a base near the example. The factors of products are slopes of those slopes, and are measured only once
`checks` has shown that there are some.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_ddr.errors import InputError
from pyomo_ddr.extraction.builder.arguments import Argument
from pyomo_ddr.extraction.builder.builds import Builder, Rejected
from pyomo_ddr.extraction.builder.numbers import Build, Layout, Mismatch, describe
from pyomo_ddr.extraction.builder.ranges import find_box, find_decimals, too_narrow
from pyomo_ddr.extraction.builder.slopes import AFFINE_TOLERANCE, NotAffine, Rows, find_slopes
from pyomo_ddr.programme.batch import Array

#: The share of a number's size that may be rounding, after a builder's sums and products.
_NOISE = 1e-13
#: A move that the builder rejects is tried again at these multiples of its length.
_RETRIES = (1 / 32, -1 / 32, 1 / 1024, -1 / 1024)


class Products(NamedTuple):
    """Terms ``factor * u[predicted] * u[known]`` of the numbers at `positions`."""

    positions: Array
    predicted: Array
    known: Array
    factors: Array


class FoundRounding(Exception):
    """The builder rounds an argument, so the measurements so far are of no use."""


class Dependence:
    """The numbers as ``at_base + slopes @ u`` plus the `products`, where a point is ``base + u * step``.

    `fits` tells, for each number, whether that held at every check.
    """

    def __init__(self, builder: Builder, example: Build) -> None:
        self.builder, self.arguments = builder, builder.arguments
        self.random = np.random.default_rng(0)
        self.example = example
        self.box = find_box(builder, self.random)
        self.layout = Layout(self.box.at_base, self.box.at_far_end)
        self.at_base = self.layout.vector(self.box.at_base)
        self._check_finite()
        self.noise = _NOISE * (abs(self.at_base) + self.layout.adder @ abs(self.at_base))
        self.fits = np.ones(len(self.at_base), dtype=bool)
        self.products: dict[tuple[str, str], Products] = {}
        self._slopes = {
            each.name: self._measure(each, self.box.base, self.at_base) for each in self.arguments
        }
        self.slopes = sp.hstack(list(self._slopes.values()), format="csr")

    def _check_finite(self) -> None:
        wrong = self.layout.required & ~np.isfinite(self.at_base)
        if wrong.any():
            raise InputError(
                f"In the builder's model, {describe(self.layout.places[wrong.argmax()])} is not a finite "
                "number. Look for a missing value, a division by zero or a function outside its domain."
            )

    def _measure(self, argument: Argument, origin: Array, at_origin: Array) -> sp.csr_matrix:
        """Return the slopes in one argument, at a point."""
        rows = Rows(self.noise, self.layout.required, self.layout.adder)
        return self._find(argument, origin, lambda point: self._vector(point) - at_origin, rows)

    def _find(
        self, argument: Argument, origin: Array, change: Callable[[Array], Array], rows: Rows
    ) -> sp.csr_matrix:
        """Return the slopes in one argument of `change`, a function of the point that is 0 at `origin`."""
        move = self.box.moves[argument.name]

        def change_by(shares: Array) -> Array:
            for length in (1.0, *_RETRIES) if move.decimals is None else (1.0,):
                point = origin.copy()
                point[argument.span] += length * shares * move.step
                try:
                    return change(point) / length
                except Rejected as error:
                    rejection = error
            raise rejection

        try:
            try:
                return find_slopes(change_by, len(move.step), rows, self.random, together=move.divisible)
            except Rejected:  # entries that must stay in order can still move one at a time
                return find_slopes(change_by, len(move.step), rows, self.random, together=False)
        except Rejected as error:
            raise too_narrow(argument.name, error) from error.__cause__
        except NotAffine as error:
            mismatch = Mismatch(describe(self.layout.places[error.position]), structural=False)
            raise self.refusal([argument], mismatch) from None
        except Mismatch as mismatch:
            raise self.refusal([argument], mismatch) from None

    def measure_products(self, predicted: Argument, known: Argument) -> None:
        """Find how the slopes in a predicted argument depend on a known one."""

        def slopes_at(point: Array) -> sp.csr_matrix:
            return self._measure(predicted, point, self._vector(point))

        pattern = at_base = self._slopes[predicted.name]
        if self.box.moves[known.name].decimals is not None:  # its base may hold zeros, which hide slopes
            pattern = abs(at_base) + abs(slopes_at(self.only([known], self.box.base + self.box.step)))
        positions, entries = pattern[: len(self.layout.places)].nonzero()
        rows = Rows(4 * self.noise[positions], self.layout.required[positions], owners=positions)

        def change(point: Array) -> Array:
            return np.asarray((slopes_at(point) - at_base)[positions, entries]).ravel()

        found = self._find(known, self.box.base, change, rows).tocoo()
        self.products[predicted.name, known.name] = Products(
            positions[found.row],
            predicted.span.start + entries[found.row],
            known.span.start + found.col,
            found.data,
        )

    def compare(self, point: Array, build: Build) -> Mismatch | None:
        """Return how a build differs from the fit, if it does."""
        try:
            actual = self.layout.vector(build)
        except Mismatch as mismatch:
            return mismatch
        shares = (point - self.box.base) / self.box.step
        change, size = self.slopes @ shares, abs(self.slopes) @ abs(shares)
        reach = 1 + abs(shares).max()
        noise = self.noise * reach + _NOISE * abs(point).max()
        for products in self.products.values():
            terms = products.factors * shares[products.predicted] * shares[products.known]
            change += np.bincount(products.positions, terms, len(change))
            size += np.bincount(products.positions, abs(terms), len(change))
            noise[products.positions] = np.maximum(noise, self.noise * reach**2)[products.positions]
        wrong = ~(abs(self.at_base + change - actual) <= noise + AFFINE_TOLERANCE * size)
        if (wrong & self.layout.required).any():
            return Mismatch(
                describe(self.layout.places[(wrong & self.layout.required).argmax()]), structural=False
            )
        self.fits &= ~wrong
        return None

    def refusal(self, culprits: list[Argument], mismatch: Mismatch) -> Exception:
        """Return the error that explains a mismatch, which shows when the `culprits` move."""
        if not self._is_repeatable():
            return InputError(
                f"The builder gives different models for the same values: see {mismatch.component}. Seed any "
                "random numbers in it, give its components the same names each time, and let it start afresh."
            )
        if mismatch.structural:
            return InputError(
                f"The model's structure changes with {named(culprits)}: {mismatch.component} comes, goes, "
                "or changes its kind or which bounds it has. Build the same variables and constraints for "
                "all values, or let the builder raise an error at those that cannot occur."
            )
        for argument in culprits:
            if argument.name not in self.builder.decimals:
                decimals = find_decimals(self.builder, argument, self.box)
                if decimals is not None:
                    self.builder.decimals[argument.name] = decimals
                    return FoundRounding()
        return InputError(
            f"In the builder's model, {mismatch.component} is not affine in {named(culprits)}. Make that "
            "number itself an argument, and compute it outside the builder. If the builder only rounds or "
            "clips the values, do that outside too, or let it raise an error at those that cannot occur."
        )

    def _is_repeatable(self) -> bool:
        try:
            difference = abs(self._vector(self.box.base) - self.at_base)
        except (Mismatch, Rejected):
            return False
        return bool((difference <= self.noise)[self.layout.required].all())

    def _vector(self, point: Array) -> Array:
        return self.layout.vector(self.builder.at(point))

    def only(self, moved: list[Argument], target: Array) -> Array:
        """Return the base, with some arguments moved to `target`."""
        point = self.box.base.copy()
        for argument in moved:
            point[argument.span] = target[argument.span]
        return point


def named(arguments: list[Argument]) -> str:
    """Name some arguments, for a message."""
    names = " and ".join(repr(argument.name) for argument in arguments)
    return f"the arguments {names} together" if len(arguments) > 1 else f"the argument {names}"
