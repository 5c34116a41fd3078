"""A rolling horizon: known values read from the model, and the warnings of `load` when it has moved on."""

import json
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyomo import gdp

import pyomo_ddr as ddr
from pyomo_ddr.policies.predictors import Linear
from pyomo_ddr.programme.encoding import decode_programme, encode_programme

pytestmark = pytest.mark.filterwarnings("error::pyomo_ddr.DDRWarning")


def shop(m=None, opening=4.0):
    m = pyo.ConcreteModel() if m is None else m
    m.price = pyo.Param([1, 2], mutable=True)
    m.most = pyo.Param(mutable=True, initialize=5)
    m.unused = pyo.Param(mutable=True, initialize=0)
    m.stock, m.sell = pyo.Var([0, 1, 2], bounds=(0, None)), pyo.Var([1, 2], bounds=(0, m.most))
    m.stock[0].fix(opening)
    m.balance = pyo.Constraint([1, 2], rule=lambda m, t: m.stock[t] == m.stock[t - 1] - m.sell[t])
    m.gain = pyo.Objective(expr=sum(m.price[t] * m.sell[t] for t in m.sell), sense=pyo.maximize)
    return m


def policies(problem, tmp_path):
    policy = ddr.Policy(problem, Linear(np.array([[2.0], [1.0]]), np.zeros(2)))
    policy.save(tmp_path / "policy.json")
    return policy, ddr.Policy.load(tmp_path / "policy.json"), pickle.loads(pickle.dumps(policy))


def sos(m):
    m.both = pyo.SOSConstraint(rule=lambda m: [m.stock[0], m.sell[1]], sos=1)


CHANGES = {
    r"'stock\[0\]' is 0, not 4.*constraint 'balance\[1\]' fails by 4.*known=": lambda m: m.stock[0].fix(0),
    r"'stock\[0\]' is no longer fixed": lambda m: m.stock[0].unfix(),
    r"'most' is 9, not 5\. If a value": lambda m: m.most.set_value(9),
    r"variable 'sell\[1\]' is 3 outside its bounds": lambda m: m.sell[1].setub(1),
    "constraint 'new' fails by 2.*new Problem": lambda m: m.add_component(
        "new", pyo.Constraint(expr=m.sell[2] >= 2)
    ),
    "the undecided variable 'extra'": lambda m: (
        m.add_component("extra", pyo.Var()),
        m.add_component("new", pyo.Constraint(expr=m.sell[2] >= m.extra)),
    ),
    "SOS constraint 'both' fails": sos,
    "disjunction 'either' has 0": lambda m: m.add_component(
        "either", gdp.Disjunction(expr=[[m.sell[1] <= 1], [m.sell[2] >= 1]])
    ),
}


@pytest.mark.parametrize("message", CHANGES)
def test_loading_into_a_changed_model_warns_and_still_loads(message, tmp_path):
    m = shop()
    for policy in policies(ddr.Problem(m, m.price), tmp_path):
        changed = shop()
        CHANGES[message](changed)
        with pytest.warns(ddr.DDRWarning, match=message) as caught:
            pickle.loads(pickle.dumps(policy.decide([1.0]))).load(changed)
        assert [each.filename for each in caught] == [__file__]
        assert changed.sell[1].value == 4


def test_predicted_and_unused_params_may_change_freely():
    m = shop()
    decisions = ddr.Problem(m, m.price).solve([2, 1])
    m.price[1], m.unused = 7, 3
    decisions.load(m)
    assert m.sell[1].value == 4


@pytest.mark.parametrize("pick", [lambda m: m.stock, lambda m: m.stock[0], lambda m: "stock[0]"])
def test_a_horizon_rolls_on_the_values_in_the_model(pick, tmp_path):
    m = shop()
    for policy in policies(ddr.Problem(m, m.price, known=[pick(m), m.most]), tmp_path):
        m.stock[0].fix(10)
        sold = []
        for m.most.value in (3, 6, 6):
            policy.decide([1.0], known=m).load(m)
            sold.append(m.sell[1].value)
            m.stock[0].fix(m.stock[1].value)
        assert sold == [3, 6, 1]


@pytest.mark.parametrize("wrap", [lambda members: members, pyo.Reference], ids=["slice", "Reference"])
def test_two_selections_from_one_component_are_told_apart(wrap):
    m = pyo.ConcreteModel()
    m.limit = pyo.Param(["in", "out"], [9, 10], mutable=True, initialize=5)
    m.hour = pyo.Block([9, 10])
    for t, hour in m.hour.items():
        hour.price, hour.trade = (
            pyo.Param(mutable=True),
            pyo.Var(bounds=(-m.limit["out", t], m.limit["in", t])),
        )
    m.cost = pyo.Objective(expr=sum(hour.price * hour.trade for hour in m.hour.values()))
    problem = ddr.Problem(m, wrap(m.hour[:].price), [wrap(m.limit["in", :]), wrap(m.limit["out", :])])
    assert problem.outputs == ("hour[9].price", "hour[10].price")
    assert problem.known == ("limit[in,:]", "limit[out,:]")
    m.limit["in", 9], m.limit["out", 10] = 1, 2
    assert_array_equal(problem.solve([-1, 1], known=m).y, [[1, -2]])


