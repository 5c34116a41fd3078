"""Robust-DDR, JERO-Like, SP and JERO, and the theorems that join them."""

import itertools

import cases
import library
import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from emitted import METHODS, assert_feasible, assert_same_weights, emit, solve, took_fast_path, trained
from pytest import approx

import pyomo_ddr as ddr

SETTING = {"lam": 0.8, "mu": 0.25}
SPACES = ["weights", "decisions"]


def call(function, example, X=None, **options):
    block, predicted, _ = example.build()
    X = example.X if X is None else X
    return function(block, X, example.Z, predicted=predicted, known=example.known, **options)


def levels(policy):
    return policy.lam, policy.rho, policy.tau, policy.objective


@pytest.mark.parametrize("space", ["auto", "weights"])
@pytest.mark.parametrize("example", library.ALL, ids=str)
def test_the_three_forms_agree(example, space):
    report = call(ddr.check_equivalence, example, space=space, **SETTING)
    expected = reference.fit(example.arrays, example.X, example.Z, **SETTING)
    assert report.holds and "holds" in str(report)
    for result in report.forms.values():
        if report.unique:
            assert_same_weights(result, expected)
            assert result.lam == approx(0.8, rel=2e-3)
        assert result.tau == approx(expected.valuation, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"l2": 0.3, "fit_intercept": False},
        {"l1": 0.2},
        {"loss": "huber", "delta": 0.5},
        {"loss": "absolute", "lam": 0.2},
        {"sample_weight": np.arange(12) % 3},
        {"X": library.trade.item_X},
        {"X": library.trade.X[:, [0, 1, 0]]},
        {"mu": -1},
        {"lam": 0},
        {"solver": "gurobi_direct", "tolerance": 2e-3},
    ],
    ids=lambda options: "-".join(options),
)
def test_the_forms_agree_under_other_options(options):
    report = call(ddr.check_equivalence, library.trade, **SETTING | options)
    assert report.holds
    if options.get("loss") == "absolute":
        assert "not unique" in str(report)


@pytest.mark.parametrize("level", ["rho", "tau"])
@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_a_wrong_level_fails_the_report(level, loss):
    other = trained(emit(library.trade, lam=0.45, mu=0.25, loss=loss))
    report = call(
        ddr.check_equivalence, library.trade, lam=0.2, mu=0.25, loss=loss, **{level: getattr(other, level)}
    )
    assert not report.holds and not report and "DOES NOT HOLD" in str(report)


@pytest.mark.parametrize("space", ["auto", "weights"])
@pytest.mark.parametrize(
    "example", [library.trade, library.free_ranges, library.known_bounds, library.knapsack], ids=str
)
def test_round_trips_by_the_fast_path(example, space):
    model = emit(example, **SETTING)
    first = trained(model)
    for form in ("robust", "rddr", "ddr", "jero_like", "robust", "ddr"):
        model = ddr.convert(model, form, space=space)
        assert all(variable.value is None for variable in model.component_data_objects(pyo.Var))
        assert took_fast_path(solve(model))
        assert_feasible(model)
        assert_same_weights(ddr.policy(model), first)
        assert levels(ddr.policy(model)) == approx(levels(first), rel=1e-4)


@pytest.mark.parametrize(
    "case", [c for c in cases.FITS if c.expected.get("rho") and not c.nonnegative], ids=str
)
@pytest.mark.parametrize(("form", "level"), [("robust", "rho"), ("jero_like", "tau")])
def test_recorded_levels(case, form, level):
    block, predicted = case.build()
    options = {name: value for name, value in case.options.items() if name != "lam"}
    options[level] = case.expected[level]
    policy = trained(
        ddr.transform(block, case.X, case.Z, predicted=predicted, form=form, **options), "general"
    )
    np.testing.assert_allclose(policy.coef, case.expected["coef"], atol=1e-4)
    assert (policy.rho, policy.tau) == approx((case.expected["rho"], case.expected["tau"]), abs=1e-5)


@pytest.mark.parametrize("solver", ["gurobi_direct", "scip_direct"])
@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("form", ["robust", "jero_like"])
def test_policy_reads_any_form_from_another_solver(form, space, solver):
    model = emit(library.trade, **SETTING)
    expected = trained(model)
    found = trained(ddr.convert(model, form, space=space), solver)
    assert_same_weights(found, expected, 5e-3)
    assert levels(found) == approx(levels(expected), rel=5e-3)


