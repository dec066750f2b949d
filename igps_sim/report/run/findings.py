"""The findings of one run, as tables and as the facts that templates/run_text.html puts into sentences."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from estimator.estimates import ALL, Alert
from estimator.support.arrays import Flags, Floats
from igps_sim.clocks.noise import ClockNoise
from igps_sim.geometry.availability import availability_of
from igps_sim.pipeline import Outcome
from igps_sim.report.labels import (
    INTEGRITY_LABELS,
    METRIC_LABELS,
    TextTable,
    nanoseconds,
    number,
    prose,
    significant,
    whole,
)
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import Receiver
from igps_sim.scoring.alerts import WINDOW_EPOCHS, AlertScore, score_alerts, sort_reports
from igps_sim.scoring.errors import KINDS, Sizes
from igps_sim.scoring.integrity import measured_satellites
from igps_sim.scoring.metrics import consistency, two_sigma
from igps_sim.scoring.time_scale import TimeScale
from igps_sim.users.broadcast import Positioning
from igps_sim.users.timing import GPS_CODE_CELLS, MASKS, Timing, code_cells


def run_text() -> Any:
    """The macros that write the sentences about a run. Each takes the run."""
    verdict = (best_filter, judged_level_ns, error_variances, worst_error, consistency)
    return prose("run_text.html", *verdict, timing_facts, positionings, time_scales, detection_limits)


def best_filter(run: Outcome) -> str:
    """The most accurate real-time filter. If none works in real time, it is the most accurate of the others."""
    judged = KINDS[run.scenario.requirement_on].two_sigma
    labels = [label for label, metrics in run.metrics.items() if metrics.real_time] or list(run.metrics)
    return min(labels, key=lambda label: getattr(run.metrics[label], judged))


def judged_level_ns(run: Outcome, label: str, fraction: float) -> float:
    """The size within which a fraction of the errors lie, for the kind of error that the requirement applies to."""
    return Sizes(run._errors(label)[run.scenario.requirement_on].scored_ns).level_ns(fraction)


def error_variances(run: Outcome, label: str) -> dict[str, float]:
    """Divide the mean square of the signal error among three orthogonal components, which add up to it."""
    error_ns = run._errors(label)["signal"].scored_ns
    common_ns = error_ns.mean(axis=1, keepdims=True)
    constant_ns = (error_ns - common_ns).mean(axis=0)
    parts_ns = {"common": common_ns, "constant": constant_ns, "varying": error_ns - common_ns - constant_ns}
    return {name: (two_sigma(each) / 2.0) ** 2 for name, each in parts_ns.items()}


def worst_error(run: Outcome, label: str) -> dict[str, Any]:
    """Where and when the largest signal error occurs, and what else was happening."""
    scenario, steps = run.scenario, run.truth.adjustments
    error_ns = run._errors(label)["signal"].scored_ns
    row, satellite = map(int, np.unravel_index(np.abs(error_ns).argmax(), error_ns.shape))
    epoch = scenario.first_scored_epoch + row
    hours, step_hours = epoch * scenario.step_s / 3600.0, scenario.step_s / 3600.0
    faults = [
        text
        for text, spans in scenario.faults.hours(scenario.duration_hours).items()
        if any(start <= hours <= stop + step_hours for start, stop in spans)
    ]
    since = epoch - steps.epoch[steps.satellite == satellite]
    follows_step = ((since >= 0) & (since < WINDOW_EPOCHS * scenario.link_turns)).any()
    return {
        "sv": run.observations.satellites[satellite],
        "hours": hours,
        "faults": faults,
        "follows_step": follows_step,
    }


# --- The table of metrics.

_LEADING = ("signal_error_2sigma_ns", "max_signal_error_ns", "holdover_hours", "error_at_end_of_loss_ns", "mean_nees")
_OF_USERS = ("broadcast_error_2sigma_ns", "max_broadcast_error_ns")
_OF_INTEGRITY = ("misleading_events", "hazardous_events", "availability")
_PUBLISHED = {  # by Pratt et al., from flight data
    "signal_error_2sigma_ns": "about 200",
    "max_signal_error_ns": "under 500",
    "step_error_2sigma_ns": "about 30",
    "downlink_residual_2sigma_ns": "about 210",
    "satellites": "66",
    "adjustments": "148",
    "pass_sigma": "25–45",
}


def leading_metrics(scenario: Scenario) -> list[str]:
    """The few metrics that most readers look for."""
    judged = KINDS[scenario.requirement_on]
    names = [judged.two_sigma, judged.largest, *_LEADING]
    names += _OF_USERS if scenario.requirement_on != "steered" else ()  # users of steered clocks apply no correction
    names += _OF_INTEGRITY if scenario.integrity or scenario.faults.anomalies else ()
    return list(dict.fromkeys(names))


def table_rows(run: Outcome, brief: bool = False) -> TextTable:
    """Every metric, or the leading ones. The paper's values are shown only beside the paper's own system."""
    rows = {"": ["", *run.metrics]} | _metric_rows(run) | _system_rows(run)
    published = {"": "Pratt et al.", **_PUBLISHED} if run.scenario.is_papers_system else {}
    if brief:
        wanted = {"", *leading_metrics(run.scenario), "mean_nees_verdict", *published}
        rows = {name: row for name, row in rows.items() if name in wanted}
    if published:
        return [[label, published.get(name, ""), *cells] for name, (label, *cells) in rows.items()]
    return list(rows.values())


def _metric_rows(run: Outcome) -> dict[str, list[str]]:
    scenario, first = run.scenario, run.scenario.first_scored_epoch
    verdicts: dict[str, list[str]] = {"mean_nees": [], "mean_nis": []}
    for label, each in run.metrics.items():
        nis = run.estimates[label].nis
        verdicts["mean_nees"].append(consistency(each.mean_nees, scenario.epochs - first, each.largest_error_sigmas))
        verdicts["mean_nis"].append(
            consistency(each.mean_nis, 0 if nis is None else int(np.isfinite(nis[first:]).sum()))
        )
    omitted = {"judged_error_ns", "max_between_satellites_ns"} - {KINDS[scenario.requirement_on].largest}
    omitted |= set() if has_integrity_findings(run) else set(INTEGRITY_LABELS)
    rows = {}
    for name, text in METRIC_LABELS.items():
        cells = [
            "never"
            if name == "time_to_alert_s" and each.anomalies_missed
            else number(getattr(each, name), name, scenario.requirement_ns)
            for each in run.metrics.values()
        ]
        if name not in omitted and set(cells) != {number(None)}:
            rows[name] = [text.removesuffix(" (fraction)") if name == "held_through_loss" else text, *cells]
            if name in verdicts:
                rows[f"{name}_verdict"] = [f"  verdict on {text.removeprefix('Mean ')}", *verdicts[name]]
    rows["settled"] = ["Within the requirement after (min)", *(_within_from(run, label) for label in run.metrics)]
    rows["seconds"] = ["Run time (s)", *(significant(seconds, 2) for seconds in run.filter_seconds.values())]
    return rows


def _within_from(run: Outcome, label: str) -> str:
    """The time, in minutes, after which every judged error stays within the requirement."""
    judged = run._errors(label).get(run.scenario.requirement_on)
    if judged is None:
        return number(None)
    within = np.abs(judged.whole_ns).max(axis=1) <= run.scenario.requirement_ns
    first = np.flatnonzero(~within).max(initial=-1) + 1
    return "never" if first == len(within) else number(first * run.scenario.step_s / 60.0)


def _system_rows(run: Outcome) -> dict[str, list[str]]:
    """The rows that are the same for every filter."""
    sigma_ns = run.observations.passes.sigma_ns
    rows = {"satellites": ("Satellites", str(len(run.observations.satellites)))}
    if run.observations.onboard:
        rows["receivers"] = ("  with a GNSS receiver", str(len(run.observations.onboard.satellite)))
    rows["adjustments"] = ("Adjustments", whole(len(run.truth.adjustments.epoch)))
    if len(sigma_ns):
        formal = "–".join(significant(each, 2) for each in np.percentile(sigma_ns, [1, 99]))
        rows |= {"passes": ("Passes", whole(len(sigma_ns))), "pass_sigma": ("Formal error of a pass (ns)", formal)}
    return {name: [label, *[cell] * len(run.metrics)] for name, (label, cell) in rows.items()}


# --- Timing receivers, positioning and the time scale, which a scenario must ask for.

# The largest error of Iridium's timing service against UTC(NIST) at Boulder, by the receiver's oscillator.
_NIST_LARGEST = {"ocxo": "under 200", "rubidium": "under 75; later, under 40"}


def timings(run: Outcome) -> Iterator[tuple[Receiver, str, Timing]]:
    """Each receiver's result, with the label of the filter whose corrections it uses."""
    for receiver in run.scenario.users.receivers:
        for label, found in run._assessments.items():
            if found.service.receivers:
                yield receiver, label, found.service.receivers[receiver.title]


