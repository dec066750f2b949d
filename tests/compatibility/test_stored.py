"""What released versions wrote still opens. The samples are never edited: a new format gets a new folder."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import estimator
import igps_sim
from tests.helpers import ROOT, allowing, estimate_command

pytestmark = allowing("ignores the on-board", "the loop needs about")

each_format = pytest.mark.parametrize("stored", sorted((ROOT / "tests/stored").iterdir()), ids=lambda path: path.name)
SECOND = ROOT / "tests/stored/2"  # release 0.2.0, which added the files tested with it below


@each_format
def test_a_stored_scenario_runs_and_its_summary_keeps_its_keys(stored):
    then = json.loads((stored / "run/summary.json").read_text())
    now = igps_sim.run(igps_sim.load_scenario(stored / "run/scenario.yaml")).summary()
    assert (now["planes"], now["passes"]) == (then["planes"], then["passes"])
    assert now.keys() >= then.keys()
    assert now["filters"]["paper"].keys() >= then["filters"]["paper"].keys()


@each_format
def test_stored_results_open_in_python(stored):
    run, study = igps_sim.load(stored / "run"), igps_sim.load(stored / "study")
    then = json.loads((stored / "run/summary.json").read_text())["filters"]["paper"]
    assert {name: getattr(run.metrics["paper"], name) for name in then} == then
    assert study == json.loads((stored / "study/summary.json").read_text())
    assert len(study.trials) == 2 * len(study["cases"]) * len(study["cases"][0]["filters"])
    assert all("Signal error" in each._repr_html_() for each in (run, study))
    assert study.figure().axes


@each_format
def test_stored_observations_open_whole(stored):
    folder = stored / "run/observations"
    observations = estimator.read_observations(folder, ["Below"])
    links, samples = (pd.read_csv(folder / name) for name in ("crosslinks.csv", "downlinks.csv"))
    for column in ("offset_ns", "uwp_ns"):
        assert getattr(observations.crosslinks, column).ravel().tolist() == pytest.approx(links[column].tolist())
    for column in ("residual_ns", "phase_ns", "holdover_ns"):
        assert sorted(getattr(observations.downlinks, column)) == pytest.approx(sorted(samples[column]))


@each_format
@allowing("come from release")
def test_a_stored_study_resumes_without_running_anything(stored, tmp_path):
    folder, calls = shutil.copytree(stored / "study", tmp_path / "study"), []
    scenario = igps_sim.load_scenario(folder / "scenario.yaml")
    igps_sim.run_study(scenario, folder, report=False, progress=lambda *counts: calls.append(counts))
    then = pd.read_csv(stored / "study/trials.csv")
    assert calls == [(2, 2)]
    assert pd.read_csv(folder / "trials.csv")[then.columns].equals(then)


def test_stored_receivers_and_estimates_open_whole():
    onboard = estimator.read_observations(SECOND / "run/observations").onboard
    rows = pd.read_csv(SECOND / "run/observations/onboard.csv")
    assert onboard.offset_ns.ravel().tolist() == pytest.approx(rows.offset_ns.tolist())
    assert igps_sim.load(SECOND / "run").estimates["paper"].bias_ns.shape == (len(onboard.offset_ns), 11)


@pytest.mark.parametrize("stored", [SECOND.with_name(each) for each in "234567"], ids=lambda path: path.name)
@allowing("has failed", "faster method")
def test_a_stored_state_goes_on_as_one_run_would(stored, tmp_path):
    """It was saved two minutes into the stored observations, inside a pass, and holds the method for large fleets."""
    whole, later = stored / "run/observations", tmp_path / "later"
    later.mkdir()
    for path in whole.glob("*.csv"):
        rows = pd.read_csv(path, dtype=str)
        rows[rows.time > "2011-12-16T20:51:19Z"].to_csv(later / path.name, index=False)
    resumed = estimate_command(later, "--resume", stored / "estimates", "--out", tmp_path / "out", "--no-report")
    assert resumed.exit_code == 0
    last = pd.read_csv(tmp_path / "out/estimates.csv").tail(11)
    once = estimator.estimate(estimator.read_observations(whole, ["Below"]), block_s=100, exact_satellites=5)
    # A later release may filter a little differently, but none may lose what the state knew.
    assert np.abs((last.bias_ns - once.bias_ns[-1]) / once.sigma_ns[-1]).max() < 0.1
    assert last.sigma_ns.tolist() == pytest.approx(once.sigma_ns[-1], rel=0.05)


def test_stored_budgets_and_placings_open_in_python():
    for kind in ("budget", "placement"):
        opened = igps_sim.load(SECOND / kind)
        assert opened.summary().items() >= json.loads((SECOND / kind / f"{kind}.json").read_text()).items()
        assert "<table>" in opened._repr_html_()
    budget = igps_sim.load(SECOND / "budget")
    assert next(iter(budget.sources)) in repr(budget)


def test_stored_design_answers_open_and_keep_their_keys():
    bounds = igps_sim.load(SECOND / "bounds")
    then = pd.read_csv(SECOND / "bounds/bounds.csv")
    assert [case["bound_2sigma_ns"] for case in bounds["cases"]] == pytest.approx(then.bound_2sigma_ns.tolist())
    assert bounds.figure().axes
    for kind, answer in (("budget", igps_sim.error_budget), ("placement", lambda x: igps_sim.place_stations(x, 1))):
        now = answer(igps_sim.load_scenario(SECOND / kind / "scenario.yaml")).summary()
        assert now.keys() >= json.loads((SECOND / kind / f"{kind}.json").read_text()).keys()


def test_stored_commands_levels_and_risks_open_whole():
    stored = SECOND.with_name("6")  # release 0.5.0, which added them
    commands = estimator.read_observations(stored / "run/observations").commands
    rows = pd.read_csv(stored / "run/observations/commands.csv").sort_values("sv")
    assert commands.step_ns.tolist() == pytest.approx(rows.step_ns.tolist())
    assert commands.rate_ns_per_s.tolist() == pytest.approx(rows.rate_ns_per_s.tolist())
    estimates = igps_sim.load(stored / "run").estimates["calibrating"]
    assert np.all(estimates.protection_ns[-1] > 4.0 * estimates.sigma_ns[-1])
    risk = igps_sim.load(stored / "study")["cases"][0]["filters"]["paper"]["integrity"]
    assert [fault["part"] for fault in risk["by_fault"]] == ["link"]
