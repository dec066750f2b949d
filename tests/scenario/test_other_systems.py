"""Named oscillators, and systems that are not Iridium."""

import json
import shutil

import allantools
import numpy as np
import pytest

import igps_sim
from igps_sim.clocks.satellites import oscillator_of
from igps_sim.preflight import check_scenario
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.loading import stored_text
from igps_sim.study.plan import plan_study
from tests.helpers import ROOT, allowing, scenario, sets, simulate_command, world

pytestmark = allowing("no station has a usable pass")

WALKER = {"constellation": {"pattern": "delta", "planes": 8, "slots": 12, "inclination_deg": 53}}
STORED = ROOT / "tests/stored/1"


@pytest.mark.parametrize(
    ("name", "tau_s", "adev"),
    [
        ("csac", 10, 3e-10 / np.sqrt(10)),
        ("maser", 100, 5e-13 / np.sqrt(100)),
        ("uso", 100, 1.6e-13),
        ("ocxo", 10, 2e-12),
        # From Brown and Hwang's h0 and h-1, as h0 / 2τ + 2 ln 2 h-1.
        ("rubidium", 100, np.sqrt(2e-22 / 200 + 2 * np.log(2) * 4.5e-26)),
        ("tcxo", 10, np.sqrt(2e-19 / 20 + 2 * np.log(2) * 7e-21 + 5e-10**2 / 100)),  # and the assumed walk
    ],
)
def test_a_named_oscillator_has_its_sources_allan_deviation(name, tau_s, adev):
    clocks = {"type": name, "relativity": False, "adjustments.enabled": False}
    truth = world({"clocks": clocks, "stations": 0, "duration_hours": 4, "constellation.planes": 1})[2]
    found = [allantools.oadev(each * 1e-9, rate=0.1, taus=[tau_s])[1][0] for each in truth.clock_ns.T]
    assert np.mean(found) == pytest.approx(adev, rel=0.08, abs=0)


def test_keys_that_are_given_win_over_the_type_even_in_a_stored_sweep(tmp_path):
    given = {"clocks": {"type": "USO", "flicker_adev": 7e-12}, "study.sweep": {"clocks.type": ["csac", "maser"]}}
    (tmp_path / "stored.yaml").write_text(stored_text(scenario(given), Inputs()), "utf-8")
    for study in (scenario(given), igps_sim.load_scenario(tmp_path / "stored.yaml")):
        clocks = [case.scenario.clocks for case in plan_study(study).cases]
        assert [(each.white_adev_1s, each.flicker_adev) for each in clocks] == [(3e-10, 7e-12), (5e-13, 7e-12)]
    own = scenario({"clocks.overrides.18": {"type": "maser", "drift_per_day": 0}}).clocks
    one = oscillator_of(own, "18", 10.0, Inputs())
    assert (one.flicker_adev, one.drift_per_day) == (7e-15, 0)


def test_only_iridiums_own_clocks_have_an_unstable_sv_80():
    assert scenario({"constellation.elements": "iridium.tle"}).clocks.overrides["80"].flicker_adev == 8e-12
    for other in (WALKER, {"constellation.planes": 8}, {"constellation.altitude_km": 1200}, {"clocks.type": "ocxo"}):
        assert scenario(other).clocks.overrides == {}
    assert scenario(WALKER, {"clocks.overrides.80.flicker_adev": 1e-10}).clocks.overrides["80"].flicker_adev == 1e-10


def test_a_scenario_stored_by_the_first_release_keeps_its_sv_80_on_any_system():
    stored = igps_sim.load_scenario(STORED / "run/scenario.yaml", WALKER)
    assert stored.clocks.overrides["80"].mean_drift_per_day == 2e-9


@allowing("come from release")
def test_a_study_of_the_first_release_resumes_from_a_file_that_never_named_sv_80(tmp_path):
    folder, calls = shutil.copytree(STORED / "study", tmp_path / "study"), []
    assert "80" in json.loads((folder / "study.json").read_text())["scenario"]["clocks"]["overrides"]
    given = igps_sim.load_scenario(folder / "scenario.yaml", {"clocks.overrides": {}})
    igps_sim.run_study(given, folder, progress=lambda *counts: calls.append(counts))
    assert calls == [(2, 2)]


def test_another_systems_report_has_nothing_of_iridiums(tmp_path):
    short = {"duration_hours": 1, "stations": 2, "constellation.planes": 2, "requirement_share": 0.99}
    result = simulate_command(ROOT / "scenarios/optical.yaml", *sets(short), "--out", tmp_path)
    assert "99 % of its errors are within" in result.stdout
    page = (tmp_path / "report.html").read_text("utf-8")
    body = "".join(part.partition('"')[2] for part in page.split("base64,"))
    for text in ("Pratt et al.<", "Iridium", "the paper", "Fig. "):
        assert text not in body + result.stdout


@pytest.mark.parametrize("name", ["realistic", "navigation", "optical", "medium_orbit"])
def test_the_starting_points_are_valid_and_short(name):
    path = ROOT / "scenarios" / f"{name}.yaml"
    assert check_scenario(igps_sim.load_scenario(path), Inputs()).orbits
    assert len(path.read_text("utf-8").splitlines()) <= 30
