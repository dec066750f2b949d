"""A study's summary as tables of text, headings first."""

from typing import Any

from igps_sim.report.labels import INTEGRITY_LABELS, METRIC_LABELS, beside, counted, number, percent, significant
from igps_sim.scenario.fields import value_text
from igps_sim.scoring.errors import KINDS

CHANCE = "probability_of_meeting_requirement"
ANOMALY_METRICS = ["largest_unflagged_error_ns", "time_to_alert_s", "anomalies_missed"]
HOLDOVER = "holdover_hours"
AT_END = "error_at_end_of_loss_ns"
BOUND_AT_END = "end_of_loss_2sigma_ns"


def judged_kinds(summary: dict[str, Any]) -> list[str]:
    """The errors that the cases' requirements are on."""
    return list(dict.fromkeys(case["requirement_on"] for case in summary["cases"]))


def leading_metrics(summary: dict[str, Any]) -> list[str]:
    """Holdover if the reference is lost, and the judged error. If the cases differ only in another, that too."""
    leading = [name for kind in judged_kinds(summary) for name in (KINDS[kind].two_sigma, KINDS[kind].largest)]
    if not any(differs(summary, name) for name in leading):
        leading += [kind.two_sigma for kind in KINDS.values() if differs(summary, kind.two_sigma)][:1]
    measured = measured_metrics(summary)
    return [name for name in (HOLDOVER, AT_END) if name in measured] + leading


def differs(summary: dict[str, Any], metric: str) -> bool:
    """Whether some case departs from case 0 in it, in some trial."""
    results = [result for case in summary["cases"] for result in case["filters"].values()]
    return any(not _is_nil(each) for result in results if (each := result["paired_differences"].get(metric)))


def _is_nil(difference: dict[str, Any]) -> bool:
    return bool(difference["mean"] == 0.0 and not difference["sd"])


def measured_metrics(summary: dict[str, Any]) -> list[str]:
    results = [result for case in summary["cases"] for result in case["filters"].values()]
    return [name for name in METRIC_LABELS if any(result["metrics"][name]["trials"] for result in results)]


def case_name(case: dict[str, Any], swept: list[str]) -> str:
    parts = [case["name"]] * bool(case["name"]) + [f"{key} = {value_text(case['values'][key])}" for key in swept]
    return ", ".join(parts) or "as given"


def case_title(case: dict[str, Any], swept: list[str]) -> str:
    return f"{case['case']}: {case_name(case, swept)}"


def with_interval(statistic: dict[str, Any] | None, metric: str = "", requirement_ns: float | None = None) -> str:
    if not statistic or statistic["mean"] is None:
        return "–"
    text, interval = number(statistic["mean"], metric, requirement_ns), statistic["interval"]
    return f"{text} ± {significant((interval[1] - interval[0]) / 2.0, 2)}" if interval else text


def _difference(statistic: dict[str, Any] | None) -> str:
    if statistic and _is_nil(statistic):
        return "none"
    low, high = (statistic or {}).get("interval") or (0.0, 0.0)
    return "+" * bool(statistic and statistic["mean"] > 0.0) + with_interval(statistic) + " *" * (low * high > 0.0)


def overview_rows(summary: dict[str, Any], swept: list[str]) -> list[list[str]]:
    return metric_rows(summary, swept, [*leading_metrics(summary), "mean_nees"])


def metric_rows(summary: dict[str, Any], swept: list[str], metrics: list[str]) -> list[list[str]]:
    rows = [["Case", "Filter", "Meets requirement (%)", *(METRIC_LABELS[name] for name in metrics)]]
    for case in summary["cases"]:
        for label, result in case["filters"].items():
            cells = [with_interval(result["metrics"][name], name, case["requirement_ns"]) for name in metrics]
            if HOLDOVER in metrics and result["metrics"]["held_through_loss"]["mean"]:  # it might have held for longer
                cells[metrics.index(HOLDOVER)] = f"≥ {cells[metrics.index(HOLDOVER)]}"
            rows.append([case_title(case, swept), label, _chance(result[CHANCE]), *cells])
    return rows


def _chance(statistic: dict[str, Any]) -> str:
    if statistic["mean"] is None:
        return "–"
    return "{} ({}–{})".format(
        *(beside(100.0 * each, 100.0, 2) for each in (statistic["mean"], *statistic["interval"]))
    )


