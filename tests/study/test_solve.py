"""Studies that judge another error than the signal's, and that solve for a key."""

import json
import re

import numpy as np
import pytest
from scipy import stats

import igps_sim
from estimator import Estimates
from igps_sim.report.labels import plain_text
from igps_sim.report.study_findings import conclusion, study_text
from igps_sim.report.study_tables import paired_rows
from igps_sim.scoring.errors import Sizes
from igps_sim.study.solve import Multiples, Real, _crossings, _interval, from_bound, from_trials, search, solution_of
from tests.helpers import PAPER, allowing, scenario, sets, simulate_command
from tests.study.test_study import ran  # noqa: F401

pytestmark = allowing("ignores the on-board")

TINY = {
    "constellation": {"planes": 1, "slots": 11},
    "duration_hours": 2,
    "step_s": 60,
    "stations": 0,
    "onboard_gnss.share": 1,
    "clocks": {"type": "ocxo", "frequency_offset": 1e-10, "adjustments": {"enabled": False}},
    "downlinks.transmitter_bias_ns": 0,
    "requirement_ns": 100,
    "requirement_share": 0.95,
    "study.trials": 3,
}
AGE = "users.correction_age_s"


class Receivers:
    """Each satellite's own receiver, with no rate, so that a correction ages by the clock's frequency offset."""

    def __init__(self, real_time=True):
        self.real_time = real_time

    def estimate(self, observations):
        offset_ns = observations.onboard.offset_ns
        last = np.maximum.accumulate(np.arange(len(offset_ns)) * np.isfinite(offset_ns[:, 0]))
        return Estimates(offset_ns[last], np.full(offset_ns.shape, 3.0))


def study(folder, *overrides, report=False):
    return igps_sim.run_study(scenario(TINY, {"filters": [Receivers()]}, *overrides), folder, report=report)


def said(result):
    return plain_text(conclusion(result, result._study))


def test_a_study_follows_the_error_that_the_requirement_is_on_or_says_that_it_does_not(tmp_path):
    sweep = {f"study.sweep.{AGE}": [1800, 60]}
    result = study(tmp_path / "signal", sweep)
    headings, row = paired_rows(result, [AGE])
    assert (row[2:4], headings[4]) == (["none", "none"], "Broadcast error, 2σ (ns)")
    text = said(result)
    assert text.startswith("With the `Receivers` filter, the cases do not differ in the signal error")
    assert "set `requirement_on: broadcast`" in text
    assert "0 ± 0" not in text
    late = {"name": Receivers(real_time=False), "label": "late"}
    result = study(tmp_path / "broadcast", sweep, {"requirement_on": "broadcast", "filters": [Receivers(), late]})
    table = result.trials.dropna(subset="meets_requirement")
    assert table.meets_requirement.tolist() == [False] * 3 + [True] * 3
    (ranking,) = result["rankings"]
    assert (ranking["case"], ranking["mean"]) == (1, pytest.approx(table.broadcast_error_2sigma_ns[3:].mean()))
    assert "MISSES the 100 ns requirement on the broadcast error in 3 of 3 trials of case 0." in said(result)
    assert "The `late` filter does not work in real time" in said(result)
    assert re.search(r"Raise `study.trials` to 1\d or more", said(result))
    for name in ("headline", "paired"):
        assert result.figure(name).axes[0].get_title("left").startswith("Broadcast error")


def test_a_denials_study_leads_with_holdover_which_is_no_longer_than_the_denial(tmp_path):
    denial = {"faults.gnss_denials": {"start_hours": 1}, "study.sweep.requirement_ns": [100, 1e4]}
    result = study(tmp_path, denial)
    assert result.trials.holdover_hours[3:].tolist() == [1.0] * 3
    assert said(result).startswith("The holdover time is")
    assert "all 1.00 h of the loss in case 1" in said(result)
    assert result.figure().axes[0].get_title("left").startswith("Holdover time")


def test_a_solution_is_the_last_value_that_meets_and_resumes_with_only_the_new_trials(tmp_path, ran):  # noqa: F811
    solve = {"requirement_on": "broadcast", f"study.solve.{AGE}": [10, 1800]}
    solution = study(tmp_path, solve)["solution"]
    assert solution["interval"][0] <= 100 / (1.96 * 0.1) <= solution["interval"][1] + 60  # 0.1 ns/s, 1σ
    solved = igps_sim.load_scenario(tmp_path / "solution.yaml", {"filters": [Receivers()]})
    assert solved.users.correction_age_s == solution["value"]
    shares = [
        np.mean([_share(solved, age_s, trial) for trial in range(3)])
        for age_s in (solution["value"], solution["value"] + 60)
    ]
    assert shares[0] >= 0.95 > shares[1]
    ran.clear()
    assert study(tmp_path, solve, report=True)["solution"] == solution
    assert ran == []
    assert "the largest value of <code>users.correction_age_s</code>" in (tmp_path / "report.html").read_text("utf-8")
    assert igps_sim.load(tmp_path).figure("solution").axes
    study(tmp_path, solve, {"study.trials": 4})
    assert [trial for _, trial in ran[:5]] == [3] * 5
    with pytest.raises(igps_sim.InputError, match="different study"):
        study(tmp_path, solve, {f"study.solve.{AGE}": [10, 900]})


