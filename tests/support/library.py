"""Small, varied Pyomo models, each with its arrays written out by hand and with seeded data.

    @pytest.mark.parametrize("example", library.CONTINUOUS, ids=str)
    def test_something(example):
        block, predicted, known_params = example.build()
        expected = reference.fit(example.arrays, example.X, example.Z, lam=0.8, mu=0.75)

`example.known` is the `known=` of a fit (None without known Params), `example.item_X` holds per-item
features, and `example.variables` names the columns of the arrays.
"""

import zlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
from numpy import inf
from reference import Arrays

SAMPLES, FEATURES = 12, 2
CONTINUOUS, INTEGER, KNOWN = [], [], []


@dataclass(eq=False)
class Example:
    name: str
    write: object
    variables: list
    describe: object
    typical: list
    spread: float
    known_ranges: dict
    models: list = field(default_factory=list)

    def __str__(self):
        return self.name

    def build(self):
        """Return a new block, its predicted Param (or a list of them) and its known Params."""
        model = pyo.ConcreteModel(name=self.name)
        block, predicted = self.write(model)
        # A block holds its parent only weakly.
        self.models.append(model)
        return block, predicted, [model.find_component(name) for name in self.known_ranges]

    def _random(self, purpose):
        return np.random.default_rng(zlib.crc32(f"{self.name} {purpose}".encode()))

    @cached_property
    def X(self):
        return self._random("X").normal(size=(SAMPLES, FEATURES)).round(3)

    @cached_property
    def Z(self):
        random, d = self._random("Z"), len(self.typical)
        signal = self.X @ random.normal(size=(FEATURES, d)) + random.normal(size=(SAMPLES, d))
        return self.typical + 1.5 * self.spread * np.tanh(signal / 2)

    @cached_property
    def item_X(self):
        noise = self._random("item_X").normal(size=(*self.Z.shape, FEATURES))
        return self.Z[..., None] * [0.8, -0.3] + 0.5 * self.spread * noise

    @cached_property
    def known(self):
        return {
            name: self._random(name).uniform(low, high, (SAMPLES, *np.shape(low))).round(2)
            for name, (low, high) in self.known_ranges.items()
        } or None

    @cached_property
    def arrays(self):
        """One `Arrays`, or a list with one for each sample when there are known Params."""
        if not self.known:
            return self.describe
        return [self.describe(*values) for values in zip(*self.known.values(), strict=True)]


def example(group, variables, arrays, typical, spread=1.0, known=None):
    def register(write):
        group.append(Example(write.__name__, write, variables.split(), arrays, typical, spread, known or {}))
        return group[-1]

    return register


def names(name, count):
    return " ".join(f"{name}[{i}]" for i in range(count)) + " "


def prices(index):
    return pyo.Param(index, mutable=True, initialize=1.0)


def assign(params, values):
    """Write a flat vector into a Param, or into a list of them."""
    params = params if isinstance(params, list) else [params]
    entries = [(param, index) for param in params for index in param.index_set()]
    for (param, index), value in zip(entries, np.ravel(values).tolist(), strict=True):
        param[index] = value


def dot(left, right):
    return sum(left[i] * right[i] for i in right)


@example(
    CONTINUOUS, names("y", 3), Arrays(1, np.eye(3), A=[1, 1, 1], row_lower=1, row_upper=1), [2, 2.2, 2.4]
)
def simplex(m):
    m.z = prices(range(3))
    m.y = pyo.Var(range(3), domain=pyo.NonNegativeReals)
    m.pick_one = pyo.Constraint(expr=sum(m.y.values()) == 1)
    m.cost = pyo.Objective(expr=dot(m.z, m.y))
    return m, m.z


