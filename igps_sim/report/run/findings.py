"""The findings of one run, as sentences and tables."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimator.support.arrays import Flags, Floats
from estimator.support.timescale import utc_text
from igps_sim.clocks.noise import ClockNoise
from igps_sim.geometry.availability import availability_of
from igps_sim.pipeline import Outcome
from igps_sim.report.labels import (
    INTEGRITY_LABELS,
    METRIC_LABELS,
    beside,
    counted,
    nanoseconds,
    number,
    percent,
    requirement_text,
    significant,
)
from igps_sim.report.run.integrity import has_integrity_to_tell
from igps_sim.report.system import after_warm_up, clocks_line, links_line, scenario_lines
from igps_sim.scenario.system import Receiver
from igps_sim.scoring.alerts import WINDOW_EPOCHS
from igps_sim.scoring.errors import KINDS, Sizes
from igps_sim.scoring.integrity import measured_satellites
from igps_sim.scoring.metrics import Metrics, consistency, two_sigma
from igps_sim.scoring.time_scale import TimeScale
from igps_sim.users.broadcast import Positioning
from igps_sim.users.timing import GPS_CODE_CELLS, MASKS, Timing, code_cells

_NOTABLE_RATIO = 2.0


def best_filter(run: Outcome) -> str:
    """The most accurate in real time, or after the fact if none is real time."""
    judged = KINDS[run.scenario.requirement_on].two_sigma
    labels = [label for label, metrics in run.metrics.items() if metrics.real_time] or list(run.metrics)
    return min(labels, key=lambda label: getattr(run.metrics[label], judged))


def system_lines(run: Outcome) -> dict[str, str]:
    """The design's, with what only a run shows. Its verdict gives the requirement."""
    scenario = run.scenario
    fleet = run._geometry.fleet
    links = run.observations.crosslinks
    used = np.isfinite(links.offset_ns).any(axis=0)
    adjusted = f"adjusted {counted(len(run.truth.adjustments.epoch), 'time')} in all"
    lines = scenario_lines(scenario, run._inputs) | {
        "Clocks": clocks_line(scenario, fleet, adjusted),
        "Links": links_line(scenario, bool((used & ~links.cross_plane).any()), bool((used & links.cross_plane).any())),
        "Run": f"{scenario.duration_hours:g} h simulated from {utc_text(fleet.start_gps_s)}{after_warm_up(scenario)}, "
        f"with seed {scenario.seed}"
        f"{f' and trial {scenario.trial}' * bool(scenario.trial)}. "
        "It is one draw of every error: a study gives error bars.",
    }
    del lines["Requirement"]
    return lines


def verdicts(run: Outcome) -> list[tuple[bool | None, str]]:
    return [(each.meets_requirement, _verdict(run, label)) for label, each in run.metrics.items()]


def _verdict(run: Outcome, label: str) -> str:
    scenario = run.scenario
    metrics = run.metrics[label]
    limit_ns = scenario.requirement_ns
    kind = KINDS[scenario.requirement_on]
    judged = run._errors(label).get(scenario.requirement_on)
    if judged is None:
        return f"{label} is not real time, so it has no {kind.words} to judge."
    share = scenario.requirement_share if scenario.requirement_share < 1.0 else 0.95
    sizes = Sizes(judged.scored_ns)
    level_ns = sizes.level_ns(share)
    settling_hours = _hours(run, judged.first_scored - scenario.first_scored_epoch)
    on_signal = scenario.requirement_on == "signal"
    place = "receiver" if scenario.requirement_on == "user_time" else "satellite"
    text = (
        f"{label} {'meets' if metrics.meets_requirement else 'MISSES'} the {requirement_text(limit_ns)} requirement"
        f"{'' if on_signal else f' on the {kind.words}'}{'' if metrics.real_time else ', after the fact'}: "
        f"{f'after the first {settling_hours} h, ' * bool(judged.first_scored)}"
        f"{percent(share)} of its errors are within {beside(level_ns, limit_ns)} ns, "
        f"and its largest error in any {place}'s time is {beside(sizes.level_ns(1.0), limit_ns)} ns."
    )
    if metrics.holdover_hours == 0.0:
        text += " It is already beyond the requirement when the reference is lost."
    elif metrics.holdover_hours is not None:
        extent = "all" if metrics.held_through_loss else "the first"
        text += f" Every error is within it for {extent} {metrics.holdover_hours:.3g} h without a reference."
    if metrics.error_at_end_of_loss_ns is not None:
        text += f" At the end of the loss, its largest error is {beside(metrics.error_at_end_of_loss_ns, limit_ns)} ns."
    return text


