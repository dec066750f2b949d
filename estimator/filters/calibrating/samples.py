"""From numbered measurements to the filter's samples, each of which belongs to a channel.

Downlinks may come far more often than epochs. Those of one track and one epoch become one sample, their edited mean.
"""

from typing import Any, NamedTuple

import numpy as np

from estimator.filters.calibrating.layout import CHANNEL, Layout
from estimator.filters.calibrating.model import FACTORS, NEVER, RESOLUTION_NS, SYSTEM_TIME, Factor, Kind, StateModel
from estimator.support.arrays import Floats, Ints, blanked
from estimator.support.compiled import in_place, kernel
from estimator.support.numerics import upper_median

USED, HELD, DROPPED = range(3)  # a sample is held back from its normal point while it may be an outlier
SAMPLE = np.dtype(
    [
        ("epoch", "i8"),  # the first that may use it
        ("time", "f8"),  # its own, in epochs
        ("value_ns", "f8"),
        ("stated_ns2", "f8"),  # its white noise if the data state that, and otherwise zero
        ("variance_ns2", "f8"),  # its white noise as the filter has used it
        ("factors", "f4", FACTORS),
        ("max_gap", "f4"),  # a longer silence after it ends its channel
        ("scatter_ns2", "f4"),  # the white noise of one of its measurements, from their second differences
        ("count", "f4"),  # of the measurements in it
        ("channel", "i4"),
        ("level", "i2"),  # the number of its level of white noise
        ("status", "i1"),
    ],
    align=True,
)
# The latest measurement of a link or a receiver, or between a station and a satellite.
SOURCE = np.dtype(
    [
        *((name, "i8") for name in ("channel", "carrier", "arc")),
        *((name, "f8") for name in ("first", "last", "max_gap", "value_ns")),
        *((name, "f8") for name in ("changes", "repeats")),  # how often its value has changed, and has not
        ("run", "f8"),  # of repeats since the last change
    ],
    align=True,
)

# Real downlinks are up to ten times noisier near the horizon, so each station has a noise level for each band.
_BAND_OBLIQUITIES = (1.5, 2.5, 4.0)
BANDS = len(_BAND_OBLIQUITIES) + 1
STATION_LEVELS = len(Kind)  # the levels before these are by kind of channel
_TYPICAL_OBLIQUITY = 3.0  # where no elevation is given
_SHELL_RATIO = 6371.0 / (6371.0 + 350.0)  # the ionosphere is taken as a thin shell at 350 km
_SHELL_MEAN, _SHELL_RMS = 1.8, 0.55  # of its mapping function, over the sky above 10°
_GAP_INTERVALS = 3.0  # end a track, if they also last a fifth of a pass. A quarter of an orbit ends any track.
_FROZEN_PROBABILITY = 0.01  # the least chance of a run
FEWEST_TO_EDIT = 5
_EDIT_DEVIATIONS = 7.0  # median absolute deviations, which is 4.7σ. Ten samples give only a rough deviation.


class Measurements(NamedTuple):
    """Of consecutive epochs. `edges` (epoch + 1,) index the links and receivers, and so on for the downlinks."""

    links: np.ndarray  # of inbox.LINK_ROW
    edges: Ints
    downlinks: np.ndarray  # of inbox.DOWNLINK_ROW
    downlink_edges: Ints


class _SamplingSetup(NamedTuple):
    """What the kernels need of the model. Times are in epochs."""

    step_s: float
    orbit_epochs: float
    pass_epochs: float
    along_track_axes: Floats
    carrier_ns2: float
    elevation_bias: bool  # whether it is modelled where elevations are given


