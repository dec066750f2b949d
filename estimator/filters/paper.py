"""The bias-only filter of Pratt et al. (Eq. 10–11). docs/filters.md gives the choices the paper leaves open.

The state x (satellite,) is each clock's bias, a random walk. With q the process noise of one epoch:

    prediction    x ← x        P ← P + q I
    a link        z = x_a − x_b + v
    a pass        z = x_i + v, where z is −δD at its midpoint

A measurement fails the test if its innovation ν = z − H x has ν² > k² (H P Hᵀ + R), for a threshold of k σ. The
clocks that are judged to have stepped then lose their rows and columns of P, and restart from the reset variance.
"""

from typing import NamedTuple

import numpy as np
from pydantic import Field

from estimator.estimates import Estimates, Step
from estimator.filters.paper_update import absorb, allocate, difference_variance
from estimator.observations import Observations
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import inner, kernel
from estimator.support.numerics import groups
from estimator.support.progress import reached
from estimator.support.settings import Settings

# --- Which clocks the `paper` filter resets when links fail its 3σ test. The paper leaves this open.


@kernel
def blame(count: int, a: Ints, b: Ints, sign: Ints) -> Flags:
    """Flag the clocks to reset. `sign` is the sign of each live link's innovation if it failed the test, or else 0."""
    blamed = np.zeros(count, np.bool_)
    open_link = np.ones(len(a), np.bool_)
    # A step makes every link of one satellite fail with the same sign. The satellite with most such links goes first.
    while True:
        up = np.zeros(count, np.int64)
        down = np.zeros(count, np.int64)
        for link in range(len(a)):
            if open_link[link] and sign[link]:
                up[a[link] if sign[link] > 0 else b[link]] += 1
                down[b[link] if sign[link] > 0 else a[link]] += 1
        most = max(up.max(), down.max())
        if most < 2:
            break
        for satellite in range(count):
            blamed[satellite] |= max(up[satellite], down[satellite]) == most
        for link in range(len(a)):
            open_link[link] = not (blamed[a[link]] or blamed[b[link]])
    # What remains is a satellite with one link, or neighbours that stepped together. The smaller group is blamed.
    group = groups(count, a, b, open_link & (sign == 0))
    size = np.bincount(group)
    moved = np.zeros(count, np.bool_)
    for link in range(len(a)):
        i = group[a[link]]
        j = group[b[link]]
        if open_link[link] and i != j:
            moved[i] |= size[i] <= size[j]
            moved[j] |= size[j] <= size[i]
    return blamed | moved[group]


# --- The filter.


_WORK_AT_ONCE = 10**10  # epochs × satellites³ between two reports of progress, which takes about half a second
SMALLEST_VARIANCE_NS2 = 0.01  # keeps the update well conditioned when every error is switched off
_PAPER_STEP_S = 10.0  # the paper's epoch, for which `process_noise_ns2` is stated
_CONVERGED_FRACTION = 0.25  # a clock above this fraction of the reset variance is still converging, and has not stepped
_FAR_OUT = 2.0  # a pass beyond this multiple of the threshold may show a step of a whole group


class LinkTable(NamedTuple):
    a: Ints
    b: Ints
    offset_ns: Floats  # (epoch, link) for the run, or (link,) for the links that one epoch measured
    variance_ns2: Floats


class PassTable(NamedTuple):
    ready_epoch: Ints
    satellite: Ints
    start_epoch: Floats
    middle_epoch: Ints
    signal_ns: Floats
    variance_ns2: Floats


class PassMeasurement(NamedTuple):
    """A pass's measurement of its clock, propagated to the epoch at which it is used."""

    epoch: int
    satellite: int
    signal_ns: float
    variance_ns2: float


class Tuning(NamedTuple):
    process_noise_ns2: float  # in one epoch
    threshold_sigmas: float
    reset_ns2: float


class PaperState(NamedTuple):
    """The state and its covariance, padded as paper_update.py needs them."""

    x: Floats
    p: Floats
    scratch: Floats
    reset_epoch: Ints  # (satellite,) the epoch of the last reset


class PassHistory(NamedTuple):
    """The history that is needed to use a pass, which ends minutes after its midpoint."""

    by_links_ns: Floats  # (epoch, satellite) the estimate without the corrections from passes
    by_passes_ns: Floats  # (satellite,) the sum of those corrections
    suspect_sigmas: Floats  # (satellite,) for each group's first, the last pass's innovation in σ if it was far out


class History(NamedTuple):
    bias_ns: Floats  # (epoch, satellite), as are the next two
    variance_ns2: Floats
    step_ns: Floats
    nis: Floats  # (epoch,)


