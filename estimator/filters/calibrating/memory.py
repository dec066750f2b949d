"""Everything that the real-time filter remembers. files/state.py says how it is stored.

Satellites, stations and links are known by number, and time is counted in epochs.
"""

import numpy as np

from estimator.assumptions import Assumptions
from estimator.filters.calibrating import faults, laplacian
from estimator.filters.calibrating.cases import Cases
from estimator.filters.calibrating.clock import CLOCK
from estimator.filters.calibrating.faults import EVERY, Part
from estimator.filters.calibrating.forecast import Forecaster
from estimator.filters.calibrating.layout import Layout
from estimator.filters.calibrating.model import (
    NEVER,
    SATELLITE_FAMILIES,
    STATION_FAMILIES,
    SYSTEM_TIME,
    Kind,
    Model,
    Shape,
)
from estimator.filters.calibrating.noise import StateNoise, new_levels
from estimator.filters.calibrating.normal_points import Cuts, Points, normal_points
from estimator.filters.calibrating.samples import BANDS, SAMPLE, STATION_LEVELS, Sampler
from estimator.filters.calibrating.screening import OUTLIERS, Context
from estimator.filters.calibrating.update import Estimate
from estimator.filters.calibrating.watch import FOLLOWED, TRACKING, WORK, Scratch
from estimator.support.arrays import Flags, Ints, blanked, padded

POINTS_IN_A_PASS = 4  # with 8, no benchmark system gains 1 %


