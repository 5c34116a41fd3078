"""Schedule jobs on machines for the least cost of electricity. Each day's decision needs a MILP solve."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import pyomo.environ as pyo


class Job(NamedTuple):
    duration: int
    earliest_start: int
    latest_end: int
    power: float
    uses: list


class Instance(NamedTuple):
    """Each machine's capacity of each resource, and the jobs. Times count half-hours."""

    capacities: list
    jobs: list


def read_instance(path):
    numbers = iter(map(float, Path(path).read_text(encoding="utf-8").split()))
    next(numbers)
    resources = int(next(numbers))
    capacities = [[next(numbers) for _ in range(4 + resources)][4:] for _ in range(int(next(numbers)))]
    rows = [[next(numbers) for _ in range(5 + resources)] for _ in range(int(next(numbers)))]
    return Instance(capacities, [Job(*map(int, row[1:4]), row[4], row[5:]) for row in rows])


def scheduling_model(instance):
    capacities, jobs = instance
    m = pyo.ConcreteModel()
    m.slots = pyo.RangeSet(0, 47)
    m.price = pyo.Param(m.slots, mutable=True)
    m.options = pyo.Set(
        initialize=[
            (number, machine, start)
            for number, job in enumerate(jobs)
            for machine in range(len(capacities))
            for start in range(job.earliest_start, job.latest_end - job.duration + 1)
        ]
    )
    m.start = pyo.Var(m.options, domain=pyo.Binary)

    running = defaultdict(list)
    for number, machine, start in m.options:
        for slot in range(start, start + jobs[number].duration):
            running[machine, slot].append((jobs[number], m.start[number, machine, start]))

    @m.Constraint(range(len(jobs)))
    def once(m, number):
        return sum(m.start[number, :, :]) == 1

    @m.Constraint(list(running), range(len(capacities[0])))
    def capacity(m, machine, slot, resource):
        used = sum(job.uses[resource] * started for job, started in running[machine, slot])
        return used <= capacities[machine][resource]

    m.cost = pyo.Objective(
        expr=sum(
            m.price[slot] * job.power * 0.5 * started
            for (_, slot), on_machine in running.items()
            for job, started in on_machine
        )
    )
    return m
