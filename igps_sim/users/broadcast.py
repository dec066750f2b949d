"""The broadcast clock correction, and the range and position errors that it causes for users."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from estimator.assumptions import Assumptions, IntegrityTarget
from estimator.clock_commands import CommandEffect
from estimator.estimates import UNTIED_NS, Estimates
from estimator.filters.calibrating.protection import (
    Hypothesis,
    Threat,
    allocate_risk,
    mixture_level_ns,
    sigmas_for,
    tolerated_epochs,
)
from estimator.observations import Observations
from estimator.ranging import LIGHT_M_PER_NS, MARGIN
from estimator.support.arrays import Flags, Floats, Ints, brief_repr
from estimator.support.timescale import DAY_S
from igps_sim.clocks.noise import ClockNoise
from igps_sim.geometry.availability import transmitting
from igps_sim.geometry.layout import Geometry, UserViews, directions, turned, user_views
from igps_sim.scenario.schema import Scenario
from igps_sim.scenario.system import EARTH_RADIUS_M
from igps_sim.simulation.error_sources import orbit_axes
from igps_sim.simulation.world import Truth

# --- A correction is broadcast, and applied when it is already old.

# A filter's rate may be as old as its last full update. This is the default `block_s` of `calibrating`.
_RATE_AGE_S = 900.0


class Quality(NamedTuple):
    """The quality indicators that are broadcast with a correction. None of them depends on the truth."""

    usable: Flags  # (epoch, satellite)
    sigma_ns: Floats  # (epoch, satellite) the filter's, when the correction was made
    ageing_ns: Floats  # (satellite,) 1σ of what a clock does in a correction's age


class Coverage(NamedTuple):
    """Fractions of the places and times that have a satellite in view."""

    from_any: float | None
    from_highest: float | None


def _made_at(scenario: Scenario) -> Ints:
    """(epoch,) the epoch at which the correction in use was computed. The first serves until another is due."""
    return np.maximum(np.arange(scenario.epochs) - scenario.correction_age_epochs, 0)


def broadcast_error_ns(scenario: Scenario, truth: Truth, estimates: Estimates) -> Floats:
    """(epoch, satellite) the error of the correction in use: an old estimate, extrapolated by its rate if it has one.

    Adjustments made since that estimate are part of the error, unless they were announced.
    """
    time_s = np.arange(scenario.epochs) * float(scenario.step_s)
    made = _made_at(scenario)
    error_ns = estimates.bias_ns[made] - truth.signal_ns
    if estimates.rate_ns_per_s is not None:
        error_ns += estimates.rate_ns_per_s[made] * (time_s - time_s[made])[:, None]
    if scenario.users.adjustments_announced:
        steps = truth.adjustments
        # A correction with no rate cannot carry a change of rate.
        rates = steps.rate_ns_per_s * (estimates.rate_ns_per_s is not None)
        overtaken = map(slice, steps.epoch, np.searchsorted(made, steps.epoch))
        for index, rows in enumerate(overtaken):
            since_s = time_s[rows] - steps.time_s[index]
            error_ns[rows, steps.satellite[index]] += steps.size_ns[index] + rates[index] * since_s
    return error_ns


def broadcast_usable(scenario: Scenario, estimates: Estimates) -> Flags:
    """(epoch, satellite) flags. A warning reaches users at once, and a correction computed during one is never used."""
    made = _made_at(scenario)
    usable = estimates.sigma_ns[made] < UNTIED_NS
    return usable if estimates.usable is None else usable & estimates.usable & estimates.usable[made]


def broadcast_quality(scenario: Scenario, observations: Observations, estimates: Estimates) -> Quality:
    age_s = float(scenario.correction_age_epochs * scenario.step_s)
    has_rate = estimates.rate_ns_per_s is not None
    ageing_ns = [_ageing_ns(observations.assumptions.of_clock(sv), age_s, has_rate) for sv in observations.satellites]
    return Quality(broadcast_usable(scenario, estimates), estimates.sigma_ns[_made_at(scenario)], np.array(ageing_ns))


def _noise_of(clock: Assumptions) -> ClockNoise:
    return ClockNoise(clock.clock_white_adev_1s, clock.clock_flicker_adev, clock.clock_random_walk_adev_1000s)


def _ageing_ns(assumed: Assumptions, age_s: float, has_rate: bool) -> float:
    """The σ of a correction's ageing. Extrapolating the last τ over the next τ has an error of √2 τ σ_y(τ)."""
    if not age_s:
        return 0.0
    frequencies = [
        np.sqrt(2.0) * _noise_of(assumed).adev(np.array(age_s)),
        assumed.clock_drift_per_day * age_s / DAY_S / 2.0,
        0.0 if has_rate else assumed.clock_frequency_offset,
    ]
    return 1e9 * age_s * float(np.linalg.norm(frequencies))


