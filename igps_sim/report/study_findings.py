"""The conclusions of a study."""

import math
from collections import defaultdict
from itertools import takewhile
from typing import Any, NamedTuple

from igps_sim.report.labels import (
    Statement,
    beside,
    caveat_statements,
    counted,
    nanoseconds,
    number,
    percent,
    requirement_text,
    significant,
)
from igps_sim.report.study_tables import (
    CHANCE,
    HOLDOVER,
    case_name,
    case_title,
    fault_name,
    has_anomalies,
    judged_kinds,
    rate_text,
    risks_of,
    with_interval,
)
from igps_sim.scenario.fields import value_text
from igps_sim.scenario.study import Study
from igps_sim.scoring.errors import FEWEST_TRIALS, KINDS
from igps_sim.study.plan import cases_text

CONFIRM_BY_TRIALS = "A real filter may need more margin, which trials would show."


def as_swept(study: Study, summary: dict[str, Any]) -> Study:
    """With the values that were tried as a sweep, which is how its cases are laid out."""
    if "solution" not in summary:
        return study
    key = summary["solution"]["key"]
    return study.model_copy(update={"solve": {}, "sweep": {key: [case["values"][key] for case in summary["cases"]]}})


def level_name(summary: dict[str, Any]) -> str:
    """Of the size that is set against the requirement."""
    cases = summary["cases"]
    kinds = {case.get("requirement_on", "signal") for case in cases}
    words = KINDS[kinds.pop()].words if len(kinds) == 1 else "judged error"
    shares = {case["requirement_share"] for case in cases}
    if shares == {1.0}:
        if summary.get("method") != "covariance":
            return f"largest {words}"
        return f"limit on every {words}" if "judged_error_ns" in cases[0] else f"{words} (2σ)"  # as earlier releases
    return f"{words} at {percent(*shares) if len(shares) == 1 else 'the required share'}"


def solution_statements(summary: dict[str, Any]) -> list[Statement]:
    """Empty for a study that solves nothing."""
    if "solution" not in summary:
        return []
    solution = summary["solution"]
    key = solution["key"]
    tried = solution["tried"]
    if solution["outcome"] == "failed":
        return [Statement("bad", f"The search for {key} STOPPED at a failed trial, so it gives no value.")]
    subject = f"With {solution['filter']}" if solution["filter"] else "At the bound"
    span = f"{key} from {tried[0]['value']:g} to {tried[-1]['value']:g}"
    by_ratio = sorted(tried, key=lambda each: each["error_ns"] / each["requirement_ns"])
    if solution["outcome"] == "never_met":
        text = f"{subject}, NO value of {span} meets the requirement. The nearest is {_at(by_ratio[0], summary)}"
        statements = [Statement("bad", text)]
    elif solution["outcome"] == "always_met":
        text = f"{subject}, every value tried of {span} meets the requirement, so its limit is not in this range. "
        nearest = by_ratio[-1]
        text += f"The nearest is {_at(nearest, summary)}"
        if nearest["interval"] and nearest["interval"][1] > nearest["requirement_ns"]:
            text += f" Its interval reaches {significant(nearest['interval'][1])} ns, so that value may yet miss."
        statements = [Statement("mixed", text)]
    else:
        chosen = next(each for each in tried if each["value"] == solution["value"])
        side = "at most" if solution["met"] == "below" else "at least"
        text = f"{subject}, the requirement is just met with {key} {side} {_at(chosen, summary)}"
        statements = [Statement("good", f"{text} {_uncertainty(summary)} solution.yaml is that design.")]
    if not solution["monotonic"]:
        text = f"The error is NOT monotonic in {key}, so a value between or beyond those tried may do otherwise."
        statements.append(Statement("mixed", f"{text} Narrow the range to one side of the turn."))
    return statements


def _at(tried: dict[str, Any], summary: dict[str, Any]) -> str:
    limit_ns = tried["requirement_ns"]
    size = f"{beside(tried['error_ns'], limit_ns)} ns, against {requirement_text(limit_ns)}"
    return f"{tried['value']:g}: there the {level_name(summary)} is {size}."


