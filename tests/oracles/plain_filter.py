"""The model of `calibrating`, written again as dense matrices, with a textbook Kalman filter and smoother.

It shares only the model's figures with the filter, and the fit of noise densities to a clock's Allan variance.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm

from estimator import Assumptions, Crosslinks, Downlinks, Observations, Onboard
from estimator.filters.calibrating.model import noise_densities

STEP_S, DAY_S = 10.0, 86_400.0
SATELLITES, RECEIVER_ON = 4, 2
LINKS = [(0, 1, False), (1, 2, False), (2, 3, False), (0, 3, True), (0, 2, True)]  # a, b, whether it is cross-plane
TRACKS = [(0, 0, 0, 50), (0, 3, 30, 100), (1, 1, 0, 70), (1, 0, 85, 140)]  # station, satellite, first epoch, stop
DOWNLINK_NS = 20.0  # stated with each sample


def discretised(dynamics, density, span_s):
    """F and Q of dx/dt = dynamics·x + white noise, by van Loan's method."""
    size = len(dynamics)
    whole = expm(span_s * np.block([[-dynamics, density], [np.zeros((size, size)), dynamics.T]]))
    transition = whole[size:, size:].T
    return transition, transition @ whole[:size, size:]


class Row(NamedTuple):
    """One measurement. Its `source` is a link, the receiver, a track, or the middle of a track."""

    source: tuple
    design: np.ndarray
    variance_ns2: float


class Path(NamedTuple):
    bias_ns: np.ndarray  # (epoch, satellite)
    sigma_ns: np.ndarray


