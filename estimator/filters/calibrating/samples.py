"""Conversion of numbered measurements to samples, each of which belongs to a channel.

Downlinks may arrive far more often than epochs. Those of one track and one epoch become one sample, which is their mean
after outliers have been removed.
"""

from typing import Any, NamedTuple

import numpy as np

from estimator.filters.calibrating.layout import CHANNEL, Layout
from estimator.filters.calibrating.model import FACTORS, NEVER, RESOLUTION_NS, SYSTEM_TIME, Factor, Kind, StateModel
from estimator.support.arrays import Floats, Ints, blanked
from estimator.support.compiled import in_place, kernel
from estimator.support.numerics import upper_median

USED, HELD, DROPPED = range(3)  # the status of a sample. It is held out of any mean while it may be an outlier.
SAMPLE = np.dtype(
    [
        ("epoch", "i8"),  # the first epoch that may use it
        ("time", "f8"),  # the time of the measurement, in epochs
        ("value_ns", "f8"),
        ("stated_ns2", "f8"),  # its white noise variance if the data state it, and otherwise zero
        ("variance_ns2", "f8"),  # the white noise variance R that the filter has given it
        ("factors", "f4", FACTORS),
        ("max_gap", "f4"),  # a longer gap after it ends its channel
        ("scatter_ns2", "f4"),  # the white noise variance of one measurement, from second differences
        ("count", "f4"),  # the number of measurements in its mean
        ("channel", "i4"),
        ("level", "i2"),  # the index of its white noise level, as in noise.LEVEL
        ("status", "i1"),
    ],
    align=True,
)
# The latest measurement of a source, which is a link, a receiver, or a pair of a station and a satellite.
SOURCE = np.dtype(
    [
        *((name, "i8") for name in ("channel", "carrier", "arc")),
        *((name, "f8") for name in ("first", "last", "max_gap", "value_ns")),
        *((name, "f8") for name in ("changes", "repeats")),  # how often its value has changed, and has not
        ("run", "f8"),  # the number of repeats since the last change
    ],
    align=True,
)

# Real downlinks are up to ten times noisier near the horizon, so each station has a noise level for each band of
# elevation. The edges are at about 42°, 24° and 14° (chosen).
_BAND_OBLIQUITIES = (1.5, 2.5, 4.0)
BANDS = len(_BAND_OBLIQUITIES) + 1
STATION_LEVELS = len(Kind)  # the index of the first station's noise levels. Earlier levels are indexed by Kind.
_TYPICAL_OBLIQUITY = 3.0  # used where no elevation is given (chosen)
# The ionosphere is modelled as a thin shell at 350 km, as in the GPS broadcast model.
_SHELL_RATIO = 6371.0 / (6371.0 + 350.0)
_SHELL_MEAN, _SHELL_RMS = 1.8, 0.55  # roughly the mean and the σ of its mapping function above 10° of elevation
_GAP_INTERVALS = 3.0  # a gap of this many sampling intervals ends a track or an arc (chosen)
# A run of equal values that is less likely than this comes from a frozen receiver (chosen). A working receiver that
# rounds its values loses this fraction of its samples.
_FROZEN_PROBABILITY = 0.01
FEWEST_TO_EDIT = 5  # the number of downlinks in one epoch from which their median and scatter are used (chosen)
# The outlier threshold in median absolute deviations, which is 4.7σ (chosen). It is wide because ten samples give only
# a rough deviation.
_EDIT_DEVIATIONS = 7.0


class Measurements(NamedTuple):
    """The measurements of consecutive epochs. `edges` and `downlink_edges` (epoch + 1,) index each epoch's first."""

    links: np.ndarray  # of inbox.LINK_ROW
    edges: Ints
    downlinks: np.ndarray  # of inbox.DOWNLINK_ROW
    downlink_edges: Ints


class _SamplingSetup(NamedTuple):
    """The parameters of the model that the kernels need. Times are in epochs."""

    step_s: float
    orbit_epochs: float
    pass_epochs: float
    along_track_axes: Floats
    carrier_ns2: float
    downlink_noise_ns: float
    elevation_bias: bool  # whether the elevation-dependent bias is modelled for downlinks that give an elevation