def _uncertainty(summary: dict[str, Any]) -> str:
    solution = summary["solution"]
    if summary.get("method") == "covariance":
        return f"The bound's tolerance allows {_interval(solution)}. {CONFIRM_BY_TRIALS}"
    case = next(each for each in summary["cases"] if each["values"][solution["key"]] == solution["value"])
    text = trials_behind(summary, case, solution["filter"])
    if case["requirement_share"] == 1.0 or solution["interval"] is None:
        return text
    safe = "lower" if solution["met"] == "below" else "upper"
    return f"Its 95 % interval is {_interval(solution)}, and the {safe} end is the safe one. {text}"


def _interval(solution: dict[str, Any]) -> str:
    """An end of the interval that is an end of the range may lie further out."""
    range_ends = (solution["tried"][0]["value"], solution["tried"][-1]["value"])
    return " to ".join(
        (f"{end:g}" if isinstance(end, int) else significant(end)) + f" or {side}" * (end == range_end)
        for end, range_end, side in zip(solution["interval"], range_ends, ("less", "more"), strict=True)
    )


def trials_behind(summary: dict[str, Any], case: dict[str, Any], label: str) -> str:
    """How far to trust a case whose trials together meet the requirement."""
    trials = summary["trials"]
    chance = case["filters"][label]["probability_of_meeting_requirement"]
    if trials == 1:
        return "One trial cannot say how sure that is."
    if case["requirement_share"] == 1.0:
        return (
            f"The worst of {trials:,} trials decides this, so more trials could make it stricter. Another trial "
            f"meets the requirement there with a chance of {100.0 * chance['interval'][0]:.0f} % or more."
        )
    alone = round(chance["mean"] * trials)
    return f"The errors of all trials are judged together, and {alone:,} of {trials:,} meet it alone."


def solution_rows(summary: dict[str, Any]) -> list[list[str]]:
    """Headings first."""
    name = level_name(summary)
    rows = [[summary["solution"]["key"], f"{name[0].upper()}{name[1:]} (ns)", "Interval (ns)", "Meets it"]]
    for each in summary["solution"]["tried"]:
        ends = " to ".join(map(significant, each["interval"])) if each["interval"] else "–"
        size = beside(each["error_ns"], each["requirement_ns"])
        rows.append([f"{each['value']:g}", size, ends, "yes" if each["meets"] else "no"])
    return rows


def study_title(summary: dict[str, Any], usual: str) -> str:
    if "solution" in summary:
        return "The design that just meets the requirement"
    return "The cheapest design that meets the requirement" if "cheapest" in summary else usual


def cost_text(case: dict[str, Any]) -> str:
    return f"{case['cost']:,.10g}"


def cheapest_statements(summary: dict[str, Any], swept: list[str]) -> list[Statement]:
    """Empty for a study with no costs."""
    if "cheapest" not in summary:
        return []
    cases = summary["cases"]
    front = [cases[each] for each in summary["pareto_front"]]
    if not front:
        return [Statement("bad", "NO case has a result from every trial, so none can be called the cheapest.")]
    requirement_ns = cases[0]["requirement_ns"]
    requirement = f"the {requirement_text(requirement_ns)} requirement"

    def described(case: dict[str, Any]) -> str:
        by = f"with the `{case['filter']}` filter" if "filter" in case else "at the bound"
        return (
            f"case {case['case']} ({case_name(case, swept)}). It costs {cost_text(case)}, and {by} the "
            f"{level_name(summary)} is {beside(case['judged_error_ns'], requirement_ns)} ns."
        )

    if not summary["cheapest"]:
        return [Statement("bad", f"NO case meets {requirement}. The nearest is {described(front[-1])}")]
    chosen = cases[summary["cheapest"]["case"]]
    caution = trials_behind(summary, chosen, chosen["filter"]) if "filter" in chosen else CONFIRM_BY_TRIALS
    text = (
        f"The cheapest design that meets {requirement} is {described(chosen)} {caution} cheapest.yaml is that design."
    )
    meeting = sum(case["meets_requirement"] for case in cases)
    others = f"The requirement is met in {meeting} of {counted(len(cases), 'case')}."
    if cheaper := [case for case in front if case["cost"] < chosen["cost"]]:
        others += f" The best of the cheaper designs is {described(cheaper[-1])}"
    return [Statement("good", text), Statement("neutral", others)]


