"""`transform`: from a decision model and data to a training model."""

from __future__ import annotations

from dataclasses import replace
from types import MappingProxyType
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_ddr.errors import InputError
from pyomo_ddr.training.lam_search import target_range
from pyomo_ddr.training.losses.penalised import Loss
from pyomo_ddr.training.trainer import Trainer
from pyomo_ddr.transforms.data import LEVELS, FormSettings, TrainingData
from pyomo_ddr.transforms.edits import snapshot
from pyomo_ddr.transforms.forms.attach import (
    MODULES,
    as_problem,
    attach_in_weights,
    check_emitted_size,
    check_samples,
    check_target,
    start_record,
)
from pyomo_ddr.transforms.record import record_of
from pyomo_ddr.transforms.writing.cuts import IntegerCuts
from pyomo_ddr.transforms.writing.dual import Dual
from pyomo_ddr.transforms.writing.prediction_model import write_linear_model
from pyomo_ddr.validation.options import check_choice, check_form, check_option, default_mu
from pyomo_ddr.validation.samples import read_training

SPACES = ("auto", "weights", "decisions")
_SHARED_OPTIONS: MappingProxyType[str, Any] = MappingProxyType(
    {
        "loss": "squared",
        "l1": 0.0,
        "l2": 0.0,
        "delta": "auto",
        "quantile": None,
        "fit_intercept": True,
        "integers": "exact",
        "known": None,
        "sample_weight": None,
    }
)


