"""Whole systems drawn from a seed, and how `calibrating` fares on them.

`load_scenario(None, draw_system(seed))` is a scenario. For Hypothesis: `st.integers(min_value=0).map(draw_system)`.
"""

import math
import statistics
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

import igps_sim
from benchmarks.measure import sgp4_day_s
from estimator.support.errors import InputWarning
from igps_sim.estimation import design_assumptions
from igps_sim.geometry.layout import fleet_of
from igps_sim.scenario.inputs import Inputs
from igps_sim.scoring.integrity import measured_satellites
from igps_sim.streams import Streams

Overrides = dict[str, Any]
_Choice = TypeVar("_Choice")

HOURS = 6
MOST_SATELLITES = 72
_CLOCK_TYPES = ("tcxo", "ocxo", "uso", "csac", "rubidium", "maser")
_MISTUNABLE = (
    ("clock_white_adev_1s", "clock_flicker_adev", "clock_random_walk_adev_1000s"),
    ("clock_white_adev_1s",),
    ("clock_random_walk_adev_1000s",),
    ("in_plane_noise_ns", "cross_plane_noise_ns"),
    ("in_plane_systematic_ns", "cross_plane_systematic_ns"),
    ("downlink_noise_ns", "onboard_noise_ns"),
    ("pass_error_ns",),
)
_YARDSTICK_EVERY = 10  # systems


class _Dice:
    """A stream for each part of the system, so that changing how one is drawn leaves the others alone."""

    def __init__(self, seed: int, part: str) -> None:
        self.generator = Streams(seed, 0).of("drawn system", part)

    def chance(self, probability: float) -> bool:
        return bool(self.generator.random() < probability)

    def one_of(self, choices: Sequence[_Choice]) -> _Choice:
        return choices[self.generator.integers(len(choices))]

    def between(self, low: float, high: float) -> float:
        """Even in the logarithm."""
        return _two_digits(math.exp(self.generator.uniform(math.log(low), math.log(high))))

    def near(self, value: float) -> float:
        return self.between(value / 2.0, value * 2.0)


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def draw_system(seed: int) -> Overrides:
    """Scenario keys of a six-hour run. It has `assumptions` if, and only if, the filter is told something wrong."""
    seed %= 2**63
    system: Overrides = {"seed": seed, "duration_hours": HOURS, "filters": ["calibrating"]}
    system["constellation"] = orbits = _orbits(_Dice(seed, "orbits"))
    system["clocks"] = _clocks(_Dice(seed, "clocks"), orbits["planes"] * orbits["slots"])
    system |= _links(_Dice(seed, "links"))
    system |= _references(_Dice(seed, "references"))
    return system | _wrong_assumptions(_Dice(seed, "assumptions"), system)