@example(
    CONTINUOUS, names("y", 3), Arrays(-1, np.eye(3), lower=[-1, 0, -3], upper=[2, 1, -1]), [0, 0.3, -0.2]
)
def bounds_only(m):
    m.z = pyo.Param(range(3), mutable=True)
    m.y = pyo.Var(range(3), bounds={0: (-1, 2), 1: (0, 1), 2: (-3, -1)})
    m.profit = pyo.Objective(expr=dot(m.z, m.y), sense=pyo.maximize)
    return m, m.z


@example(
    CONTINUOUS,
    names("y", 3),
    Arrays(-1, [[1, 0, -1], [0, 1, 0]], m=[0, 1], c=[0, -2, 0.5], k=7, A=[1, 1, 1], row_lower=1.5,
           row_upper=4, lower=[-1, 0, 1], upper=[2, 3, 2]),
    [0.7, 2],
    1.5,
)  # fmt: skip
def trade(m):
    m.z = prices(range(2))
    m.y = pyo.Var(range(3), bounds={0: (-1, 2), 1: (0, 3), 2: (1, 2)})
    m.volume = pyo.Constraint(expr=(1.5, sum(m.y.values()), 4))
    z, y = m.z, m.y
    profit = z[0] * (y[0] - y[2]) + z[1] * (y[1] + 1) - 2 * y[1] + 0.5 * y[2] + 7
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m, m.z


@example(
    CONTINUOUS,
    "a b",
    Arrays(1, np.eye(2), A=[[1, 1], [1, -2]], row_lower=[-1, -3], row_upper=[3, 2], lower=-inf),
    [0.3, 0],
)
def free_ranges(m):
    m.z = prices(["a", "b"])
    m.a, m.b = pyo.Var(), pyo.Var()
    m.total = pyo.Constraint(expr=(1, m.a + m.b + 2, 5))
    m.tilt = pyo.Constraint(expr=pyo.inequality(-3, m.a - 2 * m.b, 2))
    m.cost = pyo.Objective(expr=m.z["a"] * m.a + m.b * m.z["b"])
    return m, m.z


@example(
    CONTINUOUS,
    "ship[north,x] ship[north,y] ship[south,x] ship[south,y]",
    Arrays(
        1, np.eye(4), A=[[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0]], row_lower=[3, 2, 1], row_upper=[3, 2, 1]
    ),
    [3, 3, 3, 3],
)
def repeated_equalities(m):
    m.plants, m.towns = pyo.Set(initialize=["north", "south"]), pyo.Set(initialize=["x", "y"])
    m.fare = pyo.Param(m.plants, m.towns, mutable=True, default=1.0, domain=pyo.NonNegativeReals)
    m.ship = pyo.Var(m.plants, m.towns, domain=pyo.NonNegativeReals)
    m.supply = pyo.Constraint(m.plants, rule=lambda m, p: sum(m.ship[p, :]) == {"north": 3, "south": 2}[p])
    m.demand = pyo.Constraint(m.towns, rule=lambda m, t: sum(m.ship[:, t]) == {"x": 1, "y": 4}[t])
    m.again = pyo.Constraint(expr=2 * sum(m.ship["north", :]) == 6)
    m.cost = pyo.Objective(expr=dot(m.fare, m.ship))
    return m, m.fare


@example(
    CONTINUOUS,
    names("y", 2),
    Arrays(
        1, [[1, 0], [0, 3], [0, 0]], m=[0, 0, 2], c=[0.5, 0], k=-2, A=[[2, 1]], row_lower=1, upper=[2, 1.5]
    ),
    [0.5, 0.2, 1],
)
def fixed_variables(m):
    m.z = prices(range(3))
    m.y = pyo.Var(range(3), bounds={0: (0, 2), 1: (0, 1.5), 2: (0, 5)})
    m.rate = pyo.Var()
    m.y[2].fix(2)
    m.rate.fix(3)
    m.cover = pyo.Constraint(expr=m.y[2] * m.y[0] + m.y[1] + m.rate >= 4)
    m.settled = pyo.Constraint(expr=m.y[2] <= 4)
    uncertain = m.z[0] * m.y[0] + m.z[1] * m.rate * m.y[1] + m.z[2] * m.y[2]
    m.cost = pyo.Objective(expr=uncertain + m.y[0] / 2 + 4 * m.y[2] - 10)
    return m, m.z


