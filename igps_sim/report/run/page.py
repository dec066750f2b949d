"""The report of one run, and the list of its figures."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from estimator.files.output import OutputFolder
from estimator.report.style import Plate, house_style, write_page
from estimator.support.errors import InputError, quote, suggest
from igps_sim.pipeline import Outcome, late_warnings
from igps_sim.report import plots as user_figures
from igps_sim.report.bound_pages import run_distances
from igps_sim.report.labels import caveat_statements
from igps_sim.report.plots import system_map
from igps_sim.report.run import filter_figures, system_figures
from igps_sim.report.run.findings import (
    asked_parts,
    best_filter,
    blind_spots,
    leading_rows,
    limits,
    system_lines,
    table_rows,
    verdicts,
)
from igps_sim.report.run.integrity import integrity
from igps_sim.report.run.stanford import stanford

Views = dict[str, Callable[[], Plate | None]]  # by name; a view with nothing to show gives None

# The number of each counterpart in the paper, and its file.
_IN_THE_PAPER = {
    "stability": (1, "fig01_stability"),
    "pass": (3, "fig03_pass"),
    "crosslinks": (4, "fig04_crosslinks"),
    "clock": (5, "fig05_clock"),
    "unstable_clock": (6, "fig06_clock"),
    "iridium": (7, "fig07_iridium"),
    "steps": (8, "fig08_steps"),
    "residuals": (9, "fig09_residuals"),
    "plane": (10, "fig10_plane"),
    "cross_plane": (11, "fig11_cross_plane"),
    "jumps": (12, "fig12_jumps"),
}


class Section(NamedTuple):
    title: str
    plates: list[Plate]


def sections(run: Outcome) -> list[Section]:
    best, paper, numbered = best_filter(run), _paper_filter(run), run.scenario.is_papers_system
    found = [
        Section("Filters against truth", _drawn(_of_filters(run))),
        Section("The system", _drawn(_of_system(run), numbered)),
    ]
    for label in dict.fromkeys([best, paper]):
        plates = _drawn(_of_one_filter(run, label), numbered and label == paper, "paper_" * (label != best))
        found.append(Section(f"Results of the filter “{label}”", plates))
    return found


def integrity_plates(run: Outcome) -> list[Plate]:
    return _drawn({"stanford": partial(stanford, run)})


def asked_plates(run: Outcome) -> dict[str, list[Plate]]:
    """By the part of the report that a scenario must ask for."""
    return {part: _drawn(views) for part, views in _asked_for(run, best_filter(run)).items()}


def _asked_for(run: Outcome, label: str) -> dict[str, Views]:
    return {
        "timing": {
            "user_time": partial(system_figures.time_error, run),
            "masks": partial(system_figures.masks, run),
        },
        "position": {"position": partial(system_figures.position_map, run, label)},
        "time_scale": {
            "time_scale": partial(system_figures.time_scale, run),
            "clock_weights": partial(system_figures.clock_weights, run, label),
        },
    }


def draw(run: Outcome, name: str, label: str | None) -> Plate:
    if label is not None and label not in run.estimates:
        raise InputError(f"this run has no filter {quote(label)}. {suggest(label, run.estimates)}")
    for plain_name, (_, file) in _IN_THE_PAPER.items():
        if name == file:
            name, label = plain_name, label or _paper_filter(run)
    views = _of_filters(run) | _of_system(run) | _of_one_filter(run, label or best_filter(run))
    for asked in _asked_for(run, label or best_filter(run)).values():
        views |= asked
    views["stanford"] = partial(stanford, run)
    views["bound"] = lambda: next(iter(run_distances(run).plates), None)
    if name not in views:
        raise InputError(f"this run has no figure {quote(name)}. {suggest(name, views)}")
    for each in _drawn({name: views[name]}):
        return each
    raise InputError(f"this run has nothing to show in the figure {quote(name)}.")


def _paper_filter(run: Outcome) -> str:
    return next((each.title for each in run.scenario.filters if each.name == "paper"), best_filter(run))


def _drawn(views: Views, numbered: bool = False, prefix: str = "") -> list[Plate]:
    plates = []
    for name, view in views.items():
        with house_style():
            each = view()
        if each and numbered and name in _IN_THE_PAPER:
            number, file = _IN_THE_PAPER[name]
            plates.append(each._replace(name=file, title=f"Fig. {number}. {each.title}"))
        elif each:
            plates.append(each._replace(name=prefix + name))
    return plates


def _of_filters(run: Outcome) -> Views:
    return {
        "error": partial(filter_figures.errors, run, _failed_or_typical(run)),
        "common_error": partial(filter_figures.common_and_between, run),
        "convergence": partial(filter_figures.convergence, run),
        "station_biases": partial(filter_figures.station_biases, run),
        "exceedance": partial(user_figures.exceedance, run),
        "users": partial(user_figures.ageing, run),
    }


def _of_system(run: Outcome) -> Views:
    satellites = _typical_and_unstable(run)
    return {
        "map": partial(system_map, run),
        "stability": partial(system_figures.stability, run, satellites),
        "steering": partial(system_figures.steering, run, satellites[0]),
        "pass": partial(system_figures.one_pass, run),
        "crosslinks": partial(system_figures.crosslinks, run, satellites[0]),
    }


def _of_one_filter(run: Outcome, label: str) -> Views:
    satellites = _typical_and_unstable(run)
    views: Views = {
        name: partial(filter_figures.one_clock, run, label, satellite)
        for name, satellite in zip(("clock", "unstable_clock"), satellites, strict=False)
    }
    views |= {
        "iridium": partial(filter_figures.against_iridium, run, label),
        "steps": partial(filter_figures.steps, run, label),
        "residuals": partial(filter_figures.residuals, run, label),
        "plane": partial(filter_figures.last_plane, run, label),
    }
    links = run.scenario.crosslinks
    if links.enabled and not links.cross_plane and run._geometry.fleet.adjacent:
        contrast = filter_figures.CrossPlaneContrast(run, label, satellites[0])
        views |= {"cross_plane": contrast.whole, "jumps": contrast.jumps}
    return views


def _failed_or_typical(run: Outcome) -> int:
    failed = [sv for each in run.truth.anomalies if (sv := each.sv or each.sv_a)]
    return run.observations.satellites.index(failed[0]) if failed else _typical_and_unstable(run)[0]


def _typical_and_unstable(run: Outcome) -> list[int]:
    """The paper's SV 18 and 80, or else the clocks adjusted least and most."""
    names = run.observations.satellites
    order = np.argsort(np.bincount(run.truth.adjustments.satellite, minlength=len(names)), kind="stable")
    known = names if run.scenario.is_papers_system else ()
    chosen = [names.index(sv) if sv in known else int(order[end]) for sv, end in (("18", 0), ("80", -1))]
    return list(dict.fromkeys(chosen))


