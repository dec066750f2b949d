"""Each effect of scenarios/realistic.yaml, as the difference that it makes, against a closed form or another route."""

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson

from estimator.support.text import parse_time
from igps_sim import load_scenario
from igps_sim.estimation import design_assumptions
from igps_sim.geometry.layout import fleet_of, sun_direction_teme
from igps_sim.scenario.inputs import Inputs
from tests.helpers import NO_ERRORS, ROOT, allowing, rms, rms_bound, world

pytestmark = allowing("no station has a usable pass")

EQUINOX = "2012-03-20T05:14:00Z"
FREE = {"stations": 0, "duration_hours": 6, "clocks.adjustments.enabled": False, "step_s": 30}
ONE_PLANE = {"constellation.planes": 1}


def with_and_without(effect, *base):
    return world(*base, effect), world(*base)


def fit(values, *shapes):
    basis = np.column_stack([np.ones(len(values)), *shapes])
    sizes = np.linalg.lstsq(basis, values, rcond=None)[0]
    return sizes[1:], values - basis @ sizes


def test_the_sun_is_where_the_almanac_has_it_at_an_equinox_and_a_solstice():
    directions = sun_direction_teme(np.array([parse_time(EQUINOX), parse_time("2024-06-20T20:51:00Z")]))
    tilt = np.radians(23.436)
    assert directions == pytest.approx(np.array([[1, 0, 0], [0, np.cos(tilt), np.sin(tilt)]]), abs=5e-4)


@pytest.mark.parametrize(
    ("orbit", "amplitude_ns"), [({}, 0.76), ({"inclination_deg": 55, "altitude_km": 20182, "slots": 3}, 0.07)]
)
def test_flattening_has_its_published_size(orbit, amplitude_ns):
    base = (FREE, {"constellation": {"planes": 1} | orbit})
    (_, _, on), (_, _, off) = with_and_without({"clocks.flattening_relativity": True}, *base)
    assert np.abs(on.clock_ns - off.clock_ns).max() == pytest.approx(amplitude_ns, abs=0.006)


def test_the_two_relativistic_terms_are_proper_time_integrated_along_the_orbit():
    geometry = world(FREE, ONE_PLANE)[0]
    r, v = (each[0] for each in geometry.state_teme)
    radius_m = np.linalg.norm(r, axis=1)
    zonal = 1.08263e-3 * (6378137.0 / radius_m) ** 2 * (1.5 * (r[:, 2] / radius_m) ** 2 - 0.5)
    slowing = (3.986008e14 / radius_m * (1.0 - zonal) + (v * v).sum(axis=1) / 2.0) / 299792458.0**2
    proper_ns = -1e9 * cumulative_simpson(slowing, dx=30.0, initial=0.0) - geometry.relativity_ns[0]
    assert rms(fit(proper_ns, geometry.time_s)[1]) > 0.5
    assert rms(fit(proper_ns - geometry.flattening_relativity_ns[0], geometry.time_s)[1]) < 0.02


def test_the_thermal_cycle_peaks_at_the_orbits_noon_and_scatters_over_the_fleet():
    # At the equinox the Sun lies along x, the node of plane 1: noon is the northward crossing of the equator.
    base = (FREE, {"start": EQUINOX})
    (geometry, _, on), (_, _, off) = with_and_without({"clocks.thermal_frequency": 2e-11}, *base)
    frequency = np.gradient(on.clock_ns - off.clock_ns, 30.0, axis=0) * 1e-9
    position = geometry.state_teme[0]
    normal = np.cross(position[:, 0], position[:, 1])
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    sizes = []
    for own, r, up in zip(frequency.T, position, normal, strict=True):
        noon = [1.0, 0.0, 0.0] - up[0] * up
        angle = np.arctan2(r @ np.cross(up, noon), r @ noon)
        found, left = fit(own, np.cos(angle), np.sin(angle), np.cos(2 * angle) / 3, np.sin(2 * angle) / 3)
        assert rms(left) < 1e-12
        sizes.append(found / 2e-11)
    assert np.mean(sizes, axis=0) == pytest.approx([1, 0, 1, 0], abs=4 * 0.3 / np.sqrt(66))
    assert rms(np.subtract(sizes, [1, 0, 1, 0])) == pytest.approx(0.3, rel=rms_bound(4 * 66))


def test_frequency_jumps_come_at_their_rate_and_size():
    effect = {"clocks.frequency_jump": 1e-11, "clocks.frequency_jumps_per_day": 20}
    (_, _, on), (_, _, off) = with_and_without(effect, FREE)
    change = np.diff(on.clock_ns - off.clock_ns, 2, axis=0) / 30.0 * 1e-9
    jumped, expected = np.abs(change) > 1e-18, 66 * 20 / 4
    assert (jumped[1:] & ~jumped[:-1]).sum() == pytest.approx(expected, abs=4 * np.sqrt(expected))
    # A jump at a uniform instant is shared between two second differences, which keep 2/3 of its square.
    assert (change**2).sum() == pytest.approx(expected * 1e-22 * 2 / 3, rel=4 * np.sqrt(3 / expected), abs=0)


