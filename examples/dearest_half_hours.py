"""Sell in the 12 dearest half-hours of each day, forecast from the features of each half-hour."""

import pyomo.environ as pyo
from price_data import ICON_SOURCE, from_command_line, read_half_hours

import pyomo_ddr as ddr


def selling_model():
    m = pyo.ConcreteModel()
    m.periods = pyo.RangeSet(0, 47)
    m.price = pyo.Param(m.periods, mutable=True)
    m.sell = pyo.Var(m.periods, domain=pyo.Binary)
    m.stock = pyo.Constraint(expr=sum(m.sell[t] for t in m.periods) == 12)
    m.revenue = pyo.Objective(expr=sum(m.price[t] * m.sell[t] for t in m.periods), sense=pyo.maximize)
    return m


def main(task):
    m = selling_model()
    problem = ddr.Problem(m, predicted=m.price)

    # X has shape (days, 48, 7), so one set of 7 weights serves every half-hour.
    least_squares = ddr.DDRRegressor(problem, lam=0).fit(task.X_train, task.Z_train)
    tuned = ddr.DDRRegressorCV(problem).fit(task.X_train, task.Z_train)

    print(f"Trained on {len(task.Z_train)} days, tested on {len(task.Z_test)}")
    print(f"{'':<24}{'least squares':>14}{'DDR, tuned':>14}")
    for name, plain, driven in zip(task.feature_names, least_squares.coef_, tuned.coef_, strict=True):
        print(f"{name:<24}{plain:14.2f}{driven:14.2f}")
    regrets = [-fitted.score(task.X_test, task.Z_test) for fitted in (least_squares, tuned)]
    print(f"{'test regret':<24}{regrets[0]:14.2%}{regrets[1]:14.2%}")

    tuned.decide(task.X_test[:1]).load(m)
    times = [f"{t // 2:02}:{30 * (t % 2):02}" for t in m.periods if m.sell[t].value > 0.5]
    print(f"\nOn {task.test_days[0]}, sell at", *times)


if __name__ == "__main__":
    main(from_command_line(read_half_hours, __doc__, ICON_SOURCE))
