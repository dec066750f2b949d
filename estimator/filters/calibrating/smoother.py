"""The filter `smoothed`, a fixed-interval smoother in which each estimate uses the whole run.

The real-time filter runs first, and the linear model of each block is recorded. The onset and prior of every fault are
then known, so faults become nuisance parameters. A dense Kalman filter runs over the blocks again, followed by the
modified Bryson–Frazier backward recursion (Bierman, 1977). With the gain K, W = S⁻¹ and L = F − K H:

    λ ← Hᵀ W ν + Lᵀ λ          Λ ← Hᵀ W H + Lᵀ Λ L          x̂ = x + P λ          P̂ = P − P Λ P

That gives each signal time at the end of every block, which is called a node. Between two nodes, the real-time
estimates supply the short-term variation that the links have measured.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field
from scipy.sparse import csr_array

from estimator.estimates import UNTIED_NS, Estimates
from estimator.filters.calibrating.block import LinearModel
from estimator.filters.calibrating.faults import EVERY, Component, is_one_clock
from estimator.filters.calibrating.filter_state import FilterState, check_smoother_bytes
from estimator.filters.calibrating.kalman import Kalman
from estimator.filters.calibrating.matrices import ROUNDING, BlockCholesky, add_square
from estimator.filters.calibrating.model import (
    CLOCK_STATES,
    PHASE,
    RESOLUTION_NS,
    SYSTEM_TIME,
    StateModel,
    undetected_steps_ns2,
)
from estimator.filters.calibrating.stream import CalibratingFilter, Setup, Stream
from estimator.filters.calibrating.update import Marginalisation
from estimator.observations import Observations
from estimator.support import limits
from estimator.support.arrays import Flags, Floats, Ints

_DISAGREEMENT_SIGMAS = 4.0  # a real-time estimate that deviates more is taken to have missed a fault (chosen)
# The least smoothed variance, relative to the forward one. After a gap of days, rounding hides anything much smaller.
_MIN_VARIANCE_FRACTION = 1e-6


class _FaultColumn(NamedTuple):
    """The step or the ramp of one candidate, in one block."""

    key: tuple[int, int]  # the candidate's serial number, and 0 for its step or 1 for its ramp
    signature: Floats  # (point,), or empty
    states: Ints
    effect: Floats  # its effect on those states


@dataclass
class _RecordedBlock:
    end: int  # its last epoch
    linear: LinearModel
    states: Ints  # the states that have been measured by its end
    signals: Ints  # (satellite, slot) the states of each signal time
    shapes: Floats  # (2, satellite, slot) their coefficients in the signal time at the end, and in its change per epoch
    observable: Flags  # (satellite,) whether its time is observable against system time
    densities: Floats  # (satellite, state) of each clock's noise in this block
    faults: list[_FaultColumn] = field(default_factory=list)


class _Recorder:
    """The BlockListener that records the real-time filter."""

    def __init__(self) -> None:
        self.blocks: list[_RecordedBlock] = []
        self.priors: dict[tuple[int, int], float] = {}
        self.candidates: dict[int, np.void] = {}
        self.links: list[Floats] = []  # rows of a satellite and the last time of a point of its links or receiver
        self._bytes = 0.0
        self._serials: dict[tuple[int, float], int] = {}

    def _serial(self, candidate: np.void) -> int:
        """Its serial number. Steps of one clock with the same onset are one event, and share the first one's number.

        The fault test opens a second such candidate if the first has been closed with too narrow a prior.
        """
        member, onset, serial = candidate[["member", "onset", "serial"]].tolist()
        return self._serials.setdefault((member, onset), serial) if is_one_clock(candidate) else serial

    def block(self, kalman: FilterState, linear: LinearModel) -> None:
        layout = kalman.layout
        states = np.flatnonzero(layout.states["measured"])
        self._bytes += 8.0 * len(states) * (len(linear.equations.points) + 2 * len(kalman.clocks))
        check_smoother_bytes(self._bytes)
        table = kalman.model.shapes(kalman.epoch)[:2]
        shapes = np.array([table[0], table[1] - table[0]])[:, layout.states["shape"][layout.signals.state]]
        channels = layout.channels[linear.equations.points["channel"]]
        for end in ("a", "b"):
            self.links.append(
                np.column_stack([channels[end], linear.equations.points["last"]])[channels["station"] < 0]
            )
        observable = kalman.clocks["datum"] == SYSTEM_TIME
        densities = kalman.forecaster.densities[layout.members["clock"][:, :CLOCK_STATES]]
        self.blocks.append(
            _RecordedBlock(
                kalman.epoch, linear, states, layout.signals.state, shapes * layout.signals.sign, observable, densities
            )
        )

    def faults(self, table: np.ndarray, signatures: Floats, effects: Floats) -> None:
        for column in np.flatnonzero(signatures.any(axis=0) | effects.any(axis=0)).tolist():
            states = np.flatnonzero(effects[:, column])
            key, faults = (self._serial(table[column // 2]), column % 2), self.blocks[-1].faults
            if table["serial"][column // 2] == key[0] or all(key != fault.key for fault in faults):
                faults.append(_FaultColumn(key, signatures[:, column].copy(), states, effects[states, column]))

    def closed(self, table: np.ndarray, priors: Floats) -> None:
        for candidate, own in zip(table.copy(), priors.reshape(-1, 2).tolist(), strict=True):
            serial = self._serial(candidate)
            self.candidates.setdefault(serial, candidate)
            for column, prior in enumerate(own):
                self.priors[serial, column] = self.priors.get((serial, column), 0.0) + prior

    def widened(self, states: Ints, factor: float) -> None:
        for block in reversed(self.blocks):  # the number of a state that has been released is used again
            own = np.isin(states, block.linear.new)
            block.linear.priors[states[own]] *= factor
            states = states[~own]


class _ForwardStep(NamedTuple):
    """What the backward pass needs of one block. Its states are `_RecordedBlock.states` and any new ramp states."""

    kept: Ints  # the positions that its first states had in the previous block
    transition: csr_array
    design: csr_array
    gain: Floats  # K (state, point)
    weight: Floats  # W
    solved: Floats  # W ν
    outputs: Floats  # (2 × satellite,) each signal time, and then its change in an epoch
    with_outputs: Floats  # (state, 2 × satellite) their covariance with the state
    variances: Floats
    keys: list[tuple[int, int]]  # the faults, which follow the free sets among the parameters
    sizes: Floats  # (parameter,)
    with_sizes: Floats  # (state, parameter)
    size_variances: Floats
    free_outputs: Floats  # (satellite, set) whether a free set contains the satellite's phase


def _forward(recorder: _Recorder) -> list[_ForwardStep]:
    """The dense Kalman filter over the recorded blocks, with the equations of covariance.py and update.py."""
    steps = []
    states, mean, covariance = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0))
    for block in recorder.blocks:
        linear = block.linear
        used = [fault for fault in block.faults if recorder.priors.get(fault.key, 0.0) > 0.0]
        kept = np.flatnonzero(np.isin(states, block.states) & ~np.isin(states, linear.new))
        old = states[kept]
        new = np.setdiff1d(np.concatenate([block.states, *(fault.states for fault in used)]), old)
        states = np.concatenate([old, new])
        count = len(states)
        # `count` stands for any absent state.
        place = np.full(max(len(linear.priors), states.max(initial=0) + 1), count)
        place[states] = np.arange(count)
        mean = np.append(mean[kept], np.zeros(len(new)))
        prior = np.zeros((count, count))
        prior[: len(old), : len(old)] = covariance[kept][:, kept]
        started = place[linear.new]
        prior[started, started] = linear.priors[linear.new]

        equations = linear.equations
        design = _sparse_rows(place, count, equations.state, equations.design)
        transition, noise = _dynamics(linear, states, place)
        through = design @ prior
        innovation = equations.noise() + design @ through.T
        innovation.flat[:: len(innovation) + 1] += ROUNDING * (design**2 @ prior.diagonal() + innovation.diagonal())
        whitener = BlockCholesky(innovation).whiten(np.eye(len(innovation)))
        with_end = whitener @ (through @ transition.T + _sparse_rows(place, count, equations.state, equations.with_end))

        # The parameters with no prior, and the faults, as in update.py.
        effects = np.zeros((count + 1, len(linear.free) + len(used)))
        for column, own in enumerate(linear.free):
            effects[place[own], column] = 1.0
        signatures = design @ effects[:count]
        for column, fault in enumerate(used, len(linear.free)):
            effects[place[fault.states], column] = fault.effect
            signatures[: len(fault.signature), column] = fault.signature
        priors = np.array([np.inf] * len(linear.free) + [recorder.priors[fault.key] for fault in used])
        marginal = Marginalisation.of(whitener @ signatures, priors)
        spread = (transition @ effects[:count] - with_end.T @ (whitener @ signatures)) @ marginal.root
        fitted = marginal.fit(whitener)

        innovation_ns = equations.points["value_ns"] - design @ mean
        gain = with_end.T @ whitener + spread @ fitted
        weight = whitener.T @ whitener - fitted.T @ fitted
        solved = whitener.T @ marginal.rest((whitener @ innovation_ns)[:, None])[: len(whitener), 0]
        mean = transition @ mean + gain @ innovation_ns
        covariance = np.ascontiguousarray(transition @ (transition @ prior).T + noise)
        add_square(covariance, -1.0, with_end)
        add_square(covariance, 1.0, spread.T)

        outputs = _sparse_rows(place, count, np.tile(block.signals, (2, 1)), block.shapes)
        with_outputs = (outputs @ covariance).T
        unmeasured = (place[block.signals] == count) * linear.priors[block.signals]
        variances = outputs.multiply(with_outputs.T).sum(axis=1) + np.sum(block.shapes**2 * unmeasured, axis=2).ravel()
        steps.append(
            _ForwardStep(
                kept,
                transition,
                design,
                gain,
                weight,
                solved,
                outputs @ mean,
                with_outputs,
                variances,
                [fault.key for fault in used],
                marginal.root @ (fitted @ innovation_ns),
                spread @ marginal.root.T,
                np.sum(marginal.root**2, axis=1),
                effects[place[block.signals[:, PHASE]], : linear.phases],
            )
        )
    return steps


def _sparse_rows(place: Ints, count: int, state: Ints, values: Floats) -> csr_array:
    """(row, count) with `values` (row, slot) in the columns `place[state]`. The place `count` is dropped."""
    rows = np.arange(len(state)).repeat(state.shape[1])
    return csr_array((values.ravel(), (rows, place[state].ravel())), (len(state), count + 1))[:, :count]


def _dynamics(linear: LinearModel, states: Ints, place: Ints) -> tuple[csr_array, csr_array]:
    """F and Q for these states."""
    transition, count = linear.transition, len(states)
    known = states < len(transition.decay)
    decay = np.where(known, transition.decay[states * known], 1.0)
    clocks = place[transition.clocks[:, :CLOCK_STATES]]
    decay[clocks] = 0.0
    rows = np.append(np.arange(count), clocks.repeat(CLOCK_STATES, axis=1))
    columns = np.append(np.arange(count), np.tile(clocks, CLOCK_STATES))
    matrices = np.append(decay, np.tile(transition.clock_matrix.ravel(), len(clocks)))
    noises = np.append(known * transition.noise[states * known], transition.clock_noise)
    return csr_array((matrices, (rows, columns)), (count, count)), csr_array((noises, (rows, columns)), (count, count))


class _SmoothedNodes(NamedTuple):
    """The smoothed estimates at the end of each block."""

    means: Floats  # (node, 2, satellite) signal time, and its change in an epoch
    variances: Floats
    sizes: dict[tuple[int, int], tuple[float, float]]  # the mean and the variance of each fault's step and ramp


def _backward(steps: list[_ForwardStep]) -> _SmoothedNodes:
    """The backward recursion, in which `vector` is λ and `matrix` is Λ."""
    satellites = len(steps[-1].outputs) // 2
    nodes = _SmoothedNodes(np.zeros((len(steps), 2, satellites)), np.zeros((len(steps), 2, satellites)), {})
    count = len(steps[-1].gain)
    vector, matrix = np.zeros(count), np.zeros((count, count))
    later_phases_ns = np.zeros(satellites)  # a phase that is first measured later also applies to earlier nodes
    for number in reversed(range(len(steps))):
        step = steps[number]
        nodes.means[number] = (step.outputs + vector @ step.with_outputs).reshape(2, -1)
        nodes.means[number, 0] += later_phases_ns
        lowered = np.sum(step.with_outputs * (matrix @ step.with_outputs), axis=0)
        # Where the forward variance is very large, the difference is limited by the rounding of its terms.
        rounding = ROUNDING * (np.sqrt(np.abs(matrix.diagonal())) @ np.abs(step.with_outputs)) ** 2
        least = np.clip(step.variances, 0.0, np.maximum(rounding, _MIN_VARIANCE_FRACTION * step.variances))
        nodes.variances[number] = np.maximum(step.variances - lowered, least).reshape(2, -1)
        sizes = step.sizes + vector @ step.with_sizes
        later_phases_ns += step.free_outputs @ sizes[: step.free_outputs.shape[1]]
        own = slice(len(sizes) - len(step.keys), None)
        variances = step.size_variances[own] - np.sum(
            step.with_sizes[:, own] * (matrix @ step.with_sizes[:, own]), axis=0
        )
        nodes.sizes.update(zip(step.keys, zip(sizes[own].tolist(), variances.tolist(), strict=True), strict=True))

        transition, design = step.transition, step.design
        with_gain = matrix @ step.gain
        inner = step.weight + step.gain.T @ with_gain
        half = design.T @ (inner @ design / 2.0 - with_gain.T @ transition)
        matrix = transition.T @ (transition.T @ matrix).T + half + half.T
        vector = transition.T @ vector + design.T @ (step.solved - vector @ step.gain)
        count, first = len(steps[number - 1].gain) * bool(number), len(step.kept)
        earlier_vector, earlier_matrix = np.zeros(count), np.zeros((count, count))
        earlier_vector[step.kept] = vector[:first]
        earlier_matrix[np.ix_(step.kept, step.kept)] = matrix[:first, :first]
        vector, matrix = earlier_vector, earlier_matrix
    return nodes


class _Jumps(NamedTuple):
    """What the smoothed faults add to each signal time, as (epoch, satellite)."""

    mean_ns: Floats  # the faults from their onsets on
    earlier_ns: Floats  # their expected value in the gap before the onset, when nothing measured the satellite
    variance_ns2: Floats  # the variance in that gap
    onsets: Flags


def _jumps(recorder: _Recorder, nodes: _SmoothedNodes, shape: tuple[int, int], turn: float) -> _Jumps:
    """The jumps of clocks and transmitters. `turn` is the longest time between two samples of a link, in epochs.

    A step's true time is uniform between the last measurement without it and the first with it.
    """
    jumps = _Jumps(np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(shape, bool))
    epoch = np.arange(shape[0])
    satellites, times = np.concatenate(recorder.links).T
    for serial, candidate in recorder.candidates.items():
        part, member, after, onset = candidate[["part", "member", "after", "onset"]].tolist()
        if part > Component.TRANSMITTER or (serial, 0) not in nodes.sizes:
            continue
        own = slice(None) if member == EVERY else slice(member, member + 1)
        step_ns, step_ns2 = nodes.sizes[serial, 0]
        ramp_ns = nodes.sizes.get((serial, 1), (0.0, 0.0))[0] * (part == Component.CLOCK)
        # A downlink may be too noisy to show that the step had not come yet. Only a command's time is known exactly.
        if part == Component.CLOCK and (after < onset or candidate["adjustment_ns2"]):
            linked = times[(satellites == member) & (times < onset) & (times > onset - turn)]
            after = min(after, linked.max(initial=-np.inf)) if len(linked) else after
        first = max(int(np.ceil(onset - 1e-9)), 0)
        jumps.onsets[first : first + 1, own] |= candidate["probability"] > 0.5
        jumps.mean_ns[first:, own] += (step_ns + ramp_ns * (epoch[first:] - onset))[:, None]
        unseen = slice(max(int(np.floor(after)) + 1, 0), first)
        chance = ((epoch[unseen] - after) / max(onset - after, 1e-9))[:, None]
        jumps.earlier_ns[unseen, own] += chance * step_ns
        ramp_ns2 = (ramp_ns * (onset - after)) ** 2 / 3.0
        jumps.variance_ns2[unseen, own] += chance * (1.0 - chance) * step_ns**2 + chance * (step_ns2 + ramp_ns2)
    return jumps


def _bridge_ns2(model: StateModel, densities: Floats, span: int) -> Floats:
    """(epoch, satellite) the variance of each clock's noise about the straight line between the ends of a block."""
    epoch = np.arange(span + 1)
    u = (epoch / span)[:, None]
    own, with_end = (
        model.output_covariance[epoch, :CLOCK_STATES, epoch],
        model.output_covariance[epoch, :CLOCK_STATES, span],
    )
    return np.maximum((own - 2.0 * u * with_end + u**2 * own[-1]) @ densities.T, RESOLUTION_NS**4)