def _share(solved, age_s, trial):
    given = igps_sim.load_scenario(solved, {AGE: age_s, "trial": trial})
    return igps_sim.run(given).metrics["Receivers"].share_within_requirement


@allowing("no station has a usable pass")
def test_a_failed_trial_stops_the_search_and_gives_no_value(tmp_path):
    result = study(tmp_path, {"study.solve.onboard_gnss.share": [0, 1], "study.trials": 1})
    assert (result["solution"]["outcome"], result["solution"]["value"]) == ("failed", None)
    assert "STOPPED" in said(result)
    assert not (tmp_path / "solution.yaml").exists()


def test_how_few_receivers_by_covariance_is_the_closed_form(tmp_path):
    """With n receivers whose biases are 3 ns, 95 % of errors are within 5.88 / √n: 2.40 ns for six, 2.63 for five."""
    perfect = dict.fromkeys(["hardware_bias_ns", "in_plane_systematic_ns", "in_plane_noise_ns"], 0)
    keys = TINY | {"study.method": "covariance", "requirement_ns": 2.6}
    keys |= {
        "crosslinks": perfect,
        "onboard_gnss.wander_ns": 0,
        "onboard_gnss.noise_ns": 0.01,
        "filters": "calibrating",
    }
    del keys["onboard_gnss.share"]
    keys = {key: json.dumps(value) for key, value in keys.items()} | {"study.solve.onboard_gnss.share": [0.05, 1]}
    result = simulate_command(PAPER, "--out", tmp_path, "--no-report", *sets(keys))
    assert "smallest value of `onboard_gnss.share` that was found to meet the requirement is 0.545455" in result.stdout
    assert igps_sim.load(tmp_path)["solution"]["value"] == pytest.approx(6 / 11, abs=1e-6)


def bounds_ns(folder, *overrides):
    given = scenario(TINY, {"study.method": "covariance", "duration_hours": 1}, *overrides)
    return [case["bound_2sigma_ns"] for case in igps_sim.run_study(given, folder, report=False)["cases"]]


def test_the_bound_of_a_broadcast_and_between_satellites_are_their_closed_forms(tmp_path):
    exact = {"onboard_gnss.noise_ns": 0.001, "onboard_gnss.wander_ns": 0, "crosslinks.in_plane_noise_ns": 1e4}
    biased = {"downlinks.transmitter_bias_ns": 4, "study.sweep.requirement_on": ["signal", "between_satellites"]}
    # Each satellite is alone with its two biases, but the fleet's mean of them is not between satellites.
    assert bounds_ns(tmp_path / "between", exact, biased) == pytest.approx([10.0, 10.0 * np.sqrt(10 / 11)], rel=0.01)
    walk = {"white_adev_1s": 0, "flicker_adev": 0, "random_walk_adev_1000s": 1e-10, "drift_per_day": 0}
    aged = {"requirement_on": "broadcast", f"study.sweep.{AGE}": [120, 600], "onboard_gnss.bias_ns": 0}
    # Exact phases every T leave a random walk of frequency with P_yy = q₂ T / √12.
    age_s = np.array([120.0, 600.0])
    expected_ns = 2 * np.sqrt(3 * 0.1**2 / 1000 * (age_s**3 / 3 + age_s**2 * 60 / np.sqrt(12)))
    found_ns = bounds_ns(tmp_path / "aged", exact, {f"clocks.{key}": value for key, value in walk.items()}, aged)
    assert found_ns == pytest.approx(expected_ns, rel=0.05)
    with pytest.raises(igps_sim.InputError, match="unannounced adjustments"):
        bounds_ns(tmp_path / "steered", aged, {"clocks.adjustments.enabled": True})


def solved(candidates, error_ns):
    given = scenario({"requirement_ns": 10})
    tried = search(
        candidates, lambda places: {each: from_bound(given, error_ns(candidates.value(each))) for each in places}
    )
    return solution_of(candidates, tried, True)


