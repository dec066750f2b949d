"""assumptions.json: how it is found, the defaults for what it leaves out, and the one that a run writes."""

import gzip
import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from estimator import Assumptions, Estimates, InputError, InputWarning, estimate, read_observations
from estimator.diagnostics import supported_assumptions
from estimator.support.text import parse_time
from estimator.support.timescale import utc_text
from tests import synthetic
from tests.helpers import allowing, estimate_command, rms

SILENT = pytest.mark.filterwarnings("error::estimator.InputWarning")
GNSS_PERIOD_S, IRIDIUM_PERIOD_S = 43_080, 6028
STATED = '{"assumptions": {"pass_error_ns": 9}}'


def folder_of(path, labels=("7", "8"), minutes=10, settings=None, start_s=0, headings="residual_ns"):
    """One station sees these satellites, whose clocks are right, once a minute with 3 ns of noise."""
    generator = np.random.default_rng(0)
    rows = [
        f"{utc_text(1.2e9 + start_s + 60 * minute)},A,{sv},{generator.normal(0, 3):.2f}"
        for minute in range(minutes)
        for sv in labels
    ]
    path.mkdir(exist_ok=True)
    (path / "downlinks.csv").write_text("\n".join([f"time,station,sv,{headings}", *rows]))
    if settings is not None:
        (path / "assumptions.json").write_text(settings if isinstance(settings, str) else json.dumps(settings))
    return path


@SILENT
@pytest.mark.parametrize(
    ("labels", "settings", "system", "period_s"),
    [
        (("G01", "E11"), None, "gnss", GNSS_PERIOD_S),
        (("G01", "S23"), {"assumptions": {"pass_error_ns": 9}}, "gnss", GNSS_PERIOD_S),
        (("7", "8"), {"defaults": "gnss"}, "gnss", GNSS_PERIOD_S),
        (("7", "8"), {"assumptions": {"orbit_period_s": 50_680}}, "gnss", 50_680),
        (("7", "8"), None, "iridium", IRIDIUM_PERIOD_S),
        (("I07", "I08"), None, "iridium", IRIDIUM_PERIOD_S),
        (("G01", "G02"), {"defaults": "iridium"}, "iridium", IRIDIUM_PERIOD_S),
        (("G01", "G02"), {"assumptions": {"orbit_period_s": 6500}}, "iridium", 6500),
    ],
)
def test_the_defaults_follow_the_system(tmp_path, labels, settings, system, period_s):
    found = read_observations(folder_of(tmp_path, labels, settings=settings))
    assert (found.defaults, found.assumptions.orbit_period_s) == (system, period_s)
    assert found.assumptions.downlink_noise_ns == {"gnss": 3, "iridium": 600}[system]


def test_numbered_satellites_whose_passes_last_hours_are_taken_for_gnss_with_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="passes last for hours"):
        assert read_observations(folder_of(tmp_path, minutes=120)).defaults == "gnss"


def test_the_command_says_which_defaults_it_chose(tmp_path):
    result = estimate_command(folder_of(tmp_path / "in", ("G01", "G02")), "--out", tmp_path / "out", "--no-report")
    assert "The defaults for GNSS are used" in result.stderr
    shutil.copy(tmp_path / "out/assumptions.json", tmp_path / "in")
    assert read_observations(tmp_path / "in").defaults is None  # the file that it wrote states everything


def test_a_resumed_run_refuses_the_defaults_of_another_system(tmp_path):
    first = folder_of(tmp_path / "first", ("G01", "G02"))
    second = folder_of(tmp_path / "second", ("G01", "G02"), settings={"defaults": "iridium"}, start_s=600)
    estimate_command(first, "--out", tmp_path / "1", "--no-report")
    result = estimate_command(second, "--out", tmp_path / "2", "--resume", tmp_path / "1")
    assert (result.exit_code, "in the run that is resumed" in result.stderr) == (2, True)


@SILENT
@pytest.mark.parametrize("name", ["Assumptions.json", "assumptions.json.gz", "assumptions.json.txt"])
def test_the_file_is_found_as_the_tables_are(tmp_path, name):
    (folder_of(tmp_path) / name).write_bytes((gzip.compress if name.endswith("gz") else bytes)(STATED.encode()))
    assert read_observations(tmp_path).assumptions.pass_error_ns == 9


@pytest.mark.parametrize("name", ["assumptions (1).json", "asumptions.json", "assumptions.yaml", "downlinks_2.csv"])
def test_a_file_with_nearly_the_right_name_gets_a_warning(tmp_path, name):
    (folder_of(tmp_path) / name).write_text(STATED)
    with pytest.warns(InputWarning, match="is not read") as caught:
        read_observations(tmp_path)
    assert [name in str(each.message) for each in caught] == [True]


