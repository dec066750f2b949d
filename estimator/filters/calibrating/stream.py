"""The filter `calibrating` as a stream: it takes labelled measurements in pieces of any length.

This module checks the input, removes known relativity and commands from it, runs kalman.py, and labels the results.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from functools import reduce
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from estimator.assumptions import Assumptions
from estimator.clock_commands import SAME_INSTANT_S, CommandEffect, CommandLog, command_rows
from estimator.estimates import Estimates, Step
from estimator.filters.calibrating.filter_state import ProblemSize
from estimator.filters.calibrating.inbox import (
    TIME_DIGITS,
    ChannelTables,
    Inbox,
    Index,
    downlinks_of,
    downlinks_of_rows,
    remove_known,
    samples_of_rows,
    without_repeated_downlinks,
)
from estimator.filters.calibrating.kalman import Kalman
from estimator.filters.calibrating.model import SYSTEM_TIME, StateModel
from estimator.filters.calibrating.output import EpochOutput
from estimator.filters.calibrating.results import (
    Events,
    calibration_of,
    estimated_assumptions,
    events_of,
    noise_factors,
)
from estimator.filters.calibrating.samples import Measurements
from estimator.observations import ON_TIME_S, CommandRow, Commands, EpochRows, Observations, Relativity
from estimator.support import limits
from estimator.support.arrays import Floats, Ints, blanked, joined, padded
from estimator.support.errors import InputError, quote, warn
from estimator.support.progress import reached
from estimator.support.settings import Settings
from estimator.support.timescale import DAY_S, utc_text

ABSENT_HOURS = 48  # a satellite, station or link is retired after this many hours with data from others only (chosen)
_FAR_AHEAD_S = 3600.0  # a row that is dated further ahead of its epoch gets a warning (chosen)
_LONGEST_WAIT_S = DAY_S  # a row that is dated even further ahead is dropped as misdated (chosen)
_SAMPLES_AT_ONCE = 100_000  # limits the memory of a long run


class Setup(NamedTuple):
    """The settings that cannot change once the filter has started."""

    start_gps_s: float  # of epoch 0
    step_s: float
    assumptions: Assumptions
    block_s: float
    smallest_step_ns: float
    exact_satellites: int | None


class Stream:
    """The real-time filter, with the labels, the input queue and the known corrections around it."""

    def __init__(self, setup: Setup, calibrated: Iterable[str] = ()) -> None:
        self.setup = setup
        self.calibrated = set(calibrated)
        self.index = Index()
        self.inbox = Inbox()
        self.relativity: Floats = np.zeros((0, 0, 3))  # by satellite, as in Relativity
        self.commands = CommandLog()
        # The epoch, part and name of events that were already reported for an epoch that will be run again.
        self.announced: list[tuple[int, str, str]] = []
        self.kalman = Kalman(StateModel(setup.assumptions, setup.step_s, setup.block_s), setup.exact_satellites)

    @property
    def epoch(self) -> int:
        """The last epoch that has been processed."""
        return self.kalman.epoch

    def gps_s(self, epoch: int) -> float:
        return self.setup.start_gps_s + epoch * self.setup.step_s

    def epoch_at(self, gps_s: float) -> int:
        epoch = round((gps_s - self.setup.start_gps_s) / self.setup.step_s)
        if abs(self.gps_s(epoch) - gps_s) > ON_TIME_S:
            raise InputError(
                f"{utc_text(gps_s)} is not one of the filter's epochs, which are {self.setup.step_s:g} s apart from "
                f"{utc_text(self.setup.start_gps_s)}."
            )
        return epoch

    def refuse_past(self, gps_s: float) -> InputError:
        return InputError(
            f"there is a measurement at {utc_text(gps_s)}, but the filter has already passed "
            f"{utc_text(self.gps_s(self.epoch))}. Give it only what is newer."
        )

    def feed(self, observations: Observations, before_last_epoch: Callable[[], None] | None = None) -> Estimates:
        """Estimates for the epochs and satellites of `observations`.

        `before_last_epoch` is called when the last epoch's data are in the queue but have not been used.
        """
        first = self._admit(observations)
        self.retire(observations.satellites, observations.stations)
        self.calibrated |= set(observations.calibrated)
        channels = ChannelTables(self.index, observations, first)
        downlinks = downlinks_of(self.index, observations, first * self.setup.step_s)
        self.enrol()
        self.inbox.post_downlinks(downlinks, self.epoch + 1, self.setup.step_s)
        if observations.relativity is not None:
            self.set_relativity(observations.satellites, observations.relativity)
        # Commands are posted piece by piece, because every run reads the whole log.
        commands = command_rows(observations)
        self._post_commands(_popped(commands, self.gps_s(first + 1)))

        outputs = [self._present()] if first == self.epoch else []
        events = self.skip_to(first)
        count = len(observations.time_s)
        stride = max(_SAMPLES_AT_ONCE // max(len(self.index.channels.of_label), 10), self.kalman.model.block_epochs)
        starts = sorted({*range(len(outputs), count, stride), *[count - 1] * bool(before_last_epoch)})
        for start, stop in pairwise([*starts, count]):
            self.inbox.post_samples(channels.samples(slice(start, stop)))
            self._post_commands(_popped(commands, self.gps_s(first + stop) if stop < count else np.inf))
            last = before_last_epoch and stop == count
            if before_last_epoch and last:
                before_last_epoch()
            output, found = self._run(stop - start)
            self.announced = _keys(found) if last else self.announced
            outputs.append(output)
            events = events.followed_by(found)
            reached(stop / count)
        self._post_commands(commands)  # any are left only if there was no new epoch
        return self.estimates(_concatenated(outputs), events, first, observations)

    def take(self, epoch: int, rows: EpochRows, commands: Iterable[CommandRow] = ()) -> tuple[EpochOutput, Events]:
        """Process one epoch, after any that were skipped. Nothing is changed until the rows have been checked."""
        rows = self._without_misdated(rows, self.gps_s(epoch))
        self._check_rows(rows)
        if self.epoch * self.setup.step_s // 3600.0 != epoch * self.setup.step_s // 3600.0:
            self.retire()
        samples = samples_of_rows(self.index, rows, epoch, self.setup.start_gps_s, self.setup.step_s)
        downlinks = downlinks_of_rows(self.index, rows, self.setup.start_gps_s)
        self.enrol()
        late = samples["epoch"] <= self.epoch
        self._warn_of_late(late.sum(), "link and receiver measurements", self.epoch)
        ahead_s = np.append(samples["time"] * self.setup.step_s, downlinks["time_s"]) - epoch * self.setup.step_s
        if early := int(np.sum(ahead_s > _FAR_AHEAD_S)):
            warn(
                f"rows dated over an hour after {utc_text(self.gps_s(epoch))} are kept until the filter reaches their "
                f"time. Number of such rows: {early:,}."
            )
        self.inbox.post_samples(samples[~late] if late.any() else samples)
        self.inbox.post_downlinks(self._in_time(downlinks), self.epoch + 1, self.setup.step_s)
        self._post_commands(commands)
        earlier = self.skip_to(epoch)
        output, events = self._run(1)
        return output, earlier.followed_by(events)

    def _post_commands(self, rows: Iterable[CommandRow]) -> None:
        """Log these commands. One from before the first epoch is part of its clock's initial state, and is ignored."""
        if started := [row for row in rows if row.gps_s > self.gps_s(-1)]:
            self._warn_of_late(self.commands.add(started, self.gps_s(self.epoch)), "commands", self.epoch)

    def _numbered_commands(self) -> Commands | None:
        return self.commands.numbered(self.index.satellites.of_label, self.setup.start_gps_s)

    def drop_misdated(self) -> None:
        """Drop misdated rows from a stored queue. Earlier releases let a row wait for any length of time."""
        inbox, step_s = self.inbox, self.setup.step_s
        latest_s = (self.epoch + 1) * step_s + _LONGEST_WAIT_S
        far_samples, far_downlinks = inbox.samples["time"] * step_s > latest_s, inbox.downlinks["time_s"] > latest_s
        if count := int(far_samples.sum() + far_downlinks.sum()):
            inbox.samples, inbox.downlinks = inbox.samples[~far_samples], inbox.downlinks[~far_downlinks]
            _warn_of_misdated(count, self.gps_s(self.epoch))

    def _without_misdated(self, rows: EpochRows, gps_s: float) -> EpochRows:
        """Drop misdated rows before their labels get numbers. A row with no time has NaN, and stays."""
        latest_s = gps_s + _LONGEST_WAIT_S
        given: list[list] = [rows.crosslinks, rows.downlinks, rows.onboard]
        kept = [[row for row in own if not row.gps_s > latest_s] for own in given]
        if count := sum(map(len, given)) - sum(map(len, kept)):
            _warn_of_misdated(count, gps_s)
        return EpochRows(*kept)

    def set_relativity(self, satellites: Iterable[str], relativity: Relativity) -> None:
        numbers = self.index.satellites.numbers(satellites)
        self.enrol()
        self.relativity = padded(self.relativity, max(self.relativity.shape[1], relativity.terms.shape[1]), axis=1)
        given = relativity.terms[:, :, 0].any(axis=1)
        self.relativity[numbers[given]] = padded(relativity.terms, self.relativity.shape[1], axis=1)[given]

    def clear_relativity(self, satellites: Iterable[str]) -> None:
        known = self.index.satellites.of_label
        self.relativity[[known[sv] for sv in satellites if sv in known]] = 0.0

    def retire(self, satellites: Iterable[str] = (), stations: Iterable[str] = ()) -> None:
        """Retire whatever has long been absent. These satellites and stations stay, as does any with relativity."""
        index = self.index
        satellites = [*satellites, *(sv for sv, own in index.satellites.of_label.items() if self.relativity[own].any())]
        since = index.busy_hours - ABSENT_HOURS
        gone = [index.satellites.silent_since(since, satellites), index.stations.silent_since(since, stations)]
        orphans = [number for key, number in index.channels.of_label.items() if {*key[:2]} & {*gone[0].tolist()}]
        gone.append(np.union1d(index.channels.silent_since(since), orphans).astype(int))
        if any(map(len, gone)):
            self.kalman.retire(*gone)
            for numbers, own in zip(index.kinds(), gone, strict=True):
                numbers.release(own)

    def skip_to(self, epoch: int) -> Events:
        """Process the epochs before this one, with whatever is in the queue."""
        events = Events([], [])
        while (count := min(epoch - 1 - self.epoch, 10 * self.kalman.model.block_epochs)) > 0:
            events = events.followed_by(self._run(count)[1])
        return events

    def _admit(self, observations: Observations) -> int:
        """Check that the observations can follow the data so far, and return their first epoch. It changes nothing."""
        if observations.step_s != self.setup.step_s:
            raise InputError(
                f"these data have epochs {observations.step_s:g} s apart, and the filter's are {self.setup.step_s:g} s."
            )
        for name in set(observations.calibrated) & self.index.stations.of_label.keys() - self.calibrated:
            raise InputError(
                f"station {quote(name)} was uncalibrated earlier in this run, so it cannot be marked as calibrated "
                "now. Give it a new name."
            )
        first = self.epoch_at(observations.start_gps_s)
        links = observations.crosslinks
        given = (links.offset_ns, links.uwp_ns, observations.onboard.offset_ns if observations.onboard else None)
        used = any(np.isfinite(table[0]).any() for table in given if table is not None)
        earliest_s = np.round(observations.downlinks.time_s.min(initial=np.inf), TIME_DIGITS)
        if first < self.epoch or (first == self.epoch and used):
            raise self.refuse_past(observations.start_gps_s)
        if earliest_s <= (self.epoch - first) * self.setup.step_s:
            raise self.refuse_past(observations.start_gps_s + earliest_s)
        names = observations.satellites
        pairs = [
            (names[a], names[b]) for a, b in zip(links.satellite_a.tolist(), links.satellite_b.tolist(), strict=True)
        ]
        tracks = len(observations.downlinks.time_s) / max(len(observations.time_s) * observations.step_s, 1.0)
        self.check_size(names, observations.stations, pairs, min(tracks, len(names) * len(observations.stations)))
        return first

    def _check_rows(self, rows: EpochRows) -> None:
        """Check the size limits. The labels are compared only if the limits would be exceeded with every label new."""
        index = self.index
        links = len(index.channels.of_label) + len(rows.crosslinks)
        satellites = len(index.satellites.of_label) + 2 * len(rows.crosslinks) + len(rows.downlinks) + len(rows.onboard)
        stations = {row.station for row in rows.downlinks}
        most = ProblemSize(
            satellites, len(stations | index.stations.of_label.keys()), links, links, len(rows.downlinks)
        )
        if not most.fits():
            pairs = [row[:2] for row in rows.crosslinks]
            named = {sv for pair in pairs for sv in pair} | {row.sv for row in rows.downlinks}
            named |= {row.sv for row in rows.onboard}
            self.check_size(named, stations, pairs, len({row[:2] for row in rows.downlinks}))

    def check_size(self, satellites: Iterable[str], stations: Iterable[str], pairs: list, tracks: float) -> None:
        labels = self.index.satellites.labels()
        known = [(labels[a], labels[b]) for a, b, *_ in self.index.channels.of_label if b != SYSTEM_TIME]
        links = len({frozenset(pair) for pair in (*known, *pairs)})
        counts = len({*labels.values(), *satellites}), len({*self.index.stations.of_label, *stations})
        ProblemSize(*counts, links, links, tracks).check(self.setup.exact_satellites)

    def enrol(self) -> None:
        """Give states to the satellites, stations and channels that are new in the index."""
        index = self.index
        kinds = index.kinds()
        if not any(numbers.new for numbers in kinds):
            return
        satellites, stations, channels = (numbers.numbers(numbers.new) for numbers in kinds)
        # As in files, a name matches in any case unless a station has exactly that spelling.
        unmatched = {name.casefold() for name in self.calibrated - index.stations.of_label.keys()}
        self.calibrated |= {name for name in index.stations.new if name.casefold() in unmatched}
        calibrated = np.array([name in self.calibrated for name in index.stations.new], bool)
        ends = np.array([key[:3] for key in index.channels.new], np.int64).reshape(-1, 3)
        assumed = [self.setup.assumptions.of_clock(sv) for sv in index.satellites.new]
        self.kalman.enrol(satellites, assumed, stations, calibrated, channels, ends)
        self.relativity = blanked(self.relativity, satellites)
        for numbers, new in zip(kinds, (satellites, stations, channels), strict=True):
            numbers.last_seen = blanked(numbers.last_seen, new, index.busy_hours)
            numbers.new = []

    def _in_time(self, downlinks: np.ndarray) -> np.ndarray:
        """The downlinks that can still be used. A late one is usable if it was measured after the last update."""
        late = downlinks["time_s"] <= self.kalman.start * self.setup.step_s
        self._warn_of_late(int(late.sum()), "downlinks", self.kalman.start)
        return without_repeated_downlinks(downlinks[~late] if late.any() else downlinks, self.inbox.taken)

    def _warn_of_late(self, count: int, what: str, epoch: int) -> None:
        if count:
            warn(
                f"{what} from {utc_text(self.gps_s(epoch))} or earlier came too late, and are not used. "
                f"Number of such rows: {count:,}."
            )

    def _run(self, count: int) -> tuple[EpochOutput, Events]:
        """Process the next epochs, in pieces, so that each command with an execution error begins a piece."""
        if not (commands := self._numbered_commands()):
            return self._run_piece(count, None)
        effect, first = CommandEffect(commands), self.epoch + 1
        commands = commands.select(commands.is_uncertain)
        epoch = np.ceil((commands.time_s - SAME_INSTANT_S) / self.setup.step_s).astype(np.int64)
        edges = np.unique(np.append(epoch, [first, first + count]).clip(first, first + count))
        pieces = []
        for start, stop in pairwise(edges.tolist()):
            if np.any(epoch == start):
                self.kalman.allow_for_errors(commands.select(epoch == start))
            pieces.append(self._run_piece(stop - start, effect))
        self.commands.compact(self.gps_s(self.epoch))
        outputs, events = zip(*pieces, strict=True)
        return _concatenated(outputs), reduce(Events.followed_by, events)

    def _run_piece(self, count: int, commanded: CommandEffect | None) -> tuple[EpochOutput, Events]:
        """Process the next epochs. Relativity and commands are removed from the data, and restored to the estimates."""
        step_s = self.setup.step_s
        first = self.epoch + 1
        due = self.inbox.take(first, count, step_s)
        self._note_observed(due.links, due.downlinks, first + np.flatnonzero(np.diff(due.edges + due.downlink_edges)))
        start = min(
            first - 1, int(due.downlinks["time_s"][: due.downlink_edges[1]].min(initial=first * step_s) // step_s)
        )
        if self.relativity.size:
            known_ns = self.known_ns(start, first + count - start)
            remove_known(due, self.kalman.sampler.ends, known_ns, start, step_s)
        if commanded:
            self._remove_commands(due, commanded)
        output, detections = self.kalman.run(due)
        if commanded:
            self._restore_commands(output, commanded)
        recent = due.downlinks[due.downlink_edges[max(self.kalman.start + 1 - first, 0)] :]
        self.inbox.taken = joined(self.inbox.taken[: None if self.kalman.start < first else 0], recent)
        if self.relativity.size:
            self.restore(output, known_ns[first - 1 - start :])
        steps, alerts = events_of(detections, self.kalman, self.index, self.setup.smallest_step_ns)
        steps = [step for step in steps if (step[0], "step", step[1]) not in self.announced]
        return output, Events(steps, [alert for alert in alerts if alert[:3] not in self.announced])

    def _remove_commands(self, due: Measurements, commanded: CommandEffect) -> None:
        """Remove the known commands from the measurements. A receiver's second end is system time, which has none."""
        a, b = self.kalman.sampler.ends[due.links["channel"], :2].T
        time_s = due.links["time"] * self.setup.step_s
        due.links["value_ns"] -= commanded.phase_ns(time_s, a) - commanded.phase_ns(time_s, b)
        phase_ns = commanded.phase_ns(due.downlinks["time_s"], due.downlinks["satellite"])
        due.downlinks["residual_ns"] += phase_ns
        due.downlinks["phase_ns"] += phase_ns

    def _restore_commands(self, output: EpochOutput, commanded: CommandEffect) -> None:
        """Add the known commands to `output`, which ends at the last processed epoch."""
        epochs, satellites = output.bias_ns.shape
        phase_ns, rate = commanded.on_grid((self.epoch + 1 + np.arange(-epochs, 0)) * self.setup.step_s, satellites)
        output.bias_ns[:] += phase_ns
        output.rate_ns_per_s[:] += rate

    def _note_observed(self, samples: np.ndarray, downlinks: np.ndarray, busy: Ints) -> None:
        """Record the hour in which each label was last observed. `busy` are the epochs that have any measurement."""
        index = self.index
        hours = set((busy * self.setup.step_s // 3600.0).tolist()) - {index.last_hour}
        index.busy_hours += len(hours)
        index.last_hour = int(max(hours, default=index.last_hour))
        index.channels.last_seen[samples["channel"]] = index.busy_hours
        index.stations.last_seen[downlinks["station"]] = index.satellites.last_seen[downlinks["satellite"]] = (
            index.busy_hours
        )
        last_seen = self.kalman.sampler.ends[index.channels.last_seen == index.busy_hours, :2]
        if len(samples):
            index.satellites.last_seen[last_seen[last_seen != SYSTEM_TIME]] = index.busy_hours

    def known_ns(self, first: int, count: int) -> Floats:
        """(epoch, satellite) the known periodic relativistic effect."""
        return Relativity(self.relativity).at(self.gps_s(0) + np.arange(first, first + count) * self.setup.step_s)

    def restore(self, output: EpochOutput, known_ns: Floats) -> None:
        """Add the known relativistic effect to `output`. `known_ns` starts one epoch before it."""
        output.bias_ns[:] += known_ns[1:]
        output.rate_ns_per_s[:] += np.diff(known_ns, axis=0) / self.setup.step_s

    def _present(self) -> EpochOutput:
        output = self.kalman.present()
        self.restore(output, self.known_ns(self.epoch - 1, 2))
        if commands := self._numbered_commands():
            self._restore_commands(output, CommandEffect(commands))
        return output

    def estimates(self, output: EpochOutput, events: Events, first: int, observations: Observations) -> Estimates:
        """The results for the satellites and stations of `observations`, with epochs counted from `first`."""
        satellite = self.index.satellites.numbers(observations.satellites)
        station = self.index.stations.numbers(observations.stations)
        own = slice(None) if np.array_equal(satellite, np.arange(len(self.kalman.clocks))) else satellite
        place = {sv: number for number, sv in enumerate(observations.satellites)}
        station_ns, station_ns2 = calibration_of(self.kalman, "station", station)
        return Estimates(
            bias_ns=output.bias_ns[:, own],
            sigma_ns=np.sqrt(output.variance_ns2[:, own]),
            steps=sorted(Step(epoch - first, place[sv], size_ns) for epoch, sv, size_ns in events.steps if sv in place),
            rate_ns_per_s=output.rate_ns_per_s[:, own],
            nis=output.nis,
            station_bias_ns=station_ns,
            station_sigma_ns=np.sqrt(station_ns2),
            satellite_offset_ns=calibration_of(self.kalman, "offset", satellite)[0],
            clock_noise_factor=noise_factors(self.kalman)[own],
            alerts=[alert._replace(epoch=alert.epoch - first) for alert in events.alerts],
            usable=output.usable[:, own],
            group_sigma_ns=np.sqrt(output.group_ns2[:, own]),
            assumptions=estimated_assumptions(self.kalman, self.index.satellites.of_label),
            protection_ns=output.integrity["protection_ns"][:, own] if self.setup.assumptions.integrity else None,
        )


def _concatenated(outputs: Iterable[EpochOutput]) -> EpochOutput:
    return EpochOutput(*map(np.concatenate, zip(*outputs, strict=True)))


def _popped(commands: list[CommandRow], gps_s: float) -> list[CommandRow]:
    """Remove and return the commands before this time. The list is in order of time."""
    due = commands[: bisect_left(commands, gps_s, key=lambda row: row.gps_s)]
    del commands[: len(due)]
    return due


def _warn_of_misdated(count: int, gps_s: float) -> None:
    warn(
        f"rows dated over a day after {utc_text(gps_s)} are not used. Check their times. "
        f"Number of such rows: {count:,}."
    )


def _keys(events: Events) -> list[tuple[int, str, str]]:
    return [(epoch, "step", sv) for epoch, sv, _ in events.steps] + [alert[:3] for alert in events.alerts]


class CalibratingFilter(Settings):
    """Real-time estimates of every clock, with the hardware biases and link errors beside them."""

    uses_onboard: ClassVar[bool] = True
    uses_samples: ClassVar[bool] = True  # it reads downlink samples, and not passes
    block_s: float = Field(900.0, ge=10, le=1800, description="The longest time between two updates of all the states.")
    smallest_step_ns: float = Field(
        25.0, ge=0, le=1e9, description="Smaller clock steps are corrected but not reported."
    )
    exact_satellites: int | None = Field(
        None,
        ge=1,
        le=limits.SATELLITES,
        description="If more satellites than this are linked, a faster, approximate method is used.",
    )

    def estimate(self, observations: Observations) -> Estimates:
        return Stream(self.setup_for(observations)).feed(observations)

    def setup_for(self, observations: Observations) -> Setup:
        return Setup(
            observations.start_gps_s, float(observations.step_s), observations.assumptions, **self.model_dump()
        )
