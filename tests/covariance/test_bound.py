"""The bound, against closed forms and a plain dense filter."""

import numpy as np
import pytest

import igps_sim
from estimator.support import limits
from igps_sim.clocks.stations import station_wander
from igps_sim.covariance.analysis import Analysis, refine
from igps_sim.covariance.clocks import station_time
from igps_sim.covariance.system import Nodes
from igps_sim.geometry.layout import geometry_of
from igps_sim.scenario.inputs import Inputs
from tests.helpers import NO_ERRORS, SMALL, scenario, world
from tests.oracles.dense_covariance import PERFECT_GROUND_TIME, dense_variances_ns2

STILL = {
    "clocks": {
        **dict.fromkeys(["white_adev_1s", "flicker_adev", "random_walk_adev_1000s"], 0),
        **dict.fromkeys(["frequency_offset", "drift_per_day"], 0),
        "adjustments": {"enabled": False},
    }
}
ALONE = {
    "duration_hours": 6,
    "constellation": {"planes": 1, "slots": 1},
    "stations": 0,
    "onboard_gnss": {"share": 1, "noise_ns": 0, "wander_ns": 0, "bias_ns": 0},
    "filters": "calibrating",
}
TEN = {
    "duration_hours": 6,
    "step_s": 60,
    "constellation": {"planes": 2, "slots": 5, "altitude_km": 2500, "node_spacing_deg": 30},
    "stations": 4,
    "filters": "calibrating",
}
DENIED = {"faults.gnss_denials": [{"start_hours": 2}]}


def variances(*overrides):
    bound = igps_sim.error_bound(scenario(*overrides))
    return bound.time_s, (bound.by_time_2sigma_ns / 2.0) ** 2


def test_a_constant_is_averaged_down_to_the_biases_that_hide_it():
    given = {"onboard_gnss.noise_ns": 50, "onboard_gnss.bias_ns": 3, "downlinks.transmitter_bias_ns": 4}
    time_s, found_ns2 = variances(ALONE, NO_ERRORS, STILL, given, {"duration_hours": 0.3})
    measured_ns2 = 3.0**2 + 50.0**2 / (time_s / 10.0 + 1.0)
    assert found_ns2 == pytest.approx(4.0**2 + 1.0 / (1.0 / 1000.0**2 + 1.0 / measured_ns2), rel=1e-6)


@pytest.mark.parametrize("adev", [1e-11, 1e-10, 1e-9])
def test_white_frequency_noise_reaches_the_steady_state_of_the_riccati_equation(adev):
    _, found_ns2 = variances(ALONE, NO_ERRORS, STILL, {"clocks.white_adev_1s": adev, "onboard_gnss.noise_ns": 1})
    q_ns2 = (1e9 * adev) ** 2 * 10.0
    assert found_ns2[-2] == pytest.approx((np.sqrt(q_ns2**2 + 4.0 * q_ns2) - q_ns2) / 2.0, rel=0.02)


def test_a_denial_lets_random_walk_frequency_grow_as_the_cube_of_time():
    time_s, found_ns2 = variances(ALONE, NO_ERRORS, STILL, DENIED, {"clocks.random_walk_adev_1000s": 1e-12})
    density, spacing_s = 3.0 * 1e-3**2 / 1000.0, time_s[1]
    assert found_ns2[time_s < 7200].max() < 1e-3
    assert 4 * 3600.0 < (3.0 * found_ns2[-1] / density) ** (1 / 3) < 4 * 3600.0 + 1.5 * spacing_s


def test_steps_that_nothing_has_measured_add_up():
    steps = {"clocks.adjustments": {"interval_hours": 0.1, "residual_bias_ns": 300, "residual_frequency": 0}}
    steps |= {"clocks.adjustments.enabled": True}
    time_s, found_ns2 = variances(ALONE, NO_ERRORS, STILL, DENIED, steps)
    # A step goes from one residual to the next. About 1,400 are drawn, and neighbours share one: 4σ is 19 %.
    assert found_ns2[-2] == pytest.approx(2.0 * 300.0**2 * (time_s[-2] - 7200.0) / 360.0, rel=0.19)


