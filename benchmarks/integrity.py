"""The table in docs/integrity.md: how often an error exceeds the protection level, and the level's margin."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import igps_sim
from benchmarks.measure import PAPER, SYSTEMS
from igps_sim.scoring.integrity import Protected, protected_error
from igps_sim.study.risk import fault_free_record, risk_summary

_JUDGED: dict[str, dict[str, Any]] = {
    "signal": {},
    "broadcast": {"requirement_on": "broadcast"},
    "announced": {"requirement_on": "broadcast", "users": {"adjustments_announced": True}},
}


def _protected(run: igps_sim.Run, judged: str) -> Protected:
    """The filter does not depend on what is judged, so one run serves for all."""
    keys = _JUDGED[judged]
    scenario = run.scenario.model_copy(update=keys | {"users": run.scenario.users.model_copy(update=keys.get("users"))})
    service = run._assessments["calibrating"].service
    found = protected_error(scenario, run.observations, run.truth, run.estimates["calibrating"], True, service)
    assert found is not None
    return found


def _margin(runs: list[Protected], allowed_events: float) -> float:
    """The largest factor, to within 1 %, by which every level could be divided without allowing more events."""
    low, high = 0.1, 100.0
    while high > 1.01 * low:
        factor = np.sqrt(low * high)
        lowered = (Protected(**vars(each) | {"level_ns": each.level_ns / factor}) for each in runs)
        low, high = (factor, high) if sum(each.events().max() for each in lowered) <= allowed_events else (low, factor)
    return low


def integrity(count: int = 3, first: int = 101, risk: str = "1e-2", only: str = "", folder: str = "") -> None:
    """`only` names some of the systems, with commas between them. A `folder` of scenarios replaces the systems."""
    print("| System | Judged | Satellite-hours | Events | Rate | 95 % limit | Margin | Median level (ns) |")
    for path in sorted(Path(folder).glob("*.yaml")) if folder else (PAPER, *SYSTEMS):
        if only and path.stem not in only.split(","):
            continue
        found: dict[str, list[Protected]] = {judged: [] for judged in _JUDGED}
        for seed in range(first, first + count):
            keys = {"seed": seed, "filters": "calibrating", "integrity.risk_per_hour": float(risk)}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", igps_sim.InputWarning)
                run = igps_sim.run(igps_sim.load_scenario(path, keys))
            for judged, own in found.items():
                own.append(_protected(run, judged))
        for judged, own in found.items():
            summary = risk_summary([fault_free_record(each) | {"injections": []} for each in own], own[0].target)
            assert summary is not None
            free = summary["fault_free"]
            level_ns = np.median(np.concatenate([each.level_ns[each.usable] for each in own]))
            print(
                f"| {path.stem} | {judged} | {free['satellite_hours']:,.0f} | {free['events']} | "
                f"{free['risk_per_hour']:.1e} | {free['upper_limit']:.1e} | "
                f"{_margin(own, float(risk) * free['satellite_hours']):.2f} | {level_ns:.3g} |",
                flush=True,
            )
