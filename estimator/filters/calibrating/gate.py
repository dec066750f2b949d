"""The innovation gate, which compares each sample with the forecast.

A sample's innovation ν has the variance S = h P hᵀ + w + R, where w is the process noise since the start of the block.
Let the channel's last accepted sample have the innovation ν₀ with the variance S₀, and let S₁ = cov(ν, ν₀). The gate
tests the conditional innovation

    ν − (S₁ / S₀) ν₀,    whose variance is    S − S₁² / S₀

The gate therefore stays narrow however noisy the clocks are, and no link needs a tracking filter of its own. The gate
also keeps the running statistics from which output.py computes the estimates.
"""

import numpy as np

from estimator.filters.calibrating.faults import CLEAN_SAMPLES, GROSS_SIGMAS
from estimator.filters.calibrating.forecast import SEPARATION_SQUARE, Forecast
from estimator.filters.calibrating.model import (
    CLOCK_STATES,
    RESOLUTION_NS,
    SYSTEM_TIME,
    Factor,
    Kind,
    Process,
    epoch_before,
)
from estimator.filters.calibrating.noise import CLIPPED_MEAN, CLIPPED_SQUARE, LARGEST_SQUARE, adapt_level
from estimator.filters.calibrating.output import BlockModel, RunningStatistics, Scratch, forecast_ns2, process_noise_ns2
from estimator.filters.calibrating.samples import DROPPED, FEWEST_TO_EDIT, HELD, USED
from estimator.support.arrays import Floats
from estimator.support.compiled import in_place

GATE_SQUARE = 20.0  # 4.5σ, which a good sample exceeds about once in 100,000
_GROSS_SQUARE = GROSS_SIGMAS**2  # a smaller innovation is left to noise adaptation, and does not count towards recovery
# The weight of the newest sample in the mean of a channel's recent innovations (chosen). If that mean is beyond 5σ, an
# update follows.
_RECENT_GAIN = 0.3
_STEP_ODDS = 0.01  # a sample is also held back if it gives an adjustment higher odds than this (chosen)
# A sample detects a step at 5σ if its variance is this fraction of the step's square.
_DETECTABLE_FRACTION = 1.0 / LARGEST_SQUARE
_COMMON_OUTLIERS = 1e-3  # above this fraction of samples, two outliers at once are likelier than two adjustments
_FAILURE_DECAY = 0.8  # per accepted sample, so that a few per cent of outliers never add up to a recovery (chosen)


@in_place
def gate(
    running: RunningStatistics,
    block: BlockModel,
    forecast: Forecast,
    scratch: Scratch,
    samples: np.ndarray,
    first: int,
    stop: int,
    again: bool,
) -> tuple[float, bool]:
    """Gate one epoch's samples. Returns their mean normalised innovation squared, and whether a fault test is needed.

    After a fault test it runs `again`, to take in the samples that the test has released or given a new forecast.
    """
    for work in scratch.work:
        work["link_ns2"] = work["reference_ns2"] = work["sharpest_ns2"] = np.inf
        work["latest"] = work["checked"] = work["removed_ns2"] = work["exact_ns2"] = -np.inf
        work["passed"] = work["failed"] = 0.0
        work["dropped"] *= again
    if not again:
        _adapt_from_scatter(running.levels, samples[first:stop])
    squares = count = 0.0
    shapes_time = np.nan
    for index in range(first, stop):
        sample = samples[index]
        if not again:
            if not _prepare(running, block, forecast, sample):
                continue
        elif sample["status"] != USED or not _is_forecast(running, forecast, sample["channel"]):
            continue
        time = sample["time"] - block.start
        if time != shapes_time:
            shapes_time = time
            _shapes_at(block.shapes, time, scratch.rows[2])
        stats = running.channel_stats[sample["channel"]]
        if again and stats["count"] and stats["time"] >= time:
            _note_ends(running, scratch, sample, stats["time"])
            continue
        if again and _precedes_step(running, forecast, sample):
            continue
        square = _test_sample(running, block, forecast, scratch, samples, index, again)
        if square >= 0.0:
            _note_ends(running, scratch, sample, time)
            squares += square
            count += 1.0
    for satellite in range(len(running.clocks)):
        _note_measured(running, block, forecast, scratch, satellite)
    _adapt_levels(running.levels, samples[first:stop])
    _note_unshared(running, samples[first:stop])
    return squares / count if count else np.nan, not again and _needs_test(running, scratch, samples[first:stop])


