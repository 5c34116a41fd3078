"""Hypothesis strategies for random Pyomo models, their data and the options of a fit.

A `Recipe` holds the numbers. The model is written from them in a `Style`, which changes how it reads and
never what it means.
"""

import os
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
import reference
from hypothesis import HealthCheck, Phase, assume, settings
from hypothesis import strategies as st
from numpy import inf
from reference import Arrays

# How far below and above a feasible point the bounds lie. A reach of 0 makes that point degenerate.
REACHES = [(1, 1), (0, 2), (1, 0), (2, 1.5), (0, inf), (1, inf), (inf, 0), (inf, 1.5), (0, 0)]


def cases(default):
    """Run `default` cases, or $DDR_CASES of them; always the same ones."""
    return settings(
        max_examples=int(os.environ.get("DDR_CASES", default)),
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.explicit, Phase.generate, Phase.shrink],
        suppress_health_check=list(HealthCheck),
    )


@dataclass
class Recipe:
    arrays: Arrays
    X: np.ndarray
    Z: np.ndarray
    tied: bool = False

    def in_units(self, unit):
        """Multiply every cost, predicted or known, by `unit`."""
        arrays = replace(self.arrays, c=self.arrays.c * unit, k=self.arrays.k * unit)
        return replace(self, arrays=arrays, Z=self.Z * unit)


@dataclass
class Style:
    """`seed` orders, nests and repeats things; rows are scaled by up to 10 ** `row_scales` either way."""

    seed: int = 0
    row_scales: int = 0
    negated: bool = False


seeds = st.integers(0, 2**16)
styles = st.builds(Style, seeds, st.sampled_from([0, 1, 4]), st.booleans())


def whole_numbers(draw, shape, choices):
    size = int(np.prod(shape))
    return np.reshape(draw(st.lists(st.sampled_from(choices), min_size=size, max_size=size)), shape)


@st.composite
def regions(draw, integers=False, feasible=True):
    n, r = draw(st.sampled_from([3, 2, 4, 1, 5])), draw(st.sampled_from([2, 1, 3, 0, 4]))
    point = whole_numbers(draw, n, [0, 1, -1, 2])
    integer = whole_numbers(draw, n, [True, True, False] if integers else [False])
    reaches = np.array(
        [draw(st.sampled_from(REACHES[:4] if whole else [*REACHES, (inf, inf)])) for whole in integer]
    )
    A = whole_numbers(draw, (r, n), [1, 0, -1, 2, 0, 3])
    centres = A @ point + (0 if feasible else whole_numbers(draw, r, [0, 0, 2, -3]))
    slack = np.reshape([draw(st.sampled_from(REACHES)) for _ in range(r)], (r, 2))
    return Arrays(
        draw(st.sampled_from([1, -1])), np.zeros((1, n)), A=A, integer=integer,
        row_lower=centres - slack[:, 0], row_upper=centres + slack[:, 1],
        lower=point - reaches[:, 0], upper=point + reaches[:, 1],
    )  # fmt: skip


@st.composite
def recipes(draw, integers=False, finite=True):
    """With `finite`, the region may be unbounded, but it is feasible and each sample has an optimum."""
    region = draw(regions(integers, feasible=finite))
    random, tied = np.random.default_rng(draw(seeds)), draw(st.sampled_from([False, False, True]))
    n, d = len(region.c), draw(st.sampled_from([2, 3, 1]))
    size, p = draw(st.sampled_from([6, 10, 3, 1])), draw(st.sampled_from([1, 2, 3]))

    # Costs that combine the constraints' normals are level along every line in the region.
    normals = np.vstack([region.A, np.eye(n)])
    floors = np.isfinite(np.r_[region.row_lower, region.lower])
    ceilings = np.isfinite(np.r_[region.row_upper, region.upper])
    costs = random.choice([0, 0, 1, -1], (d + 1, len(normals))) * (floors | ceilings) @ normals
    assume(costs[:d, region.lower < region.upper].any())
    arrays = replace(
        region, M=costs[:d], m=random.choice([0, 0, 1], d), c=costs[d], k=float(random.choice([0, 7]))
    )

    X = random.normal(size=(size, d, p) if draw(st.sampled_from([False, False, True])) else (size, p)).round(
        2
    )
    if p == 3:
        X[..., 2] = draw(st.sampled_from([X[..., 2], X[..., 0], 1.0, 0.0]))
    Z = X[..., 0].reshape(size, -1) * random.normal(size=d) + random.normal(
        random.normal(size=d), 1, (size, d)
    )
    Z = Z.round(0 if tied else 6)
    rays = arrays.generators[1] if finite else ()
    if len(rays):
        # Tilt the known costs until no ray pays, and little further, so that rays matter in training.
        inward = (1.0 * floors - ceilings) @ normals
        rising = rays[rays @ inward > 1e-9]
        needed = -arrays.sense * (Z @ arrays.M + arrays.c) @ rising.T / (rising @ inward)
        tilt = np.ceil(needed.max(initial=0) - 1e-9)
        arrays = replace(arrays, c=arrays.c + arrays.sense * tilt * inward)
    return Recipe(arrays, X, Z, tied)


