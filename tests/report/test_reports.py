"""What reports say and show, how they look in a browser, and the same results from Python."""

import json
import os
import re
import shutil
import tomllib
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_hex

import estimator
import igps_sim
from igps_sim.estimation import code_digest
from igps_sim.report.bound import budget_rows
from igps_sim.report.labels import beside, key_label, number, paragraphs, plain_text, setting_text, significant
from igps_sim.report.plots import land_deg
from igps_sim.report.run.findings import run_text, table_rows
from igps_sim.report.study_figures import study_views
from igps_sim.report.study_findings import conclusion, study_text
from igps_sim.report.system import scenario_lines
from igps_sim.report.terminal import print_run
from igps_sim.scenario.inputs import Inputs
from igps_sim.study.statistics import rankings
from tests.helpers import PAPER, ROOT, SMALL, allowing, run, scenario, sets, simulate_command
from tests.study.test_study import ran, use_this_process  # noqa: F401

OUTAGE = {"start_hours": 0.5, "duration_hours": 0.25}
FINE = {
    "stations": 32,
    "downlinks.noise_ns": 0.6,
    "clocks.adjustments.enabled": False,
    "faults.station_outages": OUTAGE,
    "filters": ["smoothed", "calibrating"],
}
STUDY = SMALL | {
    "filters": "paper",
    "requirement_ns": 1,
    "study.trials": 3,
    "study.sweep.crosslinks.in_plane_systematic_ns": [1000, 10],
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    result, folder = run(SMALL, FINE), tmp_path_factory.mktemp("run")
    igps_sim.save(result, folder)
    return SimpleNamespace(run=result, folder=folder, page=(folder / "report.html").read_text("utf-8"))


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    with pytest.MonkeyPatch.context() as patch:
        use_this_process(patch)
        said = simulate_command(PAPER, "--out", folder, *sets(STUDY)).stdout
    return SimpleNamespace(said=said, folder=folder, page=(folder / "report.html").read_text("utf-8"))


class Offset:
    """Truth plus a chosen error. Only a test can build it."""

    def __init__(self, truth_ns, error_ns, sigma_ns=1.0):
        self.bias_ns, self.sigma_ns = truth_ns + error_ns, sigma_ns

    def estimate(self, observations):
        return estimator.Estimates(self.bias_ns, np.broadcast_to(self.sigma_ns, self.bias_ns.shape))


def with_error(saved, error_ns, *overrides, **options):
    return run(SMALL, FINE, {"filters": [Offset(saved.run.truth.signal_ns, error_ns, **options)]}, *overrides)


def test_numbers_keep_their_significant_figures_and_their_side_of_a_limit():
    assert [significant(each) for each in (0.0012345, 0.9996, 27.84, 5096.2, 3e-7)] == [
        "0.00123",
        "1.00",
        "27.8",
        "5,096",
        "3.00e-07",
    ]
    assert [beside(each, 1.0) for each in (1.0004, 0.99996, 1.0, 1.26)] == ["1.0004", "0.99996", "1.00", "1.26"]
    assert number(1 - 2e-6, "user_coverage") == "0.999998"


def test_a_near_miss_does_not_read_as_a_tie(saved):
    ((style, sentence),) = paragraphs(run_text().verdict(with_error(saved, 1.002, {"requirement_ns": 1}), "Offset"))
    assert style == "verdict bad"
    assert re.match(
        r"The `Offset` filter MISSES the 1 ns requirement on the signal error\. .* is 1\.002 ns\.", sentence
    )


def test_a_run_opens_with_its_system_its_verdict_and_its_limits(saved):
    lines = scenario_lines(saved.run.scenario, Inputs(), saved.run)
    assert lines["Fleet"] == "22 satellites in 2 planes, at an altitude of about 780 km."
    assert (lines["Reference"], lines["Faults"]) == ("32 stations, 1 calibrated.", "Station outage from 0.5 to 0.75 h.")
    places = [saved.page.index(text) for text in (lines["Fleet"], "ns requirement", "What limits", "<table", "<img")]
    assert places == sorted(places)
    assert "Results of the <code>calibrating</code> filter" in saved.page  # smoothed is better, but not in real time
    assert "misses any clock adjustment" not in saved.page


def test_a_runs_first_table_is_short_and_only_the_papers_system_cites_the_paper(saved, studied):
    assert saved.page.partition("</table>")[0].count("<tr>") <= 10
    assert "22 satellites in 2 planes" in studied.page
    assert "Pratt" not in saved.page + studied.page


def test_a_verdict_that_users_do_not_share_is_explained_beside_it():
    """An adjustment reaches the estimate at once, and a user's correction a minute later."""
    often = {"clocks.adjustments.interval_hours": 0.25, "clocks.frequency_offset": 1e-9, "requirement_ns": 100}
    truth_ns = run(SMALL, often, {"filters": "paper"}).truth.signal_ns
    found = {}
    for judged in ("signal", "broadcast"):
        result = run(SMALL, often, {"filters": [Offset(truth_ns, 1.0)], "requirement_on": judged})
        found[judged] = paragraphs(run_text().conclusion(result))
    assert [[style for style, _ in each] for each in found.values()] == [
        ["verdict good", "verdict mixed"],
        ["verdict bad"],
    ]
    assert f"is {significant(result.metrics['Offset'].max_broadcast_error_ns)} ns" in found["signal"][1][1]
    assert "misses any clock adjustment" in found["signal"][1][1]


def test_the_terminal_prints_the_conclusion_and_only_the_rows_that_apply(saved, capsys):
    print_run(saved.run)
    table, _, verdicts = capsys.readouterr().out.partition("The `smoothed` filter")
    assert 5 <= len(table.strip().splitlines()) - 2 <= 12
    assert not re.search("Misleading|Steered|Run time", table)
    assert "The `calibrating` filter meets" in verdicts


def test_figures_name_a_key_in_words_with_its_unit(studied):
    keys = ["faults.station_outages.0.duration_hours", "faults.anomalies.0.ramp_ns_per_hour", "onboard_gnss.share"]
    labels = ["Station outage duration (h)", "Anomaly ramp (ns/h)", "On-board GNSS fraction"]
    assert [key_label(each) for each in keys] == labels
    assert setting_text("clocks.adjustments.enabled", False) == "clock adjustments = off"
    result = igps_sim.load(studied.folder)
    assert result.figure().get_supxlabel() == "Crosslink in-plane systematic error (ns)"
    legend = result.figure("exceedance").axes[0].get_legend()
    assert " ".join(legend.get_texts()[0].get_text().split()) == "paper, crosslink in-plane systematic error = 1000 ns"
    assert legend.get_window_extent().x1 <= legend.figure.bbox.x1


def test_the_clocks_line_names_overrides():
    mixed = {"clocks.overrides": {7: {"type": "maser"}, 9: {"type": "maser"}, 3: {"flicker_adev": 1e-9, "told": False}}}
    line = scenario_lines(scenario(SMALL, mixed), Inputs())["Clocks"]
    assert line.endswith(
        "SV 7, 9 each have a hydrogen maser. SV 3 has an oscillator with different parameters. "
        "The filters do not know this in advance."
    )


def test_a_budget_gives_the_requirement_and_each_keys_value_and_marks_the_defaults():
    given = {"constellation.planes": 1, "duration_hours": 0.2, "downlinks.multipath_ns": 7, "clocks.type": "ocxo"}
    budget = igps_sim.error_budget(scenario(SMALL, given, {"stations": 16}))
    values = {key: value for _, key, value, *_ in budget_rows(budget) + budget_rows(budget, minor=True)}
    assert values["downlinks.noise_ns"] == "600 (default)"
    assert (values["downlinks.multipath_ns"], values["clocks.flicker_adev"]) == ("7", "2e-12")
    assert "The requirement is 500 ns" in budget._repr_html_()
    shown, folded = ([float(row[4]) for row in budget_rows(budget, minor)[1:]] for minor in (False, True))
    assert sum(shown + folded) == pytest.approx(100.0, abs=1.0)
    assert max(folded) <= 0.5 < max(shown)


@pytest.mark.parametrize(
    ("axis", "words"), [(0, "common to the whole fleet"), (1, "constant offset"), (None, "changes with time")]
)
def test_the_largest_part_of_the_error_is_named(saved, axis, words):
    shape = saved.run.truth.signal_ns.shape
    error_ns = np.zeros(shape) + np.random.default_rng(1).normal(
        size=[n if axis in (i, None) else 1 for i, n in enumerate(shape)]
    )
    error_ns[200, 0] = 9.0
    (_, part), (_, moment) = paragraphs(run_text().limits(with_error(saved, error_ns)))[:2]
    assert words in part
    assert moment.endswith(f"SV {saved.run.observations.satellites[0]} at 0.556 h, during the station outage.")


def test_the_sections_that_a_scenario_asks_for_give_the_runs_own_numbers(tmp_path):
    asked = {"users": {"positioning": True, "receivers": [{"site": "Boulder"}]}, "time_scale": True}
    result = run(SMALL, asked, {"filters": ["calibrating", "paper"], "ground.bias_ns": 2000})  # so that paper is worse
    igps_sim.save(result, tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    metrics = result.metrics["paper"]
    for sentence in (
        f"`paper` filter, the receiver Boulder keeps time to within {significant(metrics.max_user_time_error_ns)} ns.",
        f"`paper` filter, the signal-in-space range error (SISRE) is {significant(metrics.ranging_error_m)} m rms.",
        "`paper` filter, the Allan deviation of the time scale at",
    ):
        assert sentence in plain_text(page)
    assert re.search(r"Results of the <code>paper</code> filter</h2>\s*<details>.*?<img.*?</details>", page, re.DOTALL)


def test_a_smoother_has_no_broadcast_and_a_fine_pass_has_its_figures(saved):
    rows = {label: cells for label, *cells in table_rows(saved.run)}
    assert rows[""] == ["smoothed", "calibrating"]  # these downlinks are not the paper's
    assert [cell == "–" for cell in rows["Broadcast error, 2σ (ns)"]] == [True, False]
    low_ns, high_ns = map(float, rows["Formal error of a pass (ns)"][0].split("–"))
    assert 0.6 / np.sqrt(900) <= low_ns < min(high_ns, 0.5)
    assert [line.get_label() for line in saved.run.figure("exceedance").axes[0].lines].count("  broadcast") == 1


def test_faults_are_shaded_and_sigma_stays_on_its_axis(saved):
    sigma_ns = np.ones_like(saved.run.truth.signal_ns)
    sigma_ns[200:210] = 5000.0
    result = with_error(saved, 1.0, sigma_ns=sigma_ns)
    for name in ("error", "convergence", "clock"):
        ax = result.figure(name).axes[0]
        assert ax.get_ylim()[1] > 5000.0
        assert (0.5, 0.25) in [(patch.get_x(), patch.get_width()) for patch in ax.patches]


def test_32_stations_can_be_told_apart(saved):
    ax, names = saved.run.figure("residuals").axes[0], saved.run.observations.stations
    assert len({(to_hex(line.get_color()), line.get_marker()) for line in ax.lines}) == 32
    assert set(names) <= {text.get_text() for text in ax.get_legend().get_texts()}


def test_the_coastlines_put_land_where_it_is():
    from matplotlib.path import Path

    places = {(20, 10): True, (-100, 40): True, (135, -25): True, (90, -80): True, (-30, 30): False, (-150, 0): False}
    assert {place: any(Path(each).contains_point(place) for each in land_deg()) for place in places} == places


def test_a_study_that_misses_says_so_and_names_its_best_case(studied):
    table = igps_sim.load(studied.folder).trials.pivot(index="trial", columns="case", values="signal_error_2sigma_ns")
    lead = significant((table[0] - table[1]).mean())
    for text in (studied.said, plain_text(studied.page)):
        assert "The `paper` filter MISSES the 1 ns requirement on the signal error" in text
        assert "in 3 of 3 trials of each of cases 0, 1." in text
        assert re.search(
            rf"the best is case 1 .* better than case 0 .* by {lead} ± .* is statistically significant", text
        )
        assert re.search(rf"-{lead} ± [\d.,]+ \*", text)
    assert re.findall(r'<p class="verdict (\w+)', studied.page) == ["neutral", "bad"]
    assert (studied.folder / "figures/paired.png").exists()


def test_a_drawn_requirement_is_not_quoted_as_fixed(studied):
    summary = igps_sim.load(studied.folder)
    study = scenario(STUDY, {"study.draw.requirement_ns": {"uniform": [1, 9]}}).study
    assert "MISSES the requirement" in plain_text(conclusion(summary, study))
    assert "within the required size, which varies" in plain_text(study_text().size_and_requirement(summary, study))


def test_constant_and_repeated_metrics_get_no_panel(studied):
    summary = igps_sim.load(studied.folder)
    for case in summary["cases"]:
        metrics = case["filters"]["paper"]["metrics"]
        metrics["clock_error_2sigma_ns"] = metrics["signal_error_2sigma_ns"]
    views = study_views(summary, summary.scenario.study)
    titles = " ".join(ax.get_title() for name in ("headline", "key_1") for ax in views[name]().figure.axes)
    assert [each in titles for each in ("Between satellites", "Clock error", "Probability")] == [True, False, False]


def test_among_equal_cases_a_lead_is_rarely_significant_and_a_real_one_is_found():
    generator, crowned = np.random.default_rng(2), {0.0: 0, 3.0: 0}
    for lead_ns in [0.0, 3.0] * 400:
        errors_ns = (
            30.0 + 10.0 * generator.normal(size=8) + generator.normal(size=(5, 8))
        )  # trials scatter far more than cases
        errors_ns[3] -= lead_ns
        (ranking,) = rankings({(case, "f"): each for case, each in enumerate(errors_ns)})
        crowned[lead_ns] += all(each["significant"] for each in ranking["behind"]) and (
            not lead_ns or ranking["case"] == 3
        )
    assert crowned[0.0] <= 0.05 * 400
    assert crowned[3.0] >= 0.95 * 400


def test_results_have_short_reprs_and_a_table_that_keeps_text_as_text(saved, studied):
    result = run(SMALL, {"filters": [{"name": "paper", "label": "<b>"}]})
    held = [
        result,
        result.truth,
        result.estimates,
        result.scenario,
        *map(igps_sim.load, (saved.folder, studied.folder)),
    ]
    assert max(len(repr(each)) for each in held) < 700
    assert "<th>&lt;b&gt;</th>" in result._repr_html_()
    assert significant(result.metrics["<b>"].signal_error_2sigma_ns) in repr(result)


def test_a_saved_run_opens_as_it_was(saved):
    opened, data = igps_sim.load(saved.folder), saved.run.to_xarray()
    assert (opened.metrics, opened.summary()) == (saved.run.metrics, saved.run.summary())
    np.testing.assert_array_equal(opened.estimates["calibrating"].sigma_ns, saved.run.estimates["calibrating"].sigma_ns)
    with xr.open_dataset(saved.folder / "run.nc") as stored:
        xr.testing.assert_equal(stored, data)
        assert all("long_name" in each.attrs for each in stored.variables.values())
        assert (stored.bias_ns.units, stored.elapsed_s.units, stored.bias_ns.dtype.kind) == ("ns", "s", "f")
    assert opened.figure("map")._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(igps_sim.InputError, match=r"summary\.json: no such file"):
        igps_sim.load(saved.folder / "figures")


def test_each_figure_of_a_report_is_one_call(saved, studied):
    for result, folder in ((saved.run, saved.folder), (igps_sim.load(studied.folder), studied.folder)):
        with pytest.raises(igps_sim.InputError, match="Choose from") as refusal:
            result.figure("?")
        offered = str(refusal.value).partition("Choose from: ")[2].rstrip(".").split(", ")
        stored = sorted((folder / "figures").glob("*.png"))
        assert {path.stem for path in stored} <= set(offered)
        assert result.figure(stored[0].stem)._repr_png_() == stored[0].read_bytes()


class Counting:
    def __init__(self, level_ns):
        self.level_ns = level_ns

    def estimate(self, observations):
        self.level_ns += 1e6
        shape = (len(observations.time_s), len(observations.satellites))
        return estimator.Estimates(np.full(shape, self.level_ns), np.ones(shape))


@allowing("no calibrated station")
def test_a_filter_object_starts_each_trial_afresh_and_is_part_of_the_study(tmp_path, ran):  # noqa: F811
    def study(level_ns):
        given = scenario(SMALL, {"filters": [Counting(level_ns)], "study.trials": 2})
        return igps_sim.run_study(given, tmp_path, report=False)

    assert study(0.0).trials.signal_error_2sigma_ns.tolist() == pytest.approx([2e6, 2e6], rel=0.01)
    assert json.loads(json.dumps(study(0.0))) == igps_sim.load(tmp_path)
    assert len(ran) == 2
    with pytest.raises(igps_sim.InputError, match="filter Counting has changed"):
        study(1.0)
    assert (
        "was given as a Python object"
        in simulate_command(tmp_path / "scenario.yaml", "--out", tmp_path / "again").stderr
    )
    for bad, message in (({"filters": [Counting]}, "not its class"), ({"study.sweep.filters": [Counting(0)]}, "YAML")):
        with pytest.raises(igps_sim.InputError, match=message):
            scenario(bad)


def test_a_class_that_a_script_defines_again_is_the_same_filter_until_it_is_edited():
    def digest(answer):
        script = {"__name__": "__main__"}
        exec(f"class Mine:\n def estimate(self, observations): return {answer}", script)
        return code_digest(scenario({"filters": [script["Mine"]()]}).filters[0])

    assert digest(1) == digest(1) != digest(2)


def test_the_console_commands_start(capsys):
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["scripts"]
    for name, word in (("igps-sim", "SCENARIO"), ("igps-estimate", "--calibrated")):
        module, _, command = scripts[name].partition(":")
        getattr(import_module(module), command)(["--help"], standalone_mode=False)
        assert word in capsys.readouterr().out


LAYOUT = """
document.querySelectorAll("details").forEach(each => each.open = true);
const width = document.documentElement.clientWidth, all = query => [...document.querySelectorAll(query)];
const beyond = each => each.getBoundingClientRect().right > width + 1 || each.scrollWidth > each.clientWidth + 1;
return {
    width: window.innerWidth,
    overflow: document.documentElement.scrollWidth > width,
    broken_images: all("img").filter(each => !each.naturalWidth).length,
    numbers: all("td[data-heading]").length > 0,
    hidden_numbers: all(arguments[0]).filter(beyond).map(each => each.textContent),
};
"""


def test_pages_fit_a_desktop_and_a_phone_in_a_real_browser(saved, studied, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not (browser and (driver := shutil.which("chromedriver"))):
        pytest.skip("Chromium and chromedriver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = browser
    flags = "headless disable-gpu disable-quic disable-sync disable-background-networking disable-component-update"
    for flag in [*flags.split(), f"user-data-dir={tmp_path}", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        # On a desktop, the table of every metric scrolls sideways in its own box.
        for width, cells in ((1280, "body > .scroll td[data-heading]"), (360, "td[data-heading]")):
            screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
            chrome.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
            for folder in (saved.folder, studied.folder):
                chrome.get((folder / "report.html").as_uri())
                found = chrome.execute_script(LAYOUT, cells)
                assert found == {
                    "width": width,
                    "overflow": False,
                    "broken_images": 0,
                    "numbers": True,
                    "hidden_numbers": [],
                }
