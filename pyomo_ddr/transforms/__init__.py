"""The layer that writes Pyomo models. Importing it registers the transformations and the solver."""

from pyomo_ddr.transforms import plugins  # noqa: F401
from pyomo_ddr.transforms.solving import pyomo_interface  # noqa: F401
