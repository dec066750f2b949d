"""Input to the filter: labels become numbers, and the numbered measurements wait in a queue for their epoch."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from estimator.filters.calibrating.model import SYSTEM_TIME, Kind, epoch_before
from estimator.filters.calibrating.samples import Measurements
from estimator.observations import ON_TIME_S, Earlier, EpochRows, Observations, obliquity_at
from estimator.support.arrays import Floats, Ints, joined, taken
from estimator.support.compiled import in_place, in_place_kernel, kernel

# --- The numbers of satellites, stations and channels.


Label = TypeVar("Label", bound=Hashable)
ChannelKey = tuple[int, int, int, int]  # its two ends, lower number first; its kind; and whether it is cross-plane


@dataclass
class Numbering(Generic[Label]):
    """A number for each label. Labels keep their order of arrival, and a released number goes to the next new label."""

    of_label: dict[Label, int] = field(default_factory=dict)
    # By number, `Index.busy_hours` when it was last observed.
    last_seen: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    new: list[Label] = field(default_factory=list)  # labels that have no states yet

    def number(self, label: Label) -> int:
        if label not in self.of_label:
            count = len(self.of_label)
            free = set(range(len(self.last_seen))) - set(self.of_label.values()) if count < len(self.last_seen) else ()
            self.of_label[label] = min(free, default=count)
            self.new.append(label)
        return self.of_label[label]

    def numbers(self, labels: Iterable[Label]) -> Ints:
        return np.array([self.number(label) for label in labels], np.int64)

    def labels(self) -> dict[int, Label]:
        return {number: label for label, number in self.of_label.items()}

    def release(self, numbers: Ints) -> None:
        gone = set(numbers.tolist())
        self.of_label = {label: number for label, number in self.of_label.items() if number not in gone}

    def silent_since(self, busy_hours: int, staying: Iterable[Label] = ()) -> Ints:
        """The numbers that have not been observed since this hour, except those of the labels `staying`."""
        numbers = np.fromiter(sorted(self.of_label[label] for label in self.of_label.keys() - set(staying)), np.int64)
        return numbers[self.last_seen[numbers] < busy_hours]


@dataclass
class Index:
    """The numbers of satellites, stations and channels. They stay the same from one piece of data to the next."""

    satellites: Numbering[str] = field(default_factory=Numbering)
    stations: Numbering[str] = field(default_factory=Numbering)
    channels: Numbering[ChannelKey] = field(default_factory=Numbering)
    busy_hours: int = 0  # the count of hours with any measurement, so that a total outage retires nothing
    last_hour: int = -1

    def kinds(self) -> tuple[Numbering, Numbering, Numbering]:
        return self.satellites, self.stations, self.channels

    def link(self, a: int, b: int, cross_plane: bool, uwp: bool) -> tuple[int, float]:
        """The number of the channel, and the sign that converts a minus b to the channel's own direction."""
        key = (min(a, b), max(a, b), int(Kind.UWP if uwp else cross_plane), int(cross_plane))
        return self.channels.number(key), 1.0 if a < b else -1.0

    def receiver(self, satellite: int) -> int:
        return self.channels.number((satellite, SYSTEM_TIME, int(Kind.RECEIVER), 0))


# --- The queue of measurements.


UNSTATED_ARC = -(2**62)
LINK_ROW = np.dtype(
    [
        ("epoch", "i8"),  # the first epoch that may use it
        ("time", "f8"),  # the time of the measurement, in epochs
        ("value_ns", "f8"),
        ("arc", "i8"),
        ("channel", "i8"),  # the number of its link or receiver
    ]
)
DOWNLINK_ROW = np.dtype(
    [
        *((name, "i4") for name in ("station", "satellite")),
        *((name, "f8") for name in ("time_s", "residual_ns", "phase_ns", "holdover_ns", "obliquity", "sigma_ns")),
    ]
)
_SAME_SAMPLE = ["channel", "time", "value_ns"]
_SAME_DOWNLINK = ["station", "satellite", "time_s"]