class PaperFilter(Settings):
    """The paper's filter: one bias state per satellite, with a reset of any clock that fails the innovation test."""

    process_noise_ns2: float = Field(25.0, gt=0, le=1e8, description="The variance added to each clock every 10 s.")
    threshold_sigmas: float = Field(3.0, ge=1, le=1e3, description="The threshold of the innovation test.")
    reset_sigma_ns: float = Field(3000.0, ge=1, le=1e5, description="The σ at the start and after a reset.")
    downlink_systematic_ns: float = Field(
        100.0, ge=0, le=1e5, description="An error that is added in quadrature to the formal error of each pass."
    )

    def estimate(self, observations: Observations) -> Estimates:
        links, passes = self.tables(observations)
        epochs = len(observations.time_s)
        count = len(observations.satellites)
        shape = (epochs, count)
        noise_ns2 = self.process_noise_ns2 * observations.step_s / _PAPER_STEP_S
        tuning = Tuning(noise_ns2, self.threshold_sigmas, self.reset_sigma_ns**2)
        state = PaperState(*allocate(count), reset_epoch=np.zeros(count, np.int64))
        ground = PassHistory(np.empty(shape), np.zeros(count), np.zeros(count))
        log = History(np.empty(shape), np.empty(shape), np.zeros(shape), np.full(epochs, np.nan))
        at_once = max(_WORK_AT_ONCE // count**3, 1)
        for first in range(0, epochs, at_once):
            stop = min(first + at_once, epochs)
            _run(state, ground, links, passes, tuning, log, first, stop)
            reached(stop / epochs)
        steps = [Step(int(k), int(i), float(log.step_ns[k, i])) for k, i in np.argwhere(log.step_ns != 0.0)]
        return Estimates(log.bias_ns, np.sqrt(log.variance_ns2, out=log.variance_ns2), steps, nis=log.nis)

    def tables(self, observations: Observations) -> tuple[LinkTable, PassTable]:
        """The measurements with the variances that this filter gives them."""
        links = observations.crosslinks
        passes = observations.passes
        assumed = observations.assumptions
        link_variance = np.where(
            links.cross_plane,
            assumed.cross_plane_noise_ns**2 + assumed.cross_plane_systematic_ns**2,
            assumed.in_plane_noise_ns**2 + assumed.in_plane_systematic_ns**2,
        )
        pass_variance = passes.sigma_ns**2 + passes.holdover_ns**2 + self.downlink_systematic_ns**2
        return (
            LinkTable(links.satellite_a, links.satellite_b, links.offset_ns, link_variance + SMALLEST_VARIANCE_NS2),
            PassTable(
                passes.ready_epoch,
                passes.satellite,
                passes.start_s / observations.step_s,
                np.round(passes.middle_s / observations.step_s).astype(np.int64),
                -passes.residual_ns,
                pass_variance + SMALLEST_VARIANCE_NS2,
            ),
        )


@kernel
def _run(
    state: PaperState,
    ground: PassHistory,
    links: LinkTable,
    passes: PassTable,
    tuning: Tuning,
    log: History,
    first: int,
    stop: int,
) -> None:
    """Process the epochs from `first` up to `stop`: predict, test and use the links, and then use the passes."""
    count = log.bias_ns.shape[1]
    x = state.x
    p = state.p
    due = 0  # the next pass
    while due < len(passes.ready_epoch) and passes.ready_epoch[due] < first:
        due += 1
    if not first:
        _reset(state, np.ones(count, np.bool_), tuning, 0)
    for k in range(first, stop):
        if k:
            _predict(p, count, tuning)
        live = _measured(links, k)
        failed = _test(x, p, live, tuning)
        stepped = _reset_blamed(state, live, failed, tuning, k) if failed.any() else np.empty(0, np.int64)
        nis_sum = _update(state, live)
        used = len(live.a)
        for i in stepped:
            log.step_ns[k, i] = x[i] - log.bias_ns[k - 1, i]
        for i in range(count):
            ground.by_links_ns[k, i] = x[i] - ground.by_passes_ns[i]
        while due < len(passes.ready_epoch) and passes.ready_epoch[due] <= k:
            # A pass that contains a step is wrong, and a pass before a step is out of date.
            if state.reset_epoch[passes.satellite[due]] <= passes.start_epoch[due]:
                nis_sum += _take_pass(state, ground, _propagated(passes, due, ground, tuning, k), live, tuning, log)
                used += 1
            due += 1
        for i in range(count):
            log.bias_ns[k, i] = x[i]
            log.variance_ns2[k, i] = p[i, i]
        if used:
            log.nis[k] = nis_sum / used


@inner
def _predict(p: Floats, count: int, tuning: Tuning) -> None:
    """Eq. 11: each bias stays the same, and its variance grows."""
    for i in range(count):
        p[i, i] += tuning.process_noise_ns2


@inner
def _measured(links: LinkTable, epoch: int) -> LinkTable:
    """The links that have a measurement at this epoch."""
    most = len(links.a)
    live = 0
    a = np.empty(most, np.int64)
    b = np.empty(most, np.int64)
    offset_ns = np.empty(most)
    variance_ns2 = np.empty(most)
    for link in range(most):
        if not np.isnan(links.offset_ns[epoch, link]):
            a[live] = links.a[link]
            b[live] = links.b[link]
            offset_ns[live] = links.offset_ns[epoch, link]
            variance_ns2[live] = links.variance_ns2[link]
            live += 1
    return LinkTable(a[:live], b[:live], offset_ns[:live], variance_ns2[:live])


@inner
def _test(x: Floats, p: Floats, live: LinkTable, tuning: Tuning) -> Ints:
    """The sign of each link's innovation if it is beyond the threshold, and otherwise 0."""
    a, b, offset_ns, variance_ns2 = live
    failed = np.zeros(len(a), np.int64)
    for link in range(len(a)):
        innovation_ns = offset_ns[link] - x[a[link]] + x[b[link]]
        innovation_ns2 = difference_variance(p, a[link], b[link]) + variance_ns2[link]
        if innovation_ns * innovation_ns > tuning.threshold_sigmas**2 * innovation_ns2:
            failed[link] = 1 if innovation_ns > 0 else -1
    return failed


@inner
def _reset_blamed(state: PaperState, live: LinkTable, failed: Ints, tuning: Tuning, epoch: int) -> Ints:
    """Reset the blamed clocks, and return those that stepped. A clock that had not yet converged did not step."""
    count = len(state.reset_epoch)
    blamed = blame(count, live.a, live.b, failed)
    stepped = blamed.copy()
    for i in range(count):
        stepped[i] &= state.p[i, i] < _CONVERGED_FRACTION * tuning.reset_ns2
    _reset(state, blamed, tuning, epoch)
    return np.flatnonzero(stepped)


@inner
def _reset(state: PaperState, which: Flags, tuning: Tuning, epoch: int) -> None:
    for i in np.flatnonzero(which):
        state.p[i, :] = 0.0
        state.p[:, i] = 0.0
        state.p[i, i] = tuning.reset_ns2
        state.reset_epoch[i] = epoch


@inner
def _update(state: PaperState, live: LinkTable) -> float:
    """Update with these links, and return the sum of their normalised innovations squared (NIS)."""
    return absorb(state.x, state.p, state.scratch, live.a, live.b, live.offset_ns, live.variance_ns2, len(live.a))


@inner
def _propagated(passes: PassTable, index: int, ground: PassHistory, tuning: Tuning, epoch: int) -> PassMeasurement:
    """Propagate a pass from its midpoint to `epoch`, with the change in its clock that the links have measured."""
    i = passes.satellite[index]
    middle = passes.middle_epoch[index]
    signal_ns = passes.signal_ns[index] + ground.by_links_ns[epoch, i] - ground.by_links_ns[middle, i]
    return PassMeasurement(
        epoch, i, signal_ns, passes.variance_ns2[index] + tuning.process_noise_ns2 * (epoch - middle)
    )


@inner
def _take_pass(
    state: PaperState, ground: PassHistory, fix: PassMeasurement, live: LinkTable, tuning: Tuning, log: History
) -> float:
    """Test a pass, update with it, and return its NIS."""
    count = len(state.reset_epoch)
    i = fix.satellite
    before_ns = state.x[:count].copy()
    stepped = _test_pass(state, ground.suspect_sigmas, fix, live, tuning)
    # The padding state is zero, so a difference from it measures the clock itself.
    row = LinkTable(np.array([i]), np.array([count]), np.array([fix.signal_ns]), np.array([fix.variance_ns2]))
    nis = _update(state, row)
    for index in range(count):
        ground.by_passes_ns[index] += state.x[index] - before_ns[index]
    if stepped:
        log.step_ns[fix.epoch, i] = state.x[i] - before_ns[i]
    return nis


@inner
def _test_pass(
    state: PaperState, suspect_sigmas: Floats, fix: PassMeasurement, live: LinkTable, tuning: Tuning
) -> bool:
    """Reset the clocks that the pass shows to have stepped.

    Returns whether that is one converged clock with no link.
    """
    count = len(state.reset_epoch)
    i = fix.satellite
    sigmas = (fix.signal_ns - state.x[i]) / np.sqrt(state.p[i, i] + fix.variance_ns2)
    failed = abs(sigmas) > tuning.threshold_sigmas
    far_out = abs(sigmas) > _FAR_OUT * tuning.threshold_sigmas
    if not (failed or suspect_sigmas.any()):
        return False
    group = groups(count, live.a, live.b, np.ones(len(live.a), np.bool_))
    members = group == group[i]
    alone = failed and members.sum() == 1
    stepped = alone and state.p[i, i] < _CONVERGED_FRACTION * tuning.reset_ns2
    # Links cannot observe a step of a whole group. Two passes that are far out with the same sign can.
    if alone or (far_out and sigmas * suspect_sigmas[group[i]] > 0.0):
        _reset(state, members, tuning, fix.epoch)
        own = members[live.a]
        _update(state, LinkTable(live.a[own], live.b[own], live.offset_ns[own], live.variance_ns2[own]))
    suspect_sigmas[group[i]] = sigmas if far_out else 0.0
    return stepped
