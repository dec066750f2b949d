"""Checks against truth: convergence, a consistent σ, and recovery from faults.

Each check takes a `Bench`. It returns a sentence about what it found, or raises `Failure`.

Errors are correlated over hours and across the fleet, so a whole trial may amount to only one independent sample.
The limits assume this worst case. The mean square error of n trials, divided by its expected value, is then
distributed as χ²(n) / n. If a trial has more independent samples, the mean scatters less, so the limits hold for
any correlation.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from estimator.support.arrays import Flags, Floats
from igps_sim.covariance.analysis import Bound
from igps_sim.covariance.bound import bound_checked
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.integrity import measured_satellites, usable_satellites
from igps_sim.testing.bench import (
    GROUND,
    ONBOARD,
    Bench,
    Failure,
    Keys,
    NotApplicable,
    Trial,
    changed,
    place_of,
    trials_of,
)

_FALSE_ALARM = 1e-3  # the probability that one statistical limit rejects a correct filter, at most
_CONVERGENCE_TRIALS = 6
# With 50 trials, the limits on the mean NEES are about a factor of two from 1. The other systems are there to
# find a σ that is far off, so they need fewer.
_CONSISTENCY_TRIALS = (50, 10, 10)
_RECOVERY_TRIALS = 2

# These are requirements, and do not follow from theory.
_MOST_OVER_BOUND = 2.0  # a filter has converged if its true rms error is within this multiple of the bound
_LEAST_USABLE = 0.95
_RECOVERY_S = 600.0  # after a step or an outlier
_SAMPLES_TO_CONFIRM = 2  # a filter may wait for this many samples before it accepts a step

_NEAR_START_NS = 1e3
_FAR_START_NS = 1e6
_COMMON_OFFSET_NS = 2000.0
_RESOLUTION_NS = 1e-3  # added to the bound, which is zero in a scenario with no errors

# Errors are a tenth of the paper's, so a σ that was tuned to one system fails. SV 4 has a noisy oscillator and
# loses all its measurements for a while, so a σ that does not grow fails too.
_PRECISE: Keys = GROUND | {
    "duration_hours": 1.5,
    "settling_hours": 0.75,
    "clocks": {"adjustments": {"enabled": False}, "overrides": {"4": {"type": "csac"}}},
    "crosslinks": {
        "interval_s": 60,
        "hardware_bias_ns": 6,
        "in_plane_systematic_ns": 1,
        "cross_plane_systematic_ns": 2,
    },
    "downlinks": {"noise_ns": 60, "transmitter_bias_ns": 4, "multipath_ns": 2.5, "ionosphere_ns": 0.7},
    "ground": {"bias_ns": 7, "gps_noise_ns": 3, "gps_wander_ns": 1.5},
    "ephemeris.error_m": 2,
    "clocks.overrides.4.random_walk_adev_1000s": 1e-10,
    "faults.satellite_cutoffs": [{"sv": "4", "downlinks": True, "start_hours": 1, "duration_hours": 0.25}],
}


def _chi_square_limit(trials: int, probability: float) -> float:
    """The value that χ²(n) / n exceeds with this probability."""
    return float(chdtri(trials, probability)) / trials


def _gaussian_limit(samples: int) -> float:
    """The multiple k of σ that any of the samples exceeds with at most the false-alarm probability.

    It comes from the union bound, which holds for any correlation.
    """
    return float(-ndtri(_FALSE_ALARM / (2.0 * samples)))


def _bound(bench: Bench, scenario: Scenario) -> Bound:
    """The covariance lower bound, for the measurements that the filter says it uses."""
    if not bench.uses_onboard:
        scenario = changed(scenario, {"onboard_gnss.share": 0})
    return bound_checked(scenario, bench.inputs)


def _error_ns(trial: Trial) -> Floats:
    return trial.estimates.bias_ns - trial.truth.signal_ns


def _rms(values: Floats) -> float:
    return math.sqrt(np.mean(values**2))


def _worst(values: Floats, counted: Flags) -> tuple[int, int]:
    """The epoch and satellite of the largest value that is counted."""
    epoch, satellite = np.unravel_index(np.argmax(np.where(counted, values, -np.inf)), values.shape)
    return int(epoch), int(satellite)


def _span(scenario: Scenario, trials: int) -> str:
    return f"trials {scenario.trial} to {scenario.trial + trials - 1}" if trials > 1 else f"trial {scenario.trial}"


def converges(bench: Bench) -> str:
    """From small or large initial clock biases, the error after settling approaches the covariance lower bound.

    The check includes unusable estimates and ignores the filter's σ, so a filter cannot use either to hide an error.
    """
    limit = _MOST_OVER_BOUND * math.sqrt(_chi_square_limit(_CONVERGENCE_TRIALS, _FALSE_ALARM))
    ratios = []
    referenced = False
    for system in bench.systems(GROUND, onboard=ONBOARD):
        far = {"clocks.initial_bias_ns": _FAR_START_NS}
        # With adjustments, every clock that starts far away is stepped back at once. Without them, it stays there.
        starts = [changed(system, far | {"clocks.adjustments.enabled": enabled}) for enabled in (False, True)]
        for scenario in [system, *(each for each in starts if each != system)]:
            ratios.append(_error_over_bound(bench, scenario, limit))
        observations = bench.simulate(system)[0]
        referenced |= len(observations.downlinks.time_s) > 0 or (bench.uses_onboard and bool(observations.onboard))
    if not referenced:
        # The bound is then nearly as large as the start, so even a filter that returns zeros gets this far.
        raise NotApplicable(
            "This scenario has no reference that the filter uses, so the filter's error cannot converge."
        )
    return (
        f"The error is at most {max(ratios):.2f} times the covariance lower bound. The check allows {limit:.1f} times."
    )


def _error_over_bound(bench: Bench, scenario: Scenario, limit: float) -> float:
    bound_2sigma_ns = _bound(bench, scenario).bound_2sigma_ns + _RESOLUTION_NS
    squares_ns2 = []
    for each in trials_of(scenario, _CONVERGENCE_TRIALS):
        squares_ns2.append(np.mean(_error_ns(bench.run(each))[scenario.first_scored_epoch :] ** 2))
        error_2sigma_ns = 2.0 * math.sqrt(np.mean(squares_ns2))
        ratio = error_2sigma_ns / bound_2sigma_ns
        # Stop as soon as the limit would be exceeded even if the remaining trials had no error.
        if ratio * math.sqrt(len(squares_ns2) / _CONVERGENCE_TRIALS) > limit:
            raise Failure(
                scenario,
                f"when the clocks start with biases of {scenario.clocks.initial_bias_ns:,.0f} ns (1σ), the error "
                f"after settling is at most {limit:.1f} times the covariance lower bound of {bound_2sigma_ns:,.1f} ns "
                "(2σ).",
                f"the error is {error_2sigma_ns:,.1f} ns (2σ) in {_span(scenario, len(squares_ns2))}, "
                f"which is {ratio:,.1f} times the bound.",
            )
    return ratio


def offset_independent(bench: Bench) -> str:
    """Adding one offset to every clock adds the same offset to every estimate, after settling.

    Even for the optimal filter, a fraction P / P₀ of the offset remains in the error. P₀ is the initial variance of
    the fleet's common time, and P is its variance after settling. The check allows this remainder or the covariance
    lower bound, whichever is larger.
    """
    largest_ns = 0.0
    for system in bench.systems(GROUND, onboard=ONBOARD):
        plain = changed(system, {"faults.anomalies": [], "clocks.initial_bias_ns": _NEAR_START_NS})
        scenario = changed(plain, {"faults.anomalies": [{"part": "clock", "step_ns": _COMMON_OFFSET_NS}]})
        trial = bench.run(scenario)
        bound_ns = _bound(bench, plain).bound_2sigma_ns / 2.0 + _RESOLUTION_NS
        kept = bound_ns**2 * len(trial.observations.satellites) / _NEAR_START_NS**2
        if kept > 0.5:
            raise NotApplicable("The references of this scenario do not determine the fleet's common time.")
        limit_ns = max(bound_ns, kept * _COMMON_OFFSET_NS)
        left_ns = _rms((_error_ns(trial) - _error_ns(bench.run(plain)))[scenario.first_scored_epoch :])
        if left_ns > limit_ns:
            raise Failure(
                scenario,
                f"adding {_COMMON_OFFSET_NS:,.0f} ns to every clock changes the error after settling by less than "
                f"{limit_ns:,.1f} ns (rms).",
                f"the error differs by {left_ns:,.1f} ns (rms) from the error in the same run without "
                "`faults.anomalies`.",
            )
        largest_ns = max(largest_ns, left_ns)
    return f"An offset of {_COMMON_OFFSET_NS:,.0f} ns in every clock changes the error by {largest_ns:.2f} ns (rms)."


def _usable_fraction(trial: Trial, first: int) -> float:
    """The fraction of estimates that are usable, from the epoch `first` onwards.

    Satellites with no measurement or no reference are not counted, because a filter may mark them as unusable.
    """
    usable = usable_satellites(trial.estimates)[first:]
    served = (measured_satellites(trial.observations) & trial.truth.referenced[:, None])[first:]
    return float(usable[served].mean() if served.any() else usable.mean())


def consistent(bench: Bench) -> str:
    """Most estimates are usable. Their σ matches their error on average, and also covers the largest error."""
    systems = zip(bench.systems(GROUND, _PRECISE, onboard=ONBOARD), _CONSISTENCY_TRIALS, strict=False)
    findings = [_consistency(bench, scenario, trials) for scenario, trials in systems]
    fractions, means, largest = zip(*findings, strict=True)
    return (
        f"The mean NEES on each test system is {', '.join(f'{mean:.2f}' for mean in means)}. The largest error is "
        f"{max(largest):.1f}σ, and {min(fractions):.1%} of estimates are usable."
    )


def _consistency(bench: Bench, scenario: Scenario, trials: int) -> tuple[float, float, float]:
    """The usable fraction, the mean normalised estimation error squared (NEES), and the largest error in σ."""
    first = scenario.first_scored_epoch
    fractions = []
    means = []
    peaks = []
    for each in trials_of(scenario, trials):
        trial = bench.run(each)
        sigmas = np.abs(_error_ns(trial)) / trial.estimates.sigma_ns
        usable = usable_satellites(trial.estimates)
        fractions.append(_usable_fraction(trial, first))
        if usable[first:].any():
            means.append(np.mean(sigmas[first:][usable[first:]] ** 2))
        if len(trial.truth.adjustments.epoch) or trial.truth.anomalies:
            # A clock can step while nothing measures it, and no Gaussian σ covers that.
            usable = usable & measured_satellites(trial.observations, trial.truth)
        if usable.any():
            worst = _worst(sigmas, usable)
            peaks.append((float(sigmas[worst]), each, place_of(trial.observations, *worst)))

    span = _span(scenario, trials)
    fraction = float(np.mean(fractions))
    if fraction < _LEAST_USABLE:
        expected = f"at least {_LEAST_USABLE:.0%} of the estimates after settling are usable."
        raise Failure(scenario, expected, f"{fraction:.1%} are usable, over {span}.")

    mean = float(np.mean(means))
    low, high = (_chi_square_limit(len(means), each) for each in (1.0 - _FALSE_ALARM / 2.0, _FALSE_ALARM / 2.0))
    if not low <= mean <= high:
        verdict = "too small (overconfident)" if mean > high else "too large (underconfident)"
        raise Failure(
            scenario,
            f"after settling, the mean NEES is between {low:.2f} and {high:.2f}. NEES is the normalised estimation "
            "error squared, (error / σ)².",
            f"the mean NEES is {mean:.3g} over {span}, so σ is {verdict}. The rms error is {math.sqrt(mean):.3g} "
            "times σ.",
        )

    limit = _gaussian_limit(trials * sigmas.size)
    largest, worst_trial, place = max(peaks, key=lambda peak: peak[0], default=(0.0, scenario, ""))
    if largest > limit:
        expected = f"no usable estimate is wrong by more than {limit:.1f}σ at any epoch, including the settling time."
        raise Failure(worst_trial, expected, f"{place} is wrong by {largest:,.1f}σ. The mean NEES is {mean:.2f}.")
    return fraction, mean, largest


class _FaultCase(NamedTuple):
    name: str  # worded to follow "after" in a sentence
    keys: Keys  # the scenario's `faults`
    recovered_epoch: int
    stepped: tuple[int, int] | None = None  # the epoch and the satellite of a clock step


_Faults = Callable[[Scenario, Trial], Iterator[_FaultCase]]  # from a scenario with no faults, and its run


def recovers_from_step(bench: Bench) -> str:
    """The filter follows a step in one clock, and does not spread it to the others."""
    return _recovers(bench, _steps)


def recovers_from_outage(bench: Bench) -> str:
    """The filter returns to normal after it loses every reference, or every measurement of one satellite."""
    return _recovers(bench, _outages)


def recovers_from_outlier(bench: Bench) -> str:
    """One outlier in a link, a downlink or a receiver does not mislead the user, and has no lasting effect."""
    return _recovers(bench, _outliers)


def _hours(time_s: float) -> float:
    return round(float(time_s) / 3600.0, 6)


def _clock_step(scenario: Scenario, trial: Trial, epoch: int, satellite: int, size_ns: float) -> Keys:
    """A step that comes half way between `epoch` and the epoch before it."""
    start_hours = _hours((epoch - 0.5) * scenario.step_s)
    sv = trial.observations.satellites[satellite]
    return {"anomalies": [{"part": "clock", "sv": sv, "start_hours": start_hours, "step_ns": size_ns}]}


def _linked_satellite(scenario: Scenario, trial: Trial) -> int | None:
    """A satellite that has a link or a receiver throughout the run. It differs from one trial to the next."""
    measured = measured_satellites(trial.observations)[1:]
    turns = scenario.link_turns
    cycles = measured[: len(measured) // turns * turns].reshape(-1, turns, measured.shape[1])
    always = np.flatnonzero(cycles.any(axis=1).all(axis=0))
    return int(always[scenario.trial % len(always)]) if len(always) else None


def _after_recovery(scenario: Scenario, epoch: int) -> int:
    return epoch + math.ceil(_RECOVERY_S / scenario.step_s) + _SAMPLES_TO_CONFIRM * scenario.link_turns


def _steps(scenario: Scenario, trial: Trial) -> Iterator[_FaultCase]:
    epoch = scenario.epochs // 2
    satellite = _linked_satellite(scenario, trial)
    if satellite is None:
        return
    # The first is a routine adjustment. The second is large enough to show a small leak into the other clocks.
    for size_ns in (1e3, -1e5):
        name = f"a step of {size_ns:,.0f} ns in SV {trial.observations.satellites[satellite]} at epoch {epoch}"
        keys = _clock_step(scenario, trial, epoch, satellite, size_ns)
        yield _FaultCase(name, keys, _after_recovery(scenario, epoch), (epoch, satellite))


def _outages(scenario: Scenario, trial: Trial) -> Iterator[_FaultCase]:
    start, middle, stop, recovered = (round(fraction * scenario.epochs) for fraction in (0.3, 0.45, 0.6, 0.85))
    window = {
        "start_hours": _hours(start * scenario.step_s),
        "duration_hours": _hours((stop - start) * scenario.step_s),
    }
    span = f"from epoch {start} to {stop}"
    keys: Keys = {"station_outages": [window]} if scenario.stations else {}
    keys |= {"gnss_denials": [window | {"ground": False}]} if scenario.onboard_gnss.share else {}
    if keys:
        yield _FaultCase(f"the loss of every reference {span}", keys, recovered)
    satellite = _linked_satellite(scenario, trial)
    if satellite is not None:
        # The clock steps while it is cut off, so a filter that rejects surprising samples for ever never finds it.
        sv = trial.observations.satellites[satellite]
        keys = {"satellite_cutoffs": [window | {"sv": sv, "downlinks": True}]}
        keys |= _clock_step(scenario, trial, middle, satellite, 2e3)
        name = f"the loss of the links and downlinks of SV {sv} {span}, with a clock step during that loss"
        yield _FaultCase(name, keys, recovered, (middle, satellite))


def _outliers(scenario: Scenario, trial: Trial) -> Iterator[_FaultCase]:
    observations = trial.observations
    names = observations.satellites
    links = observations.crosslinks
    passes = observations.passes
    onboard = observations.onboard
    half = scenario.epochs // 2

    def outlier(name: str, part: Keys, time_s: float, size_ns: float, used_epoch: int) -> _FaultCase:
        """Models an outlier as an anomaly that lasts one second, so that it affects a single sample."""
        anomaly = part | {"start_hours": _hours(time_s - 0.5), "duration_hours": _hours(1.0), "step_ns": size_ns}
        name = f"an outlier of {size_ns:,.0f} ns {name} at epoch {math.ceil(time_s / scenario.step_s)}"
        return _FaultCase(name, {"anomalies": [anomaly]}, _after_recovery(scenario, used_epoch))

    for later, link in np.argwhere(np.isfinite(links.offset_ns[half:]))[:1].tolist():
        epoch = half + later
        a, b = names[links.satellite_a[link]], names[links.satellite_b[link]]
        time_s = epoch * scenario.step_s - (0.0 if links.age_s is None else links.age_s[epoch, link])
        yield outlier(f"on the link from SV {a} to SV {b}", {"part": "link", "sv_a": a, "sv_b": b}, time_s, 1e4, epoch)
    for index in np.flatnonzero(passes.ready_epoch >= half)[:1]:
        station = observations.stations[passes.station[index]]
        time_s = observations.downlinks.time_s[(passes.first[index] + passes.stop[index]) // 2]
        # It must be large to matter, because a pass averages hundreds of samples.
        part = {"part": "station", "station": station}
        yield outlier(f"in the downlinks at {station}", part, time_s, 1e6, int(passes.ready_epoch[index]))
    if onboard is not None:
        sv = names[onboard.satellite[0]]
        yield outlier(f"in the receiver of SV {sv}", {"part": "receiver", "sv": sv}, half * scenario.step_s, 1e4, half)


def _recovers(bench: Bench, faults_of: _Faults) -> str:
    """Compares each run that has a fault with the same run without it. The noise is the same, so it cancels."""
    changes_ns = []
    for system in bench.systems(GROUND, onboard=ONBOARD):
        # Other faults and adjustments could coincide with the fault, and then no filter could tell them apart.
        plain = changed(system, {"faults": {}, "clocks.adjustments.enabled": False})
        bounds: dict[str, Bound] = {}
        for scenario in trials_of(plain, _RECOVERY_TRIALS):
            clean = bench.run(scenario)
            for fault in faults_of(scenario, clean):
                if fault.recovered_epoch >= scenario.epochs:
                    continue
                # The bound leaves out anomalies, so most faults share one.
                outages = {kind: windows for kind, windows in fault.keys.items() if kind != "anomalies"}
                if str(outages) not in bounds:
                    bounds[str(outages)] = _bound(bench, changed(plain, {"faults": outages}))
                faulty = changed(scenario, {"faults": fault.keys})
                changes_ns.append(_recovery_ns(faulty, fault, bench.run(faulty), clean, bounds[str(outages)]))
    if not changes_ns:
        raise NotApplicable(
            "The scenario is too short for this fault, or lacks the measurements that the fault affects."
        )
    return (
        f"After recovery, the worst of {len(changes_ns)} faults changes the error by {max(changes_ns):,.1f} ns (rms)."
    )


def _recovery_ns(scenario: Scenario, fault: _FaultCase, trial: Trial, clean: Trial, bound: Bound) -> float:
    """The rms change in the error that remains after recovery. Raises `Failure` if the filter has not recovered.

    For the best filter, the change has the variance P(with the fault) − P(without), which is below the bound.
    The bound is an rms over the satellites, so it is compared with an rms.
    """
    observations = trial.observations
    change_ns = np.abs(_error_ns(trial) - _error_ns(clean))
    bound_ns = np.interp(observations.time_s, bound.time_s, bound.by_time_2sigma_ns / 2.0) + _RESOLUTION_NS
    allowed_ns = _gaussian_limit(1) * bound_ns[:, None]
    first = fault.recovered_epoch

    left_ns = _rms(change_ns[first:])
    if left_ns > (limit_ns := _rms(allowed_ns[first:])):
        worst = _worst(change_ns, np.arange(scenario.epochs)[:, None] >= first)
        raise Failure(
            scenario,
            f"after {fault.name}, the filter recovers by epoch {first}. From then on, its error is within "
            f"{limit_ns:,.1f} ns (rms) of the error in the same run without `faults`. This limit is "
            f"{_gaussian_limit(1):.1f} times the covariance lower bound (1σ).",
            f"the errors of the two runs differ by {left_ns:,.1f} ns (rms). The largest difference is "
            f"{change_ns[worst]:,.1f} ns, for {place_of(observations, *worst)}.",
        )

    if (fraction := _usable_fraction(trial, first)) < _LEAST_USABLE:
        expected = (
            f"after {fault.name}, at least {_LEAST_USABLE:.0%} of the estimates from epoch {first} onwards are usable."
        )
        raise Failure(scenario, expected, f"{fraction:.1%} are usable.")

    sigma_ns = trial.estimates.sigma_ns
    excess_ns = change_ns - allowed_ns - _gaussian_limit(change_ns.size) * sigma_ns
    checked = usable_satellites(trial.estimates) & ~_unconfirmed(trial, fault)
    worst = _worst(excess_ns, checked)
    if checked[worst] and excess_ns[worst] > 0.0:
        raise Failure(
            scenario,
            f"after {fault.name}, each estimate that the fault disturbs is marked unusable, or has a σ that covers "
            "the disturbance.",
            f"the error of {place_of(observations, *worst)} differs by {change_ns[worst]:,.1f} ns from the error in "
            f"the same run without `faults`. The estimate is marked usable, with σ = {sigma_ns[worst]:,.1f} ns.",
        )
    return left_ns


def _unconfirmed(trial: Trial, fault: _FaultCase) -> Flags:
    """An (epoch, satellite) mask, true where a clock has stepped but too few samples have measured the step."""
    excused = np.zeros(trial.truth.signal_ns.shape, bool)
    if fault.stepped:
        epoch, satellite = fault.stepped
        measured = measured_satellites(trial.observations, trial.truth)[:, satellite]
        # A smoother cannot know when the step came after the last sample before it.
        since = max(np.flatnonzero(measured[:epoch]), default=-1) + 1
        excused[since:, satellite] = np.cumsum(measured[since:]) <= _SAMPLES_TO_CONFIRM
    return excused
