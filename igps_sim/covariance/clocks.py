"""The states of the satellite clocks, the satellite hardware and the station clocks.

A clock has a phase x, a frequency y, a drift d, and Gauss–Markov frequencies mⱼ that approximate flicker noise:

    dx/dt = y + Σ mⱼ + white noise of density q₁
    dy/dt = d + white noise of density q₂
    dmⱼ/dt = −mⱼ / τⱼ + white noise of density 2σⱼ² / τⱼ

Its Allan variance is q₁/τ + q₂τ/3, plus a hump for each mⱼ. Without the humps, this is Eq. 5–9 of Pratt et al.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from estimator.reduction import PRIOR_SIGMAS
from estimator.support import clock_model
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import kernel
from estimator.support.timescale import DAY_S
from igps_sim.clocks.noise import ZERO_MEAN_SPAN_S, ClockNoise, hump_avar
from igps_sim.clocks.satellites import THERMAL_MEAN, behaviour, data_sheet, oscillator_of, thermal_shapes_ns
from igps_sim.clocks.stations import INITIAL_BIAS_NS, STANDARDS, filter_densities, filter_gps_sigma_ns
from igps_sim.covariance.system import NO_STATE, ErrorSource, Nodes, SatelliteTerm, StateBlock, System, over_gaps
from igps_sim.geometry.layout import Geometry
from igps_sim.scenario.clocks import Clocks
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import Delays, GroundSettings

# --- One clock.


_AVAR_TOLERANCE = 0.06  # 3 % of the Allan deviation
_MOST_HUMPS = 6
_PLACES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_FIRST_HUMP = 3  # after x, y and d


@dataclass(frozen=True)
class ClockStates:
    """The noise parameters of one clock, in units of ns and s."""

    white: dict[ErrorSource, float]  # q₁
    walk: dict[ErrorSource, float]  # q₂
    hump_times_s: Floats  # τⱼ
    hump_variances: Floats  # σⱼ²

    @property
    def size(self) -> int:
        return _FIRST_HUMP + len(self.hump_times_s)

    @property
    def sources(self) -> list[ErrorSource]:
        """The error sources that add process noise to this clock."""
        return [source for source, noise in self._noises(1.0).items() if noise.any()]

    def process(
        self, step_s: float, bias_ns: float = 0.0, frequency: float = 0.0, drift_per_day: float = 0.0
    ) -> StateBlock:
        """The clock as a process over one step, with these initial 1σ values."""
        return StateBlock(
            self._priors(bias_ns, frequency, drift_per_day), self._transition(step_s), self._noises(step_s)
        )

    def _humps(self) -> list[tuple[int, float, float]]:
        """The state index, τⱼ and σⱼ² of each hump."""
        return list(zip(range(_FIRST_HUMP, self.size), self.hump_times_s, self.hump_variances, strict=True))

    def _transition(self, step_s: float) -> Floats:
        transition = np.eye(self.size)
        transition[0, 1] = transition[1, 2] = step_s
        transition[0, 2] = step_s**2 / 2.0
        for hump, time_s, _ in self._humps():
            transition[0, hump] = -time_s * np.expm1(-step_s / time_s)
            transition[hump, hump] = np.exp(-step_s / time_s)
        return transition

    def _priors(self, bias_ns: float, frequency: float, drift_per_day: float) -> dict[ErrorSource, Floats]:
        sources = [source for source in ErrorSource if source <= ErrorSource.CLOCK_FLICKER]
        priors: dict[ErrorSource, Floats] = {source: np.zeros((self.size, self.size)) for source in sources}
        priors[ErrorSource.CLOCK_START][0, 0] = bias_ns**2
        priors[ErrorSource.CLOCK_FREQUENCY_OFFSET][1, 1] = (1e9 * frequency) ** 2
        priors[ErrorSource.CLOCK_DRIFT][2, 2] = (1e9 * drift_per_day / DAY_S) ** 2
        # The simulator takes out the noise's mean frequency at the start, which leaves an offset of the other sign.
        priors[ErrorSource.CLOCK_WHITE][1, 1] = self.white[ErrorSource.CLOCK_WHITE] / ZERO_MEAN_SPAN_S
        for hump, time_s, variance in self._humps():
            shape = np.array([time_s / ZERO_MEAN_SPAN_S * np.expm1(-ZERO_MEAN_SPAN_S / time_s), 1.0])
            priors[ErrorSource.CLOCK_FLICKER][np.ix_([1, hump], [1, hump])] += variance * np.outer(shape, shape)
        return priors

    def _noises(self, step_s: float) -> dict[ErrorSource, Floats]:
        """Q = ∫ q g(t) g(t)ᵀ dt over the step, where g(t) is the states' response to an impulse t earlier."""
        noises: dict[ErrorSource, Floats] = {
            source: np.zeros((self.size, self.size)) for source in self.white | self.walk
        }
        for source, density in self.white.items():
            noises[source][0, 0] += density * step_s
        for source, density in self.walk.items():
            noises[source][:2, :2] += density * np.array([[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]])
        # Quadrature is used because the closed form loses all its digits to cancellation when the step is short.
        ages_s = (_PLACES + 1.0) * step_s / 2.0
        weights_s = _WEIGHTS * step_s / 2.0
        for hump, time_s, variance in self._humps():
            response = np.array([-time_s * np.expm1(-ages_s / time_s), np.exp(-ages_s / time_s)])
            block = 2.0 * variance / time_s * (response * weights_s) @ response.T
            noises[ErrorSource.CLOCK_FLICKER][np.ix_([0, hump], [0, hump])] += block
        return noises


