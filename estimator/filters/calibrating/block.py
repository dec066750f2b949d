"""The end of a block: one Kalman update with all its samples, with the fault test and noise adaptation.

`end_block` gives the order of the work, and update.py has the algebra.
"""

from typing import NamedTuple, Protocol

import numpy as np

from estimator.filters.calibrating.covariance import Transition
from estimator.filters.calibrating.ensembles import is_worthwhile
from estimator.filters.calibrating.fault_bank import ALERT_PROBABILITY, Innovations, columns_of, triangular
from estimator.filters.calibrating.faults import (
    GROSS_SIGMAS,
    Component,
    add_ramp_states,
    affected_states,
    fault_signatures,
    is_one_clock,
)
from estimator.filters.calibrating.filter_state import POINTS_IN_A_PASS, FilterState
from estimator.filters.calibrating.hypotheses import WIDENING_SIGMAS
from estimator.filters.calibrating.layout import NOTHING
from estimator.filters.calibrating.model import (
    CLOCK_STATES,
    NEVER,
    PHASE,
    RATE,
    RESOLUTION_NS,
    SYSTEM_TIME,
    Factor,
    Pool,
)
from estimator.filters.calibrating.noise import adapt_adjustment_size
from estimator.filters.calibrating.normal_points import POINT, Equations, Points, equations_of
from estimator.filters.calibrating.samples import DROPPED, HELD, STATION_LEVELS, along_track_factors
from estimator.filters.calibrating.update import (
    KalmanUpdate,
    Marginalisation,
    NuisanceParameters,
    first_comparisons,
    transition_of,
    unmeasured,
)
from estimator.support.arrays import Flags, Floats, Ints, joined, taken

_MIDDLE_FRACTION = 0.1  # the along-track error at the middle of a pass, relative to its rms (chosen)
_HOLDOVER_DECAY = 0.15  # a holdover error's correlation with its past is the ratio of their σ to this power (chosen)
# With more channels than this in a block, the update takes nearly all the time, which grows with the cube of the number
# of normal points. The points are then made coarser, which saves two thirds of that time and costs 3 % in accuracy.
_MANY_CHANNELS = 1000


class LinearModel(NamedTuple):
    """The linear model of one block, without its faults."""

    equations: Equations
    edges: list[int]  # the edges of the blocks of S, as in BlockCholesky
    transition: Transition
    new: Ints  # the states that this block is the first to measure
    priors: Floats  # (state,) their prior variances
    free: list[Ints]  # sets of states. Each set has a common unknown value with no prior.
    phases: int  # how many of the first sets are the phases of clocks


class BlockListener(Protocol):
    """The interface through which the smoother records the filter's work."""

    def block(self, kalman: FilterState, linear: LinearModel) -> None: ...

    def faults(self, table: np.ndarray, signatures: Floats, effects: Floats) -> None:
        """Receives what a unit of each fault adds directly to this block's points, and to the state at its start."""

    def closed(self, table: np.ndarray, priors: Floats) -> None: ...

    def widened(self, states: Ints, factor: float) -> None:
        """Receives the factor by which the prior variances of these states were too small."""


def end_block(kalman: FilterState, exact_satellites: int | None, listener: BlockListener | None = None) -> None:
    """Update the filter with the samples of the open block, and start the next block."""
    layout, estimate = kalman.layout, kalman.estimate
    channels = layout.channels
    channels["update_interval"] = channels["interval"]
    on = kalman.links_on(kalman.epoch, channels["latest"])
    # Switch before the first update, because a large fleet may not fit a dense covariance. A later switch converts the
    # covariance after the update.
    if not layout.states["measured"].any() and is_worthwhile(layout, on, exact_satellites, link_factor=1.0):
        layout.large_fleet = True
        kalman.reconnect()

    # A failed sample that is still held is dropped, because other samples showed that its clocks had not stepped.
    stats = kalman.channel_stats
    waiting = stats[(stats["held_ns2"] > 0.0) & (stats["held"] > 0) & ~stats["test_requested"]]
    kalman.samples["status"][waiting["held"] - 1] = DROPPED
    _count_downlinks(kalman)
    ended = _ended_channels(kalman)
    linear = _linear_model(kalman, ended, on)
    if listener:
        listener.block(kalman, linear)
    _update(kalman, linear, listener)
    changed = _close_faults(kalman, listener)
    _note_measured(kalman, linear)
    _adapt_from_tracks(kalman, ended)
    _widen_link_priors(kalman, listener)
    kalman.close_channels(ended)
    if not layout.large_fleet and is_worthwhile(layout, on, exact_satellites, kalman.noise.link_factor()):
        estimate.ensembles.take_over(kalman.noise.priors(), on)
        changed = True
    estimate.ensembles.join(on)

    kalman.start = kalman.epoch
    kalman.samples = kalman.samples[:0]
    kalman.channel_stats = np.zeros(len(kalman.channel_stats), kalman.channel_stats.dtype)
    kalman.satellite_stats = np.zeros(len(kalman.satellite_stats), kalman.satellite_stats.dtype)
    kalman.loss[0] = 0.0
    if changed:
        kalman.reconnect()
    else:
        kalman.make_forecast()


