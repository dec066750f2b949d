"""The real-time filter: the fast stage at every epoch, and the slow stage at the end of each block."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from estimator.estimates import UNTIED_NS
from estimator.filters.calibrating.fast import epochs, schedule, stability
from estimator.filters.calibrating.fast.epochs import OPEN, Done, Fast, Feed, Output, Stop, blank_output
from estimator.filters.calibrating.fast.follower import Follower, follower_for
from estimator.filters.calibrating.fast.monitor import GATE_SIGMAS
from estimator.filters.calibrating.faults.parts import EVERY, FAULT, Finding, Part
from estimator.filters.calibrating.faults.sample_window import Situation, decide
from estimator.filters.calibrating.fleet.block import Followed
from estimator.filters.calibrating.fleet.choice import takes_over
from estimator.filters.calibrating.handover import block_of
from estimator.filters.calibrating.memory import Memory, Newcomers
from estimator.filters.calibrating.model.clock import FIGURES, OFFSET, scales_of
from estimator.filters.calibrating.model.samples import NEVER, SYSTEM_TIME, Kind, joined
from estimator.filters.calibrating.model.sources import OWN_FAMILY, SATELLITE_FAMILIES, STATION_FAMILIES, Model
from estimator.filters.calibrating.plan import plan_of
from estimator.filters.calibrating.slow.channel_rows import channel_of
from estimator.filters.calibrating.slow.stage import Block, Update
from estimator.support.arrays import Flags, Floats, Ints, blanked

_RESTLESS_SAMPLES = 12  # a clock that steps a third time within so many is noisy, and is not being adjusted
_RESTLESS_FACTOR = 16.0  # in variance


class Measurements(NamedTuple):
    """For the next epochs, in order of epoch. Edges are (epoch + 1,)."""

    samples: np.ndarray
    edges: Ints
    downlinks: np.ndarray
    downlink_edges: Ints


class Forward:
    def __init__(self, model: Model, exact_satellites: int | None) -> None:
        self.model = model
        self.memory = Memory.of(model)
        self.figures = np.zeros(0, FIGURES)  # by satellite, as told
        self.on_update: Callable[[Block, Update], None] | None = None  # for a smoother, which needs every clock
        self._exact_satellites = exact_satellites
        self._fast: Fast | None = None  # follows from the memory

    def enrol(self, new: Newcomers, figures: np.ndarray) -> None:
        """`figures` are of the new satellites."""
        self.figures = blanked(self.figures, new.satellites)
        self.figures[new.satellites] = figures
        self.memory.enrol(self.model, new, self.figures)
        self._fast = None

    def retire(self, satellites: Ints, stations: Ints, channels: Ints) -> None:
        """Forgets all that is known of these, so that their numbers can be used again."""
        slow = self.memory.slow
        ambiguities = slow.states.of("ambiguity")
        unwanted = dict.fromkeys(OWN_FAMILY.values(), channels)
        unwanted |= dict.fromkeys(SATELLITE_FAMILIES, satellites)
        unwanted |= dict.fromkeys(STATION_FAMILIES, stations)
        unwanted["ambiguity"] = ambiguities[np.isin(channel_of(ambiguities), channels)]
        parts = {Part.CLOCK: satellites, Part.TRANSMITTER: satellites, Part.STATION: stations}
        slow.forget(unwanted, parts | {Part.LINK: channels, Part.RECEIVER: channels})
        idle = np.tile([0, SYSTEM_TIME, Kind.ONBOARD], (len(channels), 1))
        self.enrol(
            Newcomers(satellites, stations, np.zeros(len(stations), bool), channels, idle), self.figures[satellites]
        )

    def run(self, new: Measurements) -> tuple[Output, list[Finding]]:
        memory = self.memory
        block = memory.block
        count = len(new.edges) - 1
        held = len(block.samples)
        samples = joined(block.samples, new.samples)
        feed = Feed(memory.epoch + 1, samples, new.edges + held, block.first_serial, new.downlinks, new.downlink_edges)
        output = blank_output(count, len(self.figures))
        findings = []
        taken = 0  # downlinks
        gated = False
        while gated or memory.epoch < feed.first_epoch + count - 1:
            done = Done.GATES if gated else Done.NOTHING
            epoch, stop = epochs.advance(self._fast_stage(), feed, output, memory.epoch + 1, done.value)
            row = epoch - feed.first_epoch
            block.samples = samples[block.first_serial - feed.first_serial : feed.edges[row + 1]]
            gated = stop == Stop.FAILURE
            memory.epoch = epoch - gated
            if gated:
                findings += self._explain_failures(epoch)
            elif stop != Stop.NONE:
                block.downlinks = joined(block.downlinks, new.downlinks[taken : new.downlink_edges[row + 1]])
                taken = new.downlink_edges[row + 1]
                findings += self._end_block(output, row, stop == Stop.REFERENCE_LOST)
        block.samples = joined(block.samples)
        block.downlinks = joined(block.downlinks, new.downlinks[taken:])
        return output, findings

    def present(self) -> Output:
        """The estimates at the last epoch, once more."""
        output = blank_output(1, len(self.figures))
        epochs.report(self._fast_stage(), output, 0, self.memory.epoch)
        return output

    def finish(self) -> list[Finding]:
        """Ends the block where it is, so that a smoother has every measurement."""
        if self.memory.epoch == self.memory.block.start:
            return []
        return self._end_block(blank_output(1, len(self.figures)), 0, False)

    def _explain_failures(self, epoch: int) -> list[Finding]:
        memory = self.memory
        block = memory.block
        fast = self._fast_stage()
        situation = Situation(epoch, self.model.step_s, self.figures, fast.plan.seen, block.samples, block.first_serial)
        decision = decide(memory.monitor, situation)
        for name in OPEN.names or ():
            block.open[name] = getattr(decision, name)
        if not decision.faults:
            return []
        faults = np.array(decision.faults, FAULT)
        block.faults = joined(block.faults, faults)
        shifted = np.isin(faults["part"], (Part.LINK, Part.RECEIVER)) & (faults["member"] != EVERY)
        fast.plan.prediction.doubt_ns2[:, faults["member"][shifted]] = np.inf
        restless = decision.restless + self._restless(faults)
        for satellite in restless:
            memory.slow.learning.hasten(satellite, _RESTLESS_FACTOR)
        self._fast = fast._replace(steps=self._steps())
        if restless:
            memory.monitor.set_motion(self.model, self._scales())
        if decision.restless or len(self._steps()) < len(block.faults):
            # Only the slow stage can follow these, so an alarm ends the block at once.
            block.waiting.alarm_s[0] = faults["onset"].min() * self.model.step_s
        return [each for each in decision.findings if each.part != Part.CLOCK or each.member not in restless]

    def _restless(self, faults: np.ndarray) -> list[int]:
        found = []
        last_steps = self.memory.last_steps
        interval = max(self.memory.monitor.channels["interval"].max(), 1)
        for part, satellite, _, onset, *_ in faults.tolist():
            if part == Part.CLOCK and satellite != EVERY:
                found += [satellite] * int(onset - last_steps[satellite, 1] <= _RESTLESS_SAMPLES * interval)
                last_steps[satellite] = onset, last_steps[satellite, 0]
        return found

    def _steps(self) -> np.ndarray:
        faults = self.memory.block.faults
        return faults[(faults["part"] == Part.CLOCK) & (faults["member"] != EVERY)]

    def _end_block(self, output: Output, row: int, reference_lost: bool) -> list[Finding]:
        memory = self.memory
        before = self._fast_stage().plan.prediction
        if reference_lost:
            memory.monitor.restart(schedule.is_overdue(memory.monitor.channels, memory.epoch))
        update = self._update(block_of(self.model, memory, self.figures, reference_lost))
        if np.isnan(output.nis[row]):
            output.nis[row] = update.nis
        self._begin_block()
        fast = self._fast_stage()
        self._restart_contradicted(fast)
        epochs.report(fast, output, row, memory.epoch)
        memory.block.waiting.first_ns2[:] = fast.reducible_ns2
        untested = ~before.tied & self._on_probation()
        output.variance_ns2[row, untested] = UNTIED_NS**2
        output.usable[row, untested] = False
        return update.findings

    def _update(self, block: Block) -> Update:
        memory = self.memory
        fast = self._fast_stage()
        if not memory.fleet.in_use and takes_over(self.model, block, self._exact_satellites):
            memory.fleet.take_over(self.model, memory.slow, block)
        if memory.fleet.in_use:
            followed = Followed(
                fast.strayed_ns, fast.follower.clocks["own_ns2"], self._solved(), fast.follower.net.place
            )
            return memory.fleet.update(self.model, memory.slow, block, followed)
        if not self.on_update:
            return memory.slow.update(self.model, block)
        update = memory.slow.update(self.model, block._replace(needed=np.arange(len(self.figures))))
        self.on_update(block, update)
        return update

    def _solved(self) -> Flags:
        """The channels that the fast stage could use in this block."""
        prediction = self._fast_stage().plan.prediction
        same = prediction.run == self.memory.monitor.channels["run"]
        return np.isfinite(prediction.doubt_ns2[0]) & same & ~prediction.joins

    def _begin_block(self) -> None:
        memory = self.memory
        block = memory.block
        before = self._fast_stage()
        on = memory.monitor.on_at(memory.epoch)
        if memory.fleet.in_use:
            memory.fleet.regroup(self.model, memory.slow, memory.monitor.channels, on, self._solved())
        if _doubles(block.start + 1, memory.epoch + 1, self.model.longest):
            memory.stability.refit(self.model, self.figures)
        rows_per_epoch = len(memory.slow.tracks.open) * min(self.model.step_s / self.model.point_s, 1.0)
        block.span = schedule.planned_span(memory.epoch + 1, self.model.longest, rows_per_epoch)
        block.start = memory.epoch
        block.first_serial += len(block.samples)
        block.samples = block.samples[:0]
        block.downlinks = block.downlinks[:0]
        block.faults = self._free_the_rejected()
        block.at_start["on"] = on
        block.at_start["run"] = memory.monitor.channels["run"]
        block.scales = self._scales()
        block.white_ns2 = memory.monitor.white_ns2()
        block.waiting.pairs["information"] = 0.0
        block.waiting.best_ns2[:] = np.inf
        block.waiting.alarm_s[0] = np.nan
        self._fast = self._new_fast_stage(before.follower, block.scales)

    def _free_the_rejected(self) -> np.ndarray:
        """One channel that is never believed may be broken. With two, their clock is far worse than was thought.

        Its noise is raised, and a fault of no known size frees its rate by as much as its channels' slopes show.
        """
        memory = self.memory
        channels = memory.monitor.channels
        faults = []
        for satellite in np.flatnonzero(memory.monitor.rejections(memory.epoch) > 1).tolist():
            memory.slow.learning.hasten(satellite, _RESTLESS_FACTOR**2)
            own = (channels["a"] == satellite) | (channels["b"] == satellite)
            ramp_ns2 = memory.monitor.window["p11"][own].max()
            step_ns2 = ramp_ns2 * (memory.epoch - max(memory.monitor.watched[satellite], 0.0)) ** 2
            faults.append((Part.CLOCK, satellite, memory.epoch, memory.epoch, 0.0, step_ns2, ramp_ns2))
        return np.array(faults, FAULT)

    def _scales(self) -> Floats:
        """(satellite, component). What innovations ask for adds to the lesser of the told and the measured noise."""
        memory = self.memory
        told = scales_of(self.model.assumed, self.figures, self.figures["noise"])
        measured = told
        if not np.array_equal(memory.stability.noise, self.figures["noise"]):
            measured = scales_of(self.model.assumed, self.figures, memory.stability.noise)
        asked = np.minimum(told, measured)
        asked[:, :OFFSET] *= memory.slow.learning.clock_scales(memory.monitor.watched == NEVER)[:, None]
        return np.maximum(asked, measured)

    def _restart_contradicted(self, fast: Fast) -> None:
        """Where downlinks have shown a step that a channel has not yet seen, its line is out of date."""
        prediction = fast.plan.prediction
        channels = self.memory.monitor.channels
        gain_ns2 = np.append(prediction.gain_ns2[0] + prediction.common_ns2[0], 0.0)
        allowed_ns2 = fast.follower.stray_ns2 + fast.plan.slack_ns2 + gain_ns2[channels["a"]] + gain_ns2[channels["b"]]
        contradicted = (fast.follower.stray_ns**2 > GATE_SIGMAS**2 * allowed_ns2) & (channels["failing"] == 0)
        self.memory.monitor.restart(contradicted)

    def _on_probation(self) -> Flags:
        """Clocks with links, of which none is believed yet. A first downlink may be an outlier, and they will tell."""
        channels = self.memory.monitor.channels
        heard = (channels["sampled"] == self.memory.epoch) & (channels["b"] != SYSTEM_TIME)
        found = np.zeros(len(self.figures), bool)
        for own, value in ((heard, True), (heard & (channels["believed"] != NEVER), False)):
            found[channels["a"][own]] = found[channels["b"][own]] = value
        return found

    def _fast_stage(self) -> Fast:
        if self._fast is None:
            follower = follower_for(self.memory.monitor.channels, len(self.figures))
            self._fast = self._new_fast_stage(follower, self._scales())
        return self._fast

    def _new_fast_stage(self, follower: Follower, scales: Floats) -> Fast:
        """As it stands after the last epoch."""
        model = self.model
        memory = self.memory
        block = memory.block
        memory.monitor.set_motion(model, scales)
        floors_ns2 = stability.channel_floors_ns2(model, block.white_ns2, memory.slow.learning.scale("link"))
        fast = Fast(
            watch=memory.monitor.watch(),
            plan=plan_of(model, memory, self.figures),
            follower=follower,
            waiting=block.waiting,
            records=stability.Records(memory.stability.past, memory.stability.measured, floors_ns2),
            steps=self._steps(),
            open=block.open,
            strayed_ns=block.strayed_ns,
            reducible_ns2=np.zeros(len(self.figures)),
            rejections=np.zeros(len(self.figures), np.int64),
        )
        epochs.report(fast, blank_output(1, len(self.figures)), 0, memory.epoch)
        return fast


def _doubles(before: int, now: int, longest: int) -> bool:
    """Whether the count of epochs has passed a power of two, or a multiple of the longest block."""
    return before.bit_length() != now.bit_length() or before // longest != now // longest
