"""Where is each clock now? The slow stage's prediction, plus how far the channels say that it has strayed from it.

Each clock's stray sᵢ has the prior variance gᵢ, taken as independent of the others'. A channel that is on gives
y = s_a − s_b with variance r. The strays are the least-squares solution of

    (diag(1/g) + Σ (e_a − e_b)(e_a − e_b)ᵀ / r) s = Σ (e_a − e_b) y / r

and `left`, the diagonal of that matrix's inverse, is their variance. It cannot simply be added to the variance of the
prediction, with which it is correlated. So `left` is split into the share of the group's mean stray that is still
unknown, κ, and the share of the clock's own, ω. These choose between three variances that the slow stage knows exactly:

    σ² = ω·total + (1 − ω)·(κ·floor + (1 − κ)·base)

where `base` would hold if the stray were known, `floor` if only the group's mean were not, and `total` if nothing were.
"""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.fast.laplacian import (
    Network,
    clear,
    factor,
    invert,
    network,
    observe,
    solve,
    variance,
)
from estimator.filters.calibrating.model.samples import SYSTEM_TIME
from estimator.filters.calibrating.slow.prediction import Prediction
from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place

_GAUGE = 1e-7  # of the links' weight: enough to fix a group's mean, and nothing else

CLOCK = np.dtype(
    [
        # Given, for steps that the prediction does not know of:
        ("shift_ns", "f8"),
        ("loosened_ns2", "f8"),  # what they add to the variance of its stray, at this epoch
        ("loosened_slope", "f8"),  # ns² an epoch; covariance of that with its slope
        ("turned_ns2", "f8"),  # variance of that slope
        # Found:
        ("prior_ns2", "f8"),  # g
        ("unknown", "f8"),  # κ
        ("strayed_ns", "f8"),  # beyond the shift
        ("own_ns2", "f8"),  # its variance, apart from the group's mean
        ("shared_ns2", "f8"),  # variance of signal time, if only that were known
        ("variance_ns2", "f8"),
        ("bias_ns", "f8"),
        ("slope", "f8"),  # ns an epoch
    ]
)
GROUP = np.dtype(  # sums over a linked group
    [
        ("members", "i8"),
        ("weight", "f8"),  # of 1/g
        ("planned", "f8"),  # the same, but for steps
        ("strength", "f8"),  # of 1/r
        ("mean_left_ns2", "f8"),  # the variance that is left in its weighted mean
        *((name, "f8") for name in ("score", "information")),  # of its receivers, on that mean
    ]
)


class Follower(NamedTuple):
    a: Ints
    b: Ints
    net: Network
    clocks: np.ndarray  # (satellite,) of CLOCK
    stray_ns: Floats  # (channel,) y
    stray_ns2: Floats  # r; infinite if it is off
    groups: np.ndarray  # of GROUP, by the number of its first satellite
    sides: Floats  # (2, place) room for right-hand sides


def follower_for(channels: np.ndarray, satellites: int) -> Follower:
    a = channels["a"].copy()
    b = channels["b"].copy()
    return Follower(
        a=a,
        b=b,
        net=network(satellites, a[b != SYSTEM_TIME], b[b != SYSTEM_TIME]),
        clocks=np.zeros(satellites, CLOCK),
        stray_ns=np.zeros(len(a)),
        stray_ns2=np.full(len(a), np.inf),
        groups=np.zeros(satellites, GROUP),
        sides=np.zeros((2, satellites)),
    )


@in_place
def follow(follower: Follower, prediction: Prediction, ahead: int) -> None:
    """Fills in what is found of each clock, so many epochs into the block."""
    for group in follower.groups:
        group["members"] = 0
        group["weight"] = group["planned"] = group["strength"] = 0.0
        group["mean_left_ns2"] = group["score"] = group["information"] = 0.0
    for i, clock in enumerate(follower.clocks):
        group = follower.groups[prediction.group[i]]
        clock["prior_ns2"] = prediction.gain_ns2[ahead, i] + clock["loosened_ns2"]
        group["weight"] += 1.0 / clock["prior_ns2"]
        group["planned"] += 1.0 / prediction.gain_ns2[ahead, i]
        group["members"] += 1
    _solve_strays(follower, prediction)
    if prediction.ensembles:
        _follow_ensembles(follower, prediction, ahead)
    else:
        _choose_variances(follower, prediction, ahead)
    for i, clock in enumerate(follower.clocks):
        turned = clock["strayed_ns"] * clock["loosened_slope"] / clock["prior_ns2"]
        clock["bias_ns"] = prediction.signal_ns[ahead, i] + clock["shift_ns"] + clock["strayed_ns"]
        clock["slope"] = prediction.slope[ahead, i] + turned


