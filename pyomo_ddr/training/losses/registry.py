"""The losses by name, and the reading of a user's options for them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from types import MappingProxyType
from typing import Any

from pyomo_ddr.errors import InputError
from pyomo_ddr.training.losses.absolute import Absolute
from pyomo_ddr.training.losses.base import ResidualLoss
from pyomo_ddr.training.losses.huber import Huber
from pyomo_ddr.training.losses.pinball import Pinball
from pyomo_ddr.training.losses.squared import Squared
from pyomo_ddr.training.losses.zero import Zero
from pyomo_ddr.validation.options import check_choice

LOSSES: Mapping[str | None, type[ResidualLoss]] = MappingProxyType(
    {loss.name: loss for loss in (Squared, Absolute, Huber, Pinball, Zero)}
)
#: The loss that each option belongs to.
LOSS_OPTIONS = MappingProxyType({field.name: loss for loss in LOSSES.values() for field in fields(loss)})


def read_residual_loss(options: Mapping[str, Any]) -> ResidualLoss:
    """Return the loss that ``options["loss"]`` names, and refuse an option that belongs to another.

    An option that is missing, None or ``"auto"`` was not set.
    """
    chosen = LOSSES[check_choice("loss", options.get("loss", Squared.name), tuple(LOSSES))]
    given = {name: options[name] for name in LOSS_OPTIONS if _is_set(options.get(name))}
    for name in given:
        if LOSS_OPTIONS[name] is not chosen:
            raise InputError(
                f"Only loss={LOSS_OPTIONS[name].name!r} uses {name}. Leave {name} out, or choose that loss."
            )
    return chosen(**given)


def _is_set(value: Any) -> bool:
    return not (value is None or (isinstance(value, str) and value == "auto"))
