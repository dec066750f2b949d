"""Clock records as instruments, laboratories and scripts write them. Each must give the clock that was written."""

import json
import re
import warnings

import allantools
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimator.support.text import Source
from igps_sim import InputError
from igps_sim.clocks.records.replay import read_record
from igps_sim.scenario.clocks import Record
from tests.helpers import PAPER, SMALL, sets, simulate_command

COUNT = 600
NOISE = 1e-11 * np.random.default_rng(1).standard_normal(COUNT - 1)
WALK_S = np.append(0, np.cumsum(NOISE))
PHASE_S = 5e-7 + WALK_S + 1e-9 * np.arange(COUNT)  # an offset in frequency makes any slip in time show
S, NS = ([f"{each * scale:.14e}" for each in PHASE_S] for scale in (1, 1e9))
HERTZ = [f"{1e7 * (1 + each):.9f}" for each in NOISE]
TRUE_NS = np.append(0, np.cumsum(NOISE - NOISE.mean())) * 1e9


def read(lines, name="clock.txt", **keys):
    """The clock, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = read_record.__wrapped__(Source(name, "\n".join(lines).encode()), Record(path=name, **keys))
    return found, " ".join(str(each.message) for each in caught)


def assert_true_clock(found, interval_s=1.0, atol_ns=2e-5):
    assert found.interval_s == interval_s
    scale = 1.0 if found.kind.startswith("phase") else interval_s
    np.testing.assert_allclose(found.phase_ns / scale, TRUE_NS, rtol=0, atol=atol_ns)


def rows(form, values=S):
    return [form(t, value) for t, value in enumerate(values)]


def replaced(values, changes):
    return [changes.get(row, value) for row, value in enumerate(values)]


def clock_time(seconds):
    return f"{seconds // 3600 % 24:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"


@pytest.mark.parametrize(
    ("header", "values", "interval_s"),
    [
        ("File: a.dat\nType: Phase\nPoints: 600\nTau: 3.000000e+01\n# Header End", S, 30),
        ("Type: Freq\nTau: 1.0e+01\n# Header End", [f"{each:.9e}" for each in NOISE], 10),
        ("# 53230A counter, 10 MHz reference\n# phase data, unit: s\n# data interval 5 s\n#", S, 5),
        ("# tau0 = 0,5\n# units: ns", NS, 0.5),
        ("% Sampling interval (ms): 100\n% Time error in nanoseconds", NS, 0.1),
        ("Sample Rate,10 Hz\nBaud rate,9600\nPhase [ns]", NS, 0.1),
        ("// sample_period_s=20\n// phase_ns", NS, 20),
        ("# one reading every 2 min, values in ns", NS, 120),
        ("# Counter 7, 10.0s gate, H-maser 10MHz reference", HERTZ, 10),
        ("# gate time: 1 s\n# interval: 60 s\n# ADEV at tau = 100 s: 2e-12", HERTZ, 60),
        ("10 MHz OCXO\n2021-03-04 10:00\n10 s samples\nPhase (0.1 ns)", [f"{each * 1e10}" for each in PHASE_S], 10),
        ("# fractional frequency, 100 s averages", [f"{each:.9e}" for each in NOISE], 100),
        ("Frequency (1e-12)", [f"{each * 1e12}" for each in NOISE], 1),
        ("freq (ns/s)", [f"{each * 1e9}" for each in NOISE], 1),
        ("Frequency (MHz)", [f"{10 * (1 + each):.15f}" for each in NOISE], 1),
        ("# nominal: 5 MHz\nFrequency offset (mHz)", [f"{each * 5e9}" for each in NOISE], 1),
        ("# carrier = 10 MHz\nPhase (deg)", [f"{each * 360e7}" for each in PHASE_S], 1),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_a_file_says_of_itself_counts(header, values, interval_s):
    found, warned = read([header, *values])
    assert_true_clock(found, interval_s)
    assert (
        "assumed to be 1 s. To be sure, give the record's `interval_s`" in warned if interval_s == 1 else warned == ""
    )


def test_a_footer_counts_too():
    assert_true_clock(read([*NS, "", "Mean: 799.5", "Interval: 30 s", "Unit: ns"])[0], 30)


@pytest.mark.parametrize(
    ("header", "keys", "message"),
    [
        (
            "Type: Freq",
            {"kind": "phase_s"},
            "line 1: the file says 'Type: Freq', but the scenario says `kind: phase_s`",
        ),
        ("# units: s", {"kind": "phase_ns"}, "the file says '# units: s'"),
        ("# phase in ps", {"kind": "phase_ns"}, "the file says '# phase in ps'"),
        ("Phase", {"kind": "fractional_frequency"}, "headed Phase"),
        ("# units: ps\n# phase in ns", {}, "line 2: the file says '# phase in ns', but the file says '# units: ps'"),
        ("Tau: 1\nInterval: 10", {"kind": "phase_s"}, "line 2: 'Tau: 1' gives 1 s"),
        ("Phase (rad)", {}, "the oscillator's nominal frequency is needed"),
    ],
)
def test_a_contradiction_in_kind_is_refused(header, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read([header, *S], **keys)


@pytest.mark.parametrize(
    ("lines", "given_s", "interval_s", "message"),
    [
        (["Tau: 30", *S], 10, 10, "line 1: the file says 'Tau: 30', but the scenario says `interval_s: 10`"),
        (["Tau: 30", *S], 1, 30, "It is read at 30 s"),  # as release 0.1.0 stored its default
        (rows(lambda t, x: f"{10 * t} {x}"), 1, 10, "its times are 10 s apart"),
        (["Tau: 30", "time_s phase", *rows(lambda t, x: f"{10 * t} {x}")], None, 10, "but its times are 10 s apart"),
        (["-1,about 0", *rows(lambda t, x: f"{t},{x}")], None, 1, "line 1: '-1,about 0' is unlike the other rows"),
        (["Points: 900", *S], None, 1, "says 900 points, but it has 600"),
        (["# frequency data", *S], None, 1, "but the record is read as phase_s"),
        (
            ["# units: ps", "phase_s", *S],
            None,
            1,
            "line 1: the file says '# units: ps', but the record is read as phase_s",
        ),
    ],
    ids=range(8),
)
def test_a_lesser_contradiction_is_warned_of(lines, given_s, interval_s, message):
    found, warned = read(lines, kind="phase_s", interval_s=given_s)
    assert_true_clock(found, interval_s)
    assert message in warned


TABLES = {
    "text last": (["time_s phase_s channel"], lambda t, x: f"{10 * t} {x} chA"),
    "text first": ([], lambda t, x: f"chA {10 * t} {x}"),
    "ragged text": (["t phase status"], lambda t, x: f"{10 * t} {x} {'in holdover' if t % 97 == 5 else 'ok'}"),
    "any blanks": ([], lambda t, x: f"  {10 * t}{[' ', chr(9) * 2, ' ' + chr(9), chr(0x2009)][t % 4]}{x} "),
    "aligned tabs": (["Time (s)\tPhase (s)"], lambda t, x: f"{10 * t}\t\t{x}"),
    "quoted": (['"Time, s","Note","Phase (s)"'], lambda t, x: f'"{10 * t}","a, b","{x}"'),
    "units row": (["Time;Phase", "[ms];[s]"], lambda t, x: f"{10_000 * t};{x.replace('.', ',')};"),
    "commented heading": (["# mjd phase_s", "# -----"], lambda t, x: f"{60000 + t / 8640:.8f} {x}"),
    "described": (
        ["# column 1: time (min)", "# column 2: phase (s)", "# column 3: T"],
        lambda t, x: f"{t / 6} {x} {t % 7}",
    ),
    "two-word title": (["# phase data"], lambda t, x: f"{10 * t} {x}"),
    "unit in cells": ([], lambda t, x: f"{10 * t} {float(x) * (1e9 if t < 300 else 1e6)} {'ns' if t < 300 else 'us'}"),
    "labelled": ([], lambda t, x: f"t={10 * t} phase={x} temp={20 + t % 3}"),
    "sigma too": (["sec,phase_s,phase_sigma_s,temp"], lambda t, x: f"{10 * t},{x},{t % 5}e-12,21.{t % 9}"),
    "time error": (["Time (s),Time error (s)"], lambda t, x: f"{10 * t},{x}"),
    "pandas": ([",time,phase_s"], lambda t, x: f"{t},2020-01-01 {clock_time(10 * t)}+00:00,{x}"),
    "counter and date": ([], lambda t, x: f"{t + 1} 2020-01-01 {clock_time(10 * t)} UTC {x}"),
    "date, time": (["Date,Time,Value"], lambda t, x: f"03/{4 + (t >= 300):02d}/2021,{clock_time(83400 + 10 * t)},{x}"),
    "month's name": ([], lambda t, x: f"14 March 2021 {clock_time(10 * t)},{x},A"),
    "empty column": (["time_s, , phase_s"], lambda t, x: f"{10 * t}, , {x}"),
    "time of day": ([], lambda t, x: f"{clock_time(83400 + 10 * t)} {x}"),
    "calendar": ([], lambda t, x: f"2020 1 1 {clock_time(10 * t).replace(':', ' ')} {x}"),
    "day and seconds": (["MJD SOD phase"], lambda t, x: f"{60000 + (t >= 300)} {(83400 + 10 * t) % 86400} {x}"),
    "time of week": (["tow,phase"], lambda t, x: f"{(601800 + 10 * t) % 604800},{x}"),
    "unix ms": ([], lambda t, x: f"{1_700_000_000_000 + 10_000 * t},{x}"),
    "newest first": ([], lambda t, x: f"{10 * (COUNT - 1 - t)} {S[-1 - t]}"),
    "a difference": (["time_s,Δt,temp"], lambda t, x: f"{10 * t},{x},21.{t % 9}"),
    "a heading for the clock alone": (["# phase_s"], lambda t, x: f"{1.7e9 + 10 * t + t % 3 / 100} {x}"),
    "a flag": ([], lambda t, x: f"2020-01-01T{clock_time(10 * t)} {x} 1"),
    "interval column": (["tau_s,phase_s"], lambda t, x: f"10,{x}"),
}


NO_TIME_UNIT = (
    "text first",
    "ragged text",
    "any blanks",
    "two-word title",
    "unit in cells",
    "labelled",
    "newest first",
)


@pytest.mark.parametrize("table", TABLES)
def test_columns_as_they_are_written(table):
    header, form = TABLES[table]
    kind = None if table == "unit in cells" else "phase_s"
    found, warned = read([*header, *rows(form)], kind=kind)
    assert_true_clock(found, 10)
    if table in NO_TIME_UNIT:
        assert "read as times in seconds. To be sure, give the record's `time_unit`" in warned
        warned = read([*header, *rows(form)], kind=kind, time_unit="seconds")[1]
    assert warned == ""


def test_a_counters_grouped_digits_are_one_number():
    def grouped(hertz):
        whole, fraction = hertz.split(".")
        return f"{int(whole):,}.{fraction[:3]},{fraction[3:6]},{fraction[6:]} Hz"

    assert_true_clock(read(map(grouped, HERTZ))[0])


@pytest.mark.parametrize("heading", ["Sample Number", "sample_no", "Sample #", "#", "idx", "Reading", "", None])
def test_a_row_counter_is_not_a_time(heading):
    lines = [f"{heading},Phase (s)"] * (heading is not None) + rows(lambda t, x: f"{t + 1},{x}")
    found, warned = read(lines, kind="phase_s", interval_s=10)
    assert_true_clock(found, 10)
    assert warned == ""


def test_a_counter_that_skips_shows_a_gap():
    lines = rows(lambda t, x: f"{t},{x}")
    found, warned = read(["# tau: 10", "index,phase_s", *lines[:50], *lines[53:]])
    assert_true_clock(found, 10, atol_ns=0.03)
    assert "line 53: 3 missing values" in warned


def test_one_of_several_columns_or_channels_is_named():
    both = [f"{t} {x} {label}" for t in range(COUNT) for x, label in ((S[t], "chA"), (1e-9, "chB"))]
    with pytest.raises(InputError, match=r"several clocks or channels.*chA, chB"):
        read(both, kind="phase_s")
    assert_true_clock(read(both, kind="phase_s", satellite="cha")[0])
    wide = rows(lambda t, x: f"{5 * t} {t % 7}e-9 {x}")
    with pytest.raises(InputError, match=r"which of 3 columns.*`column`"):
        read(wide, kind="phase_s")
    assert_true_clock(read(wide, kind="phase_s", column=3)[0], 5)
    assert_true_clock(read(["t a_s b_s", *wide], column="B (s)")[0], 5)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (replaced(S, {40: "1.2e-9x"}), "line 41: '1.2e-9x' is not a number"),
        ([f"x{each}y" for each in S], f"line 600: 'x{S[-1]}y' has no cell that is a plain number"),
        (
            replaced(S, {40: "0.5"}),
            "line 41: '0.5' makes the fractional frequency swing by 5.0e-01 when read as phase_s",
        ),
        (replaced(rows(lambda t, x: f"{t},{x}"), {40: "40,1,2e-9"}), "line 41: '40,1,2e-9' has more numbers"),
        (rows(lambda t, x: f"{t // 10} {x}"), "line 2: this row has the same time as line 1"),
        (rows(lambda t, x: f"{t};1.200,{t}"), "line 1: '1.200,0' is not a number"),
        (rows(lambda t, x: f"{10 * t},"), "line 1: '0' starts a column that changes in equal steps"),
        (replaced(S, {40: "1,2e-9"}), "line 41: '1,2e-9' is in a column with both commas and points"),
        (rows(lambda t, x: f"{t}\t1,{t * t % 997:03d}"), "line 1: '1,000' has a comma that may mark decimals"),
        *(
            (rows(lambda t, x, cell=cell: f"2024-03-14T10:{t // 60:02d}:{t % 60:02d}Z{cell.format(t)}"), "no thousands")
            for cell in (";1 500,{}", ";1.500,{}", ',"1 500.{}"')
        ),
    ],
    ids=range(12),
)
def test_messages_quote_the_value(lines, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(lines, kind="phase_s")


@pytest.mark.parametrize("step_days", [1 / 86400, 30 / 86400, 1 / 90, 1 / 24, 0.25, 1, 5])
@pytest.mark.parametrize("header", ["", "# UTC(lab) UTC", "# times are MJD", "date,offset"])
@pytest.mark.parametrize("first", [58000, 2458000.5])
def test_days_at_any_spacing(step_days, header, first):
    lines = [f"{first + t * step_days:.7f},{30 * each:.9e}" for t, each in enumerate(WALK_S * max(step_days, 1))]
    found, warned = read([header, *lines], kind="phase_s")
    assert (found.interval_s, len(found.phase_ns)) == (round(86400 * step_days), COUNT)
    assert ("read as times in days" in warned) == (step_days > 0.1 and "MJD" not in header)


def test_seconds_of_an_afternoon_are_not_days():
    assert read(rows(lambda t, x: f"{50000 + t} {x}", WALK_S / 10), kind="phase_s")[0].interval_s == 1
    assert_true_clock(read(rows(lambda t, x: f"{50000 + 10 * t} {x}", HERTZ), interval_s=10)[0], 10)
    with pytest.raises(InputError, match="'50000' may be seconds or a Julian day"):
        read(rows(lambda t, x: f"{50000 + t} {x}", HERTZ))


TAGS = {
    "six decimals": lambda t, noise: f"{60000.25 + t / 86400:.6f}",
    "five decimals": lambda t, noise: f"{60000.25 + t / 86400:.5f}",
    "jitter": lambda t, noise: f"{t + 0.1 * noise:.3f}",
    "late now and then": lambda t, noise: f"{1.7e9 + t + 0.01 * noise + 0.7 * (noise > 2):.3f}",
    "a drifting computer": lambda t, noise: f"{t * 1.0001 + 0.002 * noise:.4f}",
    "cut to seconds": lambda t, noise: str(int(1000.8 + t + 0.1 * noise)),
}


@pytest.mark.parametrize("tags", TAGS)
@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([(), (100,), (200, 201, 202, 400), tuple(range(300, 340))]))
def test_rounded_or_jittered_tags_on_an_even_record(tags, seed, gaps):
    noise = np.random.default_rng(seed).standard_normal(COUNT)
    noise[[edge + side for edge in (-1, COUNT, *gaps) for side in (-2, -1, 1, 2) if 0 <= edge + side < COUNT]] = 0
    found, warned = read([f"{TAGS[tags](t, noise[t])} {S[t]}" for t in range(COUNT) if t not in gaps], kind="phase_s")
    kept = np.delete(np.arange(COUNT), gaps)
    assert (found.interval_s, found.missing, "jumps" in warned) == (1, len(gaps), False)
    np.testing.assert_allclose(found.phase_ns[kept], TRUE_NS[kept], rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("tag", "given_s", "interval_s"),
    [
        (lambda t: f"{60000 + t / 86400:.4f}", None, 1),
        (lambda t: t // 10, 0.1, 0.1),
        (lambda t: int(1.5 * t), None, 1.5),
    ],
)
def test_tags_about_as_coarse_as_the_interval(tag, given_s, interval_s):
    assert_true_clock(read(rows(lambda t, x: f"{tag(t)} {x}"), kind="phase_s", interval_s=given_s)[0], interval_s)


@pytest.mark.parametrize("share", [0.02, 0.1, 0.3])
def test_readings_lost_at_random_are_gaps_and_no_other_interval(share):
    kept = np.flatnonzero((np.random.default_rng(2).random(COUNT) > share) | (np.arange(COUNT) % (COUNT - 1) == 0))
    found, _ = read([f"{t} {S[t]}" for t in kept], kind="phase_s")
    assert (found.interval_s, found.missing) == (1, COUNT - len(kept))
    np.testing.assert_allclose(found.phase_ns[kept], TRUE_NS[kept], rtol=0, atol=1e-5)


@pytest.mark.parametrize("unevenness", [0.2, 0.9])
def test_readings_that_really_are_uneven_keep_their_times(unevenness):
    steps_s = 1 + unevenness * np.random.default_rng(3).uniform(-1, 1, COUNT)
    time_s = np.cumsum(steps_s) if unevenness > 0.5 else np.arange(COUNT) + steps_s
    found, _ = read([f"{t} {1e-7 * t + x}" for t, x in zip(time_s, WALK_S, strict=True)], kind="phase_s")
    assert np.std(np.diff(found.phase_ns)) < 0.015  # as if even, it would be over 10


@pytest.mark.parametrize(
    "marker",
    ["0", "0.0e+00", "9.91E+37", "-9.9e37", "1e99", "inf", "NaN", "#N/A", "OVFL", "---", "-999", "99999.9", "1e-99"],
)
@pytest.mark.parametrize(("values", "kind"), [(S, "phase_s"), (HERTZ, None)], ids=["phase", "hertz"])
def test_gap_markers_are_not_readings(marker, values, kind):
    found, warned = read(replaced(values, dict.fromkeys([*range(100, 130), 400], marker)), kind=kind)
    assert_true_clock(found, atol_ns=0.15)
    assert f"line 101: 31 missing values are interpolated. The first is '{marker}'" in warned
    assert "jumps" not in warned


def test_a_zero_is_a_gap_only_where_it_cannot_be_a_reading():
    about_zero = replaced([f"{each:.9e}" for each in NOISE], dict.fromkeys(range(100, 130), "0"))
    assert read(about_zero, kind="fractional_frequency")[0].missing == 30
    counted = [str(each) for each in np.round(NOISE * 1e11).astype(int)]  # with many a 0 and -1
    ramp = [str(t - 300 + (t % 3 == 1)) for t in range(1400)]  # through 0 and 999
    for lines in (["freq_ppt", *counted], ["phase_ns", *counted], ["phase_ns", *ramp], ["phase_s", *map(str, WALK_S)]):
        assert read(lines, interval_s=1)[1] == ""
    assert read(["Type: Freq", "# Header End", *replaced(about_zero, {7: "1e-99"})])[0].missing == 30


@pytest.mark.parametrize(
    ("period_s", "lowest_s", "start_s", "slope"),
    [
        (1e-7, 0, 5e-8, 1e-9),
        (1e-7, 0, 9e-8, 3e-11),  # once
        (1e-7, 0, 1e-8, -4.7e-8),  # at every other reading
        (1, 0, 2e-11, 0),  # to and fro
        (1, -0.5, 0.4999997, 1e-9),
        (1 / 10.23e6, -7e-9, 0, 2e-9),
    ],
)
def test_phase_that_wraps_is_unwrapped(period_s, lowest_s, start_s, slope):
    wrapped = (start_s + WALK_S + slope * np.arange(COUNT) - lowest_s) % period_s + lowest_s
    found, warned = read([f"{each:.17g}" for each in wrapped], kind="phase_s")
    assert_true_clock(found, atol_ns=1e-5 if lowest_s != -7e-9 else 0.02)
    assert (
        f"line {2 + np.argmax(np.abs(np.diff(wrapped) - slope) > period_s / 2)}: the phase wraps" in warned or slope < 0
    )
    assert "jumps" not in warned


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (WALK_S + 1e-7 * (np.arange(COUNT) >= 250), "phase_s"),  # as large as a wrap
        (PHASE_S + 3e-10 * (np.arange(COUNT) >= 250), "phase_s"),
        (PHASE_S + 2e-9 * (np.arange(COUNT) == 250), "phase_s"),
        (PHASE_S + 1e-9 * np.maximum(np.arange(COUNT) - 249, 0), "phase_s"),
        (NOISE + 1e-9 * (np.arange(COUNT - 1) == 250), "fractional_frequency"),
    ],
    ids=["step", "small step", "spike", "frequency step", "frequency spike"],
)
def test_a_jump_is_kept_and_its_line_named(values, kind):
    found, warned = read(["# a title", *map(str, values)], kind=kind)
    assert f"line 252: the record jumps at '{values[250]}'" in warned
    assert "more" not in warned
    frequency = np.diff(values) if kind == "phase_s" else values
    np.testing.assert_allclose(np.diff(found.phase_ns), (frequency - frequency.mean()) * 1e9, atol=1e-9)


def test_real_records_get_no_warning(data):
    assert read([(data / "oscillators/ocxo_frequency.txt").read_text()])[1] == ""
    assert read([(data / "oscillators/nist_sp1065_phase.dat").read_text()], kind="phase_ns", interval_s=1)[1] == ""


def rinex(version):
    name = "{:4}" if version < 3.04 else "{:9}"
    header = [f"{version:9.2f}{'C':>12}{'':39}RINEX VERSION / TYPE", f"{'':60}END OF HEADER"]
    return header + [
        line
        for t, each in enumerate(PHASE_S)
        for clock, value in (("AR " + name.format("BRUX"), 1e-9), ("AS " + name.format("G05"), each))
        for line in (
            f"{clock} 2016 12 31 {18 + t // 120:2d} {t // 2 % 60:2d} {30 * (t % 2):9.6f}  3   {value:19.12E} 1.0E-11",
            " -0.100000000000E-12",
        )
    ]


@pytest.mark.parametrize("version", [2.0, 3.04])
def test_a_rinex_clock_file_is_a_record(version):
    assert_true_clock(read(rinex(version), satellite="g05")[0], 30)
    with pytest.raises(InputError, match=r"holds 2 clocks\. Name one as the record's `satellite`.*G05, BRUX"):
        read(rinex(version))
    with pytest.raises(InputError, match=r"has no clock 'G5'.*Did you mean 'G05'"):
        read(rinex(version), satellite="G5")


def test_a_real_rinex_clock_is_read(data):
    path = data / "rinex/igs15904.clk"
    table = pd.read_csv(path, sep=r"\s+", skiprows=20, header=None)
    phase_ns = 1e9 * table[table[1] == "G02"][9].to_numpy()
    found, warned = read([path.read_text()], satellite="G02")
    assert (found.interval_s, warned) == (300, "")
    np.testing.assert_allclose(np.diff(found.phase_ns, 2), np.diff(phase_ns, 2), atol=1e-6)


def test_the_command_says_what_it_understood(tmp_path):
    (tmp_path / "a.phd").write_text("\n".join(["Tau: 10", *S]))
    record = {"clocks.overrides.3.record": tmp_path / "a.phd", "filters": "paper", "duration_hours": 0.1}
    result = simulate_command(PAPER, "--out", tmp_path, "--no-report", *sets(SMALL | record))
    (summary,) = json.loads((tmp_path / "summary.json").read_text())["records"]
    taus_s, adev = allantools.oadev(PHASE_S, rate=0.1, taus=[10, 100, 1000])[:2]
    np.testing.assert_allclose(summary["adev"], np.column_stack([taus_s, adev]), rtol=1e-3)
    assert (
        "clocks.overrides.3.record: a.phd is read as phase_s: 600 readings over 1.66 h, at an interval of 10 s "
        f"(from line 1). ADEV {adev[0]:.2g} at 10 s, {adev[1]:.2g} at 100 s, {adev[2]:.2g} at 1,000 s."
    ) in result.stdout
