"""The one place where options are checked."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from pyomo_ddr.errors import InputError

FORMS = ("ddr", "robust", "jero_like", "rddr", "sp", "jero", "spo+")

_LOSS_OPTIONS = ("loss", "l1", "l2", "delta", "quantile")
#: The options that only some forms use, by form, and the one that a form cannot do without.
FORM_OPTIONS = MappingProxyType(
    {
        "ddr": ("lam", "mu", "anchor", *_LOSS_OPTIONS),
        "robust": ("rho", "mu", *_LOSS_OPTIONS),
        "jero_like": ("tau", "mu", *_LOSS_OPTIONS),
        "sp": ("lam", "at", *_LOSS_OPTIONS),
        "jero": ("tau", "at", *_LOSS_OPTIONS),
        "spo+": ("l1", "l2"),
    }
)
_REQUIRED = (("robust", "rho"), ("jero_like", "tau"), ("jero", "tau"), ("jero", "at"), ("sp", "at"))


def check_number(
    name: str,
    value: Any,
    *,
    least: float = -math.inf,
    above: float = -math.inf,
    below: float = math.inf,
    words: Sequence[Any] = (),
) -> Any:
    """Return a finite number in the given range as a float, or one of `words` as it is."""
    if (value is None or isinstance(value, str)) and value in words:
        return value
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and value >= least and above < value < below:
        return float(value)
    ends = ((">=", least), (">", above), ("<", below))
    limits = " and ".join(f"{name} {sign} {end:g}" for sign, end in ends if math.isfinite(end))
    choices = "".join(f", or {word!r}" for word in words)
    raise InputError(f"{name} must be a finite number{limits and ' with '}{limits}{choices}; got {value!r}.")


def check_count(name: str, value: Any, *, least: int = 1, words: Sequence[Any] = ()) -> Any:
    """Return a whole number of at least `least` as an int, or one of `words` as it is."""
    if (value is None or isinstance(value, str)) and value in words:
        return value
    if _is_whole(value) and value >= least:
        return int(value)
    choices = "".join(f", or {word!r}" for word in words)
    raise InputError(f"{name} must be a whole number of at least {least}{choices}; got {value!r}.")


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    """Return `value` if it is one of the `choices`, which are words or None."""
    if (value is None or isinstance(value, str)) and value in choices:
        return value
    raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_flag(name: str, value: Any) -> bool:
    """Return True or False, and refuse what is merely truthy."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise InputError(f"{name} must be True or False; got {value!r}.")


def _check_jobs(name: str, value: Any) -> int | None:
    if value is None or (_is_whole(value) and value != 0):
        return None if value is None else int(value)
    raise InputError(f"{name} must be None, a positive whole number, or -1 for all cores; got {value!r}.")


def _check_time_limit(name: str, value: Any) -> float | None:
    unlimited = isinstance(value, float) and value == math.inf
    return None if unlimited else check_number(name, value, least=0, words=(None,))


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


_CHECKS: MappingProxyType[str, Callable[[str, Any], Any]] = MappingProxyType(
    {
        "form": partial(check_choice, choices=FORMS),
        "lam": partial(check_number, least=0, words=("auto",)),
        "mu": partial(check_number, below=1),
        "rho": partial(check_number, least=0),
        "tau": check_number,
        "l1": partial(check_number, least=0),
        "l2": partial(check_number, least=0),
        "integers": partial(check_choice, choices=("exact", "relax")),
        "tol": partial(check_number, above=0, below=1),
        "time_limit": _check_time_limit,
        "n_jobs": _check_jobs,
        **dict.fromkeys(("anchor", "fit_intercept", "warm_start", "progress", "pessimistic"), check_flag),
    }
)


def check_option(name: str, value: Any) -> Any:
    """Return one of the package's usual options in plain form, or refuse it with its range."""
    return _CHECKS[name](name, value)


def default_mu(form: str) -> float:
    """Return the ``mu`` of a form for which the user gave none."""
    return 0.75 if form in ("ddr", "robust") else 0.0


def check_form(form: Any, **given: Any) -> tuple[str, dict[str, Any]]:
    """Check the options that a user set for a form; return the form without its alias, and the options.

    Pass only the options that were set: one that the form does not use is refused, as is a missing one.
    """
    asked = check_option("form", form)
    form = "jero_like" if asked == "rddr" else asked
    for name in given:
        users = [each for each, names in FORM_OPTIONS.items() if name in names]
        if users and form not in users:
            raise InputError(
                f"form={asked!r} does not use {name}; it takes {', '.join(FORM_OPTIONS[form])}. "
                f"Leave {name} out, or choose form={users[0]!r}."
            )
    for each, name in _REQUIRED:
        if each == form and given.get(name) is None:
            raise InputError(f"form={asked!r} needs {name}. Pass {name}=.")
    options = dict(given)
    for name, value in given.items():
        if (form, name) == ("sp", "lam"):  # optimistic SP has a negative lam
            options[name] = check_number(name, value, words=("auto",))
        elif name in _CHECKS:
            options[name] = check_option(name, value)
    if options.get("loss", "squared") is None and (
        "lam" not in FORM_OPTIONS[form] or options.get("lam") == 0
    ):
        setting = "lam=0" if "lam" in options else f"form={asked!r}"
        raise InputError(f"With loss=None, {setting} has no loss to work on. Choose a loss, or form='spo+'.")
    return form, options
