"""The whole state of the real-time filter, and the limits on its size. files/state_schema.py says how it is stored.

Satellites, stations and links are identified by number, and time is counted in epochs.
"""

from typing import NamedTuple

import numpy as np

from estimator.assumptions import Assumptions
from estimator.filters.calibrating.ensembles import MOST_EXACT
from estimator.filters.calibrating.fault_bank import FaultBank
from estimator.filters.calibrating.faults import EVERY, OUTLIERS, Component, FaultContext, incidence_of, signs_of
from estimator.filters.calibrating.forecast import Forecaster
from estimator.filters.calibrating.layout import Layout
from estimator.filters.calibrating.matrices import banded_network
from estimator.filters.calibrating.model import (
    CLOCK,
    NEVER,
    RATE,
    SATELLITE_FAMILIES,
    STATION_FAMILIES,
    SYSTEM_TIME,
    Kind,
    Shape,
    StateModel,
)
from estimator.filters.calibrating.noise import StateNoise, new_levels
from estimator.filters.calibrating.normal_points import Cuts, Points, normal_points
from estimator.filters.calibrating.output import CHANNEL_STATS, SATELLITE_STATS, WORK, Scratch
from estimator.filters.calibrating.samples import BANDS, SAMPLE, STATION_LEVELS, Sampler
from estimator.filters.calibrating.update import StateEstimate
from estimator.support import limits
from estimator.support.arrays import Flags, Ints, blanked, padded
from estimator.support.errors import InputError

POINTS_IN_A_PASS = 4  # normal points per full pass. With 8, no benchmark system gains 1 %.


