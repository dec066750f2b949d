"""Upgrades, damaged caches, full disks and file systems without locks."""

import errno
import json
import os
import resource
import subprocess
import sys
from pathlib import Path

import pytest

import igps_sim
from estimator import read_observations
from estimator.files.output import open_output
from igps_sim import InputError, InputWarning
from tests.helpers import PAPER, SMALL, allowing, estimate_command, run, scenario, sets, simulate_command

# Each step is a fresh import in one process, which spares starting numba again.
STEPS = """
import importlib, json, os, pathlib, resource, sys, time
from estimator.support import compiled

sys.dont_write_bytecode = True
sys.path.insert(0, ".")
pathlib.Path("toy").mkdir()
write = lambda name, text: pathlib.Path("toy", name).write_text(text)
cached = lambda pattern: sorted(pathlib.Path("toy/__pycache__").glob(pattern))
outer = "{}\\nfrom toy.inner import scaled\\n@kernel\\ndef total(pair):\\n    return scaled(pair.a) + pair.b"
ours = "from estimator.support.compiled import kernel"
plain = "import numba; kernel = numba.njit(cache=True)"
inner = "{}\\nfrom . import sizes\\n@kernel\\ndef scaled(x):\\n    return sizes.GAIN * x{}"
pair = lambda fields: write("pair.py", f"import collections\\nPair = collections.namedtuple('Pair', '{fields}')")
results = {}

def step(name, restart=True):
    for module in [each for each in sys.modules if each.startswith("toy")]:
        del sys.modules[module]
    importlib.invalidate_caches()
    if restart:
        compiled.FIRST_IMPORTED_NS = time.time_ns()
        for memory in (compiled._digest, compiled._reached, compiled._module_file, compiled._imported_files):
            memory.cache_clear()
    total = importlib.import_module("toy.outer").total
    value = total(importlib.import_module("toy.pair").Pair(a=1.0, b=100.0))
    results[name] = [value, "cached" if total.stats.cache_hits else "compiled"]

write("__init__.py", ""), write("sizes.py", "GAIN = 2.0"), pair("a b")
write("style.py", plain)
write("outer.py", outer.format("from toy.style import kernel")), write("inner.py", inner.format(ours, ""))
step("numba's own cache")
write("style.py", ours), write("inner.py", inner.format(ours, " + 1.0"))
step("upgrade")
step("again")
write("sizes.py", "GAIN = 3.0")
step("constant")
pair("b a")
step("fields")
for name, pattern, damage in [
    ("empty index", "*.nbi", lambda content: b""),
    ("cut code", "*.nbc", lambda content: content[:200]),
    ("flipped code", "*.nbc", lambda content: content[:900] + bytes(400) + content[1300:]),
]:
    for path in cached(pattern):
        path.write_bytes(damage(path.read_bytes()))
    step(name)
step("mended")
write("sizes.py", "GAIN = 4.0")
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, resource.RLIM_INFINITY))  # room for an index, not for code
step("full disk")
resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
step("room again")
time.sleep(0.05)  # file times are coarser than the clock
write("sizes.py", "GAIN = 5.0")
step("edited while running", restart=False)
step("restarted")
print(json.dumps(results))
"""


