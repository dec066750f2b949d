"""The budget, the placing of stations, studies by covariance, and their reports."""

import itertools
import json
import re
from functools import reduce

import numpy as np
import pandas as pd
import pytest

import igps_sim
from igps_sim.covariance import placement, recursion
from igps_sim.covariance.analysis import AS_GIVEN, Analysis
from igps_sim.covariance.placement import Search, StationChoice
from igps_sim.covariance.system import ErrorSource
from igps_sim.geometry.layout import geometry_of
from igps_sim.report import bound_pages as distance
from igps_sim.report.labels import plain_text, ratio_text
from igps_sim.scenario.inputs import Inputs
from tests.covariance.test_bound import STILL, TEN
from tests.helpers import NO_ERRORS, PAPER, ROOT, allowing, scenario, sets, simulate_command

SHORT = TEN | {"duration_hours": 0.6}
EVERYTHING = {
    "onboard_gnss": {"share": 0.1, "bias_ns": 30},
    "crosslinks": {"uwp": True, "interval_s": 120},
    "clocks.adjustments.interval_hours": 1,
    "faults.gnss_denials": {"start_hours": 2.5},
    "ephemeris.growth_m_per_hour": 100,
    "stations": ["Boulder", "Svalbard", "McMurdo"],
}


def bound_ns(*overrides):
    return igps_sim.error_bound(scenario(*overrides)).bound_2sigma_ns


def command(out, overrides, *words):
    return simulate_command(
        PAPER, "--out", out, *sets({key: json.dumps(each) for key, each in overrides.items()}), *words
    )


@pytest.fixture(scope="module")
def harsh():
    given = igps_sim.load_scenario(ROOT / "scenarios/realistic.yaml", TEN | EVERYTHING | {"duration_hours": 3})
    return Analysis(given, geometry_of(given, Inputs()), Inputs())


def test_each_part_is_the_bounds_slope_by_its_source_and_the_parts_add_up(harsh):
    bound, _, parts_ns2 = harsh.divide()
    whole_ns2 = bound.bound_2sigma_ns**2 / 4.0
    absent = [each.name for each in ErrorSource if parts_ns2[each] <= 0.0]
    # Steering would turn off the adjustments, so tests/simulation/test_steering.py checks its source.
    assert absent == ["STEERING_EXECUTION"], "set these in EVERYTHING"
    assert parts_ns2.sum() == pytest.approx(whole_ns2, rel=1e-6)
    for sources in np.array_split(np.argsort(parts_ns2), 9):
        scale = AS_GIVEN.copy()
        scale[sources] = 1.01
        grown_ns2 = harsh.bound(scale=scale).bound_2sigma_ns ** 2 / 4.0 - whole_ns2
        assert grown_ns2 / 0.01 == pytest.approx(parts_ns2[sources].sum(), rel=0.03)


def test_gains_that_are_computed_twice_to_save_memory_give_the_same_parts(harsh, monkeypatch):
    kept = harsh.divide().parts_ns2
    monkeypatch.setattr(recursion, "_MOST_KEPT_BYTES", 1)
    assert harsh.divide().parts_ns2 == pytest.approx(kept, rel=1e-9)


def test_every_source_names_a_key_that_exists():
    data = scenario({"clocks.steering": {}}).model_dump()
    for source in ErrorSource:
        *sections, key = source.key.split(".")
        assert key in reduce(dict.get, sections, data)


@pytest.mark.parametrize("systematic_ns", [2, 100])
def test_what_halving_buys_is_what_halving_the_key_gives(systematic_ns):
    links = {"in_plane_systematic_ns": systematic_ns, "cross_plane_systematic_ns": systematic_ns}
    given = [TEN, {"duration_hours": 1.2, "crosslinks": links, "stations": ["Boulder", "Svalbard", "McMurdo"]}]
    budget, data = igps_sim.error_budget(scenario(*given)), scenario(*given).model_dump()
    whole_ns = budget.bound.bound_2sigma_ns
    for source in ("downlink_noise", "station_bias", "transmitter_bias", "in_plane_systematic"):
        section, key = budget.keys[source].split(".")
        halved_ns = bound_ns(*given, {budget.keys[source]: data[section][key] / 2.0})
        assert budget.halved[source] == pytest.approx(halved_ns, abs=0.002 * whole_ns)


