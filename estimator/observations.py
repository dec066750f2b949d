"""Everything that a filter is given: the reduced measurements, the relativistic correction and the downlink passes.

Geometry and the station clock have already been removed from the measurements. `Observations`, at the end of this
module, holds them together with the a priori assumptions.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from estimator.assumptions import Assumptions
from estimator.support.arrays import Flags, Floats, Ints, brief_repr
from estimator.support.compiled import kernel
from estimator.support.numerics import median

# --- Reduced measurements: geometry and the station clock are already removed.


ON_TIME_S = 0.5  # a link or a receiver that is tagged no later than this after an epoch belongs to that epoch


@dataclass(frozen=True)
class Earlier:
    """Samples that share an epoch and a column of a table with a later one. All shapes are (sample,)."""

    epoch: Ints
    column: Ints
    age_s: Floats
    offset_ns: Floats

    __repr__ = brief_repr


@dataclass(frozen=True)
class Crosslinks:
    """Two-way offsets X_AB / 2 (Eq. 4): clock a minus clock b, plus errors."""

    satellite_a: Ints  # (link,) index into Observations.satellites
    satellite_b: Ints  # (link,)
    cross_plane: Flags  # (link,)
    offset_ns: Floats  # (epoch, link), NaN where there is none
    uwp_ns: Floats | None = None  # (epoch, link), with an unknown constant for each arc
    arc: Ints | None = None  # (epoch, link); a change starts a new arc
    age_s: Floats | None = None  # (epoch, link) how long before its epoch each sample was taken; without it, zero
    earlier: Earlier | None = None

    __repr__ = brief_repr


@dataclass(frozen=True)
class Downlinks:
    """Residuals δD (Eq. 2): station bias *minus* signal time. Sorted by station, satellite and time."""

    time_s: Floats  # (sample,) from the first epoch
    station: Ints  # (sample,) index into Observations.stations
    satellite: Ints  # (sample,)
    residual_ns: Floats  # (sample,)
    phase_ns: Floats | None = None  # (sample,) with an unknown constant for each pass; NaN if missing
    holdover_ns: Floats | None = None  # (sample,) 1σ that the station clock has gained without GPS
    obliquity: Floats | None = None  # (sample,) 1 / sin(elevation)
    sigma_ns: Floats | None = None  # (sample,) white noise, where the station states it; NaN elsewhere

    __repr__ = brief_repr


@dataclass(frozen=True)
class Onboard:
    """Each satellite's clock minus GNSS time, as measured by its on-board receiver."""

    satellite: Ints  # (receiver,) index into Observations.satellites
    offset_ns: Floats  # (epoch, receiver), NaN where there is none
    age_s: Floats | None = None  # as for crosslinks, as is the next
    earlier: Earlier | None = None

    __repr__ = brief_repr


@dataclass(frozen=True)
class Commands:
    """Known changes of the satellites' clocks. All shapes are (command,), and the order does not matter."""

    time_s: Floats  # from the first epoch. A measurement at this very time already shows the command.
    satellite: Ints  # index into Observations.satellites
    step_ns: Floats  # the change of phase
    rate_ns_per_s: Floats  # the change of frequency
    step_sigma_ns: Floats | None = None  # 1σ of the error in executing the step; zero if None
    rate_sigma_ns_per_s: Floats | None = None  # the same for the change of frequency

    __repr__ = brief_repr

    @property
    def sigmas(self) -> list[Floats]:
        """The 1σ execution errors of the step and of the change of frequency, with zeros in place of None."""
        given = self.step_sigma_ns, self.rate_sigma_ns_per_s
        return [np.zeros(len(self.time_s)) if sigma is None else sigma for sigma in given]

    @property
    def is_uncertain(self) -> Flags:
        return np.logical_or(*self.sigmas)

    def select(self, rows: Flags, start_s: float = 0.0) -> "Commands":
        """Returns the selected commands, with their times counted from `start_s`."""
        return select_rows(self, rows, start_s)


def obliquity_at(elevation_deg: Floats) -> Floats:
    return 1.0 / np.sin(np.radians(np.maximum(elevation_deg, 1.0)))


class LinkRow(NamedTuple):
    sv_a: str
    sv_b: str
    cross_plane: bool
    offset_ns: float
    uwp_ns: float
    arc: int | None
    gps_s: float  # NaN if it is of the epoch


class DownlinkRow(NamedTuple):
    station: str
    sv: str
    gps_s: float
    residual_ns: float
    phase_ns: float
    holdover_ns: float
    elevation_deg: float
    sigma_ns: float


class OnboardRow(NamedTuple):
    sv: str
    offset_ns: float
    gps_s: float


class CommandRow(NamedTuple):
    sv: str
    gps_s: float
    step_ns: float
    rate_ns_per_s: float
    step_sigma_ns: float
    rate_sigma_ns_per_s: float


