"""Studies on real Dask processes, all on loopback, with processes killed along the way."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

import igps_sim
from tests.helpers import ROOT

SCENARIO = """
duration_hours: 3
constellation: {elements: sky.txt}
clocks: {overrides: {18: {record: ocxo.txt}}}
filters: [paper, 'my_filter.py:MyFilter']
study: {trials: 12, sweep: {downlinks.noise_ns: [300, 600]}}
"""
PATIENCE_S = 240


def wait_for(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.02)


def stored(out):
    return len(list(out.glob("trials/*/*.json")))


@pytest.fixture
def start(tmp_path):
    """Starts `python -m ...`, and ends whatever is left of it after the test."""
    processes = []

    def started(*words):
        with (tmp_path / f"{len(processes)}.log").open("w") as log:
            # A shell starts background jobs with Ctrl-C ignored, and children would inherit that.
            heed = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
            command = [sys.executable, "-m", *map(str, words)]
            processes.append(
                subprocess.Popen(command, stdout=log, stderr=log, cwd=tmp_path, start_new_session=True, preexec_fn=heed)
            )
        return processes[-1]

    yield started
    for process in processes:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def write_study(folder, data):
    folder.mkdir(exist_ok=True)
    shutil.copy(data / "elements/block1_2010-03-29.txt", folder / "sky.txt")
    shutil.copy(data / "oscillators/ocxo_frequency.txt", folder / "ocxo.txt")
    shutil.copy(ROOT / "scenarios/my_filter.py", folder)
    (folder / "s.yaml").write_text(SCENARIO)
    return folder / "s.yaml"


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("undisturbed")
    summary = igps_sim.run_study(
        igps_sim.load_scenario(write_study(folder, data)), folder / "out", workers=1, report=False
    )
    assert summary["failed_trials"] == 0
    return (folder / "out/trials.csv").read_bytes()


def test_after_ctrl_c_and_kill_9_the_same_command_resumes(tmp_path, data, start, undisturbed):
    out = tmp_path / "out"
    command = ("igps_sim", write_study(tmp_path / "in", data), "--out", out, "--workers", 2, "--no-report")
    study = start(*command)
    wait_for(lambda: stored(out) >= 2)
    family = [psutil.Process(study.pid), *psutil.Process(study.pid).children(recursive=True)]
    assert {each.laddr.ip for member in family for each in member.net_connections() if each.status == "LISTEN"} == {
        "127.0.0.1"
    }
    os.killpg(study.pid, signal.SIGINT)  # as a terminal sends it
    assert study.wait(PATIENCE_S) == 1
    assert "Interrupted" in (log := (tmp_path / "0.log").read_text())
    assert "Traceback" not in log

    study, before = start(*command), stored(out)
    wait_for(lambda: stored(out) >= before + 2)
    study.kill()
    study.wait()
    kept = {path: path.stat().st_mtime_ns for path in out.glob("trials/*/*.json")}
    assert len(kept) < 24
    assert start(*command).wait(PATIENCE_S) == 0
    assert (out / "trials.csv").read_bytes() == undisturbed
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def test_a_cluster_with_no_shared_files_survives_a_killed_worker_and_reports_a_lost_scheduler(
    tmp_path, data, start, undisturbed
):
    out, note = tmp_path / "out", tmp_path / "scheduler.json"
    private = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    scheduler = start("dask", "scheduler", "--port", 0, "--scheduler-file", note, *private)
    wait_for(lambda: note.exists() and note.read_text().rstrip().endswith("}"))
    address = json.loads(note.read_text())["address"]
    study = start("igps_sim", write_study(tmp_path / "in", data), "--out", out, "--scheduler", address, "--no-report")
    wait_for((out / "scenario.yaml").exists)
    for folder in (tmp_path / "in", out / "inputs"):  # no worker can have read them: none has started
        shutil.rmtree(folder)
    workers = [start("dask", "worker", address, "--no-nanny", "--nthreads", threads, *private) for threads in (1, 2)]
    wait_for(lambda: stored(out) >= 5)
    workers[0].kill()
    assert stored(out) < 24
    assert study.wait(PATIENCE_S) == 0
    assert (out / "trials.csv").read_bytes() == undisturbed

    # The same cluster serves for this, as it takes many seconds to start one.
    (tmp_path / "long.yaml").write_text("duration_hours: 0.5\nfilters: paper\nstudy: {trials: 5000}")
    study = start("igps_sim", "long.yaml", "--out", "long", "--scheduler", address, "--no-report")
    wait_for(lambda: stored(tmp_path / "long"))
    scheduler.kill()
    assert study.wait(PATIENCE_S) == 1
    said = (tmp_path / "4.log").read_text()
    assert f"the scheduler at {address} was lost" in said
    assert "Traceback" not in said
