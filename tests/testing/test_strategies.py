"""Drawn scenarios are valid and observable, follow their arguments, and shrink."""

import re
import shutil

import pytest
from hypothesis import Phase, find, given, settings
from hypothesis import strategies as st

import igps_sim
from igps_sim import InputError
from igps_sim.scenario.faults import Faults
from igps_sim.testing import check_filter, strategies
from igps_sim.testing.bench import scenario_text
from tests.helpers import ROOT, scenario

FAULTS = ["clock_step", "station_outage", "satellite_cutoff", "link_failure", "outliers"]
shrinking = settings(max_examples=200, phases=[Phase.generate, Phase.shrink])


@settings(max_examples=settings().max_examples // 2)
@given(strategies.scenarios())
def test_the_best_filter_could_meet_the_requirement_on_any_default_draw(drawn):
    assert igps_sim.error_bound(drawn).bound_2sigma_ns < drawn.requirement_ns
    assert drawn.faults == Faults()


@pytest.mark.filterwarnings("ignore::estimator.InputWarning")
@given(
    strategies.scenarios(
        slots=st.integers(1, 8),
        stations=st.integers(0, 3),
        onboard_share=st.sampled_from([0.0, 0.5]),
        duration_hours=1,
        clocks=st.sampled_from(["tcxo", "rubidium"]),
        link_interval_s=st.sampled_from([20, 45, 600]),
        faults=FAULTS,
        observable=False,
    )
)
def test_any_draw_runs_and_is_printed_in_full(tmp_path_factory, drawn):
    assert igps_sim.run(igps_sim.load_scenario(drawn, {"filters": "paper"})).metrics
    path = tmp_path_factory.mktemp("drawn") / "scenario.yaml"
    path.write_text(scenario_text(drawn), "utf-8")
    assert igps_sim.load_scenario(path) == drawn


@pytest.mark.parametrize(
    "keys", [{}, {"clocks.overrides": {}}, {"clocks": {"type": "tcxo", "flicker_adev": 2e-12}}, {"stations": ["Guam"]}]
)
def test_a_printed_scenario_keeps_values_whose_defaults_depend_on_other_keys(keys, tmp_path):
    (tmp_path / "scenario.yaml").write_text(scenario_text(scenario(keys)), "utf-8")
    assert igps_sim.load_scenario(tmp_path / "scenario.yaml").model_dump() == scenario(keys).model_dump()


@settings(max_examples=5)
@given(strategies.scenarios(planes=2, slots=6, stations=0, onboard_share=0.1, clocks="csac", link_interval_s=120))
def test_fixed_arguments_are_followed(drawn):
    assert (drawn.constellation.planes, drawn.constellation.slots, drawn.stations) == (2, 6, [])
    assert (drawn.clocks.type, drawn.clocks.overrides, drawn.link_turns * drawn.step_s) == ("csac", {}, 120)


def test_an_unobservable_system_is_drawn_only_on_request():
    sparse = {"planes": 3, "slots": 8, "stations": 1, "duration_hours": 2}

    def unbounded(drawn):
        return igps_sim.error_bound(drawn).bound_2sigma_ns > drawn.requirement_ns

    found = find(
        strategies.scenarios(**sparse, observable=False),
        unbounded,
        settings=settings(shrinking, phases=[Phase.generate]),
    )
    assert not strategies._is_observable(found)


def test_a_counterexample_shrinks_to_the_smallest_system_with_only_the_fault_that_matters():
    drawn = find(strategies.scenarios(faults=FAULTS), lambda each: each.faults.link_failures, settings=shrinking)
    assert (drawn.constellation.planes, drawn.constellation.slots, len(drawn.stations)) == (1, 4, 3)
    assert drawn.duration_hours == 2
    assert drawn.faults == Faults(link_failures=drawn.faults.link_failures)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"faults": ["clock_steps"]}, "Did you mean 'clock_step'"),
        ({"faults": True}, "give a list"),
        ({"stations": 0}, "nothing is observable"),
        ({"clocks": ["ocxo", "csac"]}, "st.sampled_from"),
        ({"planes": 0}, "constellation.planes"),
        ({"clocks": "quartz"}, "clocks.type"),
        ({"initial_bias_ns": None}, "clocks.initial_bias_ns"),
        ({"onboard_share": None}, "onboard_gnss.share"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        find(strategies.scenarios(**arguments), lambda each: True)


def test_the_guides_counterexample_is_found_and_its_fix_works(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios")
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/guide_filter.md").read_text("utf-8")
    test, fix = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:2]
    (tmp_path / "fixed.py").write_text(fix, "utf-8")

    def run(code):
        names = {}
        exec(code, names)
        names["test_a_common_offset_does_not_matter"]()

    with pytest.raises(AssertionError) as failure:
        run(test)
    expected, found, text = str(failure.value).splitlines()[:3]
    for line in (expected, found, text.partition(", filters")[0]):
        assert line in " ".join(page.split())
    run(test.replace("scenarios/my_filter.py:MyFilter", "fixed.py:FixedFilter"))
    assert check_filter("fixed.py:FixedFilter", checks="converges")[0].passed
