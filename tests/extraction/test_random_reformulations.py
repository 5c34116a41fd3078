"""Random priced rows and random choices: a model is refused, warned of, or solved as HiGHS solves it."""

import operator
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from as_written import assert_agrees, optimum
from pyomo import gdp

import pyomo_ddr as ddr

RELATIONS = (operator.eq, operator.le, operator.ge)


def pick(random, items):
    return items[random.integers(len(items))]


def start(z, room):
    m = pyo.ConcreteModel()
    m.z = pyo.Param(range(2), mutable=True, initialize=dict(enumerate(z)))
    m.room = pyo.Param(mutable=True, initialize=room)
    m.y = pyo.Var(range(4), bounds=lambda m, i: (-1 if i else 0, 2 + m.room))
    return m


def finish(m, random, extra):
    priced = m.z[0] * (m.y[0] - m.y[2]) + m.z[1] * m.y[1] + 0.3 * m.y[3]
    m.cost = pyo.Objective(expr=priced + extra, sense=pick(random, (1, -1)))
    return m


def with_priced_rows(random, z, room):
    m = start(z, room)
    m.t = pyo.Var(range(3), bounds=lambda m, i: pick(random, [(None, None)] * 4 + [(0, None), (-9, 9)]))
    m.rows = pyo.ConstraintList()
    for i in range(3):
        parts = [m.z[0] * m.y[i], m.z[1] * (m.y[3] - 1), m.z[0], m.y[i], m.room, *(m.t[j] for j in range(i))]
        value = m.y[0] + sum(pick(random, (-2, 0, 0, 1)) * part for part in parts)
        own = pick(random, (1, -2, m.room)) * m.t[i]
        relation = pick(random, (operator.eq, operator.eq, *RELATIONS))
        m.rows.add(relation(*pick(random, [(own, value), (value, own), (own - value, 0)])))
    return finish(m, random, sum(pick(random, (-1, 0, 1, 2)) * each for each in m.t.values()))


def with_choices(random, z, room):
    def row():
        body = m.y[random.integers(4)] + pick(random, (-2, 0.5, m.room)) * m.y[random.integers(4)]
        return pick(random, RELATIONS)(body, pick(random, (0, 1, m.room)))

    m = start(z, room)
    m.paid, m.option = pyo.Var(), gdp.Disjunct(range(4))
    for i, option in m.option.items():
        option.row = pyo.Constraint(expr=row())
        if i < 2:
            option.pay = pyo.Constraint(expr=m.paid == m.z[i] * pick(random, (1, m.y[i], m.y[3])) + m.y[2])
    m.first = gdp.Disjunction(expr=[m.option[0], m.option[1]])
    m.second = gdp.Disjunction(expr=[m.option[2], m.option[3]], xor=pick(random, (True, False)))
    a, b, c = (m.option[i].indicator_var for i in random.permutation(4)[:3])
    rules = [
        a.implies(b),
        a.xor(c),
        pyo.atmost(1, a, b, c),
        (a & b).equivalent_to(~c),
        pyo.exactly(2, a, b, c),
    ]
    m.rule = pyo.LogicalConstraint(expr=pick(random, rules))
    if random.random() < 0.3:
        m.sos = pyo.SOSConstraint(var=m.y, sos=pick(random, (1, 2)))
    return finish(m, random, m.paid + m.option[2].binary_indicator_var)


def is_solved(make, seed):
    def build(z, room):
        return make(np.random.default_rng(seed), z, room)

    random, m = np.random.default_rng([seed, 1]), build([1, 1], 1)
    z, room = random.normal(0, 3, 2), random.uniform(0.5, 3)
    try:
        problem = ddr.Problem(m, m.z, m.room)
    except (ddr.InputError, ddr.DDRWarning) as error:
        assert "holds the predicted" in str(error) or "are dropped" in str(error)
        return False
    if optimum(build(z, room)) is None:
        with pytest.raises(ddr.InputError, match=r"infeasible|unbounded"):
            problem.solve(z, {"room": room})
        return False
    assert_agrees(problem, build, [z], {"room": [room]})
    return True


@pytest.mark.parametrize(("make", "models"), [(with_priced_rows, 80), (with_choices, 12)])
def test_a_model_that_is_taken_without_a_word_is_solved_exactly(make, models):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ddr.DDRWarning)
        solved = sum(is_solved(make, seed) for seed in range(models))
    assert solved >= models // 10
