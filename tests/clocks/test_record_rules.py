"""Clock records: a named format is read by its specification, what is stated counts, and no guess is silent."""

import warnings
from datetime import datetime, timedelta
from decimal import Decimal

import ncompress
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimator.support.text import Source, read_source
from igps_sim import InputError, InputWarning
from igps_sim.clocks.records.replay import read_record
from igps_sim.scenario.clocks import Record
from tests.cggtts_text import cggtts, track
from tests.clocks.test_records import read, rinex

COUNT = 40
PS = np.cumsum(np.random.default_rng(4).integers(-30, 31, COUNT)) + 2500 * np.arange(COUNT) + 7
NS = [f"{each / 1000:.3f}" for each in PS]
TEMPERATURE = [f"{23 + t * 7 % 10 / 10}" for t in range(COUNT)]


def assert_clock(found, interval_s, phase_ns=PS / 1000, gaps=()):
    """Equal to the phase that was written, but for a straight line."""
    kept = np.delete(np.arange(len(phase_ns)), gaps)
    assert (found.interval_s, len(found.phase_ns), found.missing) == (interval_s, len(phase_ns), len(gaps))
    difference_ns = (found.phase_ns - phase_ns)[kept]
    np.testing.assert_allclose(difference_ns, np.polyval(np.polyfit(kept, difference_ns, 1), kept), rtol=0, atol=1e-5)


def table(*header, form):
    return [*header, *(form(t) for t in range(COUNT))]


def sp3(version="c", name="G02", absent=(), predicted=(), scale="GPS"):
    lines = [
        f"#{version}P2016 12 31 20  0  0.00000000      40 ORBIT IGS14 FIT  XXX",
        "## 1929",
        f"%c G  cc {scale} ccc",
    ]
    for t in range(COUNT):
        epoch = datetime(2016, 12, 31, 20) + timedelta(seconds=900 * t - (scale == "UTC" and t > 16))
        second = 60 if scale == "UTC" and t == 16 else epoch.second
        epoch -= timedelta(minutes=second == 60)
        lines.append(f"*  {epoch.year} {epoch.month:2} {epoch.day:2} {epoch.hour:2} {epoch.minute:2} {second:11.8f}")
        clock_us = 999999.999999 if t in absent else -150 + PS[t] / 1e6
        for own, value in ((name[0] + " 1", 1.0), (name, clock_us)):
            flags = " " * 15 + "P" * (t in predicted)
            lines += [
                f"P{own}{-14350.4:14.6f}{-112818.9:14.6f}{18307.8:14.6f}{value:14.6f}{flags}",
                f"V{own}" + " 1.0" * 14,
            ]
    return [*lines, "EOF"]


@pytest.mark.parametrize("layout", [{}, {"version": "a", "name": "  2"}, {"version": "d", "scale": "UTC"}])
def test_sp3(layout):
    found, warned = read(sp3(**layout), satellite="G02")
    assert_clock(found, 900)
    assert warned == ""


@pytest.mark.parametrize("written", ["22 0 .00000000", "21 60 0.00000000", "21 59 60.00000000", "21 60 .0"])
def test_an_sp3_epoch_may_lack_a_leading_zero_or_a_carry(written):
    odd = {"2016 12 31 22  0  0.00000000": written, "2017  1  1  0  0  0.00000000": "24  0  0.00000000"}
    lines = [f"*  2016 12 31 {odd[line[3:]]}" if line[3:] in odd else line for line in sp3()]
    assert len(set(lines) - set(sp3())) == 2
    found, warned = read(lines, satellite="G02")
    assert_clock(found, 900)
    assert warned == ""


@pytest.mark.parametrize("written", ["18 60  0.000000", "19  0   .000000", "18 59 60.000000"])
def test_a_rinex_epoch_may_too(written):
    lines = [line.replace("19  0  0.000000", written) for line in rinex(3.0)]
    assert lines != rinex(3.0)
    np.testing.assert_array_equal(*(read(each, satellite="G05")[0].phase_ns for each in (lines, rinex(3.0))))


@pytest.mark.parametrize("written", ["25  0  0.0", "21 61  0.0", "21 59 61.0"])
def test_an_epoch_that_no_rounding_gives_is_refused(written):
    with pytest.raises(InputError, match="is not a valid time"):
        read([line.replace("22  0  0.0", written) for line in sp3()], satellite="G02")


def test_sp3_that_is_cut_short_gets_a_warning():
    assert "may be cut short" in read([line for line in sp3() if line != "EOF"], satellite="G02")[1]


def test_sp3_values_that_are_absent_or_predicted_are_not_readings():
    found, warned = read(sp3(absent=[5], predicted=range(30, COUNT)), satellite="G02")
    assert_clock(found, 900, PS[:30] / 1000, gaps=[5])
    assert "10 clock values are predictions" in warned


def tracks():
    return cggtts(
        track(sv, 600 + 960 * t, sign * PS[t], signal, refsys=PS[t] + sign * (t % 3))
        for t in range(COUNT)
        for sv, sign, signal in (("C01", 1, "L3B"), ("C02", -1, "L3B"), ("C01", 0, "B1i"))
    ).split("\n")