def positionings(run: Outcome) -> dict[str, Positioning]:
    return {label: each.service.positioning for label, each in run._assessments.items() if each.service.positioning}


def time_scales(run: Outcome) -> dict[str, TimeScale]:
    return {label: each.time_scale for label, each in run._assessments.items() if each.time_scale}


def timing_facts(run: Outcome) -> Iterator[tuple[Receiver, str, Timing, dict[str, bool], str]]:
    """The `timings`, each with its verdict on every mask and the number of GPS code cells that it leaves to search."""
    for receiver, label, timing in timings(run):
        cells = f"{code_cells(timing.largest_ns):,} of the {GPS_CODE_CELLS:,}"
        yield receiver, label, timing, {name: timing.meets(name) for name in MASKS}, cells


def timing_rows(run: Outcome) -> TextTable:
    rows = [["Receiver", "Filter", "Largest error (ns)", "2σ (ns)", "MTIE (ns)", "Longest gap (s)", *MASKS]]
    for receiver, label, timing in timings(run):
        sizes = map(significant, [timing.largest_ns, 2.0 * timing.rms_ns, float(timing.mtie.size_ns[-1])])
        verdicts = ["meets" if timing.meets(name) else "misses" for name in MASKS]
        rows.append([f"{receiver.title} ({receiver.clock})", label, *sizes, whole(timing.longest_gap_s), *verdicts])
    return rows