@st.composite
def fit_options(draw, losses=("squared", "squared", "squared", "huber", "absolute", None)):
    loss = draw(st.sampled_from(losses))
    options = {"loss": loss, "fit_intercept": draw(st.sampled_from([True, True, True, False]))}
    if loss is None:
        return {**options, "lam": 1.0, "mu": -1.0, "anchor": True}
    options |= draw(st.sampled_from([{}, {}, {"l2": 0.3}, {"l1": 0.2}, {"l1": 0.1, "l2": 0.1}]))
    if loss == "huber":
        options["delta"] = 0.7
    lam, mu = draw(st.sampled_from([0.8, 0.05, 3.0, 40.0])), draw(st.sampled_from([0.75, 0.0, -1.0, 0.3]))
    return {**options, "lam": lam, "mu": mu, "anchor": draw(st.booleans())}


def options_in_units(options, unit):
    """Return the options that give the same fit once costs are multiplied by `unit`, and V's factor."""
    factor = unit**2 if options.get("loss", "squared") in ("squared", "huber") else unit
    scales = {"lam": factor / unit, "l1": factor / unit, "l2": factor / unit**2, "delta": unit}
    return {
        name: value * scales[name] if name in scales else value for name, value in options.items()
    }, factor


class Written:
    """The Pyomo model of `arrays`: its `block`, its predicted Param `z`, and its variables `y` in order."""

    def __init__(self, arrays, style=None):
        style = style or Style()
        self.arrays, self.sign = arrays, -1 if style.negated else 1
        self.random = np.random.default_rng(style.seed)
        self.model = pyo.ConcreteModel()
        self.z = self.model.z = pyo.Param(range(len(arrays.M)), mutable=True)
        self.block = self.model.site = pyo.Block()
        self.block.inner = pyo.Block()
        self.y = [None] * len(arrays.c)
        for j in self.random.permutation(len(self.y)):
            self._add_variable(j)
        repeated = np.flatnonzero(self.random.random(len(arrays.A)) < 0.25)
        for place, i in enumerate(self.random.permutation(np.r_[np.arange(len(arrays.A)), repeated])):
            self._add_row(f"row{place}", i, style.row_scales)
        self.block.inner.known = pyo.Expression(expr=self._sum(arrays.c) + arrays.k)
        exposures = [self._sum(row) + float(m) for row, m in zip(arrays.M, arrays.m, strict=True)]
        total = sum(self.z[i] * exposure for i, exposure in enumerate(exposures)) + self.block.inner.known
        self.block.goal = pyo.Objective(expr=self.sign * total, sense=self.sign * arrays.sense)

    def _pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def _sum(self, coefficients):
        return sum(
            float(coefficients[j]) * self.y[j]
            for j in self.random.permutation(len(self.y))
            if coefficients[j]
        )

    def _add_variable(self, j):
        lower, upper = float(self.arrays.lower[j]), float(self.arrays.upper[j])
        y = self.y[j] = pyo.Var(domain=pyo.Integers if self.arrays.integer[j] else pyo.Reals)
        self._pick(self.model, self.block, self.block.inner).add_component(f"y{j}", y)
        if lower == upper and self._pick(True, True, False):
            y.fix(lower)
        elif self._pick(True, True, True, False) or (lower, upper) == (-inf, inf):
            y.bounds = (lower, upper)
        else:
            self.block.add_component(f"bounds{j}", pyo.Constraint(expr=_between(lower, y, upper)))

    def _add_row(self, name, i, decades):
        if not self.arrays.A[i].any() and self.arrays.row_lower[i] <= 0 <= self.arrays.row_upper[i]:
            return
        scale = self._pick(1, -1) * 10.0 ** int(self.random.integers(-decades, decades + 1))
        shift = self._pick(0, 0, 2.5)
        lower, upper = sorted(
            float(scale * (side[i] + shift)) for side in (self.arrays.row_lower, self.arrays.row_upper)
        )
        body = scale * (self._sum(self.arrays.A[i]) + shift + 0.0 * self.y[0])
        self._pick(self.block, self.block.inner).add_component(
            name, pyo.Constraint(expr=_between(lower, body, upper))
        )

    def in_order(self, decisions):
        """Return the decisions with one column for each of `y`, and a feasible value for those never used."""
        columns = dict(zip(decisions.variables, decisions.y.T, strict=True))
        spare = np.clip(0, np.ceil(self.arrays.lower), np.floor(self.arrays.upper))
        return np.column_stack(
            [
                columns.get(y.name, np.full(len(decisions.y), value))
                for y, value in zip(self.y, spare, strict=True)
            ]
        )


def _between(lower, body, upper):
    if lower == upper:
        return body == lower
    return (None if lower == -inf else lower, body, None if upper == inf else upper)


def reference_fit(recipe, options, true_decisions=None):
    """Return the reference's fit, or None where the training problem has no optimum."""
    try:
        return reference.fit(recipe.arrays, recipe.X, recipe.Z, true_decisions=true_decisions, **options)
    except reference.NoOptimum:
        return None
    except reference.Unsolved:
        assume(False)
