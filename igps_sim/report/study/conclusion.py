"""What a study's report says first: whether the requirement is met, which case is best, and how sure that is."""

import math
from collections import defaultdict
from typing import Any

from igps_sim.report.holdover import caveat_statements
from igps_sim.report.labels import Statement, beside, counted, nanoseconds, percent, requirement_text, significant
from igps_sim.report.study.cheapest import cheapest_statements
from igps_sim.report.study.sensitivity import sensitivity_statements
from igps_sim.report.study.solution import solution_statements
from igps_sim.report.study.tables import CHANCE, HOLDOVER, case_name, has_anomalies, judged_kinds, with_interval
from igps_sim.scenario.study import Study
from igps_sim.scoring.errors import KINDS
from igps_sim.scoring.exceedance import FEWEST_TRIALS
from igps_sim.study.effects import cases_text

_MOST_GROUPS = 8  # of cases, in one sentence


def conclusion(summary: dict[str, Any], study: Study) -> list[Statement]:
    results = {(case["case"], label): each for case in summary["cases"] for label, each in case["filters"].items()}
    ranked = sorted(
        summary["rankings"], key=lambda each: (not results[each["case"], each["filter"]]["real_time"], each["mean"])
    )
    labels = list(dict.fromkeys(label for _, label in results))
    statements = solution_statements(summary) + cheapest_statements(summary, list(study.sweep))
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