def _errors_ns(run: Outcome, label: str) -> Floats:
    first = run.scenario.first_scored_epoch
    return run.estimates[label].bias_ns[first:] - run.truth.signal_ns[first:]


def _hours(run: Outcome, scored_epoch: int) -> str:
    return f"{(run.scenario.first_scored_epoch + scored_epoch) * run.scenario.step_s / 3600.0:.3g}"


def limits(run: Outcome) -> list[str]:
    """Read from this run's own errors, so each is a fact about it and none a guess at a source."""
    label = best_filter(run)
    error_ns = _errors_ns(run, label)
    found = [_largest_part(run, label, error_ns), _worst_moment(run, error_ns), _users(run, label)]
    found += [_overconfidence(run, each) for each in run.metrics]
    return [each for each in found if each]


def _largest_part(run: Outcome, label: str, error_ns: Floats) -> str | None:
    """The three parts are orthogonal, so their squares add up."""
    common_ns = error_ns.mean(axis=1, keepdims=True)
    steady_ns = (error_ns - common_ns).mean(axis=0)
    parts = {
        "is shared by the whole fleet. Links cannot see it: it rests on the reference and on the clocks": common_ns,
        "is a steady offset of each satellite from the rest, such as hardware delays leave": steady_ns,
        "differs between satellites and changes with time, as link errors and clock noise do": (
            error_ns - common_ns - steady_ns
        ),
    }
    text, whole_ns = max(parts, key=lambda each: two_sigma(parts[each])), two_sigma(error_ns)
    if not whole_ns:
        return None
    share = (two_sigma(parts[text]) / whole_ns) ** 2
    return f"The largest part of {label}'s signal error, {100.0 * share:.0f} % of its mean square, {text}."


def _worst_moment(run: Outcome, error_ns: Floats) -> str:
    scenario, steps = run.scenario, run.truth.adjustments
    row, satellite = map(int, np.unravel_index(np.abs(error_ns).argmax(), error_ns.shape))
    epoch = scenario.first_scored_epoch + row
    hours, step_hours = epoch * scenario.step_s / 3600.0, scenario.step_s / 3600.0
    faults = [
        text
        for text, spans in scenario.faults.hours(scenario.duration_hours).items()
        if any(start <= hours <= stop + step_hours for start, stop in spans)
    ]
    when = [f"during the {' and the '.join(faults)}"] * bool(faults)
    since = epoch - steps.epoch[steps.satellite == satellite]
    if ((since >= 0) & (since < WINDOW_EPOCHS * scenario.link_turns)).any():
        when.insert(0, "just after that clock is adjusted")
    sv = run.observations.satellites[satellite]
    return (
        f"Its largest signal error is on satellite {sv} at {_hours(run, row)} h{''.join(f', {each}' for each in when)}."
    )


def _users(run: Outcome, label: str) -> str | None:
    metrics, users = run.metrics[label], run.scenario.users
    if (metrics.max_broadcast_error_ns or 0.0) <= _NOTABLE_RATIO * metrics.max_signal_error_ns:
        return None
    text = (
        f"Users fare worse: with a correction {users.correction_age_s:g} s old, "
        f"their largest error is {nanoseconds(metrics.max_broadcast_error_ns or 0.0)}."
    )
    if len(run.truth.adjustments.epoch) and not users.adjustments_announced:
        text += " Such a correction misses any adjustment made since, unless users.adjustments_announced is set."
    return text


