"""All that users get from one filter's estimates."""

from dataclasses import dataclass, field

from estimator.estimates import Estimates
from estimator.observations import Observations
from igps_sim.geometry.availability import transmitting
from igps_sim.geometry.layout import Geometry
from igps_sim.orbits.operations import OrbitErrors
from igps_sim.scenario.schema import Scenario
from igps_sim.simulation.world import Truth
from igps_sim.users.broadcast import broadcast_error_ns, broadcast_quality
from igps_sim.users.positioning import Positioning, positioning
from igps_sim.users.timing import Timing, receive
from igps_sim.users.tracking import receiver_design, simulate_sky


@dataclass(frozen=True)
class Service:
    """Empty unless the scenario asks, and for a filter that is not real time."""

    receivers: dict[str, Timing] = field(default_factory=dict)
    positioning: Positioning | None = None


def serve(
    scenario: Scenario, geometry: Geometry, observations: Observations, truth: Truth, estimates: Estimates
) -> Service:
    users = scenario.users
    if not (users.receivers or users.positioning):
        return Service()
    # Users are given the ephemeris that the operations centre works from.
    orbit_errors = OrbitErrors(scenario, geometry, truth.lost)
    error_ns = broadcast_error_ns(scenario, truth, estimates)
    quality = broadcast_quality(scenario, observations, estimates)
    receivers = {}
    for receiver in users.receivers:
        sky = simulate_sky(scenario, receiver, geometry, orbit_errors)
        design = receiver_design(scenario, receiver, geometry)
        receivers[receiver.title] = receive(scenario, sky, design, error_ns, quality)
    if not users.positioning:
        return Service(receivers)
    serving = quality.usable & transmitting(scenario, geometry)
    return Service(receivers, positioning(scenario, geometry, orbit_errors.by_epoch_m, error_ns, serving))