def test_cggtts_gives_a_satellite_or_the_mean_of_all_in_view():
    found, warned = read(tracks(), satellite="C02", column="refsv")
    assert_clock(found, 960, -PS / 10)
    assert warned == ""
    found, warned = read(tracks())
    assert_clock(found, 960, PS / 10)
    assert "the tracks of L3B are read, and not those of B1I" in warned
    assert "give the record's `column`" in read(tracks(), satellite="C02")[1]
    with pytest.raises(InputError, match="Give REFSV or REFSYS"):
        read(tracks(), column="MDIO")


def test_the_daily_break_in_the_schedule_of_tracks_is_no_step_of_the_clock():
    starts_s = [960 * t + 720 * (t >= 20) for t in range(COUNT)]
    found, warned = read([cggtts(track("G01", each, 1, refsys=each + 5) for each in starts_s)])
    assert np.abs(found.phase_ns).max() < 1e-6
    assert "uneven" in warned


def test_a_unix_compressed_record(tmp_path):
    (tmp_path / "a.sp3.Z").write_bytes(ncompress.compress("\n".join(sp3()).encode()))
    assert_clock(read_record(read_source(tmp_path / "a.sp3.Z", 10**6), Record(path="a", satellite="G02")), 900)


def test_all_of_a_stable32_header_is_header():
    found, warned = read(["File: 7", "1", "Type: Phase", "Tau: 3.0e+01", "# Header End", *(f"{ps}e-12" for ps in PS)])
    assert_clock(found, 30)
    assert warned == ""


def stamps(first_s, period_s=1, missed=()):
    return [
        f"{first_s + t * Decimal(period_s) + Decimal(int(PS[t])) / 10**12:f} chA"
        for t in range(COUNT)
        if t not in missed
    ]


@pytest.mark.parametrize(
    ("first_s", "period_s", "missed"), [(864000, 1, ()), (1700000000, "0.1", (7, 8, 30)), (0, 10, (3,))]
)
def test_the_times_of_pulses_keep_every_digit(first_s, period_s, missed):
    found, warned = read(["# timestamp (seconds)", *stamps(first_s, period_s, missed)])
    assert_clock(found, float(period_s), gaps=missed)
    assert f"{len(missed)} missing values" in warned if missed else warned == ""


