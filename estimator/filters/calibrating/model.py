"""The states of the filter, their process models, and the measurement equations.

    signal time = clock + offset
    crosslink   = clock[a] − clock[b] + link
    UWP         = clock[a] − clock[b] + ambiguity
    on board    = clock + a fraction of offset + receiver
    downlink    = −(clock + offset) + station + atmosphere + track

Each word on the right is a family of states. Each satellite, channel or station is a member of its family, with its own
copy of those states. A state enters a measurement as sign × shape(time) × factor(geometry) × value. A periodic error is
therefore two constant states with the shapes cos and sin, and only clocks have a transition matrix that is not
diagonal.

Throughout this package, a constant that is marked "chosen" is an engineering choice, with no derivation or source.
"""

from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from estimator.assumptions import Assumptions
from estimator.support.arrays import Floats
from estimator.support.clock_model import Densities, process_noise, transition
from estimator.support.compiled import in_place
from estimator.support.timescale import DAY_S

RESOLUTION_NS = 1e-3  # files keep three decimals, so no measurement is taken to be more precise
SYSTEM_TIME = -1  # the second end of a channel that measures only one clock
NEVER = -(2.0**40)  # the time of an event that has not happened


# --- The satellite clock.


PHASE, RATE, DRIFT, FLICKER = range(4)  # the order of a clock's states, and of the noises that drive them
CLOCK_STATES = 4
FLICKER_TIME_S = 200.0  # the time constant that best fits a crystal's flicker floor over one block
_FITTED_TAUS_S = np.geomspace(40.0, 20_000.0, 28)  # the averaging times of that fit (chosen)
_DRIFT_LASTS_S = 10.0 * DAY_S  # the drift is assumed to change by its own size in this time (chosen)

# The record of one satellite. The first four fields come from the assumptions, and the filter sets the others.
CLOCK = np.dtype(
    [
        ("assumed_step_ns2", "f8"),  # variance of an adjustment
        ("step_ns2", "f8"),  # the same, or more while the adjustments that have been seen are larger
        ("rate_ns2_per_s2", "f8"),  # variance of the frequency step that comes with an adjustment
        ("steps_per_epoch", "f8"),  # expected number of adjustments
        ("datum", "i8"),  # SYSTEM_TIME, or a number shared by the clocks whose differences are observable
        ("checked", "f8"),  # the last time at which a measurement would have shown an adjustment, in epochs
        ("last_downlink", "f8"),  # the time of its last downlink that an update has used
        ("rejected", "?"),  # whether its last sample failed the gate by over 10σ, on a channel that had failed before
        ("monitored", "?"),  # whether a link or a receiver has ever measured it
    ],
    align=True,
)


def noise_densities(assumed: Assumptions) -> Floats:
    """(state,) the spectral densities of a clock's noises.

    They are white frequency noise in ns²/s, random-walk frequency noise in ns²/s³ and drift noise in ns²/s⁵. The last
    entry is the variance of the flicker state in ns²/s².
    """
    # Rare frequency jumps accumulate like a random walk of frequency.
    jumps = (1e9 * assumed.clock_frequency_jump) ** 2 * assumed.clock_frequency_jumps_per_day / DAY_S
    white, walk, flicker = _fit_flicker(
        (1e9 * assumed.clock_white_adev_1s) ** 2,
        (1e9 * assumed.clock_flicker_adev) ** 2,
        3.0 * (1e9 * assumed.clock_random_walk_adev_1000s) ** 2 / 1000.0 + jumps,
    )
    # The clock state includes the delay of the crosslink hardware, whose random walk acts as white frequency noise.
    white += assumed.satellite_delay_walk_ns**2 / DAY_S
    return np.array([white, walk, drift_ns2_per_s4(assumed) / _DRIFT_LASTS_S, flicker])


def drift_ns2_per_s4(assumed: Assumptions) -> float:
    """The prior variance of a clock's frequency drift."""
    return (1e9 * assumed.clock_drift_per_day / DAY_S) ** 2