def _interpolate(
    kalman: Kalman, recorder: _Recorder, nodes: _SmoothedNodes, real_time: Estimates, known_ns: Floats
) -> Estimates:
    """Fill in the epochs between the nodes. `known_ns` is the relativistic effect, from one epoch before the first.

    There are two estimates of a signal time's deviation from the straight line between two nodes. The plain one has
    only the known steps and the curvature, and its error is the clock's noise. The tracked one is the real-time
    estimate, whose error variance is its excess over its least value in the block. The two are combined with
    inverse-variance weights.
    """
    model = kalman.model
    shape = real_time.bias_ns.shape
    usable, group_sigma_ns = np.asarray(real_time.usable), np.asarray(real_time.group_sigma_ns)
    ends = np.array([block.end for block in recorder.blocks])
    observable = np.array([block.observable for block in recorder.blocks])
    jumps = _jumps(recorder, nodes, shape, model.orbit_epochs / 8.0)
    forward_ns = real_time.bias_ns - known_ns[1:]
    forward_ns2 = np.where(usable, real_time.sigma_ns**2, np.inf)
    bias_ns, variance_ns2, rate_ns = np.zeros((3, *shape))
    for number, end in enumerate(ends):
        previous = max(number - 1, 0)
        start = ends[previous]
        epochs = slice(start if number else 0, end + 1)
        early, late = nodes.means[previous], nodes.means[number]
        span, elapsed = max(end - start, 1), np.arange(epochs.start, end + 1) - start
        u = (elapsed / span)[:, None]

        noise_ns2 = _bridge_ns2(model, recorder.blocks[number].densities, span)[np.clip(elapsed, 0, span)]
        # The rates at the two nodes give the curvature, unless a known step has changed the rate between them.
        steady = ~np.any(jumps.onsets[start + 1 : end + 1], axis=0)
        plain_ns = jumps.mean_ns[epochs] - (1.0 - u) * jumps.mean_ns[start] - u * jumps.mean_ns[end]
        plain_ns += steady * span * u * (1.0 - u) * (early[1] - late[1]) / 2.0

        before = kalman.before_update[number]
        tracked_ns = forward_ns[epochs] - (1.0 - u) * forward_ns[start] - u * before.bias_ns[0]
        last_ns2 = np.where(before.usable[0], before.variance_ns2[0], np.inf)
        floor_ns2 = np.minimum(
            np.minimum(real_time.sigma_ns[start] ** 2, before.variance_ns2[0]),
            real_time.sigma_ns[epochs].min(axis=0) ** 2,
        )
        with np.errstate(invalid="ignore"):
            tracked_ns2 = forward_ns2[epochs] - floor_ns2 + np.nan_to_num(u**2 * (last_ns2 - floor_ns2), posinf=np.inf)
            tracked_ns2 += np.nan_to_num((1.0 - u) ** 2 * (forward_ns2[start] - floor_ns2), posinf=np.inf)
        missed = (tracked_ns - plain_ns) ** 2 > _DISAGREEMENT_SIGMAS**2 * (noise_ns2 + tracked_ns2)
        weight = np.where(missed, 0.0, noise_ns2 / (noise_ns2 + tracked_ns2))

        bias_ns[epochs] = (1.0 - u) * early[0] + u * late[0] + plain_ns + weight * (tracked_ns - plain_ns)
        nodes_ns2 = (1.0 - u) * nodes.variances[previous, 0] + u * nodes.variances[number, 0]
        variance_ns2[epochs] = nodes_ns2 + (1.0 - weight) * noise_ns2
        rate_ns[epochs] = (1.0 - u) * early[1] + u * late[1]

    bias_ns += jumps.earlier_ns
    _extrapolate(kalman, recorder, nodes, bias_ns, variance_ns2)
    variance_ns2 += jumps.variance_ns2
    ever_observable = observable[-1]
    # The common phase of clocks that never have a reference is unobservable, so it keeps its real-time value.
    bias_ns += ~ever_observable * (forward_ns[-1] - bias_ns[-1])
    sigma_ns = np.where(ever_observable, np.sqrt(np.maximum(variance_ns2, RESOLUTION_NS**2)), UNTIED_NS)
    resolved = np.logical_or.accumulate(usable[::-1], axis=0)[::-1]
    return replace(
        real_time,
        bias_ns=bias_ns + known_ns[1:],
        sigma_ns=sigma_ns,
        rate_ns_per_s=(rate_ns + np.diff(known_ns, axis=0)) / model.step_s,
        usable=ever_observable & resolved,
        group_sigma_ns=np.minimum(group_sigma_ns, sigma_ns),
    )


