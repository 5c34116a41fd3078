"""SPO+ (Elmachtoub and Grigas, 2022): anchored DDR with no loss, ``lam = 1`` and ``mu = -1``."""

from __future__ import annotations

from types import MappingProxyType

from pyomo_ddr.transforms.forms.regularized import Regularized


class SPOPlus(Regularized):
    """Minimise the mean SPO+ loss, exactly."""

    name = "spo+"
    options = ("forecast",)
    defaults = MappingProxyType({"loss": None, "lam": 1.0, "mu": -1.0, "anchor": True})
    family = None