def has_anomalies(summary: dict[str, Any]) -> bool:
    return "anomalies_missed" in measured_metrics(summary)


def integrity_rows(summary: dict[str, Any], swept: list[str]) -> list[list[str]]:
    """Empty unless some case has an anomaly."""
    if not has_anomalies(summary):
        return []
    rows = [["Case", "Filter", *INTEGRITY_LABELS.values()]]
    for case in summary["cases"]:
        for label, result in case["filters"].items():
            cells = {name: with_interval(result["metrics"][name], name) for name in INTEGRITY_LABELS}
            if result["metrics"]["anomalies_missed"]["mean"]:
                cells["time_to_alert_s"] = _partly_alerted(result.get("alerts"))
            rows.append([case_title(case, swept), label, *cells.values()])
    return rows


def risks_of(summary: dict[str, Any]) -> list[tuple[dict[str, Any], str, dict[str, Any]]]:
    """The case, the filter and the measured integrity risk, wherever there is one."""
    return [
        (case, label, result["integrity"])
        for case in summary["cases"]
        for label, result in case["filters"].items()
        if result.get("integrity")
    ]


def rate_text(per_hour: float) -> str:
    return f"{per_hour:.1e}".replace("e-0", "e-") if 0.0 < per_hour < 0.1 else significant(per_hour, 2)


def risk_rows(summary: dict[str, Any], swept: list[str]) -> list[list[str]]:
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


def fault_name(fault: dict[str, Any]) -> str:
    return f"every {fault['part']} at once" if fault["together"] else f"a {fault['part']}"


def fault_rows(summary: dict[str, Any], swept: list[str]) -> list[list[str]]:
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


def _partly_alerted(alerts: dict[str, Any] | None) -> str:
    if alerts is None:  # an earlier release did not count them
        return "some never"
    never, times = alerts["trials_never_alerted"], alerts["time_s"]
    text = f"never in {never:,} of {never + times['trials']:,}"
    return f"{text}; others {with_interval(times)}" if times["trials"] else text


def paired_rows(summary: dict[str, Any], swept: list[str]) -> list[list[str]]:
    """Each case minus case 0. A star marks an interval that excludes zero."""
    metrics = leading_metrics(summary)
    return [["Case, minus case 0", "Filter", *(METRIC_LABELS[name] for name in metrics)]] + [
        [
            case_title(case, swept),
            label,
            *(_difference(result["paired_differences"].get(name)) for name in metrics),
        ]
        for case in summary["cases"]
        for label, result in case["filters"].items()
        if result["paired_differences"]
    ]


def pooled_rows(summary: dict[str, Any], swept: list[str]) -> list[list[str]]:
    """A dagger marks a level that too few trials stand behind."""
    pools = [
        (case, label, kind, pool)
        for case in summary["cases"]
        for label, result in case["filters"].items()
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


def _case_columns(summary: dict[str, Any], swept: list[str]) -> list[dict[str, Any]]:
    """By case, the columns that say which it is."""
    cases = summary["cases"]
    keys = dict.fromkeys([*swept, *(key for case in cases for key in case["values"])])
    return [
        {"case": case["case"], **{key: case["values"].get(key, "") for key in keys}}
        | ({"case_name": case["name"]} if case["name"] else {})
        for case in cases
    ]


def _cost_columns(summary: dict[str, Any], case: dict[str, Any]) -> dict[str, Any]:
    return {"cost": case["cost"], "on_pareto_front": case["case"] in summary["pareto_front"]} if "cost" in case else {}


def _rounded(value: Any) -> Any:
    return float(f"{value:.5g}") if isinstance(value, float) else value


def _with_headings(records: list[dict[str, Any]]) -> list[list[Any]]:
    return [list(records[0]), *(list(each.values()) for each in records)]


def bounds_table(summary: dict[str, Any], whole: bool) -> list[list[Any]]:
    """cases.csv of a study by covariance, or if not `whole`, bounds.csv."""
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


def trials_table(summary: dict[str, Any]) -> list[list[Any]]:
    """cases.csv of a study by trials: the report's table of cases, with each interval in two columns."""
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
