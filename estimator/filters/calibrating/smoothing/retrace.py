"""The smoother's last pass: from the scores of each block to estimates at each of its epochs.

Every noise has a smoothed value: its covariance with the rows and the next states, times their scores (Durbin and
Koopman, section 4.5). The path of each clock follows from those. The fast stage's follower then adds what the channels
say at each epoch about that path, so that steps stay sharp.
"""

from typing import NamedTuple

import numpy as np

from estimator.estimates import UNTIED_NS
from estimator.filters.calibrating.fast.epochs import Output, blank_output
from estimator.filters.calibrating.fast.follower import Follower, follow, follower_for
from estimator.filters.calibrating.fast.monitor import GATE_SIGMAS
from estimator.filters.calibrating.faults.parts import EVERY, Part
from estimator.filters.calibrating.model.clock import unseen_step_terms
from estimator.filters.calibrating.model.processes import covariance_with_end
from estimator.filters.calibrating.model.samples import RESOLUTION_NS, SYSTEM_TIME
from estimator.filters.calibrating.model.sources import Model
from estimator.filters.calibrating.slow.channel_rows import ambiguity_of
from estimator.filters.calibrating.slow.kalman import Stage
from estimator.filters.calibrating.slow.prediction import Prediction, groups_of, slope_of
from estimator.filters.calibrating.slow.stage import between_epochs_ns2
from estimator.filters.calibrating.slow.states import ZERO
from estimator.filters.calibrating.slow.views import Views
from estimator.filters.calibrating.smoothing.record import Record
from estimator.support.arrays import Flags, Floats
from estimator.support.compiled import kernel

_SAME_TIME = 1e-6  # in epochs: an onset is the time of the sample that showed it, but for rounding
_WITHIN_BLOCK = 0.25  # a clock strays from its smoothed path as far as it would from a known start in this share of it


class Scores(NamedTuple):
    """From the backward pass, for one block."""

    stage: Stage
    start: Floats
    solved: Floats
    rows: Floats
    end: Floats
    variances_ns2: Floats  # (3, satellite) of signal time at the start, at the end, and where channels measured it
    tied: Flags


class _Step(NamedTuple):
    """The smoothed path has it at the epoch `placed`. It came after the time `after`."""

    satellite: int
    placed: int
    after: float
    size_ns: float
    ramp_ns: float


