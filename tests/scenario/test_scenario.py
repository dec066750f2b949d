import numpy as np
import pytest

from igps_sim import InputError, InputWarning, Scenario, load_scenario
from igps_sim.clocks.satellites import oscillator_of
from igps_sim.preflight import check_scenario
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.loading import parse_assignments, stored_text
from igps_sim.study.plan import plan_study
from tests.helpers import PAPER, ROOT


@pytest.fixture
def load(tmp_path):
    def loaded(text, *assignments):
        (tmp_path / "s.yaml").write_text(text, "utf-8")
        scenario = load_scenario(tmp_path / "s.yaml", parse_assignments(assignments))
        plan_study(scenario) if scenario.study else check_scenario(scenario, Inputs())
        return scenario

    return loaded


def test_the_papers_scenario_is_the_defaults(load):
    assert load_scenario(PAPER) == load("") == load("# nothing\ncrosslinks:\n") == Scenario()


@pytest.mark.parametrize("path", sorted((ROOT / "scenarios").glob("*.yaml")), ids=lambda path: path.name)
def test_shipped_scenarios_are_valid(path):
    scenario = load_scenario(path)
    has_cases = scenario.study and not scenario.study.solve
    assert len(plan_study(scenario).cases) > 1 if has_cases else check_scenario(scenario, Inputs()).orbits


def test_values_are_read_as_meant(load):
    scenario = load(
        "start: 2011-12-16 13:49:19 -07:00\nseed: 010\nclocks: {flicker_adev: "
        "1e-11}\ndownlinks: {noise_ns: 6e2, phase: Yes}\n"
        "ground: {clock: MASER}\nfilters: Paper\nstations:\n"
        "  - &site {name: NO, latitude_deg: 60, longitude_deg: 10}\n  - {<<: *site, name: "
        "1e3}\n  - {<<: *site, name: 007}\n  - guam\n"
    )
    assert (scenario.start, scenario.seed, scenario.clocks.flicker_adev) == ("2011-12-16T20:49:19Z", 10, 1e-11)
    assert (scenario.downlinks.noise_ns, scenario.downlinks.phase, scenario.ground.clock) == (600, True, "maser")
    assert [station.name for station in scenario.stations] == ["NO", "1e3", "007", "Guam"]
    assert load(stored_text(scenario, Inputs())) == scenario


def test_dotted_keys_reach_into_defaults_and_lists(load):
    scenario = load(
        "",
        "stations=3",
        "stations.rota.calibrated=true",
        "clocks.overrides.18.flicker_adev=1e-11",
        "filters.paper.options.process_noise_ns2=4",
        "crosslinks={uwp: true}",
    )
    assert [station.calibrated for station in scenario.stations] == [True, False, True]
    assert list(scenario.clocks.overrides) == ["80", "18"]
    assert (scenario.filters[0].options, scenario.crosslinks.uwp) == ({"process_noise_ns2": 4}, True)
    assert load("", "study.sweep.downlinks.noise_ns=[1, 2]").study.sweep == {"downlinks.noise_ns": [1, 2]}
    assert load_scenario(None, {"seed": np.int64(4), "study.sweep": {"stations": np.arange(1, 3)}}).study.sweep == {
        "stations": [1, 2]
    }


