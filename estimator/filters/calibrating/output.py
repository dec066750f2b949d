"""The estimates at the epochs between two updates, and the running statistics that they are computed from.

Each satellite's forecast error has a part s that its channels can observe, with the prior variance f. The clocks of a
linked group also have a common error c, with the prior variance g. Let y be the fading mean of a channel's innovations,
and r its variance. The correction s + c is the solution of

    minimise   Σ links (y − s_a + s_b)² / r  +  Σ references (y − s_a − c)² / r  +  Σ s² / f  +  c² / g

The correction is only reported, and is never fed back into the state. This module also estimates how much variance an
update would remove, which decides when the next one is made.
"""

from typing import NamedTuple

import numpy as np

from estimator.estimates import UNTIED_NS
from estimator.filters.calibrating.forecast import SEPARATION_SQUARE, Forecast
from estimator.filters.calibrating.matrices import (
    BandedNetwork,
    add_measurement,
    clear_network,
    factor_network,
    invert_network,
    node_variance,
    solve_network,
)
from estimator.filters.calibrating.model import (
    RESOLUTION_NS,
    SYSTEM_TIME,
    Factor,
    Kind,
    epoch_before,
    undetected_steps_ns2,
)
from estimator.filters.calibrating.noise import LARGEST_SQUARE
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel

# --- The running statistics of the open block.


# The statistics of one channel in the open block. Innovations are relative to the forecast.
CHANNEL_STATS = np.dtype(
    [
        ("count", "f8"),  # the number of samples that have passed the gate
        ("time", "f8"),  # the time of the last of them, in epochs of the block
        ("innovation_ns", "f8"),  # ν of that sample
        ("predicted_ns2", "f8"),  # h P hᵀ + w of that sample
        ("total_ns2", "f8"),  # the same with R
        ("moved_ns2", "f8"),  # the variance that the forecast's error accumulates in one epoch
        ("with_ends_ns2", "f8", 2),  # the covariance of that error with the signal time of a, and of b
        ("gate_ns2", "f8"),  # the variance with which that sample would have measured a step
        ("with_group_ns2", "f8"),  # its covariance with the mean signal time of the group
        ("static_ns2", "f8"),  # the variance of its satellites' errors that it observes beyond s and c
        ("unshared_ns2", "f8"),  # the part of its variance that is neither in s nor in c
        ("mean_ns", "f8"),  # y, the fading mean of the innovations
        ("mean_ns2", "f8"),  # the variance of the white noise in y
        ("lag_ns", "f8"),  # the σ of the change of the error since the samples in y
        ("recent_ns", "f8"),  # a mean of the last few innovations, for the gate
        ("recent_ns2", "f8"),  # the variance of its white noise
        ("weight", "f8"),  # Σ 1/R
        ("untested", "f8"),  # Σ 1/R since the last fault test
        ("tested", "f8"),  # Σ 1/R in the fault tests since a nearby sample last failed
        ("held", "i8"),  # one more than the index of its held sample, or zero if there is none
        ("held_ns2", "f8"),  # that sample's squared innovation if it failed the gate, and otherwise zero
        ("repeated", "?"),  # whether its last two samples have both failed the gate
        ("failed", "?"),  # whether its last sample has
        ("test_requested", "?"),  # whether a fault test was requested for its held sample
        ("needs_test", "?"),  # whether the fault test must see it now
    ],
    align=True,
)
# The statistics of one satellite in the open block, as of its latest accepted sample.
SATELLITE_STATS = np.dtype(
    [
        ("time", "f8"),
        ("variance_ns2", "f8"),  # the variance of its forecast at that time
        ("observable_ns2", "f8"),  # f; zero if no sample has passed
        ("first_ns2", "f8"),  # that variance minus f, at its first sample of the block
        ("grown_ns2", "f8"),  # how much that has grown since
        ("floor_ns2", "f8"),  # the variance that its channels cannot reduce
        ("worst_gate_ns2", "f8"),  # the largest variance with which the gate could measure a step at any epoch
        ("started", "?"),  # whether first_ns2, grown_ns2 and floor_ns2 have been set
        ("linked", "?"),  # whether they were set from a link, which cannot observe the offset as a downlink can
    ],
    align=True,
)
# The working values of one satellite at one epoch. A group's values are in the record of its lowest satellite.
WORK = np.dtype(
    [
        ("group", "i8"),  # the lowest satellite of its linked group
        ("common_ns2", "f8"),  # of the group: g, the prior variance of its common error c
        ("total_weight", "f8"),  # of the group: Σ 1/f
        ("precision", "f8"),  # of the group: the information on c from its references
        ("score", "f8"),  # of the group: that information times their estimate of c
        ("references", "f8"),  # of the group: their number
        ("anchor", "f8"),  # Σ 1/r over the satellite's own references
        ("link_ns2", "f8"),  # the least covariance of its signal time with any of its links
        ("reference_ns2", "f8"),  # the same for its references
        ("removed_ns2", "f8"),  # the most variance that one of its links would remove alone
        ("exact_ns2", "f8"),  # what that link would remove if the other clock were known
        ("latest", "f8"),  # the time of its latest accepted sample, in epochs of the block
        ("checked", "f8"),  # the time of its latest sample that would have shown an adjustment
        ("sharpest", "f8"),  # the time of its sample with the smallest gate variance
        ("sharpest_ns2", "f8"),  # that variance
        ("passed", "f8"),  # the number of its samples that passed the gate
        ("failed", "f8"),  # the number that were held back
        ("dropped", "f8"),  # 1 if a downlink mean was dropped because it may contain part of a step
    ]
)

