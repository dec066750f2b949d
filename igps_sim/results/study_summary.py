"""Conversion of stored trials to trials.csv and summary.json, in one pass and a fixed order.

Only a few numbers of each trial are held in memory.
"""

from collections import defaultdict
from dataclasses import fields
from typing import Any, TextIO

import numpy as np

from estimator.support.arrays import Floats
from estimator.support.errors import warn
from estimator.version import __version__
from igps_sim.estimation import filter_of, is_real_time
from igps_sim.pipeline import SUMMARY_VERSION
from igps_sim.report.labels import METRIC_LABELS
from igps_sim.report.study_tables import AT_END
from igps_sim.results.folders import csv_line
from igps_sim.scenario.fields import value_text
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.errors import KINDS, PooledExceedance, pooled_verdict
from igps_sim.scoring.metrics import REAL_TIME_METRICS, Metrics
from igps_sim.study.plan import Plan, cases_text, idle_key_warnings, value_at
from igps_sim.study.risk import risk_summary
from igps_sim.study.statistics import CONFIDENCE, Drawn, Entry, Mean, proportion, rankings, sensitivity
from igps_sim.study.store import TrialStore

_COLUMNS = [field.name for field in fields(Metrics)]
_MOST_FAILURES_LISTED = 20
_DRAW_BINS = 5


class _Tally:
    """The running statistics of one filter over a set of trials."""

    def __init__(self, real_time: bool = True, requirement_on: str = "signal") -> None:
        self.real_time = real_time
        self.is_judged = real_time or not KINDS[requirement_on].needs_broadcast
        self.trials = self.met = 0
        self.means: dict[str, Mean] = defaultdict(Mean)
        self.differences: dict[str, Mean] = defaultdict(Mean)
        self.pools: dict[str, PooledExceedance] = defaultdict(PooledExceedance)
        # These metrics get no mean. A mean time to alert over only the trials with an alert would be too optimistic.
        self.unbounded: set[str] = set()
        self.unpaired: set[str] = set()
        self.never_alerted = 0
        self.longest_to_alert_s = 0.0

    def add(self, metrics: dict[str, Any], baseline: dict[str, Any]) -> None:
        self.trials += 1
        self.met += bool(metrics.get("meets_requirement"))
        if metrics.get("anomalies_missed"):
            self.unbounded.add("time_to_alert_s")
            self.never_alerted += 1
            metrics = metrics | {"time_to_alert_s": None}
        self.longest_to_alert_s = max(self.longest_to_alert_s, metrics.get("time_to_alert_s") or 0.0)
        if metrics.get("anomalies_missed") or baseline.get("anomalies_missed"):
            self.unpaired.add("time_to_alert_s")
        for name in METRIC_LABELS:
            # Release 0.1.0 stored a broadcast for every filter.
            if metrics.get(name) is not None and (self.real_time or name not in REAL_TIME_METRICS):
                self.means[name].add(metrics[name])
                if baseline.get(name) is not None:
                    self.differences[name].add(metrics[name] - baseline[name])

    def pooled(self, requirement_share: float) -> dict[str, Any]:
        shares = sorted({0.95, 0.999, requirement_share} - {1.0})
        return {
            kind: pool.summary(shares) for kind, pool in self.pools.items() if self.real_time or kind != "broadcast"
        }

    def alerts(self) -> dict[str, Any] | None:
        """The trials in which an anomaly was never alerted, and the time to alert in the others."""
        if not self.means["anomalies_missed"].count:
            return None
        times = self.means["time_to_alert_s"]
        longest_s = self.longest_to_alert_s if times.count else None
        return {"trials_never_alerted": self.never_alerted, "time_s": times.summary(), "longest_time_s": longest_s}

    def summary(self) -> dict[str, Any]:
        return {
            "probability_of_meeting_requirement": proportion(self.met, self.trials if self.is_judged else 0),
            "metrics": {
                name: (Mean() if name in self.unbounded else self.means[name]).summary() for name in METRIC_LABELS
            },
            "paired_differences": {
                name: each.summary() for name, each in self.differences.items() if name not in self.unpaired
            },
        }