@in_place
def _solve_strays(follower: Follower, prediction: Prediction) -> None:
    """Sets `strayed_ns`, `own_ns2` and κ. In ensembles the priors are only a gauge, and links alone count.

    The variance left in a group's weighted mean is wᵀA⁻¹w / (Σw)², for the matrix A above and w = 1/g.
    """
    net = follower.net
    strayed_ns = follower.sides[0]
    pull = follower.sides[1]
    strayed_ns[:] = 0.0
    clear(net)
    for channel, a in enumerate(follower.a):
        weight = 1.0 / follower.stray_ns2[channel]
        if weight and not (prediction.ensembles and follower.b[channel] == SYSTEM_TIME):
            observe(net, strayed_ns, a, follower.b[channel], follower.stray_ns[channel], weight)
            follower.groups[prediction.group[a]]["strength"] += weight
    for i, clock in enumerate(follower.clocks):
        group = follower.groups[prediction.group[i]]
        share = 1.0 / (clock["prior_ns2"] * group["weight"])
        gauged = prediction.ensembles and group["strength"] > 0.0
        net.anchor[net.place[i]] += share * (_GAUGE * group["strength"] if gauged else group["weight"])
        pull[net.place[i]] = share
    factor(net)
    solve(net, strayed_ns)
    solve(net, pull)
    invert(net)
    for i, clock in enumerate(follower.clocks):
        group = follower.groups[prediction.group[i]]
        group["mean_left_ns2"] += pull[net.place[i]] / (clock["prior_ns2"] * group["weight"])
    for i, clock in enumerate(follower.clocks):
        group = follower.groups[prediction.group[i]]
        common_ns2 = min(variance(net, i), group["mean_left_ns2"])
        clock["strayed_ns"] = strayed_ns[net.place[i]]
        clock["own_ns2"] = variance(net, i) - common_ns2
        clock["unknown"] = common_ns2 * group["weight"]


@in_place
def _choose_variances(follower: Follower, prediction: Prediction, ahead: int) -> None:
    """The last equation above."""
    for i, clock in enumerate(follower.clocks):
        group = follower.groups[prediction.group[i]]
        mean_ns2 = 1.0 / group["weight"]
        own = 0.0  # ω
        if group["members"] > 1 and clock["prior_ns2"] > mean_ns2:
            own = min(clock["own_ns2"] / (clock["prior_ns2"] - mean_ns2), 1.0)
        floor_ns2 = prediction.floor_ns2[ahead, i] + mean_ns2 - 1.0 / group["planned"]
        total_ns2 = prediction.total_ns2[ahead, i] + clock["loosened_ns2"]
        clock["shared_ns2"] = clock["unknown"] * floor_ns2 + (1.0 - clock["unknown"]) * prediction.base_ns2[ahead, i]
        clock["variance_ns2"] = own * total_ns2 + (1.0 - own) * clock["shared_ns2"]


@in_place
def _follow_ensembles(follower: Follower, prediction: Prediction, ahead: int) -> None:
    """Adds each group's mean stray, from its prior and from what its receivers say beyond their own clocks' strays."""
    for channel, a in enumerate(follower.a):
        if follower.b[channel] == SYSTEM_TIME:
            clock = follower.clocks[a]
            group = follower.groups[prediction.group[a]]
            weight = 1.0 / (follower.stray_ns2[channel] + clock["own_ns2"])
            group["score"] += weight * (follower.stray_ns[channel] - clock["strayed_ns"])
            group["information"] += weight
    for i, clock in enumerate(follower.clocks):
        group = follower.groups[prediction.group[i]]
        loosened_ns2 = clock["loosened_ns2"] * (group["members"] == 1)
        prior_ns2 = prediction.common_ns2[ahead, i] + loosened_ns2
        unknown = 1.0 / (1.0 + prior_ns2 * group["information"])
        floor_ns2 = prediction.floor_ns2[ahead, i] + loosened_ns2
        clock["strayed_ns"] += unknown * prior_ns2 * group["score"]
        clock["shared_ns2"] = unknown * floor_ns2 + (1.0 - unknown) * prediction.base_ns2[ahead, i]
        clock["own_ns2"] = min(clock["own_ns2"], clock["prior_ns2"])  # it may have lost its links
        clock["variance_ns2"] = clock["shared_ns2"] + clock["own_ns2"]