# What the protection level needs of one satellite at one epoch, and the level itself.
INTEGRITY = np.dtype(
    [
        ("variance_ns2", "f8"),  # the variance of its error without undetected adjustments
        ("unchecked", "f8"),  # epochs since a measurement last would have shown an adjustment
        ("last_downlink", "f8"),  # the time of its last downlink that has passed the gate
        ("link_ns2", "f8"),  # the variance with which its best link or its receiver would measure a step
        ("downlink_ns2", "f8"),  # the same for one downlink sample, or zero between passes
        ("protection_ns", "f8"),
    ]
)


class EpochOutput(NamedTuple):
    """The estimates at consecutive epochs. Each array is (epoch, satellite), except `nis`."""

    bias_ns: Floats
    variance_ns2: Floats
    rate_ns_per_s: Floats
    group_ns2: Floats
    usable: Flags
    nis: Floats  # (epoch,)
    integrity: np.ndarray  # of INTEGRITY. It has no columns unless a protection level is requested.


class RunningStatistics(NamedTuple):
    """The arrays of the filter's state that the gate and the output read and change."""

    channels: np.ndarray  # of layout.CHANNEL
    clocks: np.ndarray  # of model.CLOCK
    levels: np.ndarray  # of noise.LEVEL
    outliers: np.ndarray  # of faults.OUTLIERS
    channel_stats: np.ndarray  # (channel,) of CHANNEL_STATS
    with_last: Floats  # (channel, term) P hᵀ of its last accepted sample
    satellite_stats: np.ndarray  # (satellite,) of SATELLITE_STATS
    loss: Floats  # (1,) the fraction of variance that an update would have removed, summed over this block's epochs


class BlockModel(NamedTuple):
    """The constants of the open block, in a form that kernels accept."""

    start: int
    step_s: float
    update_cost: float  # in the units of the loss
    shapes: Floats  # from StateModel, as is the next
    output_covariance: Floats


class Scratch(NamedTuple):
    """Working arrays for kernels that may not allocate memory."""

    network: BandedNetwork
    work: np.ndarray  # (satellite,) of WORK
    solved: Floats  # (2, satellite)
    rows: Floats  # (3, term)


@in_place
def process_noise_ns2(block: BlockModel, densities: Floats, one: float, other: float) -> float:
    """The covariance of the process noise at two times of the block, by bilinear interpolation between epochs."""
    shared = block.output_covariance
    i, j = epoch_before(one, len(shared)), epoch_before(other, len(shared))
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
def forecast_ns2(block: BlockModel, forecast: Forecast, row: int, time: float, since: float, change: Floats) -> float:
    """The variance of one row's forecast at `time`, or of its change `since` another time if that is not NaN.

    Terms that depend on a downlink's geometry are left out. The row h that was used is left in `change`.
    """
    expected, terms = forecast.expected[row], forecast.terms[row]
    total = process_noise_ns2(block, expected["densities"], time, time)
    for sign, when in ((1.0, time), (-1.0, since)):
        if np.isnan(when):
            break
        before = epoch_before(when, len(block.shapes))
        for i in range(expected["count"]):
            early, later = block.shapes[before, terms[i]["shape"]], block.shapes[before + 1, terms[i]["shape"]]
            change[i] = (change[i] if sign < 0.0 else 0.0) + sign * (early + (when - before) * (later - early))
            change[i] *= terms[i]["factor"] == Factor.ONE
    if not np.isnan(since):
        total += process_noise_ns2(block, expected["densities"], since, since)
        total -= 2.0 * process_noise_ns2(block, expected["densities"], time, since)
    for i in range(expected["count"]):
        for j in range(expected["count"]):
            total += change[i] * forecast.covariance[row, i, j] * change[j]
    return max(total, 0.0)


