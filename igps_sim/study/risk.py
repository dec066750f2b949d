"""The integrity risk per hour of one satellite, measured by injecting faults. docs/integrity.md explains the method.

    risk = the rate of events with no fault + Σ (rate of fault k) × (satellites that it misleads) / (all satellites)

A trial runs once as it is, and once more for each size of each fault, with the same random draws. With
`requirement_on: user_time`, read "receiver" for "satellite" throughout.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaincinv, gammaincinv

from estimator.assumptions import FaultMode
from estimator.filters.calibrating.protection import tolerated_epochs
from estimator.observations import Observations
from igps_sim.scenario.faults import Anomaly, Integrity
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.alerts import components_of
from igps_sim.scoring.integrity import Protected, unmeasured_epochs
from igps_sim.streams import Streams
from igps_sim.study.statistics import CONFIDENCE

Record = dict[str, Any]
_SIZE_KEYS = ("step_ns", "ramp_ns_per_hour")
_MOST_LOG_SCALE = 40  # the search for the number of trials goes up to e⁴⁰ times those that were run

# --- In one trial.


class Injection(NamedTuple):
    fault: int  # its place in `integrity.faults`
    size: int  # its place among the sizes of that fault
    anomaly: Anomaly
    system_per_hour: float  # the rate of this fault in all such components together
    local: bool  # whether it is in one satellite, and has no direct way to reach the others
    unobserved: bool  # whether there are times at which no measurement could show it

    def added_to(self, scenario: Scenario) -> Scenario:
        faults = scenario.faults.model_copy(update={"anomalies": [*scenario.faults.anomalies, self.anomaly]})
        return scenario.model_copy(update={"faults": faults})


def fault_sizes(mode: FaultMode, count: int) -> list[tuple[float, float]]:
    """Each step with its ramp. A range is covered in equal ratios, or from zero in equal steps."""
    axes = []
    for least, largest in map(mode.span, _SIZE_KEYS):
        if least == largest:
            axes.append(np.array([largest]))
        else:
            axes.append(np.geomspace(least, largest, count) if least else np.linspace(0.0, largest, count + 1)[1:])
    return [(float(f"{step:.6g}"), float(f"{ramp:.6g}")) for step, ramp in np.broadcast(*axes)]


def injections(scenario: Scenario, observations: Observations, first: int) -> Iterator[Injection]:
    """A fault's sizes share its component, time and sign, and so do the cases of a study where they can.

    The scored span starts at the epoch `first`. A fault begins in its first half, and has the second in which to harm.
    """
    if scenario.integrity is None:
        return
    tolerated = tolerated_epochs(scenario.integrity.time_to_alert_s, scenario.step_s)
    has_gaps = bool(unmeasured_epochs(observations)[first:].max() > tolerated)
    for number, mode in enumerate(scenario.integrity.faults):
        components = components_of(mode.part, observations)
        if not (components and mode.per_hour):
            continue
        components = [{}] if mode.together else components
        which, when, sign = Streams(scenario.seed, scenario.trial).of("injected fault", str(number)).random(3).tolist()
        start_hours = (first + when * (scenario.epochs - 1 - first) / 2.0) * scenario.step_s / 3600.0
        place = {"part": mode.part, **components[int(which * len(components))], "start_hours": start_hours}
        local = mode.part in ("clock", "transmitter") and not mode.together and scenario.requirement_on != "user_time"
        unobserved = _is_unobserved(mode, observations, has_gaps)
        for place_of_size, sizes in enumerate(fault_sizes(mode, scenario.integrity.sizes_tried)):
            step_ns, ramp_ns_per_hour = (math.copysign(size, sign - 0.5) if size else None for size in sizes)
            anomaly = Anomaly.model_validate(place | {"step_ns": step_ns, "ramp_ns_per_hour": ramp_ns_per_hour})
            yield Injection(number, place_of_size, anomaly, mode.per_hour * len(components), local, unobserved)


def _is_unobserved(mode: FaultMode, observations: Observations, has_gaps: bool) -> bool:
    """`has_gaps` says whether a clock can go unmeasured for longer than the time to alert."""
    references = {part: len(components_of(part, observations)) for part in ("station", "receiver")}
    if mode.part in references:  # only another reference can show it
        return sum(references.values()) == (references[mode.part] if mode.together else 1)
    if mode.part == "clock":  # links cannot show a step that all clocks share, but a receiver on board can
        return has_gaps or (mode.together and not references["receiver"])
    return mode.part == "transmitter"


def fault_free_record(found: Protected) -> Record:
    """What a trial stores of its run with no injected fault."""
    scores, relative = found.scores(), np.clip(found.over_level(), -1.0, 1.0)
    return {
        "satellites": relative.shape[1],
        "hours": len(relative) * found.step_s / 3600.0,
        "misleading": scores["misleading_events"],
        "hazardous": scores["hazardous_events"],
        "availability": scores["availability"],
        "square": float(np.mean(relative**2)),
        "common_square": float(np.mean(relative.mean(axis=1) ** 2)),
    }


def injection_record(injection: Injection, found: Protected, fault_free: Protected) -> Record:
    """Counts the satellites that the fault misleads.

    An event that overlaps one of the fault-free run is counted there already, unless the fault alone has moved the
    error by more than the level.
    """
    events = found.events()
    moved = np.abs(found.error_ns - fault_free.error_ns) > found.level_ns
    known = np.setdiff1d(events[fault_free.events() > 0], events[moved])
    caused = (events > 0) & ~np.isin(events, known)
    onset = math.ceil(injection.anomaly.start_hours * 3600.0 / found.step_s) - found.first
    return injection._asdict() | {
        "anomaly": injection.anomaly.model_dump(exclude_none=True),
        "satellites": events.shape[1],
        "misleading": int(caused.any(axis=0).sum()),
        "hazardous": int((caused & found.hazardous).any(axis=0).sum()),
        "error_over_level": float(np.abs(found.over_level()[onset:]).max(initial=0.0)),
        "time_to_warn_s": found.scores()["time_to_warn_s"],
    }


# --- Over the trials of a case.


def proportion_limit(events: float, trials: float) -> float:
    """The one-sided Clopper–Pearson limit. With no event in n trials it is about 3 / n."""
    return float(betaincinv(events + 1.0, trials - events, CONFIDENCE)) if events < trials else 1.0


class _FaultFree:
    """Events of one kind, "misleading" or "hazardous", that were counted with no fault injected."""

    def __init__(self, records: list[Record], kind: str) -> None:
        counts = np.array([each[kind] for each in records])
        self.events = int(counts.sum())
        self.hours = sum(each["hours"] * each["satellites"] for each in records)
        self.risk = self.events / self.hours
        # An error that the fleet shares misleads many satellites at once, so their hours are not independent. If
        # Gaussian errors have the correlation r, that of their exceeding a level is at most r² (Gebelein, 1941).
        size = max(each["satellites"] for each in records)
        square, common = (sum(each[key] for each in records) for key in ("square", "common_square"))
        correlation = (size * common / square - 1.0) / (size - 1.0) if square and size > 1 else 1.0
        scatter = counts.var(ddof=1) / counts.mean() if self.events and len(counts) > 1 else 1.0
        self.clustering = float(max(1.0 + (size - 1.0) * correlation**2, scatter))

    def limit(self, scale: float = 1.0) -> float:
        """The Poisson upper limit for events that come in clusters, if `scale` times the trials gave the same rate."""
        clusters = scale * self.events / self.clustering
        return float(gammaincinv(clusters + 1.0, CONFIDENCE)) * self.clustering / (scale * self.hours)

    def summary(self) -> Record:
        return {
            "method": "counted",
            "risk_per_hour": self.risk,
            "upper_limit": self.limit(),
            "events": self.events,
            "satellite_hours": self.hours,
            "clustering": self.clustering,
        }


class _Size:
    """The injections of one size of one fault."""

    def __init__(self, runs: list[Record], kind: str) -> None:
        self.runs = runs
        self.events = sum(run[kind] > 0 for run in runs)
        self.risk = sum(run["system_per_hour"] * run[kind] / run["satellites"] for run in runs) / len(runs)
        # The risk if every injection misled as many satellites as it can. For a local fault, that is the most seen.
        self._ceiling = max(
            run["system_per_hour"] * (max(run[kind], 1) / run["satellites"] if run["local"] else 1.0) for run in runs
        )

    def limit(self, scale: float = 1.0) -> float:
        """The upper limit, if `scale` times the trials gave the same rate.

        The harm of an injection lies between zero and the ceiling. It scatters most if it is always one or the other,
        so the limit is that of a binomial proportion with the same mean.
        """
        trials = scale * len(self.runs)
        return self._ceiling * proportion_limit(trials * self.risk / self._ceiling, trials)

    def summary(self) -> Record:
        return {
            **{key: abs(self.runs[0]["anomaly"].get(key, 0.0)) for key in _SIZE_KEYS},
            "trials_with_event": self.events,
            "risk_per_hour": self.risk,
            "upper_limit": self.limit(),
            **{key: max(run[key] for run in self.runs) for key in ("error_over_level", "time_to_warn_s")},
        }


class _Risk:
    """Each fault counts at its worst size. The upper limits are added, which errs on the safe side."""

    def __init__(self, records: list[Record], faults: int, kind: str) -> None:
        runs: list[dict[int, list[Record]]] = [defaultdict(list) for _ in range(faults)]
        for run in (run for record in records for run in record["injections"]):
            runs[run["fault"]][run["size"]].append(run)
        self.fault_free = _FaultFree(records, kind)
        self.faults = [[_Size(own, kind) for own in by_size.values()] for by_size in runs]
        self.total = self.fault_free.risk + sum(max(each.risk for each in own) for own in self.faults if own)

    def limit(self, scale: float = 1.0) -> float:
        return self.fault_free.limit(scale) + sum(max(each.limit(scale) for each in own) for own in self.faults if own)

    def trials_needed(self, trials: int, risk_per_hour: float) -> int | None:
        """How many trials would bring the upper limit down to this risk at the measured rates, if any number would."""
        if self.limit() <= risk_per_hour:
            return trials
        if self.total >= risk_per_hour:  # the limit falls towards the measured risk, and never below it
            return None
        enough = next((log for log in range(_MOST_LOG_SCALE) if self.limit(math.exp(log)) < risk_per_hour), None)
        if enough is None:
            return None
        log_scale = brentq(lambda log: self.limit(math.exp(log)) / risk_per_hour - 1.0, enough - 1.0, enough)
        return math.ceil(trials * math.exp(log_scale))


def _fault_summary(mode: FaultMode, sizes: list[_Size]) -> Record:
    """Among sizes with the same risk, the worst is the one with the largest error relative to the level."""
    rows = [each.summary() for each in sizes]
    worst = max(rows, key=lambda row: (row["risk_per_hour"], row["error_over_level"]), default={})
    return {
        **mode.model_dump(include={"part", "per_hour", "together"}),
        "risk_per_hour": worst.get("risk_per_hour", 0.0),
        "upper_limit": max((row["upper_limit"] for row in rows), default=0.0),
        **{f"worst_{key}": worst.get(key) for key in _SIZE_KEYS},
        "trials_with_event": worst.get("trials_with_event", 0),
        "unobserved": any(run["unobserved"] for each in sizes for run in each.runs),
        "by_size": rows,
    }


def risk_summary(records: list[Record | None], target: Integrity) -> Record | None:
    """`integrity` in summary.json, for one case and filter. A trial that failed has no record."""
    done = list(filter(None, records))
    if not done:
        return None
    risk, hazard = (_Risk(done, len(target.faults), kind) for kind in ("misleading", "hazardous"))
    by_fault = [_fault_summary(*each) for each in zip(target.faults, risk.faults, strict=True)]
    unobserved = [each for each in by_fault if each["unobserved"]]
    floor = max(unobserved, key=lambda each: (each["risk_per_hour"], each["per_hour"]), default=None)
    return {
        "risk_per_hour": risk.total,
        "upper_limit": risk.limit(),
        "availability": sum(each["availability"] for each in done) / len(done),
        "hazardous_per_hour": hazard.total,
        "hazardous_upper_limit": hazard.limit(),
        "target_per_hour": target.risk_per_hour,
        "alert_limit_ns": target.alert_limit_ns,
        "trials": len(done),
        # The trials that failed may be just those with an event.
        "supports_target": risk.limit() <= target.risk_per_hour and len(done) == len(records),
        "trials_needed": risk.trials_needed(len(done), target.risk_per_hour),
        "fault_free": risk.fault_free.summary(),
        "by_fault": by_fault,
        "floor": floor and {key: floor[key] for key in ("part", "together", "per_hour", "risk_per_hour")},
    }