@dataclass
class Inbox:
    """The measurements that no epoch has used yet, in order of epoch. `samples` are those of links and receivers."""

    samples: np.ndarray = field(default_factory=lambda: np.zeros(0, LINK_ROW))
    downlinks: np.ndarray = field(default_factory=lambda: np.zeros(0, DOWNLINK_ROW))
    # The downlinks that the open block already has, so that a late duplicate can be recognised.
    taken: np.ndarray = field(default_factory=lambda: np.zeros(0, DOWNLINK_ROW))

    def post_samples(self, samples: np.ndarray) -> None:
        """Add samples to the queue, without duplicates. A file's first rows may repeat the previous file's last."""
        if len(self.samples):
            samples = joined(self.samples, without_repeats(samples, self.samples, _SAME_SAMPLE, "time"))
        time = samples["time"]
        self.samples = samples if np.all(time[1:] >= time[:-1]) else taken(samples, np.argsort(time, kind="stable"))

    def post_downlinks(self, downlinks: np.ndarray, first: int, step_s: float) -> None:
        """Add downlinks to the queue, without duplicates. `first` is the next epoch."""
        if len(self.downlinks):
            downlinks = joined(self.downlinks, without_repeated_downlinks(downlinks, self.downlinks))
        time_s = downlinks["time_s"].copy()
        count = int(min(np.ceil(time_s.max(initial=first * step_s) / step_s) - first, 1e7)) + 1
        self.downlinks = taken(downlinks, order_by_epoch(time_s, first, count, step_s))

    def take(self, first: int, count: int, step_s: float) -> Measurements:
        """Remove and return the measurements of the `count` epochs from `first`."""
        edges = _edges(self.samples, self.downlinks, first, count, step_s)
        due = Measurements(self.samples[: edges[0, -1]], edges[0], self.downlinks[: edges[1, -1]], edges[1])
        self.samples = self.samples[edges[0, -1] :]
        self.downlinks = self.downlinks[edges[1, -1] :]
        return due


def without_repeats(new: np.ndarray, known: np.ndarray, key: list[str], time: str) -> np.ndarray:
    """The `new` records whose `key` fields match no `known` record. `time` names the field of their times."""
    early = np.flatnonzero(new[time] <= known[time].max(initial=-np.inf))
    if not len(early):
        return new
    seen = set(known[key][known[time] >= new[time].min()].tolist())
    return np.delete(new, [index for index, row in zip(early, new[key][early].tolist(), strict=True) if row in seen])


def without_repeated_downlinks(new: np.ndarray, known: np.ndarray) -> np.ndarray:
    return without_repeats(new, known, _SAME_DOWNLINK, "time_s")


@kernel
def _edges(samples: np.ndarray, downlinks: np.ndarray, first: int, count: int, step_s: float) -> np.ndarray:
    """(2, epoch + 1) the index of each epoch's first sample, and of its first downlink."""
    edges = np.zeros((2, count + 1), np.int64)
    sample = downlink = 0
    for row in range(count):
        while sample < len(samples) and samples[sample]["epoch"] <= first + row:
            sample += 1
        while downlink < len(downlinks) and np.ceil(downlinks[downlink]["time_s"] / step_s) <= first + row:
            downlink += 1
        edges[0, row + 1] = sample
        edges[1, row + 1] = downlink
    return edges


@in_place_kernel
def remove_known(due: Measurements, ends: Ints, known_ns: Floats, start: int, step_s: float) -> None:
    """Remove a known part of each clock from the measurements. `known_ns` is (epoch from `start`, satellite)."""
    for link in due.links:
        link["value_ns"] -= _known_at(known_ns, ends[link["channel"], 0], link["time"] - start)
        if ends[link["channel"], 1] != SYSTEM_TIME:
            link["value_ns"] += _known_at(known_ns, ends[link["channel"], 1], link["time"] - start)
    for downlink in due.downlinks:
        seen_ns = _known_at(known_ns, downlink["satellite"], downlink["time_s"] / step_s - start)
        downlink["residual_ns"] += seen_ns
        downlink["phase_ns"] += seen_ns


@in_place
def _known_at(known_ns: Floats, satellite: int, time: float) -> float:
    before = epoch_before(time, len(known_ns))
    early_ns, late_ns = known_ns[before, satellite], known_ns[before + 1, satellite]
    return early_ns + (time - before) * (late_ns - early_ns)


def epoch_of(time: float, step_s: float) -> int:
    """The first epoch that may use a sample of this time, which is in epochs."""
    return math.ceil(time - ON_TIME_S / step_s)


