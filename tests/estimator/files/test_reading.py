"""The one reading layer: encodings, times, and clock records."""

import gzip
from datetime import UTC, datetime

import allantools
import numpy as np
import pytest

from estimator.support.text import Source, parse_time, read_source
from estimator.support.timescale import utc_text
from igps_sim import InputError, InputWarning
from igps_sim.clocks.records.replay import read_record
from igps_sim.scenario.clocks import Record
from tests.helpers import allowing, run

TEXT = "name: Tromsø\n\nseed: 2\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_any_encoding_gives_the_same_text(tmp_path, encoding, line_end, pack):
    (path := tmp_path / "mes données.txt").write_bytes(pack(TEXT.replace("\n", line_end).encode(encoding)))
    assert read_source(path, 1000).text() == TEXT


def test_a_windows_code_page_is_read_with_a_warning():
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert Source("x", TEXT.encode("cp1252")).text() == TEXT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"x" * 1001, "larger than the limit"),
        (gzip.compress(b"x" * 10**6), "larger than the limit"),
        (gzip.compress(b"x" * 900) * 2, "larger than the limit"),
        (gzip.compress(bytes(range(256)))[:100], "damaged gzip"),
        ("Tromsø\nTromsø\n".encode() + b"\xeb", "line 3: damaged utf-8"),
        (b"PK\x03\x04abc", "zip archive"),
        (b"some text, and more text\n\0", "line 2: this is not text"),
    ],
    ids=range(7),
)
def test_what_is_not_usable_text_is_refused(tmp_path, content, message):
    (tmp_path / "x").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_source(tmp_path / "x", 1000).text()


@pytest.mark.parametrize(
    "text",
    [
        "2011-12-16T20:49:19Z",
        "2011-12-16 20:49:19",
        "2011-12-16t20:49:19.000z",
        "2011-12-16 20:49:19 UTC",
        "2011-12-16T21:49:19+01:00",
        "2011-12-16 13:49:19 -0700",
        "2011-12-17T02:19:19+05:30",
        "20111216T204919Z",
        "2011/12/16 20:49:19,0",
        "2011-350T20:49:19",
        "16.12.2011 20:49:19",
        "16 Dec 2011 20:49:19 GMT",
        "December 16, 2011 8:49:19 PM",
        "2011-12-16 22:49:19 UTC+2",
    ],
)
def test_spellings_of_a_time(text):
    elapsed = datetime(2011, 12, 16, 20, 49, 19, tzinfo=UTC) - datetime(1980, 1, 6, tzinfo=UTC)
    assert parse_time(text) == elapsed.total_seconds() + 15  # GPS − UTC in 2011


@pytest.mark.parametrize(
    "text", ["03/04/2011 10:00", "2011-12-16 20:49:19 CST", "2011-02-30", "2011-12-16T23:59:60Z", "2011-400", "noon"]
)
def test_doubtful_times_are_refused(text):
    with pytest.raises(ValueError, match=text):
        parse_time(text)


def test_hour_24_is_the_end_of_the_day():
    assert parse_time("2011-12-31T24:00:00Z") == parse_time("2012-01-01T00:00:00Z")
    with pytest.raises(ValueError, match="not a time"):
        parse_time("2011-12-31T24:00:01Z")


def test_a_leap_second_is_a_second_of_its_own():
    texts = ["2016-12-31T23:59:59Z", "2016-12-31T23:59:60Z", "2017-01-01T00:00:00Z"]
    assert np.diff([parse_time(text) for text in texts]).tolist() == [1, 1]
    assert [utc_text(parse_time(text)) for text in texts] == texts


FREQUENCY = np.round(1e-10 * np.random.default_rng(1).standard_normal(200), 13)
PHASE_NS = np.append(0, np.cumsum(FREQUENCY - FREQUENCY.mean())) * 1e9
HERTZ = [f"{1e7 * (1 + each):.6f}" for each in FREQUENCY]


def record(lines, **settings):
    return read_record(Source("clock.txt", "\n".join(lines).encode()), Record(path="clock.txt", **settings))


