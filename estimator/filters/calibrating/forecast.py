"""The forecast: the predicted value and variance of each channel and each satellite through one block.

It is a copy of the few entries of the mean and the covariance that each of them depends on, so that a sample can be
compared with its prediction in a few hundred operations. The fault-free forecast is made once per block. The mixture of
the open faults is added to it, and a fault test revises only the rows whose states it has affected.
"""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.covariance import CovarianceArrays, gather
from estimator.filters.calibrating.fault_bank import ALERT_PROBABILITY, FaultBank, columns_of
from estimator.filters.calibrating.faults import is_one_clock
from estimator.filters.calibrating.hypotheses import NEGLIGIBLE_PROBABILITY
from estimator.filters.calibrating.layout import StateSlots
from estimator.filters.calibrating.matrices import ROUNDING, square_root
from estimator.filters.calibrating.model import NEVER, SYSTEM_TIME, Factor, Process, Shape
from estimator.filters.calibrating.noise import StateNoise
from estimator.filters.calibrating.update import StateEstimate
from estimator.support.arrays import Flags, Floats, Ints, as_bytes, copied, taken
from estimator.support.compiled import in_place_kernel, kernel
from estimator.support.numerics import groups

SEPARATION_SQUARE = 9.0  # a satellite is unusable while a likely hypothesis would move its estimate by 3σ (chosen)
_ROWS_AT_ONCE = 128  # keeps the working arrays in the processor's cache

# A term is the signed sum of the states of one row that have the same shape and factor.
TERM = np.dtype(
    [
        *((name, "i4") for name in ("shape", "factor")),
        ("mean", "f8"),
        ("with_group", "f8"),  # its covariance with the mean signal time of the linked group
    ]
)
EXPECTED = np.dtype(
    [
        ("count", "i8"),  # the number of terms, or zero for a channel whose ambiguity no update has measured yet
        ("densities", "f8", len(Process)),  # the total density of each process noise in this row
        ("separation_ns2", "f8"),  # the largest squared solution separation of an open hypothesis from the mixture
        ("spread_ns2", "f8"),  # the part of its variance that is the spread between the hypotheses
        ("rounding_ns2", "f8"),  # an allowance for the rounding error of its variance
    ]
)
GROUPED = np.dtype(
    [
        ("members", "f8"),  # the number of satellites in its linked group
        ("start_ns2", "f8"),  # the variance of its signal time at the start of the block
        ("apart_ns2", "f8"),  # the variance of its difference from the mean of the group
        ("withheld_ns", "f8"),  # an estimated step that the output omits, because it may be another clock's
        ("withheld_until", "f8"),  # the last epoch at which it does so
        ("stepped", "f8"),  # the onset of the latest step in the forecast. The forecast is not valid before it.
    ]
)


class Forecast(NamedTuple):
    """The rows are the channels, followed by the signal time of each satellite."""

    terms: np.ndarray  # (row, term) of TERM
    covariance: Floats  # (row, term, term)
    with_ends: Floats  # (channel, 2, term, term) between the terms of the signal time of a, or b, and the channel's
    expected: np.ndarray  # (row,) of EXPECTED
    satellites: np.ndarray  # (satellite,) of GROUPED