def nist_rows(run: Outcome) -> TextTable:
    rows = [["Receiver", "Quantity", "Simulated (ns)", "NIST (ns)"]]
    for receiver, label, timing in timings(run):
        at_boulder = receiver.site.casefold() == "boulder"
        if run.scenario.constellation.is_iridium and at_boulder and receiver.clock in _NIST_LARGEST:
            name = f"{receiver.title} ({receiver.clock}), with {label}"
            rows.append([name, "Largest error", significant(timing.largest_ns), _NIST_LARGEST[receiver.clock]])
            if receiver.clock == "rubidium":
                rows.append([name, "MTIE", significant(timing.mtie.size_ns[-1]), "later, under 80"])
                at_a_day = timing.tdev.size_ns[np.abs(timing.tdev.tau_s - 86400.0) < run.scenario.step_s]
                ours = significant(at_a_day[0]) if len(at_a_day) else "needs 12 days"
                rows.append([name, "TDEV at one day", ours, "later, about 6"])
    return rows


def position_rows(run: Outcome) -> TextTable:
    sizes = ["Ranging error (m)", "Clocks (m)", "Orbits (m)", "Between satellites (m)"]
    rows = [["Filter", *sizes, "Position, median (m)", "Position, 95 % (m)"]]
    for label, each in positionings(run).items():
        cells = [each.ranging_error_m, each.clock_part_m, each.orbit_part_m, each.between_satellites_m]
        rows.append([label, *map(number, [*cells, each.position_level_m(0.5), each.position_level_m(0.95)])])
    return rows


def scale_rows(run: Outcome) -> TextTable:
    scales = time_scales(run)
    one = next(iter(scales.values()))
    curves = [*(each.scale.adev for each in scales.values()), one.best_clock.adev, one.ideal.adev, one.link_adev]
    return [["τ (s)", *(f"ADEV with {label}" for label in scales), "Best clock", "Ideal ensemble", "Link noise"]] + [
        [whole(tau_s), *("–" if each is None else f"{each[index]:.2e}" for each in curves)]
        for index, tau_s in enumerate(one.tau_s)
    ]


def weight_rows(run: Outcome, scale: TimeScale) -> TextTable:
    if not (weights := scale.weights):
        return []
    return [["SV", f"Fitted at τ = {whole(weights.tau_s)} s", "Ideal"]] + [
        [sv, f"{weights.fitted[index]:.3f} ± {weights.standard_error[index]:.3f}", f"{weights.ideal[index]:.3f}"]
        for index, sv in enumerate(run.observations.satellites)
    ]


# --- Integrity: what failed, what each filter reported, and what the design cannot detect.

_NOTABLE_USABLE_FRACTION = 0.999
MOST_ALERTS = 20  # that are listed for each filter
_MOST_SUSPECTS = 6
_HOUR_S = 3600.0


def has_integrity_findings(run: Outcome) -> bool:
    return (
        bool(run.truth.anomalies or run.scenario.integrity)
        or any(each.alerts for each in run.estimates.values())
        or any(each.usable_share < _NOTABLE_USABLE_FRACTION for each in run.metrics.values())
    )


def alert_scores(run: Outcome) -> dict[str, AlertScore]:
    scores = {}
    for label, estimates in run.estimates.items():
        _, unexplained = sort_reports(estimates.steps, run.truth.adjustments)
        scores[label] = score_alerts(run.truth.anomalies, estimates.alerts, unexplained, run.observations)
    return scores


def _fault_size(step_ns: float | None, ramp_ns_per_hour: float | None) -> str:
    step, ramp = nanoseconds(step_ns or 0.0), f"{nanoseconds(ramp_ns_per_hour or 0.0)} per hour"
    if not ramp_ns_per_hour:
        return step
    return f"{step}, {ramp}" if step_ns else ramp


