"""The cheapest design, the keys that make its sweeps easy, the drawn key that matters, and files for slides."""

import re
from collections import Counter
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import igps_sim
from igps_sim.clocks.satellites import clocks_of
from igps_sim.geometry.layout import fleet_of
from igps_sim.scenario.fields import figures_of
from igps_sim.scenario.inputs import Inputs
from igps_sim.study.plan import plan_study, trade_off
from igps_sim.study.statistics import Drawn, sensitivity
from tests.helpers import NO_ERRORS, PAPER, allowing, scenario, simulate_command, world
from tests.study.test_solve import TINY, Receivers
from tests.study.test_study import ran  # noqa: F401

pytestmark = allowing("ignores the on-board", "no station has a usable pass")

# Each satellite has its own receiver and no link, so its error is the sum of two constant biases.
BIASED = [TINY, NO_ERRORS, {"duration_hours": 0.1, "crosslinks.enabled": False, "filters": [Receivers()]}]
BIASED += [{"onboard_gnss": {"noise_ns": 0.001, "wander_ns": 0}, "requirement_ns": 12}]
SWEEP = {"onboard_gnss.bias_ns": [30, 3], "downlinks.transmitter_bias_ns": [20, 4, 0]}
COSTS = {
    "onboard_gnss.bias_ns": {30: 0, 3: 5},
    "downlinks.transmitter_bias_ns": {20: 0, 4: 7, 0: 9},
    "onboard_gnss.share": 2,
}


def with_study(base, **study):
    return base.model_copy(update={"study": type(scenario({"study": {}}).study)(**study)})


@pytest.mark.parametrize("method", ["covariance", "trials"])
def test_the_cheapest_case_that_meets_the_requirement_is_found_and_runs(tmp_path, method, ran):  # noqa: F811
    """95 % of errors are within 1.96 √(a² + b²): 71, 59.3, 58.8, 40, 9.8 and 5.9 ns."""
    given = with_study(scenario(*BIASED), method=method, trials=10, sweep=SWEEP, costs=COSTS)
    result = igps_sim.run_study(given, tmp_path, report=False)
    assert [case["cost"] for case in result["cases"]] == [2, 9, 11, 7, 14, 16]
    assert (result["pareto_front"], result["cheapest"]) == ([0, 3, 4, 5], {"case": 4, "cost": 14})
    assert result["cases"][4]["judged_error_ns"] == pytest.approx(9.8, rel=0.001 if method == "covariance" else 0.3)
    chosen = igps_sim.load_scenario(tmp_path / "cheapest.yaml", {"filters": [Receivers()]})
    assert (chosen.onboard_gnss.bias_ns, chosen.downlinks.transmitter_bias_ns) == (3, 4)
    assert igps_sim.run(chosen).metrics["Receivers"].max_signal_error_ns < 25
    assert "The cheapest design that meets the 12 ns requirement is case 4" in result._repr_html_()
    assert result.figure().axes[0].lines[0].get_xdata().tolist() == [2, 7, 14, 16]
    table = pd.read_csv(tmp_path / "cases.csv")
    assert table.on_pareto_front.tolist() == [True, False, False, True, True, True]
    if method == "trials":
        by_case = result.trials.groupby("case").signal_error_2sigma_ns
        assert table.signal_error_2sigma_ns.tolist() == pytest.approx(by_case.mean().tolist(), rel=1e-4)
        high = by_case.mean() + stats.t.ppf(0.975, 9) * by_case.sem()
        assert table.signal_error_2sigma_ns_high.tolist() == pytest.approx(high.tolist(), rel=1e-4)
        ran.clear()
        dearer = COSTS | {"downlinks.transmitter_bias_ns": {20: 0, 4: 70, 0: 9}}
        again = igps_sim.run_study(with_study(given, trials=10, sweep=SWEEP, costs=dearer), tmp_path, report=False)
        assert (again["cheapest"]["case"], ran) == (5, [])