@in_place_kernel
def reconcile(
    running: RunningStatistics, block: BlockModel, changed: Ints, old: Forecast, new: Forecast, scratch: Scratch
) -> None:
    """Adjust the running statistics after a fault test has revised the `changed` rows of the forecast.

    `old` has the earlier values of only those rows. A channel's mean restarts if the change exceeds its noise.
    """
    change = scratch.rows[0]
    for k, row in enumerate(changed):
        channel = row < len(running.channel_stats)
        time = (
            running.channel_stats[row]["time"]
            if channel
            else running.satellite_stats[row - len(running.channel_stats)]["time"]
        )
        added_ns2 = forecast_ns2(block, new, row, time, np.nan, change)
        added_ns2 -= forecast_ns2(block, old, k, time, np.nan, change)
        if channel:
            stats, moved_ns = running.channel_stats[row], 0.0
            for i in range(new.expected[row]["count"]):
                moved_ns += change[i] * (new.terms[row, i]["mean"] - old.terms[k, i]["mean"])
            if max(moved_ns**2, abs(added_ns2)) > stats["mean_ns2"] + stats["lag_ns"] ** 2:
                stats["count"] = stats["total_ns2"] = stats["weight"] = stats["time"] = 0.0
        else:
            sat_stats = running.satellite_stats[row - len(running.channel_stats)]
            if sat_stats["observable_ns2"]:
                sat_stats["observable_ns2"] += max(added_ns2, 0.0)
                sat_stats["variance_ns2"] += max(added_ns2, 0.0)


# --- The estimates between two updates.


@in_place
def _root(work: np.ndarray, satellite: int) -> int:
    """The lowest satellite of this one's group, by union–find with path halving."""
    while work[satellite]["group"] != satellite:
        work[satellite]["group"] = work[work[satellite]["group"]]["group"]
        satellite = work[satellite]["group"]
    return satellite