@kernel
def order_by_epoch(time_s: Floats, first: int, count: int, step_s: float) -> Ints:
    """A stable counting sort by the first epoch that may use each time. Times beyond `count` epochs come last."""
    edges = np.zeros(count + 2, np.int64)
    row = np.empty(len(time_s), np.int32)
    for index in range(len(time_s)):
        row[index] = min(max(np.ceil(time_s[index] / step_s) - first, 0), count)
        edges[row[index] + 1] += 1
    for index in range(1, len(edges)):
        edges[index] += edges[index - 1]
    ends = edges.copy()
    order = np.empty(len(time_s), np.int64)
    for index in range(len(time_s)):
        order[ends[row[index]]] = index
        ends[row[index]] += 1
    return order


# --- From the tables of `Observations`, or the rows of one epoch, to numbered measurements.


TIME_DIGITS = 4  # GPS seconds have rounding errors of 1e-7 s, which must not decide the epoch of a sample
_NO_AGES = np.zeros((0, 0))
_NO_ARCS = np.zeros((0, 0), np.int64)


class _SampleTable(NamedTuple):
    values_ns: Floats  # (epoch, column)
    channel: Ints  # (column,)
    sign: Floats
    age_s: Floats | None
    earlier: Earlier | None = None
    arcs: Ints = _NO_ARCS


class ChannelTables:
    """The link and receiver tables of one `Observations`, whose first epoch is the filter's epoch `first`."""

    def __init__(self, index: Index, observations: Observations, first: int) -> None:
        self._first = first
        self._step_s = observations.step_s
        self._tables: list[_SampleTable] = []
        links = observations.crosslinks
        satellite = index.satellites.numbers(observations.satellites)
        ends = satellite[links.satellite_a].tolist(), satellite[links.satellite_b].tolist(), links.cross_plane.tolist()

        def columns(uwp: bool) -> tuple[Ints, Floats]:
            found = np.array([index.link(*link, uwp) for link in zip(*ends, strict=True)]).reshape(-1, 2)
            return found[:, 0].astype(np.int64), found[:, 1].copy()

        self._tables.append(_SampleTable(links.offset_ns, *columns(False), links.age_s, links.earlier))
        if links.uwp_ns is not None:
            # If a file states no arcs, the reader numbers them by counting gaps. That count restarts in every file, so
            # it is ignored.
            counted = links.arc is None or np.array_equal(links.arc, np.cumsum(np.isnan(links.uwp_ns), axis=0))
            arcs = _NO_ARCS if links.arc is None or counted else links.arc
            self._tables.append(_SampleTable(links.uwp_ns, *columns(True), links.age_s, None, arcs))
        if onboard := observations.onboard:
            channel = np.array([index.receiver(each) for each in satellite[onboard.satellite].tolist()], np.int64)
            self._tables.append(
                _SampleTable(onboard.offset_ns, channel, np.ones(len(channel)), onboard.age_s, onboard.earlier)
            )

    def samples(self, rows: slice) -> np.ndarray:
        """Records of LINK_ROW for these rows of the tables, in no particular order."""
        parts = []
        for table in self._tables:
            ages = _NO_AGES if table.age_s is None else np.round(table.age_s[rows], TIME_DIGITS) / self._step_s
            values_ns = np.array(table.values_ns[rows], float, order="C")
            samples = np.zeros(np.count_nonzero(np.isfinite(values_ns)), LINK_ROW)
            arcs = np.array(table.arcs[rows], np.int64, order="C")
            ages = np.ascontiguousarray(ages)
            _fill_samples(samples, values_ns, ages, arcs, table.channel, table.sign, self._first + rows.start)
            parts.append(samples)
            if table.earlier is not None:
                parts.append(self._earlier(table, table.earlier, rows))
        return parts[0] if len(parts) == 1 else joined(*parts)

    def _earlier(self, table: _SampleTable, earlier: Earlier, rows: slice) -> np.ndarray:
        """The samples that share an epoch and a column with a later one."""
        own = (earlier.epoch >= rows.start) & (earlier.epoch < rows.stop) & np.isfinite(earlier.offset_ns)
        samples = np.zeros(own.sum(), LINK_ROW)
        samples["epoch"] = self._first + earlier.epoch[own]
        samples["time"] = samples["epoch"] - np.round(earlier.age_s[own], TIME_DIGITS) / self._step_s
        samples["channel"] = table.channel[earlier.column[own]]
        samples["value_ns"] = table.sign[earlier.column[own]] * earlier.offset_ns[own]
        samples["arc"] = UNSTATED_ARC
        return samples