class Forecaster:
    """Makes and revises the forecast of one block. `on` (channel,) marks the links that are up."""

    def __init__(self, estimate: StateEstimate, noise: StateNoise, start: int, on: Flags) -> None:
        layout, covariance = estimate.layout, estimate.covariance
        self.shapes = layout.model.shapes(start)
        self.priors, self.densities = noise.priors(), noise.densities()
        self._layout, self._start = layout, start
        self.revised = False
        channels, signals = layout.channels, layout.signals
        group = groups(len(signals.state), channels["a"].copy(), channels["b"].copy(), on)
        members = np.bincount(group)[group]
        # Each group's mean signal time, as a combination of the places of the dense covariance.
        _, number = np.unique(np.where(members > 1, group, -1), return_inverse=True)
        weights = (
            signals.sign * self.shapes[0, layout.states["shape"][signals.state]] * ((members > 1) / members)[:, None]
        )
        places = len(covariance.dense)
        index = number[:, None] * places + covariance.place[signals.state]
        means = np.bincount(index.ravel(), weights.ravel(), (number.max(initial=0) + 1) * places)
        means = means.astype(float, copy=False).reshape(-1, places)
        with_group = means @ covariance.dense

        known = ~(np.isinf(layout.states["prior"]) & ~layout.states["measured"])[layout.slots.state].any(axis=1)
        active = channels["open"] & known & (channels["first"] <= start + layout.model.block_epochs + 1)
        width = max(layout.slots.state.shape[1], signals.state.shape[1])
        self._rows = rows = StateSlots(
            np.zeros((len(channels) + len(group), width), np.int64),
            np.zeros((len(channels) + len(group), width)),
            np.concatenate([layout.slots.filled * active, signals.filled]),
        )
        for own, part in ((layout.slots, slice(len(channels))), (signals, slice(len(channels), None))):
            rows.state[part, : own.state.shape[1]] = own.state
            rows.sign[part, : own.state.shape[1]] = own.sign
        self._term = np.zeros(rows.state.shape, np.int64)  # (row, slot) the term to which each slot belongs
        terms, expected = np.zeros(rows.state.shape, TERM), np.zeros(len(rows.state), EXPECTED)
        _merge(rows, layout.states, self._term, terms, expected)
        width, signal_width = expected["count"].max(initial=1), expected["count"][len(channels) :].max(initial=0)
        self._fault_free = Forecast(
            terms[:, :width].copy(),
            np.zeros((len(expected), width, width)),
            np.zeros((len(channels), 2, signal_width, width)),
            expected,
            np.zeros(len(group), GROUPED),
        )
        self._fault_free.satellites["members"] = members
        self._fault_free.satellites["apart_ns2"] = np.sum(with_group * means, axis=1)[number]
        row_group = np.concatenate([number[channels["a"]], number])
        tables = rows, self._term, channels, layout.states
        moments = estimate.mean, covariance.parts, self.priors, self.densities
        _fill(self._fault_free, *tables, *moments, with_group, row_group)

    def forecast(self, bank: FaultBank) -> Forecast:
        """A new forecast that includes the mixture of the open faults."""
        self.revised = False
        forecast = Forecast(*map(copied, self._fault_free))
        self._mix_in(forecast, bank, np.arange(len(forecast.expected)))
        return forecast

    def revise(self, forecast: Forecast, bank: FaultBank) -> tuple[Ints, Forecast]:
        """Bring `forecast` up to date after a fault test. Returns the rows that have changed, and their old values."""
        self.revised = True
        changed = np.flatnonzero(bank.touched[self._rows.state].any(axis=1))
        old = forecast._replace(
            terms=taken(forecast.terms, changed),
            covariance=forecast.covariance[changed],
            expected=taken(forecast.expected, changed),
        )
        channels = len(forecast.with_ends)
        indices = changed, changed, changed[changed < channels], changed, changed[changed >= channels] - channels
        for table, fault_free, index in zip(forecast, self._fault_free, indices, strict=True):
            as_bytes(table)[index] = as_bytes(fault_free)[index]
        self._mix_in(forecast, bank, changed)
        return changed, old

    def _mix_in(self, forecast: Forecast, bank: FaultBank, changed: Ints) -> None:
        """Add the open faults to the `changed` rows, which must be fault-free, and compute all solution separations."""
        layout, rows, table = self._layout, self._rows, bank.table
        bank.touched[:] = False
        relevant = columns_of(table["probability"] > NEGLIGIBLE_PROBABILITY)
        covariance = bank.covariance[relevant].compress(relevant, axis=1)
        sizes = np.column_stack([bank.mean[relevant], square_root(covariance, np.arange(len(covariance)))])
        if relevant.any():
            used = np.zeros(len(layout.states), bool)
            used[rows.state[changed]] = True
            self._add_changes(forecast, changed, used.cumsum() - 1, bank.effects.T[relevant][:, used].T @ sizes)
        self._set_start_variances(forecast, changed[changed >= len(layout.channels)])

        forecast.expected["separation_ns2"] = forecast.expected["spread_ns2"] = 0.0
        if len(bank.rivals):
            shapes = self.shapes[min(max(bank.tested - self._start, 0), len(self.shapes) - 1)]
            design = rows.sign * (shapes[layout.states["shape"]] * (layout.states["factor"] == 0))[rows.state]
            contested = relevant & bank.rivals.any(axis=0)
            apart_ns2 = (bank.seen_by(rows.state, design, contested) @ bank.rivals[:, contested].T) ** 2
            # A hypothesis of probability p matters only beyond √(−2 ln p) σ, where the normal density is about as
            # small.
            rarity = np.maximum(-2.0 * np.log(bank.rival_weights) / SEPARATION_SQUARE, 1.0)
            forecast.expected["separation_ns2"] = np.max(apart_ns2 / rarity, axis=1)
            forecast.expected["spread_ns2"] = apart_ns2 @ bank.rival_weights

        self._note_steps(forecast.satellites, bank)

    def _note_steps(self, satellites: np.ndarray, bank: FaultBank) -> None:
        """Record each satellite's latest open step, and the steps that the output must withhold."""
        table, channels = bank.table, self._layout.channels
        satellites["withheld_ns"] = satellites["withheld_until"] = 0.0
        satellites["stepped"] = NEVER
        steps = table[is_one_clock(table) & (table["probability"] > NEGLIGIBLE_PROBABILITY)]
        np.maximum.at(satellites["stepped"], steps["member"], steps["onset"])
        if steps["accepted"].all() or not (disputed := _disputed(table)).any():
            return
        # If two turns of the links have not settled a dispute, a decision may take hours. The mean of the hypotheses is
        # then the better estimate.
        intervals = channels["update_interval"][channels["open"] & (channels["b"] != SYSTEM_TIME)]
        turn = max(float(np.median(intervals)) if len(intervals) else 0.0, 1.0)
        members = table["member"][disputed]
        satellites["withheld_ns"] = np.bincount(members, bank.mean[::2][disputed], len(satellites))
        np.maximum.at(satellites["withheld_until"], members, table["onset"][disputed] + 2.0 * turn)

    def _add_changes(self, forecast: Forecast, changed: Ints, index: Ints, changes: Floats) -> None:
        """Add the first column of `changes` to the mean, and the outer product of each other column to the covariance.

        `index` (state,) gives each state's row of `changes`.
        """
        channels, (_, _, signal_terms, terms) = self._layout.channels, forecast.with_ends.shape
        added_ns2 = np.sum(changes[:, 1:] ** 2, axis=1)[index[self._rows.state[changed]]]
        forecast.expected["rounding_ns2"][changed] += ROUNDING * added_ns2.sum(axis=1)
        for first in range(0, len(changed), _ROWS_AT_ONCE):
            chosen = changed[first : first + _ROWS_AT_ONCE]
            own = _by_term(self._rows, self._term, chosen, index, changes, terms)
            forecast.terms["mean"][chosen] += own[:, :, 0]
            own[:, :, 0] = 0.0
            forecast.covariance[chosen] += own @ own.mT
            chosen = chosen[chosen < len(channels)]
            a, b = channels["a"][chosen], channels["b"][chosen]
            ends = len(channels) + np.column_stack([a, np.where(b == SYSTEM_TIME, a, b)]).ravel()
            signals = _by_term(self._rows, self._term, ends, index, changes, signal_terms)
            with_ends = signals.reshape(len(chosen), 2 * signal_terms, changes.shape[1]) @ own[: len(chosen)].mT
            forecast.with_ends[chosen] += with_ends.reshape(len(chosen), 2, signal_terms, terms)

    def _set_start_variances(self, forecast: Forecast, signals: Ints) -> None:
        """Complete the variances at the start of the block, for these rows of signal times."""
        terms, satellites, own = forecast.terms[signals], forecast.satellites, signals - len(forecast.with_ends)
        shapes = self.shapes[0, terms["shape"]]
        start_ns2 = np.einsum("si,sij,sj->s", shapes, forecast.covariance[signals], shapes)
        apart_ns2 = satellites["apart_ns2"][own] + start_ns2 - 2.0 * np.sum(shapes * terms["with_group"], axis=1)
        satellites["start_ns2"][own] = start_ns2
        satellites["apart_ns2"][own] = np.maximum(apart_ns2, 0.0) * (satellites["members"][own] > 1.0)


