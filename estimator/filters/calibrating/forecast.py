"""What the filter expects of each channel and each satellite through a block, with the open faults mixed in.

It is a copy of the few entries of the mean and the covariance that each of them depends on, so that a sample can be
compared with the filter's prediction in a few hundred operations.
"""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.cases import SURE, Cases, columns_of
from estimator.filters.calibrating.covariance import Parts, gather
from estimator.filters.calibrating.faults import EVERY, Part
from estimator.filters.calibrating.hypotheses import CONCEIVABLE
from estimator.filters.calibrating.inbox import copied
from estimator.filters.calibrating.layout import Slots
from estimator.filters.calibrating.matrices import ROUNDING, combine_rows, square_root
from estimator.filters.calibrating.model import SYSTEM_TIME, Factor, Process, Shape
from estimator.filters.calibrating.noise import StateNoise
from estimator.filters.calibrating.update import Estimate
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import in_place_kernel, kernel
from estimator.support.numerics import groups

DOUBT_SQUARE = 9.0  # a satellite is unusable while a likely hypothesis would move it by 3σ

# The states of a row that have the same shape and factor, added up with their signs.
TERM = np.dtype(
    [
        *((name, "i4") for name in ("shape", "factor")),
        ("mean", "f8"),
        ("with_group", "f8"),  # its covariance with the mean signal time of the linked group
    ]
)
EXPECTED = np.dtype(
    [
        ("count", "i8"),  # of its terms. It is zero for a channel whose ambiguity no update has measured yet.
        ("densities", "f8", len(Process)),  # of the process noise in it
        ("doubt_ns2", "f8"),  # the square of the most by which a conceivable hypothesis differs from the mixture
        ("spread_ns2", "f8"),  # the part of its variance that is the spread between the hypotheses
        ("rounding_ns2", "f8"),  # how much of its variance may be lost in the difference of larger ones
        ("checksum", "f8"),  # it changes if the forecast does
    ]
)
GROUPED = np.dtype(
    [
        ("members", "f8"),  # of the satellite's linked group
        ("start_ns2", "f8"),  # the variance of its signal time at the start of the block
        ("apart_ns2", "f8"),  # the same against the mean of the group
        ("withheld_ns", "f8"),  # a step that may as well be a neighbour's
    ]
)


class Forecast(NamedTuple):
    """Its rows are the channels, and then the signal time of each satellite."""

    terms: np.ndarray  # (row, term) of TERM
    covariance: Floats  # (row, term, term)
    with_ends: Floats  # (channel, 2, term, term) between the terms of the signal time of a, or b, and the channel's
    expected: np.ndarray  # (row,) of EXPECTED
    satellites: np.ndarray  # (satellite,) of GROUPED


class Forecaster:
    """For one block. `on` marks the links that are up."""

    def __init__(self, estimate: Estimate, noise: StateNoise, start: int, on: Flags) -> None:
        layout, covariance = estimate.layout, estimate.covariance
        self.shapes = layout.model.shapes(start)
        self.priors, self.densities = noise.priors(), noise.densities()
        self._layout, self._start = layout, start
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
        active = channels["open"] & known & (channels["first"] <= start + layout.model.longest + 1)
        width = max(layout.slots.state.shape[1], signals.state.shape[1])
        self._rows = rows = Slots(
            np.zeros((len(channels) + len(group), width), np.int64),
            np.zeros((len(channels) + len(group), width)),
            np.concatenate([layout.slots.filled * active, signals.filled]),
        )
        for own, part in ((layout.slots, slice(len(channels))), (signals, slice(len(channels), None))):
            rows.state[part, : own.state.shape[1]] = own.state
            rows.sign[part, : own.state.shape[1]] = own.sign
        self._term = np.zeros(rows.state.shape, np.int64)  # of each slot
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
        _fill(
            self._fault_free,
            *tables,
            estimate.mean,
            covariance.parts,
            self.priors,
            self.densities,
            with_group,
            row_group,
        )

    def forecast(self, cases: Cases) -> Forecast:
        layout, rows, table = self._layout, self._rows, cases.table
        matters = columns_of(table["probability"] > CONCEIVABLE)
        effects = cases.effects.compress(matters, axis=1)
        covariance = cases.covariance[matters].compress(matters, axis=1)
        sizes = np.vstack([cases.mean[matters], square_root(covariance, np.arange(len(covariance))).T])
        forecast = Forecast(*map(copied, self._fault_free))
        _add_faults(forecast, rows, self._term, layout.channels, sizes @ effects.T, self.shapes[0])
        if len(cases.rivals):
            shapes = self.shapes[min(max(cases.tested - self._start, 0), len(self.shapes) - 1)]
            design = rows.sign * (shapes[layout.states["shape"]] * (layout.states["factor"] == 0))[rows.state]
            shown = np.zeros((len(design), effects.shape[1]))
            combine_rows(rows.state, design, effects, shown)
            apart_ns2 = (shown @ cases.rivals.compress(matters, axis=1).T) ** 2
            # A rare hypothesis matters only beyond the distance at which the normal distribution is as rare.
            rarity = np.maximum(-2.0 * np.log(cases.rival_weights) / DOUBT_SQUARE, 1.0)
            forecast.expected["doubt_ns2"] = np.max(apart_ns2 / rarity, axis=1)
            forecast.expected["spread_ns2"] = apart_ns2 @ cases.rival_weights

        # One link cannot tell which of its clocks has stepped. Neither is moved until that is clear.
        own = (table["part"] == Part.CLOCK) & (table["member"] != EVERY) & ~table["accepted"]
        if own.any():
            member, satellites = table["member"][own], forecast.satellites
            unsure = np.bincount(member, table["probability"][own], len(satellites)) < SURE
            unsure &= satellites["members"] > 1.0
            satellites["withheld_ns"] = unsure * np.bincount(member, cases.mean[::2][own], len(satellites))
        return forecast


