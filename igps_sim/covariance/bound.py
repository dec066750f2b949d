"""The bound of a scenario, with its checks."""

from estimator.filters.running import one_blas_thread
from estimator.support.errors import InputError
from igps_sim.covariance.analysis import Analysis, Bound
from igps_sim.covariance.refinement import refine
from igps_sim.geometry.layout import geometry_of
from igps_sim.preflight import check_scenario
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario


def error_bound(scenario: Scenario) -> Bound:
    """The 2σ signal error of the best real-time linear estimator, from geometry and the error budget alone."""
    return bound_checked(scenario, checked_inputs(scenario, "error_bound"))


def bound_checked(scenario: Scenario, inputs: Inputs) -> Bound:
    with one_blas_thread():
        analysis = Analysis(scenario, geometry_of(scenario, inputs), inputs)
        return refine(analysis, analysis.solve()).bound


def checked_inputs(scenario: Scenario, caller: str) -> Inputs:
    if not isinstance(scenario, Scenario):
        raise InputError(f"{caller} takes a Scenario. Get one from a file with load_scenario.")
    if scenario.study:
        raise InputError(f"{caller} takes one case, and this scenario has a `study` section. Override it with None.")
    inputs = Inputs()
    check_scenario(scenario, inputs)
    return inputs
