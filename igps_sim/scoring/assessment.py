"""Everything that is made of one filter's estimates, in a run and in a trial alike."""

from dataclasses import dataclass

from estimator.estimates import Estimates
from estimator.filters.running import one_blas_thread
from estimator.observations import Observations
from igps_sim.geometry.layout import Geometry
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.metrics import Metrics, score
from igps_sim.scoring.time_scale import TimeScale, time_scale
from igps_sim.simulation.world import Truth
from igps_sim.users.broadcast import views_of
from igps_sim.users.service import Service, serve


@dataclass(frozen=True)
class Assessment:
    metrics: Metrics
    service: Service
    time_scale: TimeScale | None


def assess(
    scenario: Scenario,
    geometry: Geometry,
    inputs: Inputs,
    observations: Observations,
    truth: Truth,
    estimates: Estimates,
    real_time: bool,
) -> Assessment:
    with one_blas_thread():
        service = serve(scenario, geometry, observations, truth, estimates) if real_time else Service()
        scale = time_scale(scenario, geometry, inputs, observations, truth, estimates) if scenario.time_scale else None
    metrics = score(scenario, views_of(scenario, geometry), observations, truth, estimates, real_time, service, scale)
    return Assessment(metrics, service, scale)