def test_two_files_of_assumptions_are_refused(tmp_path):
    (folder_of(tmp_path, settings=STATED) / "assumptions.json.txt").write_text(STATED)
    with pytest.raises(InputError, match="holds both"):
        read_observations(tmp_path)


@pytest.mark.parametrize(("heading", "meant"), [("elev", "elevation_deg"), ("Sigma (m)", "sigma_ns")])
def test_a_column_with_nearly_the_right_name_gets_a_warning(tmp_path, heading, meant):
    with pytest.warns(InputWarning, match=f"is not read. If it is '{meant}'"):
        read_observations(folder_of(tmp_path, headings=f"residual_ns,snr,{heading}"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"assumptions": {"pass_error_ns": 9, "pass_error_ns": 90}}', "'pass_error_ns' is given twice"),
        ('{"assumptions": {"clocks": {"7": {}, "07": {}}}}', "'7' and '07' are the same satellite"),
        ('{"relativity": {"7": [], "7.0": []}}', "'7' and '7.0' are the same satellite"),
        ('{"step_s": ' + "9" * 5000 + "}", "more than 30 digits"),
        ("[" * 100_000, "nested deeper"),
        ('{\n"step_s": 10,\n"a" 1}', "line 3: not valid JSON"),
    ],
    ids=range(6),
)
def test_a_file_that_cannot_be_used_whole_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_observations(folder_of(tmp_path, settings=text))


@pytest.mark.parametrize(
    "settings", [{"assumptions": {"clocks": {"07": {}, "9": {}}}}, {"relativity": {"07": [], "9": []}}]
)
def test_an_entry_for_an_absent_satellite_gets_a_warning(tmp_path, settings):
    with pytest.warns(InputWarning, match="has an entry for SV '9' that is not used"):
        read_observations(folder_of(tmp_path, settings=settings))


def test_only_assumptions_that_the_data_contradict_are_changed():
    given = Assumptions(clocks={"1": {"clock_flicker_adev": 1e-11}})
    own = {sv: {"clock_flicker_adev": adev} for sv, adev in (("1", 1.5e-11), ("2", 3e-12), ("3", 9e-12))}
    learnt = Assumptions(station_wander_ns=20, pass_error_ns=10, clocks=own)
    observations = synthetic.observe(np.zeros((2, 3)), [], assumptions=given)
    found = supported_assumptions(observations, Estimates(np.zeros((2, 3)), np.ones((2, 3)), assumptions=learnt))
    assert (found.station_wander_ns, found.pass_error_ns) == (given.station_wander_ns, 10)
    assert found.clocks == {"1": given.clocks["1"], "3": learnt.clocks["3"]}


@pytest.mark.parametrize(("white_adev", "changes"), [(3e-11, False), (3e-10, True)])
def test_clock_noises_change_only_if_the_stability_does(white_adev, changes):
    learnt = Assumptions(clock_white_adev_1s=white_adev, clock_flicker_adev=2e-13)
    observations = synthetic.observe(np.zeros((2, 3)), [], assumptions=Assumptions())
    found = supported_assumptions(observations, Estimates(np.zeros((2, 3)), np.ones((2, 3)), assumptions=learnt))
    assert found == (learnt if changes else Assumptions())


@allowing("has failed")
def test_reusing_the_estimated_assumptions_converges_on_measured_data(data, tmp_path):
    shutil.copy(data / "gps_network/downlinks.csv.gz", tmp_path)
    with pytest.warns(InputWarning, match="passes last for hours"):
        observations = read_observations(tmp_path, "ACOR")
    answer = pd.read_csv(data / "gps_network/igs_clocks.csv", dtype={"sv": str})
    answer = answer[answer.sv.isin(observations.satellites)]
    epoch = np.round((answer.time.map(parse_time) - observations.start_gps_s) / observations.step_s).astype(int)
    at = np.minimum(epoch, len(observations.time_s) - 1), answer.sv.map(observations.satellites.index)
    errors_ns = []
    for _ in range(5):
        estimates = estimate(observations)
        errors_ns.append(rms((estimates.bias_ns[at] - answer.clock_ns)[estimates.sigma_ns[at] < 1e6]))
        supported = supported_assumptions(observations, estimates)
        if supported == observations.assumptions:
            break
        observations = replace(observations, assumptions=supported)
    else:
        pytest.fail("the assumptions still change")
    assert errors_ns[-1] <= min(errors_ns[0], 30.0)
    assert not [alert for alert in estimates.alerts if alert.certain]
