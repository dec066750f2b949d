"""What is estimated: a process for each family of states, sized by the assumptions.

    crosslink  = clock[a] − clock[b] + in_plane or cross_plane
    UWP        = clock[a] − clock[b] + ambiguity
    signal     = clock + offset
    on board   = clock + a share of offset + receiver
    downlink   = −signal + station + wander + daily + holdover + atmosphere + track + bow + ripple

A `clock` includes the delay of its crosslink chain, which only the `offset` to the L-band chain tells from it.
slow/equations.py turns sums over a block's epochs of any of these into one Kalman update.
"""

import numpy as np

from estimator.assumptions import Assumptions
from estimator.filters.calibrating.model.clock import SUN_RENEWED_PER_CYCLE, clock_components
from estimator.filters.calibrating.model.processes import Process, constant, cycle, fixed, gauss_markov, path_of
from estimator.filters.calibrating.model.samples import RESOLUTION_NS, Kind
from estimator.support.arrays import Floats
from estimator.support.timescale import DAY_S

OWN_FAMILY = {Kind.IN_PLANE: "in_plane", Kind.CROSS_PLANE: "cross_plane", Kind.ONBOARD: "receiver"}
SIGNAL_FAMILIES = ("offset",)  # what a satellite's signal time has besides its clock
# The states that go when a satellite or a station is forgotten.
SATELLITE_FAMILIES = ("clock", "level", *SIGNAL_FAMILIES)
STATION_FAMILIES = ("station", "wander", "daily", "holdover", "troposphere", "ionosphere")

# A link's systematic variance: constant, once an orbit, twice. Growth with latitude is the first and the last.
# A cross-plane link is seen only away from the poles, where its curve is steeper than its rms suggests.
_LINK_SHARES = {Kind.IN_PLANE: (0.57, 1 / 3, 0.18), Kind.CROSS_PLANE: (1.0, 1 / 3, 0.5)}
_HIGHER_HARMONICS_SHARE = 0.015  # they have no state, and count as noise
_HIGHER_HARMONICS_ORBITS = 1 / 8  # they average away over no less
_LINK_RENEWED_PER_ORBIT = 1e-3
_SHARED_ATMOSPHERE = 0.9  # of its variance: one model corrects every site, so it falls short at all alike
_DAYLIGHT_SHARES = (0.3, 0.3, 0.12)  # of the ionosphere's afternoon peak: mean, and rms once and twice a day
_IONOSPHERE_RENEWED_PER_DAY = 0.1
_BOW_OVER_PASS_ERROR = 2.0  # all tracks share one bow, so a wide prior costs little
_RIPPLE_SHARE = 0.1  # of a pass's variance: what varies within it, beyond a tilt
_POINTS_IN_A_PASS = 8
_EARTH_PERIOD_S = 5069.0  # of an orbit at the surface