@in_place
def _shapes_at(shapes: Floats, time: float, result: Floats) -> None:
    before = epoch_before(time, len(shapes))
    for i in range(shapes.shape[1]):
        result[i] = shapes[before, i] + (time - before) * (shapes[before + 1, i] - shapes[before, i])


@in_place
def _adapt_from_scatter(levels: np.ndarray, samples: np.ndarray) -> None:
    """Adapt the white noise from the scatter within each mean of several measurements, before that mean is used."""
    for sample in samples:
        if sample["count"] >= FEWEST_TO_EDIT and not sample["stated_ns2"]:
            level, freedom = levels[sample["level"]], (sample["count"] - 2.0) / 2.0
            # The first estimate of a level is not clipped, because the assumed value may be far too small.
            highest = LARGEST_SQUARE if level["weight"] else np.inf
            level["found"] += freedom * min(sample["scatter_ns2"] / level["variance_ns2"], highest)
            level["expected"] += freedom
    _adapt_levels(levels, samples)


@in_place
def _adapt_levels(levels: np.ndarray, samples: np.ndarray) -> None:
    for sample in samples:
        if levels[sample["level"]]["expected"]:
            adapt_level(levels[sample["level"]])


@in_place
def _is_forecast(running: RunningStatistics, forecast: Forecast, number: int) -> bool:
    """Whether the channel has a forecast. That needs a known ambiguity, and clocks whose difference is observable."""
    a, b = running.channels[number]["a"], running.channels[number]["b"]
    compared = running.clocks[a]["datum"] == (running.clocks[b]["datum"] if b != SYSTEM_TIME else SYSTEM_TIME)
    return compared and forecast.expected[number]["count"] > 0


@in_place
def _precedes_step(running: RunningStatistics, forecast: Forecast, sample: np.void) -> bool:
    """Whether the sample was taken before a step that the forecast of one of its clocks now includes."""
    a, b = running.channels[sample["channel"]]["a"], running.channels[sample["channel"]]["b"]
    onset = max(forecast.satellites[a]["stepped"], forecast.satellites[b if b != SYSTEM_TIME else a]["stepped"])
    return sample["time"] < onset


@in_place
def _prepare(running: RunningStatistics, block: BlockModel, forecast: Forecast, sample: np.void) -> bool:
    """Record the sample's time and set its variance R. Returns whether there is a forecast to compare it with."""
    channel, expected = running.channels[sample["channel"]], forecast.expected[sample["channel"]]
    a, b = channel["a"], channel["b"]
    if sample["time"] > channel["latest"] >= channel["first"]:
        channel["interval"] = sample["time"] - channel["latest"]
    channel["latest"] = max(channel["latest"], sample["time"])
    channel["max_gap"] = sample["max_gap"]
    if channel["station"] < 0:
        running.clocks[a]["monitored"] = running.clocks[b if b != SYSTEM_TIME else a]["monitored"] = True
    elif running.clocks[a]["monitored"]:
        sample["factors"][Factor.ELEVATION.value] = 0.0  # a link measures the clock's rate, so this bias is not needed

    white_ns2 = sample["stated_ns2"] or running.levels[sample["level"]]["variance_ns2"] / sample["count"]
    # The first downlink sets the fleet's time before any data have shown whether its assumed noise is right.
    if channel["station"] >= 0 and sample["time"] <= 0.0 and not sample["stated_ns2"]:
        white_ns2 *= _GROSS_SQUARE
    # A station's clock filter may have started with the run, and its first solutions may have gross errors.
    white_ns2 += _GROSS_SQUARE * expected["densities"][Process.STATION.value] / (1.0 + max(sample["time"], 0.0)) ** 2
    # Between two epochs, a clock deviates from the straight line as a Brownian bridge. At the fraction u of an epoch
    # its variance is u (1 − u) times the epoch's. Its mean over the whole epoch has a twelfth.
    late = sample["time"] - np.floor(sample["time"])
    if late or sample["count"] > 1.0:
        epoch_ns2 = process_noise_ns2(block, expected["densities"][:CLOCK_STATES], 1.0, 1.0)
        white_ns2 += epoch_ns2 * (late * (1.0 - late) + (sample["count"] - 1.0) / 12.0) / sample["count"]
    sample["variance_ns2"] = max(white_ns2, RESOLUTION_NS**2)
    if _is_forecast(running, forecast, sample["channel"]):
        return True
    if expected["count"]:
        running.loss[0] = np.inf  # only an update can use the first comparison of two clocks
    return False