@example(
    CONTINUOUS,
    "plant[1].make plant[2].make market.desk.buy",
    Arrays(1, np.eye(3), c=[0.2, 0.4, 0], A=[[1, 1, 1], [1, 0, 0], [0, 1, 0]], row_lower=[3, -inf, -inf],
           row_upper=[inf, 1.5, 3], upper=[inf, inf, 2]),
    [2, 2, 2.2],
)  # fmt: skip
def nested_blocks(m):
    m.z = prices([1, 2, 3])

    @m.Block([1, 2])
    def plant(b, i):
        b.make = pyo.Var(domain=pyo.NonNegativeReals)
        b.capacity = pyo.Constraint(expr=b.make <= 1.5 * i)
        b.cost = pyo.Expression(expr=(m.z[i] + 0.2 * i) * b.make)

    m.market = pyo.Block()
    m.market.desk = pyo.Block()
    m.market.desk.buy = pyo.Var(bounds=(0, 2))
    m.supply = pyo.Expression(expr=m.plant[1].make + m.plant[2].make + m.market.desk.buy)
    m.demand = pyo.Constraint(expr=m.supply >= 3)
    m.cost = pyo.Objective(expr=m.plant[1].cost + m.plant[2].cost + m.z[3] * m.market.desk.buy)
    return m, m.z


@example(
    CONTINUOUS,
    "shared site.own",
    Arrays(-1, np.eye(2), A=[1, 2], row_upper=4, upper=[3, 1.5]),
    [1, 2],
)
def outside_variables(m):
    m.z = prices(range(2))
    m.shared = pyo.Var(bounds=(0, 3))
    m.not_ours = pyo.Constraint(expr=m.shared <= 0.1)
    m.site = pyo.Block()
    m.site.own = pyo.Var(bounds=(0, 1.5))
    m.site.room = pyo.Constraint(expr=m.shared + 2 * m.site.own <= 4)
    m.site.profit = pyo.Objective(expr=m.z[0] * m.shared + m.z[1] * m.site.own, sense=pyo.maximize)
    return m.site, m.z


@example(
    CONTINUOUS,
    names("y", 2),
    Arrays(-1, np.eye(2), A=[[1, 1], [-1, 1]], row_upper=[3, 1], upper=[2.5, inf]),
    [1, 1],
)
def deactivated_parts(m):
    m.z = prices(range(2))
    m.y = pyo.Var(range(2), bounds={0: (0, 2.5), 1: (0, None)})
    m.limits = pyo.ConstraintList()
    m.limits.add(m.y[0] + m.y[1] <= 3)
    m.limits.add(m.y[0] <= 0.1).deactivate()
    m.limits.add(m.y[1] <= m.y[0] + 1)
    m.old = pyo.Block()
    m.old.curved = pyo.Constraint(expr=m.y[0] ** 2 <= m.z[0])
    m.old.deactivate()
    m.effort = pyo.Objective(expr=m.y[0])
    m.effort.deactivate()
    m.profit = pyo.Objective(expr=dot(m.z, m.y), sense=pyo.maximize)
    return m, m.z


@example(
    CONTINUOUS,
    "spot contract",
    Arrays(1, [[1, 0]], c=[0, 3], A=[1, 1], row_lower=5, row_upper=5, upper=[4, 3]),
    [3],
)
def scalar_param(m):
    m.price = pyo.Param(mutable=True, initialize=2.0)
    m.tariff = pyo.Param(mutable=True, initialize=3.0)
    m.spot, m.contract = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 3))
    m.need = pyo.Constraint(expr=m.spot == 5 - m.contract)
    m.cost = pyo.Objective(expr=m.price * m.spot + m.tariff * m.contract)
    return m, m.price