def _disputed(table: np.ndarray) -> Flags:
    """(candidate,) the clock steps that another fault would explain equally well.

    One link cannot show which of its two clocks has stepped, or whether its sample is an outlier. The mean of those
    cases is wrong in each of them, so the output moves no clock until it is clear. A step is disputed if other faults
    hold more than half of the remaining probability. A step whose main alternative is the clock's own noise is not
    disputed, because the clock has moved in either case.
    """
    clock, probability = is_one_clock(table), table["probability"] * ~table["accepted"]
    # The candidates of one clock differ only in their onsets, so they count as one explanation.
    explanation = np.where(clock, len(table) + table["member"], np.arange(len(table)))
    own = np.bincount(explanation, probability)[explanation]
    undecided = (probability > 0.0) & (own < ALERT_PROBABILITY)
    rivals = (table["cluster"][:, None] == table["cluster"]) & (explanation[:, None] != explanation) & undecided
    return clock & undecided & (rivals @ probability > (1.0 - own) / 2.0)


@in_place_kernel
def _merge(rows: StateSlots, states: np.ndarray, term: Ints, terms: np.ndarray, expected: np.ndarray) -> None:
    """Fill in the `term` of each slot, the shape and factor of each term, and the number of terms in each row."""
    for row in range(len(expected)):
        for slot in range(rows.filled[row]):
            state, k = states[rows.state[row, slot]], 0
            if rows.sign[row, slot]:
                while k < expected[row]["count"] and (
                    terms[row, k]["shape"] != state["shape"] or terms[row, k]["factor"] != state["factor"]
                ):
                    k += 1
                terms[row, k]["shape"], terms[row, k]["factor"] = state["shape"], state["factor"]
                expected[row]["count"] = max(expected[row]["count"], k + 1)
            term[row, slot] = k


