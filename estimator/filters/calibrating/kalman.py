"""The main loop of the real-time filter.

At every epoch, the gate compares the new samples with the forecast, and the output corrects the forecast with them.
When a sample fails the gate, a local test weighs the faults that could explain it. When the loss from waiting exceeds
the cost of an update, one Kalman update uses all samples since the last.
"""

import numpy as np

from estimator.clock_commands import SAME_INSTANT_S
from estimator.filters.calibrating.block import BlockListener, end_block
from estimator.filters.calibrating.fault_bank import Detection
from estimator.filters.calibrating.faults import AS_CERTAIN, Component, accepted_candidates, size_priors
from estimator.filters.calibrating.filter_state import FilterState
from estimator.filters.calibrating.forecast import Forecast
from estimator.filters.calibrating.gate import gate
from estimator.filters.calibrating.isolation import local_test, recover
from estimator.filters.calibrating.model import PHASE, StateModel
from estimator.filters.calibrating.output import (
    INTEGRITY,
    BlockModel,
    EpochOutput,
    RunningStatistics,
    Scratch,
    reconcile,
    solve_corrections,
    write_output,
)
from estimator.filters.calibrating.protection import note_monitors, protect
from estimator.filters.calibrating.samples import Measurements
from estimator.observations import Commands
from estimator.support.arrays import Ints, joined
from estimator.support.compiled import in_place_kernel

# The loss is the fraction of the fleet's variance that an update would remove, summed over the epochs. The cost of an
# update stands for its computing time. It has a fixed part and one that grows with the square of the states (chosen).
_FIXED_COST = 0.4
_STATES_FOR_UNIT_COST = 1200.0
_TOLERATED_LOSS = 0.1  # per epoch, not counted. The loss is an upper estimate, and the true one is a few per cent.

_FRESH, _TESTED, _UPDATED = range(3)  # the stage that the first epoch of a call to `_run_epochs` has reached
_DONE, _TEST, _UPDATE = range(3)  # what must happen next


