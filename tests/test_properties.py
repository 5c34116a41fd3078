"""Random models: every route gives the answer of the vertex reference, however the model is written.

Set DDR_CASES to run more cases than CI does.
"""

from dataclasses import replace

import library
import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from hypothesis import assume, event, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from random_models import Written, cases, fit_options, options_in_units, recipes, reference_fit, seeds, styles
from routes import ROUTES
from solvers import each_solver
from switched_models import LOOSE, switched_models

import pyomo_ddr as ddr

units = st.sampled_from([1.0, 1.0, 1e-4, 1e6, 37.0])
any_recipes = st.one_of(recipes(), recipes(), recipes(integers=True))


@cases(60)
@given(any_recipes, styles)
def test_oracle_agrees_with_a_plain_pyomo_solve(recipe, style):
    written = Written(recipe.arrays, style)
    decisions = ddr.Problem(written.block, written.z).solve(recipe.Z)
    assert max(map(recipe.arrays.violation, written.in_order(decisions))) < 1e-8
    assert_allclose(written.sign * decisions.value, reference.solve(recipe.arrays, recipe.Z)[1], atol=1e-8)

    # Pyomo's own solver takes the rows unscaled, since its tolerances are absolute.
    plain = Written(recipe.arrays, replace(style, row_scales=0))
    library.assign(plain.z, recipe.Z[0])
    pyo.assert_optimal_termination(
        pyo.SolverFactory("highs").solve(plain.model, options={"mip_rel_gap": 0, "presolve": "off"})
    )
    assert decisions.value[0] == pytest.approx(pyo.value(plain.block.goal), abs=1e-4)


@cases(150)
@given(st.one_of(recipes(finite=False), recipes(finite=False, integers=True)), styles, seeds)
def test_oracle_with_costs_over_ten_orders_of_magnitude(recipe, style, seed):
    """Each sample has the reference's value, or the call says that it is infeasible or unbounded."""
    arrays = recipe.arrays
    Z = recipe.Z * 10.0 ** np.random.default_rng(seed).integers(-4, 7, recipe.Z.shape)
    values = reference.solve(arrays, Z, ray_tolerance=1e-14)[1]
    written = Written(arrays, style)
    if np.isnan(values).any():
        with pytest.raises(ddr.InputError, match=r"infeasible|no feasible"):
            ddr.Problem(written.block, written.z).solve(Z)
        return
    problem, finite = ddr.Problem(written.block, written.z), np.isfinite(values)
    if finite.any():
        errors = written.sign * problem.solve(Z[finite]).value - values[finite]
        assert np.all(abs(errors) <= 1e-11 * (1 + abs(Z[finite]).max(axis=1)) * (1 + abs(arrays.M).sum()))
    for z in Z[np.isinf(reference.solve(arrays, Z)[1])][:2]:
        with pytest.raises(ddr.InputError, match="unbounded"):
            problem.solve([z])


@cases(60)
@given(any_recipes, styles, seeds)
def test_ties_break_the_same_way_in_any_order_of_samples(recipe, style, seed):
    written = Written(recipe.arrays, style)
    Z = np.vstack([recipe.Z, recipe.Z.round(), 0 * recipe.Z[:1]])
    Z = Z[np.isfinite(reference.solve(recipe.arrays, Z)[1])]
    order = np.random.default_rng(seed).permutation(len(Z))
    problem = ddr.Problem(written.block, written.z)
    together = problem.solve(Z).y
    assert_allclose(problem.solve(Z[order]).y, together[order], atol=1e-8)
    assert_allclose(problem.solve(Z[-1:]).y, together[-1:], atol=1e-8)


