"""The protection level: a bound that a satellite's error exceeds no more often than a stated risk per hour.

The error is a Gaussian mixture. Each hypothesis h has the weight wₕ, and the mean mₕ and standard deviation sₕ about
the estimate. With Q the upper tail of the standard normal distribution, the level L solves

    Σ wₕ [Q((L − mₕ) / sₕ) + Q((L + mₕ) / sₕ)] = p

An hour has 3600 / step_s epochs, and p is the risk divided by their number. That is a union bound, so it holds however
the errors are correlated. The fault-free hypothesis has the weight 1 and the others are added to it, so the weights sum
to slightly more than 1, which is conservative. docs/integrity.md lists the hypotheses.

This module neither changes the filter nor adds to its stored state.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from estimator.assumptions import FaultMode, IntegrityAssumptions, IntegrityTarget
from estimator.filters.calibrating.fault_bank import columns_of
from estimator.filters.calibrating.filter_state import FilterState
from estimator.filters.calibrating.forecast import Forecast
from estimator.filters.calibrating.gate import GATE_SQUARE
from estimator.filters.calibrating.model import NEVER, RESOLUTION_NS, SYSTEM_TIME, Kind
from estimator.filters.calibrating.output import BlockModel, EpochOutput, RunningStatistics, Scratch, forecast_ns2
from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place, kernel

# Rare faults may be left out of the level, and their rates are then subtracted from the risk. The tenth of the risk
# that always remains raises a fault-free level by only 7 %.
UNPROTECTED_FRACTION = 0.9
_THRESHOLD_SIGMAS = math.sqrt(GATE_SQUARE)  # a smaller fault is assumed to pass the filter's tests
_TAIL_SIGMAS = 3.0  # a fault up to this far beyond that threshold is still sometimes missed (chosen)
_NEGLIGIBLE_SIGMAS = 12.0  # Q is 2e-33 there
_TOLERANCE = 1e-9  # the relative accuracy to which a level is solved

Values = float | Floats


class Hypothesis(NamedTuple):
    """One term of the mixture. Its fields broadcast against each other."""

    weight: Values
    mean_ns: Values
    variance_ns2: Values


def sigmas_for(risk_per_hour: float, step_s: float) -> float:
    """The level of a Gaussian error, in σ. It is 5.55 for 1e-5 an hour and epochs of 10 s."""
    return float(-ndtri(risk_per_hour * step_s / 3600.0 / 2.0))


def tolerated_epochs(time_to_alert_s: float, step_s: float) -> int:
    """The number of consecutive epochs for which an error may exceed its level. Each counts for one step."""
    return int(time_to_alert_s / step_s + 1e-9)


def mixture_level_ns(hypotheses: Iterable[Hypothesis], probability: float) -> Floats:
    """L of the module's equation, in the shape to which the hypotheses broadcast."""
    terms = list(hypotheses)
    shape = np.broadcast_shapes(*{np.shape(field) for term in terms for field in term})
    table = np.empty((3, len(terms), *shape))
    for number, term in enumerate(terms):
        table[0, number], table[1, number], table[2, number] = term
    return _solve(table.reshape(3, len(terms), -1), probability).reshape(shape)