def broadcast_level_ns(
    scenario: Scenario,
    target: IntegrityTarget,
    observations: Observations,
    estimates: Estimates,
    level_ns: Floats,
    unmeasured: Ints,
) -> Floats:
    """(epoch, satellite) the protection level of the correction in use, from `level_ns` of the filter's estimates.

    It solves the filter's mixture equation again, with only what was known when the correction was made. The filter's
    own error enters as a Gaussian with the mean that gives it the same level. To that come the clock's noise in the
    correction's age, a change of frequency that the rate does not show yet, and any step that overtakes the correction.
    `unmeasured` is (epoch, satellite), and counts the epochs in which a clock could have stepped without being seen.
    """
    made, step_s, age = _made_at(scenario), scenario.step_s, scenario.correction_age_epochs
    if not age:
        return level_ns
    age_s, level_ns = age * step_s, level_ns[made]
    counts = {"station": len(observations.stations), "link": len(observations.crosslinks.satellite_a)}
    counts["receiver"] = len(observations.onboard.satellite) if observations.onboard else 0
    covered, risk_per_hour = allocate_risk(target, counts)
    sigmas = sigmas_for(risk_per_hour, step_s)
    sigma_ns = np.minimum(estimates.sigma_ns[made], level_ns / sigmas)
    assumed, commanded = observations.assumptions, scenario.clocks.adjustments
    clocks = [assumed.of_clock(sv) for sv in observations.satellites]

    def change_ns(key: str) -> Floats:
        """(satellite,) what this fractional frequency adds up to in the correction's age."""
        return 1e9 * age_s * np.array([getattr(clock, key) for clock in clocks])

    # A rate follows the thermal cycle until the satellite has gone a radian further.
    turned = 1.0 if estimates.rate_ns_per_s is None else min(2.0 * np.pi * age_s / assumed.orbit_period_s, 1.0)
    ageing_ns = broadcast_quality(scenario, observations, estimates).ageing_ns
    variance_ns2 = sigma_ns**2 + ageing_ns**2 + (turned * change_ns("clock_thermal_frequency")) ** 2
    # Under random-walk noise, the frequency changes in a time τ with the variance 3 σ_y²(τ).
    variance_ns2 += (
        3.0 * (1e9 * age_s * np.array([_noise_of(clock).adev(np.array(_RATE_AGE_S)) for clock in clocks])) ** 2
    )
    excess_ns = level_ns - sigmas * sigma_ns
    adjustments_per_s = (commanded.enabled and not scenario.clocks.steering) / (3600.0 * commanded.interval_hours)
    jumps_per_s = np.array([clock.clock_frequency_jumps_per_day for clock in clocks]) / DAY_S
    turn_ns2 = 2.0 * change_ns("clock_frequency_offset") ** 2  # an adjustment ends one offset and leaves another
    # The rate of a filter that receives the commands lacks only the error in executing them.
    unknown_ns2 = turn_ns2 * (not commanded.told or estimates.rate_ns_per_s is None)
    unknown_ns2 += commanded.told * (1e9 * age_s * commanded.execution_error_frequency) ** 2
    hypotheses = [Hypothesis(1.0, excess_ns, variance_ns2)]
    for per_s, added_ns2 in ((adjustments_per_s, unknown_ns2), (jumps_per_s, change_ns("clock_frequency_jump") ** 2)):
        hypotheses.append(
            Hypothesis(np.minimum(per_s * (age_s + _RATE_AGE_S), 1.0), excess_ns, variance_ns2 + added_ns2)
        )

    # Each threat goes with the epochs for which the filter may not have seen it when the correction was made.
    gaps: dict[str, Ints | float] = {"clock": unmeasured[made], "transmitter": np.inf}
    threats = [(Threat.of_fault(mode, rate, step_s), gaps[mode.part]) for mode, rate in covered if mode.part in gaps]
    if not scenario.users.adjustments_announced:
        bias_ns, delay_ns2 = np.abs(estimates.bias_ns[made]), assumed.transmitter_bias_ns**2
        if estimates.rate_ns_per_s is not None:
            bias_ns = np.maximum(bias_ns, np.abs(estimates.bias_ns + estimates.rate_ns_per_s * age_s)[made])
        adjustment = Threat(adjustments_per_s * step_s, 0.0, 0.0, 0.0, 0.0, turn_ns2 / age**2)
        residual_ns2 = commanded.residual_bias_ns**2 + delay_ns2
        adjustment = adjustment.to_zero(bias_ns, variance_ns2 + delay_ns2, residual_ns2, commanded.threshold_ns)
        threats.append((adjustment, 0.0 if commanded.told else gaps["clock"]))
    elif commanded.told and commanded.execution_error_ns:
        # Only the logged size can be announced, so the execution error still overtakes the correction.
        error_ns2 = commanded.execution_error_ns**2 + unknown_ns2
        threats.append((Threat(adjustments_per_s * step_s, 0.0, 0.0, error_ns2, 0.0, 0.0), 0.0))
    # A step is in the error until the filter has seen it and the next correction has arrived. It is no event only if
    # the two delays together are within the time to alert.
    tolerated = tolerated_epochs(target.time_to_alert_s, step_s)
    for threat, gap in threats:
        hypotheses.append(threat._replace(rate=threat.rate * (age + gap > tolerated)).unseen(variance_ns2, age, 0))
    level_ns = np.maximum(mixture_level_ns(hypotheses, risk_per_hour * step_s / 3600.0), level_ns)
    return level_ns + np.abs(_steered_since_ns(scenario, observations))


