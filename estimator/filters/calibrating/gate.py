"""The gate: each sample is compared with the filter's own forecast.

A sample's innovation ν has the variance h P hᵀ + w + R, where w is the process noise since the start of the block. The
same covariance gives its correlation with the last sample of its channel. The sample is tested given that one, so the
gate stays narrow however noisy the clocks are, and no link needs a filter of its own.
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

GATE_SQUARE = 20.0  # 4.5σ, which a good sample exceeds once in 100,000
_GROSS_SQUARE = GROSS_SIGMAS**2  # a smaller miss is left to noise adaptation, and does not count towards recovery
# The weight of the newest sample in a mean of the last few. If that mean is beyond 5σ, an update follows.
_RECENT_GAIN = 0.3
_STEP_ODDS = 0.01  # a sample is also held back if it leaves an adjustment at least as likely as this
_DETECTABLE_FRACTION = (
    1.0 / LARGEST_SQUARE
)  # a measurement would show a step of 5σ, if its variance is this fraction of it
_COMMON_OUTLIERS = 1e-3  # of all samples. Then two outliers at once are likelier than two adjustments.
_FAILURE_DECAY = 0.8  # by each sample that passes, so that a few per cent of outliers never add up to a recovery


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
    """Gates one epoch's samples. Returns their mean normalised innovation squared, and whether a test is needed.

    After a test it runs `again`, and takes in the samples that the test has released, or has given a new forecast.
    """
    for work in scratch.work:
        work["link_ns2"] = work["reference_ns2"] = work["sharpest_ns2"] = np.inf
        work["latest"] = work["checked"] = work["exact_ns2"] = -np.inf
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
    """A mean of several measurements shows their noise before it is used."""
    for sample in samples:
        if sample["count"] >= FEWEST_TO_EDIT and not sample["stated_ns2"]:
            level, freedom = levels[sample["level"]], (sample["count"] - 2.0) / 2.0
            # Before a level has any weight of its own, no scatter is too large to believe.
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
    a, b = running.channels[number]["a"], running.channels[number]["b"]
    compared = running.clocks[a]["datum"] == (running.clocks[b]["datum"] if b != SYSTEM_TIME else SYSTEM_TIME)
    return compared and forecast.expected[number]["count"] > 0


@in_place
def _prepare(running: RunningStatistics, block: BlockModel, forecast: Forecast, sample: np.void) -> bool:
    """Notes the sample's time and gives it its variance. Returns whether there is a forecast to compare it with."""
    channel, expected = running.channels[sample["channel"]], forecast.expected[sample["channel"]]
    a, b = channel["a"], channel["b"]
    if sample["time"] > channel["latest"] >= channel["first"]:
        channel["interval"] = sample["time"] - channel["latest"]
    channel["latest"] = max(channel["latest"], sample["time"])
    channel["max_gap"] = sample["max_gap"]
    if channel["station"] < 0:
        running.clocks[a]["monitored"] = running.clocks[b if b != SYSTEM_TIME else a]["monitored"] = True
    elif running.clocks[a]["monitored"]:
        sample["factors"][Factor.ELEVATION.value] = 0.0  # a link gives the clock's rate, so no bias can pass for it

    white_ns2 = sample["stated_ns2"] or running.levels[sample["level"]]["variance_ns2"] / sample["count"]
    # The very first downlink ties the fleet to system time before anything has shown whether its noise is right.
    if channel["station"] >= 0 and sample["time"] <= 0.0 and not sample["stated_ns2"]:
        white_ns2 *= _GROSS_SQUARE
    # The clock filter of a station has just started too, and its first solutions may be gross errors.
    white_ns2 += _GROSS_SQUARE * expected["densities"][Process.STATION.value] / (1.0 + max(sample["time"], 0.0)) ** 2
    # Between two epochs, a clock's white noise strays from the straight line as a Brownian bridge does. The
    # mean of that over a whole epoch has a twelfth of the epoch's variance.
    late = sample["time"] - np.floor(sample["time"])
    if late or sample["count"] > 1.0:
        epoch_ns2 = process_noise_ns2(block.output_covariance, expected["densities"][:CLOCK_STATES], 1.0, 1.0)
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
    """Returns the square of the sample's normalised innovation if it passes, and otherwise a negative number."""
    sample = samples[index]
    number, time = sample["channel"], sample["time"] - block.start
    channel, stats, expected = (
        running.channels[number],
        running.channel_stats[number],
        forecast.expected[number],
    )
    design, through, shapes = scratch.rows[0], scratch.rows[1], scratch.rows[2]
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
    predicted_ns2 = max(predicted_ns2, 0.0) + process_noise_ns2(
        block.output_covariance, expected["densities"], time, time
    )

    conditional_ns, conditional_ns2, moved_ns2, slope = innovation_ns, predicted_ns2 + noise_ns2, predicted_ns2, 0.0
    if stats["count"]:
        with_last_ns2 += process_noise_ns2(block.output_covariance, expected["densities"], time, stats["time"])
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
        # A sample that could tell the open hypotheses apart goes to the test, though it agrees with their mixture.
        stats["untested"] += 1.0 / noise_ns2
        decisive = (
            expected["separation_ns2"] > min(settled_ns2, conditional_ns2) + SEPARATION_SQUARE / stats["untested"]
        )
        # If earlier tests of this channel have not decided, the next is worth making only with twice their data.
        decisive &= stats["untested"] > 0.99 * stats["tested"]
        if not _passes(running, scratch, samples, index, conditional_ns, conditional_ns2, decisive):
            return -1.0

    # A test given the last sample says nothing of the time before that one.
    checked = min(
        running.clocks[channel["a"]]["checked"],
        running.clocks[channel["b"] if channel["b"] != SYSTEM_TIME else channel["a"]]["checked"],
    )
    continues = checked >= block.start + stats["time"] - 1e-6
    _accumulate(stats, time, innovation_ns, noise_ns2, moved_ns2)
    stats["predicted_ns2"], stats["total_ns2"] = predicted_ns2, predicted_ns2 + noise_ns2
    stats["with_group_ns2"] = with_group_ns2
    stats["gate_ns2"] = min(conditional_ns2 if continues else np.inf, predicted_ns2 + stats["recent_ns2"])
    if stats["recent_ns"] ** 2 > LARGEST_SQUARE * (predicted_ns2 + stats["recent_ns2"]):
        running.loss[0] = np.inf
    for i in range(count):
        running.with_last[number, i] = through[i]
    for side in range(1 if channel["b"] == SYSTEM_TIME else 2):
        signal = len(running.channels) + (channel["b"] if side else channel["a"])
        with_end_ns2 = 0.0
        for i in range(forecast.expected[signal]["count"]):
            total = 0.0
            for j in range(count):
                total += forecast.with_ends[number, side, i, j] * design[j]
            with_end_ns2 += shapes[forecast.terms[signal, i]["shape"]] * total
        with_end_ns2 *= -1.0 if side or channel["station"] >= 0 else 1.0
        # The noise since the start of the block is in the signal time and in the sample alike.
        with_end_ns2 += process_noise_ns2(block.output_covariance, forecast.expected[signal]["densities"], time, time)
        stats["with_ends_ns2"][side] = with_end_ns2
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
    """Holds the sample back if it does not. If it does, one that was held before it has been an outlier."""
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

    # A mean over an epoch may have only a part of a step, so the first that fails is no evidence of its size.
    if fails and sample["count"] > 1.0 and not stats["repeated"]:
        sample["status"] = DROPPED
        scratch.work[channel["a"]]["dropped"] = 1.0
        return False
    sample["status"] = HELD
    stats["needs_test"] |= decisive or stats["held"] > 0 or stats["repeated"] or channel["failures"] > 1.0
    stats["held"], stats["held_ns2"] = index + 1, fails * conditional_ns**2
    if square > _GROSS_SQUARE:
        channel["miss_ns2"] = conditional_ns**2
        # A failure says less where outliers are common.
        fraction = max(outliers["count"] / (outliers["samples"] + CLEAN_SAMPLES), _COMMON_OUTLIERS)
        channel["failures"] += np.log(fraction) / np.log(_COMMON_OUTLIERS)
    for end in (channel["a"], channel["b"]):
        if end != SYSTEM_TIME:
            scratch.work[end]["failed"] += 1.0
            running.clocks[end]["rejected"] |= square > _GROSS_SQUARE and channel["failures"] > 1.0
    return False


