"""What the gate and the output remember between two updates, and the variances that both of them need."""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.forecast import Forecast
from estimator.filters.calibrating.laplacian import Network
from estimator.filters.calibrating.model import Factor
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel

# What a channel has shown in this block. Innovations are against the forecast.
TRACKING = np.dtype(
    [
        ("count", "f8"),  # of the samples that have passed
        ("time", "f8"),  # of the last of them, in epochs of the block
        ("innovation_ns", "f8"),
        ("predicted_ns2", "f8"),  # h P hᵀ + w of that sample
        ("total_ns2", "f8"),  # the same with R
        ("moved_ns2", "f8"),  # the variance that the forecast's error gains in an epoch
        ("with_ends_ns2", "f8", 2),  # the covariance of that error with the signal time of a, and of b
        ("gate_ns2", "f8"),  # the variance with which it would have shown a step
        ("with_group_ns2", "f8"),
        ("static_ns2", "f8"),  # what it sees of its satellites' errors besides s and c
        ("unshared_ns2", "f8"),  # the part of its variance that is neither in s nor in c
        ("mean_ns", "f8"),  # a fading mean of the innovations, for the output
        ("mean_ns2", "f8"),  # the white noise in that
        ("lag_ns", "f8"),  # how far the error may have moved from it
        ("recent_ns", "f8"),  # a mean of the last few, for the gate
        ("recent_ns2", "f8"),
        ("weight", "f8"),  # Σ 1/R
        ("untested", "f8"),  # the same since the last test
        ("tested", "f8"),  # the same in the tests since a sample near it last failed
        ("held", "i8"),  # one more than the index of a sample that waits for the next; otherwise zero
        ("held_ns2", "f8"),  # the square of its innovation if it failed the gate, and otherwise zero
        ("repeated", "?"),  # whether its last two samples have both failed the gate
        ("failed", "?"),
        ("urgent", "?"),  # whether its held sample has been wanted
        ("wanted", "?"),  # whether the fault test must see it now
    ],
    align=True,
)
# The same of a satellite, as of its latest sample.
FOLLOWED = np.dtype(
    [
        ("time", "f8"),
        ("variance_ns2", "f8"),  # of its forecast then
        ("seen_ns2", "f8"),  # f; zero if no sample has passed
        ("first_ns2", "f8"),  # its variance less f, at its first sample of the block
        ("grown_ns2", "f8"),  # how much that has grown since
        ("floor_ns2", "f8"),  # the variance that its channels cannot reduce
        ("blind_ns2", "f8"),  # the largest variance with which the gate would have shown a step, at any epoch
        ("started", "?"),  # whether those three have been set
        ("linked", "?"),  # whether they were set for a link, which cannot see the offset as a downlink can
    ],
    align=True,
)
# For one epoch, by satellite. The first fields are also by group, under the number of its first satellite.
WORK = np.dtype(
    [
        *((name, "f8") for name in ("common_ns2", "steadiness", "precision", "score", "references")),
        *(
            (name, "f8")
            for name in (
                "link_ns2",
                "exact_ns2",
                "reference_ns2",
                "latest",
                "checked",
                "sharpest",
                "sharpest_ns2",
                "anchor",
                "passed",
                "failed",
                "dropped",
            )
        ),
        ("group", "i8"),
    ]
)

# What the protection level needs of one satellite at one epoch, and the level itself.
INTEGRITY = np.dtype(
    [
        ("variance_ns2", "f8"),  # of its error, if it has had no adjustment that is still unseen
        ("unchecked", "f8"),  # epochs since a measurement last would have shown an adjustment
        ("heard", "f8"),  # the time of its last downlink that has passed the gate
        ("link_ns2", "f8"),  # the variance with which its best link or its receiver would show a step
        ("downlink_ns2", "f8"),  # the same for one downlink sample, or zero between passes
        ("protection_ns", "f8"),
    ]
)


class Output(NamedTuple):
    """Each is (epoch, satellite), except `nis`."""

    bias_ns: Floats
    variance_ns2: Floats
    rate_ns_per_s: Floats
    group_ns2: Floats
    usable: Flags
    nis: Floats  # (epoch,)
    integrity: np.ndarray  # of INTEGRITY. It has no satellites unless a protection level is asked for.


