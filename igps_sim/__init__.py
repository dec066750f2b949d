"""A simulator of Iridium and other constellations, and a testbench for estimators of their satellite clocks.

Only the names in `__all__` are public. docs/api.md describes them.
"""

from typing import TYPE_CHECKING

from estimator import InputError, InputWarning, __version__
from estimator.support.exports import lazily

if TYPE_CHECKING:
    from igps_sim.covariance.bound import error_bound
    from igps_sim.results.folders import save
    from igps_sim.results.objects import Run, error_budget, load, place_stations, run
    from igps_sim.results.run_study import run_study
    from igps_sim.scenario.loading import load_scenario
    from igps_sim.scenario.schema import Scenario

__all__ = [
    "InputError",
    "InputWarning",
    "Run",
    "Scenario",
    "__version__",
    "error_bound",
    "error_budget",
    "load",
    "load_scenario",
    "place_stations",
    "run",
    "run_study",
    "save",
]

__getattr__ = lazily(
    __name__,
    {
        "error_bound": "igps_sim.covariance.bound",
        "error_budget": "igps_sim.results.objects",
        "place_stations": "igps_sim.results.objects",
        "Run": "igps_sim.results.objects",
        "run": "igps_sim.results.objects",
        "load": "igps_sim.results.objects",
        "save": "igps_sim.results.folders",
        "load_scenario": "igps_sim.scenario.loading",
        "Scenario": "igps_sim.scenario.schema",
        "run_study": "igps_sim.results.run_study",
    },
)