def _overconfidence(run: Outcome, label: str) -> str | None:
    metrics, epochs = run.metrics[label], run.scenario.epochs - run.scenario.first_scored_epoch
    if consistency(metrics.mean_nees, epochs) == "overconfident":
        ratio = significant(metrics.mean_nees**0.5, 2)
        return f"Do not trust {label}'s own error bars: its errors are {ratio} times as large."
    if consistency(metrics.mean_nees, epochs, metrics.largest_error_sigmas) == "overconfident":
        sigmas = significant(metrics.largest_error_sigmas or 0.0, 2)
        return f"At times {label}'s own error bars are too small: one error is {sigmas} times the σ that it reports."
    return None


_LEADING = (
    "signal_error_2sigma_ns",
    "max_signal_error_ns",
    "holdover_hours",
    "error_at_end_of_loss_ns",
    "mean_nees",
    "broadcast_error_2sigma_ns",
    "misleading_events",
    "hazardous_events",
    "availability",
)
_PUBLISHED = {
    "signal_error_2sigma_ns": "about 200",
    "max_signal_error_ns": "under 500",
    "step_error_2sigma_ns": "about 30",
    "downlink_residual_2sigma_ns": "about 210",
}


class Row(NamedTuple):
    label: str
    published: str  # by Pratt et al., from flight data
    cells: list[str]


def table_rows(run: Outcome) -> list[list[str]]:
    return _table(run, [*filter_rows(run), *run_rows(run)])


def leading_rows(run: Outcome) -> list[list[str]]:
    """The few that most readers come for, and on the paper's system those that it gives."""
    judged = KINDS[run.scenario.requirement_on]
    labels = {METRIC_LABELS[name] for name in (*_LEADING, judged.two_sigma, judged.largest)} | {"  verdict on NEES"}
    rows = [*filter_rows(run), *run_rows(run)]
    return _table(
        run, [row for row in rows if row.label in labels or (row.published and run.scenario.is_papers_system)]
    )


def _table(run: Outcome, rows: list[Row]) -> list[list[str]]:
    """Headings first. The paper's figures are of its own system, so no other is shown beside them."""
    rows = [Row("", "Pratt et al.", list(run.metrics)), *rows]
    return [[row.label, *[row.published] * run.scenario.is_papers_system, *row.cells] for row in rows]


def filter_rows(run: Outcome) -> list[Row]:
    first = run.scenario.first_scored_epoch
    nees_verdicts, nis_verdicts, settled = [], [], []
    for label, estimates in run.estimates.items():
        metrics = run.metrics[label]
        updates = 0 if estimates.nis is None else int(np.isfinite(estimates.nis[first:]).sum())
        nees_verdicts.append(consistency(metrics.mean_nees, run.scenario.epochs - first, metrics.largest_error_sigmas))
        nis_verdicts.append(consistency(metrics.mean_nis, updates))
        settled.append(_within_from(run, label))
    rows = []
    unasked = {"judged_error_ns", "max_between_satellites_ns"} - {KINDS[run.scenario.requirement_on].largest}
    for name, text in METRIC_LABELS.items():
        cells = [_cell(each, name, run.scenario.requirement_ns) for each in run.metrics.values()]
        if name in unasked or set(cells) == {number(None)}:
            continue
        if name in INTEGRITY_LABELS and not has_integrity_to_tell(run):
            continue
        heading = text.removesuffix(" (share)") if name == "held_through_loss" else text
        rows.append(Row(heading, _PUBLISHED.get(name, ""), cells))
        if name in ("mean_nees", "mean_nis"):
            rows.append(Row(f"  verdict on {text[5:]}", "", nees_verdicts if name == "mean_nees" else nis_verdicts))
    rows.append(Row("Within requirement from (min)", "", settled))
    return [*rows, Row("Run time (s)", "", [significant(seconds, 2) for seconds in run.filter_seconds.values()])]