def test_a_kernel_never_runs_old_code_and_a_bad_cache_costs_a_compilation(tmp_path):
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    done = subprocess.run([sys.executable, "-c", STEPS], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {
        "numba's own cache": [102, "compiled"],
        "upgrade": [103, "compiled"],
        "again": [103, "cached"],
        **{name: [104, "compiled"] for name in ("constant", "fields", "empty index", "cut code", "flipped code")},
        "mended": [104, "cached"],
        **{name: [105, "compiled"] for name in ("full disk", "room again")},
        **{name: [106, "compiled"] for name in ("edited while running", "restarted")},
    }


def test_a_disk_that_fills_during_run_nc_is_an_error_and_keeps_the_whole_old_result(tmp_path):
    words = [PAPER, "--out", tmp_path, "--no-report", *sets(SMALL | {"filters": "paper"})]
    assert simulate_command(*words).exit_code == 0
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    done = subprocess.run(
        [sys.executable, "-m", "igps_sim", *words, "--seed", "2", "--export"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (len(before["run.nc"]) // 2,) * 2),
    )
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert f"File too large: '{tmp_path / 'run.nc'}'" in done.stderr
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def stopped_at_rename(monkeypatch, name):
    """As if the process were killed while its files take their places."""
    replace = Path.replace

    def stopping(path, target):
        if target.name == name:
            raise KeyboardInterrupt
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", stopping)


def test_a_folder_left_between_two_results_is_refused_until_it_is_written_again(tmp_path, monkeypatch):
    first, second = (run(SMALL, {"filters": "paper", "duration_hours": 0.1, "seed": seed}) for seed in (1, 2))
    igps_sim.save(first, tmp_path, report=False, export=True)
    loaded = igps_sim.load(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stopped_at_rename(patch, "downlinks.csv")
        igps_sim.save(second, tmp_path, report=False, export=True)
    for read in (
        lambda: igps_sim.load(tmp_path),
        loaded.to_xarray,
        lambda: read_observations(tmp_path / "observations"),
    ):
        with pytest.raises(InputError, match="incomplete"):
            read()
    igps_sim.save(second, tmp_path, report=False)
    assert igps_sim.load(tmp_path).metrics == second.metrics != first.metrics
    assert not (tmp_path / "observations").exists()
    with pytest.raises(InputError, match="another run has written here"):
        loaded.to_xarray()


def test_incomplete_estimates_cannot_be_resumed(tmp_path, monkeypatch):
    for day in (1, 2):
        (tmp_path / str(day)).mkdir()
        (tmp_path / f"{day}/onboard.csv").write_text(f"time,sv,offset_ns\n2020-01-01T00:0{day}:00Z,1,5\n")
    with monkeypatch.context() as patch:
        stopped_at_rename(patch, ".igps-estimates")
        assert estimate_command(tmp_path / "1", "--out", tmp_path / "a", "--no-report").exit_code == 1
    result = estimate_command(tmp_path / "2", "--out", tmp_path / "b", "--resume", tmp_path / "a")
    assert (result.exit_code, "incomplete" in result.stderr) == (2, True)


@allowing("does not change the bound")
def test_a_study_that_stops_is_refused_only_if_it_has_changed_the_folder(tmp_path):
    def stop(done, total):
        raise KeyboardInterrupt

    def solved(highest_ns, **options):
        study = {"method": "covariance", "solve": {"downlinks.noise_ns": [100, highest_ns]}}
        changes = {"duration_hours": 0.1, "stations": 1, "requirement_ns": 1e-3, "study": study}
        return igps_sim.run_study(scenario(SMALL, changes), tmp_path, report=False, **options)

    finished = solved(200)
    with pytest.raises(KeyboardInterrupt):
        solved(200, progress=stop)
    assert igps_sim.load(tmp_path)["solution"] == finished["solution"]
    with pytest.raises(KeyboardInterrupt):
        solved(300, progress=stop, overwrite=True)
    with pytest.raises(InputError, match="incomplete"):
        igps_sim.load(tmp_path)


def failing_with(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


def test_a_disk_that_is_already_full_is_no_fault_of_the_input(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing_with(errno.ENOSPC))
    result = simulate_command(PAPER, "--out", tmp_path)
    assert (result.exit_code, "No space left" in result.stderr) == (1, True)


@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP])
def test_a_file_system_without_locks_or_syncing_is_still_written_to(tmp_path, monkeypatch, code):
    monkeypatch.setattr("fcntl.flock", failing_with(code))
    monkeypatch.setattr(os, "fsync", failing_with(errno.EINVAL))
    (tmp_path / ".igps-lock").write_text("left by a killed run")
    with pytest.warns(InputWarning, match="no locks"), open_output(tmp_path, "run") as output:
        output.write("a.txt", "whole")
    assert sorted(path.name for path in tmp_path.iterdir()) == [".igps-lock", ".igps-run", "a.txt"]
