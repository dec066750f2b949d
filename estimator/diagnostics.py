"""Checks of the estimates and the assumptions against the data, for when there is no truth to score against."""

from typing import NamedTuple

import numpy as np

from estimator.assumptions import Assumptions, within_limits
from estimator.estimates import ALL, UNTIED_NS, Alert, Estimates
from estimator.observations import Crosslinks, Observations, Onboard
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.errors import warn
from estimator.support.timescale import utc_text

_CHECK_SIGNS = (
    "Check the times and the signs of the measurements: residual_ns is minus the satellite's clock bias, and offset_ns "
    "and uwp_ns are clock a minus clock b."
)
_DESCRIBE_SYSTEM = "If your system differs from the assumptions, set these keys in assumptions.json"
_MOST_CAUSES = 3  # more failed components than this suggest a mistake in the data
_MANY_LINKS = 3  # links fail rarely, so this many failed links in one run point to the assumptions instead


def defaults_text(system: str) -> str:
    name = "GNSS" if system == "gnss" else "Iridium"
    return f"The defaults for {name} are used for any assumption that assumptions.json does not state."


def warn_of_doubts(observations: Observations, estimates: Estimates) -> None:
    if estimates.alerts:
        more = len(estimates.alerts) - _MOST_CAUSES
        first = "; ".join(alert_text(observations, alert) for alert in estimates.alerts[:_MOST_CAUSES])
        rest = f"; and {more:,} more" if more > 0 else ""
        warn(f"the filter reports that a component has failed: {first}{rest}.{_many_links_text(estimates)}")
    for doubt in doubts(observations, estimates):
        warn(f"do not trust these estimates: {doubt}")


def _many_links_text(estimates: Estimates) -> str:
    """Advice for when many links are named. Healthy links raise alerts if their assumed errors are too small."""
    links = {alert.name for alert in estimates.alerts if alert.part == "link" and alert.certain} - {ALL}
    if len(links) < _MANY_LINKS:
        return ""
    return (
        f" The alerts name {len(links):,} different links. So many failures more likely mean that the assumed values "
        "of in_plane_systematic_ns and cross_plane_systematic_ns are too small."
    )


def alert_text(observations: Observations, alert: Alert) -> str:
    part = f"every {alert.part}" if alert.name == ALL else f"{alert.part} {alert.name}"
    ramp = f", changing by {alert.ramp_ns_per_hour:+,.3g} ns per hour" if alert.ramp_ns_per_hour else ""
    when = utc_text(observations.start_gps_s + alert.epoch * observations.step_s)
    return f"{'' if alert.certain else 'possibly '}{part}, with an error of {alert.size_ns:+,.1f} ns at {when}{ramp}"


def _likely_cause(observations: Observations, estimates: Estimates) -> str:
    parts = {(alert.part, alert.name): alert for alert in estimates.alerts}
    if not 0 < len(parts) <= _MOST_CAUSES:
        return _CHECK_SIGNS
    return f"The likely cause is a fault in {'; '.join(alert_text(observations, alert) for alert in parts.values())}."


def doubts(observations: Observations, estimates: Estimates) -> list[str]:
    """Sentences on how the data contradict the assumptions. If there are any, σ cannot be trusted."""
    assumed = observations.assumptions
    passes = observations.passes
    cause = _likely_cause(observations, estimates)
    found = []
    # Passes of a faulty station should disagree with correct estimates, so they are excused if such stations are few.
    failed = np.isin(observations.stations, [each.name for each in estimates.alerts if each.part == "station"])
    is_excused = failed[passes.station] & (2 * failed.sum() < len(failed))
    late = np.flatnonzero((passes.middle_s > observations.time_s[-1] / 4.0) & ~is_excused)
    if len(late) >= 10:
        epoch = np.minimum(np.round(passes.middle_s[late] / observations.step_s), len(observations.time_s) - 1)
        at = (epoch.astype(int), passes.satellite[late])
        budget_ns = [
            assumed.pass_error_ns,
            assumed.station_bias_ns,
            assumed.satellite_offset_ns,
            assumed.station_wander_ns,
        ]
        expected_ns2 = passes.sigma_ns[late] ** 2 + passes.holdover_ns[late] ** 2 + np.sum(np.square(budget_ns))
        postfit_ns = passes.residual_ns[late] + estimates.bias_ns[at]
        if estimates.station_bias_ns is not None:
            postfit_ns -= estimates.station_bias_ns[passes.station[late]]
        far = postfit_ns**2 > 25.0 * (expected_ns2 + estimates.sigma_ns[at] ** 2 + 1.0)
        if far.mean() > 0.1:
            found.append(f"{far.mean():.0%} of the passes are more than 5σ from the estimates. {cause}")
    if estimates.satellite_offset_ns is not None:
        offset_ns = float(np.sqrt(np.mean(estimates.satellite_offset_ns**2)))
        if offset_ns > 3.0 * assumed.satellite_offset_ns + 10.0:
            found.append(
                f"downlink and crosslink time differ by {offset_ns:,.0f} ns rms, but the assumed difference is "
                f"{assumed.satellite_offset_ns:g} ns. {cause} {_DESCRIBE_SYSTEM}: satellite_offset_ns."
            )
    expected = len(observations.satellites) * observations.time_s[-1] / (3600.0 * assumed.adjustment_interval_hours)
    if len(estimates.steps) > 2.0 * expected + 4.0 * np.sqrt(expected) + 3.0:
        found.append(
            f"the filter detected {len(estimates.steps):,} adjustments where about {expected:,.0f} were expected, so "
            f"fast clock drift or faulty links may have caused some of them. {_DESCRIBE_SYSTEM}: "
            "clock_frequency_offset, adjustment_interval_hours."
        )
    return found


