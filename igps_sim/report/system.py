"""The few lines at the top of a report that describe the system. Their words are in templates/system_text.html."""

import math
from collections import defaultdict

import numpy as np
from markupsafe import Markup

from estimator.support.timescale import utc_text
from igps_sim.clocks.satellites import clocks_of
from igps_sim.geometry.availability import choose_receivers
from igps_sim.geometry.layout import fleet_of
from igps_sim.pipeline import Outcome
from igps_sim.report.labels import capitalised, prose
from igps_sim.scenario.clocks import NOISE_TERMS
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import altitude_km
from igps_sim.study.plan import Plan


def scenario_lines(scenario: Scenario, inputs: Inputs, run: Outcome | None = None) -> dict[str, Markup]:
    """The lines by heading. With a `run`, they give the links and adjustments that it had, and not those planned."""
    text, fleet = prose("system_text.html"), fleet_of(scenario, inputs)
    clocks = clocks_of(scenario, fleet)
    overrides = defaultdict(list)
    for sv, own in clocks.overrides.items():
        if own.given and sv in fleet.orbits:
            overrides[text.override(own, clocks.is_told(sv))].append(sv)
    has_own_stability = clocks.adev_points or not set(NOISE_TERMS) <= set(clocks.inherited)
    in_plane = len(fleet.orbits) > len(fleet.planes)
    cross_plane = scenario.crosslinks.cross_plane and len(fleet.planes) > 1
    if run:
        links = run.observations.crosslinks
        kinds = set(links.cross_plane[np.isfinite(links.offset_ns).any(axis=0)])
        in_plane, cross_plane = False in kinds, True in kinds
    heights_km = [altitude_km(orbit.no_kozai * 1440.0 / math.tau) for orbit in fleet.orbits.values()]
    lines = {
        "Fleet": text.fleet(fleet, heights_km),
        "Clocks": text.clocks(clocks, has_own_stability, overrides, run),
        "Links": text.links(scenario, in_plane, cross_plane, run),
        "Reference": text.reference(scenario.stations, len(choose_receivers(fleet, scenario.onboard_gnss.share))),
        "Faults": text.faults(scenario),
        "Requirement": "" if run else text.requirement(scenario),  # a run's verdict states it
        "Run": text.duration(scenario, utc_text(fleet.start_gps_s), run),
    }
    return {name: Markup(capitalised(" ".join(html.split()))) for name, html in lines.items() if html.strip()}


def study_lines(plan: Plan) -> dict[str, Markup]:
    """The lines of a study. A line that differs between cases is given for case 0."""
    text = prose("system_text.html")
    every = [scenario_lines(case.scenario, plan.inputs) for case in plan.cases]
    names = dict.fromkeys(name for each in every for name in each)
    lines = {name: text.of_cases([each.get(name) for each in every]) for name in names}
    varied = dict.fromkeys([*(key for case in plan.cases for key in case.values), *plan.study.draw])
    return lines | ({"Varied": text.varied(varied)} if varied else {})
