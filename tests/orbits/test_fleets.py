"""Element files of any fleet: planes as they are, and an account of every object."""

import json
import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator.support.text import Source
from igps_sim import InputError, InputWarning
from igps_sim.orbits.catalogue import find_fleet
from igps_sim.scenario.system import Constellation
from tests.helpers import PAPER, run, scenario, sets, simulate_command
from tests.orbits.test_element_files import checksummed

IRIDIUM = {"inclination": 86.4, "rate": 14.34217}


def tle(number, node, anomaly, inclination, rate, eccentricity=2e-4, drag=" 00000+0", theory=0, name="SAT {}"):
    one = f"1 {number:05d}U          26091.50000000  .00000000  00000-0 {drag} {theory}    0"
    two = (
        f"2 {number:05d} {inclination:8.4f} {node % 360:8.4f} {round(eccentricity * 1e7):07d}   0.0000 "
        f"{anomaly % 360:8.4f} {rate:11.8f}    0"
    )
    return f"{name.format(number)}\n{checksummed(one)}\n{checksummed(two)}\n"


def ring(first, node, count, **orbit):
    return "".join(tle(first + slot, node, 360 * slot / count, **orbit) for slot in range(count))


def omm(number, **changes):
    return {
        "OBJECT_NAME": f"SAT {number}",
        "NORAD_CAT_ID": number,
        "EPOCH": "2026-04-01T12:00:00",
        "MEAN_MOTION": 14.34217,
        "ECCENTRICITY": 2e-4,
        "INCLINATION": 86.4,
        "RA_OF_ASC_NODE": 10,
        "ARG_OF_PERICENTER": 0,
        "MEAN_ANOMALY": 360 * (number % 11) / 11,
    } | changes


ENCODINGS = {
    "json": json.dumps,
    "kvn": lambda rows: "".join(f"{key} = {value}\n" for row in rows for key, value in row.items()),
    "csv": lambda rows: "\n".join(",".join(map(str, row)) for row in [rows[0], *(each.values() for each in rows)]),
    "xml": lambda rows: (
        "<ndm>"
        + "".join(
            "<segment>"
            + "".join(re.sub(r">(\S+) \[(.*)\]<", r' units="\2">\1<', f"<{k}>{v}</{k}>") for k, v in row.items())
            + "</segment>"
            for row in rows
        )
        + "</ndm>"
    ),
}
TWO_PLANES = ring(100, 0, 11, **IRIDIUM) + ring(200, 31.6, 11, **IRIDIUM)


