"""A study's summary as rows of text, headings first."""

from typing import Any

from igps_sim.report.labels import METRIC_LABELS, number, value_text

HEADLINE_METRICS = ["signal_error_2sigma_ns", "max_signal_error_ns", "mean_nees"]


def headline(summary: dict[str, Any]) -> str:
    cases, failed = len(summary["cases"]), summary["failed_trials"]
    size = f"{summary['trials']:,} trials" + (f" in each of {cases} cases" if cases > 1 else "")
    return f"{size}; {f'{failed:,} FAILED' if failed else 'none failed'}."


def case_title(case: dict[str, Any], swept: list[str]) -> str:
    parts = [case["name"]] * bool(case["name"]) + [f"{key} = {value_text(case['values'][key])}" for key in swept]
    return f"{case['case']}: {', '.join(parts) or 'as given'}"


def _with_interval(statistic: dict[str, Any] | None, metric: str, signed: bool = False) -> str:
    if not statistic or statistic["mean"] is None:
        return "–"
    text = "+" * (signed and statistic["mean"] > 0) + number(statistic["mean"], metric)
    if statistic["interval"]:
        low, high = statistic["interval"]
        text += f" ± {number((high - low) / 2.0, metric)}" + " *" * (signed and low * high > 0.0)
    return text


def metric_rows(summary: dict[str, Any], swept: list[str], metrics: list[str]) -> list[list[str]]:
    rows = [["Case", "Filter", "Meets requirement (%)", *(METRIC_LABELS[name] for name in metrics)]]
    for case in summary["cases"]:
        for label, result in case["filters"].items():
            chance = result["probability_of_meeting_requirement"]
            shares = [f"{100 * share:.1f}" for share in (chance["mean"], *chance["interval"])]
            cells = [_with_interval(result["metrics"][name], name) for name in metrics]
            rows.append([case_title(case, swept), label, "{} ({}–{})".format(*shares), *cells])
    return rows


def paired_rows(summary: dict[str, Any], swept: list[str]) -> list[list[str]]:
    metrics = [*HEADLINE_METRICS[:2], "step_error_2sigma_ns", "false_resets"]
    return [["Case", "Filter", *(METRIC_LABELS[name] for name in metrics)]] + [
        [
            case_title(case, swept),
            label,
            *(_with_interval(result["paired_differences"].get(name), name, True) for name in metrics),
        ]
        for case in summary["cases"]
        for label, result in case["filters"].items()
        if result["paired_differences"]
    ]