@kernel
def _solve(table: Floats, probability: float) -> Floats:
    """L for each mixture, by Newton's method on ln p within a bracket. `table` is (3, hypothesis, mixture)."""
    levels_ns = np.empty(table.shape[2])
    terms = np.empty((table.shape[1], 3))
    for mixture in range(len(levels_ns)):
        count, low_ns, high_ns = 0, 0.0, 0.0
        for h in range(len(terms)):
            if table[0, h, mixture] > 0.0:
                mean_ns, sigma_ns = abs(table[1, h, mixture]), max(math.sqrt(table[2, h, mixture]), RESOLUTION_NS)
                terms[count, 0], terms[count, 1], terms[count, 2] = table[0, h, mixture], mean_ns, sigma_ns
                high_ns = max(high_ns, mean_ns + _NEGLIGIBLE_SIGMAS * sigma_ns)
                count += 1
        level_ns = min(terms[0, 1] + terms[0, 2] * math.sqrt(-2.0 * math.log(probability)), high_ns)
        while high_ns - low_ns > _TOLERANCE * high_ns:
            tail = density = 0.0
            for h in range(count):
                for sign in (-1.0, 1.0):
                    z = (level_ns + sign * terms[h, 1]) / terms[h, 2]
                    if z < _NEGLIGIBLE_SIGMAS:
                        tail += terms[h, 0] * 0.5 * math.erfc(z / math.sqrt(2.0))
                        density += terms[h, 0] * math.exp(-0.5 * z * z) / (math.sqrt(2.0 * math.pi) * terms[h, 2])
            if tail > probability:
                low_ns = level_ns
            else:
                high_ns = level_ns
            step_ns = math.log(tail / probability) * tail / density if density > 0.0 else math.inf
            if abs(step_ns) < _TOLERANCE * level_ns:
                break
            level_ns = level_ns + step_ns if low_ns < level_ns + step_ns < high_ns else 0.5 * (low_ns + high_ns)
        levels_ns[mixture] = level_ns
    return levels_ns


def allocate_risk(target: IntegrityTarget, counts: dict[str, int]) -> tuple[list[tuple[FaultMode, float]], float]:
    """The faults that the level must cover, each with its rate per hour for one satellite, and the remaining risk.

    A fault cannot mislead more often than it occurs. A rare one can therefore be left out of the level if its whole
    rate is charged to the risk. Transmitters are left out first, because they cost the most to cover, and then the
    rarest. `counts` are the numbers of components of each kind whose faults may reach any satellite.
    """
    rated = [(mode, mode.per_hour * (1 if mode.together else counts.get(mode.part, 1))) for mode in target.faults]
    covered, charged = [], 0.0
    for mode, per_hour in sorted(rated, key=lambda each: (each[0].part != "transmitter", each[1])):
        if charged + per_hour <= UNPROTECTED_FRACTION * target.risk_per_hour:
            charged += per_hour
        else:
            covered.append((mode, per_hour))
    return covered, target.risk_per_hour - charged


class Threat(NamedTuple):
    """A kind of step or ramp, with its rate of occurrence. Time is in epochs."""

    rate: Values
    least_ns: Values  # the range of the step's mean
    largest_ns: Values
    step_ns2: Values  # the variance of the step about that mean
    ramp_ns: float  # the steepest ramp, per epoch
    ramp_ns2: Values  # the variance of a ramp with no mean

    @classmethod
    def of_fault(cls, mode: FaultMode, per_hour: float, step_s: float) -> "Threat":
        least_ns, largest_ns = mode.span("step_ns")
        hours = step_s / 3600.0
        return cls(per_hour * hours, least_ns, largest_ns, 0.0, mode.span("ramp_ns_per_hour")[1] * hours, 0.0)

    def to_zero(self, bias_ns: Floats, variance_ns2: Floats, residual_ns2: float, threshold_ns: float) -> "Threat":
        """This threat as an adjustment that returns a clock to zero, on schedule or when its bias passes a threshold.

        Its step is then as large as the estimated bias, however unusual that is for the fleet.
        """
        size_ns = np.abs(bias_ns)
        due = ndtr((size_ns - threshold_ns) / np.sqrt(variance_ns2)) * np.greater(self.rate, 0.0)
        return self._replace(rate=self.rate + due, least_ns=size_ns, largest_ns=size_ns, step_ns2=residual_ns2)

    def unseen(self, variance_ns2: Floats, gap: Values, tolerated: int) -> Hypothesis:
        """The hypothesis that it began in the `gap` since the last measurement, and before the time to alert."""
        return Hypothesis(
            np.minimum(self.rate * np.maximum(gap - tolerated, 0.0), 1.0),
            self.largest_ns + self.ramp_ns * gap,
            variance_ns2 + self.step_ns2 + self.ramp_ns2 * gap**2,
        )

    def missed(
        self, variance_ns2: Floats, gap: Values, test_ns2: Floats, span: Values, gain: Values = 1.0
    ) -> Hypothesis:
        """The hypothesis that it began within the `span` before the gap, and passed a test of the variance `test_ns2`.

        A fault that passes a test is at most the threshold plus the test's own error. A fault that cannot have grown
        that large is bounded by its size instead. The fraction `gain` of the fault reaches the estimate.
        """
        test_ns, spread_ns = np.sqrt(test_ns2), np.sqrt(test_ns2 + self.step_ns2)
        threshold_ns = _THRESHOLD_SIGMAS * test_ns
        passing = ndtr((threshold_ns - self.least_ns) / spread_ns) - ndtr((-threshold_ns - self.least_ns) / spread_ns)
        reached_ns = self.largest_ns + self.ramp_ns * span
        small = (reached_ns < threshold_ns + _TAIL_SIGMAS * test_ns) & np.equal(self.step_ns2, 0.0)
        return Hypothesis(
            np.minimum(passing * self.rate * span, 1.0),
            gain * np.where(small, reached_ns, threshold_ns) + self.ramp_ns * gap,
            variance_ns2 + gain**2 * np.where(small, 0.0, test_ns2),
        )


