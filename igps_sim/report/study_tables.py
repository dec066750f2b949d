"""A study's summary as tables, for its report and its CSV files. A table with no data has only its headings."""

from collections.abc import Iterator
from typing import Any

from igps_sim.report.labels import (
    INTEGRITY_LABELS,
    METRIC_LABELS,
    TextTable,
    beside,
    capitalised,
    counted,
    key_label,
    number,
    percent,
    rate_text,
    setting_text,
    significant,
)
from igps_sim.scenario.fields import value_text
from igps_sim.scoring.errors import KINDS

Record = dict[str, Any]  # summary.json, or a part of it

CHANCE = "probability_of_meeting_requirement"
ANOMALY_METRICS = ["largest_unflagged_error_ns", "time_to_alert_s", "anomalies_missed"]
CASE_NAME = ""  # takes the place of a key along an axis that shows the names of the cases
HOLDOVER = "holdover_hours"
AT_END = "error_at_end_of_loss_ns"
BOUND_AT_END = "end_of_loss_2sigma_ns"


def results_of(summary: Record) -> Iterator[tuple[Record, str, Record]]:
    """Each case, with the label and the result of each of its filters."""
    return ((case, label, result) for case in summary["cases"] for label, result in case["filters"].items())


def level_name(summary: Record) -> str:
    """The name of the statistic that is compared with the requirement."""
    cases = summary["cases"]
    kinds = judged_kinds(summary)
    words = KINDS[kinds[0]].words if len(kinds) == 1 else "judged error"
    shares = {case["requirement_share"] for case in cases}
    if shares != {1.0}:
        return f"{words} at the {percent(*shares) if len(shares) == 1 else 'required'} level"
    if summary.get("method") != "covariance":
        return f"largest {words}"
    is_judged_by_2sigma = "judged_error_ns" not in cases[0]  # as in earlier releases
    return f"{words} (2σ)" if is_judged_by_2sigma else f"95 % limit on the largest {words}"


def level_heading(summary: Record) -> str:
    return f"{capitalised(level_name(summary))} (ns)"


def judged_kinds(summary: Record) -> list[str]:
    """The kinds of error that the cases' requirements apply to."""
    return list(dict.fromkeys(case.get("requirement_on", "signal") for case in summary["cases"]))


def leading_metrics(summary: Record) -> list[str]:
    """The holdover metrics, if any, and the judged error. If the cases differ only in another error, it is added."""
    leading = [name for kind in judged_kinds(summary) for name in (KINDS[kind].two_sigma, KINDS[kind].largest)]
    if not any(differs(summary, name) for name in leading):
        leading += [kind.two_sigma for kind in KINDS.values() if differs(summary, kind.two_sigma)][:1]
    measured = measured_metrics(summary)
    return [name for name in (HOLDOVER, AT_END) if name in measured] + leading


def differs(summary: Record, metric: str) -> bool:
    """Whether any case differs from case 0 in this metric, in any trial."""
    return any(
        not _is_nil(each) for *_, result in results_of(summary) if (each := result["paired_differences"].get(metric))
    )


def _is_nil(difference: Record) -> bool:
    return bool(difference["mean"] == 0.0 and not difference["sd"])


def measured_metrics(summary: Record) -> list[str]:
    return [
        name for name in METRIC_LABELS if any(result["metrics"][name]["trials"] for *_, result in results_of(summary))
    ]


def settings_of(case: Record, swept: list[str], along: str | None = None) -> list[str]:
    """The words that identify a case, without the key that a figure's axis runs `along`."""
    name = [case["name"]] if case["name"] and along != CASE_NAME else []
    return name + [setting_text(key, case["values"][key]) for key in swept if key != along]


def case_name(case: Record, swept: list[str]) -> str:
    return ", ".join(settings_of(case, swept)) or "as given"


def case_title(case: Record, swept: list[str]) -> str:
    return f"{case['case']}: {case_name(case, swept)}"


def cost_text(case: Record) -> str:
    return f"{case['cost']:,.10g}"


def with_interval(statistic: Record | None, metric: str = "", requirement_ns: float | None = None) -> str:
    if not statistic or statistic["mean"] is None:
        return "–"
    text, interval = number(statistic["mean"], metric, requirement_ns), statistic["interval"]
    return f"{text} ± {significant((interval[1] - interval[0]) / 2.0, 2)}" if interval else text