class EpochRows(NamedTuple):
    """The same measurements for a single epoch, by label. A value that is missing is NaN."""

    crosslinks: list[LinkRow]
    downlinks: list[DownlinkRow]
    onboard: list[OnboardRow]


# --- The periodic part of relativity in each satellite's clock. It is known from the orbit, so no filter estimates it.


@dataclass(frozen=True)
class Relativity:
    """A sum of cosines for each satellite, which holds at any time near the span that it was fitted to."""

    terms: Floats  # (satellite, term, 3): amplitude in ns, period in s, and the GPS time of a peak

    def at(self, gps_s: Floats) -> Floats:
        """(time, satellite) in ns."""
        total_ns = np.zeros((len(gps_s), len(self.terms)))
        for amplitude_ns, period_s, peak_gps_s in self.terms.transpose(1, 2, 0):
            if amplitude_ns.any():
                cycles = (gps_s[:, None] - peak_gps_s) / np.where(amplitude_ns != 0.0, period_s, 1.0)
                # Single precision is many times faster, and is good to 1e-7 of the amplitude within one cycle.
                total_ns += amplitude_ns * np.cos((2.0 * np.pi * (cycles - np.rint(cycles))).astype(np.float32))
        return total_ns


# --- Finding passes in downlink samples, and fitting a line to each.


LONGEST_FIT_S = 900.0  # a line does not fit a clock for longer, so the passes of high orbits are cut into pieces
FEWEST_SAMPLES = 4
_CLIP_SIGMAS = 5.0
_MAD_TO_SIGMA = 1.4826
_PHASE_JUMP_NS = 20.0
_SPARSE_S = 60.0  # a station whose samples are further apart keeps means, not raw samples


@dataclass(frozen=True)
class Passes:
    """One line fit for each pass, in the order in which they become known. All shapes are (pass,)."""

    station: Ints
    satellite: Ints
    first: Ints  # the pass is Downlinks[first:stop]
    stop: Ints
    start_s: Floats
    middle_s: Floats  # mean time of the samples used, where bias and rate are uncorrelated
    ready_epoch: Ints  # the first epoch at which a real-time filter may use the pass
    residual_ns: Floats  # δD at `middle_s`
    sigma_ns: Floats  # formal, from the scatter about the line; for a pass of one value, as stated or assumed
    rate_ns_per_s: Floats
    rate_sigma_ns_per_s: Floats
    phase_rate_ns_per_s: Floats  # NaN without phase
    holdover_ns: Floats

    __repr__ = brief_repr

    def __len__(self) -> int:
        return len(self.station)


def find_passes(downlinks: Downlinks, assumptions: Assumptions, step_s: float) -> Passes:
    fitted = _fitted_passes(downlinks, assumptions, step_s)
    lone = _lone_values(downlinks, fitted)
    if not len(lone):
        return fitted
    both = fitted, _single_value_passes(downlinks, lone, assumptions, step_s)
    order = np.argsort(np.concatenate([each.ready_epoch for each in both]), kind="stable")
    return Passes(*(np.concatenate([getattr(each, field.name) for each in both])[order] for field in fields(Passes)))


def _lone_values(downlinks: Downlinks, fitted: Passes) -> Ints:
    """The samples that are in no fitted pass, at stations that record only one value for each pass or track."""
    station = downlinks.station
    satellite = downlinks.satellite
    close = (np.diff(downlinks.time_s) <= _SPARSE_S) & (station[1:] == station[:-1]) & (satellite[1:] == satellite[:-1])
    counts = np.bincount(station)
    sparse = 2 * np.bincount(station[1:][close], minlength=len(counts)) < counts
    if not sparse.any():
        return np.zeros(0, np.int64)
    lone = sparse[station]
    for first, stop in zip(fitted.first, fitted.stop, strict=True):
        lone[first:stop] = False
    return np.flatnonzero(lone)


def _single_value_passes(downlinks: Downlinks, sample: Ints, assumptions: Assumptions, step_s: float) -> Passes:
    time_s = downlinks.time_s[sample]
    count = len(sample)
    stated_ns = np.full(count, np.nan) if downlinks.sigma_ns is None else downlinks.sigma_ns[sample]
    return Passes(
        station=downlinks.station[sample].astype(np.int64),
        satellite=downlinks.satellite[sample].astype(np.int64),
        first=sample,
        stop=sample + 1,
        start_s=time_s,
        middle_s=time_s,
        ready_epoch=_ready_epoch(time_s, assumptions, step_s),
        residual_ns=downlinks.residual_ns[sample],
        sigma_ns=np.where(np.isnan(stated_ns), assumptions.downlink_noise_ns, stated_ns),
        rate_ns_per_s=np.zeros(count),
        rate_sigma_ns_per_s=np.full(count, np.inf),
        phase_rate_ns_per_s=np.full(count, np.nan),
        holdover_ns=np.zeros(count) if downlinks.holdover_ns is None else downlinks.holdover_ns[sample],
    )


