"""python -m igps_sim for one run: its folder, its report, and users' filters."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest
import xarray as xr

import igps_sim
from estimator.files.output import open_output
from tests.helpers import PAPER, ROOT, SMALL, run, sets, simulate_command

QUICK = [*sets(SMALL), "--no-report"]
NASTY = ["<script>alert(1)</script>", "=1+1", "$x^$", "_[/b]"]


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_writes_its_folder_and_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = simulate_command(ROOT / "scenarios/no_cross_plane.yaml", "--seed", 2, "--set", "duration_hours=3")
    folder = tmp_path / "results/no_cross_plane"
    summary, page = (json.loads((folder / "summary.json").read_text()), (folder / "report.html").read_text("utf-8"))
    assert result.exit_code == 0
    assert "500 ns requirement" in result.stdout
    assert "Simulating" in result.stderr
    assert (summary["format_version"], summary["planes"][0][:2], list(summary["filters"])) == (
        1,
        [62, 70],
        ["paper", "calibrating"],
    )
    assert json.loads((folder / "timing.json").read_text())["filters"]["paper"] > 0
    assert sorted(map(int, re.findall(r"<h3>Fig\. (\d+)", page))) == [1, *range(3, 13)]
    assert page.count('src="data:image/png') == page.count("src=") == len(list((folder / "figures").glob("*.png")))
    assert page.index("requirement") < page.index("<table") < page.index("<img")
    with xr.open_dataset(folder / "run.nc") as stored:
        error_ns = (stored.bias_ns.sel(filter="paper") - stored.true_signal_ns).where(stored.elapsed_s >= 2700)
        assert 2 * float((error_ns**2).mean()) ** 0.5 == pytest.approx(
            summary["filters"]["paper"]["signal_error_2sigma_ns"]
        )


def test_the_stored_scenario_gives_the_same_summary_without_its_original_files(tmp_path, data):
    shutil.copy(data / "elements/block1_2013-02-27.txt", tmp_path / "mes éléments.txt")
    shutil.copy(ROOT / "scenarios/my_filter.py", tmp_path)
    (tmp_path / "s.yaml").write_text(
        "duration_hours: 1\nconstellation: {elements: mes éléments.txt}\nfilters: [paper, 'my_filter.py:MyFilter']",
        "utf-8",
    )
    first = simulate_command(tmp_path / "s.yaml", "--out", tmp_path / "a", "--no-report", "--seed", 7)
    assert "(empty)" in first.stdout
    assert "Left out: SV 51, a spare" in first.stdout
    for name in ("mes éléments.txt", "my_filter.py"):
        (tmp_path / name).unlink()
    simulate_command(
        (tmp_path / "a").rename(tmp_path / "moved") / "scenario.yaml", "--out", tmp_path / "b", "--no-report"
    )
    for name in ("summary.json", "scenario.yaml"):
        assert (tmp_path / "moved" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


@pytest.mark.parametrize(
    "overrides",
    [{"stations": 0}, {"constellation": {"planes": 1, "slots": 1}}, {"duration_hours": 0.05, "settling_hours": 0}],
    ids=str,
)
def test_a_missed_requirement_or_a_bare_system_is_still_a_result(tmp_path, overrides):
    result = simulate_command(PAPER, "--out", tmp_path, "--export", *sets(SMALL | overrides | {"requirement_ns": 1}))
    assert (result.exit_code, "MISSES" in result.stdout, "MISSES" in (tmp_path / "report.html").read_text("utf-8")) == (
        0,
        True,
        True,
    )
    assert ("meeting the requirement is a matter of chance" in (tmp_path / "report.html").read_text("utf-8")) == (
        "a matter of chance" in result.stderr
    )


def test_a_verdict_with_no_pass_behind_it_gets_a_warning(tmp_path):
    result = simulate_command(
        PAPER, "--out", tmp_path, "--no-report", *sets(SMALL | {"downlinks.elevation_mask_deg": 80})
    )
    assert "no station has a usable pass" in result.stderr


def test_users_text_stays_text(tmp_path):
    stations = [{"name": name, "latitude_deg": 60, "longitude_deg": 30 * index} for index, name in enumerate(NASTY)]
    result = simulate_command(
        PAPER,
        "--out",
        tmp_path,
        "--export",
        *sets(
            SMALL
            | {
                "stations": json.dumps(stations),
                "filters": json.dumps([{"name": "calibrating", "label": name} for name in NASTY]),
            }
        ),
    )
    assert all(name in result.stdout for name in NASTY)
    assert "<script" not in (tmp_path / "report.html").read_text("utf-8")
    assert ",=1+1," not in (text := (tmp_path / "observations/downlinks.csv").read_text())
    assert ",'=1+1," in text


def test_bad_input_exits_2_and_answers_without_compiling(tmp_path):
    (tmp_path / "s.yaml").write_text("seed: 1\nduraton_hours: 3")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for words, status, text in (
        ([tmp_path / "s.yaml"], 2, "s.yaml, line 2: duraton_hours"),
        ([PAPER, "--set", "filters=pape"], 2, "'paper'"),
        (["--help"], 0, "--set"),
        (["--version"], 0, igps_sim.__version__),
    ):
        done = subprocess.run(
            [sys.executable, "-m", "igps_sim", *words], capture_output=True, text=True, env=environment, cwd=tmp_path
        )
        assert (done.returncode, text in (done.stderr if status else done.stdout), "Traceback" in done.stderr) == (
            status,
            True,
            False,
        )
    assert not list(tmp_path.rglob("*.nbi"))


def test_an_unwritable_folder_is_found_before_the_run(tmp_path):
    (tmp_path / "file").touch()
    result = simulate_command(PAPER, "--out", tmp_path / "file/out")
    assert (result.exit_code, "cannot write" in result.stderr, "Simulating" in result.stderr) == (2, True, False)


def test_only_our_own_unedited_files_are_replaced_or_removed(tmp_path):
    simulate_command(PAPER, "--out", tmp_path, "--export", *QUICK)
    for name in ("notes.txt", "observations/mine.csv", "truth.csv"):
        (tmp_path / name).write_text("mine")
    assert simulate_command(PAPER, "--out", tmp_path, "--seed", 2, *QUICK).exit_code == 0
    assert not (tmp_path / "observations/crosslinks.csv").exists()  # it belonged to the first run
    (tmp_path / "summary.json").write_text("mine")
    before = contents(tmp_path)
    assert simulate_command(PAPER, "--out", tmp_path, *QUICK).exit_code == 2
    assert contents(tmp_path) == before
    assert simulate_command(PAPER, "--out", tmp_path, "--overwrite", *QUICK).exit_code == 0
    assert {name for name, content in contents(tmp_path).items() if content == b"mine"} == {
        "notes.txt",
        "observations/mine.csv",
        "truth.csv",
        "summary.kept-1.json",
    }


def test_a_failed_write_leaves_the_old_file_whole(tmp_path):
    with open_output(tmp_path, "run") as output:
        output.write("a.txt", "old")
    before = contents(tmp_path)
    with pytest.raises(OSError), open_output(tmp_path, "run") as output:
        output.write("inner/b.txt", "new")
        with output.create("a.txt") as path:
            path.write_text("ne")
            raise OSError("No space left on device")
    assert contents(tmp_path) == before


def test_writing_the_shipped_scenarios_spares_edited_ones(tmp_path):
    (tmp_path / "paper.yaml").write_text("mine")
    assert "so it is not overwritten" in simulate_command("--write-scenarios", tmp_path).stderr
    assert (tmp_path / "paper.yaml").read_text() == "mine"
    assert igps_sim.load_scenario(tmp_path / "own_filter.yaml").filters[-1].name.startswith(str(tmp_path))


def test_the_example_filter_works_and_takes_its_options():
    example = f"{ROOT}/scenarios/my_filter.py:MyFilter"
    metrics = run(
        {"duration_hours": 8, "filters": [example, {"name": example, "label": "deaf", "options": {"gain": 0}}]}
    ).metrics
    assert metrics["MyFilter"].meets_requirement
    assert metrics["MyFilter"].signal_error_2sigma_ns < metrics["deaf"].signal_error_2sigma_ns


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return zero", "must return estimator.Estimates"),
        ("return Estimates(zero.T, zero + 1)", r"bias_ns must have the shape \(361, 22\)"),
        ("return Estimates(zero + np.nan, zero + 1)", "bias_ns is not finite"),
        ("return Estimates(zero, zero)", "above zero"),
        ("return Estimates(zero, zero + 1, [(0, 99, 1.0)])", "outside the run"),
        ("return (", "cannot be loaded: SyntaxError"),
    ],
)
def test_a_filters_mistakes_are_named(tmp_path, body, message):
    (tmp_path / "f.py").write_text(
        "import numpy as np\nfrom estimator import Estimates\nclass F:\n def "
        f"estimate(self, given):\n  zero = np.zeros((361, 22))\n  {body}"
    )
    with pytest.raises(igps_sim.InputError, match=message):
        run(SMALL, {"filters": f"{tmp_path}/f.py:F"})


def test_a_filter_cannot_spoil_the_measurements_of_the_next(tmp_path):
    (tmp_path / "f.py").write_text("class F:\n def estimate(self, given):\n  given.crosslinks.offset_ns[:] = 0")
    with pytest.raises(ValueError, match="read-only"):
        run(SMALL, {"filters": f"{tmp_path}/f.py:F"})