def test_the_search_finds_real_and_whole_values_on_either_slope_and_says_when_it_cannot():
    assert 0.99 * 25 <= solved(Real(0.0, 1e4), lambda value: 2 * value**0.5)["value"] <= 25
    assert solved(Real(1.0, 1e4), lambda value: 2 * value**0.5)["interval"] == pytest.approx([22.68, 27.70], abs=0.01)
    assert solved(Multiples(1, 200, 1), lambda count: 65 / count**0.5)["value"] == 43
    for error_ns, words in (
        (lambda value: 20 + value, "NO value of `x` from 1 to 9 meets the requirement. The nearest is 1"),
        (lambda value: value, "its limit is not in this range"),
        (lambda value: 1.1 * value, "so that value might in fact miss"),
        (lambda value: 5 + (value - 5) ** 2, "NOT monotonic"),
        (lambda value: 20 + (value - 5) ** 2, "NOT monotonic"),
    ):
        solution = {"key": "x", "filter": None, **solved(Real(1.0, 9.0), error_ns)}
        cases = [{"requirement_on": "signal", "requirement_share": 1.0, "judged_error_ns": 1.0}]
        summary = {"solution": solution, "method": "covariance", "cases": cases}
        assert words in plain_text(study_text().solution(summary))


@pytest.mark.parametrize(("trials", "common"), [(2, 0.9), (10, 0.9), (10, 0.0)])
def test_the_interval_of_a_solution_holds_the_true_value_about_19_times_in_20(monkeypatch, trials, common):
    """Errors are `value` times a Gaussian, of whose variance the fraction `common` is shared by a whole trial."""
    monkeypatch.setattr("igps_sim.scoring.errors._DRAWS", 200)
    given = scenario({"requirement_ns": 10, "requirement_share": 0.99})
    generator = np.random.default_rng(4)
    candidates = Real(0.01, 1000.0)
    ends = []
    for _ in range(30):
        shared, own = generator.standard_normal((trials, 1)), generator.standard_normal((trials, 500))
        unit = np.sqrt(common) * shared + np.sqrt(1.0 - common) * own
        tried = {
            place: from_trials(given, [_record(Sizes(candidates.value(place) * each)) for each in unit], "f")
            for place in candidates.survey()[::4]
        }
        ends.append(_interval(candidates, tried, *_crossings(tried)))
    low, high = np.transpose(ends) * stats.norm.ppf(0.995) / 10
    assert np.sum((low <= 1.0) & (high >= 1.0)) >= stats.binom.ppf(0.001, 30, 0.95)
    assert common or np.median(high / low) < 1.3  # it is wide only where trials differ


def _record(sizes):
    metrics = {"share_within_requirement": sizes.share_within(10), "judged_error_ns": sizes.level_ns(0.99)}
    return {"filters": {"f": metrics}, "exceedances": {"f": {"signal": sizes.digest()}}}


@allowing("identical results")
def test_a_solve_for_every_error_gives_no_interval(tmp_path):
    result = study(tmp_path, {"requirement_share": 1, "study.solve.requirement_ns": [1, 100]})
    assert result["solution"]["value"] == pytest.approx(result.trials.max_signal_error_ns.max(), rel=0.011)
    assert result["solution"]["interval"] is None
    assert "interval" not in said(result)


def test_a_solve_counts_every_value_that_it_may_try_against_the_limit_on_trials(tmp_path):
    with pytest.raises(igps_sim.InputError, match=r"may try 23 values.*Set study.trials to 43,478 or fewer"):
        study(tmp_path, {"study.trials": 50_000, "study.solve.downlinks.noise_ns": [1, 9]})
    whole = Multiples(1, 200, 1)
    longest = max(len(solved(whole, lambda count, last=last: 10 * count / last)["tried"]) for last in range(1, 200))
    assert longest == whole.most_tried()


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        ({"solve": {"stations": [8, 1]}}, "first below the second"),
        ({"solve": {"stations": [1, 8], "seed": [1, 2]}}, "one key"),
        ({"solve": {"stations": [1, 8]}, "sweep": {"seed": [1]}}, "chooses its own cases"),
        ({"solve": {"downlinks.nose_ns": [1, 8]}}, "unknown key.*noise_ns"),
        ({"solve": {"stations": [1, 99]}}, "from 0 to 32"),
        ({"solve": {AGE: [1, 70]}}, "steps of 60"),
    ],
)
def test_what_cannot_be_solved_is_refused(tmp_path, solve, message):
    with pytest.raises(igps_sim.InputError, match=message):
        study(tmp_path, *({f"study.{name}.{key}": value} for name in solve for key, value in solve[name].items()))