@in_place
def _test_sample(
    running: RunningStatistics,
    block: BlockModel,
    forecast: Forecast,
    scratch: Scratch,
    samples: np.ndarray,
    index: int,
    again: bool,
) -> float:
    """Gate one sample. If it passes, update its channel's statistics and return its z². Otherwise return −1."""
    sample = samples[index]
    number, time = sample["channel"], sample["time"] - block.start
    channel, stats, expected = (running.channels[number], running.channel_stats[number], forecast.expected[number])
    design, through, shapes = scratch.rows[0], scratch.rows[1], scratch.rows[2]  # h, P hᵀ and the shapes at this time
    count, terms, covariance = expected["count"], forecast.terms[number], forecast.covariance[number]
    innovation_ns, noise_ns2 = sample["value_ns"], sample["variance_ns2"] + expected["rounding_ns2"]
    predicted_ns2 = with_group_ns2 = with_last_ns2 = 0.0
    for i in range(count):
        design[i] = shapes[terms[i]["shape"]] * sample["factors"][terms[i]["factor"]]
        innovation_ns -= design[i] * terms[i]["mean"]
        with_group_ns2 += design[i] * terms[i]["with_group"]
        with_last_ns2 += design[i] * running.with_last[number, i]
    for i in range(count):
        total = 0.0
        for j in range(count):
            total += covariance[i, j] * design[j]
        through[i] = total
        predicted_ns2 += design[i] * total
    predicted_ns2 = max(predicted_ns2, 0.0) + process_noise_ns2(block, expected["densities"], time, time)

    conditional_ns, conditional_ns2, moved_ns2, slope = innovation_ns, predicted_ns2 + noise_ns2, predicted_ns2, 0.0
    if stats["count"]:
        with_last_ns2 += process_noise_ns2(block, expected["densities"], time, stats["time"])
        slope = with_last_ns2 / stats["total_ns2"]
        conditional_ns -= slope * stats["innovation_ns"]
        conditional_ns2 = max(predicted_ns2 - slope * with_last_ns2, 0.0) + noise_ns2
        moved_ns2 = max(predicted_ns2 + stats["predicted_ns2"] - 2.0 * with_last_ns2, 0.0)
    square = conditional_ns**2 / conditional_ns2
    settled_ns2 = max(predicted_ns2 - expected["spread_ns2"], 0.0)
    if not again:
        if not sample["stated_ns2"] and sample["count"] < FEWEST_TO_EDIT:
            level = running.levels[sample["level"]]
            fraction = min(level["variance_ns2"] / sample["count"] * (1.0 + slope**2) / conditional_ns2, 1.0)
            level["found"] += fraction * min(square, CLIPPED_SQUARE) / CLIPPED_MEAN
            level["expected"] += fraction
        # A sample that could distinguish the open hypotheses goes to the fault test, even if it agrees with their
        # mixture.
        stats["untested"] += 1.0 / noise_ns2
        decisive = (
            expected["separation_ns2"] > min(settled_ns2, conditional_ns2) + SEPARATION_SQUARE / stats["untested"]
        )
        # If earlier tests of this channel did not decide, the next waits until the information has doubled.
        decisive &= stats["untested"] > 0.99 * stats["tested"]
        if not _passes(running, scratch, samples, index, conditional_ns, conditional_ns2, decisive):
            return -1.0

    # The conditional innovation can only show a step that came after the previous sample.
    a, b = channel["a"], channel["b"]
    checked = min(running.clocks[a]["checked"], running.clocks[b if b != SYSTEM_TIME else a]["checked"])
    continues = checked >= block.start + stats["time"] - 1e-6
    early = not stats["count"] and time < 1.0
    _accumulate(stats, time, innovation_ns, noise_ns2, moved_ns2)
    stats["predicted_ns2"], stats["total_ns2"] = predicted_ns2, predicted_ns2 + noise_ns2
    stats["with_group_ns2"] = with_group_ns2
    stats["gate_ns2"] = min(conditional_ns2 if continues else np.inf, predicted_ns2 + stats["recent_ns2"])
    if stats["recent_ns"] ** 2 > LARGEST_SQUARE * (predicted_ns2 + stats["recent_ns2"]):
        running.loss[0] = np.inf
    for i in range(count):
        running.with_last[number, i] = through[i]
    for side in range(1 if b == SYSTEM_TIME else 2):
        signal = len(running.channels) + (b if side else a)
        with_end_ns2 = 0.0
        for i in range(forecast.expected[signal]["count"]):
            total = 0.0
            for j in range(count):
                total += forecast.with_ends[number, side, i, j] * design[j]
            with_end_ns2 += shapes[forecast.terms[signal, i]["shape"]] * total
        with_end_ns2 *= -1.0 if side or channel["station"] >= 0 else 1.0
        # The process noise since the start of the block is common to the signal time and the sample.
        with_end_ns2 += process_noise_ns2(block, forecast.expected[signal]["densities"], time, time)
        stats["with_ends_ns2"][side] = with_end_ns2
    if early:  # a sample from the very start of the block cannot show how fast the forecast's error grows
        stats["moved_ns2"] += forecast_ns2(block, forecast, number, 1.0, time, design)
    return square