@pytest.mark.parametrize(
    ("lines", "kind"),
    [
        (["# a comment", *HERTZ[:9], "", "% another", *HERTZ[9:]], None),
        (["10 MHz OCXO, run 2", "Frequency (Hz)", *(each.replace(".", ",") for each in HERTZ)], None),
        ([f"{t},{each}" for t, each in enumerate(HERTZ)], None),
        (
            [
                "Time (s);Temperature;FREQUENCY_HZ",
                *(f"{t};21,5;{each}".replace(".", ",") for t, each in enumerate(HERTZ)),
            ],
            None,
        ),
        (
            [
                "frequency_hz\ttime",
                *(f"{each}\t{utc_text(parse_time('2016-12-31T23:59') + t)}" for t, each in enumerate(HERTZ)),
            ],
            None,
        ),
        (["mjd value", *(f"{57000 + t / 86400:.10f}  {each}" for t, each in enumerate(HERTZ))], None),
        ([f"{t} {HERTZ[t]}" for t in [*range(100, 200), *range(105)]], None),
        ([f"{each:.6E}" for each in FREQUENCY], "fractional_frequency"),
        (["phase_ns", *(str(each + 5 * t) for t, each in enumerate(PHASE_NS))], None),
        ([str(each * 1e-9) for each in PHASE_NS], "Phase_S"),
        (["Time (minutes)  Phase (µs)", *(f"{t / 60} {each / 1e3}" for t, each in enumerate(PHASE_NS))], None),
        (["stamp_ms,freq_ppb", *(f"{t * 1000},{each * 1e9}" for t, each in enumerate(FREQUENCY))], None),
    ],
    ids=[
        "comments",
        "decimal commas",
        "no header",
        "extra column",
        "leap second",
        "mjd",
        "repeats",
        "fractional",
        "ns",
        "s",
        "other units",
        "ppb",
    ],
)
@allowing("To be sure", "repeats the time")
def test_ordinary_records_give_the_same_clock(lines, kind):
    found = record(lines, kind=kind)
    assert found.interval_s == 1.0
    np.testing.assert_allclose(found.phase_ns, PHASE_NS, rtol=0, atol=1e-5)


@pytest.mark.parametrize("heading", ["sec", "unix_time", "gps_seconds", "tau", "when"])
@allowing("To be sure")
def test_a_time_column_is_used_under_any_name(heading):
    assert record([f"{heading},phase_ns", *(f"{10 * t},{each}" for t, each in enumerate(PHASE_NS))]).interval_s == 10


@allowing("To be sure")
def test_gaps_in_a_record_are_filled_and_reported():
    with pytest.warns(InputWarning, match="3 missing values"):
        found = record([f"{t},{'' if t == 9 else each}" for t, each in enumerate(HERTZ) if t not in (50, 51)])
    assert len(found.phase_ns) == 201


@pytest.mark.parametrize(
    ("lines", "settings", "message"),
    [
        ([str(each) for each in FREQUENCY], {}, "whether the readings are phase or frequency"),
        ([str(each) for each in PHASE_NS], {"kind": "phase_s"}, "too much for any clock"),
        ([*HERTZ[:20], "1OOOOOOO.1", *HERTZ[20:]], {}, "line 21"),
        ([f"{t // 2} {each}" for t, each in enumerate(HERTZ)], {}, "line 2: this row has the same time"),
        ([f"{t} {t % 7} {each}" for t, each in enumerate(HERTZ)], {}, "which of 3 columns"),
        (["phase_us", *map(str, PHASE_NS)], {"kind": "phase_ns"}, "headed phase_us"),
        (HERTZ[:5], {}, "at least 16"),
    ],
)
@allowing("To be sure")
def test_doubtful_records_are_refused(lines, settings, message):
    with pytest.raises(InputError, match=message):
        record(lines, **settings)


def test_a_measured_clock_is_replayed_with_its_own_stability(data):
    path, taus_s = data / "oscillators/ocxo_frequency.txt", [10, 100, 1000]
    free = {"clocks": {"adjustments.enabled": False, "relativity": False, "overrides.18.record": path}}
    with pytest.warns(InputWarning, match="covers 5.6 h, so it is replayed"):
        result = run(free, {"duration_hours": 11.1, "filters": "calibrating"})
    replayed_s = result.truth.clock_ns[:, result.observations.satellites.index("18")] * 1e-9
    measured = allantools.oadev((np.loadtxt(path) - 1e7) / 1e7, data_type="freq", taus=taus_s)[1]
    np.testing.assert_allclose(allantools.oadev(replayed_s, rate=0.1, taus=taus_s)[1], measured, rtol=0.1)
    assert result.metrics["calibrating"].meets_requirement
