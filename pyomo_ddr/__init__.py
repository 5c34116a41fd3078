"""Decision-Driven Regularization for Pyomo.

Importing the package registers its transformations and its solver with Pyomo. The estimators and the
optional modules load when they are first named.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from pyomo_ddr import metrics
from pyomo_ddr.errors import DDRError, DDRWarning, InputError, MissingExtraError, SolveError
from pyomo_ddr.moved import register_old_modules as _register_old_modules
from pyomo_ddr.policies.policy import Policy
from pyomo_ddr.problem.decisions import Decisions
from pyomo_ddr.problem.problem import Problem
from pyomo_ddr.theory.bounds import confidence_radius, regret_bound, target_range
from pyomo_ddr.theory.equivalence import EquivalenceReport, bisect_target, check_equivalence
from pyomo_ddr.transforms.conversion import convert
from pyomo_ddr.transforms.emission import multipliers, transform
from pyomo_ddr.transforms.reading.policy import policy
from pyomo_ddr.transforms.solving.cutting import add_cuts

if TYPE_CHECKING:
    from pyomo_ddr.comparison import compare
    from pyomo_ddr.estimators.corrector import DDRCorrector
    from pyomo_ddr.estimators.forecaster import DDRForecaster
    from pyomo_ddr.estimators.linear import DDRRegressor
    from pyomo_ddr.estimators.search import DDRRegressorCV
    from pyomo_ddr.estimators.tree import DDRTreeRegressor

__version__ = "0.2.0"

_register_old_modules()

__all__ = [
    "DDRCorrector",
    "DDRError",
    "DDRForecaster",
    "DDRRegressor",
    "DDRRegressorCV",
    "DDRTreeRegressor",
    "DDRWarning",
    "Decisions",
    "EquivalenceReport",
    "InputError",
    "MissingExtraError",
    "Policy",
    "Problem",
    "SolveError",
    "add_cuts",
    "bisect_target",
    "check_equivalence",
    "compare",
    "confidence_radius",
    "convert",
    "metrics",
    "multipliers",
    "policy",
    "regret_bound",
    "target_range",
    "transform",
]

_LAZY_NAMES = (
    ("DDRCorrector", "estimators.corrector"),
    ("DDRForecaster", "estimators.forecaster"),
    ("DDRRegressor", "estimators.linear"),
    ("DDRRegressorCV", "estimators.search"),
    ("DDRTreeRegressor", "estimators.tree"),
    ("compare", "comparison"),
)
# Kept out of __all__, so that a star import needs no extra.
_LAZY_MODULES = ("datasets", "plots", "torch")


class _MissingModuleError(DDRError, AttributeError):
    """What `hasattr` expects of a missing extra. No class can be this and an ImportError at once."""


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        try:
            return _import_module(f"{__name__}.{name}")
        except MissingExtraError as error:
            raise _MissingModuleError(*error.args) from error
    if module := dict(_LAZY_NAMES).get(name):
        return getattr(_import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in _LAZY_MODULES if name in globals()), "__version__"})
