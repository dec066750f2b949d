"""The report of one run, and the list of its figures."""

from collections.abc import Callable
from functools import partial

import numpy as np

from estimator.files.output import OutputFolder
from estimator.report.style import Plate, house_style
from estimator.support.errors import InputError, quote, suggest
from igps_sim.pipeline import Outcome, late_warnings
from igps_sim.report import plots
from igps_sim.report.bound_pages import run_distances
from igps_sim.report.run import filter_figures, findings, system_figures
from igps_sim.report.run.findings import best_filter
from igps_sim.report.run.stanford import stanford
from igps_sim.report.system import scenario_lines

Views = dict[str, Callable[[], Plate | None]]  # by name; a view with nothing to show gives None

# For each figure with a counterpart in the paper: its number there, and the name of its file.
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


def write_run_page(output: OutputFolder, run: Outcome, scenario_text: str, figures: str) -> None:
    best, paper, numbered = best_filter(run), _paper_filter(run), run.scenario.is_papers_system
    distances = run_distances(run)
    drawn = {section: _drawn(views) for section, views in _optional(run, best).items()} | {
        "stanford": _drawn({"stanford": partial(stanford, run)}) if findings.has_integrity_findings(run) else [],
        "filters": _drawn(_of_filters(run)),
        "system": _drawn(_of_system(run), numbered),
        "best": _drawn(_of_one_filter(run, best), numbered and best == paper),
        "paper": _drawn(_of_one_filter(run, paper), numbered, "paper_") if paper != best else [],
    }
    plots.write_report(
        output,
        "run.html",
        [*distances.plates, *(each for section in drawn.values() for each in section)],
        figures,
        run=run,
        scenario_text=scenario_text,
        system=scenario_lines(run.scenario, run._inputs, run),
        warnings=late_warnings(run.scenario, run._whole.geometry, run._whole.observations),
        findings=findings,
        distances=distances,
        drawn=drawn,
        paper=paper,
    )


def _optional(run: Outcome, label: str) -> dict[str, Views]:
    """The figures of each section that a scenario must ask for."""
    return {
        "timing": {"user_time": partial(system_figures.time_error, run), "masks": partial(system_figures.masks, run)},
        "position": {"position": partial(system_figures.position_map, run, label)},
        "time_scale": {
            "time_scale": partial(system_figures.time_scale, run),
            "clock_weights": partial(system_figures.clock_weights, run, label),
        },
    }


def draw(run: Outcome, name: str, label: str | None) -> Plate:
    """Draw one figure of the report, by its name or the name of its file."""
    if label is not None and label not in run.estimates:
        raise InputError(f"this run has no filter {quote(label)}. {suggest(label, run.estimates)}")
    for plain_name, (_, file) in _IN_THE_PAPER.items():
        if name == file:
            name, label = plain_name, label or _paper_filter(run)
    views = _of_filters(run) | _of_system(run) | _of_one_filter(run, label or best_filter(run))
    for section in _optional(run, label or best_filter(run)).values():
        views |= section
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
        "exceedance": partial(plots.exceedance, run),
        "users": partial(plots.ageing, run),
    }


def _of_system(run: Outcome) -> Views:
    satellites = _typical_and_unstable(run)
    return {
        "map": partial(plots.system_map, run),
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