def transform(
    block: Any,
    X: Any,
    Z: Any,
    *,
    predicted: Any = None,
    form: str = "ddr",
    lam: float | str | None = None,
    mu: float | None = None,
    anchor: bool = False,
    rho: float | None = None,
    tau: float | None = None,
    at: Any = None,
    loss: str | None = "default",
    l1: float = 0.0,
    l2: float = 0.0,
    delta: float | str = "auto",
    quantile: float | None = None,
    fit_intercept: bool = True,
    integers: str = "exact",
    known: Any = None,
    sample_weight: Any = None,
    space: str = "auto",
) -> pyo.ConcreteModel:
    """Write the problem of training a linear predictor for a decision model, as a new Pyomo model.

    Parameters
    ----------
    block : ConcreteModel, Block or Problem
        The linear or mixed-integer decision model. It is not changed.
    X : array or frame of shape (N, p), or array of shape (N, d, q)
        The features. The second shape gives each output its own features, and shares the weights.
    Z : array or frame of shape (N, d)
        The observed values of the predicted Params.
    predicted : Param or list of Param
        The mutable Params to predict. Left out for a `Problem`.
    form : {"ddr", "robust", "jero_like", "rddr", "sp", "jero", "spo+"}, default "ddr"
        The formulation. An option that it does not use is refused.
    lam : float or "auto", optional
        The weight of the valuation in ``"ddr"`` and ``"sp"``; ``"auto"`` if left out. Only ``"sp"`` takes a
        negative one.
    mu : float, optional
        The share of the observed outcome in the blend, below 1. If left out it is 0.75, or 0 for
        ``"jero_like"``.
    anchor : bool, default False
        Measure the valuation from the value of the decisions that were best in hindsight (``"ddr"`` only).
    rho : float
        For ``"robust"``: how far the loss may exceed the least loss.
    tau : float
        For ``"jero_like"`` and ``"jero"``: the target of the valuation. See `target_range`.
    at : array or frame
        For ``"sp"`` and ``"jero"``: the new features at which the decisions are valued.
    loss : {"squared", "absolute", "huber", "pinball", None}, optional
        The prediction loss. If left out it is ``"squared"``; ``"spo+"`` has none.
    l1, l2 : float, default 0
        The lasso and ridge penalties. Intercepts are not penalised.
    delta : float or "auto", default "auto"
        Where the Huber loss turns linear.
    quantile : float, optional
        The quantile that the pinball loss aims at; 0.5 if left out.
    fit_intercept : bool, default True
        If False, ``intercept`` is fixed at 0.
    integers : {"exact", "relax"}, default "exact"
        Value integer decisions exactly, or train on the LP relaxation. Where exactness needs cuts,
        `transform` trains once to find those that the optimum needs.
    known : dict, optional
        A row of values for each sample, by the name of the Param. With `at`, a row for each row of `at`.
    sample_weight : array of shape (N,), optional
        A weight of 2 equals a repeated sample.
    space : {"auto", "weights", "decisions"}, default "auto"
        For the forms with ``rho`` or ``tau``: which are the model's variables. ``"auto"`` takes the
        decisions where the robust counterpart is exact, which needs the squared loss without lasso.

    Returns
    -------
    ConcreteModel
        The unsolved training model. Edit it, solve it, and pass it to `policy`.

    Raises
    ------
    InputError
        If the model, the data or an option cannot be used, or the model would be too large.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_ddr as ddr
    >>> m = pyo.ConcreteModel()
    >>> m.cost = pyo.Param(["road", "rail"], mutable=True)
    >>> m.use = pyo.Var(["road", "rail"], bounds=(0, None))
    >>> m.one = pyo.Constraint(expr=m.use["road"] + m.use["rail"] == 1)
    >>> m.total = pyo.Objective(expr=sum(m.cost[r] * m.use[r] for r in m.use))
    >>> training = ddr.transform(m, [0, 1, 2], [[1, 4], [3, 3], [5, 3]], predicted=m.cost, lam=0.8)
    >>> results = pyo.SolverFactory("ddr").solve(training)
    >>> ddr.policy(training).decide([[3]]).y
    array([[0., 1.]])
    """
    optional = {"lam": lam, "mu": mu, "rho": rho, "tau": tau, "at": at}
    given = {name: value for name, value in optional.items() if value is not None}
    if check_option("anchor", anchor):
        given["anchor"] = True
    if not (isinstance(loss, str) and loss == "default"):
        given["loss"] = loss
    if not (isinstance(delta, str) and delta == "auto"):
        given["delta"] = delta
    if quantile is not None:
        given["quantile"] = quantile
    name, options = check_form(form, **given)
    if check_choice("space", space, SPACES) == "decisions" and LEVELS[name] == "lam":
        raise InputError(f"form={form!r} has no choice of space. Leave space out, or choose form='robust'.")
    if name == "spo+":
        options = {"loss": None, "lam": 1.0, "mu": -1.0, "anchor": True}

    data = {"known": known, "sample_weight": sample_weight, "integers": integers}
    predictor = {
        "loss": options.get("loss", "squared"),
        "l1": l1,
        "l2": l2,
        "delta": delta,
        "quantile": quantile,
    }
    settings = {**data, **predictor, "fit_intercept": fit_intercept}
    task, trainer = prepare(block, X, Z, predicted, settings, at=at, needs_loss=LEVELS[name] != "lam")
    mu, anchor = options.get("mu", default_mu(name)), options.get("anchor", False)
    level = options.get(LEVELS[name], "auto")
    level = float(trainer.auto_lam(mu)) if level == "auto" else level
    return emit(task, trainer, FormSettings(name, level, mu, anchor, space))


def prepare(
    block: Any,
    X: Any,
    Z: Any,
    predicted: Any,
    options: dict[str, Any],
    *,
    at: Any = None,
    needs_loss: bool = False,
    emitted: bool = True,
) -> tuple[TrainingData, Trainer]:
    """Check the model, the data and those `options` that all forms share; return the task and a trainer."""
    for name in options:
        if name not in _SHARED_OPTIONS:
            raise InputError(
                f"There is no use here for {name}. Leave it out: it is none of {', '.join(_SHARED_OPTIONS)}."
            )
    given = check_form("ddr", **{**_SHARED_OPTIONS, **options})[1]
    if needs_loss and given["loss"] is None:
        raise InputError(
            "rho and tau measure a distance by the loss, so loss=None will not do. Choose a loss."
        )
    loss = Loss.from_options(given)
    problem = as_problem(block, predicted, given["known"])
    samples = read_training(problem, X, Z, known=given["known"], sample_weight=given["sample_weight"], at=at)
    task = TrainingData(
        problem,
        samples.batch,
        samples.X,
        samples.Z,
        samples.weight,
        relax=given["integers"] == "relax",
        loss=loss,
        fit_intercept=given["fit_intercept"],
        at=samples.at,
        feature_names=samples.feature_names,
    )
    if emitted:
        check_emitted_size(task)
        task = task.detached()
    trainer = task.trainer()
    if emitted:
        check_samples(task, trainer)
    return task, trainer


