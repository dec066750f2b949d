"""The figures of merit of one filter's estimates. docs/results.md defines them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from estimator.estimates import Estimates
from estimator.filters.running import one_blas_thread
from estimator.observations import Observations
from estimator.support.arrays import Flags, Floats, Ints
from igps_sim.geometry.availability import longest_loss
from igps_sim.geometry.layout import Geometry, UserViews
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.alerts import score_alerts, sort_reports, step_errors_ns
from igps_sim.scoring.errors import Sizes, errors_of, shown_kinds
from igps_sim.scoring.integrity import first_watched_epoch, measured_satellites, protected_error, usable_satellites
from igps_sim.scoring.time_scale import TimeScale, time_scale
from igps_sim.simulation.world import Truth
from igps_sim.users.broadcast import Coverage, coverage, views_of
from igps_sim.users.timing import Service, serve

# --- How long the requirement holds once the reference is lost.


class Holdover(NamedTuple):
    hours: float
    to_the_end: bool  # whether it held until the loss or the run ended, and so might have held for longer
    error_at_end_ns: float | None  # the largest at the last epoch of the loss


def holdover(error_ns: Floats, lost: Flags, step_s: float, requirement_ns: float) -> Holdover | None:
    """How long all errors stay within the requirement during the longest loss of the reference.

    `error_ns` is (epoch, satellite or receiver), and is NaN before a receiver is switched on.
    """
    loss = longest_loss(lost)
    if loss is None:
        return None
    sizes_ns = np.abs(error_ns[loss])
    at_end_ns = float(sizes_ns[-1].max()) if np.isfinite(sizes_ns[-1]).all() else None
    beyond = (sizes_ns > requirement_ns).any(axis=1)
    if beyond.any():
        return Holdover(int(beyond.argmax()) * step_s / 3600.0, False, at_end_ns)
    end = min(loss.stop, len(lost) - 1)  # the run ends at its last epoch, and not a step after it
    return Holdover((end - loss.start) * step_s / 3600.0, True, at_end_ns)


# --- The figures of merit. docs/results.md defines them.


_FEWEST_CONSISTENCY_SAMPLES = 300  # epochs
_MOST_SIGMAS = 6.0  # a Gaussian error exceeds this twice in 10⁹ samples
# Estimates that use later data cannot be broadcast, and say nothing of how long the fleet holds alone.
REAL_TIME_METRICS = (
    "broadcast_error_2sigma_ns",
    "broadcast_error_p95_ns",
    "broadcast_error_p999_ns",
    "max_broadcast_error_ns",
    "user_coverage",
    "user_coverage_highest",
    "holdover_hours",
    "held_through_loss",
    "error_at_end_of_loss_ns",
)


@dataclass(frozen=True)
class Metrics:
    """The results of one filter in one run. A field is None if there was nothing to measure."""

    signal_error_2sigma_ns: float
    clock_error_2sigma_ns: float
    max_signal_error_ns: float
    step_error_2sigma_ns: float | None
    downlink_residual_2sigma_ns: float | None
    mean_nees: float
    adjustments_detected: int
    false_resets: int
    meets_requirement: bool | None  # None if the filter has no error of the kind that the requirement is on
    mean_nis: float | None
    detected_share_above_100ns: float | None
    detected_share_above_200ns: float | None
    broadcast_error_2sigma_ns: float | None
    user_coverage: float | None
    user_coverage_highest: float | None
    largest_error_sigmas: float | None
    common_error_2sigma_ns: float
    between_satellites_2sigma_ns: float
    holdover_hours: float | None
    held_through_loss: bool | None
    share_within_requirement: float | None
    signal_error_p95_ns: float
    signal_error_p999_ns: float
    broadcast_error_p95_ns: float | None
    broadcast_error_p999_ns: float | None
    max_broadcast_error_ns: float | None
    time_to_alert_s: float | None  # None too if an anomaly was never alerted
    anomalies_missed: int | None
    false_alerts: int
    largest_unflagged_error_ns: float | None
    largest_usable_error_sigmas: float | None
    usable_share: float
    real_time: bool
    judged_error_ns: float | None
    max_between_satellites_ns: float
    in_view_share: float
    user_time_error_2sigma_ns: float | None
    max_user_time_error_ns: float | None
    ranging_error_m: float | None
    position_error_p95_m: float | None
    fix_share: float | None
    time_scale_over_ideal: float | None
    error_at_end_of_loss_ns: float | None
    # The rest need the section `integrity`, and are of the judged error.
    misleading_events: int | None = None
    hazardous_events: int | None = None
    availability: float | None = None
    time_to_warn_s: float | None = None  # the standard time to alert; `time_to_alert_s` is the time to name a fault
    median_protection_ns: float | None = None
    # These need `clocks.steering`.
    steered_error_2sigma_ns: float | None = None
    max_steered_error_ns: float | None = None


def two_sigma(errors: Floats) -> float:
    """Twice the rms of the errors, including their mean."""
    flat = errors.ravel()
    return float(2.0 * np.sqrt(np.einsum("i,i", flat, flat) / flat.size))


def consistency(mean: float | None, samples: int, largest_sigmas: float | None = None) -> str:
    """A verdict on a mean NEES or NIS.

    The errors are correlated over hours and across the fleet, so every filter would fail a χ² test of the mean.
    This test instead allows σ to be wrong by a factor of √2. A mean would hide a σ that is far too small for a
    moment, so the largest error is tested too.
    """
    if largest_sigmas is not None and largest_sigmas > _MOST_SIGMAS:
        return "overconfident"
    if mean is None or samples < _FEWEST_CONSISTENCY_SAMPLES:
        return "too few samples"
    return "overconfident" if mean > 2.0 else "underconfident" if mean < 0.5 else "consistent"


def _largest(sizes: Floats, counted: Flags) -> float | None:
    return float(sizes.max(where=counted, initial=0.0)) if counted.any() else None


def downlink_residuals_ns(
    observations: Observations, truth: Truth, estimates: Estimates, first_epoch: int
) -> tuple[Ints, Floats]:
    """The indices of the passes after settling that contain no adjustment, and their residuals."""
    passes = observations.passes
    steps = truth.adjustments
    span_s = observations.time_s[-1] + 10.0 * observations.step_s
    instants = steps.satellite * span_s + steps.time_s  # sorted, so one search serves every satellite
    ends_s = observations.downlinks.time_s[passes.stop - 1]
    before, after = (
        np.searchsorted(instants, passes.satellite * span_s + time_s) for time_s in (passes.start_s, ends_s)
    )
    epoch = np.round(passes.middle_s / observations.step_s).astype(int)
    scored = np.flatnonzero((before == after) & (epoch >= first_epoch))
    residuals_ns = passes.residual_ns[scored] + estimates.bias_ns[epoch[scored], passes.satellite[scored]]
    if estimates.station_bias_ns is not None:
        residuals_ns -= estimates.station_bias_ns[passes.station[scored]]
    return scored, residuals_ns


def score(
    scenario: Scenario,
    users: UserViews,
    observations: Observations,
    truth: Truth,
    estimates: Estimates,
    real_time: bool = True,
    service: Service | None = None,
    scale: TimeScale | None = None,
) -> Metrics:
    service = service or Service()
    first = scenario.first_scored_epoch
    errors = errors_of(scenario, truth, estimates, real_time, service)
    sizes = {kind: Sizes(errors[kind].scored_ns) for kind in shown_kinds(scenario, errors)}
    error_ns = errors["signal"].scored_ns
    between_ns = errors["between_satellites"].scored_ns
    steps_ns = step_errors_ns(estimates.bias_ns, truth.adjustments, first)
    _, residuals_ns = downlink_residuals_ns(observations, truth, estimates, first)
    detected, unexplained = sort_reports(estimates.steps, truth.adjustments)
    alerts = score_alerts(truth.anomalies, estimates.alerts, unexplained, observations)
    delays_s = [each for each in alerts.time_to_alert_s if each is not None]
    missed = len(truth.anomalies) - len(delays_s)
    sizes_ns = np.abs(errors["signal"].whole_ns)
    sigmas = sizes_ns / estimates.sigma_ns
    measured = measured_satellites(observations, truth)  # a clock that nothing measures may have been adjusted unseen
    usable = usable_satellites(estimates)
    watched = slice(first_watched_epoch(scenario, truth, first), None)
    to_detect_ns = np.abs(truth.adjustments.size_ns) * (not scenario.clocks.adjustments.told)
    large = [detected[to_detect_ns > size_ns] for size_ns in (100.0, 200.0)]
    nis = np.zeros(0) if estimates.nis is None else estimates.nis[first:][np.isfinite(estimates.nis[first:])]
    signal = sizes["signal"]
    broadcast = sizes.get("broadcast")
    covered = coverage(scenario, errors["broadcast"].whole_ns, users) if broadcast else Coverage(None, None)
    judged = sizes.get(scenario.requirement_on)
    held = None
    if judged and real_time:  # estimates that use later data say nothing of how long the fleet holds alone
        judged_ns = errors[scenario.requirement_on].whole_ns
        held = holdover(judged_ns, truth.lost, scenario.step_s, scenario.requirement_ns)
    protected = scenario.integrity and protected_error(scenario, observations, truth, estimates, real_time, service)
    fixes = service.positioning
    return Metrics(
        signal_error_2sigma_ns=two_sigma(error_ns),
        clock_error_2sigma_ns=two_sigma(estimates.bias_ns[first:] - truth.clock_ns[first:]),
        max_signal_error_ns=signal.level_ns(1.0),
        step_error_2sigma_ns=two_sigma(steps_ns) if len(steps_ns) else None,
        downlink_residual_2sigma_ns=two_sigma(residuals_ns) if len(residuals_ns) else None,
        mean_nees=(two_sigma(error_ns / estimates.sigma_ns[first:]) / 2.0) ** 2,
        adjustments_detected=int(detected.sum()),
        false_resets=len(alerts.false_steps),
        meets_requirement=judged.level_ns(scenario.requirement_share) <= scenario.requirement_ns if judged else None,
        mean_nis=float(nis.mean()) if len(nis) else None,
        detected_share_above_100ns=float(large[0].mean()) if len(large[0]) else None,
        detected_share_above_200ns=float(large[1].mean()) if len(large[1]) else None,
        broadcast_error_2sigma_ns=two_sigma(errors["broadcast"].scored_ns) if broadcast else None,
        user_coverage=covered.from_any,
        user_coverage_highest=covered.from_highest,
        largest_error_sigmas=_largest(sigmas, measured),
        common_error_2sigma_ns=two_sigma(error_ns.mean(axis=1)),
        between_satellites_2sigma_ns=two_sigma(between_ns),
        holdover_hours=held.hours if held else None,
        held_through_loss=held.to_the_end if held else None,
        share_within_requirement=judged.share_within(scenario.requirement_ns) if judged else None,
        signal_error_p95_ns=signal.level_ns(0.95),
        signal_error_p999_ns=signal.level_ns(0.999),
        broadcast_error_p95_ns=broadcast.level_ns(0.95) if broadcast else None,
        broadcast_error_p999_ns=broadcast.level_ns(0.999) if broadcast else None,
        max_broadcast_error_ns=broadcast.level_ns(1.0) if broadcast else None,
        time_to_alert_s=None if missed else max(delays_s, default=None),
        anomalies_missed=missed if truth.anomalies else None,
        false_alerts=sum(not notice.true for notice in alerts.notices),
        largest_unflagged_error_ns=_largest(sizes_ns[watched], usable[watched]),
        largest_usable_error_sigmas=_largest(sigmas, measured & usable),
        usable_share=float(usable[first:].mean()),
        real_time=real_time,
        judged_error_ns=judged.level_ns(scenario.requirement_share) if judged else None,
        max_between_satellites_ns=float(np.abs(between_ns).max()),
        in_view_share=float(users.visible.any(axis=2).mean()),
        user_time_error_2sigma_ns=two_sigma(errors["user_time"].scored_ns) if service.receivers else None,
        max_user_time_error_ns=sizes["user_time"].level_ns(1.0) if service.receivers else None,
        ranging_error_m=fixes.ranging_error_m if fixes else None,
        position_error_p95_m=fixes.position_level_m(0.95) if fixes else None,
        fix_share=fixes.fix_share if fixes else 0.0 if real_time and scenario.users.positioning else None,
        time_scale_over_ideal=scale.over_ideal if scale else None,
        steered_error_2sigma_ns=two_sigma(errors["steered"].scored_ns) if "steered" in sizes else None,
        max_steered_error_ns=sizes["steered"].level_ns(1.0) if "steered" in sizes else None,
        error_at_end_of_loss_ns=held.error_at_end_ns if held else None,
        **(protected.scores() if protected else {}),
    )


# --- All results that are derived from one filter's estimates, in a single run or in a trial.


@dataclass(frozen=True)
class Assessment:
    metrics: Metrics
    service: Service
    time_scale: TimeScale | None


def assess(
    scenario: Scenario,
    geometry: Geometry,
    inputs: Inputs,
    observations: Observations,
    truth: Truth,
    estimates: Estimates,
    real_time: bool,
    steered_ns: Floats | None = None,
) -> Assessment:
    with one_blas_thread():
        service = serve(scenario, geometry, observations, truth, estimates) if real_time else Service()
        scale = time_scale(scenario, geometry, inputs, observations, truth, estimates) if scenario.time_scale else None
    service = replace(service, steered_ns=steered_ns)
    metrics = score(scenario, views_of(scenario, geometry), observations, truth, estimates, real_time, service, scale)
    return Assessment(metrics, service, scale)