def anomaly_rows(run: Outcome, scores: dict[str, AlertScore]) -> TextTable:
    rows = [["Anomaly", *(f"{label}: time to identify the fault (s)" for label in scores)]]
    for index, each in enumerate(run.truth.anomalies):
        until = f" to {each.stop_hours:g}" if np.isfinite(each.stop_hours) else ""
        text = f"{each.subject}: {_fault_size(each.step_ns, each.ramp_ns_per_hour)}, from {each.start_hours:g}{until} h"
        delays_s = [score.time_to_alert_s[index] for score in scores.values()]
        rows.append([text, *("never" if delay_s is None else whole(delay_s) for delay_s in delays_s)])
    return rows


def _suspects(alerts: tuple[Alert, ...]) -> str:
    names = []
    for each in alerts[:_MOST_SUSPECTS]:
        component = f"every {each.part}" if each.name == ALL else f"{each.part} {each.name}"
        names.append(f"{component} ({_fault_size(each.size_ns, each.ramp_ns_per_hour)})")
    if len(alerts) > len(names):
        names.append(f"{len(alerts) - len(names):,} more")
    return ("" if alerts[0].certain else "suspects ") + " or ".join(names)


def alert_rows(run: Outcome, scores: dict[str, AlertScore]) -> TextTable:
    rows = [["Filter", "Alert", "Time (h)", "Correct"]]
    for label, score in scores.items():
        for notice in score.notices[:MOST_ALERTS]:
            hours = significant(notice.alerts[0].epoch * run.scenario.step_s / 3600.0, 4)
            rows.append([label, _suspects(notice.alerts), hours, "yes" if notice.true else "NO"])
    return rows


def detection_limits(run: Outcome) -> dict[str, Any]:
    """How long a fault could go undetected, and how many independent measurements there are to identify it."""
    observations, step_s = run.observations, run.observations.step_s
    downlinks = observations.downlinks
    heard = np.zeros(run.truth.signal_ns.shape, bool)
    heard[np.ceil(downlinks.time_s / step_s).astype(int), downlinks.satellite] = True
    median_s = float(np.quantile(waits_s(heard, step_s), 0.5, method="lower"))
    measured = measured_satellites(observations)[1:]
    return {
        "stations": len(np.unique(downlinks.station)),
        "receivers": len(observations.onboard.satellite) if observations.onboard else 0,
        "median_wait_s": None if math.isinf(median_s) else median_s,
        "longest_wait_s": _longest_gap_s(heard, step_s),
        "never_heard": int(np.sum(~heard.any(axis=0))),
        "wander_ns_per_hour": ensemble_wander_ns_per_hour(run),
        "measured": measured,
        "unmeasured_s": _longest_gap_s(measured, step_s) + step_s if measured.any() else None,
        "one_link_fraction": _one_link_fraction(run),
    }


def waits_s(seen: Flags, step_s: float) -> Floats:
    """The time to the next epoch at which `seen` is true, or infinity. Both arrays are (epoch, satellite)."""
    epochs = np.arange(len(seen), dtype=float)[:, None]
    next_seen = np.minimum.accumulate(np.where(seen, epochs, np.inf)[::-1], axis=0)[::-1]
    return (next_seen - epochs) * step_s


def _longest_gap_s(seen: Flags, step_s: float) -> float:
    """The end of the run closes a gap, so the true gap may be longer."""
    return float(waits_s(np.vstack([seen[:-1], np.ones_like(seen[-1])]), step_s).max())


def ensemble_wander_ns_per_hour(run: Outcome) -> float:
    """The 1σ change of rate, from one hour to the next, of the optimally weighted mean of the satellites' clocks.

    That is √2 times its Allan deviation σ at an hour, where 1/σ² = Σ 1/σᵢ² over the clocks.
    """
    adevs = []
    for sv in run.observations.satellites:
        own = run.observations.assumptions.of_clock(sv)
        noise = ClockNoise(own.clock_white_adev_1s, own.clock_flicker_adev, own.clock_random_walk_adev_1000s)
        adevs.append(float(noise.adev(np.array(_HOUR_S))))
    if not all(adevs):
        return 0.0
    return math.sqrt(2.0 / sum(adev**-2 for adev in adevs)) * 1e9 * _HOUR_S


def _one_link_fraction(run: Outcome) -> float:
    """The fraction of the time for which a satellite has exactly one link and no working receiver."""
    topology = run._geometry.topology
    available = availability_of(run.scenario, run._geometry)
    links = np.zeros(run.truth.signal_ns.shape[::-1], int)
    for ends in (topology.satellite_a, topology.satellite_b):
        np.add.at(links, ends, available.link_working)
    alone = links == 1
    alone[available.receivers] &= ~available.receiver_gnss
    return float(alone.mean())
