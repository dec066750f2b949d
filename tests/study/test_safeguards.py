"""Studies that could mislead: keys that change nothing, faults of the machine, and filters whose code changes."""

import json
import pickle
import pickletools
import shutil
import socket
import sys
import threading
import warnings

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import igps_sim
from igps_sim.study import trial
from igps_sim.study.plan import plan_study
from igps_sim.study.trial import run_trial
from tests.helpers import PAPER, ROOT, SMALL, allowing, scenario, sets, simulate_command
from tests.study.test_study import ran  # noqa: F401  (stands in for Dask)

BASE = SMALL | {"duration_hours": 0.3, "filters": "paper", "study.trials": 1}
REAL_CLUSTER = {"connect": trial.connect, "map_trials": trial.map_trials}
pytestmark = pytest.mark.filterwarnings("ignore:study")


def study(folder, *overrides):
    return igps_sim.run_study(scenario(BASE, *overrides), folder, report=False)


def command(folder, overrides):
    return simulate_command(PAPER, "--out", folder, "--no-report", *sets(BASE | overrides))


@pytest.fixture
def dask(monkeypatch):
    for name, function in REAL_CLUSTER.items():
        monkeypatch.setattr(trial, name, function)


@pytest.mark.parametrize(
    ("section", "idle"),
    [
        ({"draw": {"crosslinks.uwp_slip_ns": {"uniform": [1, 900]}, "ground.bias_ns": {"uniform": [1, 900]}}}, True),
        ({"draw": {"crosslinks.uwp_slip_ns": {"choice": [1, 900]}}}, True),
        ({"sweep": {"crosslinks.uwp_slip_ns": [1, 900], "seed": [1, 2]}}, True),
        ({"cases": {"a": {}, "b": {"crosslinks.uwp_slip_ns": 900, "ground.bias_ns": 1}}}, True),
        (
            {"draw": {"ground.bias_ns": {"uniform": [1, 900]}}, "cases": {"a": {"seed": 2, "ephemeris.error_m": 3}}},
            False,
        ),
    ],
    ids=["drawn", "chosen", "swept", "in a case", "none"],
)
def test_a_varied_key_that_never_reaches_the_result_is_named(tmp_path, section, idle):
    named = [each.split()[1] for each in study(tmp_path, {"study": section})["warnings"] if "is varied" in each]
    assert named == ["crosslinks.uwp_slip_ns"] * idle


def test_the_warning_outlives_the_run_and_is_in_the_report(tmp_path, ran):  # noqa: F811
    given = scenario(BASE, {"study.draw.crosslinks.uwp_noise_ns": {"uniform": [0.1, 1000]}})
    igps_sim.run_study(given, tmp_path, report=False)
    ran.clear()
    with pytest.warns(igps_sim.InputWarning, match="uwp_noise_ns is varied, but has no effect"):
        igps_sim.run_study(given, tmp_path)
    assert (ran, len(pd.read_csv(tmp_path / "trials.csv"))) == ([], 1)
    assert "uwp_noise_ns is varied" in (tmp_path / "report.html").read_text("utf-8")


def test_drift_swept_beside_a_record_changes_only_what_filters_are_told(tmp_path):
    (tmp_path / "clock.txt").write_text("\n".join(f"{t * 7919 % 101}e-12" for t in range(2000)))
    result = command(
        tmp_path / "out",
        {
            "filters": "calibrating",
            "clocks.record": f"{{path: {tmp_path}/clock.txt, kind: phase_s}}",
            "study.sweep.clocks.drift_per_day": [1e-13, 1e-8],
        },
    )
    assert "clocks.drift_per_day: this key has no effect on a clock that replays a record" in result.stderr
    assert "clocks.drift_per_day is varied, but has no effect on the simulated clocks" in result.stderr
    assert "clock.txt is read as phase_s" in result.stdout


def test_a_case_with_no_calibrated_station_in_use_is_named(tmp_path):
    heard = [{"name": "Svalbard"}]
    unheard = {"name": "Far", "latitude_deg": 0, "longitude_deg": 60, "calibrated": True}
    stations = [[heard[0] | {"calibrated": True}], heard, [*heard, unheard]]
    with pytest.warns(igps_sim.InputWarning, match="case 1 has no calibrated station"):
        messages = study(tmp_path, {"study.sweep.stations": stations})["warnings"]
    assert [each[:48] for each in messages if "calibrated" in each] == [
        "study: case 1 has no calibrated station, so ever",
        "study, case 2: no calibrated station has a usabl",
    ]


MOODY = """
import os
import estimator

class Moody:
    def __init__(self, fault="", flag="."):
        self.fault, self.flag = fault, flag

    def estimate(self, observations):
        if os.path.exists(self.flag):
            exec(self.fault)
        return estimator.estimate(observations, "paper")
"""