def cost_rows(summary: dict[str, Any], swept: list[str]) -> list[list[str]]:
    """Of a study by trials, headings first. Empty if it has no costs."""
    if "cheapest" not in summary:
        return []
    name = level_name(summary)
    return [["Case", "Filter", "Cost", f"{name[0].upper()}{name[1:]} (ns)", "Meets it", "Pareto front"]] + [
        [
            case_title(case, swept),
            case["filter"] or "–",
            cost_text(case),
            number(case["judged_error_ns"], "judged_error_ns", case["requirement_ns"]),
            number(case["meets_requirement"]),
            number(case["case"] in summary["pareto_front"]),
        ]
        for case in sorted(summary["cases"], key=lambda case: case["cost"])
    ]


class Leading(NamedTuple):
    case: int
    label: str
    found: dict[str, Any]  # as `sensitivity` gives it


def leading_sensitivity(summary: dict[str, Any]) -> Leading | None:
    """That of the best real-time filter, in the case that the study chose, or else in case 0."""
    cases = summary["cases"]
    case = cases[summary["cheapest"]["case"] if summary.get("cheapest") else 0]
    if solution := summary.get("solution"):
        case = next((each for each in cases if each["values"][solution["key"]] == solution["value"]), case)
    results = {
        label: each
        for label, each in case["filters"].items()
        if each.get("sensitivity") and each["sensitivity"]["trials"]
    }
    if not results:
        return None
    best = min(
        results,
        key=lambda label: (not results[label]["real_time"], results[label]["metrics"]["judged_error_ns"]["mean"]),
    )
    return Leading(case["case"], best, results[best]["sensitivity"])


def _percent(fraction: float) -> str:
    return f"{100.0 * fraction:.0f} %"


def sensitivity_statements(summary: dict[str, Any]) -> list[Statement]:
    if not (leading := leading_sensitivity(summary)):
        return []
    case, label, found = leading
    keys = found["keys"]
    trials = counted(found["trials"], "trial")
    if found["trials"] < found["trials_needed"]:
        text = f"Too few trials to rank the drawn keys: it takes {found['trials_needed']:,} or more, and {trials} ran."
        return [Statement("mixed", text)]
    subject = f"With the `{label}` filter" + f" in case {case}" * (len(summary["cases"]) > 1)
    variance = f"the variance of a trial's {level_name(summary)}"
    if not keys:
        return [Statement("neutral", f"{subject}, every trial has the same judged error, so no drawn key matters.")]
    if not any(each["interval"][0] for each in keys):
        most = max(each["interval"][1] for each in keys)
        text = f"{subject}, no drawn key has an effect that {trials} can show, so there are too few to rank them."
        return [Statement("mixed", f"{text} No key explains more than {_percent(most)} of {variance}.")]
    ranked = list(takewhile(lambda each: each["leads_the_rest"], keys))
    first = keys[0]
    most = " matters most. It" * bool(ranked and len(keys) > 1)
    text = f"{subject}, {first['key']}{most} explains {_percent(first['index'])} of {variance}"
    text += f" (95 % interval: {' to '.join(map(_percent, first['interval']))})."
    if len(ranked) == len(keys):
        return [Statement("neutral", text + " The order of all the drawn keys is significant." * (len(keys) > 1))]
    rest = ", ".join(each["key"] for each in keys[len(ranked) :])
    text += f" There are too few trials to rank these keys among themselves: {rest}."
    return [Statement("neutral" if ranked else "mixed", text)]


def end_value(end: dict[str, Any]) -> str:
    return f"{end['value']:.3g}" if isinstance(end["value"], float) else value_text(end["value"])


