"""Folders of CGGTTS files as observations."""

import gzip
import shutil
import warnings

import ncompress
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimator import Assumptions, InputError, InputWarning, estimate, read_observations
from estimator.support.text import read_source
from estimator.support.timescale import utc_text
from tests.cggtts_text import cggtts, track


def read(folder, files, calibrated=()):
    """The observations, their rows, and the warnings."""
    for name, content in files.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = read_observations(folder, calibrated)
    own = found.downlinks
    rows = [
        (found.stations[station], found.satellites[sv], utc_text(found.start_gps_s + time_s), value)
        for station, sv, time_s, value in zip(own.station, own.satellite, own.time_s, own.residual_ns, strict=True)
    ]
    return found, rows, " ".join(str(each.message) for each in caught)


def test_versions_days_constellations_and_packings_make_one_set_of_downlinks(tmp_path):
    files = {
        "GMAB0160.302": cggtts([track(5, 600, "+1234", None, 300)], "01").replace("\n", "\r\n"),
        "gmab0160.303.Z": ncompress.compress(cggtts([track(5, 87000, -20, None, length_s=600)], "01").encode()),
        "EZAB0160.302.gz": gzip.compress(cggtts([track("E11", 86040, "+9999999000", "L3E")]).encode()),
        "60302.cctf": cggtts([track("G05", 600, 70, "L1C")]) * 2,
        "notes.txt": "CGGTTS files of December",
    }
    found, rows, warned = read(tmp_path, files, ["AB01"])
    assert rows == [
        ("AB01", "E11", "2023-12-25T00:00:30Z", -100.0),
        ("AB01", "G05", "2023-12-24T00:16:30Z", 123.4),
        ("AB01", "G05", "2023-12-25T00:15:00Z", -2.0),
        ("XLAB", "G05", "2023-12-24T00:16:30Z", 7.0),
    ]
    assert found.downlinks.obliquity[1] == pytest.approx(2.0)
    assert "checksum" not in warned


def test_all_stations_use_the_signal_that_they_share(tmp_path):
    files = {
        "GZAB0160.302": cggtts([track("G05", 600, n, signal) for n, signal in enumerate(["L3P", "L1C", "L2P"])]),
        "GMCD0160.302": cggtts([track("G05", 600, 50, "L1C")]),
        "EZCD0160.302": cggtts([track("E05", 600, n, signal) for n, signal in enumerate(["E1", "E5a", "L3E"])]),
    }
    _, rows, warned = read(tmp_path, files)
    assert [row[-1] for row in rows] == [0.1, 0.2, 5.0]
    assert "at AB01, L1C is used. Number of unused tracks of L2P, L3P: 2" in warned


def test_damaged_and_missing_values_are_left_out_and_counted(tmp_path):
    tracks = [
        track("G01", 600, 999, elevation=999),
        track("G02", 600, 1111).replace("1111", "1112"),
        *(track("G03", 600, marker) for marker in ("+9999999999", "999999999", "***********")),
        track("G04", 600, 5)[:60],
    ]
    found, rows, warned = read(tmp_path, {"GZAB0160.302": cggtts(tracks).replace("UTC(X)", "UTC(Y)")})
    assert rows == [("AB01", "G01", "2023-12-24T00:16:30Z", 99.9)]
    assert found.downlinks.obliquity is None
    assert "line 10: the checksum is wrong, or the line is cut short. Number of such tracks left out: 2" in warned
    assert "line 11: this track has no REFSV value for a single satellite. Number of such tracks skipped: 3" in warned
    assert "the header's checksum is wrong" in warned


@pytest.mark.parametrize("galileo", [90, 300])
def test_delays_that_differ_by_constellation_are_warned_of(tmp_path, galileo):
    files = {
        "GZAB0160.302": cggtts([track("G01", 600, 0), track("E01", 600, 0)]),
        "GZAB0260.302": cggtts([track("G01", 600, 75), track("E01", 600, galileo)]),
    }
    assert ("AB02 minus AB01 is 30.0 ns on E…, 7.5 ns on G…" in read(tmp_path, files)[2]) == (galileo == 300)


def test_two_receivers_under_one_name_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"b, line 9: this is the same track of station 'XLAB' as .*a, line 9"):
        read(tmp_path, {name: cggtts([track("G01", 600, value)]) for name, value in (("a", 1), ("b", 2))})