@in_place
def _passes(
    running: RunningStatistics,
    scratch: Scratch,
    samples: np.ndarray,
    index: int,
    conditional_ns: float,
    conditional_ns2: float,
    decisive: bool,
) -> bool:
    """Whether the sample passes the gate. If not, it is held back or dropped.

    If it passes, an earlier held sample of its channel that failed the gate is dropped as an outlier.
    """
    sample = samples[index]
    channel, stats = running.channels[sample["channel"]], running.channel_stats[sample["channel"]]
    outliers = running.outliers[channel["kind"]]
    outliers["samples"] += 1.0
    square = conditional_ns**2 / conditional_ns2
    fails = square > GATE_SQUARE
    stats["repeated"], stats["failed"] = fails and stats["failed"], fails
    odds = _step_odds(running.clocks, channel["a"], channel["b"], sample["time"], conditional_ns2)
    if not (fails or decisive or odds * np.exp(0.5 * square) > _STEP_ODDS):
        channel["failures"] *= _FAILURE_DECAY
        if stats["held"] and not stats["needs_test"]:
            samples[stats["held"] - 1]["status"] = DROPPED if stats["held_ns2"] else USED
            if stats["held_ns2"]:
                outliers["count"] += 1.0
                outliers["log_ns2"] += np.log(stats["held_ns2"])
            stats["held"] = 0
        return True

    # A mean over an epoch may contain only part of a step, so the first one that fails does not measure its size.
    if fails and sample["count"] > 1.0 and not stats["repeated"]:
        sample["status"] = DROPPED
        scratch.work[channel["a"]]["dropped"] = 1.0
        return False
    sample["status"] = HELD
    stats["needs_test"] |= decisive or stats["held"] > 0 or stats["repeated"] or channel["failures"] > 1.0
    stats["held"], stats["held_ns2"] = index + 1, fails * conditional_ns**2
    if square > _GROSS_SQUARE:
        channel["miss_ns2"] = conditional_ns**2
        # A failure counts for less where outliers are common.
        fraction = max(outliers["count"] / (outliers["samples"] + CLEAN_SAMPLES), _COMMON_OUTLIERS)
        channel["failures"] += np.log(fraction) / np.log(_COMMON_OUTLIERS)
    for end in (channel["a"], channel["b"]):
        if end != SYSTEM_TIME:
            scratch.work[end]["failed"] += 1.0
            running.clocks[end]["rejected"] |= square > _GROSS_SQUARE and channel["failures"] > 1.0
    return False