def test_the_form_in_the_decisions_carries_the_users_names():
    model = emit(library.battery, form="robust", rho=0.01)
    solve(model)
    assert model.component("weight") is None
    assert str(model.ddr.constraint.closing[3].expr) == "ddr.decision.level[3,2]  ==  0.5"
    assert pyo.value(model.objective) == approx(ddr.policy(model).tau)

    # An edit on the decisions is honoured, and does not convert.
    before = pyo.value(model.objective)
    model.ddr.decision.sell.setub(0.1)
    assert (
        trained(model).tau == approx(pyo.value(model.objective))
        and pyo.value(model.objective) < before - 1e-3
    )
    with pytest.raises(ddr.InputError, match=r"ddr\.decision\.sell"):
        ddr.convert(model, "ddr")


@pytest.mark.parametrize("solver", ["auto", "gurobi_direct"])
def test_convert_keeps_edits_on_the_weights(solver):
    model = emit(library.trade, **SETTING)
    model.weight.setlb(0)
    model.tie = pyo.Constraint(expr=model.intercept[0] == model.intercept[1] + 1)
    model.loss.expr += model.intercept[0] ** 2
    first = trained(model, solver)
    for form in ("robust", "jero_like", "ddr"):
        model = ddr.convert(model, form)
        found = trained(model, solver)
        assert_same_weights(found, first, 1e-3)
        assert levels(found) == approx(levels(first), rel=2e-3)


def test_convert_refuses_what_has_no_equivalent():
    model = emit(library.trade, **SETTING)
    solve(model)
    with pytest.raises(ddr.InputError, match="converts to 'ddr' or"):
        ddr.convert(model, "jero")
    model.objective.expr += model.intercept[0] ** 2
    solve(model)
    with pytest.raises(ddr.InputError, match="objective"):
        ddr.convert(model, "robust")
    with pytest.raises(ddr.InputError, match="anchor"):
        ddr.convert(emit(library.trade, anchor=True), "robust")