def test_with_perfect_links_multipath_averages_over_passes_and_calibration_stays():
    given = [TEN, NO_ERRORS, STILL, {"constellation": {"planes": 1, "slots": 11}, "stations": ["Svalbard"]}]
    given += [{"stations.0.calibrated": True, "ground.calibration_ns": 3, "downlinks.multipath_ns": 25}]
    given += [{"clocks.initial_bias_ns": 1e4, "downlinks.troposphere_zenith_ns": 0}]
    time_s, found_ns2 = variances(*given)
    passes = world(*given)[1].passes
    begun, ended = (np.sum(each <= time_s[:, None], axis=1)[20:] for each in (passes.start_s, passes.ready_epoch * 60))
    assert ended[-1] > 30
    assert np.all(found_ns2[20:] > 0.999 * (3.0**2 + 25.0**2 / begun))
    assert np.all(found_ns2[20:] < 1.001 * (3.0**2 + 25.0**2 / ended))


def test_the_stations_time_error_agrees_with_the_design_figure_that_filters_are_told():
    ground, nodes = scenario().ground, Nodes(4321, 10.0, 60)
    process = station_time(ground, "rubidium", np.ones(nodes.epochs, bool), nodes)
    covariance, found_ns2 = sum(process.priors.values()), []
    for node in range(1, len(nodes)):
        covariance = process.transition[node] @ covariance @ process.transition[node].T
        covariance = covariance + sum(each[node] for each in process.noises.values())
        found_ns2.append(covariance[0, 0])
    assert np.sqrt(np.mean(found_ns2[17:])) == pytest.approx(station_wander(ground, 10, 10800, 43200).rms_ns, rel=0.02)


