"""What the slow stage expects at each epoch of the coming block, and how far each clock may stray from that."""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.model.samples import RESOLUTION_NS, SYSTEM_TIME
from estimator.filters.calibrating.slow.channel_rows import ambiguity_of
from estimator.filters.calibrating.slow.kalman import UNTOUCHED, Belief
from estimator.filters.calibrating.slow.views import View, Views, between, group_means
from estimator.filters.network import groups
from estimator.support.arrays import Flags, Floats, Ints

AT_START = np.dtype([("on", "?"), ("run", "i8")])  # a channel, as the block began


class Prediction(NamedTuple):
    """Arrays of floats are (epoch of the block, satellite or channel), but for `apart_ns2`.

    A clock is its `level`, which channels measured in the last block, plus what it has gained since. fast/follower.py
    says how the three variances of signal time are used.
    """

    signal_ns: Floats
    slope: Floats  # ns an epoch
    base_ns2: Floats  # if the gain were known
    floor_ns2: Floats  # if only the mean gain of its group of linked clocks were not
    total_ns2: Floats  # if none of it were
    gain_ns2: Floats  # of its own gain, apart from the group's
    common_ns2: Floats  # of the group's mean gain
    apart_ns2: Floats  # (satellite,) `base_ns2`, against the plain mean of its group
    tied: Flags  # whether anything has tied it to system time
    group: Ints
    expected_ns: Floats
    doubt_ns2: Floats  # of `expected_ns`, apart from the gains; infinite if nothing is known of it
    run: Ints  # that `expected_ns` holds for
    joins: Flags  # whether the channel would join two groups, or a group to system time
    ensembles: bool  # whether it comes from fleet/


def groups_of(channels: np.ndarray, on: Flags, satellites: int) -> Ints:
    return groups(satellites, channels["a"].copy(), channels["b"].copy(), on & (channels["b"] != SYSTEM_TIME))


def joining(channels: np.ndarray, on: Flags, group: Ints) -> Flags:
    a = channels["a"]
    b = channels["b"]
    grounded = np.zeros(len(group), bool)
    grounded[group[a[on & (b == SYSTEM_TIME)]]] = True
    return np.where(b == SYSTEM_TIME, ~grounded[group[a]], group[a] != group[b])


def predict(views: Views, belief: Belief, channels: np.ndarray, at_start: np.ndarray, scales: Floats) -> Prediction:
    """`scales` is (satellite, component), of the clocks."""
    covariance = belief.covariance
    everyone = np.arange(len(scales))
    clock = views.of("clock", everyone, scales)
    level = views.of("level", everyone)
    offset = views.offset(everyone)
    signal = clock.plus(offset)
    base = level.plus(offset)
    gain = clock.plus(level, -1.0)
    group = groups_of(channels, at_start["on"], len(everyone))

    # The group's mean gain m weighs each clock by its own gain g at the block's end. Then var(g − m) = (1 − share)·own.
    gain_ns2 = np.maximum(gain.variance(covariance), RESOLUTION_NS**2)
    share = 1.0 / gain_ns2[-1]
    share /= np.bincount(group, share)[group]
    gain_with_mean = gain.with_group(gain, covariance, group, share)
    mean_ns2 = between(gain.coefficients, group_means(gain_with_mean, group, share), gain.coefficients)
    mean_ns2 += group_means(gain.noise_ns2.T, group, share**2).T
    shared_ns2 = between(gain.coefficients, gain_with_mean, gain.coefficients) + gain.noise_ns2 * share
    own_ns2 = (gain_ns2 - 2.0 * shared_ns2 + mean_ns2) / np.maximum(1.0 - share, UNTOUCHED)
    linked = np.bincount(group)[group] > 1
    base_ns2 = base.variance(covariance)
    base_with_mean_ns2 = between(base.coefficients, base.with_group(gain, covariance, group, share), gain.coefficients)

    expected_ns, doubt_ns2 = expect(views, belief, channels, at_start, np.arange(len(channels)), clock)
    signal_ns = signal.mean(belief.mean)
    return Prediction(
        signal_ns=signal_ns,
        slope=slope_of(signal_ns),
        base_ns2=base_ns2,
        floor_ns2=base_ns2 + 2.0 * base_with_mean_ns2 + mean_ns2,
        total_ns2=signal.variance(covariance),
        gain_ns2=np.where(linked, np.maximum(own_ns2, RESOLUTION_NS**2), gain_ns2),
        common_ns2=mean_ns2,
        apart_ns2=apart_ns2(base, covariance, group),
        tied=views.states.has("clock", everyone) & signal.known(belief),
        group=group,
        expected_ns=expected_ns,
        doubt_ns2=doubt_ns2,
        run=at_start["run"].copy(),
        joins=joining(channels, at_start["on"], group),
        ensembles=False,
    )


def slope_of(values: Floats) -> Floats:
    """Along the first axis, of two or more epochs."""
    steps = values[1:] - values[:-1]
    return np.concatenate([steps[:1], (steps[1:] + steps[:-1]) / 2.0, steps[-1:]])


def apart_ns2(view: View, covariance: Floats, group: Ints) -> Floats:
    """(member,) its variance at the block's start, against the plain mean of its group."""
    share = 1.0 / np.bincount(group)[group]
    first = view._replace(coefficients=view.coefficients[:1], noise_ns2=view.noise_ns2[:1])
    with_mean_ns2 = between(first.coefficients, view.with_group(view, covariance, group, share), first.coefficients)[0]
    mean_ns2 = np.bincount(group, share * with_mean_ns2)[group]
    return np.maximum(first.variance(covariance)[0] - 2.0 * with_mean_ns2 + mean_ns2, RESOLUTION_NS**2)


def expect(
    views: Views, belief: Belief, channels: np.ndarray, at_start: np.ndarray, wanted: Ints, clock: View
) -> tuple[Floats, Floats]:
    """(epoch, channel) `expected_ns` and `doubt_ns2`, filled in for the channels `wanted`."""
    expected_ns, doubt_ns2 = np.zeros((2, views.span + 1, len(channels)))
    clock_ns = np.column_stack([clock.mean(belief.mean), np.zeros(views.span + 1)])  # the last is for SYSTEM_TIME
    started = np.append(clock.states.any(axis=1), True)
    level = np.append(views.states.index("level", np.arange(len(clock.states)))[:, 0], 0)
    ends = np.tile([1.0, -1.0], (views.span + 1, 1))
    kinds = channels["kind"][wanted]
    for kind in np.flatnonzero(np.bincount(kinds)):
        own = wanted[kinds == kind]
        a = channels["a"][own]
        b = channels["b"][own]
        run = at_start["run"][own]
        rest = views.beside_clocks(channels, own, run)
        expected_ns[:, own] = clock_ns[:, a] - clock_ns[:, b] + rest.mean(belief.mean)
        alone_ns2 = np.where(rest.known(belief), rest.variance(belief.covariance), np.inf)
        rest = rest.plus(View(np.column_stack([level[a], level[b]]), ends, np.zeros(1)))
        usable = started[a] & started[b] & rest.known(belief)
        usable &= (run == 0) | views.states.has("ambiguity", ambiguity_of(own, run))
        # Where noisy clocks leave their levels less sure than the channel is, it must be free to correct those too.
        least_ns2 = np.minimum(rest.variance(belief.covariance), alone_ns2)
        doubt_ns2[:, own] = np.where(usable, least_ns2 + views.model.unmodelled_ns2[kind], np.inf)
    return expected_ns, doubt_ns2