def sensitivity_rows(summary: dict[str, Any], swept: list[str]) -> list[list[str]]:
    """Headings first. Empty if no case has enough trials."""
    rows = [
        [
            f"{case_title(case, swept)}, {label}" if len(summary["cases"]) > 1 else label,
            key["key"],
            "{:.0f} ({:.0f}–{:.0f})".format(*(100.0 * each for each in (key["index"], *key["interval"])))
            + " *" * (key["leads_the_rest"] and key is not result["sensitivity"]["keys"][-1]),
            *(f"{significant(end['error_ns'])} at {end_value(end)}" for end in key["ends"]),
        ]
        for case in summary["cases"]
        for label, result in case["filters"].items()
        for key in (result.get("sensitivity") or {}).get("keys", [])
    ]
    first = "Case and filter" if len(summary["cases"]) > 1 else "Filter"
    headings = [first, "Drawn key", "Variance explained (%)", "Mean error at one end (ns)", "At the other (ns)"]
    return [headings, *rows] if rows else []


_MOST_GROUPS = 8  # of cases, in one sentence


def conclusion(summary: dict[str, Any], study: Study) -> list[Statement]:
    results = {(case["case"], label): each for case in summary["cases"] for label, each in case["filters"].items()}
    ranked = sorted(
        summary["rankings"], key=lambda each: (not results[each["case"], each["filter"]]["real_time"], each["mean"])
    )
    labels = list(dict.fromkeys(label for _, label in results))
    statements = solution_statements(summary) + cheapest_statements(summary, list(study.sweep))
    statements += [each for label in labels for each in _risk_statements(label, summary, list(study.sweep))]
    statements += filter(None, (_other_error(label, summary) for label in labels))
    if "solution" not in summary:  # whose cases were chosen to miss as well as to meet
        statements += [
            each for label in labels if has_anomalies(summary) and (each := _unflagged(label, summary, study))
        ]
        statements += filter(None, (_holdover(label, summary, study) for label in labels))
        if "cheapest" not in summary:  # the best case is then only the most expensive
            statements += [Statement("neutral", _best(each, summary, study)) for each in ranked if not _is_a_tie(each)]
        statements += [_verdict(label, summary, study) for label in labels]
    statements += sensitivity_statements(summary) + caveat_statements(summary.get("loss_caveats"))
    if failed := summary["failed_trials"]:
        statements.append(Statement("bad", f"{failed:,} FAILED to run. Each counts as a miss, and is in no mean."))
    return statements + [Statement("mixed", text) for text in _too_few_trials(summary)]


def _risk_statements(label: str, summary: dict[str, Any], swept: list[str]) -> list[Statement]:
    """About the most available case among those within their target, or else the case that is nearest to it."""
    risks = [(case, risk) for case, own, risk in risks_of(summary) if own == label]
    if not risks:
        return []
    case, risk = min(
        risks,
        key=lambda each: (max(each[1]["risk_per_hour"] / each[1]["target_per_hour"], 1), -each[1]["availability"]),
    )
    where = f" in its best case ({case_name(case, swept)})" if len(risks) > 1 else ""
    target = f"the target of {rate_text(risk['target_per_hour'])}"
    text = (
        f"The `{label}` filter has an integrity risk of {rate_text(risk['risk_per_hour'])} per satellite and hour"
        f"{where}, with a 95 % upper limit of {rate_text(risk['upper_limit'])}. Its availability is "
        f"{beside(100.0 * risk['availability'], 100.0)} % at an alert limit of {risk['alert_limit_ns']:g} ns."
    )
    if not risk["availability"]:
        verdict = Statement("bad", f"{text} The service is never available, whatever its risk.")
    elif risk["supports_target"]:
        verdict = Statement("good", f"{text} The trials support {target}.")
    elif risk["trials_needed"] is None:
        verdict = Statement("bad", f"{text} The measured risk misses {target}.")
    else:
        needed = f"That would take about {risk['trials_needed']:,} trials, with none that fails to run."
        verdict = Statement("mixed", f"{text} The trials cannot support {target}. {needed}")
    if not (floor := risk["floor"]):
        return [verdict]
    when = "between passes" if floor["part"] == "transmitter" else "against an independent reference"
    text = (
        f"A fault of {fault_name(floor)} cannot be observed {when}. Its rate of {rate_text(floor['per_hour'])} per "
        "hour therefore sets a floor on the risk, unless the protection level is larger than the fault. Here it "
        f"contributes {rate_text(floor['risk_per_hour'])} per hour."
    )
    return [verdict, Statement("neutral", text)]