def _steered_since_ns(scenario: Scenario, observations: Observations) -> Floats | float:
    """(epoch, satellite) the phase that steering commands have added since the correction in use was made.

    The operator knows it, and is assumed to raise the level by it at once, in the same way as a warning is sent.
    """
    if not (scenario.clocks.steering and observations.commands):
        return 0.0
    time_s, made = observations.time_s, _made_at(scenario)
    phase_ns, rate = CommandEffect(observations.commands).on_grid(time_s, len(observations.satellites))
    return phase_ns - phase_ns[made] - rate[made] * (time_s - time_s[made])[:, None]


def views_of(scenario: Scenario, geometry: Geometry) -> UserViews:
    """The satellites that users see, without any that a fault has silenced."""
    heard = transmitting(scenario, geometry)
    if heard.all():
        return geometry.users
    mask_deg = scenario.users.elevation_mask_deg
    return user_views(geometry.position_ecef_m(slice(None)), scenario.first_scored_epoch, mask_deg, heard)


def coverage(scenario: Scenario, error_ns: Floats, views: UserViews) -> Coverage:
    """How often some visible satellite, and the highest, is within the requirement. `error_ns` is the broadcast's.

    A silent satellite serves nobody, so a place that sees only such satellites counts as not covered.
    """
    scored = views.epoch >= scenario.first_broadcast_epoch
    visible = views.visible[scored]
    served = visible.sum(axis=2) > 0
    if not served.any():
        return Coverage(None, None)
    within = np.abs(error_ns[views.epoch[scored]]) <= scenario.requirement_ns
    good = visible & (within & views.transmitting[scored])[:, None, :]
    highest_is_good = np.take_along_axis(good, views.highest[scored, :, None], 2)[..., 0]
    return Coverage(float(good[served].any(axis=1).mean()), float(highest_is_good[served].mean()))