@in_place
def note_monitors(
    running: RunningStatistics, block: BlockModel, forecast: Forecast, scratch: Scratch, time: int, noted: np.ndarray
) -> None:
    """Record how well the gate could detect a step at this epoch. `noted` is (satellite,) of output.INTEGRITY."""
    for satellite, own in enumerate(noted):
        own["last_downlink"], own["link_ns2"], own["downlink_ns2"] = (
            running.clocks[satellite]["last_downlink"],
            np.inf,
            0.0,
        )
    for number, stats in enumerate(running.channel_stats):
        channel = running.channels[number]
        kind, own = channel["kind"], noted[channel["a"]]
        if kind == Kind.TRACK and stats["count"]:
            own["last_downlink"] = max(own["last_downlink"], block.start + stats["time"])
            own["downlink_ns2"] = min(own["downlink_ns2"] or np.inf, stats["total_ns2"])
        elif kind < Kind.TRACK and kind != Kind.UWP and forecast.expected[number]["count"]:
            # A link or receiver that is down detects nothing. The limit is that of FilterState.links_on.
            limit = max(2.0 * channel["interval"], 1.0) if channel["interval"] else len(block.shapes) - 1.0
            if block.start + time - channel["latest"] > limit:
                continue
            test_ns2 = stats["gate_ns2"]
            if not stats["count"]:
                test_ns2 = forecast_ns2(block, forecast, number, float(time), np.nan, scratch.rows[0])
                test_ns2 += running.levels[kind]["variance_ns2"]
            for end in (channel["a"], channel["b"]):
                if end != SYSTEM_TIME:
                    noted[end]["link_ns2"] = min(noted[end]["link_ns2"], test_ns2)


def protect(kalman: FilterState, output: EpochOutput, rows: slice, first: int) -> None:
    """Fill in the level at these `rows`, with no fault test or update between them. Row 0 is the epoch `first`."""
    assumed, monitored = kalman.model.assumed, output.integrity[rows]
    if assumed.integrity is None or not monitored.size:
        return
    epochs = first + np.arange(rows.start, rows.stop)
    variance_ns2 = np.maximum(monitored["variance_ns2"], RESOLUTION_NS**2)
    counts = _components(kalman)
    covered, risk_per_hour = allocate_risk(assumed.integrity, counts)
    hypotheses = [
        *_open_hypotheses(kalman, variance_ns2, epochs),
        *_undetected(
            kalman, assumed.integrity, covered, counts, monitored, output.bias_ns[rows], epochs[:, None].astype(float)
        ),
    ]
    monitored["protection_ns"] = mixture_level_ns(hypotheses, risk_per_hour * kalman.model.step_s / 3600.0)


