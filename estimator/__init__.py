"""Estimation of satellite clocks from measurements, as in an operations centre. It never sees the true clocks.

Only the names in `__all__` are public. docs/api.md describes them.
"""

from typing import TYPE_CHECKING

from estimator.support.errors import InputError, InputWarning
from estimator.support.exports import lazily
from estimator.version import __version__

if TYPE_CHECKING:
    from estimator.assumptions import Assumptions
    from estimator.estimates import Alert, Estimates, Filter, Step
    from estimator.files.observation_folder import read_observations
    from estimator.filters.running import estimate
    from estimator.live import LiveEstimator
    from estimator.observations import Commands, Crosslinks, Downlinks, Observations, Onboard

__all__ = [
    "Alert",
    "Assumptions",
    "Commands",
    "Crosslinks",
    "Downlinks",
    "Estimates",
    "Filter",
    "InputError",
    "InputWarning",
    "LiveEstimator",
    "Observations",
    "Onboard",
    "Step",
    "__version__",
    "estimate",
    "read_observations",
]

__getattr__ = lazily(
    __name__,
    {
        "Assumptions": "estimator.assumptions",
        **dict.fromkeys(["Alert", "Estimates", "Filter", "Step"], "estimator.estimates"),
        **dict.fromkeys(["Commands", "Crosslinks", "Downlinks", "Onboard"], "estimator.observations"),
        "LiveEstimator": "estimator.live",
        "Observations": "estimator.observations",
        "estimate": "estimator.filters.running",
        "read_observations": "estimator.files.observation_folder",
    },
)