class Model:
    """`paths` has each family's process. Arrays that end in `_ns2` are by `Kind` of channel."""

    def __init__(self, assumed: Assumptions, step_s: float, block_s: float) -> None:
        self.assumed = assumed
        self.step_s = step_s
        self.longest = max(1, int(block_s / step_s))  # epochs in a block
        self.orbit_rad_per_s = 2.0 * np.pi / assumed.orbit_period_s
        # From horizon to horizon. No orbit is lower than about 300 km.
        ratio = min((_EARTH_PERIOD_S / assumed.orbit_period_s) ** (2.0 / 3.0), 0.955)
        self.pass_s = float(2.0 * np.arccos(ratio) / self.orbit_rad_per_s)
        self.point_s = self.pass_s / _POINTS_IN_A_PASS
        self.ripple_ns2 = _RIPPLE_SHARE * assumed.pass_error_ns**2
        self.tilt_ns = self._tilt_ns()

        white_ns = [assumed.in_plane_noise_ns, assumed.cross_plane_noise_ns, assumed.uwp_noise_ns]
        self.white_ns2 = np.maximum([*white_ns, assumed.onboard_noise_ns], RESOLUTION_NS) ** 2  # by kind, as below
        self.systematic_ns2 = np.array([assumed.in_plane_systematic_ns, assumed.cross_plane_systematic_ns, 0, 0]) ** 2.0
        self.unmodelled_ns2 = _HIGHER_HARMONICS_SHARE * self.systematic_ns2
        self.unmodelled_epochs = _HIGHER_HARMONICS_ORBITS * assumed.orbit_period_s / step_s
        self.steps_per_s = 1.0 / (3600.0 * assumed.adjustment_interval_hours)

        self.link_ns2 = self.systematic_ns2[:, None] * [_LINK_SHARES.get(kind, (0, 0, 0)) for kind in Kind]
        orbit = assumed.orbit_period_s / step_s
        self.harmonics = [
            path_of([cycle(1.0, orbit / order, _LINK_RENEWED_PER_ORBIT)], self.longest) for order in (1, 2)
        ]
        self._l_band_ns2 = min(assumed.transmitter_bias_ns, assumed.satellite_offset_ns) ** 2
        # A receiver's time passes through neither chain. On average, this share of the offset is the crosslink's.
        offset_ns2 = assumed.satellite_offset_ns**2
        self.offset_seen_on_board = 1.0 - self._l_band_ns2 / offset_ns2 if offset_ns2 else 0.5

        processes = self._satellites() | self._channels() | self._stations() | self._tracks()
        components = {"clock": clock_components(assumed, step_s), "track": self._track()}
        components |= {family: [process] for family, process in processes.items()}
        self.paths = {family: path_of(each, self.longest) for family, each in components.items()}

    def _delays(self, variance_ns2: float, chains: float) -> Process:
        """A constant, and as much change as this many chains of hardware have."""
        orbit = self.assumed.orbit_period_s / self.step_s
        walk_ns2 = self.assumed.satellite_delay_walk_ns**2 * self.step_s / DAY_S
        warming_ns2 = self.assumed.satellite_delay_cycle_ns**2 / 2.0
        return constant(variance_ns2, chains * walk_ns2) + cycle(chains * warming_ns2, orbit, SUN_RENEWED_PER_CYCLE)

    def _satellites(self) -> dict[str, Process]:
        return {
            "offset": self._delays(max(self.assumed.satellite_offset_ns, RESOLUTION_NS) ** 2, chains=2.0),
            "level": fixed(np.zeros((1, 1))),  # the clock's mean where channels last measured it
            "ramp": fixed(np.zeros((1, 1))),  # the rate of a part that has been found to drift, in ns an epoch
        }

    def _channels(self) -> dict[str, Process]:
        assumed = self.assumed
        orbit = assumed.orbit_period_s / self.step_s
        processes = {}
        for kind in _LINK_SHARES:
            steady, once, twice = self.link_ns2[kind]
            processes[OWN_FAMILY[kind]] = (
                constant(steady)
                + cycle(once, orbit, _LINK_RENEWED_PER_ORBIT)
                + cycle(twice, orbit / 2.0, _LINK_RENEWED_PER_ORBIT)
            )
        wander = gauss_markov(assumed.onboard_wander_ns**2, assumed.onboard_wander_time_s / self.step_s)
        share = self.offset_seen_on_board
        chains = share**2 + (1.0 - share) ** 2
        return processes | {
            "receiver": self._delays(assumed.onboard_bias_ns**2 + share * self._l_band_ns2, chains) + wander,
            "ambiguity": fixed(np.zeros((1, 1))),
        }

    def _stations(self) -> dict[str, Process]:
        assumed = self.assumed
        day = DAY_S / self.step_s
        own = 1.0 - _SHARED_ATMOSPHERE
        mean_ns, once_ns, twice_ns = assumed.ionosphere_daily_ns * np.array(_DAYLIGHT_SHARES)
        ionosphere_ns2 = (assumed.ionosphere_ns + mean_ns) ** 2
        return {
            "station": fixed(np.eye(1)),
            "wander": gauss_markov(assumed.station_wander_ns**2, assumed.station_wander_time_s / self.step_s),
            "daily": cycle(assumed.station_delay_cycle_ns**2 / 2.0, day, SUN_RENEWED_PER_CYCLE),
            "holdover": fixed(np.eye(1)),  # in units of the σ that the station states
            "troposphere": constant(own * assumed.zenith_residual_ns**2),
            "shared_troposphere": constant(_SHARED_ATMOSPHERE * assumed.zenith_residual_ns**2),
            "ionosphere": constant(own * ionosphere_ns2)
            + cycle(once_ns**2, day, _IONOSPHERE_RENEWED_PER_DAY)
            + cycle(twice_ns**2, day / 2.0, _IONOSPHERE_RENEWED_PER_DAY),
            "shared_ionosphere": constant(_SHARED_ATMOSPHERE * ionosphere_ns2),
        }

    def _tilt_ns(self) -> float:
        """Rms over a pass. Along-track error, its cause, tilts a pass by one to three times what the mean keeps."""
        by_slope_ns = self.assumed.pass_rate_error_ns_per_s * self.pass_s / 6.0
        return float(np.clip(by_slope_ns, self.assumed.pass_error_ns, 3.0 * self.assumed.pass_error_ns))

    def _track(self) -> list[Process]:
        """A track's error is a constant, and a tilt through zero at the pass's middle, which is not yet known."""
        arc_rad = self.orbit_rad_per_s * self.pass_s
        middles_rad = np.linspace(0.0, arc_rad / 2.0, 8)
        shapes = np.column_stack([-np.sin(middles_rad), np.cos(middles_rad)]) * (6.0 * self.tilt_ns / arc_rad)
        steady = np.zeros((3, 3))
        steady[0, 0] = self.assumed.pass_error_ns**2 - self.ripple_ns2 / 3.0  # a pass's mean keeps a third of that
        tilt = np.zeros((3, 3))
        tilt[1:, 1:] = shapes.T @ shapes / len(shapes)
        return [fixed(steady), fixed(tilt)]

    def _tracks(self) -> dict[str, Process]:
        return {
            "ripple": gauss_markov(self.ripple_ns2, self.point_s / self.step_s),
            "bow": constant((_BOW_OVER_PASS_ERROR * self.assumed.pass_error_ns) ** 2),
            "carrier": fixed(np.zeros((1, 1))),
        }

    def bow_at(self, age_s: Floats) -> Floats:
        """An error that grows towards the horizon, where no elevation is given. Its mean is 0 and its rms 1.

        Without a state for it, a·(t − tᵢ)² in each track would pass for a·t² in the stations and a rate in each clock,
        and the estimates would run away.
        """
        mean = 2.0 / np.pi
        return (mean - np.sin(np.pi * age_s / self.pass_s)) / np.sqrt(0.5 - mean**2)

    def tilt_at(self, age_s: Floats) -> Floats:
        """(time, 2) coefficients of a track's tilt, at times since it began."""
        return np.column_stack([np.cos(self.orbit_rad_per_s * age_s), np.sin(self.orbit_rad_per_s * age_s)])