def _components(kalman: FilterState) -> dict[str, int]:
    """The numbers of stations, links and receivers that an update has used."""
    layout = kalman.layout
    kinds = layout.channels["kind"][layout.channels["open"] & (layout.channels["last"] != NEVER)]
    return {
        "station": int(layout.states["measured"][layout.members["station"][:, 0]].sum()),
        "link": int(np.sum(kinds < Kind.UWP.value)),
        "receiver": int(np.sum(kinds == Kind.RECEIVER.value)),
    }


def _open_hypotheses(kalman: FilterState, variance_ns2: Floats, epochs: Ints) -> Iterator[Hypothesis]:
    """The estimate itself, and then each hypothesis of the fault test that is still open.

    The filter keeps the mean μ and the covariance C of the candidates' sizes over all hypotheses. Given that a
    candidate with the probability π is true, its size has the mean μ / π and the second moment (C + μ μᵀ) / π.
    """
    bank, layout = kalman.bank, kalman.layout
    satellites = kalman.forecast.satellites
    withheld_ns = satellites["withheld_ns"] * (epochs[:, None] <= satellites["withheld_until"])
    yield Hypothesis(1.0, withheld_ns, variance_ns2)
    possible = bank.table["probability"] > 0.0
    if not possible.any():
        return
    own, chance, signals = columns_of(possible), bank.table["probability"][possible], layout.signals
    mean, covariance, rivals = bank.mean[own], bank.covariance[own][:, own], bank.rivals[:, own]
    shapes = kalman.forecaster.shapes[epochs - kalman.start][:, layout.states["shape"][signals.state]] * signals.sign
    # (satellite, epoch, column) what a unit of each size adds to the signal time
    shown = shapes.transpose(1, 0, 2) @ bank.effects[:, own][signals.state]
    step, ramp = shown[..., ::2], shown[..., 1::2]
    means_ns = step * mean[::2] + ramp * mean[1::2]  # (satellite, epoch, candidate), as is the next
    squares_ns2 = step**2 * covariance.diagonal()[::2] + ramp**2 * covariance.diagonal()[1::2] + means_ns**2
    squares_ns2 += 2.0 * step * ramp * covariance.diagonal(1)[::2]
    given_ns2 = np.maximum(squares_ns2 / chance - (means_ns / chance) ** 2, 0.0)

    # A hypothesis holds those candidates of its cluster to which it gives a size.
    holds = ((rivals != 0.0) & (np.abs(rivals + mean) > _TOLERANCE * np.abs(mean))).reshape(-1, len(chance), 2).any(2)
    # Candidates may cancel each other, so a hypothesis's variance is limited to the mixture's variance over its weight.
    most_ns2 = np.maximum(np.sum(shown @ covariance * shown, axis=2), 0.0)[..., None] / bank.rival_weights
    shifts_ns, added_ns2 = shown @ rivals.T, np.minimum(given_ns2 @ holds.T, most_ns2)
    for h, weight in enumerate(bank.rival_weights):
        yield Hypothesis(weight, withheld_ns + shifts_ns[..., h].T, variance_ns2 + added_ns2[..., h].T)
    # The filter stores no hypothesis for a candidate that is on probation, or that nothing has measured.
    for k in np.flatnonzero(~holds.any(axis=0) & (chance < 0.5)):
        shift_ns = means_ns[..., k].T * (1.0 / chance[k] - 1.0)
        yield Hypothesis(chance[k], withheld_ns + shift_ns, variance_ns2 + given_ns2[..., k].T)