def moody(folder, *faults):
    (folder / "moody.py").write_text(MOODY)
    (folder / "flag").touch()
    filters = [{"name": f"{folder}/moody.py:Moody", "options": {"flag": f"{folder}/flag"}}]
    return {"filters": json.dumps(filters), "study.sweep.filters.0.options.fault": json.dumps(faults)}


def test_a_full_disk_in_a_trial_is_never_its_result(tmp_path, ran):  # noqa: F811
    given = moody(tmp_path, "", "open('/dev/full', 'wb', 0).write(b'x')")
    result = command(tmp_path / "out", given)
    assert (result.exit_code, "stopped 1 of the trials" in result.stderr) == (1, True)
    assert [path.parent.name for path in tmp_path.glob("out/trials/*/*.json")] == ["0"]
    assert not (tmp_path / "out/summary.json").exists()
    (tmp_path / "flag").unlink()
    ran.clear()
    assert (command(tmp_path / "out", given).exit_code, ran) == (0, [(1, 0)])
    assert json.loads((tmp_path / "out/summary.json").read_text())["failed_trials"] == 0


def test_a_study_whose_trials_all_fail_exits_1_and_doubtful_faults_are_tried_again(tmp_path, ran):  # noqa: F811
    given = moody(tmp_path, "1 / 0", "raise MemoryError", "import absent_here", "open('absent')")
    result = command(tmp_path / "out", given)
    assert (result.exit_code, "every trial failed" in result.stderr) == (1, True)
    assert "ZeroDivisionError: division by zero (moody.py, line 11)" in result.stderr
    (tmp_path / "flag").unlink()
    ran.clear()
    assert (command(tmp_path / "out", given).exit_code, sorted(ran)) == (0, [(1, 0), (2, 0), (3, 0)])


def test_a_full_disk_that_the_last_release_stored_is_run_again(tmp_path, ran):  # noqa: F811
    folder = shutil.copytree(ROOT / "tests/stored/1/study", tmp_path / "study")
    held = json.loads((folder / "trials/0/1.json").read_text())
    error = "OSError: [Errno 28] No space left on device"
    (folder / "trials/0/1.json").write_text(json.dumps({"study": held["study"], "error": error, "retry": False}))
    with pytest.warns(igps_sim.InputWarning, match="some of these trials come from release 0.1.0"):
        summary = igps_sim.run_study(igps_sim.load_scenario(folder / "scenario.yaml"), folder, report=False)
    assert (ran, summary["failed_trials"]) == ([(0, 1)], 0)


@pytest.mark.parametrize("fault", ["1 / 0", "raise EOFError", "raise SystemExit(0)", "open('absent')"])
def test_a_filters_fault_in_a_single_run_names_its_line(tmp_path, fault):
    given = moody(tmp_path)
    del given["study.sweep.filters.0.options.fault"]
    result = command(tmp_path / "out", given | {"study": "null", "filters.0.options.fault": json.dumps(fault)})
    assert (result.exit_code, "(moody.py, line 11)" in result.stderr) == (1, True)


FILES = {
    "mine.py": "import numpy as np\nimport tools.sizes\nfrom estimator import Estimates\n\nclass Mine:\n"
    "    def estimate(self, given):\n        from helper import zeros\n"
    "        return Estimates(zeros(given) + tools.sizes.BIAS_NS, zeros(given) + 1)\n",
    "helper.py": "import numpy as np\n\ndef zeros(given):\n"
    "    return np.zeros((len(given.time_s), len(given.satellites)))\n",
    "tools/sizes.py": "from .deep import BIAS_NS\n",
    "tools/deep/__init__.py": "BIAS_NS = 1e6\n",
    "unused.py": "",
}


def write_files(folder, **changes):
    for name, text in (FILES | changes).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return {"filters": f"{folder}/mine.py:Mine"}


def error_ns(summary):
    return summary["cases"][0]["filters"]["Mine"]["metrics"]["signal_error_2sigma_ns"]["mean"]


def test_files_beside_a_filter_are_stored_with_it_and_are_part_of_the_study(tmp_path, ran):  # noqa: F811
    given = write_files(tmp_path / "in")
    assert error_ns(study(tmp_path / "out", given)) == pytest.approx(2e6, rel=0.01)
    (stored,) = (tmp_path / "out/inputs").iterdir()
    assert {path.relative_to(stored).as_posix() for path in stored.rglob("*.py")} == FILES.keys() - {"unused.py"}
    write_files(tmp_path / "in", **{"tools/deep/__init__.py": "BIAS_NS = 2e6\n"})
    with pytest.raises(igps_sim.InputError, match=r"different study.*content of a file"):
        study(tmp_path / "out", given)
    assert error_ns(study(tmp_path / "other", given)) == pytest.approx(4e6, rel=0.01)
    shutil.rmtree(tmp_path / "in")
    ran.clear()
    again = igps_sim.load_scenario(tmp_path / "out/scenario.yaml", {"study.trials": 2})
    assert error_ns(igps_sim.run_study(again, tmp_path / "out", report=False)) == pytest.approx(2e6, rel=0.01)
    assert (ran, "helper" in sys.modules) == ([(0, 1)], False)


