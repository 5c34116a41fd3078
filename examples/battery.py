"""Trade a battery on tomorrow's electricity prices, with a forecast that is trained for that job."""

import pyomo.environ as pyo
from price_data import PJM_SOURCE, from_command_line, read_battery
from sklearn.linear_model import LinearRegression

import pyomo_ddr as ddr


def battery_model(hours=24):
    m = pyo.ConcreteModel()
    m.hours = pyo.RangeSet(0, hours - 1)
    m.price = pyo.Param(m.hours, mutable=True)
    m.buy = pyo.Var(m.hours, bounds=(0, 0.5))
    m.sell = pyo.Var(m.hours, bounds=(0, 0.2))
    m.level = pyo.Var(m.hours, bounds=(0, 1))

    @m.Constraint(m.hours)
    def balance(m, t):
        return m.level[t] == (m.level[t - 1] if t > 0 else 0.5) + 0.9 * m.buy[t] - m.sell[t]

    m.closing = pyo.Constraint(expr=m.level[hours - 1] == 0.5)
    m.profit = pyo.Objective(
        expr=sum(m.price[t] * (m.sell[t] - m.buy[t]) for t in m.hours), sense=pyo.maximize
    )
    return m


def main(task):
    m = battery_model()
    problem = ddr.Problem(m, predicted=m.price)
    X, Z = task.X_train, task.Z_train

    # A linear forecast, and the best that the package can do. Both choose their settings on held-out days.
    linear = ddr.DDRRegressorCV(problem).fit(X, Z)
    best = ddr.DDRForecaster(problem).fit(X, Z)

    print("\nProfit lost against perfect foresight (regret) on the test days")
    fitted = {"least squares": LinearRegression().fit(X, Z), "DDRRegressorCV": linear, "DDRForecaster": best}
    print(ddr.compare(problem, fitted, task.X_test, task.Z_test))

    best.decide(task.X_test[:1]).load(m)
    forecast, prices = best.predict(task.X_test[:1])[0], task.Z_test[0]
    print(f"\nSchedule for {task.test_days[0]}\n hour  forecast    price    buy   sell  level")
    for t in m.hours:
        amounts = "".join(f"{abs(amount[t].value):7.2f}" for amount in (m.buy, m.sell, m.level))
        print(f"{t:02}:00 {forecast[t]:9.2f} {prices[t]:8.2f}{amounts}")


if __name__ == "__main__":
    main(from_command_line(read_battery, __doc__, PJM_SOURCE))