@in_place
def solve_corrections(running: RunningStatistics, block: BlockModel, forecast: Forecast, scratch: Scratch) -> None:
    """Solve the module's least-squares problem for s, and accumulate each group's normal equation for c.

    It leaves two rows in `scratch.solved`: s₀, the solution for c = 0, and u, such that s = s₀ − u c. The correction of
    a satellite is then s₀ + (1 − u) c.
    """
    network, work, solved = scratch.network, scratch.work, scratch.solved
    clear_network(network)
    for satellite in range(len(work)):
        own = work[satellite]
        own["group"], own["common_ns2"], own["total_weight"] = satellite, 0.0, 0.0
        own["precision"] = own["score"] = own["references"] = own["anchor"] = 0.0
        solved[0, satellite] = solved[1, satellite] = 0.0
    for number, stats in enumerate(running.channel_stats):
        a, b = running.channels[number]["a"], running.channels[number]["b"]
        if stats["count"] and b != SYSTEM_TIME:
            one, other = _root(work, a), _root(work, b)
            work[max(one, other)]["group"] = min(one, other)
            variance_ns2 = _variance_ns2(
                stats, max(running.satellite_stats[a]["time"], running.satellite_stats[b]["time"])
            )
            add_measurement(network, solved[0], a, b, stats["mean_ns"], 1.0 / variance_ns2)
    for satellite, sat_stats in enumerate(running.satellite_stats):
        work[satellite]["group"] = _root(work, satellite)
        if sat_stats["started"]:  # g is the weighted mean of the growth in variance that links cannot observe
            group = work[work[satellite]["group"]]
            group["common_ns2"] += sat_stats["grown_ns2"] / sat_stats["observable_ns2"]
            group["total_weight"] += 1.0 / sat_stats["observable_ns2"]
    for group in work:
        group["common_ns2"] = max(
            group["common_ns2"] / group["total_weight"] if group["total_weight"] else 0.0, RESOLUTION_NS**4
        )
    for satellite, sat_stats in enumerate(running.satellite_stats):
        # Growth beyond g is shared by only some of the clocks, so links can observe it, and it is added to f.
        prior_ns2 = sat_stats["observable_ns2"] + max(
            sat_stats["grown_ns2"] - work[work[satellite]["group"]]["common_ns2"], 0.0
        )
        network.anchor[network.place[satellite]] += 1.0 / prior_ns2 if prior_ns2 else 1.0
    for number, stats in enumerate(running.channel_stats):
        a = running.channels[number]["a"]
        if stats["count"] and running.channels[number]["b"] == SYSTEM_TIME:
            group = work[work[a]["group"]]
            weight = 1.0 / _variance_ns2(stats, running.satellite_stats[a]["time"])
            value_ns = stats["mean_ns"] if running.channels[number]["kind"] == Kind.RECEIVER else -stats["mean_ns"]
            add_measurement(network, solved[0], a, SYSTEM_TIME, value_ns, weight)
            solved[1, network.place[a]] += weight
            work[a]["anchor"] += weight
            group["score"] += weight * value_ns
            group["references"] += 1.0
    factor_network(network)
    solve_network(network, solved[0])
    solve_network(network, solved[1])
    invert_network(network)
    for satellite in range(len(work)):
        group, place = work[work[satellite]["group"]], network.place[satellite]
        group["precision"] += work[satellite]["anchor"] * max(1.0 - solved[1, place], 0.0)
        group["score"] -= work[satellite]["anchor"] * solved[0, place]


@in_place
def _variance_ns2(stats: np.void, time: float) -> float:
    """The variance r of a channel's mean, at the time when its satellites were last measured.

    The change of a clock since an older sample is common to all its channels, so it does not average out over them. It
    is counted twice, which compensates for that on a clock with four links.
    """
    age = max(time - stats["time"], 0.0)
    stale_ns2 = 2.0 * stats["moved_ns2"] * age * max(age / max(stats["time"] / stats["count"], 1.0), 1.0)
    return stats["mean_ns2"] + stats["lag_ns"] ** 2 + stats["unshared_ns2"] + stale_ns2