def test_the_budget_command_writes_sources_that_add_up_and_leads_with_the_largest(tmp_path):
    result = command(tmp_path, SHORT | {"downlinks.multipath_ns": 300, "clocks.adev_points": [[10, 1e-11]]}, "--budget")
    stored, page = json.loads((tmp_path / "budget.json").read_text()), (tmp_path / "report.html").read_text("utf-8")
    assert np.linalg.norm(list(stored["sources"].values())) == pytest.approx(stored["bound_2sigma_ns"], rel=1e-6)
    assert stored["keys"]["clock_flicker"] == "clocks.adev_points"
    assert "The largest source is multipath" in result.stdout
    assert page.index("downlinks.multipath_ns") < page.index("<img") < page.index("<table")
    assert not (tmp_path / "run.nc").exists()


def test_a_world_with_no_errors_has_an_empty_budget(tmp_path):
    budget = igps_sim.error_budget(scenario(SHORT, NO_ERRORS, STILL, {"clocks.initial_bias_ns": 0, "stations": 0}))
    assert (budget.bound.bound_2sigma_ns, budget.sources) == (0.0, {})
    igps_sim.save(budget, tmp_path)


@pytest.mark.parametrize(
    ("overrides", "words", "message"),
    [
        ({}, ["--budget", "--place-stations", 2], "give --budget or"),
        ({}, ["--budget", "--export"], "--budget and --place-stations simulate nothing"),
        ({"study.trials": 2}, ["--budget"], "take one case"),
        ({}, ["--place-stations", 33], "33 stations among 32"),
        ({"placement.fixed": ["Guam", "Rota"]}, ["--place-stations", 1], "keeps 2 stations"),
        ({"placement.fixed": "Svalbad"}, ["--place-stations", 1], "Did you mean 'Svalbard'"),
        ({"placement.candidates": ["Guam", "guam"]}, ["--place-stations", 1], "appears twice"),
        ({"study": {"method": "covariance", "draw": {"seed": {"choice": [1]}}}}, [], "no trials, so it cannot draw"),
    ],
)
def test_bad_requests_are_refused(tmp_path, overrides, words, message):
    result = command(tmp_path, SHORT | overrides, *words)
    assert result.exit_code == 2
    assert message in result.stderr


SIX = ["Boulder", "Guam", "Svalbard", "McMurdo", "Kourou", "Fairbanks"]


def test_placing_finds_what_exhaustive_search_finds():
    given = [TEN, {"duration_hours": 3, "constellation.planes": 1, "placement.candidates": SIX[1:]}]
    everywhere = scenario(*given, {"stations": SIX[1:]})
    analysis = Analysis(everywhere, geometry_of(everywhere, Inputs()), Inputs())
    networks = [
        StationChoice(frozenset(sites), frozenset([one]))
        for sites in itertools.combinations(range(5), 3)
        for one in sites
    ]
    best_ns = min(placement._bound(analysis, each).bound_2sigma_ns for each in networks)
    found = igps_sim.place_stations(scenario(*given), 3)
    assert igps_sim.error_bound(found.scenario).bound_2sigma_ns == pytest.approx(best_ns, rel=1e-9)
    assert found.bound.bound_2sigma_ns == pytest.approx(best_ns, rel=1e-9)


def test_the_search_undoes_a_greedy_first_choice():
    """Site 0 sees most alone, but 1 and 2 together see everything."""
    seen = [{1, 2, 3, 4}, {0, 1, 2}, {3, 4, 5}, *[{1}] * 20]

    def cost(network):
        return -len(set().union(*(seen[site] for site in network.sites))) - 0.1 * (2 in network.calibrated)

    search = Search(cost, len(seen), StationChoice(frozenset(), frozenset()), 1)
    search.run(2)
    assert search.ranked(2)[0] == StationChoice(frozenset({1, 2}), frozenset({2}))


