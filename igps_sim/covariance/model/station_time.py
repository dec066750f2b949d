"""What a station's clock filter leaves in its downlinks, as a process: the true clock, less the filter's estimate.

The filter is not the best one, so its own covariance is not its error's. With its gains K, and a GPS solution
z = x + wander + v, the error e = (clock − estimate, wander) follows

    e ← F e + w                  from one epoch to the next
    e ← (I − K H) e − K v        at each solution, where H e is the error in phase plus the wander
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from estimator.reduction import PRIOR_SIGMAS
from estimator.support import clock_model
from estimator.support.arrays import Flags, Floats
from estimator.support.compiled import kernel
from igps_sim.clocks.stations import INITIAL_BIAS_NS, STANDARDS, filter_densities, filter_gps_sigma_ns
from igps_sim.covariance.linear.nodes import Nodes
from igps_sim.covariance.linear.sources import ErrorSource
from igps_sim.covariance.linear.system import StateBlock
from igps_sim.covariance.model.clock_states import clock_states, gauss_markov_process
from igps_sim.scenario.system import GroundSettings

_LEAST_GPS_SIGMA_NS = 1e-2  # that the station's filter will believe


def station_time(ground: GroundSettings, kind: str, has_gnss: Flags, nodes: Nodes) -> StateBlock:
    return _station_time(ground, kind, has_gnss.tobytes(), nodes)


@lru_cache(maxsize=8)
def _station_time(ground: GroundSettings, kind: str, has_gnss: bytes, nodes: Nodes) -> StateBlock:
    """The states are the clock's, then the slow GPS error."""
    noise, frequency, drift_per_day = STANDARDS[kind]
    states = clock_states(noise, {}, nodes.spacing_s, nodes.time_s[-1] / 2.0)
    clock = states.process(nodes.step_s, INITIAL_BIAS_NS, frequency, drift_per_day)
    wander = gauss_markov_process(
        ErrorSource.STATION_GPS_WANDER, ground.gps_wander_ns, ground.gps_wander_time_s, nodes.step_s
    )

    def joined(
        of_clock: Mapping[ErrorSource, Floats], of_wander: Mapping[ErrorSource, Floats]
    ) -> dict[ErrorSource, Floats]:
        whole = sum(of_clock.values(), np.zeros_like(clock.transition))
        slow = {source: block_diag(0.0 * whole, each) for source, each in of_wander.items()}
        return {ErrorSource.STATION_CLOCK: block_diag(whole, 0.0), **slow}

    gains = np.empty((nodes.epochs, 3))
    _gains(
        np.frombuffer(has_gnss, bool),
        max(filter_gps_sigma_ns(ground, nodes.step_s), _LEAST_GPS_SIGMA_NS) ** 2,
        clock_model.transition(nodes.step_s),
        clock_model.process_noise(filter_densities(kind), nodes.step_s),
        np.diag(PRIOR_SIGMAS**2),
        gains,
    )
    transition = block_diag(clock.transition, wander.transition)
    both = StateBlock(joined(clock.priors, wander.priors), transition, joined(clock.noises, wander.noises))
    return _gather(gains, both, ground.gps_noise_ns**2, nodes)


@kernel
def _gains(has_gnss: Flags, variance: float, phi: Floats, q: Floats, p: Floats, gains: Floats) -> None:
    """Fills in those of the station's own filter, (epoch, 3). It takes all GPS error for white, so is not the best.

    K = P Hᵀ / (H P Hᵀ + R), and then P ← Φ (I − K H) P Φᵀ + Q, for H = (1, 0, 0). `variance` is R.
    """
    work = p.copy()
    for epoch in range(len(has_gnss)):
        for i in range(3):
            gains[epoch, i] = has_gnss[epoch] * p[0, i] / (p[0, 0] + variance)
        for i in range(3):
            for j in range(3):
                work[i, j] = 0.0
                for k in range(3):
                    work[i, j] += phi[i, k] * (p[k, j] - gains[epoch, k] * p[0, j])
        for i in range(3):
            for j in range(i + 1):
                p[i, j] = p[j, i] = q[i, j] + work[i, 0] * phi[j, 0] + work[i, 1] * phi[j, 1] + work[i, 2] * phi[j, 2]


def _gather(gains: Floats, process: StateBlock, white_ns2: float, nodes: Nodes) -> StateBlock:
    """From epochs to nodes, with the filter's update after each epoch's step.

    With M the transition from an epoch to the next node, that epoch adds M Q Mᵀ and (M K) R (M K)ᵀ to the node's noise.
    """
    size = len(process.transition)
    count = len(nodes)
    onward = np.tile(np.eye(size), (count, 1, 1))  # from an epoch to the next node, so epochs are taken last first
    added = {source: np.zeros((count, size, size)) for source in (*process.noises, ErrorSource.STATION_GPS_NOISE)}
    priors = {}
    for back in range(nodes.gap.max()):
        reached = np.flatnonzero(nodes.gap > back)  # the nodes whose gap holds an epoch so far back
        moved = onward[reached]
        pushed = moved[:, :, :3] @ gains[nodes.epoch[reached] - back, :, None]
        added[ErrorSource.STATION_GPS_NOISE][reached] += white_ns2 * pushed * pushed.swapaxes(1, 2)
        moved[:, :, [0, -1]] -= pushed
        if back == 0:
            priors = {source: moved[0] @ prior @ moved[0].T for source, prior in process.priors.items()}
            priors[ErrorSource.STATION_GPS_NOISE] = added[ErrorSource.STATION_GPS_NOISE][0].copy()
        for source, noise in process.noises.items():
            added[source][reached] += moved @ noise @ moved.swapaxes(1, 2)
        onward[reached] = moved @ process.transition
    return StateBlock(priors, onward, added)