def size_and_requirement(summary: dict[str, Any], study: Study) -> str:
    cases = summary["cases"]
    size = counted(summary["trials"], "trial") + f" in each of {len(cases)} cases" * (len(cases) > 1)
    shares = {case["requirement_share"] for case in cases}
    kinds = [KINDS[each] for each in judged_kinds(summary)]
    one = " or ".join(each.words for each in kinds)
    many = " or ".join(each.plural for each in kinds)
    errors = f"the share of {many} asked for is"
    if len(shares) == 1 and "requirement_share" not in study.draw:
        errors = f"every {one} is" if shares == {1.0} else f"{percent(*shares)} of the {many} are"
    limit = _requirement(summary, study) or "the size asked for, which varies"
    return f"{size}. A trial meets the requirement if, after settling, {errors} within {limit}."


def _requirement(summary: dict[str, Any], study: Study) -> str | None:
    """If it is one and the same in every trial."""
    sizes_ns = {case["requirement_ns"] for case in summary["cases"]}
    return requirement_text(*sizes_ns) if len(sizes_ns) == 1 and "requirement_ns" not in study.draw else None


def _is_a_tie(ranking: dict[str, Any]) -> bool:
    return all(each["mean"] == 0.0 and not each["sd"] for each in ranking["behind"])


def _other_error(label: str, summary: dict[str, Any]) -> Statement | None:
    """If some cases have the same judged error and differ in another, their verdict must not pass for the answer."""
    alike: dict[tuple[str, str], dict[int, dict[str, Any]]] = defaultdict(dict)
    for case in summary["cases"]:
        if label in case["filters"]:
            metrics = case["filters"][label]["metrics"]
            if (mean_ns := metrics[KINDS[case["requirement_on"]].two_sigma]["mean"]) is not None:
                alike[case["requirement_on"], f"{mean_ns:.9g}"][case["case"]] = metrics
    for (judged, _), cases in alike.items():
        for name, kind in KINDS.items():
            sizes_ns = [mean_ns for each in cases.values() if (mean_ns := each[kind.two_sigma]["mean"]) is not None]
            if sizes_ns and not math.isclose(min(sizes_ns), max(sizes_ns), rel_tol=1e-6):
                which = "the cases" if len(cases) == len(summary["cases"]) else cases_text(set(cases))
                return Statement(
                    "mixed",
                    f"With {label}, {which} do not differ in the {KINDS[judged].words}, which the requirement is on. "
                    f"They differ only in another: the {kind.words} (2σ) goes from {significant(min(sizes_ns))} to "
                    f"{nanoseconds(max(sizes_ns))}. To judge that, set `requirement_on: {name}`.",
                )
    return None