def allan_variances(tau_s: Floats) -> Floats:
    """(τ, state) the Allan variance in (ns/s)² that a unit of each density gives. Drift is left out.

    A Gauss–Markov frequency of unit variance has the Allan variance (2x + 4(e⁻ˣ − 1) − (e⁻²ˣ − 1)) / x², x = τ / T.
    """
    x = tau_s / FLICKER_TIME_S
    hump = (2.0 * x + 4.0 * np.expm1(-x) - np.expm1(-2.0 * x)) / x**2
    return np.column_stack([1.0 / tau_s, tau_s / 3.0, 0.0 * tau_s, hump])


@lru_cache(maxsize=4096)
def _fit_flicker(white: float, floor: float, walk: float) -> tuple[float, float, float]:
    """The white, random-walk and Gauss–Markov densities that approximate a clock with a flicker floor.

    Flicker noise has no exact model with finitely many states. The Allan variance `floor` is therefore fitted by the
    three densities, with non-negative least squares on the relative error of the total Allan variance.
    """
    if not floor:
        return white, walk, 0.0
    shapes = allan_variances(_FITTED_TAUS_S)[:, [PHASE, RATE, FLICKER]]
    fraction = floor / (shapes[:, :2] @ [white, walk] + floor)
    shapes *= fraction[:, None]
    norms = np.linalg.norm(shapes, axis=0)
    more_white, more_walk, flicker = floor * nnls(shapes / norms, fraction)[0] / norms
    return white + more_white, walk + more_walk, flicker


def clock_transition(span_s: float) -> Floats:
    """Φ (state, state) over `span_s`: Eq. 6 of Pratt et al. (2012), with the flicker state added."""
    lost = -np.expm1(-span_s / FLICKER_TIME_S)
    matrix = block_diag(transition(span_s), 1.0 - lost)
    matrix[PHASE, FLICKER] = FLICKER_TIME_S * lost
    return matrix


def clock_noises(span_s: float) -> Floats:
    """Q (density, state, state) for a unit of each density: Eq. 9 of Pratt et al., with the flicker state added."""
    x = span_s / FLICKER_TIME_S
    lost = -np.expm1(-x)
    noises = np.zeros((CLOCK_STATES, CLOCK_STATES, CLOCK_STATES))
    for state, unit in enumerate(np.eye(3)):
        noises[state, :3, :3] = process_noise(Densities(*unit), span_s)
    noises[FLICKER, PHASE, PHASE] = FLICKER_TIME_S**2 * (2.0 * (x - lost) - lost**2)
    noises[FLICKER, [PHASE, FLICKER], [FLICKER, PHASE]] = FLICKER_TIME_S * lost**2
    noises[FLICKER, FLICKER, FLICKER] = lost * (2.0 - lost)
    return noises


@in_place
def undetected_steps_ns2(clock: np.void, gap: Any, step_s: float) -> Any:
    """The variance of the adjustments that may have been made in a `gap` of epochs, which is a number or an array.

    It is their expected number times the variance of one. An adjustment also steps the frequency, and its time is
    uniform in the gap T, so the frequency step adds T² / 3 times its own variance.
    """
    one_ns2 = clock["step_ns2"] + clock["rate_ns2_per_s2"] * (gap * step_s) ** 2 / 3.0
    return clock["steps_per_epoch"] * gap * one_ns2


# --- The families of states.


class Kind(IntEnum):
    """The kind of a channel, which is an unbroken series of measurements that have the same error states."""

    IN_PLANE = 0
    CROSS_PLANE = 1
    UWP = 2  # one arc of unique word phase
    RECEIVER = 3  # a GNSS receiver on board
    TRACK = 4  # one station's view of one satellite, for one pass
    CARRIER = 5  # the carrier phase of a track


class Process(IntEnum):
    """A process noise that changes a state noticeably within one block. The first four drive a clock's four states."""

    WHITE = 0
    RANDOM_WALK = 1
    DRIFT = 2
    FLICKER = 3
    LINK = 4  # this and the following are Gauss–Markov processes
    RECEIVER = 5
    STATION = 6
    MULTIPATH = 7


NO_PROCESS = -1


class Shape(IntEnum):
    """A function of time that multiplies a state. A state that a `Process` drives has the shape with that number."""

    CONSTANT = 0
    ORBIT = 8  # a cosine. The next number is its sine, here and in the three entries below.
    HALF_ORBIT = 10
    DAY = 12
    HALF_DAY = 14
    ELAPSED = 16  # epochs since the first