class Kalman(FilterState):
    """The real-time filter, on numbered measurements."""

    def __init__(self, model: StateModel, exact_satellites: int | None) -> None:
        super().__init__(model)
        self.exact_satellites = exact_satellites
        self.listener: BlockListener | None = None
        self.before_update: list[EpochOutput] = []  # the output that each update has replaced, if there is a listener
        self._commanded_epoch: int | None = None

    def run(self, given: Measurements) -> tuple[EpochOutput, list[Detection]]:
        """Process the next epochs. The compiled loop returns to Python for each fault test and each update."""
        first, count = self.epoch + 1, len(given.edges) - 1
        new, begun = self.sampler.samples(self.layout, given, first)
        if begun:
            self.reconnect()
        edges = len(self.samples) + np.searchsorted(new["epoch"], np.arange(first, first + count + 1))
        samples = joined(self.samples, new) if len(self.samples) else new
        output = self._blank_output(count)
        row, stage, protected = 0, _FRESH, 0
        while row < count:
            row, request = self._run_epochs(samples, edges, first, row, count, stage, output)
            protect(self, output, slice(protected, row), first)  # before a test or an update changes the hypotheses
            protected = row
            if request == _DONE:
                break
            self.epoch, self.samples = first + row, samples[: edges[row + 1]]
            stage = _TESTED if request == _TEST else _FRESH
            if request == _TEST:
                self._test(edges[row])
            else:
                self.update()
                samples, edges = samples[edges[row + 1] :], edges - edges[row + 1]
                self._run_epochs(samples, edges, first, row, row + 1, _UPDATED, output)
                row += 1
        protect(self, output, slice(protected, count), first)
        self.epoch, self.samples = first + count - 1, samples
        if self.forecaster.revised:
            # A revised forecast differs by rounding from a new one, which is what a filter loaded from a file has.
            self.forecast = self.forecaster.forecast(self.bank)
        detections, self.bank.detections = self.bank.detections, []
        return output, detections

    def allow_for_errors(self, commands: Commands) -> None:
        """Add the execution errors of commands that take effect at the next epoch.

        The known part of a command has been removed from the measurements. Its error is an accepted fault with a known
        onset and prior. An update at the next epoch estimates it, or adds its variance to the clock's if nothing has
        measured it yet.
        """
        commands = commands.select(
            self.layout.states["measured"][self.layout.members["clock"][commands.satellite, PHASE]]
        )
        errors = accepted_candidates(len(commands.time_s))
        errors["part"], errors["member"] = Component.CLOCK, commands.satellite
        errors["after"] = errors["onset"] = (commands.time_s - SAME_INSTANT_S) / self.model.step_s
        errors["step_ns2"], errors["ramp_ns2"] = np.square(commands.sigmas) * [[1.0], [self.model.step_s**2]]
        errors["reported"], errors["counted"] = AS_CERTAIN, True  # neither reported as a step nor taken for clock noise
        self.bank.add(errors, self.start)
        columns = np.arange(-2 * len(errors), 0)
        self.bank.covariance[columns, columns] = size_priors(errors).ravel()
        self.forecaster.revise(self.forecast, self.bank)
        self.loss[0] = np.inf
        self._commanded_epoch = self.epoch + 1

    def update(self) -> None:
        """End the open block now."""
        if self.listener:
            self.before_update.append(self.present())
        end_block(self, self.exact_satellites, self.listener)

    def present(self) -> EpochOutput:
        """The output of the last epoch, computed again."""
        output, loss = self._blank_output(1), self.loss.copy()
        self._run_epochs(self.samples, np.zeros(2, np.int64), self.epoch, 0, 1, _UPDATED, output)
        self.loss = loss
        protect(self, output, slice(0, 1), self.epoch)
        return output

    def _blank_output(self, epochs: int) -> EpochOutput:
        shape = epochs, len(self.clocks)
        integrity = np.zeros(shape if self.model.assumed.integrity else (epochs, 0), INTEGRITY)
        bias_ns, variance_ns2, rate_ns_per_s, group_ns2 = (np.zeros(shape) for _ in range(4))
        usable, nis = np.zeros(shape, bool), np.full(epochs, np.nan)
        return EpochOutput(bias_ns, variance_ns2, rate_ns_per_s, group_ns2, usable, nis, integrity)

    def _test(self, first_sample: int) -> None:
        wanted = self.channel_stats["needs_test"].copy()
        self.channel_stats["needs_test"] = False
        # After a command, the local test is skipped. It would widen the prior of the execution error, and so hide a
        # failed command.
        if recover(self, wanted) or self.epoch == self._commanded_epoch:
            self.loss[0] = np.inf
            return
        if local_test(self, wanted, first_sample):
            self.loss[0] = np.inf
        changed, before = self.forecaster.revise(self.forecast, self.bank)
        reconcile(self._statistics(), self._block_model(), changed, before, self.forecast, self.scratch)

    def _statistics(self) -> RunningStatistics:
        tables = self.layout.channels, self.clocks, self.levels, self.outliers
        return RunningStatistics(*tables, self.channel_stats, self.with_last, self.satellite_stats, self.loss)

    def _block_model(self) -> BlockModel:
        update_cost = _FIXED_COST + (np.count_nonzero(self.layout.states["measured"]) / _STATES_FOR_UNIT_COST) ** 2
        return BlockModel(
            self.start, self.model.step_s, update_cost, self.forecaster.shapes, self.model.output_covariance
        )

    def _run_epochs(
        self, samples: np.ndarray, edges: Ints, first: int, row: int, stop: int, stage: int, output: EpochOutput
    ) -> tuple[int, int]:
        running, block = self._statistics(), self._block_model()
        return _run_epochs(running, block, self.forecast, self.scratch, samples, edges, first, row, stop, stage, output)


@in_place_kernel
def _run_epochs(
    running: RunningStatistics,
    block: BlockModel,
    forecast: Forecast,
    scratch: Scratch,
    samples: np.ndarray,
    edges: Ints,
    first: int,
    row: int,
    stop: int,
    stage: int,
    output: EpochOutput,
) -> tuple[int, int]:
    """Gate and report the rows of `output` from `row` up to `stop`. Row 0 is the epoch `first`.

    `edges` index the samples of each row. Returns the row at which it stopped, and what must happen next.
    """
    while row < stop:
        if stage != _UPDATED:
            nis, needs_test = gate(
                running, block, forecast, scratch, samples, edges[row], edges[row + 1], stage == _TESTED
            )
            if stage == _FRESH:
                output.nis[row] = nis
            if needs_test:
                return row, _TEST
        stage = _FRESH
        solve_corrections(running, block, forecast, scratch)
        loss = write_output(running, block, forecast, scratch, first + row - block.start, output, row)
        if output.integrity.shape[1]:
            note_monitors(running, block, forecast, scratch, first + row - block.start, output.integrity[row])
        running.loss[0] += max(loss - _TOLERATED_LOSS, 0.0)
        if running.loss[0] > block.update_cost or first + row - block.start >= len(block.shapes) - 1:
            return row, _UPDATE
        row += 1
    return row, _DONE