_NOTABLE_NOISE_FACTOR = 1.5


def write_run_page(output: OutputFolder, run: Outcome, scenario_text: str, figures: str) -> None:
    drawn, distances = sections(run), run_distances(run)
    asked = asked_plates(run)
    alerts = integrity(run)
    stanford = integrity_plates(run) if alerts else []
    least_stable = {
        name: (run.observations.satellites[int(each.clock_noise_factor.argmax())], float(each.clock_noise_factor.max()))
        for name, each in run.estimates.items()
        if each.clock_noise_factor is not None and each.clock_noise_factor.max() > _NOTABLE_NOISE_FACTOR
    }
    write_page(
        output,
        "igps_sim.report:run.html",
        [
            *(each for own in asked.values() for each in own),
            *stanford,
            *distances.plates,
            *(each for section in drawn for each in section.plates),
        ],
        figure_format=figures,
        title="Satellite clock estimation",
        scenario=run.scenario,
        scenario_text=scenario_text,
        summary=run.summary(),
        system=system_lines(run),
        verdicts=verdicts(run),
        warnings=late_warnings(run.scenario, run._whole.geometry, run._whole.observations),
        caveats=caveat_statements(run._loss_caveats),
        limits=limits(run),
        leading_rows=leading_rows(run),
        rows=table_rows(run),
        asked=asked_parts(run),
        asked_plates=asked,
        cites_paper=run.scenario.is_papers_system,
        distances=distances,
        integrity=alerts,
        blind_spots=blind_spots(run) if alerts else [],
        stanford=stanford,
        sections=drawn,
        planes=run._geometry.fleet.planes,
        least_stable=least_stable,
    )