def test_a_fault_in_a_file_beside_the_filter_names_that_file(tmp_path):
    summary = study(tmp_path / "out", write_files(tmp_path, **{"helper.py": "def zeros(given):\n    return given.x"}))
    assert summary["failures"][0]["error"].endswith("(helper.py, line 2)")
    with pytest.raises(igps_sim.InputError, match=r"SyntaxError.*sizes.py, line 2"):
        study(tmp_path / "other", write_files(tmp_path, **{"tools/sizes.py": "\nBIAS_NS = ("}))


def test_an_installed_filter_whose_code_changed_is_another_study(tmp_path, monkeypatch):
    code = {"kit/__init__.py": "", "kit/base.py": MOODY, "kit/top.py": "from kit.base import Moody\n"}
    write_files(tmp_path, **code)
    monkeypatch.syspath_prepend(tmp_path)
    assert study(tmp_path / "out", {"filters": "kit.top:Moody"})["failed_trials"] == 0
    (tmp_path / "kit/base.py").write_text(MOODY.replace("paper", "calibrating"))
    with pytest.raises(igps_sim.InputError, match=r"the code of filter kit\.top:Moody has changed"):
        study(tmp_path / "out", {"filters": "kit.top:Moody"})
    with pytest.raises(
        igps_sim.InputError, match="a worker runs a different version of this filter's code"
    ):  # this process, which has the old
        study(tmp_path / "other", {"filters": "kit.top:Moody"})


@allowing("To be sure", "the phase wraps")
def test_a_plan_needs_neither_the_clients_files_nor_its_kind_of_path(tmp_path):
    given = write_files(tmp_path / "in")
    (tmp_path / "in/clock.txt").write_text("\n".join(f"{t * 7919 % 101}e-12" for t in range(2000)))
    plan = plan_study(scenario(BASE, given, {"clocks.record": {"path": tmp_path / "in/clock.txt", "kind": "phase_s"}}))
    shutil.rmtree(tmp_path / "in")
    folder, parcel = f"{tmp_path}/in/", pickle.dumps(plan, protocol=4)
    assert [word for _, word, _ in pickletools.genops(parcel) if "pathlib" in str(word)] == []
    from_windows = pickle.loads(parcel.replace(folder.encode(), ("C:" + folder[2:].replace("/", "\\")).encode()))
    with warnings.catch_warnings():
        assert run_trial(from_windows, 0, 0)["filters"] == run_trial(plan, 0, 0)["filters"] != {}


def test_only_the_trial_that_kills_its_worker_fails(tmp_path, dask):
    result = simulate_command(
        PAPER,
        "--out",
        tmp_path / "out",
        "--no-report",
        "--workers",
        1,
        *sets(BASE | moody(tmp_path, "os._exit(9)", "1")),
    )
    errors = pd.read_csv(tmp_path / "out/trials.csv").error
    assert (result.exit_code, errors.notna().tolist()) == (0, [True, False])
    assert "even when the trial ran alone" in errors[0]


def test_waiting_for_a_worker_is_said_aloud(monkeypatch):
    said = []
    monkeypatch.setattr(trial, "_LOOK_EVERY_S", 0.05)
    options = {"processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=0, protocol="tcp", **options) as local, Client(local, set_as_default=False) as client:
        rescue = threading.Timer(30, local.scale, [1])  # so that silence fails the test and does not hang it
        rescue.start()
        monkeypatch.setattr(trial, "say", lambda message: (said.append(message), local.scale(1)))
        with warnings.catch_warnings():
            ((_, _, record),) = REAL_CLUSTER["map_trials"](client, plan_study(scenario(BASE)), iter([(0, 0)]))
        rescue.cancel()
    assert said[0].startswith("Waiting for a worker")
    assert "error" not in record


def test_a_tls_address_without_certificates_says_what_to_set(tmp_path, dask):
    with socket.create_server(("127.0.0.1", 0)) as ours:
        address = f"tls://127.0.0.1:{ours.getsockname()[1]}"
        result = simulate_command(PAPER, "--out", tmp_path, "--scheduler", address, *sets(BASE))
    assert (result.exit_code, "no certificates" in result.stderr, "TLS__CA_FILE" in result.stderr) == (2, True, True)
