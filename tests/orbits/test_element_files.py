import gzip
import json

import numpy as np
import pytest

from estimator.support.text import Source, parse_time
from igps_sim import InputError, InputWarning
from igps_sim.orbits.catalogue import find_fleet, read_elements
from igps_sim.orbits.fleet import build_fleet, propagate
from igps_sim.scenario.system import Constellation
from tests.helpers import allowing, run


def fleet_in(content, start=None, **design):
    return find_fleet(
        Source("sky.txt", content if isinstance(content, bytes) else content.encode()),
        Constellation(**design),
        start and parse_time(start),
    )


def fingerprint(fleet):
    return (fleet.start_gps_s, fleet.planes, {sv: (orbit.mo, orbit.jdsatepochF) for sv, orbit in fleet.orbits.items()})


def checksummed(line):
    return line[:68] + str(sum(int(c) if c.isdigit() else c == "-" for c in line[:68]) % 10)


def edited(lines, row, column, text):
    return [*lines[:row], checksummed(lines[row][:column] + text + lines[row][column + len(text) :]), *lines[row + 1 :]]


@pytest.fixture(scope="module")
def lines(data):
    return (data / "elements/block1_2010-03-29.txt").read_text().splitlines()


@pytest.mark.parametrize(
    ("name", "objects", "sizes", "pairs"),
    [
        ("block1_2010-03-29.txt", 92, [11] * 6, []),
        ("block1_2011-02-28_extracted.txt", 90, [11] * 6, [{"11", "23"}]),
        ("block1_2013-02-27.txt", None, [11, 11, 11, 10, 11, 11], [{"7", "51"}, {"23", "94"}]),
        ("next_2019-03-09.txt", 75, [11] * 6, [{"105", "164"}]),
        ("spacetrack_3le_2022-01_iridium_only.txt", 104, [11] * 6, []),
        ("iridium_next_2023.json", 75, [11] * 6, []),
    ],
)
def test_real_files_give_their_planes(data, name, objects, sizes, pairs):
    content = (data / "elements" / name).read_bytes()
    fleet = fleet_in(content)
    assert objects in (None, len(read_elements(Source(name, content))))
    assert [sum(map(bool, plane)) for plane in fleet.planes] == sizes
    assert fleet.adjacent == [(plane, plane + 1) for plane in range(5)]
    for pair in pairs:
        (spare,) = pair - fleet.orbits.keys()
        assert "spare" in dict(fleet.left_out)[f"SV {spare}"]


def test_march_2010_has_the_built_in_planes_in_flight_order(lines):
    for found, built in zip(fleet_in("\n".join(lines)).planes, build_fleet(Constellation(), 1e9).planes, strict=True):
        turn = found.index(built[0])
        assert found[turn:] + found[:turn] == built


@pytest.mark.parametrize("name", ["block1_2010-03-29.txt", "block1_2013-02-27.txt", "next_2019-03-09.txt"])
def test_real_constellations_meet_the_requirement(data, name):
    result = run({"constellation.elements": data / "elements" / name})
    assert all(each.meets_requirement for each in result.metrics.values())
    assert (~result.observations.crosslinks.cross_plane).sum() == (64 if "2013" in name else 66)  # an open ring


@pytest.mark.parametrize("suffix", ["csv", "json", "xml"])
def test_a_file_of_dead_satellites_says_so(data, suffix):
    with pytest.raises(InputError, match="holds 31 objects, and none is in service"):
        fleet_in((data / f"elements/iridium_block1_dead_2023.{suffix}").read_bytes())


def test_a_merge_conflict_names_its_line(data):
    content = (data / "elements/block1_2009-05-21_svn_conflict.txt").read_text()
    line = 1 + [each.startswith("<<<<<<<") for each in content.splitlines()].index(True)
    with pytest.raises(InputError, match=f"line {line}: '<<<<<<< .mine' is a merge-conflict marker"):
        fleet_in(content)


def test_four_encodings_give_one_orbit(data):
    sets = [
        read_elements(Source(kind, (data / f"elements/iss_25544.{kind}").read_bytes()))[0]
        for kind in ("tle", "kvn", "xml", "json")
    ]
    position_m = propagate([each.orbit for each in sets], "abcd", sets[0].epoch_gps_s, np.arange(0.0, 9e3, 600.0))[0]
    assert np.abs(position_m - position_m[0]).max() < 5.0  # the eccentricity has seven digits