class Factor(IntEnum):
    """A function of a downlink's geometry that multiplies a state."""

    ONE = 0
    TROPOSPHERE = 1
    IONOSPHERE = 2
    HOLDOVER = 3  # the σ that a station's clock has accumulated without GPS
    ELEVATION = 4  # a bias that grows towards the horizon
    ALONG_TRACK = 5  # this number and the next


FACTORS = 7


class Pool(IntEnum):
    """A set of states whose variances are adapted by one common factor. Numbers 0 to 7 are those of `Process`."""

    NONE = 8
    PASS = 9
    ALONG_TRACK = 10
    LINK_ERROR = 11  # the constant and periodic errors of links


class Term(NamedTuple):
    """One state of a family."""

    prior: float  # its variance before any measurement; infinite if it may have any value
    shape: int = Shape.CONSTANT
    factor: int = Factor.ONE
    process: int = NO_PROCESS
    walk: float = 0.0  # the variance that it accumulates in one epoch, if it has no process
    pool: int = Pool.NONE


# The prior variances of a link's constant, once-per-orbit and twice-per-orbit errors, relative to its assumed
# systematic variance (chosen). They add up to more than 1. A cross-plane link is measured only away from the poles,
# where an error that grows with latitude is steeper than its rms suggests.
_LINK_FRACTIONS = {Kind.IN_PLANE: (0.57, 1 / 3, 0.18), Kind.CROSS_PLANE: (1.0, 1 / 3, 0.5)}
_HIGHER_HARMONICS = 0.015  # the same for all higher harmonics, which are modelled as a Gauss–Markov process (chosen)
_LINK_WANDER_ORBITS = 1 / 16  # its time constant, in which the third harmonic advances by about one radian
# The fraction of a periodic error's variance that a random walk adds in one period (chosen).
_RENEWED = {"link": 1e-3, "network": 1e-2, "thermal": 3e-3, "ionosphere": 0.1}
# The fraction of the atmospheric variance that all stations share, because one model corrects every site (chosen).
_SHARED_ATMOSPHERE = 0.9
# The mean of the ionospheric delay and the rms of its two daily harmonics, relative to its afternoon peak.
# They are close to those of a half cosine by day and zero by night, which has 0.32, 0.35 and 0.15.
_DAYLIGHT_FRACTIONS = (0.3, 0.3, 0.12)
_MULTIPATH = 0.1  # the variance of multipath within a pass, relative to that of the pass's mean error (chosen)
_MULTIPATH_PASSES = 1 / 8  # its time constant, in passes (chosen)
_EARTH_PERIOD_S = 5069.0  # 2π √(R³ / GM), the period of an orbit at the Earth's equatorial radius R

SATELLITE_FAMILIES = ("clock", "network", "offset", "transmitter_ramp")
STATION_FAMILIES = ("station", "station_ramp")
OWN_FAMILY = ("in_plane", "cross_plane", "ambiguity", "receiver", "track", "ambiguity")  # by Kind