SYSTEMS = {
    "outage": {"faults.station_outages": [{"start_hours": 2, "duration_hours": 2}], "downlinks.ionosphere_mean_ns": 15},
    "bad links with UWP": {
        "crosslinks": {"uwp": True, "in_plane_systematic_ns": 60, "cross_plane_systematic_ns": 100},
        "ephemeris.error_m": 60,
    },
    "bad links in turn": {
        "crosslinks": {"interval_s": 240, "in_plane_systematic_ns": 60, "cross_plane_systematic_ns": 100},
        "clocks": {"flicker_adev": 1e-11, "adjustments": {"enabled": False}},
    },
    "denial on board": {
        "stations": 0,
        "onboard_gnss.share": 0.3,
        "downlinks.transmitter_bias_ns": 1,
        "crosslinks.hardware_bias_ns": 1,
        "faults.gnss_denials": [{"start_hours": 3, "duration_hours": 2}],
    },
    "medium orbit": {
        "constellation": {"pattern": "delta", "planes": 2, "slots": 4, "inclination_deg": 55, "altitude_km": 21500},
        "clocks": {"flicker_adev": 2e-14, "random_walk_adev_1000s": 1e-14},
    },
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_it_agrees_with_a_dense_filter_that_is_updated_at_every_epoch(name):
    given = scenario(TEN, PERFECT_GROUND_TIME, SYSTEMS[name])
    bound, dense_ns2 = igps_sim.error_bound(given), dense_variances_ns2(given)
    assert bound.bound_2sigma_ns == pytest.approx(2.0 * np.sqrt(dense_ns2[given.first_scored_epoch :].mean()), rel=0.02)
    ratio = bound.by_time_2sigma_ns / 2.0 / np.sqrt(dense_ns2[(bound.time_s // 60).astype(int)])
    assert np.abs(ratio[len(ratio) // 4 :] - 1.0).max() < 0.15


NOISY = {
    "duration_hours": 3,
    "clocks": {"type": "tcxo", "adjustments": {"enabled": False}},
    "crosslinks": {"hardware_bias_ns": 1, "in_plane_noise_ns": 0.3, "in_plane_systematic_ns": 0.3},
    "downlinks": {"noise_ns": 3, "transmitter_bias_ns": 1, "multipath_ns": 0.5, "ionosphere_ns": 0.2},
    "ephemeris.error_m": 0.3,
    "ground.bias_ns": 3,
}
TWO_ATOMIC = {"clocks.overrides": {1: {"type": "rubidium"}, 7: {"type": "rubidium"}}}
NOISY_SYSTEMS = {
    "good downlinks": {"step_s": 30},
    "no links": {"constellation": {"planes": 1, "slots": 3, "altitude_km": 2500}, "step_s": 30},
    "contacts briefer than the nodes' spacing": {
        "constellation": {"pattern": "star", "planes": 3, "slots": 7, "altitude_km": 730, "inclination_deg": 83},
        "step_s": 30,
        "stations": 0,
        "onboard_gnss.share": 0.5,
    },
    "mixed, in holdover": TWO_ATOMIC | DENIED | {"stations": 0, "onboard_gnss.share": 0.3},
}


@pytest.mark.parametrize("name", NOISY_SYSTEMS)
def test_with_noisy_clocks_it_is_refined_until_it_agrees_with_a_dense_filter(name):
    given = scenario(TEN, PERFECT_GROUND_TIME, NOISY, NOISY_SYSTEMS[name])
    dense_ns = 2.0 * np.sqrt(dense_variances_ns2(given)[given.first_scored_epoch :].mean())
    bound = igps_sim.error_bound(given)
    assert bound.resolved
    assert bound.bound_2sigma_ns == pytest.approx(dense_ns, rel=0.05)


def test_a_bound_that_cannot_be_refined_in_time_says_so():
    given = scenario(TEN, NOISY)
    analysis = Analysis(given, geometry_of(given, Inputs()), Inputs(), Nodes(given.epochs, 60.0, 5))
    bound = refine(analysis, analysis.solve(), most_operations=0).bound
    assert not bound.resolved
    assert "UNRESOLVED" in bound.left_out[0]
    assert bound.bound_2sigma_ns > 1.05 * igps_sim.error_bound(given).bound_2sigma_ns


def test_every_spelling_of_a_fleet_has_one_bound():
    steered = {"duration_hours": 1, "clocks.adjustments.enabled": True, "crosslinks.interval_s": 120}
    crystals = {sv: {"type": "tcxo"} for sv in (2, 3, 4, 5, 6, 8, 9, 10)}
    spellings = (TWO_ATOMIC, {"clocks.type": "rubidium", "clocks.overrides": crystals})
    one, other = (igps_sim.error_bound(scenario(TEN, NOISY, steered, each)) for each in spellings)
    assert one.bound_2sigma_ns == other.bound_2sigma_ns


def test_changes_of_rate_that_nothing_has_measured_build_up_as_the_cube_of_time():
    steering = {"enabled": True, "interval_hours": 0.1, "residual_bias_ns": 0, "residual_frequency": 1e-10}
    time_s, found_ns2 = variances(ALONE, NO_ERRORS, STILL, DENIED, {"clocks.adjustments": steering})
    # Each change goes from one residual to the next: a random walk of density 2σ² / interval. 4σ is as above.
    assert found_ns2[-2] == pytest.approx(2.0 * 0.1**2 / 360.0 * (time_s[-2] - 7200.0) ** 3 / 3.0, rel=0.19)


def test_it_does_not_change_with_the_seed_and_says_what_it_leaves_out():
    plain = igps_sim.error_bound(scenario(TEN))
    faulty = igps_sim.error_bound(scenario(TEN, {"seed": 7, "faults.downlink_outliers.fraction": 0.1}))
    assert (faulty.bound_2sigma_ns, plain.left_out) == (plain.bound_2sigma_ns, ())
    assert "outliers" in faulty.left_out[0]
    brief = {"faults.satellite_cutoffs": [{"sv": 1, "start_hours": 2, "duration_hours": 0.1}]}
    assert "only roughly" in igps_sim.error_bound(scenario(TEN, brief)).left_out[0]
    keys = {"faults.anomalies": {"part": "clock", "step_ns": 5}, "crosslinks.between_epochs": True}
    anomalies, tags = igps_sim.error_bound(scenario(TEN, keys)).left_out
    assert "anomalies" in anomalies
    assert "between epochs" in tags


def test_what_it_cannot_take_is_refused(monkeypatch):
    with pytest.raises(igps_sim.InputError, match="takes a Scenario"):
        igps_sim.error_bound("paper.yaml")
    with pytest.raises(igps_sim.InputError, match="`study` section"):
        igps_sim.error_bound(scenario({"study": {}}))
    monkeypatch.setattr(limits, "FILTER_STATES", 100)
    with pytest.raises(igps_sim.InputError, match="the covariance analysis needs"):
        igps_sim.error_bound(scenario(SMALL, {"filters": "paper"}))