@example(
    CONTINUOUS,
    "make[tea] make[jam]",
    Arrays(-1, [[1, 0], [0, 1], [-0.5, -1]], k=-1, A=[[1, 2], [3, 1]], row_upper=[6, 9]),
    [1.5, 2.5, 1.5],
)
def several_params(m):
    m.price = prices(["tea", "jam"])
    m.fuel = pyo.Param(mutable=True, initialize=1.0)
    m.make = pyo.Var(["tea", "jam"], domain=pyo.NonNegativeReals)
    m.oven = pyo.Constraint(expr=m.make["tea"] + 2 * m.make["jam"] <= 6)
    m.labour = pyo.Constraint(expr=-3 * m.make["tea"] - m.make["jam"] >= -9)
    m.burnt = pyo.Expression(expr=0.5 * m.make["tea"] + m.make["jam"])
    m.profit = pyo.Objective(expr=dot(m.price, m.make) - m.fuel * m.burnt - 1, sense=pyo.maximize)
    return m, [m.price, m.fuel]


@example(
    CONTINUOUS,
    names("y", 2),
    Arrays(1, [[1, 0], [0, 0], [0, 1]], A=[1, 1], row_lower=1, upper=1),
    [1, 5, 1],
)
def unused_entry(m):
    m.z = prices(range(3))
    m.y = pyo.Var(range(2), domain=pyo.UnitInterval)
    m.cover = pyo.Constraint(expr=m.y[0] + m.y[1] >= 1)
    m.cost = pyo.Objective(expr=m.z[0] * m.y[0] + m.z[2] * m.y[1])
    return m, m.z


@example(
    CONTINUOUS, names("y", 3), Arrays(1, np.eye(3), A=[[1, 2, 1], [3, 1, 2]], row_lower=[4, 6]), [1.6] * 3
)
def unbounded_region(m):
    m.z = prices(range(3))
    m.y = pyo.Var(range(3), domain=pyo.NonNegativeReals)
    m.protein = pyo.Constraint(expr=m.y[0] + 2 * m.y[1] + m.y[2] >= 4)
    m.energy = pyo.Constraint(expr=3 * m.y[0] + m.y[1] + 2 * m.y[2] >= 6)
    m.cost = pyo.Objective(expr=dot(m.z, m.y))
    return m, m.z


@example(
    CONTINUOUS,
    names("buy", 3) + names("sell", 3) + names("level", 3),
    Arrays(-1, np.hstack([-np.eye(3), np.eye(3), np.zeros((3, 3))]),
           A=np.hstack([-0.9 * np.eye(3), np.eye(3), np.eye(3) - np.eye(3, k=-1)]), row_lower=[0.5, 0, 0],
           row_upper=[0.5, 0, 0], lower=[0] * 8 + [0.5], upper=[0.5] * 3 + [0.2] * 3 + [1, 1, 0.5]),
    [4, 5, 4.5],
    2.0,
)  # fmt: skip
def battery(m):
    m.hours = pyo.RangeSet(0, 2)
    m.price = pyo.Param(m.hours, mutable=True)
    m.buy, m.sell = pyo.Var(m.hours, bounds=(0, 0.5)), pyo.Var(m.hours, bounds=(0, 0.2))
    m.level = pyo.Var(m.hours, bounds=(0, 1))

    @m.Constraint(m.hours)
    def balance(m, t):
        return m.level[t] == (m.level[t - 1] if t else 0.5) + 0.9 * m.buy[t] - m.sell[t]

    m.closing = pyo.Constraint(expr=m.level[2] == 0.5)
    m.profit = pyo.Objective(expr=dot(m.price, m.sell) - dot(m.price, m.buy), sense=pyo.maximize)
    return m, m.price