@in_place_kernel
def _merge(rows: Slots, states: np.ndarray, term: Ints, terms: np.ndarray, expected: np.ndarray) -> None:
    """Fills in the `term` of each slot, the shape and factor of each term, and the count of terms in each row."""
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
    rows: Slots,
    term: Ints,
    channels: np.ndarray,
    states: np.ndarray,
    mean: Floats,
    parts: Parts,
    priors: Floats,
    densities: Floats,
    with_group: Floats,
    row_group: Ints,
) -> None:
    """Fills in the forecast with no fault. `with_group` (group, place) is the covariance with each group's mean."""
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
def _add_faults(
    forecast: Forecast, rows: Slots, term: Ints, channels: np.ndarray, changes: Floats, first_shapes: Floats
) -> None:
    """The first row of `changes` (any, state) is added to the mean, and the square of each other to the covariance."""
    by_term = np.zeros(forecast.terms.shape)
    for k, change in enumerate(changes):
        for row in range(len(by_term) - 1, -1, -1):  # the satellites come first, since their channels need them
            expected, own, size = forecast.expected[row], by_term[row], 0.0
            for i in range(expected["count"]):
                own[i] = 0.0
            for slot in range(rows.filled[row]):
                own[term[row, slot]] += rows.sign[row, slot] * change[rows.state[row, slot]]
                size += change[rows.state[row, slot]] ** 2
            if not size:
                continue
            expected["checksum"] += size
            expected["rounding_ns2"] += ROUNDING * size * (k > 0)
            for i in range(expected["count"]):
                forecast.terms[row, i]["mean"] += own[i] * (k == 0)
                for j in range(expected["count"] if k else 0):
                    forecast.covariance[row, i, j] += own[i] * own[j]
            for side in range(0 if row >= len(channels) or not k else 1 if channels[row]["b"] == SYSTEM_TIME else 2):
                signal = len(channels) + (channels[row]["b"] if side else channels[row]["a"])
                for i in range(forecast.expected[signal]["count"]):
                    for j in range(expected["count"]):
                        forecast.with_ends[row, side, i, j] += by_term[signal, i] * own[j]

    for row, satellite in enumerate(forecast.satellites, len(channels)):
        terms, count = forecast.terms[row], forecast.expected[row]["count"]
        for i in range(count):
            shape = first_shapes[terms[i]["shape"]]
            satellite["apart_ns2"] -= 2.0 * shape * terms[i]["with_group"]
            for j in range(count):
                satellite["start_ns2"] += shape * forecast.covariance[row, i, j] * first_shapes[terms[j]["shape"]]
        satellite["apart_ns2"] = max(satellite["apart_ns2"] + satellite["start_ns2"], 0.0) * (
            satellite["members"] > 1.0
        )