_MEDIAN_TO_SIGMA = 1.4826  # the σ of a Gaussian, divided by its median absolute value
_FEWEST = 8  # the fewest values from which a spread is estimated
_AGREEMENT = 2.0  # an assumption within this factor of the data agrees with them
_WARNING_FACTOR = 3.5  # a wider factor for warnings, because the filter adapts to the data
_FEWEST_STEPS = 3
_SLOPE_SAMPLES = 6  # the span of a slope, which is short enough that most spans have no step
_CLOCK_NOISES = ("clock_white_adev_1s", "clock_flicker_adev", "clock_random_walk_adev_1000s")
_AVERAGING_S = np.array([300.0, 3000.0, 30_000.0])  # from about one update of a filter to the gap between passes


class Evidence(NamedTuple):
    """One assumption, and the value that the data give for it."""

    key: str  # of Assumptions
    what: str
    assumed: float
    found: float

    @property
    def verdict(self) -> str:
        if self.found > _AGREEMENT * self.assumed:
            return "larger"
        return "smaller" if _AGREEMENT * self.found < self.assumed else "agrees"


def pass_residuals_ns(observations: Observations, estimates: Estimates) -> tuple[Ints, Floats]:
    """The indices of the passes of observable clocks, and their residuals against the estimates."""
    passes = observations.passes
    last = len(observations.time_s) - 1
    position = np.clip(passes.middle_s / observations.step_s, 0, last)
    before = np.floor(position).astype(int)
    after = np.ceil(position).astype(int)
    late = position - before
    bias_ns = estimates.bias_ns
    postfit_ns = passes.residual_ns + (1.0 - late) * bias_ns[before, passes.satellite]
    postfit_ns += late * bias_ns[after, passes.satellite]
    if estimates.station_bias_ns is not None:
        postfit_ns -= estimates.station_bias_ns[passes.station]
    used = estimates.sigma_ns[before, passes.satellite] < UNTIED_NS
    end_s = observations.downlinks.time_s[passes.stop - 1] + observations.step_s
    for epoch, satellite, _ in estimates.steps:  # a line cannot fit a pass with a step in it
        used &= (
            (passes.satellite != satellite)
            | ~(passes.start_s <= epoch * observations.step_s)
            | (epoch * observations.step_s > end_s)
        )
    return np.flatnonzero(used), postfit_ns[used]


def robust_sigma(values: Floats) -> float:
    """A robust σ about zero, or NaN if there are too few values."""
    values = values[np.isfinite(values)]
    return float(_MEDIAN_TO_SIGMA * np.median(np.abs(values))) if len(values) >= _FEWEST else np.nan


def _scatter_ns(table: Crosslinks | Onboard, wanted: Flags | bool, step_s: float) -> float:
    """The scatter of each sample about the line through its neighbours, over the `wanted` columns."""
    column, epoch = np.nonzero((np.isfinite(table.offset_ns) & wanted).T)
    time_s = epoch * step_s - (0.0 if table.age_s is None else table.age_s[epoch, column])
    return robust_sigma(second_differences(time_s, table.offset_ns[epoch, column])[column[2:] == column[:-2]])