class FilterState:
    """Everything that the filter keeps from one epoch to the next."""

    def __init__(self, model: StateModel) -> None:
        self.model = model
        self.layout = Layout(model)
        self.sampler = Sampler(model)
        self.estimate = StateEstimate(self.layout)
        self.noise = StateNoise(self.layout)
        self.bank = FaultBank(self.layout)
        self.clocks = np.zeros(0, CLOCK)
        self.holdover_ns = np.zeros(0)  # (station,) the holdover σ that each last reported
        assumed = model.assumed
        links_ns = [assumed.in_plane_noise_ns, assumed.cross_plane_noise_ns, assumed.uwp_noise_ns]
        self.levels = new_levels(padded(np.array([*links_ns, assumed.onboard_noise_ns]), STATION_LEVELS))
        self.outliers = np.zeros(len(Kind), OUTLIERS)
        self.epoch = -1  # the last epoch that has been processed

        # The open block. output.RunningStatistics describes the last four arrays.
        self.start = -1  # the epoch of the last update
        self.samples = np.zeros(0, SAMPLE)  # the samples since then
        self.channel_stats = np.zeros(0, CHANNEL_STATS)
        self.with_last = np.zeros((0, 0))
        self.satellite_stats = np.zeros(0, SATELLITE_STATS)
        self.loss = np.zeros(1)

        # All other attributes are derived from those above, and are not stored.
        self._networked: tuple[int, bytes] | None = None
        self.reconnect()

    def enrol(
        self, satellites: Ints, assumed: list[Assumptions], stations: Ints, calibrated: Flags, links: Ints, ends: Ints
    ) -> None:
        """Initialise these new satellites, stations and links. `ends` (link, 3) has a, b and the kind of each link."""
        self.layout.add_satellites(satellites, assumed)
        self.layout.add_stations(stations, calibrated)
        self.sampler.enrol(satellites, stations, links, ends)
        self.clocks = blanked(self.clocks, satellites)
        for satellite, own in zip(satellites.tolist(), assumed, strict=True):
            steps = bool(own.adjustment_size_ns) * self.model.step_s / (3600.0 * own.adjustment_interval_hours)
            # An adjustment replaces one frequency offset by an independent one, so the step has twice the variance.
            frequency_step_ns2_per_s2 = 2.0 * (1e9 * own.clock_frequency_offset) ** 2
            datum = max(self.clocks["datum"].max(), satellite) + 1
            clock = self.clocks[satellite]
            clock["assumed_step_ns2"] = clock["step_ns2"] = own.adjustment_size_ns**2
            alike = self.clocks["assumed_step_ns2"] == clock["assumed_step_ns2"]
            clock["step_ns2"] = self.clocks["step_ns2"][alike].max()  # what has been estimated for such clocks so far
            clock["rate_ns2_per_s2"] = frequency_step_ns2_per_s2
            clock["steps_per_epoch"], clock["datum"] = steps, datum
            clock["checked"] = clock["last_downlink"] = NEVER
        self.satellite_stats = blanked(self.satellite_stats, satellites)
        self.holdover_ns = blanked(self.holdover_ns, stations)
        levels = (STATION_LEVELS + BANDS * stations[:, None] + np.arange(BANDS)).ravel()
        self.levels = blanked(self.levels, levels)
        self.levels[levels] = new_levels(np.array([self.model.assumed.downlink_noise_ns]))
        self.reconnect()

    def retire(self, satellites: Ints, stations: Ints, links: Ints) -> None:
        """Remove these satellites, stations and links, which must have no sample in the open block."""
        layout, channels = self.layout, self.layout.channels
        gone = np.isin(channels["a"], satellites) | np.isin(channels["b"], satellites)
        gone |= np.isin(channels["station"], stations)
        sources = self.sampler.links[links]
        gone[sources["channel"][np.isinf(sources["max_gap"])]] = True  # an arc of UWP has already ended after its gap
        self.close_channels(np.flatnonzero(gone & channels["open"]))
        for families, members in ((SATELLITE_FAMILIES, satellites), (STATION_FAMILIES, stations)):
            self._forget(np.concatenate([layout.remove(family, members) for family in families]))
        part, member = self.bank.table["part"], self.bank.table["member"]
        of_station = (part == Component.STATION) & np.isin(member, stations)
        self.bank.remove(of_station | ((part <= Component.TRANSMITTER) & np.isin(member, satellites)))
        self.reconnect()

    def close_channels(self, ended: Ints) -> None:
        if len(ended):
            self._forget(self.layout.remove_channels(ended))
            self.incidence.sign[ended] = 0.0
            # A closed channel's fault may have biased other states, so its candidate stays open as an outlier.
            table = self.bank.table
            gone = (table["part"] >= Component.LINK.value) & (table["member"][:, None] == ended).any(axis=1)
            table["part"][gone], table["member"][gone] = Component.POINT.value, EVERY

    def _forget(self, states: Ints) -> None:
        self.estimate.forget(states)
        self.bank.effects[states] = 0.0

    def reconnect(self) -> None:
        """Rebuild the derived attributes, after the tables of states or channels have changed."""
        layout = self.layout
        layout.connect()
        self.estimate.grow()
        self.bank.grow()
        self.incidence = incidence_of(layout.channels)
        self.channel_stats = padded(self.channel_stats, len(layout.channels))
        width = max(layout.slots.state.shape[1], self.with_last.shape[1])
        self.with_last = padded(padded(self.with_last, len(layout.channels)), width, axis=1)
        count = len(self.clocks)
        links = self.sampler.ends[self.sampler.ends[:, 1] != SYSTEM_TIME]
        if self._networked != (count, links.tobytes()):
            self._networked = count, links.tobytes()
            self._network = banded_network(count, links[:, 0], links[:, 1])
        rows = np.zeros((3, max(width, Shape.ELAPSED + 1)))
        self.scratch = Scratch(self._network, np.zeros(count, WORK), np.zeros((2, count)), rows)
        self.make_forecast()

    def make_forecast(self) -> None:
        """Make the forecast of the open block."""
        on = self.links_on(self.start, self.layout.channels["last"])
        self.forecaster = Forecaster(self.estimate, self.noise, self.start, on)
        self.forecast = self.forecaster.forecast(self.bank)

    def links_on(self, now: int, last: np.ndarray) -> Flags:
        """(channel,) the links whose `last` sample is at most two intervals old, or one block if it was their first."""
        channels = self.layout.channels
        turn = np.where(
            last > channels["first"], np.maximum(2.0 * channels["update_interval"], 1.0), self.model.block_epochs
        )
        return channels["open"] & (channels["kind"] < Kind.UWP.value) & (now - last <= turn)

    def context(self) -> FaultContext:
        measured, members = self.layout.states["measured"], self.layout.members
        sole = int(measured[members["station"][:, 0]].sum()) <= 1 and not measured[members["receiver"]].any()
        worst_gate_ns2 = np.where(
            self.satellite_stats["worst_gate_ns2"] > 0.0, self.satellite_stats["worst_gate_ns2"], np.inf
        )
        # An adjustment replaces the present frequency offset by a new one. Each accounts for half of the assumed
        # variance, but a clock that has drifted far has a larger offset to remove.
        offset_ns2_per_s2, step_s = self.clocks["rate_ns2_per_s2"] / 2.0, self.model.step_s
        drifted_ns2_per_s2 = self.estimate.mean[members["clock"][:, RATE]] ** 2 * (self.clocks["step_ns2"] > 0.0)
        frequency_step_ns2 = (offset_ns2_per_s2 + np.maximum(offset_ns2_per_s2, drifted_ns2_per_s2)) * step_s**2
        tables = self.incidence, self.layout.channels, self.clocks, self.outliers
        return FaultContext(*tables, worst_gate_ns2, frequency_step_ns2, step_s, sole)

    def points(self, age: Ints, oldest: Ints, in_a_pass: int = POINTS_IN_A_PASS) -> Points:
        """The normal points of the open block. They are cut as `Cuts` describes, and at the onset of each candidate."""
        table = self.bank.table
        table = table[~table["absorbed"] & (table["part"] < Component.TRACK.value)]
        times = np.where(signs_of(self.incidence, table) != 0.0, table["onset"], np.inf)
        times.sort(axis=1)
        cuts = Cuts(times, age, oldest, self.model.pass_epochs / in_a_pass)
        return normal_points(self.layout, self.samples, cuts, self.start, self.epoch - self.start)