def test_paths_are_relative_to_the_file_or_in_overrides_to_here(tmp_path, monkeypatch):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/s.yaml").write_text(
        "constellation: {elements: a.txt}\nfilters: ['f.py:F']\nstudy: {sweep: {clocks.record: [r.txt]}}"
    )
    monkeypatch.chdir(tmp_path)
    scenario = load_scenario("sub/s.yaml")
    assert (scenario.constellation.elements, scenario.filters[0].name) == (
        str(tmp_path / "sub/a.txt"),
        f"{tmp_path / 'sub/f.py'}:F",
    )
    assert scenario.study.sweep["clocks.record"] == [str(tmp_path / "sub/r.txt")]
    assert load_scenario(
        "sub/s.yaml", parse_assignments(["constellation.elements=b #1.txt"])
    ).constellation.elements == str(tmp_path / "b #1.txt")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "seed: 1\ndownlinks:\n  noise_sn: 3",
            r"s.yaml, line 3: downlinks.noise_sn: unknown key. Did you mean 'noise_ns'",
        ),
        ("stations: [{name: A, latitude: 1, longitude_deg: 2}]", "Did you mean 'latitude_deg'"),
        ("clocks: {overrides: {80: {flicker: 1e-11}}}", "Did you mean 'flicker_adev'"),
        ("seed: 1\nseed: 2", "line 2: the key 'seed' is already given on line 1"),
        ("duration_hours: .nan", "finite"),
        ("duration_hours: nan", "duration_hours: must be a finite number"),
        ("duration_hours: 1e999", "finite"),
        ("duration_hours: -1", "duration_hours: must be greater"),
        ("duration_hours: 25,5", "duration_hours: must be a valid number"),
        ("duration_hours: true", "true or false"),
        ("duration_hours: 1e9", "less than or equal to 1440"),
        ("settling_hours: 30", "nothing to score"),
        ("start: 01/02/2012", "day or the month first"),
        ("stations: [Bolder]", "Did you mean 'Boulder'"),
        ("stations: [Guam, guam]", "appears twice"),
        ("stations: 99", "from 0 to 32"),
        ("filters: [calibration]", "Did you mean 'calibrating'"),
        ("filters: [{name: paper, options: {process_noise: 1}}]", "Did you mean 'process_noise_ns2'"),
        ("filters: ['gone.py:F']", "gone.py: no such file"),
        ("faults: {gps_losses: {station: Bolder}}", "faults.gps_losses.0.station.*Did you mean 'Boulder'"),
        ("faults: {satellite_cutoffs: {sv: 999}}", "there is no '999'"),
        ("assumptions: {pass_error: 3}", "Did you mean 'pass_error_ns'"),
        ("assumptions: {pass_error_ns: -3}", "pass_error_ns"),
        ("clocks: {flicker_adev: 1e-11, adev_points: {10: 1e-12}}", "no effect"),
        ("format_version: 2", "Upgrade"),
        ("a:\n\tb: 1", "line 2: not valid YAML"),
        ("- 1", "expected keys"),
        ("seed: 1\n---\nseed: 2", "second document"),
        ("seed: !!python/object/apply:os.getpid []", "tags"),
        ("constellation: {planes: 100, slots: 100}", "limit of 2,000"),
        ("{duration_hours: 1400, constellation: {planes: 30, slots: 30}}", "satellite epochs"),
        ("{filters: smoothed, constellation: {planes: 30, slots: 40}}", "states, and the limit is 16,000"),
        ("{duration_hours: 1000, filters: smoothed}", "smoothing this run needs"),
        ("study: {trials: 1e9}", "1000000"),
        ("study: {sweep: {downlinks.nois_ns: [1]}}", "Did you mean 'noise_ns'"),
        ("study: {sweep: {downlinks.noise_ns: [1, -1]}}", "case 1: downlinks.noise_ns"),
        ("study: {sweep: {faults.station_outages.0.duration_hours: [1]}}", "no item '0'"),
        ("study: {sweep: {trial: [1]}}", "cannot be varied"),
        ("study: {sweep: {seed: [1]}, cases: {a: {seed: 2}}}", "two ways"),
        ("study: {draw: {downlinks.noise_ns: {normal: [10, 100]}}}", "drawing downlinks.noise_ns = -"),
        ("study: {draw: {downlinks.noise_ns: {uniform: [9, 1]}}}", "lowest, highest"),
        ("a: " + "[" * 5000, "nested deeper"),
        (
            "a0: &a0 [1, 2]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9)),
            "aliases included",
        ),
        ("a: &a 1\nb: [" + "*a, " * 300 + "]", "more aliases"),
        ("a: &a [*a]", "must come after the end of the value that has this anchor"),
        ("#" * 300_000, "larger than the limit"),
    ],
    ids=lambda value: value[:30],
)
def test_faults_are_named(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    "text",
    [
        "clocks: {overrides: {999: {flicker_adev: 0}}}",
        "faults: {station_outages: {start_hours: 99}}",
        "constellation: {phasing: 3}",
    ],
)
def test_a_key_with_no_effect_gets_a_warning(load, text):
    with pytest.warns(InputWarning, match="no effect"):
        load(text)


def test_an_override_leaves_sv_80_unstable_and_otherwise_follows_the_fleet(load):
    clocks = load("clocks: {adev_points: {10: 3e-11, 1000: 3e-12}, overrides: {62: {flicker_adev: 1e-11}}}").clocks
    assert clocks.overrides["80"] == Scenario().clocks.overrides["80"]
    assert oscillator_of(clocks, "62", 10.0, Inputs()).white_adev_1s == pytest.approx(3e-11 * np.sqrt(10), rel=0.01)
    for text in ("{}", "{80: null, 62: {}}"):
        typical = load(stored_text(load(f"clocks: {{overrides: {text}}}"), Inputs())).clocks
        assert oscillator_of(typical, "80", 10.0, Inputs()) is typical