def clock_states(
    noise: ClockNoise, jumps: dict[ErrorSource, float], shortest_s: float, longest_s: float
) -> ClockStates:
    """The model with the fewest humps that matches the Allan deviation between these averaging times.

    q₁, q₂ and the humps are fitted to the flicker noise by non-negative least squares, relative to the total variance.
    """
    tau_s = np.geomspace(shortest_s, max(longest_s, 4.0 * shortest_s), 40)
    flicker = (1e9 * ClockNoise(0.0, noise.flicker_adev, 0.0, noise.humps).adev(tau_s)) ** 2
    whole = (1e9 * noise.adev(tau_s)) ** 2 + sum(jumps.values()) * tau_s / 3.0 + 1e-100
    for count in range(_MOST_HUMPS + 1):
        # A hump peaks at about twice its time constant.
        times_s = np.geomspace(tau_s[0], tau_s[-1], 2 * count + 1)[1::2] / 2.0
        shapes = np.column_stack([1.0 / tau_s, tau_s / 3.0, hump_avar(tau_s[:, None] / times_s)]) / whole[:, None]
        norms = np.linalg.norm(shapes, axis=0)
        sizes = nnls(shapes / norms, flicker / whole)[0] / norms
        if np.abs(shapes @ sizes - flicker / whole).max() < _AVAR_TOLERANCE:
            break
    white = {ErrorSource.CLOCK_WHITE: (1e9 * noise.white_adev_1s) ** 2, ErrorSource.CLOCK_FLICKER: sizes[0]}
    walk = {
        ErrorSource.CLOCK_RANDOM_WALK: 3.0 * (1e9 * noise.random_walk_adev_1000s) ** 2 / 1000.0,
        ErrorSource.CLOCK_FLICKER: sizes[1],
        **jumps,
    }
    variances = sizes[2:]
    return ClockStates(white, walk, times_s[variances > 0.0], variances[variances > 0.0])


def gauss_markov_process(source: ErrorSource, sigma: float, time_s: float, step_s: float) -> StateBlock:
    """A stationary process xₙ = φ xₙ₋₁ + w, with φ = exp(−step / time) and w of variance σ² (1 − φ²)."""
    decay = np.exp(-step_s / time_s)
    variance = np.array([[sigma**2]])
    return StateBlock({source: variance}, np.array([[decay]]), {source: variance * (1.0 - decay**2)})