def test_each_chain_of_a_satellite_has_its_own_cycle_and_walk():
    (geometry, on, truth), (_, off, plain) = with_and_without({"delays.satellite_cycle_ns": 2}, FREE)
    angle = 2 * np.pi * geometry.time_s / 6028
    assert np.array_equal(truth.clock_ns, plain.clock_ns)
    assert np.hypot(*fit(truth.signal_ns - plain.signal_ns, np.cos(angle), np.sin(angle))[0]) == pytest.approx(
        np.full(66, 2.0), rel=0.02
    )
    (_, on, truth), (_, off, plain) = with_and_without({"delays.satellite_walk_ns": 3}, FREE)
    l_band_ns = np.diff(truth.signal_ns - plain.signal_ns, axis=0)
    links = on.crosslinks
    link_ns = np.diff(links.offset_ns - off.crosslinks.offset_ns, axis=0)[:, ~links.cross_plane]
    step_ns = 3 * np.sqrt(30 / 86400)
    assert rms(l_band_ns) == pytest.approx(step_ns, rel=rms_bound(l_band_ns.size))
    assert rms(link_ns) == pytest.approx(np.sqrt(2) * step_ns, rel=rms_bound(link_ns.size / 2))
    shared = np.corrcoef(link_ns.ravel(), l_band_ns[:, links.satellite_a[~links.cross_plane]].ravel())[0, 1]
    assert abs(shared) < 5 / np.sqrt(link_ns.size)


def test_a_stations_delay_cycles_once_a_day():
    base = (ONE_PLANE, {"stations": ["Svalbard"], "duration_hours": 24, "step_s": 60})
    (_, on, _), (_, off, _) = with_and_without({"delays.station_cycle_ns": 3}, *base)
    angle = 2 * np.pi * on.downlinks.time_s / 86400
    sizes, left = fit(on.downlinks.residual_ns - off.downlinks.residual_ns, np.cos(angle), np.sin(angle))
    assert (np.hypot(*sizes), rms(left)) == pytest.approx((3, 0), abs=1e-3)


def vertical_delays_ns(settings):
    """Of each sample, through a thin shell by the law of sines."""
    none = {"downlinks.ionosphere_mean_ns": 0, "downlinks.ionosphere_daily_ns": 0}
    samples, plain = (world(NO_ERRORS, {"step_s": 60}, settings, each)[1].downlinks for each in ({}, none))
    zenith_rad = np.arcsin(6371 / 6721 * np.cos(np.arcsin(1 / samples.obliquity)))
    return samples, (samples.residual_ns - plain.residual_ns) * np.cos(zenith_rad)


def test_the_ionosphere_peaks_at_two_in_the_afternoon_and_falls_towards_the_poles():
    sites = [{"name": str(each), "latitude_deg": each, "longitude_deg": 90} for each in (0, 60)]
    ionosphere = {"downlinks.ionosphere_mean_ns": 4, "downlinks.ionosphere_daily_ns": 18}
    # In mid-April a sundial agrees with mean time, and at 90° east this start is midnight.
    samples, vertical_ns = vertical_delays_ns(
        ionosphere | {"stations": sites, "duration_hours": 24, "start": "2012-04-14T18:00:00Z"}
    )
    hours = samples.time_s / 3600
    assert vertical_ns[(hours < 7.9) | (hours > 20.1)] == pytest.approx(4, abs=1e-3)
    for station, peak_ns in enumerate((22, 13)):
        own = samples.station == station
        assert vertical_ns[own].max() == pytest.approx(peak_ns, abs=0.02)
        assert hours[own][vertical_ns[own].argmax()] == pytest.approx(14, abs=0.1)


def test_each_sites_ionosphere_is_off_by_its_own_share():
    ionosphere = {"downlinks.ionosphere_mean_ns": 4, "downlinks.ionosphere_site_scatter": 0.25}
    samples, vertical_ns = vertical_delays_ns(ionosphere | {"stations": 32, "duration_hours": 0.2})
    by_site = [vertical_ns[samples.station == station] for station in range(32)]
    assert max(np.ptp(each) for each in by_site) < 1e-3
    assert rms([each[0] / 4 - 1 for each in by_site]) == pytest.approx(0.25, rel=rms_bound(32))


def test_filters_are_told_the_design_size_of_each_effect():
    realistic = load_scenario(ROOT / "scenarios/realistic.yaml")
    told = design_assumptions(realistic, fleet_of(realistic, Inputs()), Inputs())
    assert (told.clock_thermal_frequency, told.clock_frequency_jump) == (2e-11, 1e-11)
    assert (told.satellite_delay_cycle_ns, told.satellite_delay_walk_ns, told.station_delay_cycle_ns) == (2, 3, 3)
    assert (told.ionosphere_ns, told.ionosphere_daily_ns, told.zenith_residual_ns) == (4, 18, 2)


@pytest.mark.parametrize("orbit", [{}, {"altitude_km": 21500, "inclination_deg": 55}, {"altitude_km": 400}])
@pytest.mark.parametrize("source", [{"ephemeris.error_m": 20}, {"downlinks.ionosphere_ns": 7}])
def test_the_pass_error_that_filters_are_told_holds_in_any_orbit(orbit, source):
    base = (NO_ERRORS, {"constellation": {"planes": 6} | orbit, "step_s": 60, "stations": 6, "duration_hours": 2})
    (_, on, _), (_, off, _) = with_and_without(source, *base)
    edges = np.flatnonzero((np.diff(on.downlinks.time_s) != 1) | (np.diff(on.downlinks.satellite) != 0)) + 1
    passes = np.split(on.downlinks.residual_ns - off.downlinks.residual_ns, edges)
    means_ns = [
        piece.mean() for each in passes if len(each) > 180 for piece in np.array_split(each, len(each) // 900 + 1)
    ]
    assert rms(means_ns) == pytest.approx(on.assumptions.pass_error_ns, rel=3 / np.sqrt(2 * 66))
