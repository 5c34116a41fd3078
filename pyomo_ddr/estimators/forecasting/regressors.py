"""Makes any scikit-learn regressor forecast all of a problem's outputs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from pyomo_ddr.errors import InputError
from pyomo_ddr.estimators.forecasting.defaults import default_regressors
from pyomo_ddr.estimators.tuning.deadline import Deadline
from pyomo_ddr.oracles.oracle import OutOfTimeError
from pyomo_ddr.programme.batch import Array


def read_regressors(regressor: Any) -> dict[str, Any]:
    """Return the regressors that the option names, each under a name of its own."""
    if isinstance(regressor, str) and regressor == "auto":
        return default_regressors()
    if isinstance(regressor, Mapping):
        named = {str(name): each for name, each in regressor.items()}
    else:
        listed = list(regressor) if isinstance(regressor, list | tuple) else [regressor]
        kinds = [type(_last_step(each)).__name__ for each in listed]
        counts = Counter(kinds)
        named = {
            kind if counts[kind] == 1 else f"{kind} {place}": each
            for place, (kind, each) in enumerate(zip(kinds, listed, strict=True))
        }
    if not named:
        raise InputError("regressor is empty. Pass at least one, or 'auto'.")
    for each in named.values():
        is_estimator = all(hasattr(each, method) for method in ("fit", "predict", "get_params"))
        if isinstance(each, type) or not is_estimator or _tag(each, "estimator_type") == "classifier":
            raise InputError(
                "regressor must be 'auto', a scikit-learn regressor or pipeline such as Ridge(), or a list "
                f"or dict of them; got {each!r}."
            )
    return named


def weight_argument(regressor: Any) -> str | None:
    """Return the argument of `fit` that takes sample weights, if there is one."""
    if isinstance(regressor, Pipeline):
        name, last = regressor.steps[-1]
        inner = weight_argument(last)
        return inner and f"{name}__{inner}"
    if isinstance(regressor, GridSearchCV | RandomizedSearchCV | MultiOutputRegressor):
        return weight_argument(regressor.estimator)
    if isinstance(regressor, TransformedTargetRegressor):
        return "sample_weight" if regressor.regressor is None else weight_argument(regressor.regressor)
    return "sample_weight" if has_fit_parameter(regressor, "sample_weight") else None


@dataclass(frozen=True, eq=False)
class FittedRegressor:
    """One model for all `outputs`, or one for each. Per-item features give one model a row for each item."""

    name: str
    models: tuple[Any, ...]
    outputs: int

    @classmethod
    def fit(
        cls,
        name: str,
        regressor: Any,
        X: Any,
        Z: Array,
        weight: Array | None,
        seed: int,
        deadline: Deadline,
    ) -> FittedRegressor:
        """Fit copies of `regressor`. `seed` goes to each ``random_state`` that it leaves open.

        `OutOfTimeError` is raised if the `deadline` has passed when a copy is to be fitted.
        """
        outputs = Z.shape[1]
        if _is_per_item(X):
            X, Z = X.reshape(-1, X.shape[2]), Z.reshape(-1, 1)
            weight = None if weight is None else np.repeat(weight, outputs)
        regressor = clone(regressor)
        unset = [key for key, value in regressor.get_params().items() if value is None]
        regressor.set_params(**{key: seed for key in unset if key.rpartition("__")[2] == "random_state"})
        argument = weight_argument(regressor)
        weights = {} if weight is None or argument is None else {argument: weight / weight.mean()}
        takes_all = Z.shape[1] > 1 and getattr(_tag(regressor, "target_tags"), "multi_output", False)

        def fitted(targets: Iterable[Array]) -> FittedRegressor:
            models = []
            for target in targets:
                if deadline.has_passed:
                    raise OutOfTimeError("Time ran out while the regressors were fitted.")
                models.append(clone(regressor))
                with config_context(enable_metadata_routing=False):
                    models[-1].fit(X, target, **weights)
            return cls(name, tuple(models), outputs)

        # The tags of a pipeline or a search do not tell reliably whether it needs a table or a vector.
        likely, other = ([Z], Z.T) if takes_all else (Z.T, [Z])
        try:
            return fitted(likely)
        except (ValueError, IndexError):
            with suppress(ValueError, IndexError):
                return fitted(other)
            raise

    def predict(self, X: Any, size: int) -> Array:
        """Return the forecasts of `size` samples, of shape (size, outputs)."""
        rows = X.reshape(-1, X.shape[2]) if _is_per_item(X) else X
        forecast = np.column_stack([np.asarray(model.predict(rows), dtype=float) for model in self.models])
        if forecast.size != size * self.outputs or not np.isfinite(forecast).all():
            raise InputError(
                f"The regressor {self.name} must predict {self.outputs} finite numbers for each of {size} "
                f"samples, and gave {np.isfinite(forecast).sum()} in all. Check it, and its features."
            )
        return forecast.reshape(size, self.outputs)


def with_quiet_lightgbm(regressor: Any, n_jobs: int | None) -> Any:
    """Return a copy in which LightGBM prints nothing and keeps to `n_jobs`, unless the user set otherwise.

    By default it prints some lines for each of the many fits, and takes every core in every worker.
    """
    regressor = clone(regressor)
    for part in (regressor, *regressor.get_params().values()):
        if type(part).__module__.startswith("lightgbm.sklearn"):
            given = {key for key, value in part.get_params().items() if value is not None}
            if given.isdisjoint({"verbose", "verbosity"}):
                part.set_params(verbose=-1)
            if "n_jobs" not in given:
                part.set_params(n_jobs=n_jobs)
    return regressor


def _is_per_item(X: Any) -> bool:
    return isinstance(X, np.ndarray) and X.ndim == 3


def _last_step(regressor: Any) -> Any:
    return _last_step(regressor.steps[-1][1]) if isinstance(regressor, Pipeline) else regressor


def _tag(regressor: Any, name: str) -> Any:
    try:
        return getattr(get_tags(regressor), name)
    except AttributeError:  # a class that does not derive from scikit-learn's
        return None
