"""Invest for the best forecast return, with a limit on the mean loss in the worst tenth of scenarios (CVaR).

The limit is Rockafellar and Uryasev's linear one, which brings a free variable and an unbounded region.
The data is simulated, and returns are in percent.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_ddr as ddr

VOLATILITY = {
    "bonds": 1.0,
    "utilities": 2.0,
    "property": 3.0,
    "industry": 3.5,
    "energy": 4.5,
    "technology": 5.0,
}
TAIL, CVAR_LIMIT, LARGEST_HOLDING = 0.1, 2.5, 0.4


def portfolio_model(scenarios):
    m = pyo.ConcreteModel()
    m.assets = pyo.Set(initialize=list(VOLATILITY))
    m.scenarios = pyo.RangeSet(0, len(scenarios) - 1)
    m.returns = pyo.Param(m.assets, mutable=True)
    m.share = pyo.Var(m.assets, bounds=(0, LARGEST_HOLDING))
    m.value_at_risk = pyo.Var()
    m.excess_loss = pyo.Var(m.scenarios, domain=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=sum(m.share.values()) <= 1)

    @m.Constraint(m.scenarios)
    def tail(m, s):
        loss = -sum(gain * m.share[asset] for gain, asset in zip(scenarios[s], m.assets, strict=True))
        return m.excess_loss[s] >= loss - m.value_at_risk

    m.risk = pyo.Constraint(
        expr=m.value_at_risk + sum(m.excess_loss.values()) / (TAIL * len(scenarios)) <= CVAR_LIMIT
    )
    m.gain = pyo.Objective(expr=sum(m.returns[a] * m.share[a] for a in m.assets), sense=pyo.maximize)
    return m


def simulate(months):
    """Three signals move the expected returns, and the noise around them has heavy tails."""
    random = np.random.default_rng(0)
    volatility = np.array(list(VOLATILITY.values()))
    X = random.normal(size=(months, 3))
    expected = 0.2 + X @ random.normal(0, 0.25, (3, len(volatility)))
    noise = random.standard_t(2.5, expected.shape) + random.standard_t(2.5, (months, 1))
    return X, volatility * (expected + 0.4 * noise)


def main(training_months=120, test_months=1000):
    X, Z = simulate(training_months + test_months)
    past, future = slice(training_months), slice(training_months, None)
    scenarios = Z[past][-40:]
    m = portfolio_model(scenarios)
    problem = ddr.Problem(m, predicted=m.returns)

    fitted = {
        "least squares": ddr.DDRRegressor(problem, lam=0).fit(X[past], Z[past]),
        "DDR, tuned": ddr.DDRRegressorCV(problem).fit(X[past], Z[past]),
    }
    print(ddr.compare(problem, fitted, X[future], Z[future]))

    fitted["DDR, tuned"].decide(X[-1:]).load(m)
    shares = np.array([m.share[asset].value for asset in m.assets])
    print("\nHoldings for the last month")
    for asset, share in zip([*m.assets, "cash"], [*shares, 1 - shares.sum()], strict=True):
        print(f"  {asset:<12}{abs(share):6.1%}")
    worst = np.sort(scenarios @ shares)[: round(TAIL * len(scenarios))]
    print(f"CVaR {-worst.mean():.2f}%, against a limit of {CVAR_LIMIT:.2f}%")


if __name__ == "__main__":
    main()