def _frequency_offset(observations: Observations) -> float:
    """The clocks' frequency spread, from the links' slopes in the first hour. NaN if link errors could explain it."""
    assumed = observations.assumptions
    offset_ns = observations.crosslinks.offset_ns
    epochs = np.flatnonzero(np.isfinite(offset_ns).any(axis=1))
    if not len(epochs):
        return np.nan
    offset_ns = offset_ns[epochs[0] :][: round(3600.0 / observations.step_s) + _SLOPE_SAMPLES]
    column, epoch = np.nonzero(np.isfinite(offset_ns).T)
    same = column[_SLOPE_SAMPLES:] == column[:-_SLOPE_SAMPLES]
    if not same.any():
        return np.nan
    value_ns = offset_ns[epoch, column]
    span_s = (epoch[_SLOPE_SAMPLES:] - epoch[:-_SLOPE_SAMPLES])[same] * observations.step_s
    slope_ns_per_s = robust_sigma((value_ns[_SLOPE_SAMPLES:] - value_ns[:-_SLOPE_SAMPLES])[same] / span_s)
    from_noise = np.sqrt(2.0) * max(assumed.in_plane_noise_ns, assumed.cross_plane_noise_ns) / np.median(span_s)
    systematic_ns = max(assumed.in_plane_systematic_ns, assumed.cross_plane_systematic_ns)
    from_cycles = systematic_ns * 4.0 * np.pi / assumed.orbit_period_s  # twice an orbit
    clear = slope_ns_per_s > _AGREEMENT * np.hypot(from_noise, from_cycles)
    return 1e-9 * slope_ns_per_s / np.sqrt(2.0) if clear else np.nan


def _downlink_scatter_ns(observations: Observations) -> float:
    samples = observations.downlinks
    same = (samples.station[2:] == samples.station[:-2]) & (samples.satellite[2:] == samples.satellite[:-2])
    same &= samples.time_s[2:] - samples.time_s[:-2] <= 2.0 * observations.assumptions.pass_gap_s
    return robust_sigma(second_differences(samples.time_s, samples.residual_ns)[same])


def _rms(values: Floats | None) -> float:
    return float(np.sqrt(np.mean(values**2))) if values is not None and len(values) else np.nan


def evidence(observations: Observations, estimates: Estimates) -> list[Evidence]:
    """Compare each assumption that these data can test with the value that they show."""
    assumed = observations.assumptions
    links = observations.crosslinks
    onboard = observations.onboard
    step_s = observations.step_s
    used, postfit_ns = pass_residuals_ns(observations, estimates)
    noise_ns2 = np.median(observations.passes.sigma_ns[used] ** 2) if len(used) else np.nan
    beyond_ns2 = robust_sigma(postfit_ns) ** 2 - noise_ns2
    # A failed component says nothing about typical values.
    failed = [alert.name for alert in estimates.alerts if alert.part in ("station", "transmitter")]
    uncalibrated = ~np.isin(observations.stations, [*observations.calibrated, *failed])
    stations_ns = None if estimates.station_bias_ns is None else estimates.station_bias_ns[uncalibrated]
    offsets_ns = estimates.satellite_offset_ns if len(links.cross_plane) and len(used) else None
    if offsets_ns is not None:
        offsets_ns = offsets_ns[~np.isin(observations.satellites, failed)]
    sizes_ns = np.array([step.size_ns for step in estimates.steps])
    observed_hours = len(observations.satellites) * observations.time_s[-1] / 3600.0
    found = {
        "in_plane_noise_ns": ("In-plane link noise", _scatter_ns(links, ~links.cross_plane, step_s)),
        "cross_plane_noise_ns": ("Cross-plane link noise", _scatter_ns(links, links.cross_plane, step_s)),
        "onboard_noise_ns": ("On-board GNSS noise", _scatter_ns(onboard, True, step_s) if onboard else np.nan),
        "downlink_noise_ns": ("Downlink noise", _downlink_scatter_ns(observations)),
        "pass_error_ns": ("Error of a pass, excluding noise", np.sqrt(beyond_ns2) if beyond_ns2 > 0.0 else np.nan),
        "station_bias_ns": ("Biases of uncalibrated stations", _rms(stations_ns)),
        "satellite_offset_ns": ("Downlink minus crosslink time", _rms(offsets_ns)),
        "clock_frequency_offset": ("Frequency offset of the clocks", _frequency_offset(observations)),
        "adjustment_size_ns": ("Size of an adjustment", _rms(sizes_ns)),
        "adjustment_interval_hours": (
            "Adjustment interval",
            observed_hours / len(sizes_ns) if len(sizes_ns) else np.nan,
        ),
    }
    for key, what in (("in_plane_systematic_ns", "In-plane"), ("cross_plane_systematic_ns", "Cross-plane")):
        # The filter can only show that these are too small, so an unchanged value is no evidence.
        if (size_ns := getattr(estimates.assumptions or assumed, key)) > getattr(assumed, key):
            found[key] = f"{what} systematic link error", size_ns
    return [Evidence(key, what, getattr(assumed, key), size) for key, (what, size) in found.items() if size == size]