@pytest.mark.parametrize(
    ("name", "receiver", "stations", "warning"),
    [
        ("CZBAB0160.302", "Acme 7", ("AB01",), ""),
        ("ezab0160.302.txt.gz", "Acme 7", ("AB01",), ""),
        ("EZAB160.302", "Acme  7", ("AB01",), "is read as station AB01, whose header names the same receiver"),
        ("EZAB160.302", "Acme 8", ("AB01", "XLAB"), "separately from AB01 of the same laboratory"),
        ("EZAB0260.302", "Acme 7", ("AB01", "AB02"), "the files are read as two stations"),
        ("EZAB0160.302", "Acme 8", ("AB01",), "Both are read as station AB01"),
    ],
)
def test_one_receiver_is_one_station_or_there_is_a_warning(tmp_path, name, receiver, stations, warning):
    files = {
        "GZAB0160.302": cggtts([track("G01", 600, 10)], receiver="Acme 7"),
        name: cggtts([track("E11", 600, 20, "L3E")], receiver=receiver),
    }
    found, rows, warned = read(tmp_path, files)
    assert (found.stations, len(rows)) == (stations, 2)
    assert warning in warned if warning else not warned


@pytest.mark.parametrize(
    ("start_s", "warning"), [(600, ""), (1560, "the files are read as two stations, AB01 and B01_")]
)
def test_a_receiver_whose_files_change_their_name_gets_a_warning(tmp_path, start_s, warning):
    files = {
        "GZAB0160.302": cggtts([track("G01", 600, 10)], receiver="Acme 7"),
        "GZAB01_60.302": cggtts([track("G01", start_s, 20)], receiver="Acme 7"),
    }
    warned = read(tmp_path, files)[2]
    assert warning in warned if warning else not warned


def test_tracks_of_navic_alone_get_the_defaults_for_gnss(tmp_path):
    assert read(tmp_path, {"IZAB0160.302": cggtts([track("I02", 600, 10)])})[0].defaults == "gnss"


def test_tracks_join_a_table_and_unstated_figures_suit_gnss(tmp_path):
    files = {
        "GZZZ0160.302": cggtts([track("G01", 600, 10)]),
        "downlinks.csv": "time,station,sv,residual_ns,sigma_ns\n2023-12-24T00:01:00Z,A,G02,4,0.5\n",
        "assumptions.json": '{"assumptions": {"pass_error_ns": 9}}',
    }
    found, rows, _ = read(tmp_path, files)
    assert [(row[0], row[-1]) for row in rows] == [("A", 4.0), ("ZZ01", 1.0)]
    np.testing.assert_array_equal(found.downlinks.sigma_ns, [0.5, np.nan])
    assert found.assumptions.pass_error_ns == 9
    assert found.assumptions.orbit_period_s == pytest.approx(86164 / 2, abs=10) != Assumptions().orbit_period_s


@settings(max_examples=40)
@given(st.integers(0, 700), st.binary(max_size=1))
def test_a_damaged_byte_gives_a_clear_error_or_only_true_tracks(tmp_path_factory, place, new):
    data = cggtts([track(f"G0{n}", 960 * n, 1000 * n) for n in (1, 2, 3)]).encode()
    sound = read(tmp_path_factory.mktemp("sound"), {"GZAB0160.302": data})[1]
    try:
        _, rows, warned = read(tmp_path_factory.mktemp("bad"), {"GZAB0160.302": data[:place] + new + data[place + 1 :]})
    except InputError:
        return
    assert set(rows) <= set(sound)
    assert rows == sound or warned


def test_a_unix_compressed_file_is_held_to_the_limit_unpacked(tmp_path):
    (tmp_path / "a.Z").write_bytes(ncompress.compress(b"0" * 100_000))
    with pytest.raises(InputError, match="larger than the limit"):
        read_source(tmp_path / "a.Z", 50_000)
    (tmp_path / "a.Z").write_bytes(b"\x1f\x9d\x90" + b"\xff" * 50)
    with pytest.raises(InputError, match="damaged Unix-compressed"):
        read_source(tmp_path / "a.Z", 50_000)


def test_two_real_receivers_differ_by_what_their_common_tracks_show(data, tmp_path):
    for path in (data / "cggtts").glob("GZ*"):
        shutil.copy(path, tmp_path)
    with pytest.warns(InputWarning, match="header's checksum"):
        observations = read_observations(tmp_path, ["TF01"])
    assert observations.stations == ("TF01", "TF02")
    assert np.diff(estimate(observations).station_bias_ns) == pytest.approx(7.5, abs=0.5)
