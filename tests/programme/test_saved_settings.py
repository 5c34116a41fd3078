"""The solver's settings, from `Problem` to each batch and through a file."""

import json
from dataclasses import replace

import pyomo.environ as pyo
import pytest

import pyomo_ddr as ddr
from pyomo_ddr.problem.problem import with_settings
from pyomo_ddr.programme.encoding import decode_programme, encode_programme
from pyomo_ddr.programme.settings import SolverSettings


def problem(**settings):
    m = pyo.ConcreteModel()
    m.z, m.y = pyo.Param(mutable=True), pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.z * m.y)
    return ddr.Problem(m, m.z, **settings)


def through_json(programme):
    return json.loads(json.dumps(encode_programme(programme), allow_nan=False))


def test_settings_reach_each_batch_and_survive_a_file():
    options = {"presolve": "off", "random_seed": 3}
    given = problem(solver_options=options, mip_gap=0.01, time_limit=5)
    expected = SolverSettings("highs", options, 0.01, 5)
    assert given.programme.batch(None, 3).take(slice(1)).settings == expected
    assert decode_programme(through_json(given.programme)).settings == expected
    assert with_settings(given, SolverSettings()).programme.batch(None, 1).settings == SolverSettings()
    assert given.programme.settings == expected


def test_a_file_without_settings_has_the_default_ones():
    data = through_json(problem(mip_gap=0.5).programme)
    del data["settings"]
    assert decode_programme(data).settings == SolverSettings()


@pytest.mark.parametrize(
    ("settings", "kept", "message"),
    [
        (SolverSettings(object(), {"a": 1}, 0.1), SolverSettings(mip_gap=0.1), "decides with HiGHS"),
        (
            SolverSettings("gurobi", {"LogFile": "run.log", "Threads": 1}),
            SolverSettings("gurobi", {"Threads": 1}),
            "'LogFile' was not saved",
        ),
    ],
)
def test_what_a_file_cannot_hold_is_left_out_with_a_warning(settings, kept, message):
    with pytest.warns(ddr.DDRWarning, match=message):
        data = through_json(replace(problem().programme, settings=settings))
    assert decode_programme(data).settings == kept


@pytest.mark.parametrize(
    "change",
    [{"solver": "my_program"}, {"options": {"log_file": "run.log"}}, {"mip_gap": 2}, {"time_limit": "1"}],
)
def test_a_file_cannot_name_a_program_or_a_path(change):
    data = through_json(problem().programme)
    data["settings"].update(change)
    with pytest.raises(ValueError, match=r"solver|out of range"):
        decode_programme(data)