@in_place
def _needs_test(running: RunningStatistics, scratch: Scratch, samples: np.ndarray) -> bool:
    """Mark the held samples that need a fault test now, and return whether there are any.

    If other samples show that neither of its clocks has stepped, a held sample can wait for the next of its channel.
    """
    seen = running.outliers[Kind.IN_PLANE.value]
    held_links = 0
    for sample in samples:
        held_links += sample["status"] == HELD and running.channels[sample["channel"]]["b"] != SYSTEM_TIME
    # Where outliers are rare, two links that fail together more likely border clocks that made the same step.
    alike = held_links > 1 and seen["count"] < _COMMON_OUTLIERS * seen["samples"]
    needed = False
    for sample in samples:
        if sample["status"] == HELD:
            channel, stats = running.channels[sample["channel"]], running.channel_stats[sample["channel"]]
            for end in (channel["a"], channel["b"]):
                if end != SYSTEM_TIME:
                    work = scratch.work[end]
                    precise = work["sharpest_ns2"] < _DETECTABLE_FRACTION * stats["held_ns2"]
                    confirmed = precise and work["sharpest"] >= sample["time"]
                    stats["needs_test"] |= alike or not confirmed or work["failed"] > work["passed"]
            stats["test_requested"] = stats["needs_test"]
            needed |= stats["needs_test"]
    return needed


@in_place
def _note_ends(running: RunningStatistics, scratch: Scratch, sample: np.void, time: float) -> None:
    """Add an accepted sample to this epoch's statistics of the one or two satellites that it measures."""
    channel, stats = running.channels[sample["channel"]], running.channel_stats[sample["channel"]]
    with_ends_ns2 = stats["with_ends_ns2"]
    for side in range(1 if channel["b"] == SYSTEM_TIME else 2):
        end = channel["b"] if side else channel["a"]
        work, clock = scratch.work[end], running.clocks[end]
        if channel["b"] == SYSTEM_TIME:
            work["reference_ns2"] = min(work["reference_ns2"], with_ends_ns2[side])
        else:
            work["link_ns2"] = min(work["link_ns2"], with_ends_ns2[side])
            removed_ns2 = with_ends_ns2[side] ** 2 / stats["total_ns2"]
            if removed_ns2 > work["removed_ns2"]:
                neither_ns2 = stats["predicted_ns2"] - with_ends_ns2[0] - with_ends_ns2[1]
                work["removed_ns2"], work["exact_ns2"] = removed_ns2, with_ends_ns2[side] - neither_ns2
        work["latest"] = max(work["latest"], time)
        work["passed"] += 1.0
        if stats["gate_ns2"] < work["sharpest_ns2"]:
            work["sharpest"], work["sharpest_ns2"] = sample["time"], stats["gate_ns2"]
        if stats["gate_ns2"] < _DETECTABLE_FRACTION * clock["step_ns2"] or not clock["step_ns2"]:
            work["checked"] = max(work["checked"], sample["time"])


@in_place
def _note_unshared(running: RunningStatistics, samples: np.ndarray) -> None:
    """Set the part of each channel's variance that s and c do not explain, which the output treats as noise."""
    for sample in samples:
        channel, stats = running.channels[sample["channel"]], running.channel_stats[sample["channel"]]
        if sample["status"] == USED and stats["count"]:
            sat_stats, with_ends_ns2 = running.satellite_stats[channel["a"]], stats["with_ends_ns2"]
            if stats["count"] == 1.0:
                other_ns2 = max(sat_stats["grown_ns2"], 0.0)
                if channel["b"] != SYSTEM_TIME:
                    other_ns2 = running.satellite_stats[channel["b"]]["observable_ns2"] - with_ends_ns2[1]
                stats["static_ns2"] = with_ends_ns2[0] - sat_stats["observable_ns2"] - other_ns2
            own_ns2 = stats["predicted_ns2"] - with_ends_ns2[0] - with_ends_ns2[1] + stats["static_ns2"]
            stats["unshared_ns2"] = max(own_ns2, 0.0)


@in_place
def _step_odds(clocks: np.ndarray, a: int, b: int, time: float, variance_ns2: float) -> float:
    """The odds that either clock has been adjusted since it was last checked, given an innovation of zero."""
    odds = 0.0
    for end in (a, b):
        if end != SYSTEM_TIME and clocks[end]["step_ns2"] > variance_ns2:
            clock = clocks[end]
            odds += clock["steps_per_epoch"] * (time - clock["checked"]) * np.sqrt(variance_ns2 / clock["step_ns2"])
    return odds