class StateModel:
    """The families of states, and tables of their dynamics from epoch 0 of a block to epoch `block_epochs`.

    Time is counted in epochs.
    """

    def __init__(self, assumed: Assumptions, step_s: float, block_s: float) -> None:
        self.assumed = assumed
        self.step_s = step_s
        self.block_epochs = max(1, int(block_s / step_s))
        self.orbit_epochs = assumed.orbit_period_s / step_s
        # By Kepler's third law, R / a = (T_earth / T)^⅔. An overhead pass from horizon to horizon lasts the fraction
        # arccos(R / a) / π of an orbit. The limit of 0.955 is an altitude of 300 km.
        radii = min((_EARTH_PERIOD_S / assumed.orbit_period_s) ** (2.0 / 3.0), 0.955)
        self.pass_epochs = float(np.arccos(radii) / np.pi * self.orbit_epochs)
        self.multipath_epochs = _MULTIPATH_PASSES * self.pass_epochs
        self.multipath_ns2 = _MULTIPATH * assumed.pass_error_ns**2
        self.along_track_ns, self.along_track_axes = self._along_track()

        # A receiver on board bypasses both the crosslink and the L-band hardware. Against the clock state, it therefore
        # sees only the crosslink's part of the offset, whose expected fraction is the ratio of the variances.
        self._l_band_ns2 = min(assumed.transmitter_bias_ns, assumed.satellite_offset_ns) ** 2
        offset_ns2 = assumed.satellite_offset_ns**2
        self.offset_on_board = 1.0 - self._l_band_ns2 / offset_ns2 if offset_ns2 else 0.5
        self.families = self._satellites() | self._channels() | self._ground()

        wanders_s = assumed.onboard_wander_time_s, assumed.station_wander_time_s
        self._time_constants = np.array(
            [_LINK_WANDER_ORBITS * self.orbit_epochs, *np.divide(wanders_s, step_s), self.multipath_epochs]
        )
        self._tabulate()

    def _tabulate(self) -> None:
        """Tabulate each process at unit density. It has four states, of which a Gauss–Markov process uses the first.

        With the transition Φ, the output row h and the noise Q of one epoch, the noise accumulated by the epoch e has
        the covariance N(e) = Σ_{k<e} Φᵏ Q Φᵏᵀ. The outputs at the epochs i ≤ j then have the covariance h Φʲ⁻ⁱ N(i) hᵀ.

            transitions          (epoch, process, 4, 4)     Φᵉ
            accumulated_noise    (epoch, process, 4, 4)     N(e)
            output_covariance    (epoch, process, epoch)    h Φʲ⁻ⁱ N(i) hᵀ
        """
        count = self.block_epochs + 1
        step, added = np.zeros((2, len(Process), CLOCK_STATES, CLOCK_STATES))
        step[:CLOCK_STATES] = clock_transition(self.step_s)
        added[:CLOCK_STATES] = clock_noises(self.step_s)
        step[CLOCK_STATES:, 0, 0] = np.exp(-1.0 / self._time_constants)
        added[CLOCK_STATES:, 0, 0] = -np.expm1(-2.0 / self._time_constants)
        self.transitions, self.accumulated_noise = np.zeros((2, count, *step.shape))
        self.transitions[0] = np.eye(CLOCK_STATES)
        for epoch in range(self.block_epochs):
            self.transitions[epoch + 1] = step @ self.transitions[epoch]
            self.accumulated_noise[epoch + 1] = step @ self.accumulated_noise[epoch] @ step.mT + added
        self.output_covariance = np.zeros((count, len(Process), count))
        for epoch in range(count):
            later = np.einsum(
                "eps,ps->pe", self.transitions[: count - epoch, :, 0], self.accumulated_noise[epoch, :, 0]
            )
            self.output_covariance[epoch, :, epoch:] = later
            self.output_covariance[epoch:, :, epoch] = later.T
        self._with_end: dict[int, Floats] = {}

    def with_end(self, span: int) -> Floats:
        """(epoch, process × state) the covariance Φˢ⁻ᵉ N(e) hᵀ of an output with the state at the epoch s = `span`."""
        if span not in self._with_end:
            table = np.einsum("epst,ept->eps", self.transitions[span::-1], self.accumulated_noise[: span + 1, :, 0])
            self._with_end[span] = table.reshape(span + 1, -1)
        return self._with_end[span]

    def shapes(self, start: int) -> Floats:
        """(epoch, Shape) the value of each shape through a block that begins at the epoch `start`."""
        epoch = start + np.arange(self.block_epochs + 1.0)
        day = DAY_S / self.step_s
        angle = 2.0 * np.pi * epoch[:, None] / [self.orbit_epochs, self.orbit_epochs / 2.0, day, day / 2.0]
        shapes = np.empty((len(epoch), Shape.ELAPSED + 1))
        shapes[:, :CLOCK_STATES] = self.transitions[:, 0, PHASE]
        shapes[:, CLOCK_STATES : Shape.ORBIT] = self.transitions[:, CLOCK_STATES:, 0, 0]
        shapes[:, Shape.ORBIT : Shape.ELAPSED : 2] = np.cos(angle)
        shapes[:, Shape.ORBIT + 1 : Shape.ELAPSED : 2] = np.sin(angle)
        shapes[:, Shape.ELAPSED] = epoch
        return shapes

    def _cycle(self, mean_square: float, shape: Shape, cause: str, factor: int = Factor.ONE) -> list[Term]:
        """The cosine and sine states of a sinusoid of unknown phase. A slow random walk lets it change."""
        day = DAY_S / self.step_s
        period = (self.orbit_epochs, self.orbit_epochs / 2.0, day, day / 2.0)[(shape - Shape.ORBIT) // 2]
        walk = mean_square * _RENEWED[cause] / period
        pool = Pool.LINK_ERROR if cause in ("link", "network") else Pool.NONE
        return [Term(mean_square, shape + part, factor, walk=walk, pool=pool) for part in range(2) if mean_square]

    def _delays(self, variance_ns2: float, chains: float) -> list[Term]:
        """The states of a hardware delay: a constant, with the walk and thermal cycle of this many signal chains."""
        walk_ns2 = self.assumed.satellite_delay_walk_ns**2 * self.step_s / DAY_S
        cycle = self._cycle(chains * self.assumed.satellite_delay_cycle_ns**2 / 2.0, Shape.ORBIT, "thermal")
        return [Term(variance_ns2, walk=chains * walk_ns2), *cycle]

    def clock_terms(self, own: Assumptions, flicker_ns2_per_s2: float, drift_ns2_per_s4: float) -> list[Term]:
        """The states of one clock. The phase gets no prior variance here, because its first measurement sets it.

        All clocks have the same states, and `own` gives the variances of this one.
        """
        priors = 0.0, (1e9 * own.clock_frequency_offset) ** 2, drift_ns2_per_s4, flicker_ns2_per_s2
        terms = [Term(prior, state, process=state, pool=state) for state, prior in enumerate(priors)]
        thermal_ns2 = (1e9 * own.clock_thermal_frequency * own.orbit_period_s / (2.0 * np.pi)) ** 2 / 2.0
        warms = self.assumed.clock_thermal_frequency or any(
            each.clock_thermal_frequency for each in self.assumed.clocks.values()
        )
        if warms or own.satellite_delay_cycle_ns:
            once_ns2 = thermal_ns2 + own.satellite_delay_cycle_ns**2 / 2.0
            terms += self._cycle(max(once_ns2, RESOLUTION_NS**2), Shape.ORBIT, "thermal")
        if warms:  # the second harmonic is a third of the first in frequency, and so a sixth in phase
            terms += self._cycle(max(thermal_ns2 / 36.0, RESOLUTION_NS**2), Shape.HALF_ORBIT, "thermal")
        return terms

    def _satellites(self) -> dict[str, list[Term]]:
        # A component gets ramp states, an intercept and a slope, only once the fault test has found it to drift.
        ramp = [Term(0.0), Term(0.0, Shape.ELAPSED)]
        return {
            "clock": self.clock_terms(self.assumed, 0.0, 0.0),
            "offset": self._delays(max(self.assumed.satellite_offset_ns, RESOLUTION_NS) ** 2, chains=2.0),
            "network": self._network(),
            **dict.fromkeys(["transmitter_ramp", "station_ramp", "channel_ramp"], ramp),
        }

    def _network(self) -> list[Term]:
        """A periodic error that all links of a satellite share. Only the ensemble method for large fleets uses it."""
        sizes_ns2 = np.array([self.assumed.in_plane_systematic_ns, self.assumed.cross_plane_systematic_ns]) ** 2
        _, once, twice = sizes_ns2 @ np.array(list(_LINK_FRACTIONS.values())) / 2.0 + RESOLUTION_NS**2
        return self._cycle(once, Shape.ORBIT, "network") + self._cycle(twice, Shape.HALF_ORBIT, "network")

    def _channels(self) -> dict[str, list[Term]]:
        assumed = self.assumed
        families = {}
        for kind, size_ns in enumerate([assumed.in_plane_systematic_ns, assumed.cross_plane_systematic_ns]):
            steady, once, twice = size_ns**2 * np.array(_LINK_FRACTIONS[Kind(kind)])
            families[OWN_FAMILY[kind]] = [
                Term(steady, pool=Pool.LINK_ERROR),
                _wander(_HIGHER_HARMONICS * size_ns**2, Process.LINK),
                *self._cycle(once, Shape.ORBIT, "link"),
                *self._cycle(twice, Shape.HALF_ORBIT, "link"),
            ]
        fraction = self.offset_on_board
        bias, *cycle = self._delays(
            assumed.onboard_bias_ns**2 + fraction * self._l_band_ns2, chains=fraction**2 + (1.0 - fraction) ** 2
        )
        families["receiver"] = [bias, _wander(assumed.onboard_wander_ns**2, Process.RECEIVER), *cycle]
        return families | {"ambiguity": [Term(np.inf)]}

    def _ground(self) -> dict[str, list[Term]]:
        assumed = self.assumed
        mean_ns, once_ns, twice_ns = assumed.ionosphere_daily_ns * np.array(_DAYLIGHT_FRACTIONS)
        delays = [
            Term(assumed.zenith_residual_ns**2, factor=Factor.TROPOSPHERE),
            Term((assumed.ionosphere_ns + mean_ns) ** 2, factor=Factor.IONOSPHERE),
        ]

        def atmosphere(fraction: float) -> list[Term]:
            return [term._replace(prior=fraction * term.prior) for term in delays if term.prior]

        # Without a state for the elevation-dependent bias, an error a·(t − tᵢ)² in each track could be fitted by a·t²
        # in the stations and a frequency offset in each clock. All tracks share the state, so a wide prior costs
        # little.
        elevation = Term((2.0 * assumed.pass_error_ns) ** 2, factor=Factor.ELEVATION)
        # About a third of the multipath's variance remains in the mean of a pass, so the constant has the rest.
        steady_ns2 = assumed.pass_error_ns**2 - self.multipath_ns2 / 3.0
        return {
            "station": [
                Term(assumed.station_bias_ns**2),
                _wander(assumed.station_wander_ns**2, Process.STATION),
                Term(1.0, factor=Factor.HOLDOVER),
                *atmosphere(1.0 - _SHARED_ATMOSPHERE),
                *self._cycle(assumed.station_delay_cycle_ns**2 / 2.0, Shape.DAY, "thermal"),
                *self._cycle(once_ns**2, Shape.DAY, "ionosphere", Factor.IONOSPHERE),
                *self._cycle(twice_ns**2, Shape.HALF_DAY, "ionosphere", Factor.IONOSPHERE),
            ],
            "atmosphere": [elevation, *atmosphere(_SHARED_ATMOSPHERE)],
            "track": [
                Term(steady_ns2, pool=Pool.PASS),
                _wander(self.multipath_ns2, Process.MULTIPATH),
                *(Term(self.along_track_ns**2, factor=Factor.ALONG_TRACK + i, pool=Pool.ALONG_TRACK) for i in range(2)),
            ],
        }

    def _along_track(self) -> tuple[float, Floats]:
        """The rms of the along-track error over a pass, and the axes A (2, 2) of its two states.

        An along-track error of the ephemeris adds a·sin(θ − θ₀) to a pass, at the orbital angle θ from its start. The
        middle θ₀ is not known until the pass has ended, so its prior is uniform over half of the longest pass. The
        factors (cos θ, sin θ)·A then belong to two independent states of equal variance. The rms is kept between one
        and three times the error of the pass's mean (chosen).
        """
        assumed = self.assumed
        by_slope_ns = assumed.pass_rate_error_ns_per_s * self.pass_epochs * self.step_s / 6.0
        arc_rad = 2.0 * np.pi * self.pass_epochs / self.orbit_epochs
        middles_rad = np.linspace(0.0, arc_rad / 2.0, 8)
        shapes = np.column_stack([-np.sin(middles_rad), np.cos(middles_rad)]) * 6.0 / arc_rad
        rms_ns = float(np.clip(by_slope_ns, assumed.pass_error_ns, 3.0 * assumed.pass_error_ns))
        return rms_ns, np.linalg.cholesky(shapes.T @ shapes / len(shapes))


def _wander(variance_ns2: float, process: Process) -> Term:
    """The Gauss–Markov state, second in its family. It exists even if assumed zero, so that it can be adapted."""
    return Term(max(variance_ns2, RESOLUTION_NS**2), process, process=process, pool=process)


@in_place
def epoch_before(time: float, epochs: int) -> int:
    """The first of the two rows between which a table of this many epochs is interpolated at `time`."""
    return min(max(int(time), 0), epochs - 2)