@in_place_kernel
def _fill_samples(
    samples: np.ndarray, values_ns: Floats, ages: Floats, arcs: Ints, channel: Ints, sign: Floats, first: int
) -> None:
    count = 0
    for row in range(len(values_ns)):
        for column in range(len(channel)):
            if np.isfinite(values_ns[row, column]):
                sample = samples[count]
                sample["epoch"] = first + row
                sample["time"] = first + row - (ages[row, column] if ages.size else 0.0)
                sample["channel"] = channel[column]
                sample["value_ns"] = sign[column] * values_ns[row, column]
                sample["arc"] = arcs[row, column] if arcs.size else UNSTATED_ARC
                count += 1


def downlinks_of(index: Index, observations: Observations, shift_s: float) -> np.ndarray:
    """Records of DOWNLINK_ROW, with `shift_s` added to their times."""
    downlinks = observations.downlinks
    samples = np.empty(len(downlinks.time_s), DOWNLINK_ROW)
    samples["station"] = index.stations.numbers(observations.stations)[downlinks.station]
    samples["satellite"] = index.satellites.numbers(observations.satellites)[downlinks.satellite]
    samples["time_s"] = np.round(downlinks.time_s + shift_s, TIME_DIGITS)
    samples["residual_ns"] = downlinks.residual_ns
    for name, absent in (("phase_ns", np.nan), ("holdover_ns", 0.0), ("obliquity", np.nan), ("sigma_ns", np.nan)):
        samples[name] = absent if getattr(downlinks, name) is None else getattr(downlinks, name)
    measured = np.isfinite(downlinks.residual_ns)
    return samples if measured.all() else samples[measured]


def samples_of_rows(index: Index, rows: EpochRows, epoch: int, start_gps_s: float, step_s: float) -> np.ndarray:
    """Records of LINK_ROW. A row with no time belongs to this epoch, and a repeated row counts once."""
    number = index.satellites.number
    times: dict[float, tuple[int, float]] = {}

    def when(gps_s: float) -> tuple[int, float]:
        if math.isnan(gps_s):
            return epoch, epoch
        if gps_s not in times:
            own = epoch_of(round(gps_s - start_gps_s, TIME_DIGITS) / step_s, step_s)
            times[gps_s] = own, own - round(start_gps_s + own * step_s - gps_s, TIME_DIGITS) / step_s
        return times[gps_s]

    found = []
    for sv_a, sv_b, cross_plane, offset_ns, uwp_ns, arc, gps_s in rows.crosslinks:
        a = number(sv_a)
        b = number(sv_b)
        channel, sign = index.link(a, b, cross_plane, False)
        found.append((*when(gps_s), sign * offset_ns, UNSTATED_ARC, channel))
        if not math.isnan(uwp_ns):
            channel, sign = index.link(a, b, cross_plane, True)
            found.append((*when(gps_s), sign * uwp_ns, UNSTATED_ARC if arc is None else arc, channel))
    for sv, offset_ns, gps_s in rows.onboard:
        found.append((*when(gps_s), offset_ns, UNSTATED_ARC, index.receiver(number(sv))))
    return np.array([each for each in dict.fromkeys(found) if not math.isnan(each[2])], LINK_ROW)


def downlinks_of_rows(index: Index, rows: EpochRows, start_gps_s: float) -> np.ndarray:
    """Records of DOWNLINK_ROW. Of several rows with the same station, satellite and time, the last is used."""
    found = {}
    for station, sv, gps_s, *values in rows.downlinks:
        key = index.stations.number(station), index.satellites.number(sv), round(gps_s - start_gps_s, TIME_DIGITS)
        found[key] = (*key, *values)
    samples = np.array(list(found.values()), DOWNLINK_ROW)
    samples["obliquity"] = obliquity_at(samples["obliquity"])  # the row gave an elevation
    return samples