@in_place
def _accumulate(stats: np.void, time: float, innovation_ns: float, noise_ns2: float, moved_ns2: float) -> None:
    """Add an accepted innovation to its channel's means. `moved_ns2` is the variance of the change since the last.

    The fading mean is a scalar Kalman filter. It adds the changes of the error in amplitude and not in variance,
    because a wrong frequency moves the error the same way at every epoch.
    """
    first = not stats["count"]
    stats["lag_ns"] += np.sqrt(moved_ns2)
    old_ns2 = stats["mean_ns2"] + stats["lag_ns"] ** 2
    gain = 1.0 if first else old_ns2 / (old_ns2 + noise_ns2)
    stats["mean_ns"] += gain * (innovation_ns - stats["mean_ns"])
    stats["mean_ns2"] = (1.0 - gain) ** 2 * stats["mean_ns2"] + gain**2 * noise_ns2
    stats["lag_ns"] *= 1.0 - gain
    gain = max(_RECENT_GAIN, 1.0 / (stats["count"] + 1.0))
    stats["recent_ns"] += gain * (innovation_ns - stats["recent_ns"])
    stats["recent_ns2"] = (1.0 - gain) ** 2 * stats["recent_ns2"] + gain**2 * noise_ns2
    stats["moved_ns2"] = moved_ns2 / max(time - stats["time"], 1.0)
    stats["time"], stats["innovation_ns"] = time, innovation_ns
    stats["weight"] += 1.0 / noise_ns2
    stats["count"] += 1.0


@in_place
def _note_measured(
    running: RunningStatistics, block: BlockModel, forecast: Forecast, scratch: Scratch, satellite: int
) -> None:
    """Set the prior variance f of output.py for a satellite that has just been measured.

    If the errors of two clocks had independent parts, the covariance of one clock with their link would be the variance
    of its own part. So f is the least such covariance over the satellite's links. The covariance with a reference is
    used only for an unlinked satellite, because it includes the group's common error. The variance that remains is at
    least what the best link would leave if the clock at its other end were known, and at least the part that a
    reference cannot observe, which is the error of the references themselves.
    """
    work, sat_stats = scratch.work[satellite], running.satellite_stats[satellite]
    row = len(running.channels) + satellite
    running.clocks[satellite]["checked"] = max(running.clocks[satellite]["checked"], work["checked"])
    if work["passed"] or work["failed"]:
        gate_ns2 = np.inf if work["failed"] else work["sharpest_ns2"]
        sat_stats["worst_gate_ns2"] = max(sat_stats["worst_gate_ns2"], gate_ns2)
    if not work["passed"]:
        return
    running.clocks[satellite]["rejected"] = False
    time = work["latest"]
    noise_ns2 = process_noise_ns2(block, forecast.expected[row]["densities"], time, time)
    variance_ns2 = forecast_ns2(block, forecast, row, time, np.nan, scratch.rows[0])
    if work["link_ns2"] < np.inf or forecast.satellites[satellite]["members"] == 1.0:
        observable_ns2 = max(work["link_ns2"] if work["link_ns2"] < np.inf else work["reference_ns2"], noise_ns2)
        start_ns2, linked = forecast.satellites[satellite]["start_ns2"], work["link_ns2"] < np.inf
        if not sat_stats["started"] or (linked and not sat_stats["linked"]):
            sat_stats["started"], sat_stats["linked"] = True, linked
            sat_stats["first_ns2"] = min(variance_ns2 - observable_ns2, start_ns2)
            sat_stats["floor_ns2"] = max(sat_stats["first_ns2"], 0.0)
        if linked:
            least_ns2 = variance_ns2 - min(max(work["exact_ns2"], noise_ns2), work["reference_ns2"])
            sat_stats["floor_ns2"] = max(sat_stats["floor_ns2"], min(least_ns2, start_ns2))
        sat_stats["grown_ns2"] = variance_ns2 - observable_ns2 - sat_stats["first_ns2"]
    else:
        change_ns2 = forecast_ns2(block, forecast, row, time, sat_stats["time"], scratch.rows[0])
        observable_ns2 = sat_stats["observable_ns2"] + change_ns2
        if not sat_stats["started"]:
            sat_stats["floor_ns2"] = forecast.satellites[satellite]["start_ns2"]
    sat_stats["time"], sat_stats["variance_ns2"] = time, variance_ns2
    sat_stats["observable_ns2"] = max(min(observable_ns2, variance_ns2), RESOLUTION_NS**4)
