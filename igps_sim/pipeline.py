"""One run, end to end: simulate, reduce, filter, score."""

import copy
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from estimator.clock_commands import shift_estimates
from estimator.estimates import Estimates
from estimator.filters.running import one_blas_thread, run_filter
from estimator.observations import Observations, between_epochs, select_rows
from estimator.reduction import reduce_measurements
from estimator.support.arrays import Floats
from estimator.support.errors import warn
from estimator.support.timescale import utc_text
from igps_sim.clocks.records.replay import summarise_records
from igps_sim.covariance.bound import loss_caveats
from igps_sim.estimation import design_assumptions, filter_of, is_real_time, steering_choice
from igps_sim.geometry.availability import availability_of, is_loss_unscored, orbits_outgrow
from igps_sim.geometry.layout import Geometry, geometry_of
from igps_sim.scenario.clocks import Adjustments, Steering
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.alerts import components_of
from igps_sim.scoring.errors import Errors, errors_of
from igps_sim.scoring.metrics import Assessment, Metrics, assess
from igps_sim.simulation import steering
from igps_sim.simulation.world import Truth, anomalies_in_force, simulate
from igps_sim.streams import Streams

SUMMARY_VERSION = 1
_PULL_IN_TIME_CONSTANTS = 10.0  # in which critical damping leaves (1 + 10) exp(−10) = 0.05 % of the starting bias


class World(NamedTuple):
    """One realisation of the system. All three parts cover the same epochs."""

    geometry: Geometry
    observations: Observations
    truth: Truth


@dataclass(frozen=True, repr=False)
class Outcome:
    """The result of running one scenario. Dictionaries are keyed by filter label."""

    scenario: Scenario
    observations: Observations
    truth: Truth
    estimates: dict[str, Estimates]
    metrics: dict[str, Metrics]
    filter_seconds: dict[str, float]
    _assessments: dict[str, Assessment]
    _geometry: Geometry
    _inputs: Inputs
    _seconds: float
    _whole: World  # includes the warm-up, which the filters received and the fields above leave out

    @cached_property
    def _loss_caveats(self) -> dict[str, Any] | None:
        """Computed only when a report needs them, because that takes two covariance analyses."""
        return loss_caveats({None: self.scenario} if self.truth.lost.any() else {}, self._inputs)

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        fleet = self._geometry.fleet
        return {
            "format_version": SUMMARY_VERSION,
            "start": utc_text(fleet.start_gps_s),
            "planes": [[int(sv) for sv in plane if sv] for plane in fleet.planes],
            "empty_slots": [plane.count(None) for plane in fleet.planes],
            "left_out": [each._asdict() for each in fleet.left_out],
            "records": summarise_records([self.scenario.clocks], self._inputs),
            "adjustments": len(self.truth.adjustments.epoch),
            "passes": len(self.observations.passes),
            "requirement_ns": self.scenario.requirement_ns,
            "requirement_on": self.scenario.requirement_on,
            "filters": {label: asdict(metrics) for label, metrics in self.metrics.items()},
            **{section: content for section, content in self._asked_for().items() if content},
        }

    def _asked_for(self) -> dict[str, dict[str, Any]]:
        sections: dict[str, dict[str, Any]] = {"receivers": {}, "positioning": {}, "time_scale": {}}
        for label, each in self._assessments.items():
            for name, timing in each.service.receivers.items():
                sections["receivers"].setdefault(name, {})[label] = timing.summary()
            if each.service.positioning:
                sections["positioning"][label] = each.service.positioning.summary()
            if each.time_scale:
                sections["time_scale"][label] = each.time_scale.summary(self.observations.satellites)
        return sections

    def _errors(self, label: str) -> dict[str, Errors]:
        found = self._assessments[label]
        return errors_of(self.scenario, self.truth, self.estimates[label], found.metrics.real_time, found.service)


def run_checked(scenario: Scenario, inputs: Inputs, on_stage: Callable[[str], None] = lambda stage: None) -> Outcome:
    started_s = time.perf_counter()
    estimates: dict[str, Estimates] = {}
    assessments: dict[str, Assessment] = {}
    seconds: dict[str, float] = {}
    on_stage("Simulating")
    whole = observe(scenario, inputs)
    geometry, observations, truth = world_after_warm_up(scenario, whole)
    for choice in scenario.filters:
        on_stage(f"Filtering: {choice.title}")
        estimator = filter_of(choice, inputs)
        found, seconds[choice.title] = run_filter(choice.title, estimator, whole.observations)
        estimates[choice.title] = estimates_after_warm_up(scenario, found)
        real_time = is_real_time(estimator)
        steered_ns = steered_error_ns(scenario, whole, found) if real_time else None
        assessments[choice.title] = assess(
            scenario, geometry, inputs, observations, truth, estimates[choice.title], real_time, steered_ns
        )
    metrics = {label: each.metrics for label, each in assessments.items()}
    elapsed_s = time.perf_counter() - started_s
    return Outcome(
        scenario, observations, truth, estimates, metrics, seconds, assessments, geometry, inputs, elapsed_s, whole
    )


