"""Checks a builder's measured dependence against fresh builds.

1. Compare the fit with builds at the example and at points far from it. Where the builder rejects a point,
   bisect towards the end of the range that it accepts.
2. Where they differ, find the fewest arguments that must move to show it. If those are one predicted and one
   known, measure their products, and compare again.
3. If the builder only rounds one of them, start again with values that rounding leaves alone. Otherwise
   refuse.
"""

from __future__ import annotations

import numpy as np

from pyomo_ddr.errors import warn
from pyomo_ddr.extraction.builder.arguments import Argument
from pyomo_ddr.extraction.builder.builds import Builder, Rejected
from pyomo_ddr.extraction.builder.dependence import Dependence, FoundRounding, named
from pyomo_ddr.extraction.builder.numbers import Build, Mismatch
from pyomo_ddr.extraction.builder.ranges import check_points
from pyomo_ddr.programme.batch import Array

#: Halvings of the way to a rejected point. Six find the end of the accepted range to within a tenth.
_BISECTIONS = 6
#: The share of a rejected point of the other sign that shows whether the builder accepts that sign at all.
_JUST_PAST_ZERO = 0.005


def checked_dependence(builder: Builder) -> Dependence:
    """Return the dependence of a builder's numbers on its arguments, or say why it is not affine."""
    example = builder.at_example()
    while True:
        try:
            fit = Dependence(builder, example)
            _Checks(fit).run()
        except FoundRounding:
            continue
        for name, decimals in builder.decimals.items():
            warn(
                f"The builder rounds {name!r} to {decimals} decimals. The problem uses the unrounded values."
            )
        return fit


class _Checks:
    def __init__(self, fit: Dependence) -> None:
        self.fit, self.box = fit, fit.box
        self.builder, self.arguments = fit.builder, fit.arguments

    def run(self) -> None:
        """Check at all the points, and measure the products that they show."""
        box = self.box
        self._check(box.base + box.step, box.at_far_end)
        example = np.concatenate([each.values for each in self.arguments])
        if np.array_equal(box.rounded(example), example):
            self._check(example, self.fit.example)
        else:
            self._check_accepted(self.arguments, example)
        for point in check_points(self.arguments, box, self.fit.random):
            self._check_accepted(self.arguments, point)
        known = [each for each in self.arguments if not each.is_predicted]
        if known:
            self._check_accepted(known, np.zeros(len(box.base)), at_zero=True)

    def _check_accepted(self, moved: list[Argument], target: Array, *, at_zero: bool = False) -> None:
        """Check with some arguments at `target`; if the builder rejects that, with each half of them."""
        point = self.fit.only(moved, self.box.rounded(target))
        try:
            build = self.builder.at(point)
        except Rejected:
            if len(moved) > 1:
                self._check_accepted(moved[: len(moved) // 2], target, at_zero=at_zero)
                self._check_accepted(moved[len(moved) // 2 :], target, at_zero=at_zero)
            else:
                self._check_towards(moved[0], target)
        else:
            self._check(point, build, at_zero=at_zero)

    def _check_towards(self, argument: Argument, target: Array) -> None:
        """Check ever closer to the end of the accepted range, on the way to a rejected `target`."""
        start, end = (self.box.base + self.box.step / 2)[argument.span], target[argument.span]
        if (start * end < 0).all():
            start = _JUST_PAST_ZERO * end
            if not self._check_if_accepted(argument, start):
                return
        elif (start * end <= 0).any():
            return
        accepted, rejected = 0.0, 1.0
        for _ in range(_BISECTIONS):
            share = (accepted + rejected) / 2
            if self._check_if_accepted(argument, start * (end / start) ** share):
                accepted = share
            else:
                rejected = share

    def _check_if_accepted(self, argument: Argument, values: Array) -> bool:
        point = self.box.base.copy()
        point[argument.span] = values
        point = self.box.rounded(point)
        try:
            build = self.builder.at(point)
        except Rejected:
            return False
        self._check(point, build)
        return True

    def _check(self, point: Array, build: Build, *, at_zero: bool = False) -> None:
        while (mismatch := self.fit.compare(point, build)) is not None:
            culprits, mismatch = self._narrow_down(point, mismatch)
            names = tuple(each.name for each in culprits)
            if at_zero and mismatch.structural:
                # Leaving out what a zero makes idle is usually harmless, and the user may never pass one.
                warn(
                    f"Where {named(culprits)} is 0, the builder changes {mismatch.component}. The problem "
                    "keeps the model that it builds for other values, so check that this one suits a 0."
                )
                return
            is_product = [each.is_predicted for each in culprits] == [True, False]
            if mismatch.structural or not is_product or names in self.fit.products:
                raise self.fit.refusal(culprits, mismatch)
            self.fit.measure_products(*culprits)

    def _narrow_down(self, point: Array, mismatch: Mismatch) -> tuple[list[Argument], Mismatch]:
        """Return arguments that show a mismatch by moving to `point`, of which none can be left out."""
        culprits = [each for each in self.arguments if (point != self.box.base)[each.span].any()]
        for argument in list(culprits):
            others = [each for each in culprits if each is not argument]
            if others:
                fewer = self.fit.only(others, point)
                try:
                    found = self.fit.compare(fewer, self.builder.at(fewer))
                except Rejected:
                    continue
                if found is not None:
                    culprits, mismatch = others, found
        return culprits, mismatch