def test_each_sample_is_compared_with_its_own_known_values():
    m = shop()
    problem = ddr.Problem(m, m.price, known=[m.stock[0], m.most])
    decisions = problem.solve([[2, 1]] * 3, {"stock[0]": [1, 2, 4], "most": [5, 5, 4.5]})
    decisions.load(shop(opening=2), sample=-2)
    decisions.load(m, sample=2)  # `most` is a placeholder, which the decision suits
    with pytest.warns(ddr.DDRWarning, match=r"'stock\[0\]' is 4, not 1.*Decide with known=model"):
        decisions.load(m, sample=0)
    m.most = 8
    with pytest.warns(ddr.DDRWarning, match=r"'most' is 8, not 4\.5"):
        decisions.load(m, sample=2)


def test_a_known_fixed_var_trains_like_a_known_param():
    m, X, Z, stock = shop(), [0, 1, 2], [[1, 2], [3, 2], [4, 1]], [1, 7, 3]
    training = ddr.transform(m, X, Z, predicted=m.price, known={"stock[0]": stock}, lam=1)
    pyo.SolverFactory("ddr").solve(training)
    m.stock[0].unfix()
    m.opening = pyo.Param(mutable=True)
    m.start = pyo.Constraint(expr=m.stock[0] == m.opening)
    fitted = ddr.DDRRegressor(ddr.Problem(m, m.price, m.opening), lam=1).fit(X, Z, known={"opening": stock})
    assert_allclose(ddr.policy(training).coef, fitted.coef_, atol=1e-4)


def test_a_sibling_block_gives_its_own_values_and_only_the_compiled_block_is_checked():
    m = pyo.ConcreteModel()
    m.day = pyo.Block([1, 2], rule=lambda block, day: shop(block, opening=day) and None)
    m.outside = pyo.Constraint(expr=m.day[1].sell[1] + m.day[2].sell[1] >= 99)
    problem = ddr.Problem(m.day[1], m.day[1].price, m.day[1].stock)
    for block, expected in ((m.day[2], 2), (m.day[1], 1), (m, 1), (shop(opening=3), 3)):
        decisions = problem.solve([[2, 1]] * 2, known=block)
        assert_array_equal(decisions.value, [2 * expected] * 2)
        decisions.load(block)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.stock[0].unfix(), r"'stock\[0\]' is not fixed"),
        (lambda m: m.stock[0].fix(None), "has no value in the model"),
        (lambda m: m.del_component("stock"), r"no value for 'stock\[0\]'"),
    ],
)
def test_a_model_without_its_known_values_is_refused(change, message):
    m = shop()
    problem = ddr.Problem(m, m.price, m.stock)
    change(m)
    with pytest.raises(ddr.InputError, match=message):
        problem.solve([2, 1], known=m)


def test_a_builders_argument_that_is_only_mixed_with_another_cannot_be_read_back():
    def build(price, stock, delivery):
        m = pyo.ConcreteModel()
        m.sell = pyo.Var(bounds=(0, stock + delivery))
        m.gain = pyo.Objective(expr=-price * m.sell)
        return m

    problem = ddr.Problem.from_builder(build, {"price": 1}, {"stock": 1, "delivery": 2})
    assert problem.solve([2], {"stock": 3, "delivery": 4}).value == [-14]
    with pytest.raises(ddr.InputError, match="'stock' cannot be read back"):
        problem.solve([2], known=build(1, 3, 4))


def with_defined_total():
    m = shop()
    m.total = pyo.Var()
    m.define = pyo.Constraint(expr=m.total == m.gain.expr)
    m.gain.set_value(m.total)
    return json.loads(json.dumps(encode_programme(ddr.Problem(m, m.price).programme)))


@pytest.mark.parametrize(
    "damage",
    [
        lambda link: link.update(auxiliary=4),
        lambda link: link["definitions"]["terms"][1].__setitem__(0, 4),
        lambda link: link["definitions"]["rows"].clear(),
        lambda link: link["data"]["names"].pop(),
        lambda link: link.update(locations=[None]),
    ],
)
def test_a_damaged_link_to_the_model_is_refused(damage):
    data = with_defined_total()
    assert decode_programme(data).decided[-1] == "total"
    damage(data["link"])
    with pytest.raises(ValueError, match=r"range|order|number|length"):
        decode_programme(data)