def observe(scenario: Scenario, inputs: Inputs) -> World:
    """Simulates the system with any known commands, and reduces its measurements. The result includes the warm-up."""
    with one_blas_thread():
        geometry = geometry_of(scenario, inputs)
        truth, raw, ephemeris = simulate(scenario, geometry, availability_of(scenario, geometry), inputs)
        observations = reduce_measurements(raw, ephemeris, design_assumptions(scenario, geometry.fleet, inputs))
    for message in late_warnings(scenario, geometry, observations):
        warn(message)
    if scenario.clocks.steering:
        return _steered(scenario, scenario.clocks.steering, inputs, World(geometry, observations, truth))
    if scenario.clocks.adjustments.told:
        streams = Streams(scenario.seed, scenario.trial)
        observations, truth = steering.execute_and_log_adjustments(
            scenario.clocks.adjustments, observations, truth, streams
        )
    return World(geometry, observations, truth)


def _steered(scenario: Scenario, settings: Steering, inputs: Inputs, free: World) -> World:
    """Closes the loop. The execution errors come first, because the filter must see them and is not told of them."""
    errors = steering.steering_errors(settings, free.observations, Streams(scenario.seed, scenario.trial))
    observations, truth = steering.execute(errors, free.observations, free.truth)
    choice = steering_choice(scenario, inputs)
    estimator = filter_of(choice, inputs) if choice.instance is None else copy.deepcopy(choice.instance)
    commands = steering.steering_commands(settings, observations, run_filter(choice.title, estimator, observations)[0])
    observations, truth = steering.execute(commands, observations, truth)
    truth = replace(truth, steering_ns=truth.clock_ns - free.truth.clock_ns)
    return World(free.geometry, replace(observations, commands=commands), truth)


def steered_error_ns(scenario: Scenario, whole: World, estimates: Estimates) -> Floats | None:
    """The true signal times from hour 0, as (epoch, satellite), if these `estimates` of `whole` steered the clocks.

    For the filter that did steer them, this is `truth.signal_ns`. Any other filter is scored on a loop of its own.
    """
    _, observations, truth = whole
    if not (scenario.clocks.steering and observations.commands):
        return None
    free = shift_estimates(estimates, observations, -1.0)
    own = steering.steering_commands(scenario.clocks.steering, observations, free)
    given_ns, own_ns = (steering.commanded_phase_ns(each, observations) for each in (observations.commands, own))
    return (truth.signal_ns - given_ns + own_ns)[scenario.warm_up_epochs :]


def world_after_warm_up(scenario: Scenario, whole: World) -> World:
    """The part from hour 0 on, which becomes the first epoch. Only this part is scored, plotted and stored."""
    if not (first := scenario.warm_up_epochs):
        return whole
    start_s = first * scenario.step_s
    geometry, given, truth = whole
    stop = first + scenario.epochs
    observations = replace(
        given,
        start_gps_s=given.start_gps_s + start_s,
        crosslinks=between_epochs(given.crosslinks, first, stop),
        downlinks=select_rows(given.downlinks, given.downlinks.time_s >= start_s, start_s),
        onboard=given.onboard and between_epochs(given.onboard, first, stop),
        commands=given.commands and given.commands.select(given.commands.time_s >= start_s, start_s),
    )
    later = truth.adjustments.epoch > first
    steps = select_rows(truth.adjustments, later, start_s)
    by_epoch = ("clock_ns", "signal_ns", "station_clock_ns", "referenced", "lost", "steering_ns")
    truth = replace(
        truth,
        adjustments=replace(steps, epoch=steps.epoch - first),
        anomalies=anomalies_in_force(scenario),
        **{name: values[first:] for name in by_epoch if (values := getattr(truth, name)) is not None},
    )
    return World(geometry.after_warm_up, observations, truth)