def _ready_epoch(last_s: Floats, assumptions: Assumptions, step_s: float) -> Ints:
    """The end of a pass is known only once the silence after it has lasted."""
    return np.floor((last_s + assumptions.pass_gap_s) / step_s).astype(np.int64) + 1


def _fitted_passes(downlinks: Downlinks, assumptions: Assumptions, step_s: float) -> Passes:
    time_s = downlinks.time_s
    first, stop = _split(time_s, downlinks.station, downlinks.satellite, assumptions.pass_gap_s)
    keep = time_s[stop - 1] - time_s[first] >= assumptions.shortest_pass_s - 1e-6
    first = first[keep]
    stop = stop[keep]
    phase_rate = np.full(len(first), np.nan)
    if downlinks.phase_ns is not None:
        for index in range(len(first)):
            span = slice(first[index], stop[index])
            skip, phase_rate[index] = _phase_tail(time_s[span], downlinks.phase_ns[span])
            first[index] += skip
    ready_epoch = _ready_epoch(time_s[stop - 1], assumptions, step_s)
    order = np.argsort(ready_epoch, kind="stable")
    order = order[(stop - first)[order] >= FEWEST_SAMPLES]
    first = first[order]
    stop = stop[order]
    middle_s, residual, sigma, rate, rate_sigma = fit_lines(time_s, downlinks.residual_ns, first, stop)
    holdover = np.zeros(len(first))
    if downlinks.holdover_ns is not None:
        holdover[:] = [downlinks.holdover_ns[a:b].mean() for a, b in zip(first, stop, strict=True)]
    return Passes(
        station=downlinks.station[first].astype(np.int64),
        satellite=downlinks.satellite[first].astype(np.int64),
        first=first,
        stop=stop,
        start_s=time_s[first],
        middle_s=middle_s,
        ready_epoch=ready_epoch[order],
        residual_ns=residual,
        sigma_ns=sigma,
        rate_ns_per_s=rate,
        rate_sigma_ns_per_s=rate_sigma,
        phase_rate_ns_per_s=phase_rate[order],
        holdover_ns=holdover,
    )


