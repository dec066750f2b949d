"""Inputs that are far from what `calibrating` assumes, and how much a change in their last digits matters."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import estimator
import igps_sim
from benchmarks.drawn import Overrides, draw_system
from benchmarks.measure import SYSTEMS
from estimator import Estimates, Observations
from estimator.support.arrays import Floats
from igps_sim.pipeline import observe
from igps_sim.scenario.inputs import Inputs
from igps_sim.scoring.integrity import measured_satellites
from igps_sim.scoring.metrics import two_sigma

_CRYSTAL_NS_PER_S = 3000.0  # the frequency offset of a receiver's free crystal, which is reset by 1 ms at a time


class Outcome(NamedTuple):
    error_ns: float  # 2σ of the usable satellites, over the second half of the run
    worst_sigmas: float  # on a usable satellite that has just been measured
    usable: float  # the fraction, over the second half
    alerts: list[str]  # those that are certain


def _world(overrides: Overrides) -> tuple[Observations, Floats, np.ndarray]:
    """The observations, the true signal times, and which satellites were measured at each epoch."""
    _, observations, truth = observe(igps_sim.load_scenario(None, overrides), Inputs())
    return observations, truth.signal_ns, measured_satellites(observations, truth)


def _outcome(estimates: Estimates, signal_ns: Floats, measured: np.ndarray) -> Outcome:
    error_ns, late = estimates.bias_ns - signal_ns, slice(len(signal_ns) // 2, None)
    return Outcome(
        two_sigma(error_ns[late][estimates.usable[late]]),
        float(np.max(np.abs(error_ns / estimates.sigma_ns) * (estimates.usable & measured))),
        float(np.mean(estimates.usable[late])),
        sorted({f"{alert.part} {alert.name}" for alert in estimates.alerts if alert.certain}),
    )


def as_simulated(overrides: Overrides) -> Outcome:
    observations, *truth = _world(overrides)
    return _outcome(estimator.estimate(observations), *truth)


def with_free_station(overrides: Overrides, station: str) -> Outcome:
    observations, *truth = _world(overrides)
    samples = observations.downlinks
    second = samples.time_s.astype(int).clip(0)
    walk_ns_per_s = np.random.default_rng(0).normal(0.0, 0.3, second.max() + 1).cumsum()
    crystal_ns = (_CRYSTAL_NS_PER_S * samples.time_s + walk_ns_per_s.cumsum()[second]) % 1e6
    own = samples.station == observations.stations.index(station)
    samples = replace(samples, residual_ns=samples.residual_ns + own * crystal_ns)
    return _outcome(estimator.estimate(replace(observations, downlinks=samples)), *truth)


def after_gap(overrides: Overrides, start_hours: float, gap_hours: float) -> Outcome:
    """Nothing at all is measured during the gap. Only the time after it is scored."""
    observations, signal_ns, measured = _world(overrides)
    links, samples, time_s = observations.crosslinks, observations.downlinks, observations.time_s
    start_s, end_s = 3600.0 * start_hours, 3600.0 * (start_hours + gap_hours)
    links = replace(
        links, offset_ns=np.where(((time_s > start_s) & (time_s < end_s))[:, None], np.nan, links.offset_ns)
    )
    kept = (samples.time_s <= start_s) | (samples.time_s >= end_s)
    samples = replace(samples, **{name: each[kept] for name, each in vars(samples).items() if each is not None})
    estimates = estimator.estimate(replace(observations, crosslinks=links, downlinks=samples))
    after = time_s >= end_s
    later = {name: getattr(estimates, name)[after] for name in ("bias_ns", "sigma_ns", "usable")}
    return _outcome(replace(estimates, **later), signal_ns[after], measured[after])


def moved_sigmas(overrides: Overrides) -> float:
    """The most by which any estimate moves when every link is scaled by 1 + 1e-11."""
    observations = _world(overrides)[0]
    links = replace(observations.crosslinks, offset_ns=observations.crosslinks.offset_ns * (1.0 + 1e-11))
    plain, scaled = (estimator.estimate(each) for each in (observations, replace(observations, crosslinks=links)))
    return float(np.max(np.abs(scaled.bias_ns - plain.bias_ns) / plain.sigma_ns))


def hard_inputs(count: int = 3, first: int = 401) -> None:
    outliers = igps_sim.load_scenario(next(path for path in SYSTEMS if path.stem == "outliers"))
    print(f"{'':46} 2σ ns  worst σ  usable  certain alerts")
    for seed in range(first, first + count):
        hours = {span: {"seed": seed, "duration_hours": span} for span in (2, 6, 7, 12, 15)}
        for title, measure, *arguments in (
            ("Clocks start 1 ms off", as_simulated, hours[2] | {"clocks.initial_bias_ns": 1e6}),
            ("Rota has a free crystal", with_free_station, hours[6], "Rota"),
            ("Frequent outliers", as_simulated, hours[12] | {"faults": outliers.faults.model_dump()}),
            ("A gap of 3 hours", after_gap, hours[7], 2.0, 3.0),
            ("A gap of 11 hours", after_gap, hours[15], 2.0, 11.0),
            ("Link noise assumed 100 times too high", as_simulated, hours[6] | {"assumptions.in_plane_noise_ns": 200}),
        ):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", igps_sim.InputWarning)
                error_ns, sigmas, usable, alerts = measure(*arguments)
            print(f"{title:38}{seed:6}{error_ns:8.1f}{sigmas:9.1f}{usable:8.4f}  {', '.join(alerts)}", flush=True)


def sensitivity(count: int = 100, first: int = 3000) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", igps_sim.InputWarning)
        moved = {seed: moved_sigmas(draw_system(seed)) for seed in range(first, first + count)}
    print(f"Links scaled by 1 + 1e-11 move an estimate by {np.median(list(moved.values())):.1g}σ at the median.")
    print(
        "Beyond 0.1σ:", ", ".join(f"seed {seed} ({each:.2g}σ)" for seed, each in moved.items() if each > 0.1) or "none"
    )