GUESSES = {
    "ms": (table(form=lambda t: f"{51234 + 1000 * t},{NS[t]}"), {"interval_s": 1}, {"time_unit": "ms"}, 1),
    "seconds": (table("time,phase", form=lambda t: f"{10 * t},{NS[t]}"), {}, {"time_unit": "s"}, 10),
    "hours and minutes": (table(form=lambda t: f"10:{t:02d} {NS[t]}"), {}, {"time_unit": "min"}, 60),
    "no interval": (NS, {}, {"interval_s": 1}, 1),
    "pulses": (table(form=lambda t: f"{2 * 10**9 * t + PS[t] // 1000}.{PS[t] % 1000:03d}"), {}, {"interval_s": 2}, 2),
    "few headings": (
        table("# time_s phase_ns", form=lambda t: f"{10 * t} {NS[t]} {TEMPERATURE[t]}"), {}, {"column": 2}, 10
    ),
    "a unit and few headings": (
        table("Time (s) phase", form=lambda t: f"{10 * t} {NS[t]} {TEMPERATURE[t]}"), {}, {"column": 2}, 10
    ),
    "date, time and few headings": (
        table("Date Time Phase", form=lambda t: f"2024-01-01 10:00:{t:02d} {NS[t]} {t % 7}"), {}, {"column": 2}, 1
    ),
    "numbered rows": (table("# time_s phase", form=lambda t: f"{t + 1} {10 * t} {NS[t]}"), {}, {"column": 3}, 10),
    "two clocks": (
        table("time_s,offset,phase", form=lambda t: f"{t},{TEMPERATURE[t]},{NS[t]}"), {}, {"column": "phase"}, 1
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", GUESSES)
def test_a_guess_names_the_key_that_settles_it(name):
    lines, keys, settling, interval_s = GUESSES[name]
    found, warned = read(lines, kind="phase_ns", **keys)
    assert_clock(found, interval_s)
    assert f"To be sure, give the record's `{next(iter(settling))}`" in warned
    found, warned = read(lines, kind="phase_ns", **keys, **settling)
    assert_clock(found, interval_s)
    assert warned == ""


@pytest.mark.parametrize(
    ("keys", "interval_s"),
    [
        ({"time_column": "up", "time_unit": "minutes"}, 120),
        ({"time_column": 1, "time_unit": "µs"}, 0.005),
        ({"time_column": "Up", "time_unit": "mjd"}, 172800),
        ({"time_column": "up", "time_unit": "sample", "interval_s": 7}, 7),
        ({"time_column": "none", "interval_s": 3}, 3),
    ],
)
def test_the_times_are_as_stated(keys, interval_s):
    found, warned = read(table("a,up,phase_ns", form=lambda t: f"{5000 * t},{2 * t},{NS[t]}"), **keys)
    assert_clock(found, interval_s)
    assert warned == ""


@pytest.mark.parametrize(
    ("heading", "other", "word"),
    [
        ("A+B", "A-B", "A+B"),
        ("相位", "温度", "相位"),
        ("x", "X", "x"),
        ("CH1:TI", "CH2:TI", "CH1:TI"),
        ("Rb (ns)", "Cs (ns)", "Rb"),
    ],
)
def test_a_column_is_named_as_the_file_spells_it(heading, other, word):
    lines = table(f"# {other},{heading}", form=lambda t: f"{TEMPERATURE[t]},{NS[t]}")
    assert_clock(read(lines, kind="phase_ns", interval_s=5, column=word)[0], 5)


DATED = table("time,phase_ns", form=lambda t: f"2020-01-01T00:{t:02d}:00,{NS[t]}")


@pytest.mark.parametrize(
    ("lines", "keys", "interval_s", "message"),
    [
        (sp3(), {"satellite": "G02", "column": 3}, 900, "`column: 3` has no effect on this SP3 file"),
        (DATED, {"time_unit": "ms"}, 60, "`time_unit` has no effect on times such as '2020-01-01T00:00:00'"),
        (table("time,phase_ns", form=lambda t: f"10:00:{t:02d},{NS[t]}"), {"time_unit": "min"}, 1, "has no effect"),
        (table("n,phase_ns", form=lambda t: f"{t},{NS[t]}"), {"time_unit": "h", "interval_s": 3}, 3, "`time_column`"),
    ],
    ids=["column", "dates", "times of day", "counter"],
)
def test_a_key_that_has_no_effect_gets_a_warning(lines, keys, interval_s, message):
    found, warned = read(lines, **keys)
    assert_clock(found, interval_s)
    assert message in warned


def test_a_column_of_a_rinex_file_gets_a_warning():
    assert "`column: bias` has no effect on this RINEX file" in read(rinex(3.04), satellite="G05", column="bias")[1]


@pytest.mark.parametrize(
    ("lines", "keys", "message"),
    [
        (
            sp3(),
            {"satellite": "G02", "kind": "phase_s"},
            "this file's format defines its readings as phase in µs. Remove",
        ),
        (DATED, {"time_unit": "sample"}, "is a time, but `time_unit: sample` is for a row counter"),
    ],
    ids=["kind", "sample"],
)
def test_a_key_that_cannot_hold_is_refused_by_name(lines, keys, message):
    with pytest.raises(InputError, match=message):
        read(lines, **keys)


def test_dates_with_no_time_of_day_are_times():
    lines = table(form=lambda t: f"{datetime(2024, 1, 1) + timedelta(days=t):%Y-%m-%d} {NS[t]}")
    assert_clock(read(lines, kind="phase_ns")[0], 86400)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["start 0.0490", *NS], "line 1: 'start 0.0490' is unlike the other rows"),
        ([*NS, "last one of the day: 100.012"], "line 41: 'last one of the day: 100.012' is unlike"),
        ([f"{t} {NS[t]}" for t in (*range(COUNT), 3, 4)], "Number of such rows dropped: 2"),
    ],
    ids=range(3),
)
def test_no_row_is_dropped_unreported(lines, message):
    assert message in read(lines, kind="phase_ns", interval_s=1)[1]


SAMPLES = [
    (table("time_s,phase_ns", form=lambda t: f"{10 * t},{NS[t]}"), {}),
    (table("Date;Time;Phase (ns)", form=lambda t: f"03/04/2021;10:00:{t:02d};{NS[t].replace('.', ',')}"), {}),
    (["Type: Freq", "Tau: 10", "# Header End", *(f"{each}e-15" for each in np.diff(PS))], {}),
    (["# timestamp (seconds)", *stamps(864000)], {}),
    (rinex(3.04)[:82], {"satellite": "G05"}),
    (sp3(), {"satellite": "G02"}),
    (tracks(), {}),
]
EDIT = st.tuples(
    st.floats(0, 1), st.integers(0, 30), st.binary(max_size=2) | st.text("0189-+.,e: \n#", max_size=4).map(str.encode)
)


@settings(max_examples=150)
@given(st.sampled_from(SAMPLES), st.lists(EDIT, min_size=1, max_size=3))
def test_any_damage_gives_a_clear_error_or_a_sound_clock(sample, edits):
    lines, keys = sample
    data = "\n".join(lines).encode()
    for share, length, new in edits:
        place = int(share * len(data))
        data = data[:place] + new + data[place + length :]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        try:
            found = read_record.__wrapped__(Source("clock.txt", data), Record(path="clock.txt", **keys))
        except InputError as error:
            assert str(error).startswith("clock.txt")
            return
    assert 1e-3 <= found.interval_s <= 1e7
    assert np.abs(np.diff(found.phase_ns)).max() <= 2e-5 * 1e9 * found.interval_s  # false for NaN too
