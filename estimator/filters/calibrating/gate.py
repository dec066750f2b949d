"""The gate: each sample is compared with the filter's own forecast.

A sample's innovation ν has the variance h P hᵀ + w + R, where w is the process noise since the start of the block. The
same covariance gives its correlation with the last sample of its channel. The sample is tested given that one, so the
gate stays narrow however noisy the clocks are, and no link needs a filter of its own.
"""

import numpy as np

from estimator.filters.calibrating.clock import CLOCK_STATES
from estimator.filters.calibrating.forecast import DOUBT_SQUARE, Forecast
from estimator.filters.calibrating.model import RESOLUTION_NS, SYSTEM_TIME, Factor, Kind, Process
from estimator.filters.calibrating.noise import CLIPPED_MEAN, CLIPPED_SQUARE, LARGEST_SQUARE, learn_level
from estimator.filters.calibrating.samples import DROPPED, FEWEST_TO_EDIT, HELD, USED
from estimator.filters.calibrating.screening import CLEAN_SAMPLES, USUAL_SIGMAS
from estimator.filters.calibrating.watch import Block, Scratch, Watch, forecast_ns2, process_noise_ns2
from estimator.support.arrays import Floats
from estimator.support.compiled import in_place

GATE_SQUARE = 20.0  # 4.5σ, which a good sample exceeds once in 100,000
_GROSS_SQUARE = USUAL_SIGMAS**2  # a smaller miss is left to noise adaptation, and does not count towards recovery
# The weight of the newest sample in a mean of the last few. If that mean is beyond 5σ, an update follows.
_RECENT = 0.3
_STEP_ODDS = 0.01  # a sample is also held back if it leaves an adjustment at least as likely as this
_SHOWS_A_STEP = 1.0 / LARGEST_SQUARE  # a measurement would show a step of 5σ, if its variance is this fraction of it
_COMMON_OUTLIERS = 1e-3  # of all samples. Then two outliers at once are likelier than two adjustments.
_FAILURES_KEPT = 0.8  # by each sample that passes, so that a few per cent of outliers never add up to a recovery