# --- The limits on size. They can be checked before anything is simulated.


# The number of states of each, under the simplest assumptions. In a large fleet, linked clocks soon share all but one.
_STATES = {"satellite": 6, "station": 3, "track": 4, "link": 5}
_TRACKS_IN_A_BLOCK = 3  # the tracks in one block, for each track that is open at one time
_ROWS_FOR_A_TRACK = 10  # the normal points in one block, for each track that is open at one time
_OUTPUTS_FOR_A_SATELLITE = 3  # the columns that the smoother stores for each satellite and block


def check_states(count: int) -> None:
    if count > limits.FILTER_STATES:
        raise InputError(
            f"these satellites, links and stations need {count:,} states, and the limit is {limits.FILTER_STATES:,}. "
            "Use fewer satellites or stations."
        )


class ProblemSize(NamedTuple):
    satellites: int
    stations: int
    links: int
    channels: int
    tracks: float  # the number that are open at one time

    def states(self, exact_satellites: int | None) -> int:
        """An estimate of the size of the dense covariance."""
        ground = self.stations * _STATES["station"]
        tracks = self.tracks * _STATES["track"]
        clocks = self.satellites * _STATES["satellite"]
        if self.satellites > (exact_satellites or MOST_EXACT):
            return round(ground + max(clocks + tracks, self.satellites + _TRACKS_IN_A_BLOCK * tracks))
        return round(ground + clocks + _TRACKS_IN_A_BLOCK * tracks + self.links * (_STATES["link"] - 1) + self.channels)

    def fits(self) -> bool:
        """Whether the problem is within the limits even for the exact filter."""
        few = self.satellites <= limits.SATELLITES and self.stations <= limits.STATIONS
        return few and self.states(limits.SATELLITES) <= limits.FILTER_STATES

    def check(self, exact_satellites: int | None) -> None:
        for what, limit in (("satellites", limits.SATELLITES), ("stations", limits.STATIONS)):
            if getattr(self, what) > limit:
                raise InputError(
                    f"with these data the filter would have {getattr(self, what):,} {what}, and the limit is {limit:,}."
                )
        check_states(self.states(exact_satellites))

    def check_smoother(self, span_s: float, block_s: float) -> None:
        rows = self.channels + _ROWS_FOR_A_TRACK * self.tracks + _OUTPUTS_FOR_A_SATELLITE * self.satellites
        check_smoother_bytes(8.0 * self.states(self.satellites) * rows * span_s / block_s)


def check_smoother_bytes(needed: float) -> None:
    if needed > limits.SMOOTHER_BYTES:
        raise InputError(
            f"smoothing this run needs {needed / 2**30:.0f} GiB or more, and the limit is "
            f"{limits.SMOOTHER_BYTES // 2**30} GiB. Smooth a shorter span, or use the filter 'calibrating'."
        )