class Sampler:
    """Decides where a track or an arc of UWP begins, which depends only on the times and labels of the data."""

    def __init__(self, model: StateModel) -> None:
        self.ends = np.zeros((0, 3), np.int64)  # a, b and kind of each link and receiver
        self.links = np.zeros(0, SOURCE)
        self.pairs = np.zeros((0, 0), SOURCE)  # (station, satellite)
        # The sum and the count of the elevation factor so far. It starts from a mean of zero, with ten passes' weight.
        self.elevation_mean = np.array([0.0, 10.0 * model.pass_epochs])
        # The errors of a carrier are not those of the code, and are as slow as multipath.
        carrier_ns2 = max(model.multipath_ns2 * max(model.multipath_epochs, 1.0), model.assumed.uwp_noise_ns**2)
        # An assumed ionosphere has the shape of the elevation bias already.
        no_ionosphere = not (model.assumed.ionosphere_ns or model.assumed.ionosphere_daily_ns)
        self._setup = _SamplingSetup(
            model.step_s,
            model.orbit_epochs,
            model.pass_epochs,
            model.along_track_axes,
            max(carrier_ns2, RESOLUTION_NS**2),
            no_ionosphere,
        )

    def enrol(self, satellites: Ints, stations: Ints, links: Ints, ends: Ints) -> None:
        self.ends = blanked(self.ends, links)
        self.ends[links] = ends
        self.links = blanked(self.links, links)
        self.pairs = blanked(blanked(self.pairs, stations), satellites, axis=1)
        for table, new in ((self.links, links), (self.pairs, stations), (self.pairs.T, satellites)):
            table["last"][new] = NEVER
            table["channel"][new] = table["carrier"][new] = -1

    def samples(self, layout: Layout, given: Measurements, first: int) -> tuple[np.ndarray, bool]:
        """In order of epoch from `first`. It adds the channels that begin to the layout, and says if there are any."""
        phased = np.count_nonzero(np.isfinite(given.downlinks["phase_ns"]))
        # Memory that is never written to costs nothing.
        samples = np.zeros(len(given.links) + len(given.downlinks) + phased, SAMPLE)
        new = np.empty(len(samples), CHANNEL)
        known = len(layout.channels)
        count, begun = _sample(
            *given, first, self.ends, self.links, self.pairs, self.elevation_mean, self._setup, known, samples, new
        )
        samples = samples[:count]
        if begun:
            new = new[:begun]
            carriers = new["kind"] == Kind.CARRIER
            numbers = np.append(np.arange(known + begun), -1)
            numbers[known:-1][~carriers] = layout.add_channels(new[~carriers])
            new["owner"] = numbers[new["owner"]]
            numbers[known:-1][carriers] = layout.add_channels(new[carriers])
            for column in (samples["channel"], self.links["channel"], self.pairs["channel"], self.pairs["carrier"]):
                column[:] = numbers[column]
        return samples, begun > 0


def along_track_factors(model: StateModel, age: Floats) -> Floats:
    """(time, 2) at these epochs since the start of a track."""
    angle = 2.0 * np.pi * age / model.orbit_epochs
    return np.column_stack([np.cos(angle), np.sin(angle)]) @ model.along_track_axes


@kernel
def _sample(
    links: np.ndarray,
    edges: Ints,
    downlinks: np.ndarray,
    downlink_edges: Ints,
    first: int,
    ends: Ints,
    sources: np.ndarray,
    pairs: np.ndarray,
    elevation_mean: Floats,
    setup: _SamplingSetup,
    known: int,
    samples: np.ndarray,
    new: np.ndarray,
) -> tuple[int, int]:
    """Fills `samples` and `new`, and returns their counts. New channels are numbered from `known`."""
    count = begun = 0
    following = np.empty(len(downlinks), np.int64)  # the next downlink of the same pair and epoch
    latest = np.full(pairs.shape, -1)
    starts = np.empty(len(downlinks), np.int64)
    own = np.empty(len(downlinks), np.int64)
    work = np.empty(len(downlinks))
    for row in range(len(edges) - 1):
        for link in links[edges[row] : edges[row + 1]]:
            source = sources[link["channel"]]
            a, b, kind = ends[link["channel"], 0], ends[link["channel"], 1], ends[link["channel"], 2]
            gap = link["time"] - source["last"]
            if source["channel"] < 0 or gap > source["max_gap"] or link["arc"] != source["arc"]:
                source["channel"] = known + begun
                begun += _open_channel(new[begun], a, b, kind, -1, -1, link["time"])
            source["max_gap"] = max_gap(gap, setup) if kind == Kind.UWP else np.inf
            source["last"] = link["time"]
            source["arc"] = link["arc"]
            _set_sample(samples[count], first + row, link["time"], link["value_ns"], source, source["channel"], kind)
            count += 1

        tracks = 0
        for index in range(downlink_edges[row], downlink_edges[row + 1]):
            before = latest[downlinks[index]["station"], downlinks[index]["satellite"]]
            latest[downlinks[index]["station"], downlinks[index]["satellite"]] = index
            following[index] = -1
            if before < downlink_edges[row]:
                starts[tracks] = index
                tracks += 1
            else:
                following[before] = index
        centre = elevation_mean[0] / elevation_mean[1]
        for index in starts[:tracks]:
            station, satellite = downlinks[index]["station"], downlinks[index]["satellite"]
            source = pairs[station, satellite]
            kept = _collect_unfrozen(downlinks, index, following, source, own)
            if not kept:
                continue
            earliest = latest_time = downlinks[own[0]]["time_s"] / setup.step_s
            for each in own[:kept]:
                earliest = min(earliest, downlinks[each]["time_s"] / setup.step_s)
                latest_time = max(latest_time, downlinks[each]["time_s"] / setup.step_s)
            kept = _reject_outliers(downlinks, own, kept, work)
            sample = samples[count]
            count += 1
            _average(downlinks, own[:kept], setup.step_s, sample)
            gap = sample["time"] - source["last"]
            if source["channel"] < 0 or gap > source["max_gap"]:
                source["channel"] = known + begun
                source["carrier"] = -1
                source["first"] = earliest
                begun += _open_channel(new[begun], satellite, SYSTEM_TIME, Kind.TRACK, station, -1, earliest)
            source["max_gap"] = max_gap((latest_time - earliest) / (kept - 1) if kept > 1 else gap, setup)
            source["last"] = max(source["last"], sample["time"])
            _set_sample(sample, first + row, sample["time"], sample["value_ns"], source, source["channel"], Kind.TRACK)
            sample["count"] = kept
            elevation_mean[0] += _set_factors(sample, station, sample["time"] - source["first"], centre, setup)
            elevation_mean[1] += 1.0
            if _average_carrier(downlinks, own[:kept], sample, samples, count, setup):
                if source["carrier"] < 0:
                    source["carrier"] = known + begun
                    begun += _open_channel(
                        new[begun], satellite, SYSTEM_TIME, Kind.CARRIER, station, source["channel"], earliest
                    )
                samples[count]["channel"] = source["carrier"]
                count += 1
    return count, begun