def _count_downlinks(kalman: FilterState) -> None:
    """Add this block's samples to each track's count and sum of times, which give the middle of the pass."""
    channels, samples = kalman.layout.channels, kalman.samples
    downlink = samples["level"] >= STATION_LEVELS
    channels["count"] += np.bincount(samples["channel"], downlink, len(channels))
    channels["time_sum"] += np.bincount(samples["channel"], downlink * samples["time"], len(channels))


def _ended_channels(kalman: FilterState) -> Ints:
    """The open channels whose data have stopped for longer than their `max_gap`."""
    channels = kalman.layout.channels
    # A sample may be dated up to an epoch before the one that uses it.
    over = (channels["latest"] != NEVER) & (kalman.epoch - channels["latest"] > channels["max_gap"] + 1.0)
    return np.flatnonzero(channels["open"] & over[channels["owner"]])


def _points(kalman: FilterState, ended: Ints) -> Points:
    """The block's normal points. An ended track also gets a pseudo-measurement: no along-track error at its middle."""
    channels, stats, model = kalman.layout.channels, kalman.channel_stats, kalman.model
    # A mean over the whole block gives a poor final value for a noisy clock. Its last n samples therefore get a point
    # of their own, where the noise of their mean equals the clock's movement over them: R / n = m n², so n = ∛(R / m).
    noise_ns2 = stats["count"] / np.maximum(stats["weight"], RESOLUTION_NS**8)
    crowded = np.count_nonzero(stats["count"]) > _MANY_CHANNELS
    noisy = stats["moved_ns2"] * stats["time"] ** 2 > GROSS_SIGMAS ** (4 if crowded else 2) * noise_ns2
    ages = np.maximum(np.cbrt(noise_ns2 / np.where(noisy, stats["moved_ns2"], np.inf)), 1.0).astype(np.int64)
    points = kalman.points(ages, ages * noisy, POINTS_IN_A_PASS // 2 if crowded else POINTS_IN_A_PASS)

    tracks = channels[ended[channels["count"][ended] > 0.0]]
    if not (len(tracks) and model.along_track_ns):
        return points
    middles = np.zeros(len(tracks), POINT)
    middles["channel"] = tracks["owner"]
    middles["first"] = middles["time"] = middles["last"] = NEVER
    ages_at_middle = tracks["time_sum"] / tracks["count"] - tracks["first"]
    middles["factors"][:, Factor.ALONG_TRACK :] = along_track_factors(model, ages_at_middle)
    factor = kalman.noise.pool_factors()[Pool.ALONG_TRACK]
    middles["variance_ns2"] = factor * (_MIDDLE_FRACTION * model.along_track_ns) ** 2
    weights = np.zeros((len(middles), points.weights.shape[1]))
    weights[:, 0] = 1.0
    return Points(joined(points.table, middles), np.concatenate([points.weights, weights]))


def _linear_model(kalman: FilterState, ended: Ints, on: Flags) -> LinearModel:
    """Build the block's linear model. It also adds the new states to the covariance, and updates the clocks' datums."""
    layout, ensembles, forecaster = kalman.layout, kalman.estimate.ensembles, kalman.forecaster
    points = _points(kalman, ended)
    new = unmeasured(layout, points.table)
    ensembles.begin(new, forecaster.priors, on)
    densities = forecaster.densities[layout.members["clock"][:, :CLOCK_STATES]]
    ensembles.weigh(noise_ns2=densities @ kalman.model.accumulated_noise[-1, :CLOCK_STATES, 0, 0])
    ensembles.split(on)
    order, edges = ensembles.arrange(points.table, kalman.scratch.network)
    points = Points(taken(points.table, order), points.weights[order])
    equations = equations_of(layout, points, forecaster.shapes, forecaster.densities)
    sets, kalman.clocks["datum"] = first_comparisons(layout, kalman.clocks["datum"], equations.points)
    free = [layout.members["clock"][members, PHASE] for members in sets]
    free += list(new[np.isinf(layout.states["prior"][new]), None])
    renewed = _advance_holdover(kalman, equations.points)
    transition = transition_of(layout, forecaster.densities, kalman.noise.walks(), kalman.epoch - kalman.start, renewed)
    return LinearModel(equations, edges, transition, new, forecaster.priors, free, len(sets))


def _update(kalman: FilterState, linear: LinearModel, listener: BlockListener | None) -> None:
    """The Kalman update, with the fault test and noise adaptation between its two halves."""
    bank, equations, start = kalman.bank, linear.equations, kalman.start
    table = bank.table
    # A step that a local test has accepted is a nuisance parameter of this update. A ramp must wait until it has
    # states.
    decided = (
        table["accepted"] & ~table["absorbed"] & ((table["part"] == Component.CLOCK.value) | (table["ramp_ns2"] == 0.0))
    )
    # An unusually large adjustment may also have an unusual ramp, which only the fault test can allow for.
    decided &= (bank.mean[::2] ** 2 < WIDENING_SIGMAS**2 * table["step_ns2"]) | (table["adjustment_ns2"] == 0.0)
    closed, priors = table[decided], bank.final_priors()[columns_of(decided)]
    signatures = fault_signatures(kalman.incidence, equations.points, closed, start)
    effects = bank.effects[:, columns_of(decided)]
    bank.remove(decided)
    if listener:
        listener.faults(closed, signatures, effects)
        listener.closed(closed, priors)
    free = np.zeros((len(kalman.layout.states), len(linear.free)))
    for column, states in enumerate(linear.free):
        free[states, column] = 1.0
    sized = priors > 0.0
    nuisance = NuisanceParameters(
        np.concatenate([equations.times(free), signatures[:, sized]], axis=1),
        np.concatenate([free, effects[:, sized]], axis=1),
        np.append(np.full(len(linear.free), np.inf), priors[sized]),
    )
    del free
    update = KalmanUpdate(kalman.estimate, linear.transition, equations, linear.edges, nuisance)

    held = equations.points["count"] > 0
    held[held] = kalman.samples["status"][equations.points["sample"][held]] == HELD
    innovations = Innovations(equations, update.innovation_ns, update.weight, update.solve, update.whiten, held, True)
    residual_ns = bank.test(kalman.context(), innovations, np.ones(len(bank.table), bool), start, kalman.epoch)
    kalman.noise.adapt_processes(equations.shared, update.weight, update.solve(residual_ns))
    _adapt_from_steps(kalman, bank.table, bank.mean, bank.covariance.diagonal(), ALERT_PROBABILITY)

    growth = _ramp_growth(kalman)
    if listener:
        direct = fault_signatures(kalman.incidence, equations.points, bank.table, start)
        listener.faults(bank.table, direct, growth + bank.effects * ~columns_of(bank.table["absorbed"]))
    signatures = bank.signatures(kalman.incidence, equations, np.ones(len(bank.table), bool), start)
    bank.effects, fitted = update.finish(bank.effects + growth, signatures, linear.phases)
    span_s = (kalman.epoch - start) * kalman.model.step_s
    kalman.estimate.ensembles.add_fictitious_noise(kalman.forecaster.densities, kalman.noise.link_factor(), span_s)
    # With this fraction, the weight of an epoch's data is proportional to its epoch number, so early data count least.
    fraction = (kalman.epoch - start) / (kalman.epoch + 1.0)
    kalman.estimate.ensembles.fade_link_errors(kalman.noise.link_priors(kalman.epoch), fraction)
    bank.table["absorbed"] = True
    if len(closed):
        sizes, variances = np.zeros((2, len(sized)))
        sizes[sized] = (fitted @ np.append(-bank.mean, 1.0))[len(linear.free) :]
        variances[sized] = np.sum(update.marginal.root[len(linear.free) :] ** 2, axis=1)
        _report_closed(kalman, closed, sizes, variances)


def _ramp_growth(kalman: FilterState) -> Floats:
    """(state, column) what a unit of each open ramp adds to the states over this block, unless it is a clock's."""
    table = kalman.bank.table
    growth = np.zeros(kalman.bank.effects.shape)
    for k in np.flatnonzero((table["part"] != Component.CLOCK.value) & (table["ramp_ns2"] > 0.0)).tolist():
        states, sizes = affected_states(kalman.layout, *table[["part", "member"]][k].tolist())
        growth[states, 2 * k + 1] = (kalman.epoch - kalman.start) * sizes
    growth[NOTHING] = 0.0
    return growth


def _close_faults(kalman: FilterState, listener: BlockListener | None) -> bool:
    """Merge the accepted and the expired candidates into the state. Returns whether that needed new states."""
    bank, estimate = kalman.bank, kalman.estimate
    closing = bank.closing(kalman.clocks, kalman.epoch) if len(bank.table) else np.zeros(0, bool)
    if not closing.any():
        return False
    table, priors, own = bank.table, bank.final_priors(), columns_of(closing)
    drifting = closing & (table["part"] != Component.CLOCK.value) & (table["part"] < Component.TRACK.value)
    drifting &= (table["ramp_ns2"] > 0.0) & (table["probability"] > 0.5)
    for k in np.flatnonzero(drifting).tolist():
        _add_ramp(kalman, k, listener)
    if listener:
        listener.closed(table[closing], priors[own])
    # Sizes that are both negligible against their evidence and improbable are left out.
    sized = own & (priors * np.sum(bank.evidence[:, :-1] ** 2, axis=0) > 1e-4)
    sized |= own & columns_of(table["probability"] > 1e-3) & (priors > 0.0)
    if sized.any():
        marginal = Marginalisation.of(bank.evidence[:, :-1][:, sized], priors[sized])
        spread = bank.effects[:, sized] @ marginal.root
        fitted = marginal.fit(bank.evidence)
        estimate.mean += spread @ fitted[:, -1]
        bank.effects -= spread @ fitted[:, :-1]
        estimate.ensembles.add(spread)
        bank.evidence = triangular(marginal.rest(bank.evidence))
        _report_closed(kalman, table[closing], bank.mean[own], bank.covariance.diagonal()[own])
    bank.remove(closing)
    return bool(drifting.any())


def _add_ramp(kalman: FilterState, k: int, listener: BlockListener | None) -> None:
    """Give the components of candidate k the states that continue its ramp after this block."""
    layout, bank = kalman.layout, kalman.bank
    part, member = bank.table[["part", "member"]][k].tolist()
    family, members, new = add_ramp_states(layout, part, member)
    kalman.estimate.grow()
    bank.grow()
    kalman.estimate.ensembles.begin(new, np.zeros(len(layout.states)), np.zeros(len(layout.channels), bool))
    effects = np.zeros((len(layout.states), 2))
    effects[layout.of(family, members), 1] = -kalman.epoch, 1.0
    bank.effects[:, 2 * k : 2 * k + 2] += effects
    if listener:
        listener.faults(bank.table[k : k + 1], np.zeros((0, 2)), effects)


def _report_closed(kalman: FilterState, table: np.ndarray, sizes: Floats, variances: Floats) -> None:
    kalman.bank.report_closed(table, sizes, variances, kalman.epoch)
    _adapt_from_steps(kalman, table, sizes, variances, 0.5)


def _adapt_from_steps(kalman: FilterState, table: np.ndarray, sizes: Floats, variances: Floats, likely: float) -> None:
    """Count each clock step once. It shows the size of adjustments, or a noisier clock if it is much smaller."""
    new = is_one_clock(table) & (table["probability"] > likely) & ~table["counted"]
    if not new.any():
        return
    # A step is compared with the assumed size, and not the adapted one. Otherwise ordinary adjustments that follow very
    # large ones would count as clock noise.
    clocks = kalman.clocks[table["member"] * new]
    assumed_ns2 = (
        table["adjustment_ns2"] * clocks["assumed_step_ns2"] / np.maximum(clocks["step_ns2"], RESOLUTION_NS**2)
    )
    small = (GROSS_SIGMAS**2 * sizes[::2] ** 2 < assumed_ns2) | (assumed_ns2 == 0.0)
    noise = new & small & (sizes[::2] ** 2 < GROSS_SIGMAS**4 * variances[::2])
    table["counted"] |= noise | (new & ~small)
    if noise.any():
        kalman.noise.adapt_to_step(kalman.layout.members["clock"][table["member"][noise]][:, [PHASE, RATE]].ravel())
    for k in np.flatnonzero(new & ~small).tolist():
        adapt_adjustment_size(kalman.clocks, table["member"][k], sizes[2 * k] ** 2)


def _note_measured(kalman: FilterState, linear: LinearModel) -> None:
    """Record when each channel and clock was last measured."""
    channels, clocks = kalman.layout.channels, kalman.clocks
    channels["last"] = channels["latest"]
    points = linear.equations.points
    own = channels[["a", "station"]][points["channel"]]
    np.maximum.at(clocks["last_downlink"], own["a"], np.where(own["station"] >= 0, points["last"], NEVER))
    phases = kalman.layout.members["clock"][:, PHASE]
    measured = kalman.layout.states["measured"][phases]
    clocks["checked"][measured & (clocks["checked"] == NEVER)] = kalman.epoch
    if linear.phases:  # the common phase of a group that has no reference is unobservable, so its mean is set to zero
        unobservable = measured & (clocks["datum"] != SYSTEM_TIME)
        datum = clocks["datum"][unobservable]
        mean = kalman.estimate.mean
        mean[phases[unobservable]] -= np.bincount(datum, mean[phases[unobservable]])[datum] / np.bincount(datum)[datum]


def _advance_holdover(kalman: FilterState, points: np.ndarray) -> Floats:
    """Record each station's holdover σ, and return the fraction (state,) of each state's variance that is new.

    A holdover error is a unit state times the reported σ. The error decorrelates as that σ changes.
    """
    layout = kalman.layout
    renewed = np.zeros(len(layout.states))
    stated_ns = points["factors"][:, Factor.HOLDOVER]
    if stated_ns.any() or kalman.holdover_ns.any():
        station = layout.channels["station"][points["channel"]]
        own = (station >= 0) & (points["count"] > 0)
        count = np.bincount(station[own], minlength=len(kalman.holdover_ns))
        now_ns = np.bincount(station[own], stated_ns[own], len(count)) / np.maximum(count, 1)
        now_ns = np.where(count > 0, now_ns, kalman.holdover_ns)
        low_ns, high_ns = np.sort([kalman.holdover_ns, now_ns], axis=0)
        ratio = np.where(kalman.holdover_ns > 0.0, low_ns / np.maximum(high_ns, RESOLUTION_NS), 1.0)
        renewed[layout.members["station"][:, 2]] = 1.0 - ratio ** (2.0 * _HOLDOVER_DECAY)
        kalman.holdover_ns = now_ns
    return renewed


def _adapt_from_tracks(kalman: FilterState, ended: Ints) -> None:
    """Adapt the priors of a track's constant and along-track errors, from the tracks that have ended."""
    if not len(ended):
        return
    layout, covariance = kalman.layout, kalman.estimate.covariance
    states = layout.of("track", ended)
    states = states[layout.states["measured"][states[:, 0]]]
    mean = kalman.estimate.mean[states] + kalman.bank.effects[states] @ kalman.bank.mean
    variance = covariance.variances(states)
    for own, constraints in ((slice(0, 1), 0), (slice(2, 4), 1)):
        kalman.noise.adapt_constants(states[:, own], mean[:, own], variance[:, own], constraints)


def _widen_link_priors(kalman: FilterState, listener: BlockListener | None) -> None:
    """Widen the priors of the links' constant and periodic errors, if their estimates are far too large for them."""
    table, estimate, bank = kalman.layout.states, kalman.estimate, kalman.bank
    states = np.flatnonzero((table["pool"] == Pool.LINK_ERROR.value) & table["measured"] & (table["prior"] > 0.0))
    priors = kalman.noise.link_priors(kalman.epoch)[states]
    squares = (estimate.mean + bank.effects @ bank.mean)[states] ** 2 / priors
    variances = estimate.covariance.variances(states)
    if (factor := kalman.noise.raise_link_prior(squares, 1.0 - variances / priors)) > 1.0:
        # A link that has been taken as failed has a larger variance, which then stands in for its prior.
        estimate.covariance.widen(states, np.maximum(priors, variances), factor)
        bank.remove(bank.table["part"] == Component.LINK.value)  # their evidence came from the narrow priors
        if listener:
            listener.widened(states, factor)