@in_place
def _needs_test(running: RunningStatistics, scratch: Scratch, samples: np.ndarray) -> bool:
    """If other samples vouch for both its clocks, a held sample would move neither, and can wait for the next."""
    seen = running.outliers[Kind.IN_PLANE.value]
    held_links = 0
    for sample in samples:
        held_links += sample["status"] == HELD and running.channels[sample["channel"]]["b"] != SYSTEM_TIME
    # Where outliers are rare, two links that fail together are more likely to be beside clocks that stepped alike.
    alike = held_links > 1 and seen["count"] < _COMMON_OUTLIERS * seen["samples"]
    needed = False
    for sample in samples:
        if sample["status"] == HELD:
            channel, stats = running.channels[sample["channel"]], running.channel_stats[sample["channel"]]
            for end in (channel["a"], channel["b"]):
                if end != SYSTEM_TIME:
                    work = scratch.work[end]
                    confirmed = (
                        work["sharpest_ns2"] < _DETECTABLE_FRACTION * stats["held_ns2"]
                        and work["sharpest"] >= sample["time"]
                    )
                    stats["needs_test"] |= alike or not confirmed or work["failed"] > work["passed"]
            stats["test_requested"] = stats["needs_test"]
            needed |= stats["needs_test"]
    return needed


@in_place
def _note_ends(running: RunningStatistics, scratch: Scratch, sample: np.void, time: float) -> None:
    """Tells the satellites of a sample that has passed."""
    channel, stats = running.channels[sample["channel"]], running.channel_stats[sample["channel"]]
    with_ends_ns2 = stats["with_ends_ns2"]
    for side in range(1 if channel["b"] == SYSTEM_TIME else 2):
        end = channel["b"] if side else channel["a"]
        work, clock = scratch.work[end], running.clocks[end]
        if channel["b"] == SYSTEM_TIME:
            work["reference_ns2"] = min(work["reference_ns2"], with_ends_ns2[side])
        else:
            work["link_ns2"] = min(work["link_ns2"], with_ends_ns2[side])
            neither_ns2 = stats["predicted_ns2"] - with_ends_ns2[0] - with_ends_ns2[1]
            work["exact_ns2"] = max(work["exact_ns2"], with_ends_ns2[side] - neither_ns2)
        work["latest"] = max(work["latest"], time)
        work["passed"] += 1.0
        if stats["gate_ns2"] < work["sharpest_ns2"]:
            work["sharpest"], work["sharpest_ns2"] = sample["time"], stats["gate_ns2"]
        if stats["gate_ns2"] < _DETECTABLE_FRACTION * clock["step_ns2"] or not clock["step_ns2"]:
            work["checked"] = max(work["checked"], sample["time"])


