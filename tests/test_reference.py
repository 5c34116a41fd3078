"""The reference and the library are checked on their own, since the other tests lean on them."""

import cases
import library
import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, Ridge


@pytest.mark.parametrize("case", cases.FITS, ids=str)
def test_reference_matches_the_recorded_cases(case):
    options = {**case.options, "nonnegative": case.nonnegative}
    result = reference.fit(case.arrays, case.X, case.Z, **options)
    least = reference.fit(case.arrays, case.X, case.Z, **{**options, "lam": 0})
    found = {**vars(result), "rho": result.loss - least.loss, "tau": result.valuation}
    for name, expected in case.expected.items():
        assert_allclose(found[name], expected, atol=1e-6, rtol=0, err_msg=name)


@pytest.mark.parametrize("example", library.ALL, ids=str)
def test_arrays_describe_the_pyomo_model(example):
    block, predicted, known = example.build()
    decisions, values = reference.solve(example.arrays, example.Z)
    assert len(np.unique(decisions.round(6), axis=0)) > 1
    solver = pyo.SolverFactory("highs")
    for n in range(0, len(example.Z), 2):
        library.assign(predicted, example.Z[n])
        for param in known:
            library.assign(param, example.known[param.name][n])
        solver.solve(block)
        assert pyo.value(next(block.component_data_objects(pyo.Objective, active=True))) == pytest.approx(
            values[n]
        )
        assert_allclose(
            [block.model().find_component(v).value for v in example.variables], decisions[n], atol=1e-6
        )


def test_penalties_match_scikit_learn():
    example = library.trade
    ridge = Ridge(alpha=0.3 * len(example.X)).fit(example.X, example.Z)
    lasso = Lasso(alpha=0.4 / 2, tol=1e-12).fit(example.X, example.Z)
    for peer, penalty in ((ridge, {"l2": 0.3}), (lasso, {"l1": 0.4})):
        result = reference.fit(example.arrays, example.X, example.Z, lam=0, mu=0, **penalty)
        assert_allclose(result.coef, peer.coef_, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "huber", "delta": 0.3, "l1": 0.1},
        {"anchor": True, "sample_weight": np.arange(library.SAMPLES)},
        {"at": library.trade.X[:5] + 1, "l2": 0.1},
        {"per_item": True, "loss": "absolute"},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("example", [library.trade, library.unbounded_region], ids=str)
def test_no_nearby_weights_are_better(example, options):
    options = {"lam": 0.3, "mu": 0, **options}
    X = example.item_X if options.pop("per_item", False) else example.X
    best = reference.fit(example.arrays, X, example.Z, **options)
    assert np.isfinite(best.objective)
    random = np.random.default_rng(0)
    for _ in range(30):
        coef, intercept = (random.normal(w, 1e-4) for w in (best.coef, best.intercept))
        nearby = reference.evaluate(example.arrays, X, example.Z, coef, intercept, **options)
        assert nearby.objective >= best.objective - 1e-10


def test_a_line_is_listed_as_two_rays():
    strip = reference.Arrays(1, np.eye(2), A=[1, -1], row_lower=0, row_upper=2, lower=-np.inf)
    assert_allclose(
        reference.solve(strip, [[1, -1], [-1, 1], [1, 0], [-1, 0]])[1], [0, -2, -np.inf, -np.inf], atol=1e-12
    )


@pytest.mark.parametrize("anchor", [False, True])
def test_correcting_least_squares_is_ddr_less_a_constant(anchor):
    data = library.trade.arrays, library.trade.X, library.trade.Z
    least, plain = (reference.fit(*data, lam=lam, mu=0.25, anchor=anchor) for lam in (0, 2))
    forecast = reference.predict(library.trade.X, least.coef, least.intercept)
    corrected = reference.fit(*data, lam=2, mu=0.25, anchor=anchor, forecast=forecast)
    np.testing.assert_allclose(least.coef + corrected.coef, plain.coef, atol=1e-6)
    assert least.loss + corrected.objective == pytest.approx(plain.objective)
    shift = reference.fit(data[0], None, data[2], lam=2, mu=0.25, anchor=anchor, forecast=forecast)
    assert shift.coef.shape == (2, 0) and shift.objective > corrected.objective
