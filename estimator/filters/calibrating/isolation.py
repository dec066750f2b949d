"""The response to samples that fail the gate between two updates: a local fault test, or else recovery.

The local test runs on the samples around those that the gate has held back. No update has used them, so their joint
covariance S is known exactly. It is the same test as in an update, on fewer normal points. It changes the mixture of
the open faults, but not the fault-free mean or covariance.

Recovery handles what the fault test cannot explain. If a component's channels keep failing the gate, its covariance is
reset and its process noise is inflated. If more links fail at once than the test could resolve, their clocks are reset
and the noise stays as it is. A reset is an accepted fault whose prior is far wider than the disagreement, so no
measurement is rejected for ever.
"""

import numpy as np

from estimator.filters.calibrating.fault_bank import Innovations, columns_of
from estimator.filters.calibrating.faults import (
    AS_CERTAIN,
    GROSS_SIGMAS,
    MEMBERS,
    Component,
    accepted_candidates,
    code_of,
    signs_of,
)
from estimator.filters.calibrating.filter_state import FilterState
from estimator.filters.calibrating.hypotheses import NEGLIGIBLE_PROBABILITY
from estimator.filters.calibrating.layout import NOTHING
from estimator.filters.calibrating.matrices import ROUNDING, BlockCholesky
from estimator.filters.calibrating.model import NEVER, PHASE, RATE, RESOLUTION_NS, SYSTEM_TIME
from estimator.filters.calibrating.normal_points import Equations, equations_of
from estimator.filters.calibrating.samples import DROPPED, HELD, USED
from estimator.support.arrays import Flags, Ints

# --- The local fault test.


_MOST_CHANNELS = 64  # in a local test, plus a sixteenth of those in use. With more, an update is faster.


def local_test(kalman: FilterState, wanted: Flags, first_sample: int) -> bool:
    """Run the fault test around the `wanted` channels, and return whether an update must follow.

    `first_sample` is the index of this epoch's first sample.
    """
    bank, stats = kalman.bank, kalman.channel_stats
    _drop_straddling(kalman, wanted, first_sample)
    chosen, involved = _neighbourhood(kalman, wanted)
    in_use = np.count_nonzero(kalman.layout.channels["latest"] > kalman.start)
    if np.count_nonzero(chosen) > _MOST_CHANNELS + in_use // 16:
        return True
    # The last two samples of each channel are separate points, because a step would lie between them.
    points = kalman.points(np.where(chosen, 1, -1), np.full(len(chosen), 2))
    equations = equations_of(kalman.layout, points, kalman.forecaster.shapes, kalman.forecaster.densities)
    innovations = _innovations(kalman, equations, involved)
    bank.test(kalman.context(), innovations, involved, kalman.start, kalman.epoch)
    # If no fault explains a channel that has failed the gate twice in a row, the forecast itself is wrong.
    repeated = wanted & stats["repeated"]
    if repeated.any():
        repeated &= (signs_of(kalman.incidence, bank.table) != 0.0) @ bank.table["probability"] < 0.5
    _settle_outliers(kalman, equations.points, innovations.held)
    any_failed = np.any(wanted & stats["failed"])
    stats["tested"][chosen] = 0.0 if any_failed else (stats["tested"] + stats["untested"])[chosen]
    stats["held"][chosen] = stats["untested"][chosen] = 0
    return bool(repeated.any())


def _drop_straddling(kalman: FilterState, wanted: Flags, first_sample: int) -> None:
    """Drop this epoch's downlink means of a clock whose link has just failed, as they may contain part of the step."""
    channels, stats = kalman.layout.channels, kalman.channel_stats
    own = wanted & (channels["station"] < 0) & stats["failed"] & ~stats["repeated"]
    stepped = np.zeros(len(kalman.clocks) + 1, bool)
    stepped[channels["a"][own]] = stepped[channels["b"][own]] = True
    recent = kalman.samples[first_sample:]
    recent["status"][(recent["count"] > 1) & stepped[channels["a"][recent["channel"]]]] = DROPPED


