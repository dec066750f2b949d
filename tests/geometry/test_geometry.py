import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skyfield.api import EarthSatellite, load, wgs84

from estimator.ranging import LIGHT_M_PER_NS, MARGIN
from estimator.support.timescale import utc_text
from igps_sim.estimation import orbit_period_s
from igps_sim.geometry.layout import geometry_of
from igps_sim.scenario.inputs import Inputs
from tests.helpers import scenario

RANGE_TOLERANCE_M = 0.5  # ignoring UT1 would be 186 m
ELEVATION_TOLERANCE_DEG = 1e-4


def geometry(overrides):
    return geometry_of(scenario(overrides), Inputs())


def plane_pairs(built):
    plane_of = {built.satellites.index(sv): plane for plane, svs in enumerate(built.fleet.planes) for sv in svs if sv}
    return np.array(
        [
            sorted((plane_of[a], plane_of[b]))
            for a, b in zip(built.topology.satellite_a, built.topology.satellite_b, strict=True)
        ]
    )


@given(
    st.sampled_from(["iridium", "star"]),
    st.integers(3, 8),
    st.integers(8, 14),
    st.floats(0, 90),
    st.floats(70, 100),
    st.floats(0, 30),
)
def test_links_obey_the_seam_the_cutoff_and_the_count(pattern, planes, slots, cutoff_deg, inclination_deg, lead_deg):
    design = {
        "pattern": pattern,
        "planes": planes,
        "slots": slots,
        "inclination_deg": inclination_deg,
        "lead_deg": lead_deg,
    }
    built = geometry(
        {"duration_hours": 2, "stations": 0, "constellation": design, "crosslinks.cutoff_latitude_deg": cutoff_deg}
    )
    links, position_m = built.topology, built.ephemeris.position_teme_m[:, MARGIN:-MARGIN]
    latitude_deg = np.degrees(np.arcsin(position_m[..., 2] / np.linalg.norm(position_m, axis=-1)))
    assert np.diff(plane_pairs(built)).ravel().tolist() == links.cross_plane.astype(int).tolist()
    degree = np.zeros(latitude_deg.shape, int)
    for end in (links.satellite_a, links.satellite_b):
        np.add.at(degree, end, links.live)
        assert np.all(np.abs(latitude_deg[end])[links.live & links.cross_plane[:, None]] <= cutoff_deg + 1e-9)
    assert degree.min() >= 2
    assert degree.max() <= 4


def test_the_built_in_constellation_is_iridium():
    built = geometry({"duration_hours": 2})
    assert utc_text(built.fleet.start_gps_s) == "2011-12-16T20:49:19Z"
    assert {"18", "80"} < set(built.fleet.planes[5])
    assert np.bincount(built.topology.cross_plane).tolist() == [66, 55]
    assert np.linalg.norm(built.ephemeris.position_teme_m, axis=-1).mean() - 6378137 == pytest.approx(780e3, abs=5e3)
    assert orbit_period_s(built.fleet) == pytest.approx(100.4 * 60, abs=6)


def test_a_cross_plane_partner_is_the_nearest_at_the_equator():
    built = geometry({"duration_hours": 2})
    links, position_m = built.topology, built.ephemeris.position_teme_m[:, MARGIN:-MARGIN]
    for link in np.flatnonzero(links.cross_plane):
        a, b = links.satellite_a[link], links.satellite_b[link]
        epoch = np.argmin(np.abs(built.latitude_deg[a]))
        plane = [
            built.satellites.index(sv) for plane in built.fleet.planes if built.satellites[b] in plane for sv in plane
        ]
        assert links.live[link, epoch]
        assert plane[np.argmin(np.linalg.norm(position_m[plane, epoch] - position_m[a, epoch], axis=1))] == b


def test_a_walker_delta_has_no_seam():
    design = {"pattern": "delta", "planes": 8, "slots": 9, "phasing": 3, "inclination_deg": 53, "altitude_km": 1200}
    built = geometry({"duration_hours": 2, "constellation": design})
    assert [0, 7] in plane_pairs(built).tolist()
    anomalies_deg = [np.degrees(built.fleet.orbits[plane[0]].mo) for plane in built.fleet.planes]
    np.testing.assert_allclose(np.diff(anomalies_deg) % 360, 360 * 3 / 72)


def test_no_link_passes_through_the_earth():
    assert len(geometry({"duration_hours": 1, "constellation": {"planes": 1, "slots": 4}}).topology.live) == 0