@in_place
def write_output(
    running: RunningStatistics,
    block: BlockModel,
    forecast: Forecast,
    scratch: Scratch,
    time: int,
    output: EpochOutput,
    row: int,
) -> float:
    """Write one epoch's output. Returns the fraction of the fleet's variance that an update now would remove.

    That fraction is the larger of two estimates: the mean of the satellites' own fractions, and the fraction of their
    total variance. It is infinite if a link's residual shows a fault.
    """
    network, solved = scratch.network, scratch.solved
    fractions = avoidable_ns2 = total_ns2 = 0.0
    measured = 0
    for satellite, sat_stats in enumerate(running.satellite_stats):
        own = len(running.channels) + satellite
        expected, grouped, clock = forecast.expected[own], forecast.satellites[satellite], running.clocks[satellite]
        work, place = scratch.work[satellite], network.place[satellite]
        group = scratch.work[work["group"]]
        bias_ns = earlier_ns = 0.0
        for term in forecast.terms[own, : expected["count"]]:
            bias_ns += block.shapes[time, term["shape"]] * term["mean"]
            earlier_ns += block.shapes[time - 1 if time else 1, term["shape"]] * term["mean"]
        output.rate_ns_per_s[row, satellite] = (bias_ns - earlier_ns) / (block.step_s if time else -block.step_s)

        if sat_stats["observable_ns2"]:
            precision = group["precision"] + 1.0 / group["common_ns2"]
            left = 1.0 - solved[1, place]
            bias_ns += solved[0, place] + left * group["score"] / precision
            since_ns2 = 0.0
            if time > sat_stats["time"]:
                since_ns2 = forecast_ns2(block, forecast, own, float(time), sat_stats["time"], scratch.rows[0])
            own_ns2 = node_variance(network, satellite) + since_ns2
            variance_ns2 = sat_stats["floor_ns2"] + own_ns2 + left**2 / precision
        else:
            variance_ns2 = forecast_ns2(block, forecast, own, float(time), np.nan, scratch.rows[0])
            own_ns2 = since_ns2 = max(variance_ns2 - grouped["start_ns2"], 0.0)

        # The variance allows for an adjustment since the clock was last checked.
        gap = max(block.start + time - clock["checked"], 0.0) if clock["checked"] >= 0.0 else 0.0
        unseen_ns2 = undetected_steps_ns2(clock, gap, block.step_s)
        withheld_ns = grouped["withheld_ns"] * (block.start + time <= grouped["withheld_until"])
        added_ns2 = unseen_ns2 + withheld_ns**2
        observable = clock["datum"] == SYSTEM_TIME
        output.bias_ns[row, satellite] = bias_ns - withheld_ns
        output.variance_ns2[row, satellite] = (
            max(variance_ns2 + added_ns2, RESOLUTION_NS**2) if observable else UNTIED_NS**2
        )
        output.group_ns2[row, satellite] = (grouped["apart_ns2"] + own_ns2 + added_ns2) * (grouped["members"] > 1.0)
        if output.integrity.shape[1]:
            noted = output.integrity[row, satellite]
            noted["variance_ns2"], noted["unchecked"] = variance_ns2 if observable else UNTIED_NS**2, gap
        settled_ns2 = max(variance_ns2 - expected["spread_ns2"], 0.0) + unseen_ns2
        ambiguous = expected["separation_ns2"] > SEPARATION_SQUARE * settled_ns2
        output.usable[row, satellite] = observable and not (
            ambiguous or clock["rejected"] or (work["dropped"] and not work["passed"])
        )

        start_ns2 = grouped["start_ns2"] if observable else grouped["apart_ns2"]
        now_ns2 = (variance_ns2 if observable else start_ns2 + own_ns2) + RESOLUTION_NS**2
        if sat_stats["observable_ns2"]:
            grown_ns2 = now_ns2 - start_ns2 if group["references"] else own_ns2
            fractions += max(grown_ns2, 0.0) / now_ns2
            avoidable_ns2 += max(grown_ns2, 0.0)
        if clock["checked"] >= 0.0:
            total_ns2 += now_ns2 + added_ns2
            measured += 1

    for number, stats in enumerate(running.channel_stats):
        a, b = running.channels[number]["a"], running.channels[number]["b"]
        if stats["count"] and b != SYSTEM_TIME:
            # The gate cannot detect a link's fault that is smaller than its clocks' noise, but its residual against the
            # other links can.
            residual_ns = stats["mean_ns"] - solved[0, network.place[a]] + solved[0, network.place[b]]
            link_ns2 = _variance_ns2(stats, max(running.satellite_stats[a]["time"], running.satellite_stats[b]["time"]))
            if residual_ns**2 > LARGEST_SQUARE * link_ns2:
                return np.inf
            # A link that observes more of a clock than its other links do would also improve the clock's neighbours.
            floor_ns2 = (
                max(running.satellite_stats[a]["floor_ns2"], running.satellite_stats[b]["floor_ns2"]) + RESOLUTION_NS**2
            )
            gain_ns2 = max(stats["static_ns2"], 0.0) ** 2 / (stats["unshared_ns2"] + 1.0 / stats["weight"])
            fractions += min(gain_ns2 / floor_ns2, 1.0)
        elif stats["count"]:
            grouped = forecast.satellites[a]
            # A reference would improve the rest of its group, and the part of its own satellite that links cannot
            # observe.
            sat_stats, noise_ns2 = running.satellite_stats[a], 1.0 / stats["weight"]
            gain_ns2 = stats["with_group_ns2"] ** 2 / (stats["predicted_ns2"] + noise_ns2)
            fractions += (grouped["members"] - 1.0) * gain_ns2 / (sat_stats["variance_ns2"] + RESOLUTION_NS**2)
            gain_ns2 = max(stats["static_ns2"], 0.0) ** 2 / (stats["unshared_ns2"] + noise_ns2)
            fractions += min(gain_ns2 / (sat_stats["floor_ns2"] + RESOLUTION_NS**2), 1.0)
    return max(fractions / max(measured, 1), avoidable_ns2 / total_ns2 if total_ns2 else 0.0)
