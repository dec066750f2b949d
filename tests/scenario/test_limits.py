"""What is too large is refused early."""

import gzip
import re
import tracemalloc

import ncompress
import pytest

import estimator
from estimator.files import tables
from estimator.support import limits
from estimator.support.text import read_source
from igps_sim import preflight
from igps_sim.scenario.inputs import Inputs
from igps_sim.study import trial
from tests.clocks.test_records import read
from tests.helpers import PAPER, run, scenario, simulate_command


@pytest.mark.parametrize(
    ("row", "what", "first_bad"),
    [
        (lambda n: f"2020-01-01T00:00:00Z,A,{n // 2},1.5", "satellites", 4000),
        (lambda n: f"2020-01-01T00:00:00Z,S{n // 10},7,1.5", "stations", 2000),
        (lambda n: f"2020-0{1 + 3 * (n == 3000)}-01T00:00:00Z,A,7,1.5", "days", 3000),
    ],
)
def test_a_table_past_a_limit_is_refused_before_its_end_is_parsed(tmp_path, monkeypatch, row, what, first_bad):
    monkeypatch.setattr(tables, "_PIECE_BYTES", 2**14)
    lines = ["A title", "time,station,sv,residual_ns", *map(row, range(20_000)), "a,row,with,too,many,cells"]
    (tmp_path / "downlinks.csv").write_text("\n".join(lines))
    with pytest.raises(estimator.InputError, match=f"{what}, which is beyond the limit") as refusal:
        estimator.read_observations(tmp_path)
    line = int(re.search(r"by line ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    assert 0 <= line - 3 - first_bad < 2**14 / 28


def test_a_large_table_at_the_limit_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_PIECE_BYTES", 2**14)
    rows = [f"2020-01-01T00:00:{n // 2000:02d}Z,{'0' * (n // 2000)}{n % 2000},1.5" for n in range(4000)]
    (tmp_path / "onboard.csv").write_text("\n".join(["time,sv,offset_ns", "2031-01-01,9999,", *rows]))
    with pytest.warns(estimator.InputWarning):
        assert len(estimator.read_observations(tmp_path).satellites) == 2000


@pytest.mark.parametrize("library", [gzip, ncompress])
def test_a_small_archive_of_a_huge_record_is_refused_before_it_is_unpacked(tmp_path, library):
    (path := tmp_path / "clock.txt").write_bytes(library.compress(b"1\n" * 20_000_000))
    tracemalloc.start()
    try:
        with pytest.raises(estimator.InputError, match="100 times its size"):
            read_source(path, limits.RECORD_BYTES)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([("1\n", 6_000_000)], "lines, which is beyond the limit"),
        ([("1 ", 1_000_000)], "line 1: this line is longer than the limit"),
        ([("1 " * 1001 + "\n", 2)], "1,001 columns, which is beyond the limit"),
        ([("1 2\n", 1300), ("1 " * 9000 + "\n", 1200), ("1 2\n", 500)], "cells, which is beyond the limit"),
    ],
    ids=range(4),
)
def test_a_record_that_would_exhaust_memory_is_refused(parts, message):
    with pytest.raises(estimator.InputError, match=message):
        read(["".join(text * count for text, count in parts)])


LONG_KEY = ".".join("a" * 5000)
ALIASES = "a0: &a0 1\n" + "".join(f"a{n}: &a{n} {'[' * 15}*a{n - 1}{']' * 15}\n" for n in range(1, 75))


@pytest.mark.parametrize(
    ("text", "setting", "message"),
    [
        (ALIASES, "seed=1", "line 3: nested deeper"),
        ("", f"{LONG_KEY}=1", "nested deeper"),
        ("", f"downlinks={{? {LONG_KEY} : 1}}", "nested deeper"),
        (f"study:\n sweep:\n  ? {LONG_KEY}\n  : [1, 2]", "seed=1", "nested deeper"),
        ("seed: 1" + "_999" * 2000, "seed=1", "must be a finite number"),
        ("constellation: {elements: sky.json}", "seed=1", "more than 30 digits"),
    ],
    ids=range(6),
)
def test_input_too_deep_or_too_long_for_python_gets_a_short_refusal(tmp_path, text, setting, message):
    (tmp_path / "s.yaml").write_text(text)
    (tmp_path / "sky.json").write_text('[{"NORAD_CAT_ID": ' + "9" * 5000 + "}]")
    result = simulate_command(tmp_path / "s.yaml", "--out", tmp_path / "out", "--set", setting)
    assert (result.exit_code, message in result.stderr, len(result.stderr) < 500) == (2, True, True)


def test_overrides_that_contain_themselves_are_refused():
    endless = {}
    endless["noise_ns"] = endless
    with pytest.raises(estimator.InputError, match="nested deeper"):
        scenario({"downlinks": endless})


def test_a_run_or_a_trial_too_large_for_the_machine_is_refused_before_it_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(preflight, "machine_room", lambda: preflight.Room(2e9, 2e9))
    for words in ([], ["--set", "study.sweep.stations=[1, 32]"]):
        result = simulate_command(PAPER, "--out", tmp_path, "--set", "duration_hours=240", *words)
        assert (result.exit_code, "this machine has 2 GB" in result.stderr) == (2, True)
        assert "Simulating" not in result.stderr


@pytest.mark.filterwarnings("ignore:starting")
@pytest.mark.parametrize(("free_bytes", "started"), [(50e9, 8), (3.5e9, 3), (0.5e9, 1)])
def test_no_more_workers_start_than_memory_holds(monkeypatch, free_bytes, started):
    def count(n_workers, **_):
        raise LookupError(n_workers)

    monkeypatch.setattr(preflight, "machine_room", lambda: preflight.Room(64e9, free_bytes))
    monkeypatch.setattr(trial, "LocalCluster", count)
    with pytest.raises(LookupError, match=f"^{started}$"), trial.connect(8, None, 100, trial_bytes=1e9):
        pass


def test_the_estimate_of_memory_follows_what_a_run_allocates():
    short, long = ({"filters": "paper", "duration_hours": hours} for hours in (0.1, 24))
    run(short)  # compiles
    tracemalloc.start()
    try:
        run(long)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    small, large = (preflight.peak_bytes(scenario(each), Inputs()) for each in (short, long))
    assert 0.7 * peak < large - small < 1.5 * peak