@pytest.mark.filterwarnings("ignore::pyomo_ddr.DDRWarning")
@each_solver("highs", "gurobi", "scip", "glpk", "cbc")
@cases(15)
@given(switched_models(), st.booleans())
def test_decisions_hold_in_the_users_model_whatever_the_big_m_and_the_tolerances(solver, switched, loose):
    m, optima = switched.model(), [switched.optimum(sample) for sample in range(2)]
    problem = ddr.Problem(m, m.z, m.need, solver=solver, solver_options=LOOSE.get(solver) if loose else None)
    if np.isinf(optima).any():
        with pytest.raises(ddr.InputError, match="is infeasible"):
            problem.solve(switched.Z, known=switched.need)
        return
    decisions = problem.solve(switched.Z, known=switched.need)
    if not loose:
        assert_allclose(decisions.value, optima, atol=1e-6)
    for sample in range(2):
        m.need.store_values(dict(enumerate(switched.need[sample])))
        decisions.load(m, sample)
        assert switched.violation(m, sample) < 1e-6


def check_route(route, recipe, options, style, unit=1.0):
    """Train on the model as `style` writes it, in other units, and compare with the plain reference."""
    scaled, (scaled_options, factor) = recipe.in_units(unit), options_in_units(options, unit)
    written = Written(scaled.arrays, style)
    problem = ddr.Problem(written.block, written.z)
    # The anchor depends on how ties are broken, which the reference cannot know.
    true_decisions = written.in_order(problem.solve(scaled.Z)) if recipe.tied else None
    expected = reference_fit(recipe, options, true_decisions)
    event("no optimum" if expected is None else "optimum")
    if expected is None:
        with pytest.raises(ddr.DDRError, match=r"unbounded|infeasible|no solution"):
            ROUTES[route](problem, scaled.X, scaled.Z, **scaled_options)
        return
    policy = ROUTES[route](problem, scaled.X, scaled.Z, **scaled_options)
    coef, intercept = policy.coef / unit, policy.intercept / unit
    settings = {name: value for name, value in options.items() if name != "fit_intercept"}
    reached = reference.evaluate(
        recipe.arrays, recipe.X, recipe.Z, coef, intercept, true_decisions=true_decisions, **settings
    )
    tolerance = 1e-6 * (1 + abs(expected.objective) + expected.loss)
    assert_allclose(
        [policy.objective / factor, reached.objective], expected.objective, rtol=0, atol=tolerance
    )
    if options["loss"] == "squared":
        predictions = reference.predict(recipe.X, expected.coef, expected.intercept)
        assert_allclose(
            policy.predict(recipe.X) / unit, predictions, atol=3e-4 * (1 + abs(predictions).max())
        )


@pytest.mark.parametrize("route", ROUTES)
@cases(100)
@given(recipes(), fit_options(), styles, units)
def test_linear_programmes_match_the_reference(route, recipe, options, style, unit):
    check_route(route, recipe, options, style, unit)


@pytest.mark.parametrize("route", ["fast path", "solver"])
@cases(20)
@given(recipes(integers=True), fit_options(), styles, units)
def test_integer_programmes_match_the_reference(route, recipe, options, style, unit):
    check_route(route, recipe, options, style, unit)


@cases(40)
@given(recipes(), fit_options(losses=["squared"]), styles, styles, seeds)
def test_rewriting_the_model_and_reordering_samples_change_nothing(recipe, options, style, other, seed):
    assume(not (recipe.tied and options["anchor"]) and options["fit_intercept"])
    assume(recipe.X.ndim == 2 or not len(recipe.arrays.generators[1]))
    assume(reference_fit(recipe, options))
    order = np.random.default_rng(seed).permutation(len(recipe.X))
    policies = []
    for written, rows in (
        (Written(recipe.arrays, style), slice(None)),
        (Written(recipe.arrays, other), order),
    ):
        problem = ddr.Problem(written.block, written.z)
        policies.append(ROUTES["fast path"](problem, recipe.X[rows], recipe.Z[rows], **options))
    first, second = (policy.predict(recipe.X) for policy in policies)
    assert_allclose(first, second, atol=1e-4 * (1 + abs(first).max()))
    assert policies[0].objective == pytest.approx(policies[1].objective, rel=1e-7, abs=1e-7)
