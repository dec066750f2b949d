"""Finding passes in downlink samples, and fitting a line to each."""

from dataclasses import dataclass, fields

import numpy as np

from estimator.assumptions import Assumptions
from estimator.measurements import Downlinks
from estimator.support.arrays import Floats, Ints
from estimator.support.brief import brief_repr
from estimator.support.compiled import kernel
from estimator.support.selection import median

LONGEST_FIT_S = 900.0  # a clock is no line for longer, so high orbits' passes are cut in pieces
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
    fitted = _fitted(downlinks, assumptions, step_s)
    lone = _lone_values(downlinks, fitted)
    if not len(lone):
        return fitted
    both = fitted, _one_each(downlinks, lone, assumptions, step_s)
    order = np.argsort(np.concatenate([each.ready_epoch for each in both]), kind="stable")
    return Passes(*(np.concatenate([getattr(each, field.name) for each in both])[order] for field in fields(Passes)))


def _lone_values(downlinks: Downlinks, fitted: Passes) -> Ints:
    """Samples in no fit, at stations that keep one value for a pass or a track."""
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


def _one_each(downlinks: Downlinks, sample: Ints, assumptions: Assumptions, step_s: float) -> Passes:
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


def _fitted(downlinks: Downlinks, assumptions: Assumptions, step_s: float) -> Passes:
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
            tilt = (sum_tv - sum_t * sum_v / count) / spread
            scatter = np.sqrt(max(sum_vv - sum_v * sum_v / count - tilt * tilt * spread, 0.0) / (count - 2.0))
            middle += sum_t / count
            level += (slope * sum_t + sum_v) / count
            slope += tilt
            limit = _CLIP_SIGMAS * scatter + 1e-6
        fits[0, index] = middle
        fits[1, index] = level
        fits[2, index] = scatter / np.sqrt(count)
        fits[3, index] = slope
        fits[4, index] = scatter / np.sqrt(spread)
    return fits