def _difference(statistic: Record | None) -> str:
    if not statistic:
        return "–"
    if _is_nil(statistic):
        return "none"
    low, high = statistic["interval"] or (0.0, 0.0)
    return f"{'+' if statistic['mean'] > 0.0 else ''}{with_interval(statistic)}{' *' if low * high > 0.0 else ''}"


def overview_rows(summary: Record, swept: list[str]) -> TextTable:
    return metric_rows(summary, swept, [*leading_metrics(summary), "mean_nees"])


def metric_rows(summary: Record, swept: list[str], metrics: list[str]) -> TextTable:
    rows = [["Case", "Filter", "Meets requirement (%)", *(METRIC_LABELS[name] for name in metrics)]]
    for case, label, result in results_of(summary):
        cells = [with_interval(result["metrics"][name], name, case["requirement_ns"]) for name in metrics]
        if HOLDOVER in metrics and result["metrics"]["held_through_loss"]["mean"]:  # it might have held for longer
            cells[metrics.index(HOLDOVER)] = f"≥ {cells[metrics.index(HOLDOVER)]}"
        rows.append([case_title(case, swept), label, _chance(result[CHANCE]), *cells])
    return rows


def _chance(statistic: Record) -> str:
    if statistic["mean"] is None:
        return "–"
    return "{} ({}–{})".format(
        *(beside(100.0 * each, 100.0, 2) for each in (statistic["mean"], *statistic["interval"]))
    )


def has_anomalies(summary: Record) -> bool:
    return "anomalies_missed" in measured_metrics(summary)


def integrity_rows(summary: Record, swept: list[str]) -> TextTable:
    rows = [["Case", "Filter", *INTEGRITY_LABELS.values()]]
    for case, label, result in results_of(summary) if has_anomalies(summary) else ():
        cells = {name: with_interval(result["metrics"][name], name) for name in INTEGRITY_LABELS}
        if result["metrics"]["anomalies_missed"]["mean"]:
            cells["time_to_alert_s"] = _partly_alerted(result.get("alerts"))
        rows.append([case_title(case, swept), label, *cells.values()])
    return rows


def risks_of(summary: Record) -> list[tuple[Record, str, Record]]:
    """The case, the filter and the measured integrity risk, wherever there is one."""
    return [
        (case, label, result["integrity"]) for case, label, result in results_of(summary) if result.get("integrity")
    ]


def risk_rows(summary: Record, swept: list[str]) -> TextTable:
    rates = {
        "risk_per_hour": "Risk per hour",
        "upper_limit": "95 % upper limit",
        "hazardous_per_hour": "Hazardous per hour",
        "target_per_hour": "Target",
    }
    rows = [["Case", "Filter", *rates.values(), "Availability (%)", "Trials needed"]]
    for case, label, risk in risks_of(summary):
        cells = [*(rate_text(risk[key]) for key in rates), beside(100.0 * risk["availability"], 100.0)]
        rows.append([case_title(case, swept), label, *cells, number(risk["trials_needed"])])
    return rows


def fault_name(fault: Record) -> str:
    return f"every {fault['part']} at once" if fault["together"] else f"a {fault['part']}"


def fault_rows(summary: Record, swept: list[str]) -> TextTable:
    """The contributions to each risk."""
    rows = [["Case", "Filter", "Fault", "Worst size", "Events", "Risk per hour", "95 % upper limit"]]
    for case, label, risk in risks_of(summary):
        free = risk["fault_free"]
        parts = [("none", "–", f"{free['events']:,} in {free['satellite_hours']:,.0f} h", free)]
        for fault in risk["by_fault"]:
            sizes = (fault["worst_step_ns"], "ns"), (fault["worst_ramp_ns_per_hour"], "ns per hour")
            size = ", ".join(f"{significant(value)} {unit}" for value, unit in sizes if value) or "not injected"
            events = f"{fault['trials_with_event']:,} in {counted(risk['trials'], 'trial')}"
            parts.append((fault_name(fault), size, events, fault))
        for *cells, part in parts:
            rates = rate_text(part["risk_per_hour"]), rate_text(part["upper_limit"])
            rows.append([case_title(case, swept), label, *cells, *rates])
    return rows