def _holdover(label: str, summary: dict[str, Any], study: Study) -> Statement | None:
    """How long this filter holds the requirement without a reference, in its best and its worst case."""
    own = [(case, case["filters"][label]["metrics"]) for case in summary["cases"] if label in case["filters"]]
    lost = sorted((each for each in own if each[1][HOLDOVER]["trials"]), key=lambda each: -each[1][HOLDOVER]["mean"])
    if len(lost) > 1 and all(metrics["held_through_loss"]["mean"] == 1.0 for _, metrics in lost):
        longest_hours = significant(lost[0][1][HOLDOVER]["mean"])
        text = f"With {label}, holdover outlasts the loss of the reference, of up to {longest_hours} h, in every trial."
        return Statement("neutral", f"{text} Only a longer loss would show its limit.")
    ends = []
    for case, metrics in lost[:1] + lost[1:][-1:]:
        outlasted = round(metrics["held_through_loss"]["mean"] * metrics[HOLDOVER]["trials"])
        text = f"{with_interval(metrics[HOLDOVER])} h"
        if outlasted == metrics[HOLDOVER]["trials"]:
            text = f"all {significant(metrics[HOLDOVER]['mean'])} h of the loss"
        elif outlasted:
            text = f"at least {text} (it outlasts the loss in {counted(outlasted, 'trial')})"
        ends.append(text + f" in case {case['case']} ({case_name(case, list(study.sweep))})" * (len(own) > 1))
    text = (
        f"With {label}, holdover, the time for which every error stays within the requirement without a reference, is "
    )
    return Statement("neutral", f"{text}{', and '.join(ends)}.") if ends else None


def _best(ranking: dict[str, Any], summary: dict[str, Any], study: Study) -> str:
    cases, behind = summary["cases"], ranking["behind"]
    one_filter = all(each["filter"] == ranking["filter"] for each in behind)

    def name(entry: dict[str, Any]) -> str:
        own = cases[entry["case"]]
        case = [f"case {entry['case']} ({case_name(own, list(study.sweep))})"] * (len(cases) > 1)
        late = " (after the fact)" * (not own["filters"][entry["filter"]]["real_time"])
        return " in ".join([entry["filter"] + late] * (not one_filter) + case)

    late = " (after the fact)" * (not cases[ranking["case"]]["filters"][ranking["filter"]]["real_time"])
    judged = KINDS[cases[ranking["case"]]["requirement_on"]].words
    subject = f"With {ranking['filter']}{late}, the best is" if one_filter else "The best is"
    size = f"largest {judged} at the end of the loss averages" if "at_end_of_loss" in ranking else f"{judged} (2σ) is"
    text = f"{subject} {name(ranking)}: its {size} {nanoseconds(ranking['mean'])}. "
    text += f"It leads {name(behind[0])} by {with_interval(behind[0])} ns"
    if len(behind) > 1:
        text += f", and the worst, {name(behind[-1])}, by {with_interval(behind[-1])} ns"
    level = [each for each in behind if not each["significant"]]
    if all(each["interval"] is None for each in behind):
        return f"{text}. One trial cannot show whether that is significant."
    if not level:
        return f"{text}. Its lead is significant."
    if len(behind) == 1:
        return f"{text}. That is not significant."
    others = cases_text({each["case"] for each in level}) if one_filter else " or ".join(map(name, level[:3]))
    return f"{text}. Its lead over {others} is not significant."


def _unflagged(label: str, summary: dict[str, Any], study: Study) -> Statement | None:
    """How large an error gets before this filter flags it, in its best and its worst case."""
    own = [(case, case["filters"][label]["metrics"]) for case in summary["cases"] if label in case["filters"]]
    sizes = sorted(
        (mean_ns, case["case"], case_name(case, list(study.sweep)))
        for case, metrics in own
        if (mean_ns := metrics["largest_unflagged_error_ns"]["mean"]) is not None
    )
    if not sizes:
        return None
    ends = [
        nanoseconds(mean_ns) + f" in case {number} ({name})" * (len(own) > 1)
        for mean_ns, number, name in dict.fromkeys([sizes[0], sizes[-1]])
    ]
    text = f"With {label}, a trial's largest unflagged error averages {', and '.join(ends)}."
    if missing := {case["case"] for case, metrics in own if metrics["anomalies_missed"]["mean"]}:
        alerts = {case["case"]: case["filters"][label].get("alerts") for case, _ in own if case["case"] in missing}
        if not all(alerts.values()):  # an earlier release did not count them
            return Statement("bad", f"{text} In some trials of {cases_text(missing)} an anomaly is NEVER alerted.")
        counts = {case: (each["trials_never_alerted"], _times_to_alert(each)) for case, each in alerts.items()}
        return Statement("bad", f"{text} An anomaly is NEVER alerted {_by_case(counts, summary)}.")
    return Statement("neutral", text)