def _within_from(run: Outcome, label: str) -> str:
    """In minutes."""
    judged = run._errors(label).get(run.scenario.requirement_on)
    if judged is None:
        return number(None)
    within = np.abs(judged.whole_ns).max(axis=1) <= run.scenario.requirement_ns
    first = np.flatnonzero(~within).max(initial=-1) + 1
    return "never" if first == len(within) else number(first * run.scenario.step_s / 60.0)


def _cell(metrics: Metrics, name: str, requirement_ns: float) -> str:
    if name == "time_to_alert_s" and metrics.anomalies_missed:
        return "never"
    return number(getattr(metrics, name), name, requirement_ns)


def run_rows(run: Outcome) -> list[Row]:
    """What does not depend on the filter."""
    sigma_ns = run.observations.passes.sigma_ns
    rows = [
        ("Satellites", "66", str(len(run.observations.satellites))),
        ("Adjustments", "148", f"{len(run.truth.adjustments.epoch):,}"),
    ]
    if len(sigma_ns):
        formal = "–".join(significant(each, 2) for each in np.percentile(sigma_ns, [1, 99]))
        rows += [("Passes", "", f"{len(sigma_ns):,}"), ("Formal error of a pass (ns)", "25–45", formal)]
    if run.observations.onboard:
        rows.insert(1, ("  with a GNSS receiver", "", str(len(run.observations.onboard.satellite))))
    return [Row(label, published, [cell] * len(run.metrics)) for label, published, cell in rows]


# Iridium's timing service against UTC(NIST), at Boulder: by the receiver's oscillator, its largest error.
_NIST_LARGEST = {"ocxo": "under 200", "rubidium": "under 75; later, under 40"}
_NIST_NOTE = (
    "NIST measured Iridium's commercial timing service (Johnson, Novick and Lombardi, ION paper 11801; later, over 40 "
    "days, Johnson and Novick), whose signal and ground segment are not the paper's. Nothing here is fitted to it."
)


class Part(NamedTuple):
    """One section of the report."""

    name: str
    title: str
    sentences: list[str]
    rows: list[list[str]]  # headings first
    text_columns: int
    note: str
    details: dict[str, list[list[str]]]  # folded tables, by title


def timings(run: Outcome) -> Iterator[tuple[Receiver, str, Timing]]:
    """With the label of each one's filter."""
    for receiver in run.scenario.users.receivers:
        for label, found in run._assessments.items():
            if found.service.receivers:
                yield receiver, label, found.service.receivers[receiver.title]


def positionings(run: Outcome) -> dict[str, Positioning]:
    return {label: each.service.positioning for label, each in run._assessments.items() if each.service.positioning}


def time_scales(run: Outcome) -> dict[str, TimeScale]:
    return {label: each.time_scale for label, each in run._assessments.items() if each.time_scale}


def asked_parts(run: Outcome) -> list[Part]:
    """Those that the scenario asks for."""
    scenario = run.scenario
    asked = (
        (scenario.users.receivers, _timing),
        (scenario.users.positioning, _position),
        (scenario.time_scale, _scale),
    )
    return [part(run) for wanted, part in asked if wanted]