def emit(task: TrainingData, trainer: Trainer, form: FormSettings) -> pyo.ConcreteModel:
    """Write the model of a checked task and form. The form's space may still be "auto"."""
    form = replace(form, space=_choose_space(task, trainer, form))
    module = MODULES[form.level_name]
    with PauseGC():
        model = pyo.ConcreteModel(name=f"{form.name} training")
        if form.space == "decisions" and not form.optimistic:
            record = start_record(model, task, form)
            record.copy = module.write_in_decisions(record, trainer)
        else:
            linear, predictions = write_linear_model(model, task, trainer)
            record = start_record(model, task, form)
            record.linear, record.predictions, record.loss = linear, predictions, model.loss
            attach_in_weights(record, trainer)
        if isinstance(record.dual, IntegerCuts):
            record.dual.add_listed(module.fit(trainer, form).cuts)
        record.emitted = snapshot(model)
    return model


def _choose_space(task: TrainingData, trainer: Trainer, form: FormSettings) -> str:
    if form.level_name == "lam":
        return "decisions" if form.level < 0 else "weights"
    obstacle = ""
    if form.level_name == "tau" and not check_target(
        form.level, task.batch.sense, *target_range(trainer, form.mu)
    ):
        obstacle = "a target strictly inside target_range"
    if not task.loss.residual.is_squared or task.loss.l1:
        obstacle = "the squared loss without lasso"
    elif trainer.oracle.integer:
        obstacle = "a convex set of decisions, as with integers='relax'"
    elif not trainer.rank or (task.at is not None and not trainer.unique):
        obstacle = "features that determine the weights, or a ridge penalty"
    if obstacle and form.space == "decisions":
        raise InputError(f"The form in the decisions needs {obstacle}. Use space='weights'.")
    return "weights" if obstacle or form.space == "weights" else "decisions"


def multipliers(model: Any, constraint: Any) -> Any:
    """Return the multipliers of one of the decision model's constraints, in a training model.

    A multiplier is the constraint's shadow price in one sample, at the blend of that sample's outcome and
    prediction: the rate at which the optimal value grows with the constraint's bound.

    Parameters
    ----------
    model : ConcreteModel
        A training model in the weights.
    constraint : Constraint, one of its entries, or str
        A constraint of the decision model, or its name.

    Returns
    -------
    Var or dict
        For a whole Constraint, the Var indexed by ``(sample, *index)``. For one entry of an indexed
        Constraint, a dict from each sample to its variable.

    Raises
    ------
    InputError
        If the model has no multipliers, or none for this constraint.
    """
    record = record_of(model)
    if not isinstance(record.dual, Dual):
        raise InputError(
            "This model has no multipliers: it is written in the decisions, or values integer decisions by "
            "cuts. Use space='weights', or integers='relax'."
        )
    name = constraint if isinstance(constraint, str) else getattr(constraint, "name", None)
    if name in record.dual.components:
        return record.dual.components[name]
    for position, label in enumerate(record.task.problem.programme.rows):
        if label.name == name:
            return dict(enumerate(record.dual.rows[position]))
    raise InputError(
        f"{name or constraint!r} is not an active constraint of the decision model. Its constraints are: "
        f"{', '.join(record.dual.components) or 'none'}."
    )