def _times_to_alert(alerts: dict[str, Any]) -> str:
    if alerts["longest_time_s"] is None:
        return ""
    mean_s, longest_s = significant(alerts["time_s"]["mean"]), significant(alerts["longest_time_s"])
    return f" (the others take {mean_s} s on average, and {longest_s} s at most)"


def _by_case(counts: dict[int, tuple[int, str]], summary: dict[str, Any]) -> str:
    """From each case's count of trials and a remark. Cases are different designs, so their counts are never added."""
    grouped = defaultdict(set)
    for case, count in counts.items():
        grouped[count].add(case)
    parts = [
        f"in {count:,} of {counted(summary['trials'], 'trial')}"
        + f" of {'each of ' * (len(own) > 1)}{cases_text(own)}" * (len(summary["cases"]) > 1)
        + remark
        for (count, remark), own in grouped.items()
    ]
    return "; ".join(parts[:_MOST_GROUPS]) + "; and in other cases, as the table shows" * (len(parts) > _MOST_GROUPS)


def _verdict(label: str, summary: dict[str, Any], study: Study) -> Statement:
    trials = summary["trials"]
    kinds = judged_kinds(summary)
    requirement = " ".join(filter(None, ["the", _requirement(summary, study), "requirement"]))
    if len(kinds) == 1 and (kinds != ["signal"] or _other_error(label, summary)):
        requirement += f" on the {KINDS[kinds[0]].words}"
    own = {case["case"]: case["filters"][label] for case in summary["cases"] if label in case["filters"]}
    own = {case: result for case, result in own.items() if result[CHANCE]["trials"]}
    if not own:
        return Statement("neutral", f"{label} is not real time, so it has no broadcast to judge.")
    met = {case: round(result[CHANCE]["mean"] * trials) for case, result in own.items()}
    always = {case for case, count in met.items() if count == trials}
    subject = label + ", after the fact," * (not all(result["real_time"] for result in own.values()))
    if len(always) == len(met):
        least = beside(100.0 * next(iter(own.values()))[CHANCE]["interval"][0], 100.0, 2)
        chance = f"a chance of {least} % or more{' in each case' * (len(met) > 1)}"
        return Statement("good", f"{subject} meets {requirement} in every trial: {chance}.")
    misses = {case: (trials - count, "") for case, count in met.items() if count < trials}
    text = f"{subject} MISSES {requirement} {_by_case(misses, summary)}."
    if always:
        text += f" It meets it in every trial of {cases_text(always)}."
    return Statement("mixed" if always else "bad", text)


def _too_few_trials(summary: dict[str, Any]) -> list[str]:
    """A sentence, if in some case the trials cannot show the share that the requirement asks for."""
    cases = summary["cases"]
    if solution := summary.get("solution"):  # the other values only led to it
        cases = [case for case in cases if case["values"][solution["key"]] == solution["value"]]
    if cheapest := summary.get("cheapest"):
        cases = [cases[cheapest["case"]]]
    short = {
        case["case"]: level
        for case in cases
        for result in case["filters"].values()
        for level in result["pooled"].get(case["requirement_on"], {}).get("levels", [])
        if level["share"] == case["requirement_share"] and not level["enough_trials"]
    }
    if not short:
        return []
    case, level = min(short.items(), key=lambda item: item[1]["effective_trials"])
    needed = math.ceil(summary["trials"] * FEWEST_TRIALS / level["effective_trials"])
    where = f"in {len(short)} of {len(cases)} cases"
    if solution or cheapest:
        where = "at the solution" if solution else "in the cheapest case"
    return [
        f"Too few trials for a share of {percent(level['share'])} {where}. "
        f"In case {case} the errors beyond it come from about {level['effective_trials']:.0f} of the trials, "
        f"and {FEWEST_TRIALS} are needed. Raise study.trials to {needed:,} or more."
    ]