# Two rows of three nodes: 0 1 2 above 3 4 5.
ARCS = [(0, 1), (1, 2), (0, 3), (1, 4), (2, 5), (3, 4), (4, 5)]
INCIDENCE = [[(node == tail) - (node == head) for tail, head in ARCS] for node in range(6)]
NET_OUTFLOW = [1, 0, 0, 0, 0, -1]
FLOWS = " ".join(f"flow[{tail},{head}]" for tail, head in ARCS)
GRID = {"A": INCIDENCE, "row_lower": NET_OUTFLOW, "row_upper": NET_OUTFLOW, "upper": 1}


def shortest_path(m, domain):
    m.arcs = pyo.Set(initialize=ARCS, dimen=2)
    m.time = prices(m.arcs)
    m.flow = pyo.Var(m.arcs, domain=domain)

    @m.Constraint(range(6))
    def conservation(m, node):
        leaving = sum(m.flow[arc] for arc in m.arcs if arc[0] == node)
        return leaving - sum(m.flow[arc] for arc in m.arcs if arc[1] == node) == NET_OUTFLOW[node]

    m.journey = pyo.Objective(expr=dot(m.time, m.flow))
    return m, m.time


@example(CONTINUOUS, FLOWS, Arrays(1, np.eye(7), **GRID), [3] * 7)
def grid(m):
    return shortest_path(m, pyo.UnitInterval)


@example(INTEGER, FLOWS, Arrays(1, np.eye(7), **GRID, integer=True), [3] * 7)
def integral_rows(m):
    return shortest_path(m, pyo.Binary)


@example(
    INTEGER,
    names("y", 4),
    Arrays(-1, np.eye(4), A=[3, 4, 5, 6], row_upper=10, upper=1, integer=True),
    [2] * 4,
)
def knapsack(m):
    m.z = prices(range(4))
    m.y = pyo.Var(range(4), domain=pyo.Binary)
    m.room = pyo.Constraint(expr=dot([3, 4, 5, 6], m.y) <= 10)
    m.worth = pyo.Objective(expr=dot(m.z, m.y), sense=pyo.maximize)
    return m, m.z


@example(
    INTEGER,
    names("y", 2),
    Arrays(1, np.eye(2), k=3, A=[[2, 3], [4, -2]], row_lower=[3.5, -inf], row_upper=[11, 9], lower=[-1, 0],
           upper=[4, 3], integer=True),
    [0.4, 0.6],
)  # fmt: skip
def general_integers(m):
    m.z = prices(range(2))
    m.y = pyo.Var(range(2), domain=pyo.Integers, bounds={0: (-1, 4), 1: (0, 3)})
    m.band = pyo.Constraint(expr=(3.5, 2 * m.y[0] + 3 * m.y[1], 11))
    m.tilt = pyo.Constraint(expr=4 * m.y[0] - 2 * m.y[1] <= 9)
    m.cost = pyo.Objective(expr=dot(m.z, m.y) + 3)
    return m, m.z


def setup_arrays(demand=3.0):
    rows = [[1, 1, 0, 0], [1, 0, -4, 0], [0, 1, 0, -2.5]]
    return Arrays(1, np.eye(2, 4), c=[0, 0, 2, 0.7], A=rows, row_lower=[demand, -inf, -inf],
                  row_upper=[demand, 0, 0], upper=[inf, inf, 1, 1], integer=[0, 0, 1, 1])  # fmt: skip


def setup_model(m):
    m.z = prices(range(2))
    m.demand = pyo.Param(mutable=True, initialize=3.0)
    m.make, m.open = pyo.Var(range(2), domain=pyo.NonNegativeReals), pyo.Var(range(2), domain=pyo.Binary)
    m.meet = pyo.Constraint(expr=m.make[0] + m.make[1] == m.demand)
    m.capacity = pyo.Constraint(range(2), rule=lambda m, i: m.make[i] <= [4, 2.5][i] * m.open[i])
    m.cost = pyo.Objective(expr=dot(m.z, m.make) + dot([2, 0.7], m.open))
    return m, m.z