# --- The satellites.


class ClockKind(NamedTuple):
    """The parameters in which one satellite's oscillator can differ from another's."""

    noise: ClockNoise
    initial_bias_ns: float
    frequency_offset: float
    drift_per_day: float
    mean_drift_per_day: float  # known, so it has no state; it only sizes adjustments


class Times(NamedTuple):
    """The three times that can be measured of each satellite, as sums of states."""

    phase: Ints  # (satellite,) the oscillator's state; its frequency is the next
    last_phase: Ints  # (satellite,) the same at the node before; NO_STATE unless nodes are fine
    clock: list[SatelliteTerm]  # the phase and the thermal cycle, which a receiver on board sees
    crosslink: list[SatelliteTerm]  # the clock plus the delay of the crosslink hardware
    signal: list[SatelliteTerm]  # the clock plus the delay of the L-band hardware


def clock_kinds(clocks: Clocks, geometry: Geometry, inputs: Inputs) -> dict[ClockKind, list[int]]:
    """Groups the satellites by kind of clock. A clock record is replaced by the noise model that fits it."""
    step_s = geometry.ephemeris.step_s
    kinds = defaultdict(list)
    for index, sv in enumerate(geometry.satellites):
        own = oscillator_of(clocks, sv, step_s, inputs)
        found = behaviour(own, step_s, inputs)
        noise = found if isinstance(found, ClockNoise) else data_sheet(own, step_s, inputs)
        kind = ClockKind(
            noise=noise,
            initial_bias_ns=own.initial_bias_ns,
            frequency_offset=own.frequency_offset,
            drift_per_day=0.0 if own.record else own.drift_per_day,
            mean_drift_per_day=0.0 if own.record else own.mean_drift_per_day,
        )
        kinds[kind].append(index)
    return dict(kinds)


def jump_densities(clocks: Clocks) -> dict[ErrorSource, float]:
    """To a linear estimator, jumps of size σ at a rate λ are a random walk of frequency, of density λσ²."""
    return {
        ErrorSource.FREQUENCY_JUMPS: (1e9 * clocks.frequency_jump) ** 2 * clocks.frequency_jumps_per_day / DAY_S,
        ErrorSource.STEERING_EXECUTION: clocks.execution_walk_density,
    }


def states_of(kind: ClockKind, clocks: Clocks, nodes: Nodes) -> ClockStates:
    return clock_states(kind.noise, jump_densities(clocks), nodes.spacing_s, nodes.time_s[-1] / 2.0)


def add_satellites(system: System, scenario: Scenario, geometry: Geometry, kinds: dict[ClockKind, list[int]]) -> Times:
    nodes = system.nodes
    phase = np.empty(len(geometry.satellites), np.int64)
    last_phase = np.full(len(phase), NO_STATE)
    for kind, members in kinds.items():
        states = states_of(kind, scenario.clocks, nodes)
        process = over_gaps(nodes, partial(_clock_process, states, kind, nodes.fine))
        phase[members] = system.add_process(process, len(members))
        if nodes.fine:
            last_phase[members] = phase[members] + states.size
    clock = [SatelliteTerm(phase), *_thermal_terms(system, scenario.clocks, geometry)]
    # A two-way link sees the mean of a receiver's and a transmitter's bias.
    link_bias_ns = scenario.crosslinks.hardware_bias_ns / np.sqrt(2.0)
    l_band_bias_ns = scenario.downlinks.transmitter_bias_ns
    crosslink = _chain_terms(system, ErrorSource.CROSSLINK_HARDWARE, link_bias_ns, scenario.delays, geometry)
    l_band = _chain_terms(system, ErrorSource.TRANSMITTER_BIAS, l_band_bias_ns, scenario.delays, geometry)
    return Times(phase, last_phase, clock, crosslink=clock + crosslink, signal=clock + l_band)