class Retracer:
    def __init__(self, model: Model, channels: np.ndarray, figures: np.ndarray, epochs: int) -> None:
        self._model = model
        self._channels = channels
        self._figures = figures
        self._follower = follower_for(channels, len(figures))
        self._state: Floats = np.zeros(1)
        self._output = blank_output(epochs, len(figures))
        self._measured_at = np.full((epochs, len(figures)), -np.inf)  # as `_measured_in` gives it
        self._steps: list[_Step] = []

    def add(self, record: Record, scores: Scores) -> None:
        layout = record.system.layout
        rows = slice(layout.start + 1, layout.start + layout.span + 1)
        self._measured_at[rows] = self._measured_in(record)[1:]
        state = self._starting_state(record, scores)
        sizes = state[len(state) - 2 * len(record.faults) :].reshape(-1, 2)
        views = Views(self._model, record.states, layout.span)
        everyone = np.arange(len(self._figures))
        clock_ns = views.of("clock", everyone, record.scales).mean(state) + self._clock_noise_ns(record, scores)
        stray_ns, stray_ns2 = self._strays(record, views, state, clock_ns, sizes)
        prediction = self._prediction(record, scores, clock_ns + views.offset(everyone).mean(state), stray_ns2)
        self._add_faults(record, sizes, prediction)
        output = Output._make(table[rows] for table in self._output)
        _follow_block(self._follower, prediction, stray_ns, stray_ns2, output, self._model.step_s)
        output.variance_ns2[:, ~scores.tied] = UNTIED_NS**2

        stage = scores.stage
        self._state = stage.transition @ state
        np.add.at(self._state, stage.state_noise.row, stage.state_noise.value * scores.end[stage.state_noise.column])
        np.add.at(self._state, stage.cross_noise.column, stage.cross_noise.value * scores.rows[stage.cross_noise.row])

    def _measured_in(self, record: Record) -> Floats:
        """(epoch, satellite) the time at which a downlink or a channel measured it there, or −∞.

        A sample between two epochs weighs on both, but says nothing of a step between itself and either.
        """
        layout = record.system.layout
        sums = record.clock_sums
        clocks = record.states.of("clock")
        of_rows = sums.weights >= len(clocks)
        rows = layout.rows[sums.weights[of_rows] - len(clocks), None]
        time = layout.start + np.clip(np.arange(layout.span + 1), rows["first"], rows["last"])
        time[record.weights[sums.weights[of_rows]] == 0.0] = -np.inf
        measured_at = np.full((len(self._figures), layout.span + 1), -np.inf)
        np.maximum.at(measured_at, clocks[sums.member[of_rows]], time)
        return measured_at.T

    def _starting_state(self, record: Record, scores: Scores) -> Floats:
        births = record.system.births
        state = np.append(self._state, np.zeros(record.system.count - len(self._state)))
        for birth in births:
            state[birth.places] = birth.mean + (birth.covariance @ scores.start[birth.places][..., None])[..., 0]
        if diffuse := [birth.places[:, 0] for birth in births if birth.diffuse]:
            places = np.concatenate(diffuse)
            state[places] += scores.solved[-len(places) :]
        return state

    def _clock_noise_ns(self, record: Record, scores: Scores) -> Floats:
        """(epoch, satellite)."""
        path = self._model.paths["clock"]
        layout = record.system.layout
        sums = record.clock_sums
        clocks = record.states.of("clock")
        of_sums = np.append(scores.end[len(scores.end) - len(clocks) :], scores.rows)
        pull = np.zeros((len(self._figures), layout.span + 1))
        np.add.at(
            pull, clocks[sums.member], (of_sums[sums.weights] * sums.factor)[:, None] * record.weights[sums.weights]
        )
        at_end = scores.end[layout.next_states.index("clock", np.arange(len(pull)), path.size)]
        by_component = path.covariances[:, : layout.span + 1, : layout.span + 1] @ pull.T
        by_component += covariance_with_end(path, layout.span) @ at_end.T
        return np.einsum("ces,sc->es", by_component, record.scales)

    def _moved(self, record: Record, fault: np.void) -> Flags:
        """(satellite,) those whose clock or transmitter it is."""
        if fault["part"] == Part.GROUP:
            return record.group == fault["member"]
        named = (np.arange(len(record.group)) == fault["member"]) | (fault["member"] == EVERY)
        return named & (fault["part"] in (Part.CLOCK, Part.TRANSMITTER))

    def _add_faults(self, record: Record, sizes: Floats, prediction: Prediction) -> None:
        layout = record.system.layout
        for fault, (size_ns, ramp_ns) in zip(record.faults, sizes, strict=True):
            since = layout.start + np.arange(layout.span + 1.0)[:, None] - fault["onset"]
            moved = self._moved(record, fault)
            prediction.signal_ns[:] += (since >= 0.0) * moved * (size_ns + ramp_ns * since)
            prediction.slope[:] += (since >= 0.0) * moved * ramp_ns
            placed = max(int(np.ceil(fault["onset"])), layout.start + 1)
            size_ns += ramp_ns * (placed - fault["onset"])
            for satellite in np.flatnonzero(moved).tolist():
                times = self._measured_at[:placed, satellite]
                last = times[times < fault["onset"] - _SAME_TIME].max(initial=-np.inf)
                if np.isfinite(last):
                    after = last if fault["part"] == Part.CLOCK else placed - 1
                    self._steps.append(_Step(satellite, placed, after, size_ns, ramp_ns))

    def _prediction(self, record: Record, scores: Scores, signal_ns: Floats, stray_ns2: Floats) -> Prediction:
        span = record.system.layout.span
        start_ns2, end_ns2, level_ns2 = np.maximum(scores.variances_ns2, RESOLUTION_NS**2)
        gain_ns2 = record.scales @ self._model.paths["clock"].variances[:, int(np.ceil(_WITHIN_BLOCK * span))]
        # A rate that changed with a step is known only from this block and the next.
        for fault in record.faults:
            gain_ns2 += self._moved(record, fault) * np.maximum(end_ns2 - level_ns2, 0.0)
        gain_ns2 = np.maximum(gain_ns2, RESOLUTION_NS**2)
        used = np.isfinite(stray_ns2).sum(axis=0) > 0
        group = groups_of(self._channels, used, len(gain_ns2))
        linked = np.isin(np.arange(len(group)), [self._channels["a"][used], self._channels["b"][used]])
        late = np.linspace(0.0, 1.0, span + 1)[:, None]
        between_ns2 = (1.0 - late) * start_ns2 + late * end_ns2
        base_ns2 = np.where(linked, level_ns2, between_ns2)
        unused = np.zeros((0, 0))
        return Prediction(
            signal_ns=signal_ns,
            slope=slope_of(signal_ns),
            base_ns2=base_ns2,
            floor_ns2=base_ns2 + 1.0 / np.bincount(group, 1.0 / gain_ns2)[group],
            total_ns2=np.maximum(between_ns2, base_ns2) + gain_ns2,
            gain_ns2=np.tile(gain_ns2, (span + 1, 1)),
            common_ns2=unused,
            apart_ns2=np.zeros(0),
            tied=scores.tied,
            group=group,
            expected_ns=unused,
            doubt_ns2=unused,
            run=np.zeros(0, np.int64),
            joins=np.zeros(0, bool),
            ensembles=False,
        )

    def _strays(
        self, record: Record, views: Views, state: Floats, clock_ns: Floats, sizes: Floats
    ) -> tuple[Floats, Floats]:
        """(epoch, channel) of each last sample from the smoothed path, and the variance of those that are believed."""
        model = self._model
        samples = record.samples
        a, b, kind = (self._channels[name] for name in ("a", "b", "kind"))
        expected_ns = clock_ns[:, a] - (b != SYSTEM_TIME) * clock_ns[:, b]
        for each in np.unique(kind):
            own = np.flatnonzero(kind == each)
            expected_ns[:, own] += views.beside_clocks(self._channels, own, np.zeros_like(own)).mean(state)
        channel = samples["channel"].astype(np.int64)
        row = samples["epoch"] - record.system.layout.start
        age = samples["epoch"] - samples["time"]
        left_ns = samples["value_ns"] - (1.0 - age) * expected_ns[row, channel] - age * expected_ns[row - 1, channel]
        place = record.states.index("ambiguity", ambiguity_of(channel, samples["run"]))[:, 0]
        left_ns -= np.where((place == ZERO) & (samples["run"] > 0), np.nan, state[place])
        for fault, (size_ns, ramp_ns) in zip(record.faults, sizes, strict=True):
            since = samples["time"] - fault["onset"]
            left_ns -= self._signs(record, fault)[channel] * (since >= 0.0) * (size_ns + ramp_ns * since)
        # No sample's own error is averaged away here, so the harmonics that have no state count in full.
        between_ns2 = np.append(between_epochs_ns2(record.scales, model.step_s), 0.0)
        noise_ns2 = (record.white_ns2 + model.unmodelled_ns2)[kind[channel]]
        noise_ns2 += 6.0 * np.abs(age) * (between_ns2[a] + between_ns2[b])[channel]
        stray_ns = np.full(expected_ns.shape, np.nan)
        stray_ns2 = np.full(expected_ns.shape, np.inf)
        stray_ns[row, channel] = left_ns
        stray_ns2[row, channel] = np.where(samples["believed"] & np.isfinite(left_ns), noise_ns2, np.inf)
        return stray_ns, stray_ns2

    def _signs(self, record: Record, fault: np.void) -> Floats:
        """(channel,) with which it shows in each."""
        if fault["part"] in (Part.LINK, Part.RECEIVER):
            every = self._channels["b"] == SYSTEM_TIME
            return 1.0 * (every if fault["member"] == EVERY else np.arange(len(every)) == fault["member"])
        moved = np.append(self._moved(record, fault) & (fault["part"] != Part.TRANSMITTER), False)
        return 1.0 * moved[self._channels["a"]] - moved[self._channels["b"]]

    def finish(self) -> Output:
        """Allows for what is not known of when clocks stepped."""
        output = self._output
        for satellite, placed, after, size_ns, ramp_ns in self._steps:
            window = np.arange(int(after) + 1, placed)
            share = (window - after) / (placed - after)
            apart_ns = size_ns + ramp_ns * (window - placed)
            output.bias_ns[window, satellite] += share * apart_ns
            output.variance_ns2[window, satellite] += share * (1.0 - share) * apart_ns**2
        measured = np.isfinite(self._measured_at)
        epochs = np.arange(len(measured))[:, None]
        first = measured.argmax(axis=0)
        last = len(epochs) - 1 - measured[::-1].argmax(axis=0)
        unseen = np.maximum(np.maximum(first - epochs, epochs - last), 0)
        _, linear, cubic = unseen_step_terms(self._figures, self._model.step_s).T
        output.variance_ns2[:] = np.minimum(output.variance_ns2 + unseen * (linear + cubic * unseen**2), UNTIED_NS**2)
        return output