def _orbits(dice: _Dice) -> Overrides:
    medium = dice.chance(0.1)
    polar = not medium and dice.chance(0.5)
    planes = dice.one_of(range(2, 4 if medium else 7))
    return {
        "pattern": "star" if polar else "delta",
        "planes": planes,
        "slots": dice.one_of(range(5, 9 if medium else MOST_SATELLITES // 6 + 1)),
        "inclination_deg": dice.between(80, 89) if polar else dice.between(45, 70),
        "altitude_km": dice.between(8000, 23000) if medium else dice.between(700, 1500),
    }


def _clocks(dice: _Dice, satellites: int) -> Overrides:
    clocks: Overrides = {"type": dice.one_of(("tcxo", "ocxo", *_CLOCK_TYPES)), "adjustments": {"enabled": False}}
    if dice.chance(0.5):
        clocks["adjustments"] = {"interval_hours": dice.one_of((1, 3, 6, 12, 24))}
    if dice.chance(0.5):
        others = [kind for kind in _CLOCK_TYPES if kind != clocks["type"]]
        kinds = [dice.one_of(others), dice.one_of(others)][: dice.one_of((1, 1, 2))]
        svs = dice.generator.choice(satellites, dice.one_of(range(1, satellites // 3 + 1)), replace=False) + 1
        clocks["overrides"] = {str(sv): {"type": dice.one_of(kinds)} for sv in sorted(svs)}
        if dice.chance(0.2):
            dice.one_of(list(clocks["overrides"].values()))["told"] = False
    return clocks


def _links(dice: _Dice) -> Overrides:
    step_s = dice.one_of((10, 10, 30, 60))
    noise_ns = dice.between(0.05, 3.0)
    links = {
        "cross_plane": dice.chance(0.85),
        "interval_s": dice.one_of((step_s, step_s, step_s, 60, 120, 180)),
        "between_epochs": dice.chance(0.3),
        "uwp": dice.chance(0.1),
        "in_plane_noise_ns": noise_ns,
        "cross_plane_noise_ns": dice.near(2.0 * noise_ns),
        "in_plane_systematic_ns": dice.near(3.0 * noise_ns),
        "cross_plane_systematic_ns": dice.near(6.0 * noise_ns),
        "hardware_bias_ns": dice.between(1.0, 64.0),
    }
    return {"step_s": step_s, "crosslinks": links}


def _references(dice: _Dice) -> Overrides:
    """Stations, receivers on board or both, and perhaps a denial."""
    stations = dice.one_of((0, 1, 2, 3, 4, 8, 12))
    grade = dice.between(0.02, 1.0)  # of the ground segment: 1 is Iridium's, and less is better
    system: Overrides = {
        "stations": stations,
        "onboard_gnss": {"share": dice.one_of((0.05, 0.25, 0.5, 1.0)) if not stations or dice.chance(0.4) else 0.0},
        "ephemeris": {"error_m": dice.near(20.0 * grade)},
        "downlinks": {
            "noise_ns": dice.near(600.0 * grade**1.5),
            "transmitter_bias_ns": dice.near(45.0 * grade),
            "multipath_ns": dice.near(25.0 * grade),
            "ionosphere_ns": dice.near(7.0 * grade),
            "troposphere_removed": round(1.0 - 0.25 * grade, 3),
        },
        "ground": {
            "clock": dice.one_of(("rubidium", "rubidium", "caesium", "maser")),
            "bias_ns": dice.near(70.0 * grade),
            "calibration_ns": dice.between(0.3, 3.0),
            "gps_noise_ns": dice.near(30.0 * grade),
            "gps_wander_ns": dice.near(15.0 * grade),
        },
    }
    if dice.chance(0.3):
        denial: Overrides = {"start_hours": dice.between(2.0, 5.0), "ground": dice.chance(0.7)}
        if dice.chance(0.5):
            denial["duration_hours"] = dice.between(0.3, 2.0)
        if dice.chance(0.3):
            denial["region"] = {"latitude_deg": 40.0, "longitude_deg": -105.0, "radius_km": dice.between(2000, 10000)}
        system["faults"] = {"gnss_denials": [denial]}
    return system


def _wrong_assumptions(dice: _Dice, system: Overrides) -> Overrides:
    if not dice.chance(0.25):
        return {}
    scenario = igps_sim.load_scenario(None, system)
    right = design_assumptions(scenario, fleet_of(scenario, Inputs()), Inputs())
    factor = dice.one_of((0.1, 10.0))
    keys = dice.one_of(_MISTUNABLE)

    def wrong(figures: dict[str, Any]) -> Overrides:
        return {key: _two_digits(factor * figures[key]) for key in keys if key in figures}

    # A fleet-wide figure would replace each clock's own, and so be wrong by far more than the factor.
    own = {sv: figures for sv, each in right.clocks.items() if (figures := wrong(each.model_dump()))}
    return {"assumptions": wrong(right.model_dump()) | ({"clocks": own} if own else {})}


class Outcome(NamedTuple):
    """One run of one system."""

    seed: int
    mistuned: bool
    worst_sigmas: float  # on a usable, measured satellite; NaN if there is none
    stays: bool  # whether such a satellite is beyond 6σ at three of its samples in a row
    error_ns: float  # the 2σ signal error
    nees: float
    false_alerts: int
    usable_share: float
    over_bound: float  # the 2σ signal error, as a multiple of the bound; NaN without one
    sgp4_days: float  # the filter's time


def _stays_wrong(run: igps_sim.Run) -> bool:
    estimates = run.estimates["calibrating"]
    wrong = estimates.usable & (np.abs(estimates.bias_ns - run.truth.signal_ns) > 6.0 * estimates.sigma_ns)
    measured = measured_satellites(run.observations, run.truth)
    samples = (own[when] for own, when in zip(wrong.T, measured.T, strict=True))
    return any(np.any(own[:-2] & own[1:-1] & own[2:]) for own in samples)


def _outcome(seed: int, day_s: float, with_bound: bool) -> Outcome:
    system = draw_system(seed)
    scenario = igps_sim.load_scenario(None, system)
    run = igps_sim.run(scenario)
    metrics = run.metrics["calibrating"]
    bound_ns = igps_sim.error_bound(scenario).bound_2sigma_ns if with_bound else math.nan
    return Outcome(
        seed=seed,
        mistuned="assumptions" in system,
        worst_sigmas=metrics.largest_usable_error_sigmas or math.nan,
        stays=_stays_wrong(run),
        error_ns=metrics.signal_error_2sigma_ns,
        nees=metrics.mean_nees,
        false_alerts=metrics.false_alerts,
        usable_share=metrics.usable_share,
        over_bound=metrics.signal_error_2sigma_ns / bound_ns,
        sgp4_days=run.filter_seconds["calibrating"] / day_s,
    )


def _in_brief(system: Overrides) -> str:
    orbits = system["constellation"]
    clocks = system["clocks"]
    overrides = clocks.get("overrides", {}).values()
    wrong = [key for key in system.get("assumptions", {}) if key != "clocks"]
    words = [
        f"{orbits['planes']}×{orbits['slots']} at {orbits['altitude_km']:.0f} km",
        "+".join(dict.fromkeys([clocks["type"], *(each["type"] for each in overrides)])),
        "one untold" * any("told" in each for each in overrides),
        "steered" * ("interval_hours" in clocks["adjustments"]),
        f"links {system['crosslinks']['interval_s']}/{system['step_s']} s",
        "tagged" * system["crosslinks"]["between_epochs"],
        f"{system['stations']} stations",
        "receivers" * bool(system["onboard_gnss"]["share"]),
        "denial" * ("faults" in system),
        f"wrong {' '.join(wrong)}" * bool(wrong),
    ]
    return ", ".join(filter(None, words))


def _print_worst(title: str, outcomes: list[Outcome]) -> None:
    print(f"\n{title}: {len(outcomes)} systems")
    for text, field, worst in (
        ("largest error, σ", "worst_sigmas", max),
        ("highest NEES", "nees", max),
        ("lowest NEES", "nees", min),
        ("false alerts", "false_alerts", max),
        ("usable share", "usable_share", min),
        ("error over the bound", "over_bound", max),
        ("filter time, sgp4 days", "sgp4_days", max),
    ):
        found = [(value, each.seed) for each in outcomes if not math.isnan(value := getattr(each, field))]
        if found:
            value, seed = worst(found)
            print(f"  {text:24}{value:10.4g} (seed {seed}); median {statistics.median(each for each, _ in found):.4g}")
    sigmas = np.array([each.worst_sigmas for each in outcomes])
    ratios = np.array([each.over_bound for each in outcomes])
    over = "not measured" if np.isnan(ratios).all() else np.sum(ratios > 2.0)
    staying = [each.seed for each in outcomes if each.stays]
    print(f"  beyond 6σ: {np.sum(sigmas > 6.0)}; for three samples in a row: {staying or 'none'}")
    print(f"  over twice the bound: {over}", end="; ")
    print(f"false alerts in all: {sum(each.false_alerts for each in outcomes)}")


def drawn(count: int = 200, first: int = 0, bound: int = 1) -> None:
    """The systems of `count` seeds from `first`. `bound=0` saves the time of finding each one's bound."""
    outcomes = []
    print("  seed      2σ ns  worst σ     NEES  false  usable  / bound  sgp4 days")
    for seed in range(first, first + count):
        if (seed - first) % _YARDSTICK_EVERY == 0:
            day_s = statistics.median(sgp4_day_s() for _ in range(3))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            each = _outcome(seed, day_s, bool(bound))
        outcomes.append(each)
        print(
            f"{seed:6}{each.error_ns:11.4g}{each.worst_sigmas:9.1f}{each.nees:9.2f}{each.false_alerts:7}"
            f"{each.usable_share:8.4f}{each.over_bound:9.2f}{each.sgp4_days:11.1f}  {_in_brief(draw_system(seed))}",
            flush=True,
        )
    _print_worst("Told the truth", [each for each in outcomes if not each.mistuned])
    _print_worst("Told a figure that is wrong by a factor of ten", [each for each in outcomes if each.mistuned])
    _print_worst("All", outcomes)