def _neighbourhood(kalman: FilterState, wanted: Flags) -> tuple[Flags, Flags]:
    """The channels and the open candidates that a test of the `wanted` channels must include.

    These are the channels of the same clocks or station. They are extended by every cluster of candidates that shows in
    one of them, and by that cluster's channels.
    """
    channels, table = kalman.layout.channels, kalman.bank.table
    a, b = channels["a"], channels["b"]
    ends = np.zeros(len(kalman.clocks) + 1, bool)
    ends[a[wanted]] = ends[b[wanted]] = True
    ends[SYSTEM_TIME] = False
    chosen = ends[a] | ends[b]
    stations = channels["station"][wanted & (b == SYSTEM_TIME)]
    if len(stations):  # failing references may share a fault of every clock or every receiver
        chosen |= (b == SYSTEM_TIME) & ((len(stations) > 1) | (channels["station"] == stations[0]))
    active = channels["latest"] > kalman.start
    chosen &= active
    involved = np.zeros(len(table), bool)
    conceivable = table["probability"] > NEGLIGIBLE_PROBABILITY
    if conceivable.any():
        shows = (signs_of(kalman.incidence, table) != 0.0) & active[:, None]
        while (more := conceivable & shows[chosen].any(axis=0) & ~involved).any():
            involved |= conceivable & (table["cluster"][:, None] == table["cluster"][more]).any(axis=1)
            chosen |= shows @ involved
    datum = np.append(kalman.clocks["datum"], SYSTEM_TIME)
    forecast = (kalman.forecast.expected["count"][: len(chosen)] > 0) & (datum[a] == datum[b])
    return chosen & forecast, involved


def _innovations(kalman: FilterState, equations: Equations, involved: Flags) -> Innovations:
    """The innovations of these points, with S = H P Hᵀ + R formed from only the states that they measure."""
    bank, points = kalman.bank, equations.points
    used = np.zeros(len(kalman.layout.states), bool)
    used[equations.state[equations.design != 0.0]] = used[NOTHING] = True
    states = np.flatnonzero(used)
    local = equations._replace(state=(used.cumsum() - 1)[equations.state] * used[equations.state])
    covariance = kalman.estimate.covariance.of(states, kalman.forecaster.priors)
    innovation = equations.noise() + local.times(local.times(covariance).T)
    magnitude_ns2 = np.sum(local.design**2 * covariance.diagonal()[local.state], axis=1)
    innovation.flat[:: len(points) + 1] += ROUNDING * (magnitude_ns2 + innovation.diagonal())
    value_ns = points["value_ns"] - equations.times(kalman.estimate.mean[:, None])[:, 0]
    # The mean of the other candidates is subtracted, and their covariance is treated as noise.
    others = ~involved & (bank.table["probability"] > NEGLIGIBLE_PROBABILITY)
    if others.any():
        columns, own = bank.signatures(kalman.incidence, equations, others, kalman.start), columns_of(others)
        value_ns -= columns @ bank.mean[own]
        innovation += columns @ bank.covariance[own][:, own] @ columns.T
    factor = BlockCholesky(innovation)
    weight = factor.inverse()
    held = kalman.samples["status"][points["sample"]] == HELD
    return Innovations(equations, value_ns, weight, weight.dot, factor.whiten, held, False)


def _settle_outliers(kalman: FilterState, points: np.ndarray, held: Flags) -> None:
    """Release the held samples that are no outliers, and drop those that are. Undecided samples stay held."""
    bank, status = kalman.bank, kalman.samples["status"]
    status[points["sample"][held]] = USED
    outliers = (bank.table["part"] == Component.POINT.value) & ~bank.table["absorbed"]
    for k in np.flatnonzero(outliers).tolist():
        channel, onset, accepted = bank.table[["member", "onset", "accepted"]][k].tolist()
        own = points["sample"][(points["channel"] == channel) & (points["first"] == onset)]
        status[own] = DROPPED if accepted else HELD
        if accepted:
            seen = kalman.outliers[kalman.layout.channels["kind"][channel]]
            seen["count"] += 1.0
            seen["log_ns2"] += np.log(bank.mean[2 * k] ** 2 + RESOLUTION_NS**2)
    bank.remove(outliers & bank.table["accepted"])


# --- Recovery.


_PERSISTENT_FAILURES = 4.5  # five gross failures of one channel in a row. One fault of any kind causes up to three.
_WIDESPREAD_LINKS = 8  # failures of more links in one epoch are widespread, if also a third of those measured (chosen)