def _timing(run: Outcome) -> Part:
    rows = [["Receiver", "Filter", "Largest error (ns)", "2σ (ns)", "MTIE (ns)", "Longest gap (s)", *MASKS]]
    sentences = []
    for receiver, label, timing in timings(run):
        sizes = [timing.largest_ns, 2.0 * timing.rms_ns, float(timing.mtie.size_ns[-1])]
        verdicts = ["meets" if timing.meets(name) else "misses" for name in MASKS]
        gap = f"{timing.longest_gap_s:,.0f}"
        rows.append([f"{receiver.title} ({receiver.clock})", label, *map(significant, sizes), gap, *verdicts])
        sentences.append(_timing_sentence(receiver, label, timing))
    timing = next(timings(run))[2]
    tdev = f"TDEV, which needs a record of 12 τ, to {timing.tdev.tau_s[-1]:,.0f} s" if len(timing.tdev.tau_s) else ""
    note = (
        f"The masks are those of ITU-T G.8272 and G.8272.1. This run supports MTIE from τ = {run.scenario.step_s} s to "
        f"{timing.mtie.tau_s[-1]:,.0f} s, and {tdev or 'no TDEV'}. A verdict says nothing of other τ."
    )
    published = _beside_nist(run)
    details = {"Beside NIST's measurements at Boulder": published} if len(published) > 1 else {}
    return Part(
        "timing", "Timing receivers", sentences, rows, 2, " ".join([note, *[_NIST_NOTE] * bool(details)]), details
    )


def _timing_sentence(receiver: Receiver, label: str, timing: Timing) -> str:
    text = f"With {label}, {receiver.title} keeps time within {nanoseconds(timing.largest_ns)}."
    if not timing.tracking_share:
        text += " It NEVER has a usable satellite in view, so that is its own oscillator's error."
    if met := [name for name in MASKS if timing.meets(name)]:
        text += f" It meets {' and '.join(met)}."
    if missed := next((name for name in MASKS if name not in met), None):
        limit, ratio = max(timing.over_mask(missed).items(), key=lambda item: item[1])
        text += f" It misses {missed}: its {limit} reaches {beside(ratio, 1.0, 2)} times the limit."
    cells = code_cells(timing.largest_ns)
    return f"{text} Given that time, a GPS receiver must search {cells:,} of the {GPS_CODE_CELLS:,} C/A code cells."


def _beside_nist(run: Outcome) -> list[list[str]]:
    rows = [["Receiver", "Figure", "Simulated (ns)", "NIST (ns)"]]
    for receiver, label, timing in timings(run):
        at_boulder = receiver.site.casefold() == "boulder"
        if run.scenario.constellation.is_iridium and at_boulder and receiver.clock in _NIST_LARGEST:
            name = f"{receiver.title} ({receiver.clock}), with {label}"
            rows.append([name, "Largest error", significant(timing.largest_ns), _NIST_LARGEST[receiver.clock]])
            if receiver.clock == "rubidium":
                rows.append([name, "MTIE", significant(timing.mtie.size_ns[-1]), "later, under 80"])
                at_a_day = timing.tdev.size_ns[np.abs(timing.tdev.tau_s - 86400.0) < run.scenario.step_s]
                ours = significant(at_a_day[0]) if len(at_a_day) else "needs 12 days"
                rows.append([name, "TDEV at a day", ours, "later, about 6"])
    return rows


def _position(run: Outcome) -> Part:
    sizes = ["Ranging error (m)", "Clocks (m)", "Orbits (m)", "Between satellites (m)"]
    rows = [["Filter", *sizes, "Position, median (m)", "Position, 95 % (m)"]]
    sentences = []
    note = ""
    for label, each in positionings(run).items():
        median_m = each.position_level_m(0.5)
        cells = [each.ranging_error_m, each.clock_part_m, each.orbit_part_m, each.between_satellites_m]
        rows.append([label, *map(number, [*cells, median_m, each.position_level_m(0.95)])])
        fixes = "Four satellites are never in view, so no one epoch gives a position."
        if median_m is not None:
            fixes = (
                f"Four satellites are in view at {beside(100.0 * each.fix_share, 100.0, 2)} % of places and times, "
                f"and there the median position error is {significant(median_m)} m."
            )
        sentences.append(f"With {label}, the ranging error is {significant(each.ranging_error_m)} m rms. {fixes}")
        note = (
            "These are of the signal in space: the broadcast clocks and ephemeris, without a receiver's noise or the "
            f"atmosphere. At this height and mask, a radial orbit error has a weight of {each.radial_weight:.3f}, and "
            f"each other axis {each.transverse_weight:.3f}. An error that all clocks share does not move a position."
        )
    sentences = sentences or ["No usable satellite transmits after settling, so there is no ranging error."]
    return Part("position", "Ranging and position", sentences, rows if len(rows) > 1 else [], 1, note, {})