def test_a_study_in_which_no_case_meets_the_requirement_names_no_design(tmp_path):
    given = with_study(scenario(*BIASED, {"requirement_ns": 1}), method="covariance", sweep=SWEEP, costs=COSTS)
    result = igps_sim.run_study(given, tmp_path, report=False)
    assert result["cheapest"] is None
    assert "NO case meets the 1 ns requirement. The nearest is case 5" in result._repr_html_()
    assert not (tmp_path / "cheapest.yaml").exists()


def test_the_legend_of_the_front_tells_the_swept_keys_apart(tmp_path):
    sweep = {"onboard_gnss.bias_ns": [3], "ground.bias_ns": [4], "crosslinks.enabled": [False]}
    given = with_study(scenario(*BIASED), method="covariance", sweep=sweep, costs=dict.fromkeys(sweep, 1))
    legend = igps_sim.run_study(given, tmp_path, report=False).figure().axes[0].get_legend()
    label = " ".join(legend.get_texts()[-1].get_text().split())
    assert label == "0: on-board GNSS bias = 3 ns, station bias = 4 ns, crosslinks = off"


def test_the_front_is_the_cases_that_no_other_dominates():
    for points in np.random.default_rng(0).integers(5, size=(50, 8, 2)).tolist():
        cases = [
            {"case": index, "cost": cost, "judged_error_ns": error or None, "meets_requirement": error in (1, 2)}
            for index, (cost, error) in enumerate(points)
        ]
        judged = [each for each in points if each[1]]
        front = [
            index
            for index, own in enumerate(points)
            if own[1] and not any(each != own and each[0] <= own[0] and each[1] <= own[1] for each in judged)
        ]
        assert sorted(trade_off(cases)["pareto_front"]) == front


def test_prices_count_lists_numbers_and_switches_and_default_to_the_scenarios_own_values():
    cases = {"plain": {}, "mixed": {"clocks.mix.maser": 0.5, "crosslinks.enabled": False, "stations": 3}}
    costs = {"stations": 1, "clocks.mix.maser": 100, "crosslinks.enabled": 1000, "clocks.type": {"OCXO": 0.25}}
    assert [case.cost for case in plan_study(with_study(scenario(), cases=cases, costs=costs)).cases] == [
        1008.25,
        53.25,
    ]
    free = plan_study(with_study(scenario(), sweep={"seed": [1], "stations": [1]}, costs={"stations": 1}))
    assert free.warnings == ["study.costs: seed is swept and has no price, so each of its values counts as free."]


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ("costs: {statons: 1}", "no key 'statons' here. Did you mean 'stations'"),
        ("costs: {clocks.mix.rubidum: 1}", "no key 'rubidum'"),
        ("costs: {ground.clock: 1}", "not a number or a list"),
        ("costs: {stations: -1}", "a price is a number from 0"),
        ("costs: {stations: {1: 5}}, sweep: {stations: [1, 2]}", "case 1: .* no price for the value '2'"),
        ("costs: {stations: 1}, draw: {stations: {choice: [1, 2]}}", "no single cost"),
        ("costs: {stations: 1}, sweep: {requirement_ns: [1, 2]}", "one requirement"),
        ("costs: {stations: 1}, solve: {stations: [1, 4]}", "Leave out one"),
    ],
)
def test_prices_that_cannot_be_applied_are_refused(tmp_path, study, message):
    (tmp_path / "priced.yaml").write_text(f"study: {{{study}}}")
    with pytest.raises(igps_sim.InputError, match=message):
        plan_study(igps_sim.load_scenario(tmp_path / "priced.yaml"))


def test_one_price_of_a_table_can_be_changed():
    costs = {"clocks.type": {"ocxo": 1, "uso": 6}, "onboard_gnss.share": {0.5: 2}}
    changes = {"study.costs.clocks.type.uso": 4, "study.costs.onboard_gnss.share.0.5": 3}
    changed = scenario({"study.costs": costs}, changes).study.costs
    assert changed == {"clocks.type": {"ocxo": 1, "uso": 4}, "onboard_gnss.share": {"0.5": 3}}


