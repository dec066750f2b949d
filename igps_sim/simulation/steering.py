"""Clock commands that the filters know: logged adjustments, and closed-loop steering from a filter's estimates.

A known command does not change a filter's error (the separation principle). So the clocks are simulated running free,
a filter estimates them, and the commands that follow from its estimates are then added to the clocks and to the
measurements. The result is that of a loop that is closed step by step.
"""

from dataclasses import replace

import numpy as np

from estimator.clock_commands import SAME_INSTANT_S, CommandEffect, shift_measurements
from estimator.estimates import UNTIED_NS, Estimates
from estimator.observations import Commands, Observations
from estimator.support.arrays import Floats, Ints
from igps_sim.scenario.clocks import Adjustments, Steering
from igps_sim.simulation.world import Truth
from igps_sim.streams import Streams


def execute(commands: Commands, observations: Observations, truth: Truth) -> tuple[Observations, Truth]:
    """Adds the effect of the commands to the measurements and to the true clocks."""
    phase_ns = commanded_phase_ns(commands, observations)
    truth = replace(truth, clock_ns=truth.clock_ns + phase_ns, signal_ns=truth.signal_ns + phase_ns)
    return shift_measurements(observations, commands, 1.0), truth


def commanded_phase_ns(commands: Commands, observations: Observations) -> Floats:
    """The phase that the commands add to the clocks, as (epoch, satellite)."""
    return CommandEffect(commands).on_grid(observations.time_s, len(observations.satellites))[0]


def execute_and_log_adjustments(
    settings: Adjustments, observations: Observations, truth: Truth, streams: Streams
) -> tuple[Observations, Truth]:
    """Applies `truth.adjustments` to clocks that were simulated without them, and gives the filters their log.

    The logged sizes differ from the executed ones by the execution errors. The returned truth lists the logged sizes.
    """
    steps = truth.adjustments
    if not len(steps.epoch):
        return observations, truth
    executed = Commands(steps.time_s, steps.satellite, steps.size_ns, steps.rate_ns_per_s)
    observations, truth = execute(executed, observations, truth)
    sigmas = np.outer(
        [settings.execution_error_ns, 1e9 * settings.execution_error_frequency], np.ones(len(steps.epoch))
    )
    counts = np.bincount(steps.satellite, minlength=len(observations.satellites))
    draws = [
        streams.of("execution", sv).standard_normal((count, 2))
        for sv, count in zip(observations.satellites, counts, strict=True)
    ]
    step_ns, rate = [steps.size_ns, steps.rate_ns_per_s] - sigmas * np.concatenate(draws).T
    logged = Commands(steps.time_s, steps.satellite, step_ns, rate, *sigmas)
    truth = replace(truth, adjustments=replace(steps, size_ns=step_ns, rate_ns_per_s=rate))
    return replace(observations, commands=logged), truth


def steering_errors(settings: Steering, observations: Observations, streams: Streams) -> Commands:
    """The error in executing each steering command. It does not depend on the command, so it can be drawn first."""
    time_s = _command_times_s(settings, observations)
    draws = [streams.of("execution", sv).standard_normal(len(time_s)) for sv in observations.satellites]
    return _frequency_commands(time_s, 1e9 * settings.execution_error_frequency * np.transpose(draws))


def steering_commands(settings: Steering, observations: Observations, free: Estimates) -> Commands:
    """The commands of the closed loop, from a filter's estimates of the free-running clocks.

    With x and y the phase and the frequency that the steered clock is predicted to have at the time of a command, the
    command changes the frequency by −(g₁x + g₂y), rounded to the resolution. The prediction includes all earlier
    commands, even those that are still on their way. A delay therefore adds error, but cannot make the loop unstable.
    """
    time_s = _command_times_s(settings, observations)
    phase_gain, frequency_gain = settings.gains
    resolution_ns_per_s = 1e9 * settings.frequency_resolution
    free_ns, free_rate = _predicted(settings, observations, free, time_s)
    changes = np.empty(free_ns.shape)
    added_ns, added_rate = np.zeros((2, len(observations.satellites)))
    for index in range(len(time_s)):
        change = -phase_gain * (free_ns[index] + added_ns) - frequency_gain * (free_rate[index] + added_rate)
        changes[index] = resolution_ns_per_s * np.round(change / resolution_ns_per_s) if resolution_ns_per_s else change
        added_rate += changes[index]
        added_ns += added_rate * settings.interval_s
    return _frequency_commands(time_s, changes)


def _command_times_s(settings: Steering, observations: Observations) -> Floats:
    """The times at which commands take effect. The first is computed one interval after the first epoch."""
    count = int((observations.time_s[-1] - settings.delay_s) / settings.interval_s)
    return settings.delay_s + settings.interval_s * np.arange(1, count + 1)


def _predicted(
    settings: Steering, observations: Observations, free: Estimates, time_s: Floats
) -> tuple[Floats, Floats]:
    """The phase and the frequency of the free-running clocks at these times, as (time, satellite).

    Each is extrapolated from the latest usable estimate that is at least the delay old, and is zero before the first.
    If the filter gives no frequency, the change of its phase estimate over one interval takes that place.
    """
    step_s = observations.step_s
    usable = (free.sigma_ns < UNTIED_NS) & (True if free.usable is None else free.usable)
    epoch: Ints = np.arange(len(usable))
    rate = free.rate_ns_per_s
    if rate is None:
        span = round(settings.interval_s / step_s)
        earlier = np.maximum(epoch - span, 0)
        rate = np.where(usable[earlier], free.bias_ns - free.bias_ns[earlier], 0.0) / (span * step_s)
    newest = ((time_s - settings.delay_s + SAME_INSTANT_S) / step_s).astype(int)
    latest = np.maximum.accumulate(np.where(usable, epoch[:, None], -1))[newest]
    bias_ns, rate = (np.where(latest >= 0, np.take_along_axis(each, latest, 0), 0.0) for each in (free.bias_ns, rate))
    return bias_ns + rate * (time_s[:, None] - latest * step_s), rate


def _frequency_commands(time_s: Floats, changes_ns_per_s: Floats) -> Commands:
    """One command for each entry of `changes_ns_per_s`, (time, satellite), that is not zero."""
    index, satellite = np.nonzero(changes_ns_per_s)
    return Commands(time_s[index], satellite, np.zeros(len(index)), changes_ns_per_s[index, satellite])