def _scale(run: Outcome) -> Part:
    scales = time_scales(run)
    one = next(iter(scales.values()))
    rows = [["τ (s)", *(f"ADEV with {label}" for label in scales), "Best clock", "Ideal ensemble", "Links' noise"]]
    for index, tau_s in enumerate(one.tau_s):
        curves = [*(each.scale.adev for each in scales.values()), one.best_clock.adev, one.ideal.adev, one.link_adev]
        rows.append([f"{tau_s:,.0f}", *("–" if each is None else f"{each[index]:.2e}" for each in curves)])
    note = (
        f"From {one.hours[0]:.3g} to {one.hours[1]:.3g} h{'' if one.referenced else ', with no reference'}. "
        "The scale is the mean of the satellites' corrected clocks, against true time. The ideal ensemble weights each "
        "clock by its inverse Allan variance at each τ. The links support a τ if their noise is under half its ADEV."
    )
    sentences = [_scale_sentence(label, each) for label, each in scales.items()]
    details = {f"Each clock's weight with {label}": _weight_rows(run, each) for label, each in scales.items()}
    return Part("time_scale", "The system's time scale", sentences, rows, 1, note, details if one.weights else {})


def _scale_sentence(label: str, scale: TimeScale) -> str:
    ideal = scale.ideal.adev[-1]
    text = f"With {label}, the scale's ADEV at {scale.tau_s[-1]:,.0f} s is {scale.scale.adev[-1]:.2e}, "
    text += f"against {ideal:.2e} for the ideal ensemble and {scale.best_clock.adev[-1]:.2e} for the best clock."
    if scale.referenced:
        text += " It has a reference, and follows that, so it may be better or worse than its clocks."
    elif scale.link_adev is None:
        text += " Links do not join the whole fleet, so no filter could form that ensemble."
    elif scale.over_ideal is None:
        text += " The links' noise hides that ensemble at every τ of this run."
    else:
        first_s = scale.tau_s[scale.supported][0]
        ratio = significant(scale.over_ideal)
        text += f" From {first_s:,.0f} s, where the links support it, it is at most {ratio} times the ideal."
    return text + ("" if scale.weights else " The run is too short to fit each clock's weight.")


def _weight_rows(run: Outcome, scale: TimeScale) -> list[list[str]]:
    if not (weights := scale.weights):
        return []
    return [["SV", f"Fitted, at {counted(round(weights.tau_s), 'second')}", "Ideal"]] + [
        [sv, f"{weights.fitted[index]:.3f} ± {weights.standard_error[index]:.3f}", f"{weights.ideal[index]:.3f}"]
        for index, sv in enumerate(run.observations.satellites)
    ]


_HOUR_S = 3600.0


def blind_spots(run: Outcome) -> list[str]:
    found = [_transmitters(run), _common_ramp(run), _references(run), _clocks(run), _links(run)]
    return [each for each in found if each]


def waits_s(seen: Flags, step_s: float) -> Floats:
    """(epoch, satellite) the time to the next epoch at which `seen` holds; infinite if there is none."""
    epochs = np.arange(len(seen), dtype=float)[:, None]
    next_seen = np.minimum.accumulate(np.where(seen, epochs, np.inf)[::-1], axis=0)[::-1]
    return (next_seen - epochs) * step_s