def _extrapolate(
    kalman: Kalman, recorder: _Recorder, nodes: _SmoothedNodes, bias_ns: Floats, variance_ns2: Floats
) -> None:
    """Predict back from a satellite's first observable node, and allow for adjustments that nothing measured."""
    model, clocks = kalman.model, kalman.clocks
    ends = np.array([block.end for block in recorder.blocks])
    epoch = np.arange(len(bias_ns))
    measured = np.array([np.isin(block.signals[:, PHASE], block.states) for block in recorder.blocks])
    observable = np.array([block.observable for block in recorder.blocks])
    for satellite in np.flatnonzero(observable[-1]).tolist():
        clock = clocks[satellite]
        started, known = measured[:, satellite].argmax(), observable[:, satellite].argmax()
        gap_s = (ends[known] - epoch[: ends[known]]) * model.step_s
        white, walk, _, flicker = recorder.blocks[known].densities[satellite]
        moved_ns2 = white * gap_s + walk * gap_s**3 / 3.0 + flicker * gap_s**2
        moved_ns2 += nodes.variances[known, 1, satellite] * (gap_s / model.step_s) ** 2
        variance_ns2[: ends[known], satellite] = nodes.variances[known, 0, satellite] + moved_ns2
        before = epoch[: ends[started]] - ends[started]
        bias_ns[: ends[started], satellite] = (
            nodes.means[started, 0, satellite] + before * nodes.means[started, 1, satellite]
        )
        gap = np.maximum(np.maximum(ends[started] - epoch, epoch - clock["checked"]), 0.0)
        variance_ns2[:, satellite] += undetected_steps_ns2(clock, gap, model.step_s)


def smooth(setup: Setup, observations: Observations) -> Estimates:
    """Run the real-time filter, and then smooth its results."""
    stream, recorder = Stream(setup), _Recorder()
    kalman = stream.kalman
    kalman.listener = recorder
    real_time = stream.feed(observations)
    if kalman.epoch > kalman.start:
        kalman.update()
    recorder.closed(kalman.bank.table, kalman.bank.final_priors())
    nodes = _backward(_forward(recorder))
    return _interpolate(kalman, recorder, nodes, real_time, stream.known_ns(-1, len(real_time.bias_ns) + 1))


class SmoothedFilter(CalibratingFilter):
    """The same model in post-processing: each estimate uses the whole run."""

    real_time: ClassVar[bool] = False
    exact_satellites: int = Field(limits.SATELLITES, ge=limits.SATELLITES, le=limits.SATELLITES, description="All.")

    def estimate(self, observations: Observations) -> Estimates:
        # The protection level of the real-time estimates does not apply to the smoothed ones.
        assumptions = observations.assumptions.model_copy(update={"integrity": None})
        return smooth(self.setup_for(observations)._replace(assumptions=assumptions), observations)