@in_place
def _open_channel(channel: np.void, a: int, b: int, kind: int, station: int, owner: int, time: float) -> int:
    channel["a"] = a
    channel["b"] = b
    channel["kind"] = kind
    channel["station"] = station
    channel["owner"] = owner
    channel["first"] = time
    channel["max_gap"] = np.inf
    channel["interval"] = channel["update_interval"] = channel["count"] = channel["time_sum"] = 0.0
    channel["failures"] = channel["miss_ns2"] = 0.0
    return 1


@in_place
def max_gap(interval: Any, model: Any) -> Any:
    """It is rounded as a sample stores it, so that the filter ends a channel exactly when the sampler would."""
    return np.float32(
        np.minimum(np.maximum(_GAP_INTERVALS * interval, model.pass_epochs / 5.0), model.orbit_epochs / 4.0)
    )


@in_place
def _set_sample(
    sample: np.void, epoch: int, time: float, value_ns: float, source: np.void, channel: int, kind: int
) -> None:
    sample["epoch"] = epoch
    sample["time"] = time
    sample["value_ns"] = value_ns
    sample["max_gap"] = source["max_gap"]
    sample["channel"] = channel
    sample["level"] = kind
    sample["count"] = 1.0
    sample["factors"][Factor.ONE.value] = 1.0


@in_place
def _collect_unfrozen(downlinks: np.ndarray, index: int, following: Ints, source: np.void, own: Ints) -> int:
    """Lists a pair's downlinks in `own`, but not those of a frozen receiver.

    That is one whose value has varied, and now repeats for longer than its rounding has made plausible so far.
    """
    count = 0
    while index >= 0:
        value_ns = downlinks[index]["residual_ns"]
        # A rounded value mostly changes and then changes back, which ends only one long run.
        log_chance = np.log((source["repeats"] + 1.0) / (source["repeats"] + source["changes"] / 2.0 + 2.0))
        longest_run = np.log(_FROZEN_PROBABILITY) / log_chance if source["changes"] else np.inf
        if value_ns == source["value_ns"]:
            source["run"] += 1.0
        elif source["channel"] >= 0:
            source["changes"] += 1.0
            source["repeats"] += min(source["run"], longest_run)
            source["run"] = 0.0
        if source["run"] <= longest_run:
            own[count] = index
            count += 1
        source["value_ns"] = value_ns
        index = following[index]
    return count


@in_place
def _reject_outliers(downlinks: np.ndarray, own: Ints, count: int, work: Floats) -> int:
    """Keeps the downlinks that are near their median at the front of `own`, and returns their count."""
    if count < FEWEST_TO_EDIT:
        return count
    for i in range(count):
        work[i] = downlinks[own[i]]["residual_ns"]
    middle_ns = upper_median(work[:count])
    for i in range(count):
        work[i] = abs(work[i] - middle_ns)
    limit_ns = _EDIT_DEVIATIONS * upper_median(work[:count])
    kept = 0
    for i in range(count):
        own[kept] = own[i]
        kept += abs(downlinks[own[i]]["residual_ns"] - middle_ns) <= limit_ns
    return kept