@pytest.mark.parametrize("example", [library.trade, library.simplex], ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_bisection_agrees(example, method):
    expected = trained(emit(example, **SETTING))
    solver = pyo.SolverFactory("ddr", options={"method": method})
    found = call(ddr.bisect_target, example, tau=expected.tau, mu=0.25, solver=solver)
    assert_same_weights(found, expected)
    assert levels(found) == approx(levels(expected), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_the_near_end_of_the_range_is_least_squares(method):
    example = library.trade
    least_squares = reference.fit(example.arrays, example.X, example.Z, lam=0, mu=0)
    best, _ = call(ddr.target_range, example)
    assert best == approx(
        reference.evaluate(
            example.arrays, example.X, example.Z, least_squares.coef, least_squares.intercept, lam=0, mu=0
        ).valuation
    )
    for options in ({"form": "robust", "rho": 0}, {"form": "jero_like", "tau": best}):
        policy = trained(emit(example, **options), method)
        assert_same_weights(policy, least_squares)
        assert (policy.lam, policy.rho) == approx((0, 0), abs=1e-3)
    assert_same_weights(call(ddr.bisect_target, example, tau=best), least_squares)
    with pytest.raises(ddr.InputError, match=f"best reachable target is {best:.10g}"):
        emit(example, form="jero_like", tau=best + 0.01)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("method", METHODS)
def test_a_saturated_radius_says_so(method, space):
    # Prices that are all 0 leave a battery no profit, and doing nothing is immune to the weights.
    assert call(ddr.target_range, library.battery)[1] == approx(0, abs=1e-7)
    with pytest.warns(ddr.DDRWarning, match="saturated"):
        policy = trained(emit(library.battery, form="robust", rho=100, mu=0, space=space), method)
    assert policy.tau == approx(0, abs=1e-6)
    assert np.isfinite(policy.coef).all()


def test_beyond_saturation():
    with pytest.raises(ddr.InputError, match="out of reach"):
        emit(library.battery, form="jero_like", tau=-0.1)
    report = call(ddr.check_equivalence, library.battery, lam=500, mu=0)
    assert report.holds and report.forms["ddr"].tau == approx(0, abs=1e-6)
    report = call(ddr.check_equivalence, library.battery, lam=500, mu=0, rho=100)
    assert report.holds and not report.unique


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("example", [library.trade, library.known_rhs, library.knapsack], ids=str)
def test_sp_and_jero_at_new_features(example, method):
    at = np.array([[0.5, -1.0], [1.5, 0.2], [0.0, 0.3]])
    known = example.known and {name: values[:3] for name, values in example.known.items()}
    arrays = example.arrays[:3] if known else example.arrays
    expected = reference.fit(arrays, example.X, example.Z, lam=0.3, mu=0, at=at)
    model = emit(example, form="sp", lam=0.3, at=at, known=known)
    assert trained(model, method).objective == approx(expected.objective, abs=1e-6)
    for form in ("jero", "sp"):
        model = ddr.convert(model, form)
        policy = trained(model, method)
        assert_feasible(model)
        assert_same_weights(policy, expected)
        assert policy.lam == approx(0.3, rel=2e-3)


@pytest.mark.parametrize("example", [library.trade, library.knapsack], ids=str)
def test_optimistic_sp_is_local_here_and_global_elsewhere(example):
    at, arrays = np.array([[0.5, -1.0]]), example.arrays
    design, new = np.column_stack([example.X, np.ones(12)]), np.append(at, 1)

    def best_for(y):
        # For one fixed decision the problem is least squares with a linear term.
        pull = 0.5 * arrays.sense * np.outer(new, arrays.M @ y + arrays.m)
        w = np.linalg.solve(design.T @ design / 12, design.T @ example.Z / 12 - pull / 2)
        return ((design @ w - example.Z) ** 2).sum() / 12 + 0.5 * arrays.sense * arrays.objective(y, new @ w)

    optima = np.array([best_for(y) for y in arrays.generators[0]])
    model = emit(example, form="sp", lam=-0.5, at=at)
    assert solve(model).solver.termination_condition == "locallyOptimal"
    policy = ddr.policy(model)
    assert policy.status == "local" and policy.gap is None
    assert np.abs(optima - policy.objective).min() < 1e-6
    assert trained(model, "gurobi_direct").objective == approx(optima.min(), rel=1e-3)

    # The box that global solvers need must not pass for the user's own limit.
    model.loss.expr *= 1e-3
    assert trained(model).objective < optima.min()
    with pytest.raises(ddr.InputError, match="search_box"):
        trained(model, "gurobi_direct")


def test_the_confidence_radius_covers_the_true_weights():
    block, predicted, _ = library.trade.build()
    problem, random, X = ddr.Problem(block, predicted), np.random.default_rng(0), library.trade.X[:6]
    design = np.column_stack([X, np.ones(6)])
    truth, covered = design @ random.normal(size=(3, 2)), 0
    for _ in range(600):
        Z = truth + 0.7 * random.normal(size=truth.shape)
        fitted = design @ np.linalg.lstsq(design, Z)[0]
        covered += ((fitted - truth) ** 2).sum() / 6 <= ddr.confidence_radius(problem, X, Z, level=0.8)
    assert covered / 600 == approx(0.8, abs=0.045)
    with pytest.raises(ddr.InputError, match="more samples"):
        ddr.confidence_radius(problem, X[:3], truth[:3])


@pytest.mark.parametrize(("example", "mu"), [(library.trade, 0.75), (library.free_ranges, -1)], ids=str)
def test_the_regret_bound_holds_over_the_ambiguity_set(example, mu):
    arrays, Z = example.arrays, example.Z
    model = emit(example, loss="absolute", lam=1, mu=mu, l2=0.01)
    policy = trained(model)
    predictions, exposures = policy.predict(example.X), arrays.generators[0] @ arrays.M.T + arrays.m
    chosen, observed_best = reference.solve(arrays, predictions)[0], reference.solve(arrays, Z)[1]

    def values(Y, outcomes):
        return np.array(list(itertools.starmap(arrays.objective, zip(Y, outcomes, strict=True))))

    random = np.random.default_rng(1)
    for spread in (0.0, 0.01, 0.3, 3.0):
        truth = Z + random.uniform(size=(12, 1)) * (predictions - Z) + spread * random.normal(size=Z.shape)
        best, optimum = reference.solve(arrays, truth)
        # The smallest ambiguity set that holds this truth.
        sizes = {
            "phi": abs((truth - Z) @ exposures.T).max(),
            "psi": abs((truth - predictions) @ exposures.T).max(),
            "eta": abs(values(best, Z) - observed_best).max(),
            "t": abs(abs(truth - Z).sum() - abs(truth - predictions).sum()) / 12,
        }
        bound = ddr.regret_bound(model, **sizes)
        constant = 2 * sizes["phi"] + 4 * sizes["psi"] + sizes["eta"] + sizes["t"]
        assert bound == approx(policy.objective + constant + arrays.sense * observed_best.mean())
        assert arrays.sense * (values(chosen, truth) - optimum).mean() <= 2 * sizes["psi"] <= bound


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "squared"}, "triangle"),
        ({"lam": 0.5}, "lam >= 1"),
        ({"mu": -2}, "-1 <= mu"),
        ({"anchor": True}, "anchor"),
    ],
)
def test_the_regret_bound_is_refused_outside_its_assumptions(options, message):
    model = emit(library.free_ranges, **{"loss": "absolute", "lam": 1, "l2": 0.1} | options)
    solve(model)
    with pytest.raises(ddr.InputError, match=message):
        ddr.regret_bound(model, phi=1, psi=1, eta=1, t=1)


def test_a_solver_without_cones_is_named_as_the_cause():
    with pytest.raises(ddr.SolveError, match="needs cones"):
        call(ddr.check_equivalence, library.simplex, lam=0.5, mu=0, solver="highs")
