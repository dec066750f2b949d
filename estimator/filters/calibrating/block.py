"""The end of a block: all its samples go into one Kalman update, with the fault test and noise adaptation."""

from typing import NamedTuple, Protocol

import numpy as np

from estimator.filters.calibrating import faults
from estimator.filters.calibrating.cases import SURE, Innovations, columns_of, triangular
from estimator.filters.calibrating.clock import CLOCK_STATES, PHASE, RATE
from estimator.filters.calibrating.covariance import Transition
from estimator.filters.calibrating.ensembles import is_worthwhile
from estimator.filters.calibrating.faults import EVERY, Part
from estimator.filters.calibrating.hypotheses import WIDENING_SIGMAS
from estimator.filters.calibrating.inbox import joined, taken
from estimator.filters.calibrating.layout import NOTHING
from estimator.filters.calibrating.memory import POINTS_IN_A_PASS, Memory
from estimator.filters.calibrating.model import NEVER, RESOLUTION_NS, SYSTEM_TIME, Factor, Pool
from estimator.filters.calibrating.normal_points import POINT, Equations, Points, equations_of
from estimator.filters.calibrating.samples import DROPPED, HELD, STATION_LEVELS, along_track_factors
from estimator.filters.calibrating.screening import USUAL_SIGMAS
from estimator.filters.calibrating.update import (
    Certain,
    Eliminated,
    Update,
    first_comparisons,
    transition_of,
    unmeasured,
)
from estimator.support.arrays import Flags, Floats, Ints

_MIDDLE_FRACTION = 0.1  # of the rms of a track's along-track error: what is left of it in the mean of the whole pass
_HOLDOVER_DECAY = 0.15  # a holdover error is correlated with its past by the ratio of their σ to this power
# With more channels than this in a block, the update takes nearly all the time, which grows with the cube of the number
# of normal points. They are then made coarser, which saves two thirds of that time and costs 3 % in accuracy.
_CROWDED = 1000
_RAMP_FAMILIES = {Part.TRANSMITTER: "transmitter_ramp", Part.STATION: "station_ramp"}


class Linear(NamedTuple):
    """The linear model of one block, apart from its faults."""

    equations: Equations
    edges: list[int]  # of the blocks of the innovation matrix, as in BlockCholesky
    transition: Transition
    new: Ints  # the states that it is the first to measure
    priors: Floats  # (state,) of those
    free: list[Ints]  # sets of states, each of which has a common value with no prior
    phases: int  # how many of the first sets are the phases of clocks


class Listener(Protocol):
    """What the smoother needs to hear of the filter."""

    def block(self, memory: Memory, linear: Linear) -> None: ...

    def faults(self, table: np.ndarray, signatures: Floats, effects: Floats) -> None:
        """What a unit of each adds directly to the points of this block, and to the state at its start."""

    def closed(self, table: np.ndarray, priors: Floats) -> None: ...


def end_block(memory: Memory, exact_satellites: int | None, listener: Listener | None = None) -> None:
    layout, estimate = memory.layout, memory.estimate
    channels = layout.channels
    channels["turn"] = channels["interval"]
    on = memory.links_on(memory.epoch, channels["latest"])
    taking_over = not layout.large_fleet and is_worthwhile(layout, on, exact_satellites)
    # At the first update there is nothing to convert, and a large fleet would not fit the dense covariance.
    if taking_over and not layout.states["measured"].any():
        layout.large_fleet = True
        memory.reconnect()

    # A sample that still waits for the next one of its channel has been vouched against, and is left out.
    waiting = memory.tracking[
        (memory.tracking["held_ns2"] > 0.0) & (memory.tracking["held"] > 0) & ~memory.tracking["urgent"]
    ]
    memory.samples["status"][waiting["held"] - 1] = DROPPED
    ended = _ended_channels(memory)
    linear = _linear_model(memory, ended, on)
    if listener:
        listener.block(memory, linear)
    _update(memory, linear, listener)
    changed = _close_cases(memory, listener)
    _note_measured(memory, linear)
    _learn_from_tracks(memory, ended)
    memory.close_channels(ended)
    if taking_over and not layout.large_fleet:
        estimate.ensembles.take_over(memory.noise.priors(), on)
        changed = True
    estimate.ensembles.join(on)

    memory.start = memory.epoch
    memory.samples = memory.samples[:0]
    memory.tracking = np.zeros(len(memory.tracking), memory.tracking.dtype)
    memory.followed = np.zeros(len(memory.followed), memory.followed.dtype)
    memory.loss[0] = 0.0
    memory.reconnect() if changed else memory.plan()