def fleet_in(text, **design):
    """The fleet, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fleet = find_fleet(Source("sky.txt", text.encode()), Constellation(elements="sky.txt", **design), None)
    return fleet, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("name", "objects", "planes", "sizes", "strays", "linked"),
    [
        ("oneweb", 651, 12, (50, 61), {"ONEWEB-0013", "ONEWEB-0050", "ONEWEB-0618", "ONEWEB-0721"}, 11),
        ("galileo", 33, 3, (10, 11), {"GSAT0201 (GALILEO 5)", "GSAT0202 (GALILEO 6)"}, 3),
        ("gps", 33, 6, (5, 6), {"GPS BIII-10"}, 6),
    ],
)
def test_real_fleets_give_their_planes(data, name, objects, planes, sizes, strays, linked):
    fleet, warned = fleet_in((data / f"elements/{name}_2026.tle").read_text(), pattern="any")
    counts = [len(plane) for plane in fleet.planes]
    assert (len(counts), (min(counts), max(counts)), len(fleet.adjacent), warned) == (planes, sizes, linked, "")
    assert ({each.name for each in fleet.left_out}, sum(counts) + len(strays)) == (strays, objects)


@pytest.mark.parametrize(("name", "hours", "filters"), [("gps", 2, "calibrating"), ("oneweb", 0.05, "paper")])
def test_real_fleets_run(data, name, hours, filters):
    design = {"elements": data / f"elements/{name}_2026.tle", "pattern": "any"}
    result = run({"constellation": design, "duration_hours": hours, "filters": filters})
    links = result.observations.crosslinks
    assert {*links.satellite_a, *links.satellite_b} == set(range(len(result.observations.satellites)))
    assert links.cross_plane.any()
    assert result.metrics[filters].signal_error_2sigma_ns < 2 * np.std(result.truth.signal_ns[0]) / 4


@given(
    st.sampled_from([(3, 8, 3.0), (6, 5, 3.0), (8, 6, 2.0), (12, 2, 0.3), (24, 10, 0.3), (72, 6, 0.1)]),
    st.floats(45, 100),
    st.integers(0, 1000),
)
def test_planes_and_neighbours_are_found_at_any_spacing(layout, inclination, seed):
    (count, members, scatter_deg), generator = layout, np.random.default_rng(seed)
    nodes = generator.uniform(0, 360) + 360 * np.arange(count) / count
    truth = 1000 + np.arange(count * members).reshape(count, members)
    texts = [
        tle(
            number,
            nodes[plane] + scatter_deg * generator.uniform(-1, 1),
            360 * (slot + generator.uniform(0, 0.8)) / members,
            inclination + scatter_deg * generator.uniform(-0.3, 0.3),
            13.0 + 0.01 * (plane % 7),
        )
        for (plane, slot), number in np.ndenumerate(truth)
    ]
    fleet, _ = fleet_in("".join(generator.permutation(texts)), pattern="any")
    found = np.array([np.roll(plane, -np.argmin(plane)) for plane in np.array(fleet.planes, int)])
    assert np.roll(found, -np.argmin(found[:, 0]), axis=0).tolist() == truth.tolist()
    assert len(fleet.adjacent) == count


def test_shells_of_one_file_are_told_apart_by_height_or_inclination():
    text = "".join(
        ring(1000 * shell + 20 * plane, 90 * plane, count, inclination=inclination, rate=rate)
        for shell, (count, inclination, rate) in enumerate([(9, 53, 13.5), (8, 53, 13.3), (7, 70, 13.5)], start=1)
        for plane in range(4)
    )
    fleet, _ = fleet_in(text + ring(9000, 0, 5, inclination=0.02, rate=1.0027), pattern="any")
    assert [len(plane) for plane in fleet.planes] == [9] * 4 + [8] * 4 + [7] * 4 + [5]
    assert (len(fleet.bridges), fleet.left_out) == (3, [])


def test_a_plane_whose_inclinations_have_spread_is_flown():
    tight = ring(100, 160, 4, inclination=55, rate=1.0027) + ring(200, 38, 3, inclination=56, rate=1.0027)
    spread = [(271, 47.4), (270, 47.5), (294, 49.0), (258, 49.1), (280, 54.7)]
    loose = "".join(tle(300 + n, node, 70 * n, inclination, 1.0028) for n, (node, inclination) in enumerate(spread))
    fleet, warned = fleet_in(tight + loose, pattern="any")
    assert (sorted(map(len, fleet.planes)), fleet.left_out, warned) == ([3, 4, 5], [], "")


@pytest.mark.parametrize("orbit", [{"inclination": 53, "rate": 13.5}, {"inclination": 70, "rate": 14.5}])
def test_a_plane_of_three_that_is_left_out_is_warned_of(orbit):
    large = "".join(ring(100 * n + 100, 90 * n, 12, inclination=53, rate=13.5) for n in range(3))
    fleet, warned = fleet_in(large + ring(900, 270, 3, **orbit), pattern="any")
    assert (len(fleet.left_out), "another plane or shell" in warned) == (3, True)


def test_a_stray_is_measured_from_the_nearest_plane_of_any_shell():
    shells = ring(100, 30, 12, inclination=89, rate=13.5) + ring(200, 230, 12, inclination=89, rate=14.3)
    (stray,) = fleet_in(shells + tle(300, 31, 0, 89, 14.3), pattern="any")[0].left_out
    assert "1.0° from a plane of another shell, whose mean motion is 13.5000 rev/day, and its own 14.3" in stray.reason


def test_planes_that_the_lattice_drops_are_listed_and_fly_with_pattern_any(tmp_path):
    (tmp_path / "sky.tle").write_text(
        "".join(ring(100 * n + 100, 120 * n, 8, inclination=55.2 + 0.8 * n, rate=1.70475) for n in range(3))
    )
    design = {"elements": tmp_path / "sky.tle", "slots": 8, "inclination_deg": 56, "mean_motion_rev_per_day": 1.70475}
    words = sets({"duration_hours": 0.1, "filters": "paper"} | {f"constellation.{k}": v for k, v in design.items()})
    result = simulate_command(PAPER, "--out", tmp_path, "--no-report", *words)
    left_out = json.loads((tmp_path / "summary.json").read_text())["left_out"]
    assert "8 of its 24 objects are simulated, and most are left out: 16 with inclination" in result.stderr
    assert [each["name"] for each in left_out] == [f"SAT {first + n}" for first in (100, 300) for n in range(8)]
    assert left_out[0]["reason"] == "out of service: inclination 55.20° is not within 0.3° of 56°"
    result = simulate_command(PAPER, "--out", tmp_path, "--no-report", *words, "--set", "constellation.pattern=any")
    assert [len(plane) for plane in json.loads((tmp_path / "summary.json").read_text())["planes"]] == [8, 8, 8]
    assert "constellation.slots: this key has no effect" in result.stderr


def test_a_small_second_shell_is_warned_of_and_a_few_spares_are_not():
    fleet, warned = fleet_in(TWO_PLANES + ring(300, 70, 6, inclination=53, rate=13.5))
    assert (len(fleet.left_out), "another plane or shell" in warned) == (6, True)
    fleet, warned = fleet_in(TWO_PLANES + ring(300, 0, 3, inclination=86.6, rate=14.72))
    assert (len(fleet.left_out), warned) == (3, "")


def test_oneweb_on_a_lattice_accounts_for_every_object(data):
    design = {"slots": 49, "inclination_deg": 87.9, "mean_motion_rev_per_day": 13.1659}
    fleet, warned = fleet_in((data / "elements/oneweb_2026.tle").read_text(), **design)
    assert len(fleet.orbits) + len({each.name for each in fleet.left_out}) == 651
    assert "most are left out" in warned


def test_a_catalogues_unrelated_objects_are_counted_and_near_misses_listed():
    others = ring(1000, 0, 1200, inclination=30, rate=15) + tle(300, 0, 7, 86.4, 14.35)
    fleet, _ = fleet_in(TWO_PLANES + others + ring(5000, 0, 50, name="SAT DEB", **IRIDIUM))
    assert [each.name for each in fleet.left_out] == ["SAT 300", "1,200 other objects", "50 other objects"]


@pytest.mark.parametrize(
    ("orbit", "design", "blamed"),
    [
        ({"eccentricity": 0.01}, {}, "11 with eccentricity over 0.0032."),
        ({"inclination": 87}, {}, "11 with inclination not within 0.3° of 86.4°."),
        ({"rate": 14.4}, {}, "11 with mean motion not within 0.0005 of 14.34217 rev/day."),
        ({"name": "SAT DEB"}, {}, "11 named as debris."),
        ({"theory": 4}, {}, "11 fitted with SGP4-XP"),
        ({"theory": 4}, {"pattern": "any"}, "11 fitted with SGP4-XP"),
        ({}, {"slots": 7}, "10 between a plane's 7 even slots"),
    ],
)
def test_the_test_that_cut_every_object_is_blamed(orbit, design, blamed):
    with pytest.raises(InputError, match=f"holds 11 objects, and none is in service: {re.escape(blamed)}"):
        fleet_in(ring(100, 0, 11, **IRIDIUM | orbit), **design)


def test_an_xp_set_is_left_out_unless_the_object_also_has_an_sgp4_set():
    fleet, warned = fleet_in(TWO_PLANES + tle(100, 0, 0, theory=4, **IRIDIUM) + tle(300, 0, 9, theory=4, **IRIDIUM))
    assert (len(fleet.orbits), [each.name for each in fleet.left_out]) == (22, ["SAT 300"])
    assert "1 fitted with SGP4-XP" in warned


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("key", "usual", "value"),
    [("EPHEMERIS_TYPE", 0, 4), ("MEAN_ELEMENT_THEORY", "SGP4", "SGP4-XP"), ("BTERM", "", 0.02)],
)
def test_an_xp_message_is_left_out(encoding, key, usual, value):
    fleet, warned = fleet_in(ENCODINGS[encoding]([omm(n, **{key: value if n == 5 else usual}) for n in range(1, 12)]))
    assert (len(fleet.orbits), fleet.left_out[0].name) == (10, "SAT 5")
    assert "SGP4-XP" in fleet.left_out[0].reason
    assert "SGP4-XP" in warned


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_another_centre_is_refused(encoding):
    with pytest.raises(InputError, match="CENTER_NAME is 'MOON'"):
        fleet_in(ENCODINGS[encoding]([omm(n, CENTER_NAME="MOON" if n == 5 else "Earth") for n in range(1, 12)]))


@pytest.mark.parametrize("encoding", ["kvn", "xml", "json"])
def test_other_units_are_refused_and_the_standard_ones_read(encoding):
    usual = {"INCLINATION": "86.4 [deg]", "MEAN_MOTION": "14.34217 [rev/day]", "BSTAR": "0 [1/ER]"}
    assert len(fleet_in(ENCODINGS[encoding]([omm(n, **usual) for n in range(1, 12)]))[0].orbits) == 11
    for key, value in (("RA_OF_ASC_NODE", "0.17 [rad]"), ("MEAN_MOTION", "0.0626 [rad/min]")):
        with pytest.raises(InputError, match=f"{key} is in 'rad"):
            fleet_in(ENCODINGS[encoding]([omm(n, **{key: value}) for n in range(1, 12)]))


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "odd",
    [
        {"MEAN_MOTION": 0.0004},
        {"MEAN_MOTION": 0.07, "ECCENTRICITY": 1.2},
        {"INCLINATION": 51.6, "NORAD_CAT_ID": ""},
        {"INCLINATION": 51.6, "EPOCH": "unknown"},
    ],
    ids=str,
)
def test_one_odd_message_does_not_refuse_a_catalogue(encoding, odd):
    fleet, _ = fleet_in(ENCODINGS[encoding]([*map(omm, range(1, 12)), omm(99, **odd)]))
    assert (len(fleet.orbits), fleet.left_out[0].name, fleet.left_out[0].reason[:10]) == (11, "SAT 99", "unreadable")


@pytest.mark.parametrize("pattern", ["iridium", "any"])
@pytest.mark.parametrize(
    "odd",
    [
        tle(300, 0, 0, 51.6, 0.0),
        tle(300, 0, 0, 53, 15.06, drag="87000-10"),
        tle(300, 0, 0, 53, 15.06).replace("53.0000", "53.0001"),
        tle(300, 0, 0, 86.4, 17.5),
    ],
    ids=["no motion", "long exponent", "checksum", "underground"],
)
def test_one_odd_set_does_not_refuse_a_catalogue(pattern, odd):
    fleet, _ = fleet_in(TWO_PLANES + odd, pattern=pattern)
    assert (len(fleet.orbits), [each.name for each in fleet.left_out]) == (22, ["SAT 300"])


@pytest.mark.parametrize("drag", ["  1234-4", " 12 34-4", " 1234 -4", " 12345 4"])
def test_a_blank_inside_the_drag_term_is_a_malformed_field(drag):
    with pytest.raises(InputError, match=r"line 68: .*B\* is malformed"):
        fleet_in(TWO_PLANES + tle(300, 0, 9, drag=drag, **IRIDIUM))


def test_objects_that_share_a_catalogue_number_do_not_pass_for_one():
    fleet, warned = fleet_in(TWO_PLANES + tle(100, 63.2, 0, name="NEW", **IRIDIUM))
    assert fleet.left_out == [("NEW", "another orbit under the catalogue number of SAT 100, 100")]
    assert "another object's catalogue number" in warned


def test_pattern_any_needs_a_file_and_doubts_one_without_planes(data):
    with pytest.raises(InputError, match="give `elements` too"):
        scenario({"constellation.pattern": "any"})
    source = Source("dead", (data / "elements/iridium_block1_dead_2023.csv").read_bytes())
    with pytest.warns(InputWarning, match="few of its objects share a plane"):
        find_fleet(source, Constellation(elements="dead", pattern="any"), None)
