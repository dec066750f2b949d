"""The user on the ground and the time scale, in sentences and rows of text."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from igps_sim.pipeline import Outcome
from igps_sim.report.labels import beside, counted, nanoseconds, number, significant
from igps_sim.scenario.users import Receiver
from igps_sim.scoring.time_scale import TimeScale
from igps_sim.users.masks import MASKS
from igps_sim.users.positioning import Positioning
from igps_sim.users.timing import GPS_CODE_CELLS, Timing, code_cells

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
