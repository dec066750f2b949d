"""The covariance lower bound of a scenario, and a check of the assumptions behind a holdover result."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from estimator.filters.running import one_blas_thread
from estimator.support.errors import InputError, InputWarning
from igps_sim.covariance.analysis import MOST_OPERATIONS, Analysis, Bound, refine
from igps_sim.covariance.judged import check_judged, judged_bound
from igps_sim.geometry.availability import availability_of, longest_loss
from igps_sim.geometry.layout import geometry_of
from igps_sim.preflight import check_scenario
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario


def error_bound(scenario: Scenario) -> Bound:
    """The covariance lower bound, which is the 2σ signal error of the best real-time linear estimator.

    It is computed from the geometry and the error sources, so nothing is simulated.
    """
    return bound_checked(scenario, checked_inputs(scenario, "error_bound"))


def bound_checked(scenario: Scenario, inputs: Inputs) -> Bound:
    with one_blas_thread():
        analysis = Analysis(scenario, geometry_of(scenario, inputs), inputs)
        return refine(analysis, analysis.solve()).bound


def checked_inputs(scenario: Scenario, caller: str) -> Inputs:
    if not isinstance(scenario, Scenario):
        raise InputError(f"{caller} takes a Scenario. Get one from a file with load_scenario.")
    if scenario.study:
        raise InputError(
            f"{caller} takes one case, but this scenario has a `study` section. Load the scenario with the override "
            "`study` set to None."
        )
    inputs = Inputs()
    check_scenario(scenario, inputs)
    return inputs


# --- Two assumptions can decide a holdover result unnoticed: a cold start, and orbits that never degrade.
#
# A filter needs days to estimate the frequency and drift of its clocks. If the reference is lost a few hours after a
# cold start, the error is therefore far larger than in a system that has run for months.


_LEAST_WARM_UP_HOURS = 48  # enough to estimate the hardware biases
# After running for so many times the length of the loss, rubidium clocks and masers had under 1.7 times the variance
# that they have after 48 h, for losses of 1 to 10 h.
_WARM_UP_PER_LOSS = 4.0
# However short the loss, hardware biases take a day to estimate. With two stations and a loss of 1.5 h, the variance
# after running for 6, 13 and 25 h was 4.0, 2.1 and 1.4 times that after 49 h.
_LEAST_SERVICE_HOURS = 24.0
_MOST_OPERATIONS = MOST_OPERATIONS / 5.0  # for each case; the check is automatic, so it must be quick
_MOST_CASES = 3


def loss_caveats(scenarios: Mapping[int | None, Scenario], inputs: Inputs) -> dict[str, Any] | None:
    """Checks scenarios that lose their reference, given by case number with the most important first. None if empty.

    The cold start is checked in the first, the middle and the last of them. A single run has the number None.
    """
    if not scenarios:
        return None
    cases = list(scenarios)
    checked = dict.fromkeys(cases[index * (len(cases) - 1) // (_MOST_CASES - 1)] for index in range(_MOST_CASES))
    found = ({"case": case, **cold} for case in checked if (cold := _cold_start(scenarios[case], inputs)))
    return {
        "cold_start": next(found, None),
        "orbits_degrade": any(each.ephemeris.growth_m_per_hour for each in scenarios.values()),
    }


def _cold_start(scenario: Scenario, inputs: Inputs) -> dict[str, Any] | None:
    """Returns None unless the cold start causes, or may cause, over half the variance at the end of the longest loss.

    Each bound is a pair of values: as given, and after a warm-up. It is None if it would take too long to compute.
    """
    geometry = geometry_of(scenario, inputs)
    loss = longest_loss(availability_of(scenario, geometry).lost)
    if loss is None:
        return None
    before_hours, lost_hours = (each * scenario.step_s / 3600.0 for each in (loss.start, loss.stop - loss.start))
    enough_hours = _WARM_UP_PER_LOSS * (lost_hours - scenario.step_s / 3600.0)  # from its first epoch to its last
    if before_hours >= max(enough_hours, _LEAST_SERVICE_HOURS):
        return None
    warm_up_hours = max(_LEAST_WARM_UP_HOURS, math.ceil(round(enough_hours, 6)))
    try:
        check_judged(scenario)
    except InputError:  # that error has no bound, and the signal error is part of it
        scenario = scenario.model_copy(update={"requirement_on": "signal"})
    warm = scenario.model_copy(update={"warm_up_hours": float(warm_up_hours), "filters": []})
    unchecked = {
        "hours_before_loss": before_hours,
        "warm_up_hours": warm_up_hours,
        "requirement_on": scenario.requirement_on,
        "end_of_loss_2sigma_ns": None,
        "bound_2sigma_ns": None,
    }
    try:
        with warnings.catch_warnings(), one_blas_thread():
            warnings.simplefilter("ignore", InputWarning)  # they have been given once
            check_scenario(warm, inputs)
            analysis = Analysis(scenario, geometry, inputs)
            warm_nodes = replace(analysis.nodes, epochs=warm._unrolled().epochs, warm_up_epochs=warm.warm_up_epochs)
            if analysis.operations(analysis.sites) * (1.0 + len(warm_nodes) / len(analysis.nodes)) > _MOST_OPERATIONS:
                return unchecked
            bounds = [judged_bound(each, inputs, _MOST_OPERATIONS) for each in (scenario, warm)]
    except InputError:  # beyond a limit of size
        return unchecked
    cold_ns, warm_ns = (each.end_of_loss_2sigma_ns or 0.0 for each in bounds)
    if cold_ns**2 <= 2.0 * warm_ns**2:
        return None
    return unchecked | {
        "end_of_loss_2sigma_ns": [cold_ns, warm_ns],
        "bound_2sigma_ns": [each.bound_2sigma_ns for each in bounds],
    }