@in_place
def _note_unshared(running: RunningStatistics, samples: np.ndarray) -> None:
    """The output takes whatever a channel sees besides the priors of its satellites as an error of the channel."""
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
    """Of an adjustment of either clock since it was last checked, given a sample whose innovation is zero."""
    odds = 0.0
    for end in (a, b):
        if end != SYSTEM_TIME and clocks[end]["step_ns2"] > variance_ns2:
            clock = clocks[end]
            odds += clock["steps_per_epoch"] * (time - clock["checked"]) * np.sqrt(variance_ns2 / clock["step_ns2"])
    return odds


@in_place
def _accumulate(stats: np.void, time: float, innovation_ns: float, noise_ns2: float, moved_ns2: float) -> None:
    """The fading mean takes the error's movements to add up in amplitude, as those of a wrong rate do."""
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
    """Sets the prior f of a satellite that has just been measured.

    If the errors of two clocks had independent parts, the covariance of one with their link would be just its own
    part. So f is the least such covariance. For a reference it would include what the group has in common. What is left
    of the variance is at least what the best link would leave if the clock at its other end were known.
    """
    work, sat_stats, row = (
        scratch.work[satellite],
        running.satellite_stats[satellite],
        len(running.channels) + satellite,
    )
    running.clocks[satellite]["checked"] = max(running.clocks[satellite]["checked"], work["checked"])
    if work["passed"] or work["failed"]:
        sat_stats["worst_gate_ns2"] = max(
            sat_stats["worst_gate_ns2"], np.inf if work["failed"] else work["sharpest_ns2"]
        )
    if not work["passed"]:
        return
    running.clocks[satellite]["rejected"] = False
    time = work["latest"]
    noise_ns2 = process_noise_ns2(block.output_covariance, forecast.expected[row]["densities"], time, time)
    variance_ns2 = forecast_ns2(block, forecast, row, time, np.nan, scratch.rows[0])
    if work["link_ns2"] < np.inf or forecast.satellites[satellite]["members"] == 1.0:
        observable_ns2 = max(work["link_ns2"] if work["link_ns2"] < np.inf else work["reference_ns2"], noise_ns2)
        start_ns2, linked = forecast.satellites[satellite]["start_ns2"], work["link_ns2"] < np.inf
        if not sat_stats["started"] or (linked and not sat_stats["linked"]):
            sat_stats["started"], sat_stats["linked"] = True, linked
            sat_stats["first_ns2"] = min(variance_ns2 - observable_ns2, start_ns2)
            sat_stats["floor_ns2"] = max(sat_stats["first_ns2"], 0.0)
        if linked:
            least_ns2 = variance_ns2 - max(work["exact_ns2"], noise_ns2)
            sat_stats["floor_ns2"] = max(sat_stats["floor_ns2"], min(least_ns2, start_ns2))
        sat_stats["grown_ns2"] = variance_ns2 - observable_ns2 - sat_stats["first_ns2"]
    else:
        observable_ns2 = sat_stats["observable_ns2"] + forecast_ns2(
            block, forecast, row, time, sat_stats["time"], scratch.rows[0]
        )
        if not sat_stats["started"]:
            sat_stats["floor_ns2"] = forecast.satellites[satellite]["start_ns2"]
    sat_stats["time"], sat_stats["variance_ns2"] = time, variance_ns2
    sat_stats["observable_ns2"] = max(min(observable_ns2, variance_ns2), RESOLUTION_NS**4)
