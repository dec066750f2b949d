"""The estimates at an epoch between two updates, and what an update would gain.

Each satellite's error has a part s that its channels can see, with the prior variance f, and the
clocks of a linked group may have moved together by c. If a channel's recent innovations have the mean y, then

    minimise   Σ links (y − s_a + s_b)² / r  +  Σ references (y − s_a − c)² / r  +  Σ s² / f  +  c² / g

gives the correction s + c. It is only reported. It is never fed back, and the next update does not depend on it.
"""

import numpy as np

from estimator.estimates import UNTIED_NS
from estimator.filters.calibrating import laplacian
from estimator.filters.calibrating.forecast import DOUBT_SQUARE, Forecast
from estimator.filters.calibrating.model import RESOLUTION_NS, SYSTEM_TIME, Kind
from estimator.filters.calibrating.noise import LARGEST_SQUARE
from estimator.filters.calibrating.watch import Block, Output, Scratch, Watch, forecast_ns2
from estimator.support.compiled import in_place


@in_place
def _root(work: np.ndarray, satellite: int) -> int:
    while work[satellite]["group"] != satellite:
        work[satellite]["group"] = work[work[satellite]["group"]]["group"]
        satellite = work[satellite]["group"]
    return satellite


@in_place
def solve(watch: Watch, block: Block, forecast: Forecast, scratch: Scratch) -> None:
    """Leaves two rows in `solved`: s as it would be with c = 0, and the fraction of c that references take back."""
    network, work, solved = scratch.network, scratch.work, scratch.solved
    laplacian.clear(network)
    for satellite in range(len(work)):
        own = work[satellite]
        own["group"], own["common_ns2"], own["steadiness"] = satellite, 0.0, 0.0
        own["precision"] = own["score"] = own["references"] = own["anchor"] = 0.0
        solved[0, satellite] = solved[1, satellite] = 0.0
    for number, tracking in enumerate(watch.tracking):
        a, b = watch.channels[number]["a"], watch.channels[number]["b"]
        if tracking["count"] and b != SYSTEM_TIME:
            one, other = _root(work, a), _root(work, b)
            work[max(one, other)]["group"] = min(one, other)
            variance_ns2 = _variance_ns2(tracking, max(watch.followed[a]["time"], watch.followed[b]["time"]))
            laplacian.observe(network, solved[0], a, b, tracking["mean_ns"], 1.0 / variance_ns2)
    for satellite, followed in enumerate(watch.followed):
        work[satellite]["group"] = _root(work, satellite)
        if followed["started"]:  # what has grown in its variance, and its links cannot see, is common to its group
            group = work[work[satellite]["group"]]
            group["common_ns2"] += followed["grown_ns2"] / followed["seen_ns2"]
            group["steadiness"] += 1.0 / followed["seen_ns2"]
    for group in work:
        group["common_ns2"] = max(
            group["common_ns2"] / group["steadiness"] if group["steadiness"] else 0.0, RESOLUTION_NS**4
        )
    for satellite, followed in enumerate(watch.followed):
        # What has grown beyond that is shared with only some clocks, and other links can see it.
        prior_ns2 = followed["seen_ns2"] + max(
            followed["grown_ns2"] - work[work[satellite]["group"]]["common_ns2"], 0.0
        )
        network.anchor[network.place[satellite]] += 1.0 / prior_ns2 if prior_ns2 else 1.0
    for number, tracking in enumerate(watch.tracking):
        a = watch.channels[number]["a"]
        if tracking["count"] and watch.channels[number]["b"] == SYSTEM_TIME:
            group = work[work[a]["group"]]
            weight = 1.0 / _variance_ns2(tracking, watch.followed[a]["time"])
            value_ns = tracking["mean_ns"] if watch.channels[number]["kind"] == Kind.RECEIVER else -tracking["mean_ns"]
            laplacian.observe(network, solved[0], a, SYSTEM_TIME, value_ns, weight)
            solved[1, network.place[a]] += weight
            work[a]["anchor"] += weight
            group["score"] += weight * value_ns
            group["references"] += 1.0
    laplacian.factor(network)
    laplacian.solve(network, solved[0])
    laplacian.solve(network, solved[1])
    laplacian.invert(network)
    for satellite in range(len(work)):
        group, place = work[work[satellite]["group"]], network.place[satellite]
        group["precision"] += work[satellite]["anchor"] * max(1.0 - solved[1, place], 0.0)
        group["score"] -= work[satellite]["anchor"] * solved[0, place]


@in_place
def _variance_ns2(tracking: np.void, time: float) -> float:
    """r of a channel, for the time at which its satellites were last measured.

    The movement of a clock since an older sample is shared by all its channels, and cannot be averaged over them.
    Counting it twice makes up for that on a clock with four links.
    """
    age = max(time - tracking["time"], 0.0)
    stale_ns2 = 2.0 * tracking["moved_ns2"] * age * max(age / max(tracking["time"] / tracking["count"], 1.0), 1.0)
    return tracking["mean_ns2"] + tracking["lag_ns"] ** 2 + tracking["unshared_ns2"] + stale_ns2