class PlainModel:
    """Four satellites, five links, two stations of which the first is calibrated, and perhaps one receiver.

    The priors hold one epoch before the first. Slow random walks take their step just after each epoch's measurements.
    """

    def __init__(self, assumed, epochs=150, receiver=True):
        self.assumed, self.epochs, self.receiver = assumed, epochs, receiver
        self.orbit_s = assumed.orbit_period_s
        self.pass_s = np.arccos((5069.0 / self.orbit_s) ** (2 / 3)) / np.pi * self.orbit_s
        self._blocks, self._terms, self.size = [], defaultdict(list), 0
        self._add_satellites()
        self._add_links()
        self._add_ground()
        self.prior, self.transition, self.noise, self.walk = (
            block_diag(*each) for each in zip(*self._blocks, strict=True)
        )
        self.phases = np.eye(self.size)[:, [self._terms["clock", sv][0][0] for sv in range(SATELLITES)]]

    def _add(self, family, prior, transition=1.0, noise=0.0, walk=0.0, shape=lambda time_s: 1.0, factor="one"):
        """A measurement sees the first state of the block."""
        prior = np.atleast_2d(prior)
        if prior.any():
            self._terms[family].append((self.size, shape, factor))
            self._blocks.append((prior, transition, noise, walk * np.eye(len(prior))))
            self.size += len(prior)

    def _add_wander(self, family, variance_ns2, time_constant_s):
        kept = np.exp(-STEP_S / time_constant_s)
        self._add(family, variance_ns2, kept, variance_ns2 * (1.0 - kept**2))

    def _add_cycle(self, family, mean_square, period_s, renewed, factor="one"):
        for wave in (np.cos, np.sin):
            self._add(
                family,
                mean_square,
                walk=mean_square * renewed * STEP_S / period_s,
                shape=lambda time_s, wave=wave: wave(2.0 * np.pi * time_s / period_s),
                factor=factor,
            )

    def _add_delay(self, family, variance_ns2, chains):
        self._add(family, variance_ns2, walk=chains * self.assumed.satellite_delay_walk_ns**2 * STEP_S / DAY_S)
        self._add_cycle(family, chains * self.assumed.satellite_delay_cycle_ns**2 / 2.0, self.orbit_s, 3e-3)

    def _add_satellites(self):
        assumed = self.assumed
        dynamics = np.array([[0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 0], [0, 0, 0, -1 / 200]])
        for sv in range(SATELLITES):
            own = assumed.of_clock(str(sv + 1))
            white, walk, drift, flicker = noise_densities(own)
            prior = [
                0.0,
                (1e9 * own.clock_frequency_offset) ** 2,
                (1e9 * own.clock_drift_per_day / DAY_S) ** 2,
                flicker,
            ]
            density = np.diag([white, walk, drift, 2.0 * flicker / 200.0])
            self._add(("clock", sv), np.diag(prior), *discretised(dynamics, density, STEP_S))
            thermal_ns2 = (1e9 * own.clock_thermal_frequency * self.orbit_s / (2.0 * np.pi)) ** 2 / 2.0
            self._add_cycle(("clock", sv), thermal_ns2 + own.satellite_delay_cycle_ns**2 / 2.0, self.orbit_s, 3e-3)
            self._add_cycle(("clock", sv), thermal_ns2 / 36.0, self.orbit_s / 2.0, 3e-3)
            self._add_delay(("offset", sv), assumed.satellite_offset_ns**2, 2.0)
        self.on_board = part = 1.0 - (assumed.transmitter_bias_ns / assumed.satellite_offset_ns) ** 2
        bias_ns2 = assumed.onboard_bias_ns**2 + part * assumed.transmitter_bias_ns**2
        self._add_delay("receiver", bias_ns2, part**2 + (1.0 - part) ** 2)
        self._add_wander("receiver", assumed.onboard_wander_ns**2, assumed.onboard_wander_time_s)

    def _add_links(self):
        for link, (_, _, cross) in enumerate(LINKS):
            size_ns2 = (self.assumed.cross_plane_systematic_ns if cross else self.assumed.in_plane_systematic_ns) ** 2
            self._add(("link", link), size_ns2 * (1.0 if cross else 0.57))
            self._add_wander(("link", link), size_ns2 * 0.015, self.orbit_s / 16.0)
            self._add_cycle(("link", link), size_ns2 / 3.0, self.orbit_s, 1e-3)
            self._add_cycle(("link", link), size_ns2 * (0.5 if cross else 0.18), self.orbit_s / 2.0, 1e-3)

    def _add_ground(self):
        assumed = self.assumed
        daily_ns = assumed.ionosphere_daily_ns
        for family, fraction in ((("station", 0), 0.1), (("station", 1), 0.1), ("atmosphere", 0.9)):
            self._add(family, fraction * assumed.zenith_residual_ns**2, factor="troposphere")
            self._add(family, fraction * (assumed.ionosphere_ns + 0.3 * daily_ns) ** 2, factor="ionosphere")
        for station, bias_ns in enumerate([assumed.calibration_ns, assumed.station_bias_ns]):
            family = "station", station
            self._add(family, bias_ns**2)
            self._add_wander(family, assumed.station_wander_ns**2, assumed.station_wander_time_s)
            self._add_cycle(family, assumed.station_delay_cycle_ns**2 / 2.0, DAY_S, 3e-3)
            self._add_cycle(family, (0.3 * daily_ns) ** 2, DAY_S, 0.1, "ionosphere")
            self._add_cycle(family, (0.12 * daily_ns) ** 2, DAY_S / 2.0, 0.1, "ionosphere")

        arc_rad = 2.0 * np.pi * self.pass_s / self.orbit_s
        middles_rad = np.linspace(0.0, arc_rad / 2.0, 8)
        self._along_axes = np.linalg.cholesky(
            np.mean([np.outer(*[[-np.sin(each), np.cos(each)]] * 2) for each in middles_rad], axis=0)
        ) * (6.0 / arc_rad)
        pass_ns = assumed.pass_error_ns
        self._along_ns = np.clip(assumed.pass_rate_error_ns_per_s * self.pass_s / 6.0, pass_ns, 3.0 * pass_ns)
        for track in range(len(TRACKS)):
            self._add(("track", track), pass_ns**2 * (1.0 - 0.1 / 3.0))
            self._add_wander(("track", track), 0.1 * pass_ns**2, self.pass_s / 8.0)
            for factor in ("along", "across"):
                self._add(("track", track), self._along_ns**2, factor=factor)

    def _of(self, family, epoch, **factors):
        row = np.zeros(self.size)
        for state, shape, factor in self._terms[family]:
            row[state] = shape(epoch * STEP_S) * ({"one": 1.0} | factors)[factor]
        return row

    def _track(self, track, age, one=1.0):
        angle_rad = 2.0 * np.pi * age * STEP_S / self.orbit_s
        along, across = [np.cos(angle_rad), np.sin(angle_rad)] @ self._along_axes
        return self._of(("track", track), 0, one=one, along=along, across=across)

    def signals(self, epoch):
        return np.array([self._of(("clock", sv), epoch) + self._of(("offset", sv), epoch) for sv in range(SATELLITES)])

    def rows(self, epoch):
        assumed, signals = self.assumed, self.signals(epoch)
        clocks = [self._of(("clock", sv), epoch) for sv in range(SATELLITES)]
        rows = []
        for link, (a, b, cross) in enumerate(LINKS):
            if not (cross and 60 <= epoch < 80):  # cross-plane links are off near the poles
                noise_ns = assumed.cross_plane_noise_ns if cross else assumed.in_plane_noise_ns
                rows.append(Row(("link", link), clocks[a] - clocks[b] + self._of(("link", link), epoch), noise_ns**2))
        if self.receiver:
            design = clocks[RECEIVER_ON] + self.on_board * self._of(("offset", RECEIVER_ON), epoch)
            rows.append(Row(("receiver", 0), design + self._of("receiver", epoch), assumed.onboard_noise_ns**2))
        for track, (station, sv, first, stop) in enumerate(TRACKS):
            if first <= epoch < stop:
                slant = obliquity(track, epoch)
                shell = (1.0 - (6371.0 / 6721.0) ** 2 * (1.0 - slant**-2)) ** -0.5
                ground = sum(
                    self._of(family, epoch, troposphere=slant, ionosphere=shell)
                    for family in (("station", station), "atmosphere")
                )
                design = -signals[sv] + ground + self._track(track, epoch - first)
                settling_ns = 10.0 * assumed.station_wander_ns / (1.0 + epoch)  # of the station's own clock filter
                rows.append(Row(("track", track), design, DOWNLINK_NS**2 + settling_ns**2))
            # A fifth of a pass of silence ends a track. Its along-track error is then known to be zero at its middle.
            if epoch == stop + 1 + int(self.pass_s / 5.0 / STEP_S):
                design = self._track(track, (stop - 1 - first) / 2.0, one=0.0)
                rows.append(Row(("middle", track), design, (0.1 * self._along_ns) ** 2))
        return rows

    def draw(self, seed, scale=0.7):
        """Each epoch's measured values. At this `scale` of the assumed errors, the filter adapts no noise."""
        generator = np.random.default_rng(seed)

        def error(covariance):
            own = covariance.diagonal() > 0.0
            drawn = np.zeros(self.size)
            drawn[own] = np.linalg.cholesky(covariance[own][:, own]) @ generator.standard_normal(own.sum())
            return scale * drawn

        state = error(self.prior) + self.phases @ generator.normal(0.0, 1000.0, SATELLITES)
        values = []
        for epoch in range(self.epochs):
            state = self.transition @ state + error(self.noise)
            values.append(
                [
                    (row.design @ state + generator.normal(0.0, scale * row.variance_ns2**0.5))
                    * (row.source[0] != "middle")
                    for row in self.rows(epoch)
                ]
            )
            state = state + error(self.walk)
        return values

    def observations(self, values):
        tables = {"link": np.full((self.epochs, len(LINKS)), np.nan), "receiver": np.full((self.epochs, 1), np.nan)}
        downlinks = []
        for epoch, own in enumerate(values):
            for ((kind, number), _, _), value_ns in zip(self.rows(epoch), own, strict=True):
                if kind in tables:
                    tables[kind][epoch, number] = value_ns
                elif kind == "track":
                    downlinks.append((*TRACKS[number][:2], epoch * STEP_S, value_ns, obliquity(number, epoch)))
        station, sv, time_s, residual_ns, slant = map(np.array, zip(*sorted(downlinks), strict=True))
        return Observations(
            1.2e9,
            STEP_S,
            tuple(str(sv + 1) for sv in range(SATELLITES)),
            ("Here", "There"),
            ("Here",),
            Crosslinks(*map(np.array, zip(*LINKS, strict=True)), tables["link"]),
            Downlinks(time_s, station, sv, residual_ns, obliquity=slant, sigma_ns=np.full(len(sv), DOWNLINK_NS)),
            self.assumed,
            onboard=Onboard(np.array([RECEIVER_ON]), tables["receiver"]) if self.receiver else None,
        )

    def solve(self, values):
        """The `Path` of the Kalman filter, and that of the smoother of Rauch, Tung and Striebel."""
        unit = np.eye(self.size)
        x, p = np.zeros(self.size), self.prior
        history = []  # after each epoch's update, and again after the step of the slow random walks
        for epoch, measured_ns in enumerate(values):
            _, h, r = map(np.array, zip(*((0, *row[1:]) for row in self.rows(epoch)), strict=True))
            x, p = self.transition @ x, self.transition @ p @ self.transition.T + self.noise
            weight = np.linalg.inv(h @ p @ h.T + np.diag(r))
            gain = p @ h.T @ weight
            if epoch == 0:  # the limit of the gain as the prior of the clocks' phases becomes infinite
                seen = h @ self.phases
                gain += (self.phases - gain @ seen) @ np.linalg.solve(seen.T @ weight @ seen, seen.T @ weight)
            x = x + gain @ (measured_ns - h @ x)
            p = (unit - gain @ h) @ p @ (unit - gain @ h).T + gain * r @ gain.T
            history += [(x, p, unit, self.walk), (x, p + self.walk, self.transition, self.noise)]
            p = p + self.walk

        smoothed = [(x, p)]
        for x, p, transition, noise in reversed(history[:-1]):
            later_x, later_p = smoothed[-1]
            predicted = transition @ p @ transition.T + noise
            scale = predicted.diagonal()[:, None] ** -0.5
            gain = (scale * np.linalg.solve(scale * predicted * scale.T, scale * (transition @ p))).T
            smoothed.append((x + gain @ (later_x - transition @ x), p + gain @ (later_p - predicted) @ gain.T))
        return self._path(history[1::2]), self._path(smoothed[::-1][1::2])

    def _path(self, states):
        own = [(self.signals(epoch), x, p) for epoch, (x, p, *_) in enumerate(states)]
        return Path(np.array([h @ x for h, x, _ in own]), np.sqrt([np.diag(h @ p @ h.T) for h, _, p in own]))


def obliquity(track, epoch):
    first, stop = TRACKS[track][2:]
    return 1.0 / np.sin(np.radians(10.0 + 50.0 * np.sin(np.pi * (epoch - first) / (stop - first))))


USUAL = Assumptions(adjustment_size_ns=0)
# Noisy clocks of two kinds, and every error that is absent by default.
HARSH = Assumptions(
    adjustment_size_ns=0,
    clock_white_adev_1s=3e-10,
    clock_flicker_adev=5e-11,
    clock_random_walk_adev_1000s=1e-10,
    clock_frequency_offset=1e-9,
    clock_drift_per_day=1e-8,
    clock_thermal_frequency=2e-11,
    satellite_delay_cycle_ns=5,
    satellite_delay_walk_ns=10,
    station_delay_cycle_ns=8,
    ionosphere_ns=10,
    ionosphere_daily_ns=30,
    clocks={"2": {"clock_white_adev_1s": 2e-9}},
)