@in_place
def _average(downlinks: np.ndarray, own: Ints, step_s: float, sample: np.void) -> None:
    """The obliquity is NaN, and the stated variance is zero, unless every downlink gives it."""
    time_s = value_ns = stated_ns2 = obliquity = holdover_ns = 0.0
    for index in own:
        time_s += downlinks[index]["time_s"] - downlinks[own[0]]["time_s"]
        value_ns += downlinks[index]["residual_ns"]
        stated_ns2 += downlinks[index]["sigma_ns"] ** 2
        obliquity += downlinks[index]["obliquity"]
        holdover_ns += downlinks[index]["holdover_ns"]
    scatter_ns2 = 0.0
    for i in range(len(own) - 2):
        early, middle, late = downlinks[own[i]], downlinks[own[i + 1]], downlinks[own[i + 2]]
        f = (
            (middle["time_s"] - early["time_s"]) / (late["time_s"] - early["time_s"])
            if early["time_s"] < middle["time_s"] < late["time_s"]
            else 0.5
        )
        off_ns = middle["residual_ns"] - (1.0 - f) * early["residual_ns"] - f * late["residual_ns"]
        scatter_ns2 += off_ns**2 / (1.0 + f**2 + (1.0 - f) ** 2) / (len(own) - 2)
    sample["scatter_ns2"] = scatter_ns2
    sample["time"] = (downlinks[own[0]]["time_s"] + time_s / len(own)) / step_s
    sample["value_ns"] = value_ns / len(own)
    sample["stated_ns2"] = stated_ns2 / len(own) ** 2 if stated_ns2 > 0.0 else 0.0
    sample["factors"][Factor.TROPOSPHERE.value] = obliquity / len(own)
    sample["factors"][Factor.HOLDOVER.value] = holdover_ns / len(own)


@in_place
def _set_factors(sample: np.void, station: int, age: float, centre: float, setup: _SamplingSetup) -> float:
    """Returns the elevation factor before `centre` was taken off it. Errors have no mean, so the factor has none."""
    factors = sample["factors"]
    obliquity = factors[Factor.TROPOSPHERE.value]
    has_elevation = not np.isnan(obliquity)
    sample["level"] = STATION_LEVELS + BANDS * station
    for edge in _BAND_OBLIQUITIES:
        sample["level"] += obliquity > edge
    obliquity = obliquity if has_elevation else _TYPICAL_OBLIQUITY
    shell = 1.0 / np.sqrt(1.0 - _SHELL_RATIO**2 * (1.0 - 1.0 / obliquity**2))
    # Without elevations, the age of the track stands in for them. Both forms have a mean of 0 and an rms of 1.
    by_age = (2.0 / np.pi - np.sin(np.pi * age / setup.pass_epochs)) / np.sqrt(0.5 - 4.0 / np.pi**2)
    elevation = (shell - _SHELL_MEAN) / _SHELL_RMS if has_elevation else by_age
    factors[Factor.TROPOSPHERE.value] = obliquity
    factors[Factor.IONOSPHERE.value] = shell
    factors[Factor.ELEVATION.value] = (elevation - centre) * (setup.elevation_bias or not has_elevation)
    angle = 2.0 * np.pi * age / setup.orbit_epochs
    for i in range(2):
        axes = setup.along_track_axes
        factors[Factor.ALONG_TRACK.value + i] = np.cos(angle) * axes[0, i] + np.sin(angle) * axes[1, i]
    return elevation


@in_place
def _average_carrier(
    downlinks: np.ndarray, own: Ints, code: np.void, samples: np.ndarray, place: int, setup: _SamplingSetup
) -> bool:
    """Writes a sample of the carrier phase at `place`, if there is one. The ionosphere has the other sign in it."""
    count = time_s = value_ns = 0.0
    for index in own:
        if np.isfinite(downlinks[index]["phase_ns"]):
            count += 1.0
            time_s += downlinks[index]["time_s"]
            value_ns += downlinks[index]["phase_ns"]
    if not count:
        return False
    samples[place] = code
    sample = samples[place]
    sample["time"] = time_s / count / setup.step_s
    sample["value_ns"] = value_ns / count
    sample["stated_ns2"] = setup.carrier_ns2
    sample["level"] = Kind.CARRIER
    sample["factors"][Factor.IONOSPHERE.value] *= -1.0
    sample["factors"][Factor.ELEVATION.value] = 0.0
    return True
