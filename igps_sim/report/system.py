"""What system a report is about, in a few lines."""

import math
from collections import Counter
from collections.abc import Iterator

from estimator.support.timescale import utc_text
from igps_sim.clocks.satellites import clocks_of
from igps_sim.geometry.availability import choose_receivers
from igps_sim.geometry.layout import fleet_of
from igps_sim.orbits.fleet import Fleet
from igps_sim.report.labels import counted, percent, requirement_text
from igps_sim.scenario.clocks import NOISE_TERMS, Override
from igps_sim.scenario.faults import FAULT_NAMES
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import altitude_km
from igps_sim.scoring.errors import KINDS
from igps_sim.study.plan import Plan

_MOST_SPANS_NAMED = 3
_MOST_SATELLITES_NAMED = 6
_OSCILLATORS = {
    None: "crystal oscillators",
    "tcxo": "temperature-compensated crystals",
    "ocxo": "ovenised crystals",
    "uso": "ultra-stable crystals",
    "csac": "chip-scale atomic clocks",
    "rubidium": "rubidium clocks",
    "maser": "hydrogen masers",
}


def scenario_lines(scenario: Scenario, inputs: Inputs) -> dict[str, str]:
    """From the design alone."""
    fleet = fleet_of(scenario, inputs)
    steering = scenario.clocks.adjustments
    adjusted = f"adjusted every {steering.interval_hours:g} h or sooner"
    share = scenario.requirement_share
    kind = KINDS[scenario.requirement_on]
    errors = f"every {kind.words}" if share == 1.0 else f"{percent(share)} of {kind.plural}"
    lines = {
        "Fleet": _fleet(fleet),
        "Clocks": clocks_line(scenario, fleet, adjusted),
        "Links": _possible_links(scenario, fleet),
        "Reference": _reference(scenario, fleet),
        "Faults": "; ".join(_faults(scenario)) + ".",
        "Requirement": f"{errors} within {requirement_text(scenario.requirement_ns)}.",
        "Run": f"{scenario.duration_hours:g} h from {utc_text(fleet.start_gps_s)}{after_warm_up(scenario)}.",
    }
    return {name: text[0].upper() + text[1:] for name, text in lines.items() if text != "."}


def study_lines(plan: Plan) -> dict[str, str]:
    """A line that is not the same in every case is given for the first."""
    every = [scenario_lines(case.scenario, plan.inputs) for case in plan.cases]
    lines = {}
    for name in dict.fromkeys(name for each in every for name in each):
        texts = [each.get(name, "None.") for each in every]
        lines[name] = texts[0] if len(set(texts)) == 1 else f"{texts[0]} That is case 0; others differ."
    varied = dict.fromkeys([*(key for case in plan.cases for key in case.values), *plan.study.draw])
    return lines | ({"Varied": f"{', '.join(varied)}."} if varied else {})


def _fleet(fleet: Fleet) -> str:
    heights_km = [altitude_km(orbit.no_kozai * 1440.0 / math.tau) for orbit in fleet.orbits.values()]
    heights = " to ".join(dict.fromkeys(f"{round(each(heights_km), -1):,.0f}" for each in (min, max)))
    return (
        f"{counted(len(fleet.orbits), 'satellite')} in {counted(len(fleet.planes), 'plane')}, about {heights} km high."
    )


def after_warm_up(scenario: Scenario) -> str:
    return f", after a warm-up of {scenario.warm_up_hours:g} h" if scenario.warm_up_hours else ""


def clocks_line(scenario: Scenario, fleet: Fleet, adjusted: str) -> str:
    clocks = clocks_of(scenario, fleet)
    kind = _OSCILLATORS[clocks.type]
    if clocks.record:
        kind = "a measured clock, replayed"
    elif clocks.adev_points or not set(NOISE_TERMS) <= set(clocks.inherited):
        kind = "oscillators of the stability given"
    if clocks.steering:
        adjusted = f"steered every {clocks.steering.interval_s:g} s from a filter's estimates"
    elif not clocks.adjustments.enabled:
        adjusted = "left to run free"
    elif clocks.adjustments.told:
        adjusted += ", by commands that the filters receive"
    text = f"{kind[0].upper()}{kind[1:]}, {adjusted}."
    others = {
        sv: _override(own) + ("" if clocks.is_told(sv) else ", which filters are not told")
        for sv, own in clocks.overrides.items()
        if own.given and sv in fleet.orbits
    }
    for what, count in Counter(others.values()).items():
        named = "SV " + ", ".join(sv for sv in others if others[sv] == what)
        text += f" On {named if count <= _MOST_SATELLITES_NAMED else counted(count, 'satellite')}: {what}."
    return text


def _override(own: Override) -> str:
    if own.record:
        return "a measured clock"
    if own.built_in:
        return "a less stable one"
    if own.type:
        return _OSCILLATORS[own.type] + " with other figures" * (len(own.given) > 1)
    return "other figures"


def _possible_links(scenario: Scenario, fleet: Fleet) -> str:
    in_plane = len(fleet.orbits) > len(fleet.planes)
    text = links_line(scenario, in_plane, scenario.crosslinks.cross_plane and len(fleet.planes) > 1)
    return text.replace("Satellites compare", "Neighbours in sight compare")


def links_line(scenario: Scenario, in_plane: bool, cross_plane: bool) -> str:
    links = scenario.crosslinks
    kinds = [f"within planes ({links.in_plane_noise_ns:g} ns of noise)"] if in_plane else []
    kinds += [f"across planes ({links.cross_plane_noise_ns:g} ns of noise)"] if cross_plane else []
    every_s = scenario.link_turns * scenario.step_s
    return f"Satellites compare clocks {' and '.join(kinds)} every {every_s} s." if kinds and links.enabled else "None."


def _reference(scenario: Scenario, fleet: Fleet) -> str:
    stations = scenario.stations
    parts = []
    if stations:
        parts.append(f"{counted(len(stations), 'station')}, {sum(each.calibrated for each in stations)} calibrated")
    if carriers := len(choose_receivers(fleet, scenario.onboard_gnss.share)):
        parts.append(f"GNSS receivers on {counted(carriers, 'satellite')}")
    return f"{'; '.join(parts) or 'none: nothing ties the fleet to true time'}."


def _faults(scenario: Scenario) -> Iterator[str]:
    for text, spans in scenario.faults.hours(scenario.duration_hours).items():
        named = " and ".join(f"from {start:g} to {stop:g} h" for start, stop in spans)
        if text == FAULT_NAMES["anomalies"] and len(spans) <= _MOST_SPANS_NAMED:
            failing = [each for each in scenario.faults.anomalies if each.start_hours < scenario.duration_hours]
            text += f" of {' and '.join(each.subject for each in failing)},"
        yield f"{text} {named if len(spans) <= _MOST_SPANS_NAMED else counted(len(spans), 'time')}"
    for text, outliers in (
        ("crosslink", scenario.faults.crosslink_outliers),
        ("downlink", scenario.faults.downlink_outliers),
    ):
        if outliers.fraction:
            yield f"gross errors in {percent(outliers.fraction)} of {text} samples"