def gather(plan: Plan, store: TrialStore, table: TextIO) -> dict[str, Any]:
    """Writes trials.csv to `table`, and returns the content of summary.json."""
    study = plan.study
    keys = list(dict.fromkeys([*study.sweep, *(key for case in plan.cases for key in case.values), *study.draw]))
    named = ["case_name"] * bool(study.cases)
    table.write(csv_line(["case", "trial", "filter", *keys, *named, *_COLUMNS, "adjustments", "passes", "error"]))
    failures: list[dict[str, Any]] = []
    cases = []
    versions = set()
    errors_ns: dict[tuple[int, str], Floats] = {}
    at_end_ns: dict[tuple[int, str], Floats] = {}
    first_with: dict[str, int] = {}
    late: dict[str, set[int]] = defaultdict(set)  # each warning that trials gave, and their cases
    messages = idle_key_warnings(plan.contrasts, len(plan.cases), lambda case: store.get(case, 0))
    for index, case in enumerate(plan.cases):
        judged, target = case.scenario.requirement_on, case.scenario.integrity
        real_time = {each.title: is_real_time(filter_of(each, plan.inputs)) for each in case.scenario.filters}
        tallies = {label: _Tally(each, judged) for label, each in real_time.items()}
        errors_ns |= {(index, label): np.full(study.trials, np.nan) for label in tallies}
        at_end_ns |= {(index, label): np.full(study.trials, np.nan) for label in tallies if real_time[label]}
        judged_ns = {label: np.full(study.trials, np.nan) for label in tallies}
        risks: dict[str, list[Any]] = defaultdict(list)
        failed = 0
        bins: dict[tuple[str, int, str], _Tally] = {}
        for trial in range(study.trials):
            record = store.get(index, trial) or {"error": "its file was removed while the study ran"}
            baseline = (store.get(0, trial) or {}).get("filters", {}) if index else {}
            values = case.values | {key: plan.shown(key, value) for key, value in plan.draws(trial).items()}
            versions.add(record.get("version", ""))
            for message in record.get("warnings", []):
                late[message].add(index)
            if "error" in record:
                failed += 1
                if len(failures) < _MOST_FAILURES_LISTED:
                    failures.append({"case": index, "trial": trial, "error": record["error"]})
            for label, tally in tallies.items():
                metrics = record.get("filters", {}).get(label, {})
                tally.add(metrics, baseline.get(label, {}))
                risks[label].append(record.get("integrity", {}).get(label))
                errors_ns[index, label][trial] = metrics.get(KINDS[judged].two_sigma)  # None is stored as NaN
                judged_ns[label][trial] = metrics.get("judged_error_ns")
                if real_time[label]:
                    at_end_ns[index, label][trial] = metrics.get(AT_END)
                for kind, digest in record.get("exceedances", {}).get(label, {}).items():
                    tally.pools[kind].add(digest)
                for key, quantile in plan.quantiles(trial).items():
                    drawn = (key, int(quantile * _bin_count(plan, key)), label)
                    if drawn not in bins:
                        bins[drawn] = _Tally(real_time[label], judged)
                    bins[drawn].add(metrics, {})
                settings = [value_text(values[key]) if key in values else None for key in keys]
                settings += [case.name] * len(named)
                counts = [record.get(name) for name in ("adjustments", "passes")]
                error = None if metrics else record.get("error")
                table.write(csv_line([index, trial, label, *settings, *map(metrics.get, _COLUMNS), *counts, error]))
        cases.append(
            {
                "case": index,
                "name": case.name,
                "values": case.values,
                "failed_trials": failed,
                "requirement_ns": case.scenario.requirement_ns,
                "requirement_share": case.scenario.requirement_share,
                "requirement_on": judged,
                "filters": {
                    label: {
                        **tally.summary(),
                        "pooled": tally.pooled(case.scenario.requirement_share),
                        "real_time": tally.real_time,
                        "alerts": tally.alerts(),
                        **({"integrity": risk_summary(risks[label], target)} if target else {}),
                        "sensitivity": _sensitivity(plan, judged_ns[label]) if study.draw and tally.is_judged else None,
                    }
                    for label, tally in tallies.items()
                },
                **({"cost": case.cost, **_judged(tallies, case.scenario, study.trials)} if study.costs else {}),
                "by_draw": [
                    {
                        "key": key,
                        "value": _bin_value(plan, key, place),
                        "filter": label,
                        **bins[key, place, label].summary(),
                    }
                    for key, place, label in sorted(bins)
                ],
            }
        )
        results = repr([tally.means for tally in tallies.values()])
        if (twin := first_with.setdefault(results, index)) != index and failed < study.trials:
            differing = [key for key in keys if case.values.get(key) != plan.cases[twin].values.get(key)]
            messages.append(
                f"study: cases {twin} and {index} give identical results. The keys that differ between them have no "
                f"effect here: {', '.join(differing) or 'no key differs'}."
            )
    if older := sorted(versions - {"", __version__}):
        messages.append(
            f"{'some of ' * (__version__ in versions)}these trials come from release {', '.join(older)}, whose "
            f"results may differ. {'The code of your filter may also have changed. ' * bool(plan.code)}Give "
            f"--overwrite to run all trials again with {__version__}."
        )
    messages += [f"study, {cases_text(own)}: {message}" for message, own in late.items()]
    for message in messages:
        warn(message)
    return {
        "format_version": SUMMARY_VERSION,
        "trials": study.trials,
        "confidence": CONFIDENCE,
        "failed_trials": sum(case["failed_trials"] for case in cases),
        "failures": failures,
        "cases": cases,
        "rankings": _rankings(errors_ns, at_end_ns),
        "warnings": [*plan.warnings, *messages],
        "records": plan.records,
    }


