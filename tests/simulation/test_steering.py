"""Logged adjustments and closed-loop steering, against closed forms and against a loop that is closed step by step."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import igps_sim
from estimator import Estimates, InputError, InputWarning, LiveEstimator, estimate, read_observations
from igps_sim.scenario.clocks import Steering
from igps_sim.simulation.steering import commanded_phase_ns, steering_commands
from igps_sim.study.plan import plan_study
from tests import synthetic
from tests.helpers import SMALL, allowing, rms, rms_bound, run, scenario, world

ONBOARD = {
    "duration_hours": 1,
    "constellation": {"pattern": "delta", "planes": 1, "slots": 8, "inclination_deg": 55, "altitude_km": 1200},
    "clocks.type": "ocxo",
    "clocks.relativity": False,
    "stations": [],
    "onboard_gnss.share": 0.5,
    "filters": ["calibrating"],
}
IN_TURN = {"crosslinks.interval_s": 60, "crosslinks.between_epochs": True, "clocks.adjustments.interval_hours": 0.3}
TOLD = {"clocks.adjustments.told": True}


def steered_ns(free_ns, rate=None, usable=None, **settings):
    """The steered clocks, (epoch, satellite), if a filter knew the free ones exactly. Epochs are 10 s apart."""
    observations = synthetic.observe(free_ns, [])
    known = Estimates(free_ns, np.ones(free_ns.shape), rate_ns_per_s=rate, usable=usable)
    commands = steering_commands(Steering(**settings), observations, known)
    return free_ns + commanded_phase_ns(commands, observations)


def test_time_constant_gives_critical_damping():
    phase_gain, frequency_gain = Steering(interval_s=10, time_constant_s=100).gains
    loop = np.array([[1.0, 10.0], [0.0, 1.0]]) @ np.array([[1.0, 0.0], [-phase_gain, 1.0 - frequency_gain]])
    assert np.linalg.eigvals(loop) == pytest.approx([np.exp(-0.1)] * 2, abs=1e-7)
    assert (phase_gain, frequency_gain) == pytest.approx((9.0559e-4, 0.181269), rel=1e-5)
    assert solve_discrete_lyapunov(loop, np.diag([10.0, 0.0]))[0, 0] == pytest.approx(125.229, rel=1e-5)


@pytest.mark.parametrize(("h", "g2"), [(9.0559e-3, 0.181269), (0.5, 0.4), (1.0, 1.3)])
def test_variance_under_white_frequency_noise_follows_the_closed_form(h, g2):
    free_ns = np.sqrt(10.0) * np.random.default_rng(1).standard_normal((200, 1500)).cumsum(axis=0)
    found_ns = steered_ns(free_ns, np.zeros(free_ns.shape), interval_s=10, phase_gain_per_s=h / 10, frequency_gain=g2)
    expected_ns2 = 10.0 * (g2**2 * (2 - g2) + 2 * h * (1 - g2)) / (g2 * h * (4 - 2 * g2 - h))
    assert rms(found_ns[-1]) == pytest.approx(np.sqrt(expected_ns2), rel=rms_bound(1500))


@pytest.mark.parametrize("delay_s", [0.0, 30.0, 1000.0])
def test_standing_error_under_drift_follows_the_closed_form_at_any_delay(delay_s):
    time_s, drift = 10.0 * np.arange(2001)[:, None], 1e-4
    settings = {"interval_s": 100, "time_constant_s": 400, "delay_s": delay_s}
    g1, g2 = Steering(**settings).gains
    found_ns = steered_ns(500.0 + drift * time_s**2 / 2, drift * time_s, **settings)
    # The prediction over the delay misses the drift's phase, d·delay²/2, and its frequency, d·delay.
    expected_ns = drift * (100.0 * (1 - g2 / 2) / g1 + delay_s**2 / 2 + g2 * delay_s / g1)
    assert found_ns[1900 + int(delay_s / 10), 0] == pytest.approx(expected_ns, rel=1e-6)


@pytest.mark.parametrize("has_rate", [True, False])
def test_loop_runs_on_its_last_usable_estimate_while_a_satellite_is_flagged(has_rate):
    free_ns = 1000.0 + 0.5 * 10.0 * np.arange(600)[:, None]
    usable = (np.arange(600)[:, None] < 25) | (np.arange(600)[:, None] > 300)
    wrong_ns = np.where(usable, 0.0, 1e5)
    rate = np.full(free_ns.shape, 0.5) if has_rate else None
    found_ns = steered_ns(free_ns + wrong_ns, rate, usable, interval_s=100) - wrong_ns
    assert np.abs(found_ns[200:301]).max() < 0.01
    assert np.abs(found_ns[500:]).max() < 0.01


def test_settings_are_refused_exactly_if_a_pole_is_outside_the_unit_circle():
    for h, g2 in np.random.default_rng(2).uniform([-0.5, -0.5], [4.5, 2.5], (200, 2)).tolist():
        settings = {"interval_s": 10, "phase_gain_per_s": h / 10, "frequency_gain": g2}
        if np.abs(np.linalg.eigvals([[1.0 - h, 1.0 - g2], [-h, 1.0 - g2]])).max() < 1.0:
            assert Steering(**settings).gains == (h / 10, g2)
        else:
            with pytest.raises(ValueError, match="unstable, because"):
                Steering(**settings)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"phase_gain_per_s": 0.03, "frequency_gain": 1}, "overcorrects.* is 5, and must be below 4"),
        ({"frequency_gain": 1}, "either time_constant_s, or both"),
        ({"interval_s": 5}, "at least step_s"),
        ({"delay_s": 3600}, "ends before the first command"),
        ({"filter": "calibrate"}, "not among the filters"),
        ({"filter": "smoothed"}, "uses later data cannot steer"),
    ],
)
@allowing("loop needs")
def test_bad_settings_are_refused_with_the_reason(settings, cause):
    with pytest.raises(InputError, match=cause):
        run(ONBOARD, {"clocks.steering": settings, "filters": ["calibrating", "smoothed"]})


def test_slow_loop_warns_that_its_start_is_scored():
    with pytest.warns(InputWarning, match="loop needs about 2.8 h"):
        world(ONBOARD, {"clocks.steering": {"time_constant_s": 1000}})


@pytest.mark.parametrize(("delay_s", "resolution"), [(0, 0.0), (70, 1e-11)])
def test_result_equals_a_loop_that_is_closed_step_by_step_through_the_live_estimator(delay_s, resolution):
    settings = {"interval_s": 50, "time_constant_s": 60, "delay_s": delay_s, "frequency_resolution": resolution}
    _, _, expected = world(ONBOARD, {"clocks.steering": settings})
    _, free, truth = world(ONBOARD, {"clocks.adjustments.enabled": False})
    g1, g2 = (1 - np.exp(-50 / 60)) ** 2 / 50, 1 - np.exp(-100 / 60)
    live = LiveEstimator(assumptions=free.assumptions)
    svs, links = free.satellites, free.crosslinks
    added_ns, added_rate = np.zeros((2, len(svs)))
    waiting, unsent = {}, []  # changes of frequency by their time, and the rows that the estimator has not yet received
    for epoch, time_s in enumerate(free.time_s):
        added_ns += 10.0 * added_rate
        assert truth.signal_ns[epoch] + added_ns == pytest.approx(expected.signal_ns[epoch], abs=0.01)
        crosslinks = [
            {"sv_a": svs[a], "sv_b": svs[b], "kind": "in_plane", "offset_ns": ns + added_ns[a] - added_ns[b]}
            for a, b, ns in zip(links.satellite_a, links.satellite_b, links.offset_ns[epoch], strict=True)
        ]
        fixes = zip(free.onboard.satellite, free.onboard.offset_ns[epoch], strict=True)
        onboard = [{"sv": svs[index], "offset_ns": ns + added_ns[index]} for index, ns in fixes]
        now = live.update(free.start_gps_s + time_s, crosslinks, onboard=onboard, commands=unsent)
        unsent = []
        if epoch and time_s % 50 == 0:
            order = [now.satellites.index(sv) for sv in svs]
            y = now.rate_ns_per_s[order]
            x = now.bias_ns[order] + y * delay_s + sum(u * (time_s + delay_s - at_s) for at_s, u in waiting.items())
            change = -g1 * x - g2 * (y + sum(waiting.values()))
            waiting[time_s + delay_s] = change = np.round(change, 2) if resolution else change
            gps_s = free.start_gps_s + time_s + delay_s
            unsent = [{"time": gps_s, "sv": sv, "rate_ns_per_s": u} for sv, u in zip(svs, change, strict=True)]
        added_rate += waiting.pop(time_s, 0.0)
    assert rms(expected.signal_ns[90:]) < 0.05 * rms(truth.signal_ns[90:])


def test_each_filter_steers_as_well_as_it_estimates_and_the_export_repeats_the_run(tmp_path):
    found = run(SMALL, {"warm_up_hours": 1, "clocks.steering": {"interval_s": 60, "execution_error_frequency": 2e-12}})
    first = found.scenario.first_scored_epoch
    assert found.metrics["calibrating"].steered_error_2sigma_ns == pytest.approx(2 * rms(found.truth.signal_ns[first:]))
    for metrics in found.metrics.values():
        assert metrics.steered_error_2sigma_ns == pytest.approx(metrics.signal_error_2sigma_ns, rel=0.25)
    assert not len(found.truth.adjustments.epoch) and found.observations.commands.time_s.min() == 0.0
    igps_sim.save(found, tmp_path, report=False, export=True)
    again = estimate(read_observations(tmp_path / "observations"), "paper")
    assert again.bias_ns[360:] == pytest.approx(found.estimates["paper"].bias_ns, abs=0.05)


def test_requirement_on_the_steered_error_judges_the_true_signal_time_of_real_time_filters():
    asked = {"requirement_on": "steered", "requirement_ns": 12, "filters": ["smoothed", "calibrating"]}
    found = run(ONBOARD, asked, {"clocks.steering": {"interval_s": 60}, "integrity": {"alert_limit_ns": 500}})
    largest_ns = np.abs(found.truth.signal_ns[90:]).max()
    steering, smoother = found.metrics["calibrating"], found.metrics["smoothed"]
    assert [steering.judged_error_ns, steering.max_steered_error_ns] == pytest.approx([largest_ns] * 2)
    assert steering.meets_requirement == (largest_ns <= 12) and steering.misleading_events == 0
    assert smoother.meets_requirement is None and smoother.steered_error_2sigma_ns is None
    with pytest.raises(InputError, match=r"steered needs clocks\.steering"):
        scenario(asked)
    with pytest.raises(InputError, match="does not cover the steering loop"):
        plan_study(scenario(asked, {"clocks.steering": {}, "study.method": "covariance"}))


def test_logged_adjustments_leave_the_error_and_the_bound_of_clocks_left_alone():
    told, alone = (run(ONBOARD, IN_TURN, each) for each in (TOLD, {"clocks.adjustments.enabled": False}))
    errors_ns = [each.estimates["calibrating"].bias_ns - each.truth.signal_ns for each in (told, alone)]
    assert errors_ns[0] == pytest.approx(errors_ns[1], abs=1e-3)
    assert told.truth.signal_ns == pytest.approx(world(ONBOARD, IN_TURN)[2].signal_ns, abs=1e-6)
    assert len(told.observations.commands.time_s) >= 24
    assert told.metrics["calibrating"].detected_share_above_100ns is None
    bounds_ns = [igps_sim.error_bound(each.scenario).bound_2sigma_ns for each in (told, alone)]
    assert bounds_ns[0] == pytest.approx(bounds_ns[1], rel=1e-9)


def test_log_differs_from_the_executed_adjustments_by_the_stated_errors():
    often = {"clocks.adjustments.interval_hours": 0.05}
    errors = {"clocks.adjustments.execution_error_ns": 30, "clocks.adjustments.execution_error_frequency": 2e-11}
    logged, executed = (world(ONBOARD, often, TOLD, each)[1].commands for each in (errors, {}))
    count = len(logged.time_s)
    assert rms(logged.step_ns - executed.step_ns) == pytest.approx(30.0, rel=rms_bound(count))
    assert rms(logged.rate_ns_per_s - executed.rate_ns_per_s) == pytest.approx(0.02, rel=rms_bound(count))
    assert (logged.step_sigma_ns == 30.0).all() and logged.rate_sigma_ns_per_s == pytest.approx(0.02)


@allowing("loop needs")
def test_bound_takes_steering_execution_errors_as_a_random_walk_of_frequency():
    steered = scenario(ONBOARD, {"clocks.steering": {"interval_s": 100, "execution_error_frequency": 1e-10}})
    walk = np.hypot(2e-12, 1e-10 * np.sqrt(1000.0 / 100.0 / 3.0))
    alike = scenario(ONBOARD, {"clocks.adjustments.enabled": False, "clocks.random_walk_adev_1000s": walk})
    budget, expected = map(igps_sim.error_budget, (steered, alike))
    assert budget.bound.bound_2sigma_ns == pytest.approx(expected.bound.bound_2sigma_ns, rel=1e-6)
    assert budget.sources["steering_execution"] == pytest.approx(expected.sources["clock_random_walk"], rel=0.01)
    _, observations, truth = world(ONBOARD, {"clocks.steering": steered.clocks.steering.model_dump()})
    assert observations.assumptions.clock_random_walk_adev_1000s == pytest.approx(walk, rel=0.05)
    errors_ns = (truth.steering_ns - commanded_phase_ns(observations.commands, observations))[::10]
    changes = np.diff(errors_ns, 2, axis=0) / 100.0
    assert rms(changes) == pytest.approx(0.1, rel=rms_bound(changes.size))