def supported_assumptions(observations: Observations, estimates: Estimates) -> Assumptions:
    """Assumptions for the next run: the filter's estimates, or a statistic of the data where that is reliable."""
    estimated = estimates.assumptions or observations.assumptions
    found = {}
    for each in evidence(observations, estimates):
        if each.key == "downlink_noise_ns":
            reliable = True
        elif each.key.endswith("noise_ns"):  # a scatter includes the clocks' noise, so it is an upper bound
            reliable = each.found < getattr(estimated, each.key)
        elif each.key == "pass_error_ns" and estimates.assumptions:
            reliable = False  # the mean of a sparse pass keeps much white noise, which only the filter separates
        elif each.key.startswith("adjustment"):
            reliable = len(estimates.steps) >= _FEWEST_STEPS
        else:  # estimated biases shrink towards zero, so they are a lower bound; a wide prior costs little
            reliable = each.found > getattr(estimated, each.key)
        if reliable:
            found[each.key] = each.found
    return _where_far(observations.assumptions, estimated.model_copy(update=within_limits(found)))


def _where_far(given: Assumptions, found: Assumptions) -> Assumptions:
    """The given assumptions, changed only where the data contradict them.

    A filter's estimate starts from the assumption, has a short memory, and cannot fall below the assumption for a slow
    error. If every small change were kept, a user who reran with the result would accumulate such changes without
    limit.
    """
    fleet = given.model_copy(update={key: getattr(found, key) for key in _far_keys(given, found, _AGREEMENT)})
    own = {
        sv: each
        for sv, each in found.clocks.items()
        if _far_keys(fleet.of_clock(sv), fleet.model_copy(update=each.model_dump()), _AGREEMENT)
    }
    return fleet.model_copy(update={"clocks": given.clocks | own})


def _far_keys(given: Assumptions, found: Assumptions, factor: float) -> list[str]:
    """The numeric keys whose two values differ by more than `factor`.

    Data show a clock's overall stability far better than its division into noise types. The three noise keys therefore
    count only if the Allan deviations that they add up to differ.
    """

    def is_far(one: Floats | float, other: Floats | float) -> bool:
        return bool(np.any(np.maximum(one, other) > factor * np.minimum(one, other)))

    left_out = () if is_far(_allan_deviations(given), _allan_deviations(found)) else _CLOCK_NOISES
    numbers = {key: value for key, value in found if isinstance(value, int | float) and key not in left_out}
    return [key for key, value in numbers.items() if is_far(getattr(given, key), value)]


def _allan_deviations(assumed: Assumptions) -> Floats:
    white, flicker, walk = (getattr(assumed, key) for key in _CLOCK_NOISES)
    return np.sqrt(white**2 / _AVERAGING_S + flicker**2 + walk**2 * _AVERAGING_S / 1000.0)


def far_from_given(given: Assumptions, supported: Assumptions) -> list[str]:
    """A phrase for each supported assumption that differs enough from the given one to deserve a warning."""
    phrases = [
        f"{key} {getattr(supported, key):.3g}, not {getattr(given, key):.3g}"
        for key in _far_keys(given, supported, _WARNING_FACTOR)
    ]
    expected = supported.model_copy(update={"clocks": given.clocks})  # the fleet's changes are named already
    own = [sv for sv in supported.clocks if _far_keys(expected.of_clock(sv), supported.of_clock(sv), _WARNING_FACTOR)]
    return phrases + ([f"other parameters for the clock of SV {', '.join(own)}"] if own else [])


def second_differences(time_s: Floats, value_ns: Floats) -> Floats:
    """Each sample's distance from the line through its neighbours, scaled so that white noise keeps its σ."""
    whole_s = time_s[2:] - time_s[:-2]
    late = np.divide(time_s[1:-1] - time_s[:-2], whole_s, out=np.zeros(len(whole_s)), where=whole_s > 0.0)
    off_ns = value_ns[1:-1] - (1.0 - late) * value_ns[:-2] - late * value_ns[2:]
    return off_ns / np.sqrt(1.0 + late**2 + (1.0 - late) ** 2)