@example(INTEGER, names("make", 2) + names("open", 2), setup_arrays(), [2, 2])
def mixed_integers(m):
    return setup_model(m)


@example(
    KNOWN,
    names("y", 3),
    lambda need: Arrays(1, np.eye(3), A=[[1, 1, 0], [0, 1, 1]], row_lower=[need[0], 2 * need[1] - 1],
                        row_upper=[need[0], inf], upper=3),
    [2, 3.5, 2],
    known={"need": ([1, 1], [4, 2.5])},
)  # fmt: skip
def known_rhs(m):
    m.z, m.need = prices(range(3)), pyo.Param(["day", "night"], mutable=True)
    m.y = pyo.Var(range(3), bounds=(0, 3))
    m.day = pyo.Constraint(expr=m.y[0] + m.y[1] == m.need["day"])
    m.night = pyo.Constraint(expr=m.y[1] + m.y[2] - 2 * m.need["night"] >= -1)
    m.cost = pyo.Objective(expr=dot(m.z, m.y))
    return m, m.z


@example(
    KNOWN,
    names("y", 2),
    lambda capacity, floor: Arrays(
        -1, np.eye(2), A=[1, 1], row_upper=3, lower=[0, floor], upper=[capacity, 2.5]
    ),
    [1, 1],
    known={"capacity": (1, 3), "floor": (-1, 1)},
)
def known_bounds(m):
    m.z = prices(range(2))
    m.capacity, m.floor = pyo.Param(mutable=True, initialize=2), pyo.Param(mutable=True, initialize=0)
    m.y = pyo.Var(range(2), bounds={0: (0, m.capacity), 1: (m.floor, 2.5)})
    m.room = pyo.Constraint(expr=m.y[0] + m.y[1] <= 3)
    m.profit = pyo.Objective(expr=dot(m.z, m.y), sense=pyo.maximize)
    return m, m.z


@example(
    KNOWN,
    names("y", 3),
    lambda bulk: Arrays(-1, np.eye(3), A=bulk, row_upper=3, upper=1),
    [2, 2, 2],
    known={"bulk": ([1, 1, 1], [3, 3, 3])},
)
def known_coefficients(m):
    m.z, m.bulk = prices(range(3)), prices(range(3))
    m.y = pyo.Var(range(3), bounds=(0, 1))
    m.room = pyo.Constraint(expr=dot(m.bulk, m.y) <= 3)
    m.worth = pyo.Objective(expr=dot(m.z, m.y), sense=pyo.maximize)
    return m, m.z


@example(
    KNOWN,
    names("y", 3),
    lambda tariff, rate: Arrays(1, [[rate, 0, 0], [0, 1, 0]], m=[0, tariff], c=[0, 0, tariff],
                                k=tariff * rate, A=[1, 1, 1], row_lower=2, row_upper=2, upper=1.5),
    [2, 2],
    known={"tariff": (1, 3), "rate": (0.5, 1.5)},
)  # fmt: skip
def known_objective(m):
    m.z = prices(range(2))
    m.tariff, m.rate = pyo.Param(mutable=True, initialize=2), pyo.Param(mutable=True, initialize=1)
    m.y = pyo.Var(range(3), bounds=(0, 1.5))
    m.need = pyo.Constraint(expr=sum(m.y.values()) == 2)
    uncertain = m.rate * m.z[0] * m.y[0] + m.z[1] * (m.y[1] + m.tariff)
    m.cost = pyo.Objective(expr=uncertain + m.tariff * (m.y[2] + m.rate))
    return m, m.z


@example(KNOWN, names("make", 2) + names("open", 2), setup_arrays, [2, 2], known={"demand": (1, 6)})
def known_integers(m):
    return setup_model(m)


ALL = CONTINUOUS + INTEGER + KNOWN
