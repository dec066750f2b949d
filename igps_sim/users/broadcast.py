"""A correction is broadcast, and applied when it is already old."""

from typing import NamedTuple

import numpy as np

from estimator.assumptions import Assumptions
from estimator.estimates import UNTIED_NS, Estimates
from estimator.observations import Observations
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.timescale import DAY_S
from igps_sim.clocks.noise import ClockNoise
from igps_sim.geometry.availability import transmitting
from igps_sim.geometry.layout import Geometry, UserViews, user_views
from igps_sim.scenario.schema import Scenario
from igps_sim.simulation.world import Truth


class Quality(NamedTuple):
    """What a broadcast says of itself. None of it is truth."""

    usable: Flags  # (epoch, satellite)
    sigma_ns: Floats  # (epoch, satellite) the filter's, when the correction was made
    ageing_ns: Floats  # (satellite,) 1σ of what a clock does in a correction's age


class Coverage(NamedTuple):
    """Shares of the places and times that have a satellite in view."""

    from_any: float | None
    from_highest: float | None


def _made_at(scenario: Scenario) -> Ints:
    """(epoch,) when the correction in use was made. Until one is old enough, the first serves."""
    return np.maximum(np.arange(scenario.epochs) - scenario.correction_age_epochs, 0)


def broadcast_error_ns(scenario: Scenario, truth: Truth, estimates: Estimates) -> Floats:
    """(epoch, satellite) of the estimate made a correction's age before, run forward by its rate if it has one.

    Adjustments made since are in the error, unless they were announced.
    """
    time_s = np.arange(scenario.epochs) * float(scenario.step_s)
    made = _made_at(scenario)
    error_ns = estimates.bias_ns[made] - truth.signal_ns
    if estimates.rate_ns_per_s is not None:
        error_ns += estimates.rate_ns_per_s[made] * (time_s - time_s[made])[:, None]
    if scenario.users.adjustments_announced:
        steps = truth.adjustments
        # A correction with no rate cannot carry a change of rate.
        rates = steps.rate_ns_per_s * (estimates.rate_ns_per_s is not None)
        overtaken = map(slice, steps.epoch, np.searchsorted(made, steps.epoch))
        for index, rows in enumerate(overtaken):
            since_s = time_s[rows] - steps.time_s[index]
            error_ns[rows, steps.satellite[index]] += steps.size_ns[index] + rates[index] * since_s
    return error_ns


def broadcast_usable(scenario: Scenario, estimates: Estimates) -> Flags:
    """(epoch, satellite). A flag reaches users at once, and a correction made under one is never used."""
    made = _made_at(scenario)
    usable = estimates.sigma_ns[made] < UNTIED_NS
    return usable if estimates.usable is None else usable & estimates.usable & estimates.usable[made]


def broadcast_quality(scenario: Scenario, observations: Observations, estimates: Estimates) -> Quality:
    age_s = float(scenario.correction_age_epochs * scenario.step_s)
    has_rate = estimates.rate_ns_per_s is not None
    ageing_ns = [_ageing_ns(observations.assumptions.of_clock(sv), age_s, has_rate) for sv in observations.satellites]
    return Quality(broadcast_usable(scenario, estimates), estimates.sigma_ns[_made_at(scenario)], np.array(ageing_ns))


def _ageing_ns(told: Assumptions, age_s: float, has_rate: bool) -> float:
    """By the definition of the Allan variance, a line through the last τ misses the next by √2 τ σ_y(τ)."""
    if not age_s:
        return 0.0
    noise = ClockNoise(told.clock_white_adev_1s, told.clock_flicker_adev, told.clock_random_walk_adev_1000s)
    frequencies = [
        np.sqrt(2.0) * noise.adev(np.array(age_s)),
        told.clock_drift_per_day * age_s / DAY_S / 2.0,
        0.0 if has_rate else told.clock_frequency_offset,
    ]
    return 1e9 * age_s * float(np.linalg.norm(frequencies))


def views_of(scenario: Scenario, geometry: Geometry) -> UserViews:
    """The geometry's, unless a fault silences a satellite."""
    heard = transmitting(scenario, geometry)
    if heard.all():
        return geometry.users
    mask_deg = scenario.users.elevation_mask_deg
    return user_views(geometry.position_ecef_m(slice(None)), scenario.first_scored_epoch, mask_deg, heard)


def coverage(scenario: Scenario, error_ns: Floats, views: UserViews) -> Coverage:
    """How often some visible satellite, and the highest, is within the requirement. `error_ns` is the broadcast's.

    A silent satellite serves nobody, so a place that sees only such satellites counts as not covered.
    """
    scored = views.epoch >= scenario.first_broadcast_epoch
    visible = views.visible[scored]
    served = visible.sum(axis=2) > 0
    if not served.any():
        return Coverage(None, None)
    within = np.abs(error_ns[views.epoch[scored]]) <= scenario.requirement_ns
    good = visible & (within & views.transmitting[scored])[:, None, :]
    highest_is_good = np.take_along_axis(good, views.highest[scored, :, None], 2)[..., 0]
    return Coverage(float(good[served].any(axis=1).mean()), float(highest_is_good[served].mean()))