class Watch(NamedTuple):
    """What the gate and the output read and change."""

    channels: np.ndarray  # of layout.CHANNEL
    clocks: np.ndarray  # of clock.CLOCK
    levels: np.ndarray  # of noise.LEVEL
    outliers: np.ndarray  # of screening.OUTLIERS
    tracking: np.ndarray  # (channel,) of TRACKING
    with_last: Floats  # (channel, term) the covariance of its states with its last sample
    followed: np.ndarray  # (satellite,) of FOLLOWED
    loss: Floats  # (1,) what waiting has cost in this block: a fraction of the variance, summed over the epochs


class Block(NamedTuple):
    start: int
    step_s: float
    price: float  # of an update, in the units of the loss
    shapes: Floats  # the model's, as is the next
    shared: Floats


class Scratch(NamedTuple):
    network: Network
    work: np.ndarray  # (satellite,) of WORK
    solved: Floats  # (2, satellite)
    rows: Floats  # (3, term)


@in_place
def process_noise_ns2(shared: Floats, densities: Floats, one: float, other: float) -> float:
    """The process noise that the outputs at two times of the block have in common."""
    i, j = min(max(int(one), 0), len(shared) - 2), min(max(int(other), 0), len(shared) - 2)
    u, v = one - i, other - j
    total = 0.0
    for p in range(len(densities)):
        if densities[p]:
            value = shared[i, p, j]
            if u or v:
                early = value + v * (shared[i, p, j + 1] - value)
                value = early + u * (shared[i + 1, p, j] + v * (shared[i + 1, p, j + 1] - shared[i + 1, p, j]) - early)
            total += densities[p] * value
    return total


@in_place
def forecast_ns2(block: Block, forecast: Forecast, row: int, time: float, since: float, change: Floats) -> float:
    """The variance of one row's forecast at `time`, or of its change `since` another time if that is not NaN."""
    expected, terms = forecast.expected[row], forecast.terms[row]
    total = process_noise_ns2(block.shared, expected["densities"], time, time)
    for sign, when in ((1.0, time), (-1.0, since)):
        if np.isnan(when):
            break
        before = min(max(int(when), 0), len(block.shapes) - 2)
        for i in range(expected["count"]):
            early, later = block.shapes[before, terms[i]["shape"]], block.shapes[before + 1, terms[i]["shape"]]
            change[i] = (change[i] if sign < 0.0 else 0.0) + sign * (early + (when - before) * (later - early))
            change[i] *= terms[i]["factor"] == Factor.ONE
    if not np.isnan(since):
        total += process_noise_ns2(block.shared, expected["densities"], since, since)
        total -= 2.0 * process_noise_ns2(block.shared, expected["densities"], time, since)
    for i in range(expected["count"]):
        for j in range(expected["count"]):
            total += change[i] * forecast.covariance[row, i, j] * change[j]
    return max(total, 0.0)


@in_place_kernel
def reconcile(watch: Watch, block: Block, changed: Ints, old: Forecast, new: Forecast, scratch: Scratch) -> None:
    """Follows a test that has revised the `changed` rows of the forecast, whose earlier values are the rows of `old`.

    A channel forgets its innovations if the change is larger than their noise.
    """
    change = scratch.rows[0]
    for k, row in enumerate(changed):
        channel = row < len(watch.tracking)
        time = watch.tracking[row]["time"] if channel else watch.followed[row - len(watch.tracking)]["time"]
        added_ns2 = forecast_ns2(block, new, row, time, np.nan, change) - forecast_ns2(
            block, old, k, time, np.nan, change
        )
        if channel:
            tracking, moved_ns = watch.tracking[row], 0.0
            for i in range(new.expected[row]["count"]):
                moved_ns += change[i] * (new.terms[row, i]["mean"] - old.terms[k, i]["mean"])
            if max(moved_ns**2, abs(added_ns2)) > tracking["mean_ns2"] + tracking["lag_ns"] ** 2:
                tracking["count"] = tracking["total_ns2"] = tracking["weight"] = tracking["time"] = 0.0
        else:
            followed = watch.followed[row - len(watch.tracking)]
            if followed["seen_ns2"]:
                followed["seen_ns2"] += max(added_ns2, 0.0)
                followed["variance_ns2"] += max(added_ns2, 0.0)
