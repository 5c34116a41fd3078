"""Predictions at which a sample is unbounded."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddr as ddr
from pyomo_ddr.policies.predictors import Linear
from pyomo_ddr.policies.retreat import find_unbounded, retreat
from pyomo_ddr.validation.samples import read_known


def free_disposal(domain=pyo.NonNegativeReals):
    """Buy at least 1 from two suppliers: unbounded if either price is negative."""
    m = pyo.ConcreteModel()
    m.price = pyo.Param([0, 1], mutable=True)
    m.buy = pyo.Var([0, 1], domain=domain)
    m.need = pyo.Constraint(expr=m.buy[0] + m.buy[1] >= 1)
    m.cost = pyo.Objective(expr=sum(m.price[i] * m.buy[i] for i in m.buy))
    return ddr.Problem(m, m.price)


X = np.array([[0.0], [1.0], [2.0]])
Z = np.array([[1.0, 4.0], [2.0, 3.0], [3.0, 2.0]])
X_NEW = np.array([[-3.0], [1.0], [9.0]])  # the prices are (-2, 7), (2, 3) and (10, -5)


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_a_prediction_moves_just_until_the_last_price_reaches_zero(domain):
    batch = read_known(free_disposal(domain), None, 3)
    predictions, mean = np.array([[-1.0, -9.0], [1.0, 2.0], [-3.0, -1.0]]), np.array([1.0, 3.0])
    rows = np.flatnonzero(find_unbounded(batch, predictions))
    assert rows.tolist() == [0, 2]
    expected = [[0.5, 0.0], [1.0, 2.0], [0.0, 2.0]]
    assert retreat(batch, predictions, rows, mean) == pytest.approx(np.array(expected), abs=1e-4)


def test_the_error_names_the_retreat_and_the_retreat_names_the_samples(tmp_path):
    fitted = ddr.DDRRegressor(free_disposal(), lam=0).fit(X, Z)
    with pytest.raises(ddr.InputError, match=r"Sample 0 is unbounded.*on_unbounded='retreat'"):
        fitted.decide(X_NEW)
    with pytest.warns(ddr.DDRWarning, match=r"2 samples \(0, 2\)"):
        assert fitted.decide(X_NEW, on_unbounded="retreat").y.tolist() == [[1, 0], [1, 0], [0, 1]]
    fitted.set_params(on_unbounded="retreat").fit(X, Z).save(tmp_path / "policy.json")
    with pytest.warns(ddr.DDRWarning, match="Sample 0 is"):
        assert ddr.Policy.load(tmp_path / "policy.json").decide(X_NEW[:1]).y.tolist() == [[1, 0]]
    with pytest.warns(ddr.DDRWarning, match="2 samples"):
        assert fitted.score(X_NEW, [[2, 1], [1, 2], [2, 1]]) == pytest.approx(-1 / 3)


def test_a_retreat_that_cannot_work_is_refused():
    policy = ddr.Policy(free_disposal(), Linear([[1.0], [-1.0]], [1.0, 4.0]))
    with pytest.raises(ddr.InputError, match="no training mean"):
        policy.decide(X_NEW, on_unbounded="retreat")
    with pytest.raises(ddr.InputError, match="on_unbounded must be"):
        policy.decide(X_NEW, on_unbounded="skip")
    with pytest.raises(ddr.InputError, match="and at the mean"):
        retreat(
            read_known(policy.problem, None, 1), np.array([[-1.0, 1.0]]), np.array([0]), np.array([-2.0, 1])
        )


def test_compare_counts_unbounded_samples_and_goes_on():
    problem, outcomes = free_disposal(), [[2, 1], [1, 2], [2, 1]]
    fitted = {"ours": ddr.DDRRegressor(problem, lam=0).fit(X, Z), "table": [[1, 2], [1, 2], [3, -1]]}
    comparison = ddr.compare(problem, fitted, X_NEW, outcomes)
    assert [result.unbounded for result in comparison.values()] == [2, 1]
    assert [result.regret for result in comparison.values()] == pytest.approx([1 / 3, 1 / 3])
    assert "ours: 2 unbounded" in repr(comparison)