def _clock_process(states: ClockStates, kind: ClockKind, fine: bool, gap_s: float) -> StateBlock:
    process = states.process(gap_s, kind.initial_bias_ns, kind.frequency_offset, kind.drift_per_day)
    return _with_previous_phase(process) if fine else process


def _with_previous_phase(process: StateBlock) -> StateBlock:
    """Adds a state that holds the value of the first state at the previous node."""
    transition = np.pad(process.transition, (0, 1))
    transition[-1, 0] = 1.0
    return StateBlock(
        priors={source: np.pad(each, (0, 1)) for source, each in process.priors.items()},
        transition=transition,
        noises={source: np.pad(each, (0, 1)) for source, each in process.noises.items()},
    )


def _chain_terms(
    system: System, source: ErrorSource, bias_ns: float, delays: Delays, geometry: Geometry
) -> list[SatelliteTerm]:
    """The delay of one chain of hardware: a bias that may have a random walk, and a cycle once an orbit."""
    count = len(geometry.satellites)
    if delays.satellite_walk_ns:
        noise = delays.satellite_walk_ns**2 * system.nodes.gap[:, None, None] * system.nodes.step_s / DAY_S
        process = StateBlock({source: np.array([[bias_ns**2]])}, np.eye(1), {ErrorSource.SATELLITE_DELAY_WALK: noise})
        terms = [SatelliteTerm(system.add_process(process, count))]
    else:
        terms = [SatelliteTerm(system.add_constants(source, bias_ns, count))]
    if delays.satellite_cycle_ns:
        angle_rad = geometry.from_noon_rad[:, system.nodes.epoch]
        sigma_ns = delays.satellite_cycle_ns / np.sqrt(2.0)
        for wave in (np.cos(angle_rad), np.sin(angle_rad)):
            terms.append(SatelliteTerm(system.add_constants(ErrorSource.SATELLITE_DELAY_CYCLE, sigma_ns, count), wave))
    return terms


def _thermal_terms(system: System, clocks: Clocks, geometry: Geometry) -> list[SatelliteTerm]:
    """The fleet's common thermal cycle, of known shape and unknown size, and each satellite's deviation from it."""
    if not clocks.thermal_frequency:
        return []
    count = len(geometry.satellites)
    unit_ns: Floats = thermal_shapes_ns(geometry.from_noon_rad, system.nodes.step_s)[..., system.nodes.epoch]
    shapes_ns = clocks.thermal_frequency * unit_ns
    fleet = np.repeat(system.add_constants(ErrorSource.THERMAL_CYCLE, 1.0, 1), count)
    own = [
        SatelliteTerm(system.add_constants(ErrorSource.THERMAL_CYCLE, clocks.thermal_scatter, count), each)
        for each in shapes_ns
    ]
    return [SatelliteTerm(fleet, np.tensordot(THERMAL_MEAN, shapes_ns, 1)), *own]


# --- The time error of a station: its true clock minus the estimate of its own clock filter.
#
# That filter is suboptimal, so its own covariance does not describe its error. With its gains K, and a GPS solution
# z = x + wander + v, the error e = (clock − estimate, wander) follows
#
#     e ← F e + w                  from one epoch to the next
#     e ← (I − K H) e − K v        at each solution, where H e is the phase error plus the wander


_LEAST_GPS_SIGMA_NS = 1e-2  # that the station's filter assumes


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
    return _over_nodes(gains, both, ground.gps_noise_ns**2, nodes)


@kernel
def _gains(has_gnss: Flags, variance: float, phi: Floats, q: Floats, p: Floats, gains: Floats) -> None:
    """Fills in `gains`, (epoch, 3), for the station's own filter, which treats all GPS error as white noise.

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


def _over_nodes(gains: Floats, process: StateBlock, white_ns2: float, nodes: Nodes) -> StateBlock:
    """Converts a process over epochs to one over nodes, including the station filter's update at each epoch.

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
