"""One run's filters side by side, as text."""

from typing import NamedTuple

import numpy as np

from igps_sim.pipeline import Outcome
from igps_sim.report.labels import INTEGRITY_LABELS, METRIC_LABELS, number, significant
from igps_sim.report.run.integrity import has_integrity_to_tell
from igps_sim.scoring.errors import KINDS
from igps_sim.scoring.metrics import Metrics, consistency

_LEADING = (
    "signal_error_2sigma_ns",
    "max_signal_error_ns",
    "holdover_hours",
    "error_at_end_of_loss_ns",
    "mean_nees",
    "broadcast_error_2sigma_ns",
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
