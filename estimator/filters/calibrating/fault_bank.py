"""The bank of open faults: how candidates are tested, reported and closed.

The Kalman filter runs as if there were no fault. Beside it, each candidate has a column of `effects`, which is the
error that a unit of it would have caused in the state estimate. This is the separate-bias filter of Friedland (1969). A
decision can therefore wait for any number of updates, and is still exact when it is made. Until then, the reported
estimates are those of the mixture of the hypotheses.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from estimator.filters.calibrating.faults import (
    AS_CERTAIN,
    AS_SUSPECT,
    CANDIDATE,
    EVERY,
    GROSS_SIGMAS,
    LONGEST_HOURS,
    ONLY_HELD,
    PROBATION_SIGMAS,
    SUSPECT_PROBABILITY,
    WHOLE_BLOCK,
    Component,
    FaultContext,
    Incidence,
    code_of,
    effects_of,
    fault_signatures,
    is_one_clock,
    is_worth_keeping,
    propose,
    size_priors,
)
from estimator.filters.calibrating.hypotheses import NEGLIGIBLE_PROBABILITY, WIDENING_SIGMAS, Posterior, weigh
from estimator.filters.calibrating.layout import Layout
from estimator.filters.calibrating.model import Kind
from estimator.filters.calibrating.normal_points import Equations
from estimator.support.arrays import Flags, Floats, Ints, joined, padded
from estimator.support.compiled import kernel

ALERT_PROBABILITY = 0.99  # enough to name one component. The σ and the usable flag still allow for others (chosen).
_LIKELY_ADJUSTMENT = 0.75  # the probability at which an adjustment is listed when its candidate is closed (chosen)
_SIZE_ACCURACY = 0.1  # a step is reported as soon as its σ is below this fraction of it (chosen)
# These three constants limit the work, and no benchmark system depends on them.
_ROUNDS = 4  # rounds of screening in one test
_MOST_ON_PROBATION = 12
_MOST_OPEN = 48  # candidates, plus one for every four satellites. Beyond that, the oldest are closed.


class Detection(NamedTuple):
    """A fault that the filter reports. It becomes a step, an alert or both."""

    epoch: int  # the epoch of the report
    part: Component
    member: int
    onset: float
    size_ns: float
    ramp_ns: float  # per epoch
    certain: bool
    adjustment_ns2: float  # as in faults.CANDIDATE


class Innovations(NamedTuple):
    """The innovations ν of some normal points against the fault-free estimate, with their covariance S."""

    equations: Equations
    value_ns: Floats  # ν (point,)
    weight: Floats  # S⁻¹, at least for the pairs of points in which one component shows
    solve: Callable[[Floats], Floats]  # multiplies a vector by S⁻¹
    whiten: Callable[[Floats], Floats]  # multiplies columns by a square root of S⁻¹
    held: Flags  # (point,) whether it is a sample that the gate has held back
    whole: bool  # whether these are the points of an update, whose evidence is then kept


def columns_of(chosen: Flags) -> Flags:
    """(2 × candidate,) the flag of each candidate, repeated for its step and its ramp."""
    return chosen.repeat(2)


def triangular(matrix: Floats) -> Floats:
    """R of the QR decomposition, which has the same inner products of columns in fewer rows."""
    return np.triu(lapack.dgeqrf(matrix)[0][: matrix.shape[1]]) if len(matrix) > matrix.shape[1] else matrix


def _significance(posterior: Posterior) -> Floats:
    """(column,) the largest z² of each size under any hypothesis."""
    return np.max(posterior.sizes**2 / np.where(posterior.variances > 0.0, posterior.variances, np.inf), axis=0)


def _is_contested(posterior: Posterior, mean: Floats) -> Flags:
    """(candidate,) whether a conceivable hypothesis gives it a size that is more than 3σ from the `mean` size.

    Such a fault stays open even if it is certain, because another candidate may yet explain part of it.
    """
    apart = (posterior.sizes - mean) ** 2 > WIDENING_SIGMAS**2 * posterior.variances
    apart = (apart & (posterior.variances > 0.0))[posterior.probability > NEGLIGIBLE_PROBABILITY]
    return np.bincount(np.nonzero(apart)[1] // 2, minlength=len(posterior.cluster)) > 0


class FaultBank:
    """The open candidates and their posterior. Columns 2k and 2k + 1 are the step and the ramp of candidate k."""

    def __init__(self, layout: Layout) -> None:
        self.table = np.zeros(0, CANDIDATE)
        self._effects: Floats = np.zeros((0, 1))  # the transpose of `effects`, with spare rows for new candidates
        self._columns = 0
        self.touched = np.zeros(1, bool)  # (state,) whether its fault correction has changed since the last forecast
        self.evidence: Floats = np.zeros((0, 1))  # [A r] of hypotheses.py, from the updates so far
        self.mean: Floats = np.zeros(0)  # (column,) over all hypotheses, as is the covariance
        self.covariance: Floats = np.zeros((0, 0))
        self.rivals: Floats = np.zeros((0, 0))  # (hypothesis, column) each undecided one's sizes minus the mean
        self.rival_weights: Floats = np.zeros(0)  # their probabilities
        self.tested = 0  # the epoch of the last test
        self.opened = 0  # the number of candidates so far
        self.detections: list[Detection] = []  # not yet collected by `Kalman.run`
        self._layout = layout

    @property
    def effects(self) -> Floats:
        """(state, column) how far a unit of each fault moves each state, at the start of the block."""
        return self._effects[: self._columns].T

    @effects.setter
    def effects(self, effects: Floats) -> None:
        self._effects, self._columns = np.ascontiguousarray(effects.T), effects.shape[1]

    def grow(self) -> None:
        if len(self._layout.states) > self._effects.shape[1]:
            self._effects = padded(self._effects, len(self._layout.states), axis=1)
        self.touched = padded(self.touched, len(self._layout.states))

    def seen_by(self, state: Ints, design: Floats, columns: Flags) -> Floats:
        """H·effects for these columns. The sparse H has the coefficients `design` at the indices `state`."""
        return _seen_by(state, design, self._effects, np.flatnonzero(columns)).T

    def add(self, new: np.ndarray, start: int) -> None:
        """Open these candidates, with no evidence and a mean of zero. `start` is the epoch at which the block began."""
        if not len(new):
            return
        old, count = len(self.mean), len(self.mean) + 2 * len(new)
        new["serial"] = self.opened + np.arange(len(new))
        self.opened += len(new)
        self.table = joined(self.table, new)
        if count > len(self._effects):
            self._effects = padded(self._effects, 2 * count)
        self._effects[old:count] = effects_of(self._layout, new, start).T
        self._columns = count
        self._touch(np.arange(count) >= old)
        self.evidence = _widened(self.evidence, count)
        self.mean = _placed(self.mean, count)
        self.covariance = _placed(self.covariance, count, count)
        self.rivals = _placed(self.rivals, len(self.rivals), count)

    def remove(self, gone: Flags) -> None:
        """Remove these candidates, as if their sizes were known to be zero."""
        if gone.any():
            kept = np.flatnonzero(columns_of(~gone))
            self._touch(columns_of(gone))
            first = 2 * gone.argmax()
            self._effects[first : len(kept)] = self._effects[kept[first:]]
            self._columns = len(kept)
            self.table = self.table[~gone]
            self.evidence = self.evidence.take(np.append(kept, -1), axis=1)
            self.mean = self.mean[kept]
            self.covariance = self.covariance[kept].take(kept, axis=1)
            self.rivals = self.rivals.take(kept, axis=1)
            self._drop_idle_rivals()

    def _touch(self, columns: Flags) -> None:
        """Mark the states that these columns affect, so that the forecast revises them."""
        self.touched |= self._effects[np.flatnonzero(columns)].any(axis=0)

    def _drop_idle_rivals(self) -> None:
        kept = self.rivals.any(axis=1)
        self.rivals, self.rival_weights = self.rivals[kept], self.rival_weights[kept]

    def signatures(self, incidence: Incidence, equations: Equations, chosen: Flags, start: int) -> Floats:
        """(point, column) what a unit of each chosen candidate adds to the innovations."""
        table = self.table[chosen]
        columns = fault_signatures(incidence, equations.points, table, start)
        if table["absorbed"].any():
            absorbed = columns_of(chosen & self.table["absorbed"])
            columns[:, columns_of(table["absorbed"])] += self.seen_by(equations.state, equations.design, absorbed)
        return columns

    def test(self, context: FaultContext, innovations: Innovations, chosen: Flags, start: int, epoch: int) -> Floats:
        """Test the `chosen` candidates and any new ones. Returns the innovations minus the large faults.

        Each round screens the residuals for new candidates, and weighs all hypotheses again. The rounds end when the
        residuals have changed by less than 1σ.
        """
        self.tested = epoch
        points, own = innovations.equations.points, columns_of(chosen)
        table, mean = self.table[chosen], self.mean[own]
        columns = self.signatures(context.incidence, innovations.equations, chosen, start)
        earlier = self.evidence.compress(np.append(own, True), axis=1)
        earlier[:, -1] -= self.evidence[:, :-1] @ (self.mean * ~own)
        residual_ns = innovations.value_ns - columns @ mean
        held, mode = innovations.held, WHOLE_BLOCK if innovations.whole else ONLY_HELD
        evidence, posterior = earlier, None
        for _ in range(_ROUNDS):
            solved = innovations.solve(residual_ns)
            new = propose(context, points, innovations.weight, solved, held, joined(table, self.table), mode)
            if not (len(new) or (posterior is None and len(table))):
                break
            table = joined(table, new)
            columns = np.concatenate([columns, fault_signatures(context.incidence, points, new, start)], axis=1)
            earlier = np.concatenate(
                [_widened(earlier, columns.shape[1]), _passed_gate(context, new, columns.shape[1], epoch)]
            )
            now = innovations.whiten(np.column_stack([columns, innovations.value_ns]))
            evidence = triangular(np.concatenate([earlier, now]))
            # Weigh all explanations of one held sample together, even if their signatures are hardly correlated.
            together = (columns[innovations.held, ::2] != 0.0) & ~table["absorbed"]
            posterior = weigh(evidence, size_priors(table), table["log_odds"], together)
            mean = posterior.probability @ posterior.sizes
            change_ns = innovations.value_ns - columns @ mean - residual_ns
            residual_ns = residual_ns + change_ns
            if change_ns @ innovations.solve(change_ns) < 1.0:
                break
            held, mode = np.zeros(len(points), bool), mode & WHOLE_BLOCK
        if posterior is None:
            return residual_ns

        # A small fault may equally be noise that is larger than assumed, so it stays in the residuals for noise
        # adaptation.
        large = _significance(posterior) > GROSS_SIGMAS**2
        large = columns_of(large[::2] | (large[1::2] & (table["part"] != Component.CLOCK.value)))
        self._record_result(table, posterior, epoch)
        self._keep_candidates(chosen, table, posterior, mean, evidence if innovations.whole else None, start)
        return innovations.value_ns - columns @ (mean * large)

    def _record_result(self, table: np.ndarray, posterior: Posterior, epoch: int) -> None:
        """Store the posterior in `table`. A component is reported once as a suspect, and once when it is certain."""
        table["probability"] = posterior.probability @ posterior.holds
        table["square"] = posterior.squares
        table["cluster"] = self.table["cluster"].max(initial=0) + 1 + posterior.cluster
        table["accepted"] = table["probability"] > 1.0 - NEGLIGIBLE_PROBABILITY
        lasting = table["part"] < Component.TRACK.value
        likely = lasting & (table["probability"] > SUSPECT_PROBABILITY) & (table["reported"] < AS_CERTAIN)
        if not likely.any():
            return
        codes = code_of(table["part"], table["member"])
        same = (codes[:, None] == codes) & (posterior.cluster[:, None] == posterior.cluster)
        sure = posterior.probability @ (posterior.holds @ same) > ALERT_PROBABILITY
        # Suspects are named only if one of them has almost surely failed, apart from any component that is certain.
        others = posterior.probability * (posterior.holds @ (lasting & ~sure))
        likely &= sure | (np.bincount(posterior.cluster_of, others, len(table))[posterior.cluster] > ALERT_PROBABILITY)
        for cluster, code in sorted({*zip(posterior.cluster[likely].tolist(), codes[likely].tolist(), strict=True)}):
            alike = (codes == code) & (posterior.cluster == cluster)
            holding = posterior.holds @ alike
            certain = bool(posterior.probability @ holding > ALERT_PROBABILITY)
            status = AS_CERTAIN if certain else AS_SUSPECT
            if status > table["reported"][alike].max():
                likeliest = holding.argmax()
                held = alike & posterior.holds[likeliest]
                sizes, variances = posterior.sizes[likeliest], posterior.variances[likeliest]
                sizes, variances = sizes[columns_of(held)], variances[columns_of(held)]
                step = certain and is_one_clock(table[held][0])
                if not step or variances[0] < (_SIZE_ACCURACY * sizes[0]) ** 2:
                    self._report(table[held], sizes, variances, epoch, certain)
                    table["reported"][alike] = status

    def _keep_candidates(
        self, chosen: Flags, table: np.ndarray, posterior: Posterior, mean: Floats, evidence: Floats | None, start: int
    ) -> None:
        """Keep the candidates that a test has not ruled out. `table` begins with those that were `chosen`."""
        least_ns2 = np.where(posterior.holds, posterior.variances[:, ::2], np.inf).min(axis=0)
        unseen = (table["adjustment_ns2"] > 0.0) & (2.0 * least_ns2 > table["step_ns2"])
        kept = is_worth_keeping(table["probability"], _significance(posterior).reshape(-1, 2).max(axis=1), unseen)
        on_probation = ~kept & (table["square"] > PROBATION_SIGMAS[1] ** 2) & (table["part"] < Component.TRACK.value)
        if np.count_nonzero(on_probation) > _MOST_ON_PROBATION:
            on_probation &= table["square"] > np.sort(table["square"][on_probation])[-_MOST_ON_PROBATION - 1] + 1e-6
        table["accepted"] &= (table["part"] == Component.POINT.value) | ~_is_contested(posterior, mean)
        kept = kept | on_probation
        known = np.count_nonzero(chosen)
        self.table[chosen] = table[:known]
        self._touch(columns_of(chosen))
        gone = np.zeros(len(chosen), bool)
        gone[chosen] = ~kept[:known]
        self.rivals[:, columns_of(chosen)] = 0.0
        self._drop_idle_rivals()
        self.remove(gone)
        self.add(table[known:][kept[known:]], start)

        own = np.ones(len(self.table), bool)
        own[: len(gone) - np.count_nonzero(gone)] = chosen[~gone]
        place, source = np.flatnonzero(columns_of(own)), np.flatnonzero(columns_of(kept))
        self.mean[place] = mean[source]
        self.covariance[place] = self.covariance[:, place] = 0.0
        self.covariance[place[:, None], place] = posterior.covariance[source[:, None], source]
        if evidence is not None:
            self.evidence = evidence.take(np.append(source, -1), axis=1)
        # Store the undecided hypotheses. One with a candidate on probation is too weak to make a satellite unusable.
        open_question = (posterior.probability > NEGLIGIBLE_PROBABILITY) & (
            posterior.probability < 1.0 - NEGLIGIBLE_PROBABILITY
        )
        rival = np.flatnonzero(open_question & ~(posterior.holds @ on_probation))
        if len(rival):
            rivals = np.zeros((len(rival), len(self.mean)))
            in_cluster = posterior.cluster_of[rival, None] == posterior.cluster[source // 2]
            rivals[:, place] = (posterior.sizes[rival[:, None], source] - mean[source]) * in_cluster
            self.rivals = np.concatenate([self.rivals, rivals])
            self.rival_weights = np.concatenate([self.rival_weights, posterior.probability[rival]])

    def _report(self, held: np.ndarray, sizes: Floats, variances: Floats, epoch: int, certain: bool) -> None:
        """Add a detection. For one clock, the size is that of the step. Otherwise it is the error at this epoch."""
        part, member, onset, adjustment_ns2 = held[["part", "member", "onset", "adjustment_ns2"]][0].tolist()
        if part == Component.LINK and self._layout.channels["kind"][member] == Kind.UWP:
            return  # a cycle slip, which is routine
        ramps_ns = sizes[1::2]
        size_ns = sizes[::2].sum() + ramps_ns @ (epoch - held["onset"]) * (part != Component.CLOCK or member == EVERY)
        ramp_ns = ramps_ns.sum() * (ramps_ns.sum() ** 2 > WIDENING_SIGMAS**2 * variances[1::2].sum())
        detection = Detection(
            epoch, Component(part), member, onset, float(size_ns), float(ramp_ns), certain, adjustment_ns2
        )
        self.detections.append(detection)

    def closing(self, clocks: np.ndarray, epoch: int) -> Flags:
        """(candidate,) those that an update should merge into the state, because they are accepted or too old."""
        table, model = self.table, self._layout.model
        # Links decide on a clock or an outlier within a quarter of an orbit, if they ever do. Downlinks need more
        # passes.
        clock = is_one_clock(table)
        own = clocks[table["member"] * clock]
        quick = clock & own["monitored"] & (own["checked"] > epoch - model.orbit_epochs / 8.0)
        quick |= table["part"] == Component.POINT.value
        slow_rivals = table["cluster"][~quick & (table["probability"] > NEGLIGIBLE_PROBABILITY)]
        quick &= ~(table["cluster"][:, None] == slow_rivals).any(axis=1)
        old = epoch - table["onset"] > np.where(quick, model.orbit_epochs / 4.0, LONGEST_HOURS * 3600.0 / model.step_s)
        if len(table) > (most := _MOST_OPEN + np.count_nonzero(clocks["checked"] >= 0.0) // 4):
            old |= table["onset"] <= np.sort(table["onset"])[-most - 1]
        return table["accepted"] | old

    def final_priors(self) -> Floats:
        """(column,) the prior variances with which candidates are merged into the state.

        Each is the second moment of the size, which leaves a likely fault free and holds an unlikely one near zero. An
        accepted fault gets at least its original prior.
        """
        priors = size_priors(self.table).ravel() * columns_of(self.table["accepted"])
        return np.maximum(self.mean**2 + self.covariance.diagonal(), priors)

    def report_closed(self, table: np.ndarray, sizes: Floats, variances: Floats, epoch: int) -> None:
        """Report those of these closed candidates that are significant and unreported, given their final sizes."""
        for k in np.flatnonzero((table["reported"] < AS_CERTAIN) & (table["part"] < Component.TRACK.value)).tolist():
            own = slice(2 * k, 2 * k + 2)
            likely = table["probability"][k] > (_LIKELY_ADJUSTMENT if table["adjustment_ns2"][k] else ALERT_PROBABILITY)
            # An adjustment is listed by its step, so a ramp alone does not count. A weak step that is far smaller than
            # an adjustment may equally come from a clock that is noisier than assumed, so it must reach 10σ.
            adjustment_ns2, step_ns2 = table["adjustment_ns2"][k], sizes[2 * k] ** 2
            sigmas = 1.0 / _SIZE_ACCURACY if step_ns2 < _SIZE_ACCURACY**2 * adjustment_ns2 else WIDENING_SIGMAS
            faint = adjustment_ns2 > 0.0 and step_ns2 < sigmas**2 * variances[2 * k]
            if likely and not faint and np.any(sizes[own] ** 2 > WIDENING_SIGMAS**2 * variances[own]):
                self._report(table[k : k + 1], sizes[own], variances[own], epoch, True)


@kernel
def _seen_by(state: Ints, design: Floats, effects: Floats, columns: Ints) -> Floats:
    product = np.zeros((len(columns), len(state)))
    for k, column in enumerate(columns):
        effect = effects[column]
        for row in range(len(state)):
            total = 0.0
            for slot in range(state.shape[1]):
                total += design[row, slot] * effect[state[row, slot]]
            product[k, row] = total
    return product


def _passed_gate(context: FaultContext, new: np.ndarray, columns: int, epoch: int) -> Floats:
    """Rows of evidence for the `new` candidates, which are the last of the columns.

    Normal points are means, so they do not show that every sample of a clock agreed with the one before. That agreement
    limits the size of a step. The sample at the onset would measure the step with the gate's variance. Its innovation
    is no longer available, so it is taken as zero, which doubles that variance. The present epoch is left out, because
    the gate may not have been able to judge its last sample.
    """
    own = np.flatnonzero(is_one_clock(new) & (new["onset"] <= epoch - 1))
    worst_gate_ns2 = context.worst_gate_ns2[new["member"][own]]
    rows = np.zeros((len(own), columns + 1))
    rows[np.arange(len(own)), columns - 2 * (len(new) - own)] = (2.0 * worst_gate_ns2) ** -0.5
    return rows


def _placed(array: Floats, *shape: int) -> Floats:
    """A larger array of zeros with `array` in its leading corner."""
    larger = np.zeros(shape)
    larger[tuple(map(slice, array.shape))] = array
    return larger


def _widened(evidence: Floats, columns: int) -> Floats:
    """The evidence [A r], with columns of zeros added to A for new candidates."""
    wider = _placed(evidence[:, :-1], len(evidence), columns + 1)
    wider[:, -1] = evidence[:, -1]
    return wider
