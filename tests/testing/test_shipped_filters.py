"""The built-in filters and scenarios/my_filter.py go through every check."""

import numpy as np
import pytest
from hypothesis import example, given, settings

import igps_sim
from igps_sim.scoring.integrity import measured_satellites
from igps_sim.testing import check_filter, parametrize_with_checks, strategies
from tests.helpers import FILTERS, ROOT

MY_FILTER = f"{ROOT / 'scenarios/my_filter.py'}:MyFilter"

# Each of these is strict: once a filter passes the check, its line must go.
KNOWN_FAILURES = {
    "paper": {
        "consistent": "It ignores hardware biases, so its σ is too small.",
        "recovers_from_outlier": "It has no test for outliers, and takes one as a measurement.",
    },
    MY_FILTER: {
        "offset_independent": "A pass moves the estimates by 12 ns at most, so the start is forgotten too slowly.",
        "converges": "A pass moves the estimates by 12 ns at most, so a far start is never reached.",
        "consistent": "Its σ is a constant that suits only the paper's system.",
        "recovers_from_outlier": "Least squares passes an outlier on to the estimates.",
    },
}

few = settings(max_examples=settings().max_examples // 8)


@parametrize_with_checks([*FILTERS, MY_FILTER], expected_failed_checks=KNOWN_FAILURES.get)
def test_a_shipped_filter_passes(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", FILTERS)
@few
@given(strategies.scenarios(planes=2, duration_hours=2, adjustments=False))
def test_labels_and_a_common_offset_do_not_matter_on_a_drawn_system(name, scenario):
    for result in check_filter(name, checks=["label_independent", "offset_independent"], scenario=scenario):
        assert result.passed, result.detail


@settings(max_examples=settings().max_examples // 2)
@given(strategies.scenarios(duration_hours=2))
def test_calibrating_is_accurate_and_within_its_sigma_on_a_drawn_system(scenario):
    run = igps_sim.run(igps_sim.load_scenario(scenario, {"filters": "calibrating"}))
    estimates = run.estimates["calibrating"]
    sigmas = np.abs(estimates.bias_ns - run.truth.signal_ns) / estimates.sigma_ns
    counted = estimates.usable & measured_satellites(run.observations, run.truth)
    assert sigmas[counted].max() < 6.0  # passed by chance twice in a billion
    # Unusable estimates count here. At worst a run holds one independent error, which passes 4.5σ once in 150,000.
    assert run.metrics["calibrating"].signal_error_2sigma_ns < 4.5 * igps_sim.error_bound(scenario).bound_2sigma_ns


PRECISE_DOWNLINKS = {
    "duration_hours": 4,
    "step_s": 60,
    "settling_hours": 2,
    "seed": 412,
    "constellation": {"pattern": "star", "planes": 1, "slots": 7, "altitude_km": 1100},
    "clocks": {"adjustments": {"enabled": False}, "overrides": {"1": {"type": "maser"}}},
    "stations": 7,
    "downlinks": {"noise_ns": 60, "transmitter_bias_ns": 4.5, "multipath_ns": 2.5},
}


@few
@example(igps_sim.load_scenario(None, PRECISE_DOWNLINKS))
@given(strategies.scenarios(duration_hours=2, adjustments=False))
def test_calibrating_keeps_healthy_satellites_usable_on_a_drawn_system(scenario):
    run = igps_sim.run(igps_sim.load_scenario(scenario, {"filters": "calibrating"}))
    assert run.metrics["calibrating"].usable_share >= 0.95
