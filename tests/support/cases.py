"""Small problems with their right answers, to 6 decimals, from cases.json.

Each of `FITS` has `build()` (a new model and its predicted Param), `arrays`, `X`, `Z`, `options` (as
`transform` takes them), `nonnegative` (the user bounded `weight` below by 0) and `expected`: always
"objective", and "coef", "intercept", "rho" and "tau" where they are unique.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import library
import numpy as np
import pyomo.environ as pyo
from reference import Arrays


def two_routes():
    m = pyo.ConcreteModel()
    m.z = library.prices(range(2))
    m.y = pyo.Var(range(2), domain=pyo.NonNegativeReals)
    m.pick_one = pyo.Constraint(expr=m.y[0] + m.y[1] == 1)
    m.cost = pyo.Objective(expr=library.dot(m.z, m.y))
    return m, m.z


def trade():
    return library.trade.build()[:2]


def knapsack():
    return library.knapsack.build()[:2]


def knapsack_relaxed():
    m, z = knapsack()
    m.y.domain = pyo.UnitInterval
    return m, z


MODELS = {
    two_routes: Arrays(1, np.eye(2), A=[1, 1], row_lower=1, row_upper=1),
    trade: library.trade.arrays,
    knapsack: library.knapsack.arrays,
    knapsack_relaxed: library.knapsack.arrays.relaxed(),
}


@dataclass
class Case:
    name: str
    build: object
    arrays: Arrays
    X: np.ndarray
    Z: np.ndarray
    options: dict
    nonnegative: bool
    expected: dict

    def __str__(self):
        options = [f"{key}={value}" for key, value in self.options.items()]
        return "-".join([self.name, *options, *["nonnegative"] * self.nonnegative])


def _read():
    numbers = json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))
    for build, arrays in MODELS.items():
        case = numbers[build.__name__]
        for expected in case["fits"]:
            options = expected.pop("options")
            nonnegative = options.pop("nonnegative", False)
            X, Z = np.array(case["X"]), np.array(case["Z"])
            yield Case(build.__name__, build, arrays, X, Z, options, nonnegative, expected)


FITS = list(_read())
CONTINUOUS = [case for case in FITS if not case.arrays.integer.any()]
INTEGER = [case for case in FITS if case.arrays.integer.any()]