class Sampler:
    """Makes samples, and decides where each track or arc of UWP begins. It does not depend on the estimates."""

    def __init__(self, model: StateModel) -> None:
        self.ends = np.zeros((0, 3), np.int64)  # a, b and kind of each link and receiver
        self.links = np.zeros(0, SOURCE)
        self.pairs = np.zeros((0, 0), SOURCE)  # (station, satellite)
        # The sum and the count of the elevation factors so far. Their mean starts at zero, with the weight of ten
        # passes.
        self.elevation_mean = np.array([0.0, 10.0 * model.pass_epochs])
        # The errors of a carrier are independent of the code's, and as slow as multipath. They are modelled as white
        # noise with the same mean over one time constant.
        carrier_ns2 = max(model.multipath_ns2 * max(model.multipath_epochs, 1.0), model.assumed.uwp_noise_ns**2)
        # An ionosphere state already has the shape of the elevation-dependent bias.
        no_ionosphere = not (model.assumed.ionosphere_ns or model.assumed.ionosphere_daily_ns)
        self._setup = _SamplingSetup(
            model.step_s,
            model.orbit_epochs,
            model.pass_epochs,
            model.along_track_axes,
            max(carrier_ns2, RESOLUTION_NS**2),
            model.assumed.downlink_noise_ns,
            no_ionosphere,
        )

    def enrol(self, satellites: Ints, stations: Ints, links: Ints, ends: Ints) -> None:
        """Reset the sources of these new satellites, stations and links."""
        self.ends = blanked(self.ends, links)
        self.ends[links] = ends
        self.links = blanked(self.links, links)
        self.pairs = blanked(blanked(self.pairs, stations), satellites, axis=1)
        for table, new in ((self.links, links), (self.pairs, stations), (self.pairs.T, satellites)):
            table["last"][new] = NEVER
            table["channel"][new] = table["carrier"][new] = -1

    def samples(self, layout: Layout, given: Measurements, first: int) -> tuple[np.ndarray, bool]:
        """The samples in order of epoch from `first`, and whether any new channel was added to the layout."""
        phased = np.count_nonzero(np.isfinite(given.downlinks["phase_ns"]))
        # These sizes are upper limits. Pages that are never written take no memory.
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
    """(time, 2) the factors of the along-track states, at `age` epochs after the start of a track."""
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
    """Fill `samples` and the `new` channels, and return both counts. New channels are numbered from `known`."""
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

        # Chain this epoch's downlinks by station and satellite. Each chain then becomes one sample.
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
            kept = _reject_outliers(downlinks, own, kept, work, setup.downlink_noise_ns)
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
    """Initialise a record of CHANNEL. Returns 1, for the caller's count."""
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
    """The gap in epochs that ends a track or an arc with this sampling interval, which is a number or an array.

    It is kept between a fifth of a pass and a quarter of an orbit (chosen). It is rounded to single precision as in
    SAMPLE, so that the filter ends a channel exactly when the sampler does.
    """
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
    """List the chain of downlinks from `index` in `own`, except those of a frozen receiver. Returns their count.

    A receiver is frozen if its value has varied before, and now repeats for longer than its history of repeats and
    changes makes plausible.
    """
    count = 0
    while index >= 0:
        value_ns = downlinks[index]["residual_ns"]
        # Laplace's rule estimates the probability of a repeat. A rounded value usually changes and then changes back,
        # which ends only one long run, so changes count half.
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
def _reject_outliers(downlinks: np.ndarray, own: Ints, count: int, work: Floats, assumed_ns: float) -> int:
    """Move the downlinks that are near their median to the front of `own`, and return their count.

    If rounding has made most of them equal, they show no deviation, and the `assumed_ns` noise takes its place.
    """
    if count < FEWEST_TO_EDIT:
        return count
    for i in range(count):
        work[i] = downlinks[own[i]]["residual_ns"]
    middle_ns = upper_median(work[:count])
    for i in range(count):
        work[i] = abs(work[i] - middle_ns)
    limit_ns = _EDIT_DEVIATIONS * (upper_median(work[:count]) or assumed_ns)
    kept = 0
    for i in range(count):
        own[kept] = own[i]
        kept += abs(downlinks[own[i]]["residual_ns"] - middle_ns) <= limit_ns
    return kept


@in_place
def _average(downlinks: np.ndarray, own: Ints, step_s: float, sample: np.void) -> None:
    """Write the mean of these downlinks into `sample`.

    The obliquity is NaN, and the stated variance is zero, unless every downlink gives one. The scatter compares each
    downlink with the line through its two neighbours. If it lies at the fraction f between them, that difference has 1
    + f² + (1 − f)² times the variance of one downlink.
    """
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
    """Set the geometry factors and the noise level of a downlink sample, and return its uncentred elevation factor.

    The running mean `centre` is subtracted from the elevation factor, because a pass's error is assumed to have zero
    mean.
    """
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
    """Write the mean carrier phase at `place`, and return whether there is one."""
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
    sample["factors"][Factor.IONOSPHERE.value] *= -1.0  # the ionosphere advances the phase
    sample["factors"][Factor.ELEVATION.value] = 0.0
    return True