def _undetected(
    kalman: FilterState,
    target: IntegrityAssumptions,
    covered: list[tuple[FaultMode, float]],
    counts: dict[str, int],
    monitored: np.ndarray,
    bias_ns: Floats,
    epochs: Floats,
) -> Iterator[Hypothesis]:
    """The adjustments and faults that are not candidates, because nothing has measured them or a test missed them."""
    model, clocks, assumed = kalman.model, kalman.clocks, kalman.model.assumed
    tolerated = tolerated_epochs(target.time_to_alert_s, model.step_s)
    variance_ns2 = np.maximum(monitored["variance_ns2"], RESOLUTION_NS**2)
    # The shortest pass, sampled once a second, is compared with the forecast.
    pass_ns2 = variance_ns2 + assumed.pass_error_ns**2 + assumed.station_wander_ns**2
    pass_ns2 += assumed.downlink_noise_ns**2 / assumed.shortest_pass_s
    # Early in a pass, or just after a fault, only single samples have been compared.
    sample_ns2, few = np.maximum(pass_ns2, monitored["downlink_ns2"]), assumed.shortest_pass_s / model.step_s
    linked, downlink_gap = monitored["link_ns2"] < pass_ns2, epochs - np.maximum(monitored["last_downlink"], 0.0)
    link_ns2 = max(assumed.in_plane_systematic_ns, assumed.cross_plane_systematic_ns) ** 2 * kalman.noise.link_factor()
    link_ns2 += max(assumed.in_plane_noise_ns, assumed.cross_plane_noise_ns) ** 2
    receiver_ns2 = variance_ns2 + assumed.onboard_wander_ns**2 + assumed.onboard_noise_ns**2

    def gain(part: str, test_ns2: Floats) -> Floats:
        """A reference moves an estimate by its weight in the long-term mean, plus one measurement's Kalman gain."""
        return np.minimum(1.0 / max(counts[part], 1) + variance_ns2 / test_ns2, 1.0)

    # For each component: the gap since it was measured, and its tests. Each test has a variance, and a span for which a
    # missed fault stays in the error. The filter follows a small step of a linked clock within a block, as it follows
    # the clock's noise. Any other fault stays. A link's whole error is assumed to reach every satellite.
    clock_tests = [
        (np.where(linked, monitored["link_ns2"], pass_ns2), np.where(linked, model.block_epochs, epochs)),
        (sample_ns2, few * ~linked),
    ]
    monitors: dict[str, tuple[Values, Sequence[tuple[Any, ...]]]] = {
        "clock": (monitored["unchecked"], clock_tests),
        "transmitter": (downlink_gap, [(pass_ns2, epochs), (sample_ns2, few)]),
        "station": (0.0, [(pass_ns2, epochs, gain("station", pass_ns2))]),
        "link": (0.0, [(variance_ns2 + link_ns2, epochs)]),
        "receiver": (0.0, [(receiver_ns2, epochs, gain("receiver", receiver_ns2))]),
    }
    ramp_ns2 = clocks["rate_ns2_per_s2"] * model.step_s**2
    adjustment = Threat(clocks["steps_per_epoch"], 0.0, 0.0, clocks["step_ns2"], 0.0, ramp_ns2)
    if (residual_ns := target.adjustment_residual_ns) is not None:
        delay_ns2, threshold_ns = assumed.transmitter_bias_ns**2, target.adjustment_threshold_ns or math.inf
        adjustment = adjustment.to_zero(bias_ns, variance_ns2 + delay_ns2, residual_ns**2 + delay_ns2, threshold_ns)
    threats = [("clock", adjustment)]
    for mode, per_hour in covered:
        threat = Threat.of_fault(mode, per_hour, model.step_s)
        if mode.together or (mode.part in ("station", "receiver") and counts["station"] + counts["receiver"] <= 1):
            yield threat.unseen(variance_ns2, epochs, tolerated)  # no independent measurement could detect it
        else:
            threats.append((mode.part, threat))
    for part, threat in threats:
        gap, tests = monitors[part]
        yield threat.unseen(variance_ns2, gap, tolerated)
        yield from (threat.missed(variance_ns2, gap, *test) for test in tests)