# --- The ranging error of the signal in space, and the position error that follows from it.


# The map's cells. They are equal in the sine of latitude, and so in area.
SINE_LATITUDE_EDGES = np.linspace(-1.0, 1.0, 37)
LONGITUDE_EDGES_DEG = np.linspace(-180.0, 180.0, 37)
_TIMES = 120
_UNKNOWNS = 4  # three coordinates and the receiver's clock
_PLACES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True)
class Positioning:
    """Over the scored epochs and the usable satellites. Ranging errors are rms."""

    ranging_error_m: float
    clock_part_m: float
    orbit_part_m: float
    between_satellites_m: float  # without the clock error that all share, which does not affect a position
    radial_weight: float  # the fleet's mean w_R
    transverse_weight: float  # and w_AC
    position_error_m: Floats  # (time, latitude, longitude) in three dimensions; NaN with under four satellites

    __repr__ = brief_repr

    @property
    def fix_share(self) -> float:
        return float(np.isfinite(self.position_error_m).mean())

    def position_level_m(self, share: float) -> float | None:
        """The position error that this fraction of the fixes does not exceed."""
        return float(np.nanquantile(self.position_error_m, share)) if self.fix_share else None

    def summary(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "position_error_m"} | {
            "fix_share": self.fix_share,
            "position_error_p50_m": self.position_level_m(0.5),
            "position_error_p95_m": self.position_level_m(0.95),
        }


def radial_weight(radius_m: Floats, mask_deg: float) -> Floats:
    """w_R, whose square is the mean of cos² η over users spread evenly on the cap that sees the satellite.

    At an angle θ from the point below a satellite at radius r, on an Earth of radius R, the nadir angle η has

        cos² η = (r − R cos θ)² / (r² + R² − 2 r R cos θ)

    and area is uniform in cos θ. The cap ends at θ = arccos(R cos(mask) / r) − mask.
    """
    mask_rad = np.radians(mask_deg)
    ratio = EARTH_RADIUS_M / radius_m[..., None]
    edge = np.cos(np.arccos(ratio * np.cos(mask_rad)) - mask_rad)
    cosine = edge + (1.0 - edge) * (_PLACES + 1.0) / 2.0
    squares = (1.0 - ratio * cosine) ** 2 / (1.0 + ratio**2 - 2.0 * ratio * cosine)
    return np.sqrt(squares @ _WEIGHTS / 2.0)


def positioning(
    scenario: Scenario, geometry: Geometry, orbit_error_m: Floats, broadcast_error_ns: Floats, usable: Flags
) -> Positioning | None:
    """The signal-in-space range error (SISRE), and the position error that follows from it.

    After Montenbruck et al. (2018), with the orbit errors R, A and C and the clock error δt:

        ranging error² = (w_R R − c δt)² + w_AC² (A² + C²)        w_AC² = (1 − w_R²) / 2

    `orbit_error_m` is (satellite, epoch, axis), and the last two are (epoch, satellite). None if nothing is usable.
    """
    first = scenario.first_broadcast_epoch
    counted = usable[first:]
    if not counted.any():
        return None
    radius_m = np.linalg.norm(geometry.state_teme[0], axis=2).mean(axis=1)
    w_r = radial_weight(radius_m, scenario.users.elevation_mask_deg)
    w_ac = np.sqrt((1.0 - w_r**2) / 2.0)
    radial_m, along_m, across_m = orbit_error_m[:, first:].T
    transverse_m = w_ac * np.hypot(along_m, across_m)
    clock_m = LIGHT_M_PER_NS * broadcast_error_ns[first:]
    shared_m = clock_m.sum(axis=1, where=counted) / np.maximum(counted.sum(axis=1), 1)

    def ranging_m(own_clock_m: Floats | float) -> float:
        return float(np.sqrt(np.mean((w_r * radial_m - own_clock_m) ** 2 + transverse_m**2, where=counted)))

    epochs = np.unique(np.linspace(first, scenario.epochs - 1, _TIMES).astype(int))
    fixes_m = [
        _fix_errors_m(scenario, geometry, epoch, orbit_error_m[:, epoch], clock_m[epoch - first], usable[epoch])
        for epoch in epochs
    ]
    return Positioning(
        ranging_error_m=ranging_m(clock_m),
        clock_part_m=float(np.sqrt(np.mean(clock_m**2, where=counted))),
        orbit_part_m=ranging_m(0.0),
        between_satellites_m=ranging_m(clock_m - shared_m[:, None]),
        radial_weight=float(w_r.mean()),
        transverse_weight=float(w_ac.mean()),
        position_error_m=np.reshape(fixes_m, (len(epochs), len(SINE_LATITUDE_EDGES) - 1, -1)),
    )