def test_a_mix_and_a_shells_clock_type_reach_the_clocks_the_filters_and_the_bound():
    shells = [{"pattern": "delta", "planes": 2, "slots": 5, "altitude_km": height} for height in (8000, 9000)]
    shells[1]["clock"] = "csac"
    base = {"duration_hours": 0.5, "step_s": 60, "stations": 2, "clocks.type": "tcxo"}
    short = base | {"constellation.shells": shells, "clocks.mix": {"rubidium": 0.2, "maser": 0.1}}
    geometry, observations, truth = world(short)
    name_of = {figures_of(name)["white_adev_1s"]: name for name in ("tcxo", "csac", "rubidium", "maser")}
    told = observations.assumptions
    white = {sv: getattr(told.clocks.get(sv), "clock_white_adev_1s", None) for sv in geometry.satellites}
    types = {sv: name_of[adev or told.clock_white_adev_1s] for sv, adev in white.items()}
    assert [Counter(types.values())[name] for name in ("rubidium", "maser")] == [4, 2]
    assert all(int(sv) > 10 for sv in types if types[sv] == "csac")
    assert all(int(sv) <= 10 for sv in types if types[sv] == "tcxo")
    assert all(any(types[sv] == "rubidium" for sv in plane) for plane in geometry.fleet.planes)
    del shells[1]["clock"]
    spelt = base | {"constellation.shells": shells, "clocks.overrides": {sv: {"type": types[sv]} for sv in types}}
    assert np.array_equal(world(spelt).truth.clock_ns, truth.clock_ns)
    shells[1]["clock"] = "csac"
    bounds_ns = [igps_sim.error_bound(scenario(each)).bound_2sigma_ns for each in (short, spelt)]
    assert bounds_ns[0] == pytest.approx(bounds_ns[1])
    with pytest.raises(igps_sim.InputError, match="more than the whole fleet"):
        scenario({"clocks.mix": {"rubidium": 0.6, "maser": 0.6}})


def test_the_last_type_of_a_mix_gets_a_satellite_however_small_its_fraction():
    given = scenario({"clocks.mix": {"csac": 0.999, "maser": 0.001, "uso": 0}})
    flown = clocks_of(given, fleet_of(given, Inputs())).overrides.values()
    assert Counter(each.type for each in flown) == {"csac": 65, "maser": 1}


def test_without_links_the_built_in_filters_keep_each_satellite_alone():
    keys = {"study": None, "duration_hours": 0.5, "filters": ["paper", "calibrating"], "onboard_gnss.bias_ns": 30}
    result = igps_sim.run(scenario(*BIASED, keys))
    assert result.observations.crosslinks.offset_ns.size == 0
    assert result.estimates["calibrating"].sigma_ns[-1] == pytest.approx(30.0, rel=0.01)  # links would give 30 / √11


def test_the_indices_of_the_ishigami_function_are_found_and_ranked():
    u = np.random.default_rng(1).random((3, 2000))
    x = np.pi * (2.0 * u - 1.0)
    y = np.sin(x[0]) * (1.0 + 0.1 * x[2] ** 4) + 7.0 * np.sin(x[1]) ** 2
    keys = sensitivity({name: Drawn(each) for name, each in zip("abc", u, strict=True)}, y)["keys"]
    assert [(each["key"], each["leads_the_rest"]) for each in keys] == [("b", True), ("a", True), ("c", True)]
    for each, exact in zip(keys, (0.4424, 0.3139, 0.0), strict=True):
        assert each["index"] == pytest.approx(exact, abs=np.ptp(each["interval"]))
        assert np.ptp(each["interval"]) < 0.08