def test_elevations_and_ranges_match_skyfields_own_route():
    built, scale, stations = (geometry({"duration_hours": 2}), load.timescale(builtin=True), scenario({}).stations)
    seen = built.sightings
    for sample in range(7, len(seen.time_s), len(seen.time_s) // 40):
        site = stations[seen.station[sample]]
        site = wgs84.latlon(site.latitude_deg, site.longitude_deg, site.height_m)
        satellite = EarthSatellite.from_satrec(built.fleet.orbits[built.satellites[seen.satellite[sample]]], scale)
        now, sent = (
            scale.utc(2011, 12, 16, 20, 49, 19 + seen.time_s[sample] - lag_s)
            for lag_s in (0, seen.light_time_ns[sample] * 1e-9)
        )
        assert np.degrees(np.arcsin(seen.sine_elevation[sample])) == pytest.approx(
            (satellite - site).at(now).altaz()[0].degrees, abs=ELEVATION_TOLERANCE_DEG
        )
        path_m = np.linalg.norm(satellite.at(sent).position.m - site.at(now).position.m)
        assert seen.light_time_ns[sample] * LIGHT_M_PER_NS == pytest.approx(path_m, abs=RANGE_TOLERANCE_M)


def test_every_second_above_the_mask_is_sampled():
    built, scale = geometry({"duration_hours": 2, "stations": ["Svalbard"]}), load.timescale(builtin=True)
    satellite = EarthSatellite.from_satrec(built.fleet.orbits["18"], scale)
    times, events = satellite.find_events(
        wgs84.latlon(78.2, 15.4, 460), start := scale.utc(2011, 12, 16, 20, 49, 19), start + 2 / 24, 8.2
    )
    rise_s, set_s = ((times[events == kind][0] - start) * 86400 for kind in (0, 2))
    ours_s = built.sightings.time_s[built.sightings.satellite == built.satellites.index("18")]
    assert rise_s < set_s
    assert abs(np.sum((ours_s > rise_s - 60) & (ours_s < set_s + 60)) - (set_s - rise_s)) < 2


def test_uncorrected_light_time_is_321_ns_a_link_and_the_sagnac_term_round_a_ring():
    built = geometry({"duration_hours": 2})
    ring = np.array([built.satellites.index(sv) for sv in built.fleet.planes[0]])
    at_a_ns, at_b_ns = built.ephemeris.crosslink_light_times_ns(np.roll(ring, -1), ring)
    error_ns = (at_a_ns - at_b_ns) / 2
    radius_m = np.linalg.norm(built.ephemeris.position_teme_m[ring], axis=-1).mean()
    area_m2 = 11 / 2 * radius_m**2 * np.sin(2 * np.pi / 11)
    sagnac_ns = 2 * area_m2 * (2 * np.pi / orbit_period_s(built.fleet)) / 299792458.0**2 * 1e9
    assert error_ns.mean() == pytest.approx(321, abs=0.5)
    np.testing.assert_allclose(error_ns.sum(axis=0), sagnac_ns, rtol=1e-3)


def test_crosslink_light_time_matches_iterating_sgp4():
    built = geometry({"duration_hours": 2})
    for link in range(0, 121, 9):
        epoch = np.flatnonzero(built.topology.live[link])[5]
        receiver, sender = (
            built.fleet.orbits[built.satellites[end[link]]]
            for end in (built.topology.satellite_a, built.topology.satellite_b)
        )
        flight_s = 0.0
        for _ in range(4):
            apart_km = np.subtract(
                sender.sgp4_tsince((10 * epoch - flight_s) / 60)[1], receiver.sgp4_tsince(epoch / 6)[1]
            )
            flight_s = np.linalg.norm(apart_km) / 299792.458
        assert built.light_times_ns[0][link, epoch] == pytest.approx(flight_s * 1e9, abs=0.01)


def test_a_leap_second_moves_no_satellite():
    built = geometry({"duration_hours": 0.5, "start": "2016-12-31T23:45:00Z"})
    moved_m = np.linalg.norm(np.diff(built.ephemeris.position_teme_m[0], axis=0), axis=1)
    assert np.abs(np.diff(moved_m)).max() < 10.0  # a second is 7 km
    assert np.ptp(np.diff(built.ephemeris.earth_angle_rad)) < 1e-8  # and 7e-5 rad
