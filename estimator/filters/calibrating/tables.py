"""Numbered measurements from the tables of `Observations`, or from one epoch's rows."""

import math
from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.inbox import DOWNLINK_ROW, LINK_ROW, UNSTATED_ARC, epoch_of, joined
from estimator.filters.calibrating.index import Index
from estimator.observations import Earlier, EpochRows, Observations, obliquity_at
from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place_kernel

TIME_DIGITS = 4  # GPS seconds carry rounding of 1e-7 s, which must not decide a sample's epoch
_NO_AGES = np.zeros((0, 0))
_NO_ARCS = np.zeros((0, 0), np.int64)


class _Table(NamedTuple):
    values_ns: Floats  # (epoch, column)
    channel: Ints  # (column,)
    sign: Floats
    age_s: Floats | None
    earlier: Earlier | None = None
    arcs: Ints = _NO_ARCS


class ChannelTables:
    """Those of one `Observations`, whose first epoch is the filter's epoch `first`."""

    def __init__(self, index: Index, observations: Observations, first: int) -> None:
        self._first = first
        self._step_s = observations.step_s
        self._tables: list[_Table] = []
        links = observations.crosslinks
        satellite = index.satellites.numbers(observations.satellites)
        ends = satellite[links.satellite_a].tolist(), satellite[links.satellite_b].tolist(), links.cross_plane.tolist()

        def columns(uwp: bool) -> tuple[Ints, Floats]:
            found = np.array([index.link(*link, uwp) for link in zip(*ends, strict=True)]).reshape(-1, 2)
            return found[:, 0].astype(np.int64), found[:, 1].copy()

        self._tables.append(_Table(links.offset_ns, *columns(False), links.age_s, links.earlier))
        if links.uwp_ns is not None:
            # A reader that is given no arcs counts the gaps, and that count starts afresh in every file.
            counted = links.arc is None or np.array_equal(links.arc, np.cumsum(np.isnan(links.uwp_ns), axis=0))
            arcs = _NO_ARCS if links.arc is None or counted else links.arc
            self._tables.append(_Table(links.uwp_ns, *columns(True), links.age_s, None, arcs))
        if onboard := observations.onboard:
            channel = np.array([index.receiver(each) for each in satellite[onboard.satellite].tolist()], np.int64)
            self._tables.append(
                _Table(onboard.offset_ns, channel, np.ones(len(channel)), onboard.age_s, onboard.earlier)
            )

    def samples(self, rows: slice) -> np.ndarray:
        """Of these rows of the tables, in no order."""
        parts = []
        for table in self._tables:
            ages = _NO_AGES if table.age_s is None else np.round(table.age_s[rows], TIME_DIGITS) / self._step_s
            values_ns = np.array(table.values_ns[rows], float, order="C")
            samples = np.zeros(np.count_nonzero(np.isfinite(values_ns)), LINK_ROW)
            arcs = np.array(table.arcs[rows], np.int64, order="C")
            _fill(
                samples,
                values_ns,
                np.ascontiguousarray(ages),
                arcs,
                table.channel,
                table.sign,
                self._first + rows.start,
            )
            parts.append(samples)
            if table.earlier is not None:
                parts.append(self._earlier(table, table.earlier, rows))
        return parts[0] if len(parts) == 1 else joined(*parts)

    def _earlier(self, table: _Table, earlier: Earlier, rows: slice) -> np.ndarray:
        own = (earlier.epoch >= rows.start) & (earlier.epoch < rows.stop) & np.isfinite(earlier.offset_ns)
        samples = np.zeros(own.sum(), LINK_ROW)
        samples["epoch"] = self._first + earlier.epoch[own]
        samples["time"] = samples["epoch"] - np.round(earlier.age_s[own], TIME_DIGITS) / self._step_s
        samples["channel"] = table.channel[earlier.column[own]]
        samples["value_ns"] = table.sign[earlier.column[own]] * earlier.offset_ns[own]
        samples["arc"] = UNSTATED_ARC
        return samples


@in_place_kernel
def _fill(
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
    """With `shift_s` added to their times."""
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
    """Of the links and receivers. A row with no time is of this epoch, and one that is repeated counts once."""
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
    """Of several for one station, satellite and time, the last counts."""
    found = {}
    for station, sv, gps_s, *values in rows.downlinks:
        key = index.stations.number(station), index.satellites.number(sv), round(gps_s - start_gps_s, TIME_DIGITS)
        found[key] = (*key, *values)
    samples = np.array(list(found.values()), DOWNLINK_ROW)
    samples["obliquity"] = obliquity_at(samples["obliquity"])  # it came as an elevation
    return samples