def test_intervals_hold_known_indices_and_equal_keys_are_rarely_ranked():
    """Three choices and a uniform key each have a variance of 2/3, and so has the noise."""
    generator = np.random.default_rng(2)
    held = ranked = 0
    for _ in range(100):
        u = generator.random((2, 80))
        y = np.floor(3 * u[0]) + np.sqrt(8.0) * u[1] + np.sqrt(2 / 3) * generator.standard_normal(80)
        y[:3] = np.nan  # failed trials
        first, second = sensitivity({"choice": Drawn(u[0], 3), "uniform": Drawn(u[1])}, y)["keys"]
        held += sum(each["interval"][0] <= 1 / 3 <= each["interval"][1] for each in (first, second))
        ranked += first["leads_the_rest"]
    assert held >= stats.binom.ppf(0.001, 200, 0.95)
    assert ranked <= stats.binom.ppf(0.999, 100, 0.05)


def test_a_weak_effect_that_noise_hides_is_not_ruled_out():
    """The key explains 5 % of the variance."""
    generator = np.random.default_rng(0)
    ruled_out = 0
    for quantiles in generator.random((100, 40)):
        errors_ns = np.sqrt(12 * 0.05) * quantiles + np.sqrt(0.95) * generator.standard_normal(40)
        ruled_out += sensitivity({"weak": Drawn(quantiles)}, errors_ns)["keys"][0]["interval"][1] < 0.05
    assert ruled_out <= stats.binom.ppf(0.99, 100, 0.025)


def test_a_study_names_the_drawn_key_that_matters_or_says_that_it_has_too_few_trials(tmp_path):
    draw = {"downlinks.noise_ns": {"uniform": [1, 9]}, "downlinks.transmitter_bias_ns": {"uniform": [10, 100]}}

    def studied(trials):
        with pytest.warns(igps_sim.InputWarning, match="downlinks.noise_ns is varied, but has no effect"):
            return igps_sim.run_study(with_study(scenario(*BIASED), trials=trials, draw=draw), tmp_path, report=False)

    assert "too few trials to rank the drawn keys. At least 40 are needed" in studied(5)._repr_html_()
    result = studied(40)
    assert "downlinks.transmitter_bias_ns</code> matters most" in result._repr_html_()
    low, high = result["cases"][0]["filters"]["Receivers"]["sensitivity"]["keys"][0]["ends"]
    assert (low["value"], high["value"]) == (19, 91)
    # A trial's error at 95 % is the largest of 11 Gaussian sizes, whose mean is 1.92 σ.
    assert high["error_ns"] == pytest.approx(1.92 * 91, abs=np.ptp(high["interval"]))
    assert result.figure("tornado").axes[0].get_yticklabels()[0].get_text() == "Downlink transmitter bias (ns)"


def test_figures_are_also_written_as_svg_or_pdf_and_are_the_same_each_time(tmp_path):
    (tmp_path / "tiny.yaml").write_text(
        "{duration_hours: 0.1, constellation: {planes: 1}, stations: 0, onboard_gnss: {share: 1}, "
        "study: {method: covariance, cases: {'=$a$ <b>': {}}}}"
    )
    files = []
    for name in ("svg", "svg", "PDF"):
        assert simulate_command(tmp_path / "tiny.yaml", "--out", tmp_path / "out", "--figures", name).exit_code == 0
        assert {each.suffix for each in (tmp_path / "out/figures").iterdir()} == {".png", f".{name.lower()}"}
        files.append((tmp_path / f"out/figures/key_1.{name.lower()}").read_bytes())
    assert files[0] == files[1]
    assert ElementTree.fromstring(files[0]).tag.endswith("svg")
    assert files[2].startswith(b"%PDF")
    assert not re.search("(?m)(^|,)=", (tmp_path / "out/cases.csv").read_text("utf-8"))
    for words, message in (
        (["jpg"], "Choose png, svg or pdf"),
        (["svg", "--no-report"], "the report is turned off. Turn it on"),
    ):
        result = simulate_command(PAPER, "--figures", *words)
        assert (result.exit_code, message in result.stderr) == (2, True)