class Memory:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.layout = Layout(model)
        self.sampler = Sampler(model)
        self.estimate = Estimate(self.layout)
        self.noise = StateNoise(self.layout)
        self.cases = Cases(self.layout)
        self.clocks = np.zeros(0, CLOCK)
        self.holdover_ns = np.zeros(0)  # (station,) the σ that each last stated
        assumed = model.assumed
        links_ns = [assumed.in_plane_noise_ns, assumed.cross_plane_noise_ns, assumed.uwp_noise_ns]
        self.levels = new_levels(padded(np.array([*links_ns, assumed.onboard_noise_ns]), STATION_LEVELS))
        self.outliers = np.zeros(len(Kind), OUTLIERS)
        self.epoch = -1  # the last one done

        # The open block. The last four are described in watch.Watch.
        self.start = -1  # the epoch of the last update
        self.samples = np.zeros(0, SAMPLE)  # since then
        self.tracking = np.zeros(0, TRACKING)
        self.with_last = np.zeros((0, 0))
        self.followed = np.zeros(0, FOLLOWED)
        self.loss = np.zeros(1)

        # All other attributes follow from those above.
        self._networked: tuple[int, bytes] | None = None
        self.reconnect()

    def enrol(
        self, satellites: Ints, assumed: list[Assumptions], stations: Ints, calibrated: Flags, links: Ints, ends: Ints
    ) -> None:
        """Gives these numbers a blank start. `ends` is (link, 3): a, b and the kind of each link and receiver."""
        self.layout.add_satellites(satellites, assumed)
        self.layout.add_stations(stations, calibrated)
        self.sampler.enrol(satellites, stations, links, ends)
        self.clocks = blanked(self.clocks, satellites)
        for satellite, own in zip(satellites.tolist(), assumed, strict=True):
            steps = bool(own.adjustment_size_ns) * self.model.step_s / (3600.0 * own.adjustment_interval_hours)
            # An adjustment ends one offset of frequency and leaves another.
            turn_ns2_per_s2 = 2.0 * (1e9 * own.clock_frequency_offset) ** 2
            datum = max(self.clocks["datum"].max(), satellite) + 1
            self.clocks[satellite] = (
                own.adjustment_size_ns**2,
                turn_ns2_per_s2,
                steps,
                datum,
                NEVER,
                NEVER,
                False,
                False,
            )
        self.followed = blanked(self.followed, satellites)
        self.holdover_ns = blanked(self.holdover_ns, stations)
        levels = (STATION_LEVELS + BANDS * stations[:, None] + np.arange(BANDS)).ravel()
        self.levels = blanked(self.levels, levels)
        self.levels[levels] = new_levels(np.array([self.model.assumed.downlink_noise_ns]))
        self.reconnect()

    def retire(self, satellites: Ints, stations: Ints, links: Ints) -> None:
        """Forgets these, which have no sample in this block."""
        layout, channels = self.layout, self.layout.channels
        gone = np.isin(channels["a"], satellites) | np.isin(channels["b"], satellites)
        gone |= np.isin(channels["station"], stations)
        sources = self.sampler.links[links]
        gone[sources["channel"][np.isinf(sources["patience"])]] = True  # an arc of UWP has ended by itself
        self.close_channels(np.flatnonzero(gone & channels["open"]))
        for families, members in ((SATELLITE_FAMILIES, satellites), (STATION_FAMILIES, stations)):
            self._forget(np.concatenate([layout.remove(family, members) for family in families]))
        part, member = self.cases.table["part"], self.cases.table["member"]
        of_station = (part == Part.STATION) & np.isin(member, stations)
        self.cases.remove(of_station | ((part <= Part.TRANSMITTER) & np.isin(member, satellites)))
        self.reconnect()

    def close_channels(self, ended: Ints) -> None:
        if len(ended):
            self._forget(self.layout.remove_channels(ended))
            self.reach.sign[ended] = 0.0
            # What a channel's fault has done to the other states stays open, though the channel is gone.
            table = self.cases.table
            gone = (table["part"] >= Part.LINK.value) & (table["member"][:, None] == ended).any(axis=1)
            table["part"][gone], table["member"][gone] = Part.POINT.value, EVERY

    def _forget(self, states: Ints) -> None:
        self.estimate.forget(states)
        self.cases.effects[states] = 0.0

    def reconnect(self) -> None:
        """After the tables of states or channels have changed."""
        layout = self.layout
        layout.connect()
        self.estimate.grow()
        self.cases.grow()
        self.reach = faults.reach_of(layout.channels)
        self.tracking = padded(self.tracking, len(layout.channels))
        width = max(layout.slots.state.shape[1], self.with_last.shape[1])
        self.with_last = padded(padded(self.with_last, len(layout.channels)), width, axis=1)
        count = len(self.clocks)
        links = self.sampler.ends[self.sampler.ends[:, 1] != SYSTEM_TIME]
        if self._networked != (count, links.tobytes()):
            self._networked = count, links.tobytes()
            self._network = laplacian.network(count, links[:, 0], links[:, 1])
        rows = np.zeros((3, max(width, Shape.ELAPSED + 1)))
        self.scratch = Scratch(self._network, np.zeros(count, WORK), np.zeros((2, count)), rows)
        self.plan()

    def plan(self) -> None:
        """Makes the forecast of the block, after an update."""
        on = self.links_on(self.start, self.layout.channels["last"])
        self.forecaster = Forecaster(self.estimate, self.noise, self.start, on)
        self.forecast = self.forecaster.forecast(self.cases)

    def links_on(self, now: int, last: np.ndarray) -> Flags:
        """(channel,) the links that have not missed a turn. One that has had only one sample may wait for a block."""
        channels = self.layout.channels
        turn = np.where(last > channels["first"], np.maximum(2.0 * channels["turn"], 1.0), self.model.longest)
        return channels["open"] & (channels["kind"] < Kind.UWP.value) & (now - last <= turn)

    def context(self) -> Context:
        measured, members = self.layout.states["measured"], self.layout.members
        sole = int(measured[members["station"][:, 0]].sum()) <= 1 and not measured[members["receiver"]].any()
        blind_ns2 = np.where(self.followed["blind_ns2"] > 0.0, self.followed["blind_ns2"], np.inf)
        return Context(self.reach, self.layout.channels, self.clocks, self.outliers, blind_ns2, self.model.step_s, sole)

    def points(self, age: Ints, oldest: Ints, in_a_pass: int = POINTS_IN_A_PASS) -> Points:
        """The normal points of this block, cut as in `Cuts` and also at the onset of each candidate."""
        table = self.cases.table
        table = table[~table["absorbed"] & (table["part"] < Part.TRACK.value)]
        times = np.where(faults.signs_of(self.reach, table) != 0.0, table["onset"], np.inf)
        times.sort(axis=1)
        cuts = Cuts(times, age, oldest, self.model.pass_epochs / in_a_pass)
        return normal_points(self.layout, self.samples, cuts, self.start, self.epoch - self.start)