def estimates_after_warm_up(scenario: Scenario, estimates: Estimates) -> Estimates:
    if not (first := scenario.warm_up_epochs):
        return estimates
    by_epoch = ("bias_ns", "sigma_ns", "rate_ns_per_s", "nis", "usable", "group_sigma_ns", "protection_ns")
    return replace(
        estimates,
        steps=[each._replace(epoch=each.epoch - first) for each in estimates.steps if each.epoch > first],
        alerts=[each._replace(epoch=each.epoch - first) for each in estimates.alerts if each.epoch >= first],
        **{name: values[first:] for name in by_epoch if (values := getattr(estimates, name)) is not None},
    )


def late_warnings(scenario: Scenario, geometry: Geometry, observations: Observations) -> list[str]:
    """Warnings about the scenario that can be given only once the links and passes are known."""
    names = geometry.satellites
    links = geometry.topology
    messages = []
    pairs = [{names[a], names[b]} for a, b in zip(links.satellite_a, links.satellite_b, strict=True)]
    for index, failure in enumerate(scenario.faults.link_failures):
        if {failure.sv_a, failure.sv_b} not in pairs:
            partners = [sv for pair in pairs if failure.sv_a in pair for sv in pair - {failure.sv_a}]
            messages.append(
                f"faults.link_failures.{index}: SV {failure.sv_a} is never linked to SV {failure.sv_b}, "
                f"so this has no effect. Its partners are: {', '.join(partners) or 'none'}."
            )
    if scenario.crosslinks.enabled and len(names) > 1 and links.cross_plane.all():
        messages.append(
            "constellation: there are no in-plane links. Either each plane has only one satellite, or the Earth "
            "blocks the line of sight between neighbours."
        )
    available = availability_of(scenario, geometry)
    if is_loss_unscored(scenario, available):
        messages.append(
            "settling_hours: the longest loss of the reference is over before scoring starts, so the verdict does "
            "not include it. Shorten settling_hours. If you set warm_up_hours, settling_hours may be 0."
        )
    if orbits_outgrow(scenario, available):
        messages.append(
            "ephemeris.growth_m_per_hour: the filters assume that the orbit error stays at ephemeris.error_m. Late "
            "in a loss of the reference, they therefore give the stations' passes too much weight. Their σ is then "
            "too small, and they may raise false alerts."
        )
    if not len(observations.passes) and observations.onboard is None:
        messages.append(
            "no station has a usable pass, so the clocks' offset from system time is unobservable. The error is then "
            "the fleet's own mean bias, and meeting the requirement is a matter of chance."
        )
    return messages + _command_warnings(scenario) + _integrity_warnings(scenario, observations)


def _integrity_warnings(scenario: Scenario, observations: Observations) -> list[str]:
    """Each names a setting that would give a risk of zero whatever the filter does."""
    if (target := scenario.integrity) is None:
        return []
    messages = [
        f"integrity.faults.{index}: the system has no {mode.part}, so this fault has no effect."
        for index, mode in enumerate(target.faults)
        if not components_of(mode.part, observations)
    ]
    if target.time_to_alert_s >= (scenario.epochs - scenario.first_scored_epoch) * scenario.step_s / 2.0:
        messages.append(
            "integrity.time_to_alert_s: this time is half of the scored span or more, so the run may end before an "
            "error has lasted long enough to count as an event. Raise duration_hours."
        )
    return messages


def _command_warnings(scenario: Scenario) -> list[str]:
    adjustments, settings = scenario.clocks.adjustments, scenario.clocks.steering
    messages = []
    if settings and adjustments.enabled and adjustments.model_copy(update={"told": False}) != Adjustments():
        messages.append("clocks.adjustments: these keys have no effect, because clocks.steering replaces adjustments.")
    elif not adjustments.told and (adjustments.execution_error_ns or adjustments.execution_error_frequency):
        messages.append(
            "clocks.adjustments: the execution errors have no effect unless the filters receive the commands. Set "
            "`told: true`."
        )
    if settings:
        phase_gain, frequency_gain = settings.gains
        poles = np.roots([1.0, phase_gain * settings.interval_s + frequency_gain - 2.0, 1.0 - frequency_gain])
        decay = -np.log(np.clip(np.abs(poles).max(), np.finfo(float).tiny, 1.0 - np.finfo(float).eps))  # per interval
        # Even a loop that corrects everything at once needs two commands, and the first is due after one interval.
        pull_in_s = settings.delay_s + settings.interval_s * (1.0 + max(_PULL_IN_TIME_CONSTANTS / decay, 1.0))
        if pull_in_s > (scenario.warm_up_epochs + scenario.first_scored_epoch) * scenario.step_s:
            messages.append(
                f"clocks.steering: the loop needs about {pull_in_s / 3600.0:.2g} h to remove the clocks' starting "
                "errors, so the steered error includes some of them. Raise settling_hours or warm_up_hours."
            )
    return messages
