"""Hypothesis strategies that draw whole scenarios.

Hypothesis shrinks a failing example towards the first choice of each list and the low end of each range. The simplest
values therefore come first: one plane, few satellites and stations, a short run, the paper's errors and no faults.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from estimator.support.errors import InputError, quote, suggest
from igps_sim.geometry.availability import availability_of
from igps_sim.geometry.layout import geometry_of
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.loading import validate
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import EARTH_RADIUS_M, CrosslinkSettings, DownlinkSettings

try:
    from hypothesis import assume
    from hypothesis import strategies as st
except ImportError as error:
    raise ImportError(
        "igps_sim.testing.strategies needs Hypothesis. Install it with `pip install hypothesis`, "
        "or install igps-sim with its extra `testing`."
    ) from error

__all__ = ["scenarios"]

_FAULTS = ("clock_step", "station_outage", "satellite_cutoff", "link_failure", "outliers")
# In an hour, an oven-controlled crystal or an atomic clock wanders by tens of nanoseconds, like the error of one pass.
_LONGEST_WITHOUT_REFERENCE_S = 3600.0
_LOWEST_ALTITUDE_KM = 800
_LINK_CLEARANCE_KM = 150  # above the ground, at the middle of a link in a plane
_SCALES = (1.0, 0.3, 0.1)  # of the paper's errors

_DEFAULTS: dict[str, st.SearchStrategy[Any]] = {
    "planes": st.integers(1, 3),
    "slots": st.integers(4, 8),
    "stations": st.integers(3, 8),
    "duration_hours": st.integers(2, 4),
    # A TCXO is left out. It wanders by microseconds between passes, so no filter could meet a useful limit.
    "clocks": st.sampled_from(["ocxo", "rubidium", "uso", "csac", "maser"]),
    "adjustments": st.booleans(),
    "link_interval_s": st.sampled_from([60, 30, 10, 120, 180]),
    "links_between_epochs": st.booleans(),
}


def scenarios(
    *,
    planes: int | st.SearchStrategy[int] | None = None,
    slots: int | st.SearchStrategy[int] | None = None,
    stations: int | st.SearchStrategy[int] | None = None,
    onboard_share: float | st.SearchStrategy[float] = 0.0,
    duration_hours: float | st.SearchStrategy[float] | None = None,
    clocks: str | st.SearchStrategy[str] | None = None,
    initial_bias_ns: float | st.SearchStrategy[float] = 1000.0,
    adjustments: bool | st.SearchStrategy[bool] | None = None,
    link_interval_s: int | st.SearchStrategy[int] | None = None,
    links_between_epochs: bool | st.SearchStrategy[bool] | None = None,
    faults: str | Iterable[str] = (),
    observable: bool = True,
) -> st.SearchStrategy[Scenario]:
    """A strategy that draws a `Scenario`. docs/api.md gives the range of each argument.

    Each argument before `faults` is a fixed value or a strategy. `faults` names the kinds of fault that may be drawn.
    If `observable` is true, no satellite in the second half of the run is more than an hour from its last reference
    measurement, which may reach it directly or through links. This condition is tested before the faults are added.
    """
    given = {
        "planes": planes,
        "slots": slots,
        "stations": stations,
        "onboard_share": onboard_share,
        "duration_hours": duration_hours,
        "clocks": clocks,
        "initial_bias_ns": initial_bias_ns,
        "adjustments": adjustments,
        "link_interval_s": link_interval_s,
        "links_between_epochs": links_between_epochs,
    }
    if not isinstance(faults, Iterable):
        raise InputError(
            f"faults: give a list of the kinds of fault that may be drawn. Choose from: {', '.join(_FAULTS)}."
        )
    kinds = [faults] if isinstance(faults, str) else list(faults)
    for kind in kinds:
        if kind not in _FAULTS:
            raise InputError(f"faults: no kind is called {quote(str(kind))}. {suggest(str(kind), _FAULTS)}")
    if observable and stations == 0 and onboard_share == 0:
        raise InputError(
            "with no stations and no receivers, nothing is observable. Set `stations` or `onboard_share` above zero, "
            "or give observable=False."
        )
    choices = {name: _as_strategy(name, value) for name, value in given.items()}
    # The first geometry compiles its loops. Inside a test, Hypothesis would report that as slow data generation.
    _is_observable(Scenario(duration_hours=0.05, stations=1))
    return _scenarios(choices, kinds, observable)


def _as_strategy(name: str, value: Any) -> st.SearchStrategy[Any]:
    if isinstance(value, list | tuple | set | range):
        raise InputError(f"{name}: give one value or a strategy, such as st.sampled_from({value!r}).")
    if value is None and name in _DEFAULTS:
        return _DEFAULTS[name]
    return value if isinstance(value, st.SearchStrategy) else st.just(value)


def _validated(data: dict[str, Any]) -> Scenario:
    return validate(data, lambda _: "scenarios()")


@st.composite
def _scenarios(
    draw: st.DrawFn, choices: dict[str, st.SearchStrategy[Any]], kinds: list[str], observable: bool
) -> Scenario:
    drawn = {name: draw(strategy) for name, strategy in choices.items()}
    data: dict[str, Any] = {
        "duration_hours": drawn["duration_hours"],
        "constellation": {"planes": drawn["planes"], "slots": drawn["slots"]},
        "clocks": {
            "type": drawn["clocks"],
            "initial_bias_ns": drawn["initial_bias_ns"],
            "adjustments": {"enabled": drawn["adjustments"]},
        },
        "stations": drawn["stations"],
        "onboard_gnss": {"share": drawn["onboard_share"]},
        "crosslinks": {"interval_s": drawn["link_interval_s"], "between_epochs": drawn["links_between_epochs"]},
    }
    # The caller's values are checked before anything is computed from them.
    requested = _validated(data)
    data["settling_hours"] = requested.duration_hours / 2.0
    interval_s = requested.crosslinks.interval_s or requested.step_s
    data["step_s"] = math.gcd(interval_s, draw(st.sampled_from([60, 30])))
    if data["step_s"] == interval_s:
        del data["crosslinks"]["interval_s"]
    data["constellation"] |= _orbits(draw, requested.constellation.slots)
    if draw(st.booleans()) and (other := draw(choices["clocks"])) != drawn["clocks"]:
        data["clocks"]["overrides"] = {"1": {"type": other}}
    if requested.clocks.adjustments.enabled:
        data["clocks"]["adjustments"]["interval_hours"] = draw(st.sampled_from([12, 6, 3]))
    data["crosslinks"] |= _scaled(draw, CrosslinkSettings(), "in_plane_noise_ns", "cross_plane_noise_ns")
    data["crosslinks"] |= _scaled(draw, CrosslinkSettings(), "in_plane_systematic_ns", "cross_plane_systematic_ns")
    data["crosslinks"]["cross_plane"] = not draw(st.booleans())
    data["downlinks"] = _scaled(draw, DownlinkSettings(), "noise_ns", "transmitter_bias_ns", "multipath_ns")
    data["seed"] = draw(st.integers(1, 2**16))
    scenario = _validated(data)
    if observable:
        assume(_is_observable(scenario))
    return _validated(data | {"faults": _faults(draw, scenario, kinds)})


def _orbits(draw: st.DrawFn, slots: int) -> dict[str, Any]:
    """Draws orbits so high that neighbours in a plane see each other: (R + h) cos(π / slots) ≥ R + clearance."""
    radius_km = EARTH_RADIUS_M / 1e3
    ring_km = (radius_km + _LINK_CLEARANCE_KM) / math.cos(math.pi / slots) - radius_km if slots > 2 else 0.0
    altitude_km = max(100 * math.ceil(ring_km / 100.0), _LOWEST_ALTITUDE_KM) + 100 * draw(st.integers(0, 6))
    orbits: dict[str, Any] = {"pattern": "delta", "inclination_deg": 55} if draw(st.booleans()) else {"pattern": "star"}
    return orbits | {"altitude_km": altitude_km, "first_node_deg": 30 * draw(st.integers(0, 11))}


def _scaled(draw: st.DrawFn, defaults: Any, *keys: str) -> dict[str, float]:
    scale = draw(st.sampled_from(_SCALES))
    return {key: round(scale * getattr(defaults, key), 3) for key in keys}


def _faults(draw: st.DrawFn, scenario: Scenario, kinds: list[str]) -> dict[str, Any]:
    """At most one fault of each kind. Outages end by 80 % of the run, which leaves time to recover."""
    if not kinds:
        return {}
    geometry = geometry_of(scenario, Inputs())
    names = geometry.satellites
    links = [
        (names[a], names[b]) for a, b in zip(geometry.topology.satellite_a, geometry.topology.satellite_b, strict=True)
    ]

    def hours(fewest_tenths: int, most_tenths: int) -> float:
        return round(scenario.duration_hours * draw(st.integers(fewest_tenths, most_tenths)) / 10.0, 4)

    def window() -> dict[str, float]:
        return {"start_hours": hours(2, 6), "duration_hours": hours(1, 2)}

    def wanted(kind: str) -> bool:
        return kind in kinds and draw(st.booleans())

    faults: dict[str, Any] = {}
    if wanted("clock_step"):
        step_ns = draw(st.sampled_from([1, -1])) * 10 ** draw(st.integers(2, 5))
        sv = draw(st.sampled_from(names))
        faults["anomalies"] = [{"part": "clock", "sv": sv, "start_hours": hours(2, 7), "step_ns": step_ns}]
    if scenario.stations and wanted("station_outage"):
        station = draw(st.sampled_from([None, *(each.name for each in scenario.stations)]))
        faults["station_outages"] = [window() | {"station": station}]
    if wanted("satellite_cutoff"):
        faults["satellite_cutoffs"] = [
            window() | {"sv": draw(st.sampled_from(names)), "downlinks": draw(st.booleans())}
        ]
    if links and wanted("link_failure"):
        sv_a, sv_b = draw(st.sampled_from(links))
        faults["link_failures"] = [window() | {"sv_a": sv_a, "sv_b": sv_b}]
    if wanted("outliers"):
        key = draw(st.sampled_from(["crosslink_outliers", "downlink_outliers"]))
        faults[key] = {"fraction": draw(st.sampled_from([0.001, 0.003, 0.01]))}
    return faults


def _is_observable(scenario: Scenario) -> bool:
    """Whether every satellite has a recent reference at every scored epoch. It needs only the geometry.

    A pass gives its satellite a reference when it ends, and a receiver gives one at every epoch. A link passes the
    more recent reference of its two ends to the other end.
    """
    geometry = geometry_of(scenario, Inputs())
    available = availability_of(scenario, geometry)
    seen = geometry.sightings
    first, last = seen.pass_edges[:-1], seen.pass_edges[1:] - 1
    last = last[seen.time_s[last] - seen.time_s[first] >= scenario.downlinks.shortest_pass_s]
    direct = np.zeros((scenario.epochs, len(geometry.satellites)), bool)
    direct[np.ceil(seen.time_s[last] / scenario.step_s).astype(int), seen.satellite[last]] = True
    direct[:, available.receivers] = True
    reference_s = np.full(len(geometry.satellites), -np.inf)
    first_scored = scenario.first_scored_epoch
    for epoch, time_s in enumerate(geometry.time_s):
        reference_s[direct[epoch]] = time_s
        measured = available.link_measured[:, epoch]
        a = geometry.topology.satellite_a[measured]
        b = geometry.topology.satellite_b[measured]
        newer_s = np.maximum(reference_s[a], reference_s[b])
        np.maximum.at(reference_s, a, newer_s)
        np.maximum.at(reference_s, b, newer_s)
        if epoch >= first_scored and time_s - reference_s.min() > _LONGEST_WITHOUT_REFERENCE_S:
            return False
    return True