def _ended_channels(memory: Memory) -> Ints:
    channels, samples = memory.layout.channels, memory.samples
    downlink = samples["level"] >= STATION_LEVELS
    channels["count"] += np.bincount(samples["channel"], downlink, len(channels))
    channels["time_sum"] += np.bincount(samples["channel"], downlink * samples["time"], len(channels))
    # A sample may be dated up to an epoch before the one that uses it.
    over = (channels["latest"] != NEVER) & (memory.epoch - channels["latest"] > channels["patience"] + 1.0)
    return np.flatnonzero(channels["open"] & over[channels["owner"]])


def _points(memory: Memory, ended: Ints) -> Points:
    """The block's normal points. A track that has ended gets one more, which says where its tilt crosses zero."""
    channels, tracking, model = memory.layout.channels, memory.tracking, memory.model
    # A mean over the block leaves the last value of a noisy clock poorly known. So its last samples get a point of
    # their own: as many as have a mean whose noise equals the clock's movement among them.
    noise_ns2 = tracking["count"] / np.maximum(tracking["weight"], RESOLUTION_NS**8)
    crowded = np.count_nonzero(tracking["count"]) > _CROWDED
    noisy = tracking["moved_ns2"] * tracking["time"] ** 2 > USUAL_SIGMAS ** (4 if crowded else 2) * noise_ns2
    ages = np.maximum(np.cbrt(noise_ns2 / np.where(noisy, tracking["moved_ns2"], np.inf)), 1.0).astype(np.int64)
    points = memory.points(ages, ages * noisy, POINTS_IN_A_PASS // 2 if crowded else POINTS_IN_A_PASS)

    tracks = channels[ended[channels["count"][ended] > 0.0]]
    if not (len(tracks) and model.along_track_ns):
        return points
    middles = np.zeros(len(tracks), POINT)
    middles["channel"] = tracks["owner"]
    middles["first"] = middles["time"] = middles["last"] = NEVER
    ages_at_middle = tracks["time_sum"] / tracks["count"] - tracks["first"]
    middles["factors"][:, Factor.ALONG_TRACK :] = along_track_factors(model, ages_at_middle)
    factor = memory.noise.pool_factors()[Pool.ALONG_TRACK]
    middles["variance_ns2"] = factor * (_MIDDLE_FRACTION * model.along_track_ns) ** 2
    weights = np.zeros((len(middles), points.weights.shape[1]))
    weights[:, 0] = 1.0
    return Points(joined(points.table, middles), np.concatenate([points.weights, weights]))


def _linear_model(memory: Memory, ended: Ints, on: Flags) -> Linear:
    """It also gives the states that are new their place in the covariance."""
    layout, ensembles, forecaster = memory.layout, memory.estimate.ensembles, memory.forecaster
    points = _points(memory, ended)
    new = unmeasured(layout, points.table)
    ensembles.begin(new, forecaster.priors, on)
    densities = forecaster.densities[layout.members["clock"][:, :CLOCK_STATES]]
    ensembles.weigh(noise_ns2=densities @ memory.model.gathered[-1, :CLOCK_STATES, 0, 0])
    ensembles.split(on)
    order, edges = ensembles.arrange(points.table, memory.scratch.network)
    points = Points(taken(points.table, order), points.weights[order])
    equations = equations_of(layout, points, forecaster.shapes, forecaster.densities)
    sets, memory.clocks["datum"] = first_comparisons(layout, memory.clocks["datum"], equations.points)
    free = [layout.members["clock"][members, PHASE] for members in sets]
    free += list(new[np.isinf(layout.states["prior"][new]), None])
    renewed = _renewed_holdover(memory, equations.points)
    transition = transition_of(layout, forecaster.densities, memory.epoch - memory.start, renewed)
    return Linear(equations, edges, transition, new, forecaster.priors, free, len(sets))


def _update(memory: Memory, linear: Linear, listener: Listener | None) -> None:
    cases, equations, start = memory.cases, linear.equations, memory.start
    table = cases.table
    # A step that a quick test has decided on is estimated in the update itself. A ramp needs states first.
    decided = (
        table["accepted"] & ~table["absorbed"] & ((table["part"] == Part.CLOCK.value) | (table["ramp_ns2"] == 0.0))
    )
    # An adjustment of unusual size may have an unusual ramp too, which only the test can allow for.
    decided &= (cases.mean[::2] ** 2 < WIDENING_SIGMAS**2 * table["step_ns2"]) | (table["adjustment_ns2"] == 0.0)
    closed, priors = table[decided], cases.final_priors()[columns_of(decided)]
    signatures = faults.signatures(memory.reach, equations.points, closed, start)
    effects = cases.effects[:, columns_of(decided)]
    cases.remove(decided)
    if listener:
        listener.faults(closed, signatures, effects)
        listener.closed(closed, priors)
    free = np.zeros((len(memory.layout.states), len(linear.free)))
    for column, states in enumerate(linear.free):
        free[states, column] = 1.0
    sized = priors > 0.0
    certain = Certain(
        np.concatenate([equations.times(free), signatures[:, sized]], axis=1),
        np.concatenate([free, effects[:, sized]], axis=1),
        np.append(np.full(len(linear.free), np.inf), priors[sized]),
    )
    del free
    update = Update(memory.estimate, linear.transition, equations, linear.edges, certain)

    held = equations.points["count"] > 0
    held[held] = memory.samples["status"][equations.points["sample"][held]] == HELD
    innovations = Innovations(equations, update.innovation_ns, update.weight, update.solve, update.whiten, held, True)
    residual_ns = cases.test(memory.context(), innovations, np.ones(len(cases.table), bool), start, memory.epoch)
    memory.noise.learn_processes(equations.shared, update.weight, update.solve(residual_ns))
    _learn_from_steps(memory, cases.table, cases.mean, cases.covariance.diagonal(), SURE)

    growth = _growth(memory)
    if listener:
        direct = faults.signatures(memory.reach, equations.points, cases.table, start)
        listener.faults(cases.table, direct, growth + cases.effects * ~columns_of(cases.table["absorbed"]))
    signatures = cases.signatures(memory.reach, equations, np.ones(len(cases.table), bool), start)
    cases.effects, fitted = update.finish(cases.effects + growth, signatures, linear.phases)
    cases.table["absorbed"] = True
    if len(closed):
        sizes, variances = np.zeros((2, len(sized)))
        sizes[sized] = (fitted @ np.append(-cases.mean, 1.0))[len(linear.free) :]
        variances[sized] = np.sum(update.eliminated.root[len(linear.free) :] ** 2, axis=1)
        _report_closed(memory, closed, sizes, variances)


def _growth(memory: Memory) -> Floats:
    """(state, column) what each ramp that no state carries adds to the states in this block."""
    table = memory.cases.table
    growth = np.zeros(memory.cases.effects.shape)
    for k in np.flatnonzero((table["part"] != Part.CLOCK.value) & (table["ramp_ns2"] > 0.0)).tolist():
        states, sizes = faults.carriers(memory.layout, *table[["part", "member"]][k].tolist())
        growth[states, 2 * k + 1] = (memory.epoch - memory.start) * sizes
    growth[NOTHING] = 0.0
    return growth


def _close_cases(memory: Memory, listener: Listener | None) -> bool:
    """Makes the faults that are decided on, or too old, part of the state. Returns whether that took new states."""
    cases, estimate = memory.cases, memory.estimate
    closing = cases.closing(memory.clocks, memory.epoch) if len(cases.table) else np.zeros(0, bool)
    if not closing.any():
        return False
    table, priors, own = cases.table, cases.final_priors(), columns_of(closing)
    drifting = closing & (table["part"] != Part.CLOCK.value) & (table["part"] < Part.TRACK.value)
    drifting &= (table["ramp_ns2"] > 0.0) & (table["probability"] > 0.5)
    for k in np.flatnonzero(drifting).tolist():
        _give_ramp(memory, k, listener)
    if listener:
        listener.closed(table[closing], priors[own])
    # What is far too small to show in its own evidence is left out.
    sized = own & (priors * np.sum(cases.evidence[:, :-1] ** 2, axis=0) > 1e-4)
    sized |= own & columns_of(table["probability"] > 1e-3) & (priors > 0.0)
    if sized.any():
        eliminated = Eliminated.of(cases.evidence[:, :-1][:, sized], priors[sized])
        spread = cases.effects[:, sized] @ eliminated.root
        fitted = eliminated.fit(cases.evidence)
        estimate.mean += spread @ fitted[:, -1]
        cases.effects -= spread @ fitted[:, :-1]
        estimate.ensembles.add(spread)
        cases.evidence = triangular(eliminated.rest(cases.evidence))
        _report_closed(memory, table[closing], cases.mean[own], cases.covariance.diagonal()[own])
    cases.remove(closing)
    return bool(drifting.any())


def _give_ramp(memory: Memory, k: int, listener: Listener | None) -> None:
    """The components of candidate k get states that carry its ramp on from the end of this block."""
    layout, cases = memory.layout, memory.cases
    part, member = cases.table[["part", "member"]][k].tolist()
    family = _RAMP_FAMILIES.get(part, "channel_ramp")
    members = faults.members_of(layout, part, member)
    new = layout.add(family, members[layout.of(family, members)[:, 0] == NOTHING]).ravel()
    memory.estimate.grow()
    cases.grow()
    memory.estimate.ensembles.begin(new, np.zeros(len(layout.states)), np.zeros(len(layout.channels), bool))
    effects = np.zeros((len(layout.states), 2))
    effects[layout.of(family, members), 1] = -memory.epoch, 1.0
    cases.effects[:, 2 * k : 2 * k + 2] += effects
    if listener:
        listener.faults(cases.table[k : k + 1], np.zeros((0, 2)), effects)


def _report_closed(memory: Memory, table: np.ndarray, sizes: Floats, variances: Floats) -> None:
    memory.cases.report_closed(table, sizes, variances, memory.epoch)
    _learn_from_steps(memory, table, sizes, variances, 0.5)


def _learn_from_steps(memory: Memory, table: np.ndarray, sizes: Floats, variances: Floats, likely: float) -> None:
    """A clock's fault that is much smaller than an adjustment counts, once, as evidence that the clock is noisier."""
    small = (USUAL_SIGMAS**2 * sizes[::2] ** 2 < table["adjustment_ns2"]) | (table["adjustment_ns2"] == 0.0)
    small &= (sizes[::2] ** 2 < USUAL_SIGMAS**4 * variances[::2]) & (table["probability"] > likely) & ~table["counted"]
    small &= (table["part"] == Part.CLOCK.value) & (table["member"] != EVERY)
    if small.any():
        table["counted"] |= small
        memory.noise.learn_surprise(memory.layout.members["clock"][table["member"][small]][:, [PHASE, RATE]].ravel())


def _note_measured(memory: Memory, linear: Linear) -> None:
    channels, clocks = memory.layout.channels, memory.clocks
    channels["last"] = channels["latest"]
    points = linear.equations.points
    own = channels[["a", "station"]][points["channel"]]
    np.maximum.at(clocks["heard"], own["a"], np.where(own["station"] >= 0, points["last"], NEVER))
    phases = memory.layout.members["clock"][:, PHASE]
    measured = memory.layout.states["measured"][phases]
    clocks["checked"][measured & (clocks["checked"] == NEVER)] = memory.epoch
    if linear.phases:  # nothing gives the phase of a group that is not tied to system time, so its mean is kept at zero
        loose = measured & (clocks["datum"] != SYSTEM_TIME)
        datum = clocks["datum"][loose]
        mean = memory.estimate.mean
        mean[phases[loose]] -= np.bincount(datum, mean[phases[loose]])[datum] / np.bincount(datum)[datum]


def _renewed_holdover(memory: Memory, points: np.ndarray) -> Floats:
    """(state,) the fraction of its variance that is new. A station's holdover error changes shape as it grows."""
    layout = memory.layout
    renewed = np.zeros(len(layout.states))
    stated_ns = points["factors"][:, Factor.HOLDOVER]
    if stated_ns.any() or memory.holdover_ns.any():
        station = layout.channels["station"][points["channel"]]
        own = (station >= 0) & (points["count"] > 0)
        count = np.bincount(station[own], minlength=len(memory.holdover_ns))
        now_ns = np.bincount(station[own], stated_ns[own], len(count)) / np.maximum(count, 1)
        now_ns = np.where(count > 0, now_ns, memory.holdover_ns)
        low_ns, high_ns = np.sort([memory.holdover_ns, now_ns], axis=0)
        ratio = np.where(memory.holdover_ns > 0.0, low_ns / np.maximum(high_ns, RESOLUTION_NS), 1.0)
        renewed[layout.members["station"][:, 2]] = 1.0 - ratio ** (2.0 * _HOLDOVER_DECAY)
        memory.holdover_ns = now_ns
    return renewed


def _learn_from_tracks(memory: Memory, ended: Ints) -> None:
    if not len(ended):
        return
    layout, covariance = memory.layout, memory.estimate.covariance
    states = layout.of("track", ended)
    states = states[layout.states["measured"][states[:, 0]]]
    mean = memory.estimate.mean[states] + memory.cases.effects[states] @ memory.cases.mean
    variance = covariance.dense.diagonal()[covariance.place[states]]
    for own, constraints in ((slice(0, 1), 0), (slice(2, 4), 1)):
        memory.noise.learn_constants(states[:, own], mean[:, own], variance[:, own], constraints)
