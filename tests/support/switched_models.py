"""A Hypothesis strategy for models with big-Ms, whose optimum is found without any big-M."""

import itertools
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from hypothesis import strategies as st
from random_models import seeds
from scipy.optimize import linprog

BIG_MS = [1e9, 1e12, 1e6, 1e3, 1e7, 3e10]
#: Each solver's options for tolerances far looser than ours.
LOOSE = {
    "highs": {"mip_feasibility_tolerance": 1e-3, "primal_feasibility_tolerance": 1e-3},
    "gurobi": {"IntFeasTol": 1e-2, "FeasibilityTol": 1e-3},
    "scip": {"numerics/feastol": 1e-4},
}


@dataclass
class Switched:
    """Minimise ``z'x + fixed'b`` over amounts ``x >= 0`` with ``supply x >= need`` and binaries ``b``.

    Rule ``r`` asks for ``rules[r] @ x <= limit[r]`` while ``b[switch[r]] == when[r]``. `need` is known, with
    a row for each sample. Costs are negative only for amounts whose `most` is small, so `M` never binds.
    """

    M: float
    supply: np.ndarray
    is_exact: np.ndarray
    most: np.ndarray
    rules: np.ndarray
    limit: np.ndarray
    switch: np.ndarray
    when: np.ndarray
    fixed: np.ndarray
    Z: np.ndarray
    need: np.ndarray

    def model(self):
        m = pyo.ConcreteModel()
        amounts = range(len(self.most))
        m.z = pyo.Param(amounts, mutable=True)
        m.need = pyo.Param(range(len(self.supply)), mutable=True, initialize=dict(enumerate(self.need[0])))
        m.x = pyo.Var(amounts, bounds=lambda m, j: (0, self.most[j]))
        m.b = pyo.Var(range(len(self.fixed)), domain=pyo.Binary)
        m.rows = pyo.ConstraintList()
        for i, row in enumerate(self.supply):
            supplied = pyo.sum_product(row.tolist(), m.x, index=amounts)
            m.rows.add(supplied == m.need[i] if self.is_exact[i] else supplied >= m.need[i])
        for rule, limit, switch, when in zip(self.rules, self.limit, self.switch, self.when, strict=True):
            lifted = 1 - m.b[switch] if when else m.b[switch]
            m.rows.add(pyo.sum_product(rule.tolist(), m.x, index=amounts) <= limit + self.M * lifted)
        m.cost = pyo.Objective(expr=pyo.sum_product(m.z, m.x) + pyo.sum_product(self.fixed, m.b, index=m.b))
        return m

    def optimum(self, sample):
        """Return the least cost over all settings of the switches, or infinity if none is feasible."""
        best, need = np.inf, self.need[sample]
        for b in itertools.product((0, 1), repeat=len(self.fixed)):
            applies = np.array(b)[self.switch] == self.when
            rows = np.vstack([-self.supply, self.supply[self.is_exact], self.rules[applies]])
            sides = np.r_[-need, need[self.is_exact], self.limit[applies]]
            found = linprog(
                self.Z[sample], rows, sides, bounds=[(0, most if most < 100 else None) for most in self.most]
            )
            best = min(best, found.fun + self.fixed @ b) if found.success else best
        return best

    def violation(self, m, sample):
        """Return the most by which the values in the model `m` break what it means."""
        x, b = (np.array([each.value for each in variable.values()]) for variable in (m.x, m.b))
        surplus, applies = self.supply @ x - self.need[sample], b.round()[self.switch] == self.when
        misses = [-x, x - self.most, -surplus, surplus[self.is_exact], (self.rules @ x - self.limit)[applies]]
        return np.concatenate([*misses, np.minimum(abs(b), abs(b - 1))]).max()


@st.composite
def switched_models(draw):
    random, M = np.random.default_rng(draw(seeds)), draw(st.sampled_from(BIG_MS))
    amounts, needs, switches = random.integers(2, 6), random.integers(1, 3), random.integers(1, 4)
    rules = switches + random.integers(3)
    most = random.choice([np.inf, np.inf, M, 8.0], amounts)
    need = random.integers(1, 13, (2, needs)) / 2
    return Switched(
        M,
        supply=random.choice([0, 1, 1, 2], (needs, amounts)) + np.eye(needs, amounts),
        is_exact=random.random(needs) < 0.3,
        most=most,
        rules=random.choice([0, 0, 1, 1, -1], (rules, amounts))
        + 2 * np.eye(amounts)[random.integers(amounts, size=rules)],
        limit=random.choice([0.0, 0.0, 1.5, -1.0], rules),
        switch=np.arange(rules) % switches,
        when=random.choice([0, 0, 1], rules),
        fixed=random.choice([50.0, 3.0, 0.0, -2.0], switches),
        Z=(random.uniform(0.1, 5, (2, amounts)) - 2 * (most < 100)).round(2)
        * (random.random((2, amounts)) < 0.9),
        need=need[[0, 0]] if draw(st.booleans()) else need,
    )