@kernel
def _fill(
    forecast: Forecast,
    rows: StateSlots,
    term: Ints,
    channels: np.ndarray,
    states: np.ndarray,
    mean: Floats,
    parts: CovarianceArrays,
    priors: Floats,
    densities: Floats,
    with_group: Floats,
    row_group: Ints,
) -> None:
    """Fill in the fault-free forecast. `with_group` (group, place) is the covariance with each group's mean."""
    width = rows.state.shape[1]
    covariance = np.empty((width, width))
    through = np.empty((width, forecast.terms.shape[1]))  # (slot, term)
    for row in range(len(rows.filled)):
        count, expected, terms = rows.filled[row], forecast.expected[row], forecast.terms[row]
        own, sign = rows.state[row, :count], rows.sign[row]
        gather(parts, priors, own, covariance)
        for i in range(count):
            state = states[own[i]]
            terms[term[row, i]]["mean"] += sign[i] * mean[own[i]]
            terms[term[row, i]]["with_group"] += sign[i] * with_group[row_group[row], parts.place[own[i]]]
            if state["process"] >= 0:
                expected["densities"][state["process"]] += sign[i] ** 2 * densities[own[i]]
            if state["shape"] == Shape.CONSTANT and state["factor"] == Factor.ONE:
                expected["rounding_ns2"] += ROUNDING * covariance[i, i]
            for k in range(expected["count"]):
                through[i, k] = 0.0
            for j in range(count):
                through[i, term[row, j]] += sign[j] * covariance[i, j]
            for k in range(expected["count"]):
                forecast.covariance[row, term[row, i], k] += sign[i] * through[i, k]

        if row < len(channels):
            for side in range(0 if not count else 1 if channels[row]["b"] == SYSTEM_TIME else 2):
                signal = len(channels) + (channels[row]["b"] if side else channels[row]["a"])
                for i in range(rows.filled[signal]):
                    for k in range(expected["count"]):
                        value = rows.sign[signal, i] * through[side * rows.filled[signal] + i, k]
                        forecast.with_ends[row, side, term[signal, i], k] += value


@kernel
def _by_term(rows: StateSlots, term: Ints, chosen: Ints, index: Ints, changes: Floats, width: int) -> Floats:
    """(row, term, column) the changes of the chosen rows. `index` (state,) gives each state's row of `changes`."""
    result = np.zeros((len(chosen), width, changes.shape[1]))
    for i, row in enumerate(chosen):
        for slot in range(rows.filled[row]):
            sign, source, target = rows.sign[row, slot], index[rows.state[row, slot]], term[row, slot]
            for k in range(changes.shape[1] if sign else 0):
                result[i, target, k] += sign * changes[source, k]
    return result