def _partly_alerted(alerts: Record | None) -> str:
    if alerts is None:  # an earlier release did not count them
        return "some never"
    never, times = alerts["trials_never_alerted"], alerts["time_s"]
    text = f"never in {never:,} of {never + times['trials']:,}"
    return f"{text}; others {with_interval(times)}" if times["trials"] else text


def paired_rows(summary: Record, swept: list[str]) -> TextTable:
    """Each case minus case 0. A star marks an interval that excludes zero."""
    paired = {name for *_, result in results_of(summary) for name, each in result["paired_differences"].items() if each}
    metrics = [name for name in leading_metrics(summary) if name in paired]
    return [["Case, minus case 0", "Filter", *(METRIC_LABELS[name] for name in metrics)]] + [
        [case_title(case, swept), label, *(_difference(result["paired_differences"].get(name)) for name in metrics)]
        for case, label, result in results_of(summary)
        if result["paired_differences"]
    ]


def pooled_rows(summary: Record, swept: list[str]) -> TextTable:
    """The percentiles of the pooled errors. A dagger marks one that is based on too few trials."""
    pools = [
        (case, label, kind, pool)
        for case, label, result in results_of(summary)
        for kind, pool in result["pooled"].items()
    ]
    shares = sorted({level["share"] for *_, pool in pools for level in pool["levels"]})
    rows = [["Case", "Filter and error", *(f"{percent(share)} (ns)" for share in shares), "Largest (ns)"]]
    for case, label, kind, pool in pools:
        cells = {
            each["share"]: beside(each["ns"], case["requirement_ns"]) + " †" * (not each["enough_trials"])
            for each in pool["levels"]
        }
        largest = beside(pool["largest_ns"], case["requirement_ns"])
        levels = [cells.get(share, "–") for share in shares]
        rows.append([case_title(case, swept), f"{label}, {kind.replace('_', ' ')}", *levels, largest])
    return rows


def solution_rows(summary: Record) -> TextTable:
    rows = [[key_label(summary["solution"]["key"]), level_heading(summary), "Interval (ns)", "Meets requirement"]]
    for each in summary["solution"]["tried"]:
        ends = " to ".join(map(significant, each["interval"])) if each["interval"] else "–"
        size = beside(each["error_ns"], each["requirement_ns"])
        rows.append([f"{each['value']:g}", size, ends, "yes" if each["meets"] else "no"])
    return rows


def cost_rows(summary: Record, swept: list[str]) -> TextTable:
    """The cases of a study by trials, in order of cost."""
    rows = [["Case", "Filter", "Cost", level_heading(summary), "Meets requirement", "Pareto front"]]
    for case in sorted(summary["cases"], key=lambda case: case["cost"]):
        error = number(case["judged_error_ns"], "judged_error_ns", case["requirement_ns"])
        verdicts = map(number, (case["meets_requirement"], case["case"] in summary["pareto_front"]))
        rows.append([case_title(case, swept), case["filter"] or "–", cost_text(case), error, *verdicts])
    return rows


def end_value(end: Record) -> str:
    """The value of a drawn key at one end of its range."""
    return f"{end['value']:.3g}" if isinstance(end["value"], float) else value_text(end["value"])


def sensitivity_rows(summary: Record, swept: list[str]) -> TextTable:
    several = len(summary["cases"]) > 1
    first = "Case and filter" if several else "Filter"
    rows = [[first, "Drawn key", "Variance explained (%)", "Mean error at one end (ns)", "At the other end (ns)"]]
    for case, label, result in results_of(summary):
        keys = (result.get("sensitivity") or {}).get("keys", [])
        for key in keys:
            index = "{:.0f} ({:.0f}–{:.0f})".format(*(100.0 * each for each in (key["index"], *key["interval"])))
            star = " *" if key["leads_the_rest"] and key is not keys[-1] else ""
            ends = [f"{significant(end['error_ns'])} at {end_value(end)}" for end in key["ends"]]
            rows.append([f"{case_title(case, swept)}, {label}" if several else label, key["key"], index + star, *ends])
    return rows