def _span(time_s: float) -> str:
    if time_s < 120.0:
        return f"{time_s:.0f} s"
    return f"{time_s / 60.0:.0f} min" if time_s < 2.0 * _HOUR_S else f"{time_s / _HOUR_S:.1f} h"


def _longest_gap_s(seen: Flags, step_s: float) -> float:
    """The end of the run counts as a sight, so the true gap may be longer."""
    return float(waits_s(np.vstack([seen[:-1], np.ones_like(seen[-1])]), step_s).max())


def _transmitters(run: Outcome) -> str:
    observations = run.observations
    downlinks = observations.downlinks
    if not len(downlinks.time_s):
        return "A fault in a transmitter is never seen: only a station hears one, and here none does."
    heard = np.zeros(run.truth.signal_ns.shape, bool)
    heard[np.ceil(downlinks.time_s / observations.step_s).astype(int), downlinks.satellite] = True
    median_s = float(np.quantile(waits_s(heard, observations.step_s), 0.5, method="lower"))
    text = "A fault in a transmitter is unseen until that satellite's next pass over a station. "
    if math.isinf(median_s):
        text += "Most of the time, none follows within this run."
    else:
        longest_s = _longest_gap_s(heard, observations.step_s)
        text += f"The median wait is {_span(median_s)}, and the longest in this run is {_span(longest_s)}."
    if unheard := int(np.sum(~heard.any(axis=0))):
        text += f" No station ever hears {counted(unheard, 'satellite')}."
    return text


def ensemble_wander_ns_per_hour(run: Outcome) -> float:
    """1σ change of rate, from one hour to the next, of the best mean of the satellites' clocks.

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


def _common_ramp(run: Outcome) -> str | None:
    if not run.truth.referenced.any():
        return None
    return (
        "A slow ramp common to every reference, such as an error in GNSS time itself, passes whole into every "
        "satellite's time. Only clocks can contradict it. By their design figures, the rate of the satellites' "
        f"best mean changes by {significant(ensemble_wander_ns_per_hour(run), 2)} ns an hour from one hour to "
        "the next (1σ), so the start of a ramp under a few times that looks like their own wander."
    )


def _references(run: Outcome) -> str | None:
    observations = run.observations
    stations = len(np.unique(observations.downlinks.station))
    receivers = len(observations.onboard.satellite) if observations.onboard else 0
    if stations + receivers == 0:
        return "With no reference, a fault that moves every clock together is never seen."
    if stations + receivers == 1:
        return "With one reference, a fault in it cannot be told from every clock moving together."
    if stations + receivers == 2:
        return "With two references, a slow fault in one shows as a disagreement, but not which of them is wrong."
    if not stations:
        return "With no station, spoofing of every receiver cannot be told from every clock moving together."
    return "A fault common to every station cannot be told from one common to every transmitter."


def _clocks(run: Outcome) -> str | None:
    measured = measured_satellites(run.observations)[1:]
    if not measured.any():
        return "No link or receiver measures any clock, so a clock's fault is seen no sooner than a transmitter's."
    if measured.all():
        return None
    longest_s = _longest_gap_s(measured, run.observations.step_s) + run.observations.step_s
    return (
        "A fault in a clock is unseen until a link, its receiver or a station next measures it. "
        f"Here a satellite goes up to {_span(longest_s)} with neither of the first two."
    )


def _links(run: Outcome) -> str | None:
    topology = run._geometry.topology
    available = availability_of(run.scenario, run._geometry)
    witnesses = np.zeros(run.truth.signal_ns.shape[::-1], int)
    for ends in (topology.satellite_a, topology.satellite_b):
        np.add.at(witnesses, ends, available.link_working)
    alone = witnesses == 1
    alone[available.receivers] &= ~available.receiver_gnss
    if not alone.any():
        return None
    return (
        f"For {significant(100.0 * alone.mean(), 2)} % of the time a satellite has one link and no receiver. "
        "A fault in that link then looks like one in its clock, until its next pass or link."
    )