@in_place
def gate(
    watch: Watch,
    block: Block,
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
        _learn_from_scatter(watch.levels, samples[first:stop])
    squares = count = 0.0
    shapes_time = np.nan
    for index in range(first, stop):
        sample = samples[index]
        if not again:
            if not _receive(watch, block, forecast, sample):
                continue
        elif sample["status"] != USED or not _is_forecast(watch, forecast, sample["channel"]):
            continue
        time = sample["time"] - block.start
        if time != shapes_time:
            shapes_time = time
            _shapes_at(block.shapes, time, scratch.rows[2])
        tracking = watch.tracking[sample["channel"]]
        if again and tracking["count"] and tracking["time"] >= time:
            _note_ends(watch, scratch, sample, tracking["time"])
            continue
        square = _examine(watch, block, forecast, scratch, samples, index, again)
        if square >= 0.0:
            _note_ends(watch, scratch, sample, time)
            squares += square
            count += 1.0
    for satellite in range(len(watch.clocks)):
        _note_measured(watch, block, forecast, scratch, satellite)
    _learn_levels(watch.levels, samples[first:stop])
    _note_unshared(watch, samples[first:stop])
    return squares / count if count else np.nan, not again and _needs_test(watch, scratch, samples[first:stop])


@in_place
def _shapes_at(shapes: Floats, time: float, result: Floats) -> None:
    before = min(max(int(time), 0), len(shapes) - 2)
    for i in range(shapes.shape[1]):
        result[i] = shapes[before, i] + (time - before) * (shapes[before + 1, i] - shapes[before, i])


@in_place
def _learn_from_scatter(levels: np.ndarray, samples: np.ndarray) -> None:
    """A mean of several measurements shows their noise before it is used."""
    for sample in samples:
        if sample["count"] >= FEWEST_TO_EDIT and not sample["stated_ns2"]:
            level, freedom = levels[sample["level"]], (sample["count"] - 2.0) / 2.0
            # Before a level has any weight of its own, no scatter is too large to believe.
            highest = LARGEST_SQUARE if level["weight"] else np.inf
            level["found"] += freedom * min(sample["scatter_ns2"] / level["variance_ns2"], highest)
            level["expected"] += freedom
    _learn_levels(levels, samples)


@in_place
def _learn_levels(levels: np.ndarray, samples: np.ndarray) -> None:
    for sample in samples:
        if levels[sample["level"]]["expected"]:
            learn_level(levels[sample["level"]])


@in_place
def _is_forecast(watch: Watch, forecast: Forecast, number: int) -> bool:
    a, b = watch.channels[number]["a"], watch.channels[number]["b"]
    compared = watch.clocks[a]["datum"] == (watch.clocks[b]["datum"] if b != SYSTEM_TIME else SYSTEM_TIME)
    return compared and forecast.expected[number]["count"] > 0


@in_place
def _receive(watch: Watch, block: Block, forecast: Forecast, sample: np.void) -> bool:
    """Notes the sample's time and gives it its variance. Returns whether there is a forecast to compare it with."""
    channel, expected = watch.channels[sample["channel"]], forecast.expected[sample["channel"]]
    a, b = channel["a"], channel["b"]
    if sample["time"] > channel["latest"] >= channel["first"]:
        channel["interval"] = sample["time"] - channel["latest"]
    channel["latest"] = max(channel["latest"], sample["time"])
    channel["patience"] = sample["patience"]
    if channel["station"] < 0:
        watch.clocks[a]["monitored"] = watch.clocks[b if b != SYSTEM_TIME else a]["monitored"] = True
    elif watch.clocks[a]["monitored"]:
        sample["factors"][Factor.ELEVATION.value] = 0.0  # a link gives the clock's rate, so no bias can pass for it

    white_ns2 = sample["stated_ns2"] or watch.levels[sample["level"]]["variance_ns2"] / sample["count"]
    # The very first downlink ties the fleet to system time before anything has shown whether its noise is right.
    if channel["station"] >= 0 and sample["time"] <= 0.0 and not sample["stated_ns2"]:
        white_ns2 *= _GROSS_SQUARE
    # The clock filter of a station has just started too, and its first solutions may be gross errors.
    white_ns2 += _GROSS_SQUARE * expected["densities"][Process.STATION.value] / (1.0 + max(sample["time"], 0.0)) ** 2
    # Between two epochs, a clock's white noise strays from the straight line as a Brownian bridge does. The
    # mean of that over a whole epoch has a twelfth of the epoch's variance.
    late = sample["time"] - np.floor(sample["time"])
    if late or sample["count"] > 1.0:
        epoch_ns2 = process_noise_ns2(block.shared, expected["densities"][:CLOCK_STATES], 1.0, 1.0)
        white_ns2 += epoch_ns2 * (late * (1.0 - late) + (sample["count"] - 1.0) / 12.0) / sample["count"]
    sample["variance_ns2"] = max(white_ns2, RESOLUTION_NS**2)
    if _is_forecast(watch, forecast, sample["channel"]):
        return True
    if expected["count"]:
        watch.loss[0] = np.inf  # only an update can use the first comparison of two clocks
    return False


@in_place
def _examine(
    watch: Watch, block: Block, forecast: Forecast, scratch: Scratch, samples: np.ndarray, index: int, again: bool
) -> float:
    """Returns the square of the sample's normalised innovation if it passes, and otherwise a negative number."""
    sample = samples[index]
    number, time = sample["channel"], sample["time"] - block.start
    channel, tracking, expected = watch.channels[number], watch.tracking[number], forecast.expected[number]
    design, through, shapes = scratch.rows[0], scratch.rows[1], scratch.rows[2]
    count, terms, covariance = expected["count"], forecast.terms[number], forecast.covariance[number]
    innovation_ns, noise_ns2 = sample["value_ns"], sample["variance_ns2"] + expected["rounding_ns2"]
    predicted_ns2 = with_group_ns2 = with_last_ns2 = 0.0
    for i in range(count):
        design[i] = shapes[terms[i]["shape"]] * sample["factors"][terms[i]["factor"]]
        innovation_ns -= design[i] * terms[i]["mean"]
        with_group_ns2 += design[i] * terms[i]["with_group"]
        with_last_ns2 += design[i] * watch.with_last[number, i]
    for i in range(count):
        total = 0.0
        for j in range(count):
            total += covariance[i, j] * design[j]
        through[i] = total
        predicted_ns2 += design[i] * total
    predicted_ns2 = max(predicted_ns2, 0.0) + process_noise_ns2(block.shared, expected["densities"], time, time)

    given_ns, given_ns2, moved_ns2, slope = innovation_ns, predicted_ns2 + noise_ns2, predicted_ns2, 0.0
    if tracking["count"]:
        with_last_ns2 += process_noise_ns2(block.shared, expected["densities"], time, tracking["time"])
        slope = with_last_ns2 / tracking["total_ns2"]
        given_ns -= slope * tracking["innovation_ns"]
        given_ns2 = max(predicted_ns2 - slope * with_last_ns2, 0.0) + noise_ns2
        moved_ns2 = max(predicted_ns2 + tracking["predicted_ns2"] - 2.0 * with_last_ns2, 0.0)
    square = given_ns**2 / given_ns2
    settled_ns2 = max(predicted_ns2 - expected["spread_ns2"], 0.0)
    if not again:
        if not sample["stated_ns2"] and sample["count"] < FEWEST_TO_EDIT:
            level = watch.levels[sample["level"]]
            fraction = min(level["variance_ns2"] / sample["count"] * (1.0 + slope**2) / given_ns2, 1.0)
            level["found"] += fraction * min(square, CLIPPED_SQUARE) / CLIPPED_MEAN
            level["expected"] += fraction
        # A sample that could tell the open hypotheses apart goes to the test, though it agrees with their mixture.
        tracking["untested"] += 1.0 / noise_ns2
        decisive = expected["doubt_ns2"] > min(settled_ns2, given_ns2) + DOUBT_SQUARE / tracking["untested"]
        # If earlier tests of this channel have not decided, the next is worth making only with twice their data.
        decisive &= tracking["untested"] > 0.99 * tracking["tested"]
        if not _passes(watch, scratch, samples, index, given_ns, given_ns2, decisive):
            return -1.0

    # A test given the last sample says nothing of the time before that one.
    checked = min(
        watch.clocks[channel["a"]]["checked"],
        watch.clocks[channel["b"] if channel["b"] != SYSTEM_TIME else channel["a"]]["checked"],
    )
    continues = checked >= block.start + tracking["time"] - 1e-6
    _take_in(tracking, time, innovation_ns, noise_ns2, moved_ns2)
    tracking["predicted_ns2"], tracking["total_ns2"] = predicted_ns2, predicted_ns2 + noise_ns2
    tracking["with_group_ns2"] = with_group_ns2
    tracking["gate_ns2"] = min(given_ns2 if continues else np.inf, predicted_ns2 + tracking["recent_ns2"])
    if tracking["recent_ns"] ** 2 > LARGEST_SQUARE * (predicted_ns2 + tracking["recent_ns2"]):
        watch.loss[0] = np.inf
    for i in range(count):
        watch.with_last[number, i] = through[i]
    for side in range(1 if channel["b"] == SYSTEM_TIME else 2):
        signal = len(watch.channels) + (channel["b"] if side else channel["a"])
        with_end_ns2 = 0.0
        for i in range(forecast.expected[signal]["count"]):
            total = 0.0
            for j in range(count):
                total += forecast.with_ends[number, side, i, j] * design[j]
            with_end_ns2 += shapes[forecast.terms[signal, i]["shape"]] * total
        with_end_ns2 *= -1.0 if side or channel["station"] >= 0 else 1.0
        # The noise since the start of the block is in the signal time and in the sample alike.
        with_end_ns2 += process_noise_ns2(block.shared, forecast.expected[signal]["densities"], time, time)
        tracking["with_ends_ns2"][side] = with_end_ns2
    return square


@in_place
def _passes(
    watch: Watch, scratch: Scratch, samples: np.ndarray, index: int, given_ns: float, given_ns2: float, decisive: bool
) -> bool:
    """Holds the sample back if it does not. If it does, one that was held before it has been an outlier."""
    sample = samples[index]
    channel, tracking = watch.channels[sample["channel"]], watch.tracking[sample["channel"]]
    outliers = watch.outliers[channel["kind"]]
    outliers["samples"] += 1.0
    square = given_ns**2 / given_ns2
    fails = square > GATE_SQUARE
    tracking["repeated"], tracking["failed"] = fails and tracking["failed"], fails
    odds = _step_odds(watch.clocks, channel["a"], channel["b"], sample["time"], given_ns2)
    if not (fails or decisive or odds * np.exp(0.5 * square) > _STEP_ODDS):
        channel["failures"] *= _FAILURES_KEPT
        if tracking["held"] and not tracking["wanted"]:
            samples[tracking["held"] - 1]["status"] = DROPPED if tracking["held_ns2"] else USED
            if tracking["held_ns2"]:
                outliers["count"] += 1.0
                outliers["log_ns2"] += np.log(tracking["held_ns2"])
            tracking["held"] = 0
        return True

    # A mean over an epoch may have only a part of a step, so the first that fails is no evidence of its size.
    if fails and sample["count"] > 1.0 and not tracking["repeated"]:
        sample["status"] = DROPPED
        scratch.work[channel["a"]]["dropped"] = 1.0
        return False
    sample["status"] = HELD
    tracking["wanted"] |= decisive or tracking["held"] > 0 or tracking["repeated"] or channel["failures"] > 1.0
    tracking["held"], tracking["held_ns2"] = index + 1, fails * given_ns**2
    if square > _GROSS_SQUARE:
        channel["miss_ns2"] = given_ns**2
        # A failure says less where outliers are common.
        fraction = max(outliers["count"] / (outliers["samples"] + CLEAN_SAMPLES), _COMMON_OUTLIERS)
        channel["failures"] += np.log(fraction) / np.log(_COMMON_OUTLIERS)
    for end in (channel["a"], channel["b"]):
        if end != SYSTEM_TIME:
            scratch.work[end]["failed"] += 1.0
            watch.clocks[end]["rejected"] |= square > _GROSS_SQUARE and channel["failures"] > 1.0
    return False


@in_place
def _needs_test(watch: Watch, scratch: Scratch, samples: np.ndarray) -> bool:
    """If other samples vouch for both its clocks, a held sample would move neither, and can wait for the next."""
    seen = watch.outliers[Kind.IN_PLANE.value]
    held_links = 0
    for sample in samples:
        held_links += sample["status"] == HELD and watch.channels[sample["channel"]]["b"] != SYSTEM_TIME
    # Where outliers are rare, two links that fail together are more likely to be beside clocks that stepped alike.
    alike = held_links > 1 and seen["count"] < _COMMON_OUTLIERS * seen["samples"]
    needed = False
    for sample in samples:
        if sample["status"] == HELD:
            channel, tracking = watch.channels[sample["channel"]], watch.tracking[sample["channel"]]
            for end in (channel["a"], channel["b"]):
                if end != SYSTEM_TIME:
                    work = scratch.work[end]
                    vouched = (
                        work["sharpest_ns2"] < _SHOWS_A_STEP * tracking["held_ns2"]
                        and work["sharpest"] >= sample["time"]
                    )
                    tracking["wanted"] |= alike or not vouched or work["failed"] > work["passed"]
            tracking["urgent"] = tracking["wanted"]
            needed |= tracking["wanted"]
    return needed


@in_place
def _note_ends(watch: Watch, scratch: Scratch, sample: np.void, time: float) -> None:
    """Tells the satellites of a sample that has passed."""
    channel, tracking = watch.channels[sample["channel"]], watch.tracking[sample["channel"]]
    with_ends_ns2 = tracking["with_ends_ns2"]
    for side in range(1 if channel["b"] == SYSTEM_TIME else 2):
        end = channel["b"] if side else channel["a"]
        work, clock = scratch.work[end], watch.clocks[end]
        if channel["b"] == SYSTEM_TIME:
            work["reference_ns2"] = min(work["reference_ns2"], with_ends_ns2[side])
        else:
            work["link_ns2"] = min(work["link_ns2"], with_ends_ns2[side])
            neither_ns2 = tracking["predicted_ns2"] - with_ends_ns2[0] - with_ends_ns2[1]
            work["exact_ns2"] = max(work["exact_ns2"], with_ends_ns2[side] - neither_ns2)
        work["latest"] = max(work["latest"], time)
        work["passed"] += 1.0
        if tracking["gate_ns2"] < work["sharpest_ns2"]:
            work["sharpest"], work["sharpest_ns2"] = sample["time"], tracking["gate_ns2"]
        if tracking["gate_ns2"] < _SHOWS_A_STEP * clock["step_ns2"] or not clock["step_ns2"]:
            work["checked"] = max(work["checked"], sample["time"])


@in_place
def _note_unshared(watch: Watch, samples: np.ndarray) -> None:
    """The output takes whatever a channel sees besides the priors of its satellites as an error of the channel."""
    for sample in samples:
        channel, tracking = watch.channels[sample["channel"]], watch.tracking[sample["channel"]]
        if sample["status"] == USED and tracking["count"]:
            followed, with_ends_ns2 = watch.followed[channel["a"]], tracking["with_ends_ns2"]
            if tracking["count"] == 1.0:
                other_ns2 = max(followed["grown_ns2"], 0.0)
                if channel["b"] != SYSTEM_TIME:
                    other_ns2 = watch.followed[channel["b"]]["seen_ns2"] - with_ends_ns2[1]
                tracking["static_ns2"] = with_ends_ns2[0] - followed["seen_ns2"] - other_ns2
            own_ns2 = tracking["predicted_ns2"] - with_ends_ns2[0] - with_ends_ns2[1] + tracking["static_ns2"]
            tracking["unshared_ns2"] = max(own_ns2, 0.0)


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
def _take_in(tracking: np.void, time: float, innovation_ns: float, noise_ns2: float, moved_ns2: float) -> None:
    """The fading mean takes the error's movements to add up in amplitude, as those of a wrong rate do."""
    first = not tracking["count"]
    tracking["lag_ns"] += np.sqrt(moved_ns2)
    old_ns2 = tracking["mean_ns2"] + tracking["lag_ns"] ** 2
    gain = 1.0 if first else old_ns2 / (old_ns2 + noise_ns2)
    tracking["mean_ns"] += gain * (innovation_ns - tracking["mean_ns"])
    tracking["mean_ns2"] = (1.0 - gain) ** 2 * tracking["mean_ns2"] + gain**2 * noise_ns2
    tracking["lag_ns"] *= 1.0 - gain
    gain = max(_RECENT, 1.0 / (tracking["count"] + 1.0))
    tracking["recent_ns"] += gain * (innovation_ns - tracking["recent_ns"])
    tracking["recent_ns2"] = (1.0 - gain) ** 2 * tracking["recent_ns2"] + gain**2 * noise_ns2
    tracking["moved_ns2"] = moved_ns2 / max(time - tracking["time"], 1.0)
    tracking["time"], tracking["innovation_ns"] = time, innovation_ns
    tracking["weight"] += 1.0 / noise_ns2
    tracking["count"] += 1.0


@in_place
def _note_measured(watch: Watch, block: Block, forecast: Forecast, scratch: Scratch, satellite: int) -> None:
    """Sets the prior f of a satellite that has just been measured.

    If the errors of two clocks had independent parts, the covariance of one with their link would be just its own
    part. So f is the least such covariance. For a reference it would include what the group has in common. What is left
    of the variance is at least what the best link would leave if the clock at its other end were known.
    """
    work, followed, row = scratch.work[satellite], watch.followed[satellite], len(watch.channels) + satellite
    watch.clocks[satellite]["checked"] = max(watch.clocks[satellite]["checked"], work["checked"])
    if work["passed"] or work["failed"]:
        followed["blind_ns2"] = max(followed["blind_ns2"], np.inf if work["failed"] else work["sharpest_ns2"])
    if not work["passed"]:
        return
    watch.clocks[satellite]["rejected"] = False
    time = work["latest"]
    noise_ns2 = process_noise_ns2(block.shared, forecast.expected[row]["densities"], time, time)
    variance_ns2 = forecast_ns2(block, forecast, row, time, np.nan, scratch.rows[0])
    if work["link_ns2"] < np.inf or forecast.satellites[satellite]["members"] == 1.0:
        seen_ns2 = max(work["link_ns2"] if work["link_ns2"] < np.inf else work["reference_ns2"], noise_ns2)
        start_ns2, linked = forecast.satellites[satellite]["start_ns2"], work["link_ns2"] < np.inf
        if not followed["started"] or (linked and not followed["linked"]):
            followed["started"], followed["linked"] = True, linked
            followed["first_ns2"] = min(variance_ns2 - seen_ns2, start_ns2)
            followed["floor_ns2"] = max(followed["first_ns2"], 0.0)
        if linked:
            least_ns2 = variance_ns2 - max(work["exact_ns2"], noise_ns2)
            followed["floor_ns2"] = max(followed["floor_ns2"], min(least_ns2, start_ns2))
        followed["grown_ns2"] = variance_ns2 - seen_ns2 - followed["first_ns2"]
    else:
        seen_ns2 = followed["seen_ns2"] + forecast_ns2(block, forecast, row, time, followed["time"], scratch.rows[0])
        if not followed["started"]:
            followed["floor_ns2"] = forecast.satellites[satellite]["start_ns2"]
    followed["time"], followed["variance_ns2"] = time, variance_ns2
    followed["seen_ns2"] = max(min(seen_ns2, variance_ns2), RESOLUTION_NS**4)