def case_rows(summary: Record) -> TextTable:
    """The cases of a study by covariance."""
    if "solution" in summary:
        return solution_rows(summary)
    cases = summary["cases"]
    headings = {
        "meets_requirement": "Meets requirement",
        "cost": "Cost",
        "bound_2sigma_ns": "Lower bound, 2σ (ns)",
        BOUND_AT_END: "End of loss, 2σ (ns)",
        "judged_error_ns": level_heading(summary),
        "requirement_ns": "Requirement (ns)",
    }
    if "meets_requirement" in cases[0] and len({case["requirement_ns"] for case in cases}) == 1:
        del headings["requirement_ns"]  # the opening sentence gives it
    shown = [name for name in headings if any(case.get(name) is not None for case in cases)]

    def cell(case: Record, name: str) -> str:
        is_given = name in ("cost", "requirement_ns")
        return f"{case[name]:,.10g}" if is_given else number(case[name], name, case["requirement_ns"])

    rows = [[case_title(case, summary["swept"]), *(cell(case, name) for name in shown)] for case in cases]
    return [["Case", *(headings[name] for name in shown)], *rows]


# --- The CSV files.


def _case_columns(summary: Record, swept: list[str]) -> list[Record]:
    """For each case, the columns that identify it."""
    cases = summary["cases"]
    keys = dict.fromkeys([*swept, *(key for case in cases for key in case["values"])])
    return [
        {"case": case["case"], **{key: case["values"].get(key, "") for key in keys}}
        | ({"case_name": case["name"]} if case["name"] else {})
        for case in cases
    ]


def _cost_columns(summary: Record, case: Record) -> Record:
    return {"cost": case["cost"], "on_pareto_front": case["case"] in summary["pareto_front"]} if "cost" in case else {}


def _rounded(value: Any) -> Any:
    return float(f"{value:.5g}") if isinstance(value, float) else value


def _with_headings(records: list[Record]) -> list[list[Any]]:
    return [list(records[0]), *(list(each.values()) for each in records)]


def bounds_table(summary: Record, whole: bool) -> list[list[Any]]:
    """The cases.csv of a study by covariance or, if `whole` is false, its bounds.csv."""
    names = ["bound_2sigma_ns", "judged_error_ns", "meets_requirement"]
    if any(case[BOUND_AT_END] is not None for case in summary["cases"]):
        names.insert(1, BOUND_AT_END)
    records = _case_columns(summary, summary["swept"])
    for record, case in zip(records, summary["cases"], strict=True):
        if whole:
            record |= _cost_columns(summary, case) | {"requirement_ns": case["requirement_ns"]}
            record |= {name: _rounded(case[name]) for name in names}
        else:
            record["bound_2sigma_ns"] = case["bound_2sigma_ns"]
    return _with_headings(records)


def trials_table(summary: Record) -> list[list[Any]]:
    """The cases.csv of a study by trials: the report's table of cases, with each interval in two columns."""
    metrics = [*leading_metrics(summary), "mean_nees"]
    risk_keys = ("risk_per_hour", "upper_limit", "hazardous_per_hour", "availability") if risks_of(summary) else ()
    records = []
    for columns, case in zip(_case_columns(summary, []), summary["cases"], strict=True):
        for label, result in case["filters"].items():
            record = columns | {"filter": label} | _cost_columns(summary, case)
            if "cost" in case:
                is_judged = label == case["filter"]
                record["pooled_judged_error_ns"] = _rounded(case["judged_error_ns"]) if is_judged else None
                record["meets_requirement"] = case["meets_requirement"] if is_judged else None
            record["trials"] = summary["trials"]
            record |= {key: _rounded((result.get("integrity") or {}).get(key)) for key in risk_keys}
            for name, each in ({CHANCE: result[CHANCE]} | {name: result["metrics"][name] for name in metrics}).items():
                numbers = map(_rounded, (each["mean"], *(each["interval"] or (None, None))))
                record |= dict(zip((name, f"{name}_low", f"{name}_high"), numbers, strict=True))
                if name == HOLDOVER:  # the report's "≥": it might have held for longer
                    record["holdover_is_lower_limit"] = bool(result["metrics"]["held_through_loss"]["mean"])
            records.append(record)
    return _with_headings(records)
