"""A new form is one class and its registration."""

import pickle
import re
from pathlib import Path

import library
import pytest
import reference
from emitted import METHODS, assert_feasible, assert_same_weights, emit, solve, took_fast_path, trained

import pyomo_ddr as ddr
from pyomo_ddr.transforms.forms.registry import FORMS, PickledForm

EXAMPLE = library.trade
# A share of 0.2 is lam = 0.2 / 0.8.
EXPECTED = {"lam": 0.25, "mu": 0.5}


@pytest.fixture
def mixture(monkeypatch):
    """Register the form that the manual shows."""
    page = (Path(__file__).parents[2] / "docs").glob("*.md")
    blocks = [
        re.findall(r"```python\n(.*?)```", each.read_text(encoding="utf-8"), re.DOTALL) for each in page
    ]
    (source,) = (block for found in blocks for block in found if "class Mixture(" in block)
    names = {}
    exec(source, names)
    monkeypatch.setitem(FORMS, "mixture", names["Mixture"])
    return reference.fit(EXAMPLE.arrays, EXAMPLE.X, EXAMPLE.Z, **EXPECTED)


@pytest.mark.parametrize("method", METHODS)
def test_a_new_form_is_written_solved_and_read(mixture, method):
    model = emit(EXAMPLE, form="mixture", lam=0.2)
    results = solve(model, method)
    assert took_fast_path(results) == (method == "auto")
    assert_feasible(model)
    assert results.problem.lower_bound == pytest.approx(0.8 * mixture.objective)
    policy = ddr.policy(model)
    assert_same_weights(policy, mixture)
    assert (policy.form, policy.lam, policy.objective) == pytest.approx(("mixture", 0.25, mixture.objective))


def test_a_new_form_converts_both_ways(mixture):
    model = emit(EXAMPLE, **EXPECTED)
    for form in ("mixture", "robust", "mixture"):
        solve(model)
        model = ddr.convert(model, form)
        assert_same_weights(trained(model), mixture)
    assert model.ddr.lam.value == pytest.approx(0.2, rel=1e-4)


def test_a_new_form_works_in_the_estimator_and_has_its_options_checked(mixture):
    problem = ddr.Problem(*EXAMPLE.build()[:2])
    fitted = ddr.DDRRegressor(problem, form="mixture", lam=0.2).fit(EXAMPLE.X, EXAMPLE.Z)
    assert_same_weights(fitted.policy_, mixture)
    for options, message in (
        ({}, "needs lam"),
        ({"lam": 1}, "lam < 1"),
        ({"anchor": True}, "not use anchor"),
    ):
        with pytest.raises(ddr.InputError, match=message):
            emit(EXAMPLE, form="mixture", **options)


@pytest.mark.parametrize(("lam", "other", "message"), [(0.3, -0.3, "lam >= 0"), (-0.3, 0.3, "lam < 0")])
def test_sp_keeps_the_sign_that_it_was_written_for(lam, other, message):
    model = pickle.loads(pickle.dumps(emit(EXAMPLE, form="sp", lam=lam, at=[[0.5, -1.0]])))
    model.ddr.lam = other
    with pytest.raises(ddr.InputError, match=f"written for {message}"):
        solve(model)


def test_a_released_optimistic_form_opens_as_one():
    form = PickledForm()
    form.__setstate__({"name": "sp", "level": -1.0, "mu": 0.0, "anchor": False, "space": "decisions"})
    assert (form.name, form.lam, form.is_convex) == ("sp", -1.0, False)
