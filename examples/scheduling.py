"""Schedule jobs on machines for the least cost of electricity. Each day's decision is a MILP."""

import argparse
from collections import defaultdict

import pyomo.environ as pyo
from job_file import JOBS_SOURCE, SLOTS, read_instance
from price_data import ICON_SOURCE, read_half_hours
from timed_table import DataError

import pyomo_ddr as ddr


def scheduling_model(instance):
    capacities, jobs = instance
    m = pyo.ConcreteModel()
    m.slots = pyo.RangeSet(0, SLOTS - 1)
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


def main(task, instance):
    m = scheduling_model(instance)
    problem = ddr.Problem(m, predicted=m.price)
    fitted = {
        "least squares": ddr.DDRRegressor(problem, lam=0).fit(task.X_train, task.Z_train),
        "DDR, tuned": ddr.DDRRegressorCV(problem).fit(task.X_train, task.Z_train),
    }
    print(f"{len(instance.jobs)} jobs, trained on {len(task.Z_train)} days and tested on {len(task.Z_test)}")
    print(ddr.compare(problem, fitted, task.X_test, task.Z_test))

    fitted["DDR, tuned"].decide(task.X_test[:1]).load(m)
    print(f"\nSchedule for {task.test_days[0]}\njob  machine  start")
    for job, machine, start in m.options:
        if m.start[job, machine, start].value > 0.5:
            print(f"{job:3} {machine:8}  {start // 2:02}:{30 * (start % 2):02}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices", help=ICON_SOURCE)
    parser.add_argument("jobs", help=JOBS_SOURCE)
    arguments = parser.parse_args()

    def read(reader, path, source):
        try:
            return reader(path)
        except DataError as error:
            parser.exit(1, f"{path}: {error}.\nThis example reads {source}\n")

    jobs = read(read_instance, arguments.jobs, JOBS_SOURCE)
    main(read(read_half_hours, arguments.prices, ICON_SOURCE), jobs)