@in_place
def report(
    watch: Watch, block: Block, forecast: Forecast, scratch: Scratch, time: int, output: Output, row: int
) -> float:
    """Writes one epoch's output. Returns the fraction of the fleet's variance that an update now would take off."""
    network, solved = scratch.network, scratch.solved
    fractions = avoidable_ns2 = total_ns2 = 0.0
    measured = 0
    for satellite, followed in enumerate(watch.followed):
        own = len(watch.channels) + satellite
        expected, grouped, clock = forecast.expected[own], forecast.satellites[satellite], watch.clocks[satellite]
        work, place = scratch.work[satellite], network.place[satellite]
        group = scratch.work[work["group"]]
        bias_ns = earlier_ns = 0.0
        for term in forecast.terms[own, : expected["count"]]:
            bias_ns += block.shapes[time, term["shape"]] * term["mean"]
            earlier_ns += block.shapes[time - 1 if time else 1, term["shape"]] * term["mean"]
        output.rate_ns_per_s[row, satellite] = (bias_ns - earlier_ns) / (block.step_s if time else -block.step_s)

        if followed["seen_ns2"]:
            precision = group["precision"] + 1.0 / group["common_ns2"]
            left = 1.0 - solved[1, place]
            bias_ns += solved[0, place] + left * group["score"] / precision
            since_ns2 = 0.0
            if time > followed["time"]:
                since_ns2 = forecast_ns2(block, forecast, own, float(time), followed["time"], scratch.rows[0])
            own_ns2 = laplacian.variance(network, satellite) + since_ns2
            variance_ns2 = followed["floor_ns2"] + own_ns2 + left**2 / precision
        else:
            variance_ns2 = forecast_ns2(block, forecast, own, float(time), np.nan, scratch.rows[0])
            own_ns2 = since_ns2 = max(variance_ns2 - grouped["start_ns2"], 0.0)

        # An adjustment may have come since the clock was last checked.
        gap = max(block.start + time - clock["checked"], 0.0) if clock["checked"] >= 0.0 else 0.0
        unseen_ns2 = clock["step_ns2"] + clock["rate_ns2_per_s2"] * (gap * block.step_s) ** 2 / 3.0
        unseen_ns2 *= clock["steps_per_epoch"] * gap
        withheld_ns = grouped["withheld_ns"]
        added_ns2 = unseen_ns2 + withheld_ns**2
        tied = clock["datum"] == SYSTEM_TIME
        output.bias_ns[row, satellite] = bias_ns - withheld_ns
        output.variance_ns2[row, satellite] = max(variance_ns2 + added_ns2, RESOLUTION_NS**2) if tied else UNTIED_NS**2
        output.group_ns2[row, satellite] = (grouped["apart_ns2"] + own_ns2 + added_ns2) * (grouped["members"] > 1.0)
        if output.integrity.shape[1]:
            noted = output.integrity[row, satellite]
            noted["variance_ns2"], noted["unchecked"] = variance_ns2 if tied else UNTIED_NS**2, gap
        settled_ns2 = max(variance_ns2 - expected["spread_ns2"], 0.0) + unseen_ns2
        doubted = expected["doubt_ns2"] > DOUBT_SQUARE * settled_ns2
        output.usable[row, satellite] = tied and not (
            doubted or clock["rejected"] or (work["dropped"] and not work["passed"])
        )

        start_ns2 = grouped["start_ns2"] if tied else grouped["apart_ns2"]
        now_ns2 = (variance_ns2 if tied else start_ns2 + own_ns2) + RESOLUTION_NS**2
        if followed["seen_ns2"]:
            grown_ns2 = now_ns2 - start_ns2 if group["references"] else own_ns2
            fractions += max(grown_ns2, 0.0) / now_ns2
            avoidable_ns2 += max(grown_ns2, 0.0)
        if clock["checked"] >= 0.0:
            total_ns2 += now_ns2 + added_ns2
            measured += 1

    for number, tracking in enumerate(watch.tracking):
        a, b = watch.channels[number]["a"], watch.channels[number]["b"]
        if tracking["count"] and b != SYSTEM_TIME:
            # The gate cannot see a fault of a link that is smaller than its clocks' noise, but the other links can.
            residual_ns = tracking["mean_ns"] - solved[0, network.place[a]] + solved[0, network.place[b]]
            link_ns2 = _variance_ns2(tracking, max(watch.followed[a]["time"], watch.followed[b]["time"]))
            if residual_ns**2 > LARGEST_SQUARE * link_ns2:
                return np.inf
            # A link that sees more of a clock than its other links do has news for the clock's neighbours too.
            floor_ns2 = max(watch.followed[a]["floor_ns2"], watch.followed[b]["floor_ns2"]) + RESOLUTION_NS**2
            gain_ns2 = max(tracking["static_ns2"], 0.0) ** 2 / (tracking["unshared_ns2"] + 1.0 / tracking["weight"])
            fractions += min(gain_ns2 / floor_ns2, 1.0)
        elif tracking["count"]:
            grouped = forecast.satellites[a]
            # What a reference would tell of the rest of its group, and of what links cannot see of its own satellite.
            followed, noise_ns2 = watch.followed[a], 1.0 / tracking["weight"]
            gain_ns2 = tracking["with_group_ns2"] ** 2 / (tracking["predicted_ns2"] + noise_ns2)
            fractions += (grouped["members"] - 1.0) * gain_ns2 / (followed["variance_ns2"] + RESOLUTION_NS**2)
            gain_ns2 = max(tracking["static_ns2"], 0.0) ** 2 / (tracking["unshared_ns2"] + noise_ns2)
            fractions += min(gain_ns2 / (followed["floor_ns2"] + RESOLUTION_NS**2), 1.0)
    return max(fractions / max(measured, 1), avoidable_ns2 / total_ns2 if total_ns2 else 0.0)