def _split(time_s: Floats, station: Ints, satellite: Ints, gap_s: float) -> tuple[Ints, Ints]:
    if not len(time_s):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    breaks = (np.diff(time_s) > gap_s) | (station[1:] != station[:-1]) | (satellite[1:] != satellite[:-1])
    edges = np.concatenate([[0], np.flatnonzero(breaks) + 1, [len(time_s)]])
    cuts = [edges]
    for index in np.flatnonzero(time_s[edges[1:] - 1] - time_s[edges[:-1]] >= LONGEST_FIT_S):
        times = time_s[edges[index] : edges[index + 1]]
        cuts.append(edges[index] + 1 + np.flatnonzero(np.diff((times - times[0]) // LONGEST_FIT_S)))
    edges = np.unique(np.concatenate(cuts))
    return edges[:-1], edges[1:]


def _phase_tail(time_s: Floats, phase_ns: Floats) -> tuple[int, float]:
    """Where the part after the last phase jump (a clock adjustment) starts, and the phase slope there."""
    have = np.flatnonzero(np.isfinite(phase_ns))
    if len(have) < FEWEST_SAMPLES:
        return 0, np.nan
    intervals_s = np.diff(time_s[have])
    changes_ns = np.diff(phase_ns[have])
    surprise_ns = np.abs(changes_ns - np.median(changes_ns / intervals_s) * intervals_s)
    jumps = np.flatnonzero(surprise_ns > _PHASE_JUMP_NS + 10.0 * np.median(surprise_ns))
    if len(jumps):
        # A slope from part of a pass does not average the geometry's errors as a whole one does.
        return int(have[jumps[-1] + 1]), np.nan
    return 0, float(np.polyfit(time_s[have] - time_s[0], phase_ns[have], 1)[0])


@kernel
def fit_lines(time_s: Floats, value_ns: Floats, first: Ints, stop: Ints) -> Floats:
    """Least-squares lines that ignore gross outliers.

    Each is v = a + b (t − t̄) over the n samples within 5σ of the fit before. With s the scatter about the line:

        a = ⟨v⟩, with σ = s / √n        b = Σ (t − t̄) v / Σ (t − t̄)², with σ = s / √Σ (t − t̄)²

    A line is fitted to each `first:stop` of the samples. The result is (5, line): t̄, a, its σ, b, its σ.
    """
    fits = np.empty((5, len(first)))
    for index in range(len(first)):
        times = time_s[first[index] : stop[index]]
        values = value_ns[first[index] : stop[index]]
        # Medians of a few dozen samples give a start that outliers cannot move.
        few = values[:: max(1, len(values) // 48)].copy()
        middle = times[0]
        level = median(few)
        slope = 0.0
        for sample in range(len(few)):
            few[sample] = abs(few[sample] - level)
        limit = 2.0 * _CLIP_SIGMAS * _MAD_TO_SIGMA * median(few) + 1e-6
        if len(values) < 12:
            limit = np.inf  # too few to tell an outlier from chance
        for _ in range(2):
            count = sum_t = sum_v = sum_tt = sum_tv = sum_vv = 0.0
            for sample in range(len(values)):
                t = times[sample] - middle
                v = values[sample] - level - slope * t
                if abs(v) <= limit:
                    count += 1.0
                    sum_t += t
                    sum_v += v
                    sum_tt += t * t
                    sum_tv += t * v
                    sum_vv += v * v
            spread = sum_tt - sum_t * sum_t / count
            slope_change = (sum_tv - sum_t * sum_v / count) / spread
            scatter = np.sqrt(
                max(sum_vv - sum_v * sum_v / count - slope_change * slope_change * spread, 0.0) / (count - 2.0)
            )
            middle += sum_t / count
            level += (slope * sum_t + sum_v) / count
            slope += slope_change
            limit = _CLIP_SIGMAS * scatter + 1e-6
        fits[0, index] = middle
        fits[1, index] = level
        fits[2, index] = scatter / np.sqrt(count)
        fits[3, index] = slope
        fits[4, index] = scatter / np.sqrt(spread)
    return fits


# --- Everything that a filter is given.


_Table = TypeVar("_Table", Crosslinks, Onboard)
_Rows = TypeVar("_Rows")


@dataclass(frozen=True)
class Observations:
    """Reduced measurements on a grid of epochs. Arrays are read-only, as filters share them."""

    start_gps_s: float  # the first epoch, in seconds of GPS time from 1980-01-06
    step_s: float
    satellites: tuple[str, ...]
    stations: tuple[str, ...]
    calibrated: tuple[str, ...]  # stations whose hardware bias has been measured and removed
    crosslinks: Crosslinks
    downlinks: Downlinks
    assumptions: Assumptions = field(default_factory=Assumptions)
    onboard: Onboard | None = None
    relativity: Relativity | None = None  # still in the measurements; None if it is not, or is not known
    defaults: str | None = None  # "iridium" or "gnss", if a folder left assumptions to that system's defaults
    commands: Commands | None = None  # their effect is still in the measurements
    passes: Passes = field(init=False)

    __repr__ = brief_repr

    def __post_init__(self) -> None:
        for record in filter(None, (self.crosslinks, self.downlinks, self.onboard, self.relativity, self.commands)):
            _lock(record)
        object.__setattr__(self, "passes", find_passes(self.downlinks, self.assumptions, self.step_s))
        _lock(self.passes)

    @property
    def time_s(self) -> Floats:
        """(epoch,) seconds from the first epoch."""
        return np.arange(len(self.crosslinks.offset_ns)) * self.step_s

    def until(self, epoch: int) -> "Observations":
        """The observations up to `epoch`. From them, a real-time filter gives the same estimates up to that epoch."""
        return replace(
            self,
            crosslinks=between_epochs(self.crosslinks, 0, epoch + 1),
            downlinks=select_rows(self.downlinks, self.downlinks.time_s <= epoch * self.step_s),
            onboard=self.onboard and between_epochs(self.onboard, 0, epoch + 1),
            commands=self.commands and self.commands.select(self.commands.time_s <= epoch * self.step_s),
        )


def between_epochs(table: _Table, first: int, stop: int) -> _Table:
    """The epochs from `first` up to `stop`, renumbered from zero."""
    by_epoch = {name: getattr(table, name, None) for name in ("offset_ns", "uwp_ns", "arc", "age_s")}
    earlier = table.earlier
    if earlier is not None:
        kept = (earlier.epoch >= first) & (earlier.epoch < stop)
        earlier = Earlier(**_select(vars(earlier) | {"epoch": earlier.epoch - first}, kept))
    return replace(table, earlier=earlier, **_select(by_epoch, slice(first, stop)))


def select_rows(table: _Rows, rows: Flags, start_s: float = 0.0) -> _Rows:
    """These rows of a dataclass of columns, with its column `time_s` counted from `start_s`."""
    columns = _select(vars(table), rows)
    return type(table)(**columns | {"time_s": columns["time_s"] - start_s})


def _select(arrays: dict[str, Any], rows: Any) -> dict[str, Any]:
    return {name: array[rows] for name, array in arrays.items() if array is not None}


def _lock(record: Any) -> None:
    for column in fields(record):
        value = getattr(record, column.name)
        if isinstance(value, Earlier):
            _lock(value)
        elif value is not None:
            value.flags.writeable = False