def test_the_placing_command_keeps_fixed_stations_and_writes_a_scenario_that_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(placement, "_FEWEST_OPERATIONS_SKETCHED", 0)
    own = {"name": "<b>$Own$", "latitude_deg": 0, "longitude_deg": 200, "calibrated": True}
    given = {"stations": [own, "Boulder", "Rota"], "placement": {"candidates": SIX, "fixed": own["name"]}}
    given |= {"faults.station_outages": [{"station": "Rota"}]}
    result = command(tmp_path / "placed", SHORT | given, "--place-stations", 3)
    chosen = igps_sim.load_scenario(tmp_path / "placed/scenario.yaml")
    assert (chosen.stations[0].name, chosen.stations[0].calibrated) == (own["name"], True)
    assert (len(chosen.stations), sum(each.calibrated for each in chosen.stations)) == (3, 2)
    assert "station that was not chosen" in result.stderr
    assert "<b>" not in (tmp_path / "placed/report.html").read_text("utf-8")
    assert {path.stem for path in (tmp_path / "placed/figures").iterdir()} == {"map", "count", "bound"}
    stored = json.loads((tmp_path / "placed/placement.json").read_text())
    assert [len(each["stations"]) for each in stored["by_count"]] == [1, 2, 3]
    assert stored["bound_2sigma_ns"] == pytest.approx(igps_sim.error_bound(chosen).bound_2sigma_ns, rel=1e-9)
    assert igps_sim.run(chosen).observations.stations == tuple(stored["stations"])


def test_a_study_by_covariance_gives_each_bound_and_draws_the_requirement(tmp_path):
    sweep = {"downlinks.noise_ns": [24000, 100], "downlinks.multipath_ns": [1, 100, 1000]}
    corner_ns = bound_ns(SHORT, {"downlinks.noise_ns": 100, "downlinks.multipath_ns": 100})
    given = {"study": {"method": "covariance", "sweep": sweep}, "requirement_ns": 1.01 * corner_ns}
    given["requirement_share"] = 0.95  # which is within about 2σ
    printed, table = command(tmp_path, SHORT | given).stdout, pd.read_csv(tmp_path / "bounds.csv")
    assert f"in {(table.bound_2sigma_ns <= given['requirement_ns']).sum()} of 6 cases" in printed
    assert table.loc[4].tolist() == pytest.approx([4, 100, 100, corner_ns])
    ax = igps_sim.load(tmp_path).figure("contour").axes[0]
    noise, multipath = np.exp(ax.collections[-1].get_paths()[0].vertices).T
    assert 100 < multipath[noise.argmin()] < 120
    assert noise.min() == pytest.approx(100)
    assert noise.max() < 24000


def test_a_key_that_the_bound_ignores_is_named(tmp_path):
    given = scenario(
        SHORT, {"study": {"method": "covariance", "sweep": {"faults.downlink_outliers.fraction": [0, 0.1]}}}
    )
    with pytest.warns(igps_sim.InputWarning, match="fraction does not change the bound"):
        result = igps_sim.run_study(given, tmp_path, report=False)
    assert "leaves out outliers" in result._repr_html_()


def test_a_runs_report_gives_each_filters_distance(monkeypatch):
    run = igps_sim.run(scenario(SHORT, {"filters": ["paper", "smoothed"]}))
    ratio = run.metrics["paper"].signal_error_2sigma_ns / bound_ns(SHORT)
    section = plain_text(distance.run_distances(run).section)
    assert f"The signal error of the `paper` filter is {ratio_text(ratio)} times the bound." in section
    assert "smoothed (not real time)" in section
    monkeypatch.setattr(distance, "_MOST_OPERATIONS", 1)
    assert "too large" in distance.run_distances(run).section


@allowing("no calibrated station")
def test_a_studys_report_sets_the_rms_of_its_trials_beside_the_bound(tmp_path):
    given = scenario(SHORT, {"filters": "paper", "study.trials": 3, "requirement_share": 0.999})
    result = igps_sim.run_study(given, tmp_path, workers=1)
    ratio = np.sqrt(np.mean(result.trials.signal_error_2sigma_ns**2)) / bound_ns(SHORT)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "too few trials to estimate the 99.9 % level" in page
    assert re.findall(r'"Ratio to the bound">(.*?)<', page) == [ratio_text(ratio)]