def _rankings(errors_ns: dict[Entry, Floats], at_end_ns: dict[Entry, Floats]) -> list[dict[str, Any]]:
    """Rank by the error at the end of the loss of the reference if every trial has such a loss, or else by 2σ error."""
    if at_end_ns and all((np.isnan(own) == np.isnan(errors_ns[entry])).all() for entry, own in at_end_ns.items()):
        return [each | {"at_end_of_loss": True} for each in rankings(at_end_ns)]
    return rankings(errors_ns)


def _judged(tallies: dict[str, _Tally], scenario: Scenario, trials: int) -> dict[str, Any]:
    """A case's result with its best filter, from the pooled errors of all trials, as in `solve`.

    Real-time filters are preferred, since a design needs one. A filter that failed in any trial is not considered.
    """
    share = scenario.requirement_share
    labels = [label for label, tally in tallies.items() if tally.real_time] or list(tallies)
    pools = {label: tallies[label].pools.get(scenario.requirement_on) for label in labels}
    levels_ns = {label: pool.level(share)["ns"] for label, pool in pools.items() if pool and pool.trials == trials}
    if not levels_ns:
        return {"filter": None, "judged_error_ns": None, "meets_requirement": False}
    meets = {label: pooled_verdict(tallies[label].means["share_within_requirement"].mean, share) for label in levels_ns}
    best = min(levels_ns, key=lambda label: (not meets[label], levels_ns[label]))
    return {"filter": best, "judged_error_ns": levels_ns[best], "meets_requirement": meets[best]}


def _sensitivity(plan: Plan, errors_ns: Floats) -> dict[str, Any]:
    draw = plan.study.draw
    found = sensitivity({key: Drawn(plan.all_quantiles(key), len(draw[key].choice or ())) for key in draw}, errors_ns)
    for each in found["keys"]:
        for end in each["ends"]:
            end["value"] = plan.shown(each["key"], value_at(draw[each["key"]], end.pop("quantile")))
    return found


def _bin_count(plan: Plan, key: str) -> int:
    return len(plan.study.draw[key].choice or range(_DRAW_BINS))


def _bin_value(plan: Plan, key: str, place: int) -> Any:
    return plan.shown(key, value_at(plan.study.draw[key], (place + 0.5) / _bin_count(plan, key)))