def map_places() -> Floats:
    """(cell, xyz) the direction of each cell's middle, row by row from the south."""
    sine = (SINE_LATITUDE_EDGES[1:] + SINE_LATITUDE_EDGES[:-1]) / 2.0
    longitude_deg = (LONGITUDE_EDGES_DEG[1:] + LONGITUDE_EDGES_DEG[:-1]) / 2.0
    return directions(np.repeat(np.arcsin(sine), len(longitude_deg)), np.tile(np.radians(longitude_deg), len(sine)))


def _fix_errors_m(
    scenario: Scenario, geometry: Geometry, epoch: int, orbit_error_m: Floats, clock_error_m: Floats, usable: Flags
) -> Floats:
    """(cell,) the error of a least-squares fix from one epoch's ranges, on a spherical Earth.

    With e the line of sight, a range is wrong by δρ = c δt − e·δr. The fix is wrong by (GᵀG)⁻¹ Gᵀ δρ, where each
    satellite in view gives G a row (−e, 1).
    """
    position_m, velocity = (each[:, epoch] for each in geometry.state_teme)
    displacement_m = np.einsum("sa,sai->si", orbit_error_m, orbit_axes(position_m, velocity))
    up = turned(map_places(), geometry.ephemeris.earth_angle_rad[MARGIN + epoch])
    height_m = up @ position_m.T - EARTH_RADIUS_M
    range_m = np.sqrt((position_m**2).sum(axis=1) - EARTH_RADIUS_M**2 - 2.0 * EARTH_RADIUS_M * height_m)
    seen = usable & (height_m >= range_m * np.sin(np.radians(scenario.users.elevation_mask_deg)))
    has_fix = seen.sum(axis=1) >= _UNKNOWNS
    cell, satellite = np.nonzero(seen & has_fix[:, None])
    errors_m = np.full(len(up), np.nan)
    if not len(cell):
        return errors_m
    sight = (position_m[satellite] - EARTH_RADIUS_M * up[cell]) / range_m[cell, satellite, None]
    residual_m = clock_error_m[satellite] - np.einsum("ri,ri->r", sight, displacement_m[satellite])
    rows = np.column_stack([-sight, np.ones(len(sight))])
    starts = np.flatnonzero(np.diff(cell, prepend=-1))
    normal = np.add.reduceat(rows[:, :, None] * rows[:, None, :], starts)
    projected_m = np.add.reduceat(rows * residual_m[:, None], starts)
    # Satellites of one plane lie on one line across the sky, and may fix nothing however many they are.
    solvable = np.linalg.matrix_rank(normal, hermitian=True) == _UNKNOWNS
    fix_m = np.linalg.solve(normal[solvable], projected_m[solvable, :, None])
    errors_m[cell[starts[solvable]]] = np.linalg.norm(fix_m[:, :3, 0], axis=1)
    return errors_m