VARIANTS = {
    "two-line sets": lambda lines: [line for line in lines if line[:2] in ("1 ", "2 ")],
    "two-line sets under a title": lambda lines: ["IRIDIUM 7", *(line for line in lines if line[:2] in ("1 ", "2 "))],
    "zero prefixes": lambda lines: [line if line[:2] in ("1 ", "2 ") else "0 " + line.lower() for line in lines],
    "a title and blank lines": lambda lines: ["Iridium, March 2010", "====", *(f"  {line} \n" for line in lines)],
    "every set twice": lambda lines: lines + lines,
    "another order": lambda lines: lines[30:] + lines[:30],
    "no checksums": lambda lines: [line[:68] for line in lines],
    "five-character numbers": lambda lines: [
        checksummed(line[:2] + "T" + line[3:]) if line[:2] in ("1 ", "2 ") else line for line in lines
    ],
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_ordinary_files_give_the_same_fleet(lines, variant):
    assert fingerprint(fleet_in("\r\n".join(VARIANTS[variant](lines)))) == fingerprint(fleet_in("\n".join(lines)))


def test_of_several_sets_the_nearest_to_the_start_is_taken(data, lines):
    later = (data / "elements/block1_2013-02-27.txt").read_text()
    for start, alone in (("2010-03-29", "\n".join(lines)), ("2013-02-27", later)):
        assert fingerprint(fleet_in("\n".join([*lines, later]), start)) == fingerprint(fleet_in(alone, start))


@allowing("most are left out")
def test_a_whole_catalogue_with_debris_gives_the_same_fleet(lines):
    generator, catalogue, row = (
        np.random.default_rng(1),
        list(lines),
        lines.index(next(line for line in lines if line.startswith("IRIDIUM 18"))),
    )
    for number in range(50_000, 74_000):
        one, two = (f"{line[:2]}{number}{line[7:]}" for line in lines[row + 1 : row + 3])
        if number % 100:  # the rest are debris in a working satellite's very slot
            two = (
                f"{two[:8]}{generator.uniform(0, 100):8.4f} "
                f"{generator.uniform(0, 360):8.4f}{two[25:52]}{generator.uniform(1, 16):11.8f}{two[63:]}"
            )
        catalogue += ["COSMOS 1" if number % 100 else "IRIDIUM 33 DEB", checksummed(one), checksummed(two)]
    assert fingerprint(fleet_in("\n".join(catalogue))) == fingerprint(fleet_in("\n".join(lines)))


def test_omm_as_csv_kvn_and_xml_gives_the_fleet_of_the_json(data):
    text = (data / "elements/iridium_next_2023.json").read_text()
    objects = json.loads(text)
    forms = [
        "\n".join(
            ";".join(str(cell).replace(".", ",") for cell in row)
            for row in [objects[0], *(each.values() for each in objects)]
        ),
        "".join(
            "CCSDS_OMM_VERS = 2.0\nCOMMENT a = b\n"
            + "".join(f"{key} = {value}{' [deg]' * (key == 'INCLINATION')}\n" for key, value in each.items())
            for each in objects
        ),
        '<ndm xmlns="urn:x">'
        + "".join(
            "<segment>" + "".join(f"<{key}>{value}</{key}>" for key, value in each.items()) + "</segment>"
            for each in objects
        )
        + "</ndm>",
        json.dumps([{key: str(value) for key, value in each.items()} for each in objects]),
    ]
    for form in forms:
        assert fingerprint(fleet_in(form.encode("utf-16"))) == fingerprint(fleet_in(text))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda lines: [*lines[:5], lines[5].replace("86.", "87."), *lines[6:]], "line 6: the checksum"),
        (lambda lines: [*lines[:5], " ".join(lines[5].split()), *lines[6:]], "line 6: not a valid element line"),
        (lambda lines: lines[:5] + lines[6:], "line 5: line 1 .* must be followed"),
        (lambda lines: lines[:4] + lines[5:], "line 5: line 2 .* must follow"),
        (lambda lines: lines[:-1], "ends before line 2"),
        (lambda lines: ["<!DOCTYPE html>", "<html><p>Please log in<br></html>"], "not valid XML"),
        (lambda lines: [], "no element set"),
    ],
)
def test_damage_is_named(lines, damage, message):
    with pytest.raises(InputError, match=message):
        fleet_in("\n".join(damage(lines)))


def test_a_start_far_from_the_epoch_gets_a_warning(lines):
    with pytest.warns(InputWarning, match="days from the epoch"):
        assert len(fleet_in("\n".join(lines), "2011-12-16").orbits) == 66


@pytest.mark.filterwarnings("ignore:.*days from the epoch")
@pytest.mark.parametrize("start", ["2010-06-01", "2012-01-01"])
def test_an_sgp4_error_is_not_ignored(lines, tmp_path, start):
    row = 1 + lines.index(next(line for line in lines if line.startswith("IRIDIUM 18")))
    (tmp_path / "drag.gz").write_bytes(gzip.compress("\n".join(edited(lines, row, 53, " 50000+0")).encode()))
    with pytest.raises(InputError, match=r"SV 18\): sgp4 fails at 201"):
        run({"constellation.elements": tmp_path / "drag.gz", "start": start, "duration_hours": 1})