@kernel
def _follow_block(
    follower: Follower, prediction: Prediction, stray_ns: Floats, stray_ns2: Floats, output: Output, step_s: float
) -> None:
    """Row 0 of the prediction and the strays is the epoch before the output's first."""
    count = len(prediction.group)
    for row in range(len(output.bias_ns)):
        # Where all of a clock's samples were set aside, any one of them may have been right after all.
        doubt_ns2 = np.zeros(count + 1)
        vouched = np.zeros(count + 1, np.bool_)
        for channel in range(len(follower.a)):
            follower.stray_ns[channel] = stray_ns[row + 1, channel]
            follower.stray_ns2[channel] = stray_ns2[row + 1, channel]
            for end in (follower.a[channel], follower.b[channel]):
                vouched[end] |= np.isfinite(follower.stray_ns2[channel])
                if np.isfinite(follower.stray_ns[channel]):
                    doubt_ns2[end] = max(doubt_ns2[end], (follower.stray_ns[channel] / GATE_SIGMAS) ** 2)
        follow(follower, prediction, row + 1)
        for i, clock in enumerate(follower.clocks):
            output.bias_ns[row, i] = clock["bias_ns"]
            output.variance_ns2[row, i] = clock["variance_ns2"] + doubt_ns2[i] * (not vouched[i])
            output.rate_ns_per_s[row, i] = clock["slope"] / step_s