def recover(kalman: FilterState, wanted: Flags) -> bool:
    """Reset the components that need it, and return whether there were any. An update must then follow."""
    channels = kalman.layout.channels
    link = channels["b"] != SYSTEM_TIME
    now = channels["open"] & (channels["latest"] > kalman.epoch - 1)
    failing = wanted & link & kalman.channel_stats["failed"] & (channels["failures"] > 0.0)
    widespread = np.count_nonzero(failing) > max(_WIDESPREAD_LINKS, np.count_nonzero(now & link) / 3)
    persistent = wanted & (channels["failures"] >= _PERSISTENT_FAILURES)
    if widespread:
        blamed = _most_failing_clocks(kalman, failing, now & link)
    elif persistent.any():
        failing = channels["open"] & (channels["failures"] >= _PERSISTENT_FAILURES / 3.0)
        recent = channels["open"] & (kalman.epoch - channels["latest"] <= 2.0 * channels["interval"])
        blamed = _isolate_components(kalman, persistent, failing, failing | recent)
    else:
        return False

    held = kalman.samples[kalman.samples["status"] == HELD]
    restarts = accepted_candidates(len(blamed))
    for restart, (code, own) in zip(restarts, blamed.items(), strict=True):
        part, member = code // MEMBERS, code % MEMBERS - 1
        onset = held["time"][own[held["channel"]]].min(initial=kalman.epoch)
        interval = max(float(np.median(channels["interval"][own])), 1.0)
        miss_ns2 = channels["miss_ns2"][own]
        restart["part"], restart["member"], restart["after"], restart["onset"] = part, member, onset - interval, onset
        restart["step_ns2"] = GROSS_SIGMAS**2 * miss_ns2.max()
        if part == Component.CLOCK:
            clock = kalman.clocks[member]
            restart["adjustment_ns2"] = clock["step_ns2"]
            restart["ramp_ns2"] = clock["rate_ns2_per_s2"] * kalman.model.step_s**2
        if not widespread:
            span = interval + kalman.epoch - onset
            _inflate_noise(kalman, part, member, float(np.median(miss_ns2)), span)
            if part == Component.CLOCK:  # its steps have been reported already, and this reset only reflects its noise
                restart["ramp_ns2"] += miss_ns2.max() / span**2
                restart["reported"] = AS_CERTAIN

    bank = kalman.bank
    restarted = signs_of(kalman.incidence, restarts).any(axis=1) & (channels["latest"] != NEVER)
    channels["failures"][restarted] = 0.0
    shown = signs_of(kalman.incidence, bank.table)[restarted].any(axis=0)
    bank.remove(shown & ~bank.table["absorbed"] & ~bank.table["accepted"])
    bank.add(restarts, kalman.start)
    kalman.forecaster.densities = kalman.noise.densities()
    return True


def _channels_of(kalman: FilterState, code: int) -> Flags:
    return np.any((kalman.incidence.code == code) & (kalman.incidence.sign != 0.0), axis=1)


def _most_failing_clocks(kalman: FilterState, failing: Flags, measured: Flags) -> dict[int, Flags]:
    """The clocks with failures on at least half of their measured links, as a map from their codes to those links."""
    a, b = kalman.layout.channels["a"], kalman.layout.channels["b"]
    bad, every = (np.bincount(np.append(a[own], b[own]), minlength=len(kalman.clocks)) for own in (failing, measured))
    clocks = np.flatnonzero((bad > 0) & (2 * bad >= every)).tolist()
    return {int(code_of(Component.CLOCK, each)): failing & ((a == each) | (b == each)) for each in clocks}


def _isolate_components(kalman: FilterState, persistent: Flags, failing: Flags, active: Flags) -> dict[int, Flags]:
    """A component to blame for each persistent channel, as a map from its code to its failing channels.

    It is the component with the most failing channels minus working ones. In a tie between a clock and its only
    reference, the clock is blamed, because the estimates should follow the measurements.
    """
    blamed = {}
    left = persistent.copy()
    while left.any():
        channel = np.flatnonzero(left)[kalman.layout.channels["miss_ns2"][left].argmax()]
        merits = {}
        for code in kalman.incidence.code[channel, kalman.incidence.sign[channel] != 0.0].tolist():
            if code % MEMBERS and code // MEMBERS not in (Component.TRANSMITTER, Component.POINT):
                own = _channels_of(kalman, code) & active
                merits[code] = np.where(failing, 1.0, -1.0) @ own + 0.5 * (code // MEMBERS == Component.CLOCK)
        code = max(merits, key=merits.__getitem__)
        blamed[code] = _channels_of(kalman, code) & failing
        left &= ~blamed[code]
    return blamed


def _inflate_noise(kalman: FilterState, part: int, member: int, miss_ns2: float, span: float) -> None:
    """Raise a component's process noise until an innovation of this size after `span` epochs is 1σ."""
    layout, model = kalman.layout, kalman.model
    own = np.array([member])
    if part == Component.CLOCK:
        states: Ints = layout.members["clock"][member, [PHASE, RATE]]
    else:
        states = layout.of("station", own)[:, 1] if part == Component.STATION else layout.own_states(own, 1)
    states = states[states != NOTHING]
    gained = model.accumulated_noise[min(round(span), model.block_epochs), layout.states["process"][states], 0, 0]
    kalman.noise.inflate_to(states, miss_ns2 / max(len(states), 1) / gained)
